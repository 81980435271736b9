"""Importance sampling from independence pseudo-models (Kaiser, Cressie & Lee 2002, section 4.1).

Each of the likelihood's two integrals, over the field and over the field given the data, is a product over
connected components. Components are weighted apart, because the weights of a product degenerate as it grows.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln

from geomrf.geometry.lattice import Links, as_links
from geomrf.inference import markov_chain
from geomrf.inference.random import stream
from geomrf.lattice.families.beta_binomial import kernels
from geomrf.lattice.families.beta_binomial.chain import BetaChain
from geomrf.lattice.families.beta_binomial.field import BetaField, Shapes
from geomrf.lattice.families.beta_binomial.summaries import Moments

BLOCKS = 16  # Parts of a sample, whose differences show the error of its covariance.
_POOLED_SHARE = 0.5  # Components share their weights, and so their memory, while this share stays effective.
_UPDATES_PER_CALL = 500_000
_FACTORS = np.array([1, 1.05, 1.1, 1.2, 1.35, 1.5, 1.75, 2, 2.5, 3, 4, 6])


class PseudoModel(NamedTuple):
    """Independent betas for some components, with all that drawing and weighting them takes."""

    proposal: np.ndarray
    model: kernels.Model
    links: Links
    loadings: tuple


class Sample(NamedTuple):
    """A log weight and the sufficient statistics for each draw. The draws themselves are not kept."""

    #: By block, then the log weight and the statistics, then by draw. Single precision, about ``centre``.
    values: np.ndarray
    centre: np.ndarray


class Integral(NamedTuple):
    """What a sample says about a log integral."""

    value: float
    mean: np.ndarray
    covariance: np.ndarray
    #: The Monte Carlo variance of ``value``, from the paper's (25), and that of ``mean``, from its (B.5).
    value_noise: float
    mean_noise: np.ndarray
    #: Each block's contribution to ``covariance``; their mean is that covariance.
    covariances: np.ndarray
    effective_size: float


def match_moments(
    field: BetaField, params: np.ndarray, given_data: bool, sweeps: int, rng: np.random.Generator
) -> list[PseudoModel]:
    """Pseudo-models for all sites with neighbours, from the means and variances in a Gibbs sample."""
    shapes, loadings = field.shapes(params, given_data=given_data), field.loadings(params)
    draws = markov_chain.Sample(BetaChain(field, shapes, rng))
    moments = Moments(len(field.lattice))
    for block in draws.blocks(sweeps // 2, thinned=False):
        moments.add(*field.conditional_shapes(shapes, block))
    mean, variance = moments.result()
    proposal = np.column_stack([mean, 1 - mean]) * (mean * (1 - mean) / variance - 1)[:, None]
    factors, shares = _widening(field, shapes, proposal, draws.blocks(sweeps // 2, thinned=False))
    proposal /= factors[field.components, None]

    groups: list[list[int]] = []
    pooled, linked = 0.0, np.unique(field.components[field.lattice.degree > 0])
    for label in linked[np.argsort(-shares[linked], kind="stable")]:
        if (pooled := pooled * shares[label]) < _POOLED_SHARE:
            groups, pooled = [*groups, []], shares[label]
        groups[-1].append(label)
    found = []
    for sites in (np.flatnonzero(np.isin(field.components, group)) for group in groups):
        links = field.lattice.matrix[sites][:, sites]
        model = (shapes.a[sites], shapes.b[sites], shapes.strength, *field.construction[1:3])
        own = (loadings.a[sites], loadings.b[sites], loadings.strength)
        found.append(PseudoModel(proposal[sites], model, as_links(links), own))
    return found


def _widening(
    field: BetaField, shapes: Shapes, proposal: np.ndarray, blocks: Iterable[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """For each component, the factor to divide the matched shapes by, and roughly the share then effective.

    Matched variances are too narrow where sites move together: four sites with correlations of a third already
    give weights of infinite variance, for which no error formula holds. The factor is the one that makes the
    third moment of the weights least. That moment is measured on the field's own chain, which visits the
    places where the weights are large.
    """
    members = sparse.csr_array((np.ones(len(proposal)), (field.components, np.arange(len(proposal)))))
    targets, proposals = [], []
    for block in blocks:
        # The mean of a site's own and conditional shapes counts each pair once.
        halved = (np.array(field.conditional_shapes(shapes, block)) + np.array(shapes[:2])[:, :, None]) / 2
        targets.append(members @ -np.sum(halved * block, axis=0))
        proposals.append(members @ -np.sum(proposal.T[:, :, None] * block, axis=0))
    target, matched = np.hstack(targets), np.hstack(proposals)
    moments, spreads = [], []
    for factor in _FACTORS:
        logs = target - matched / factor + (members @ betaln(*proposal.T / factor))[:, None]
        tops = logs.max(axis=1)
        moments.append(2 * tops + np.log(np.exp(2 * (logs - tops[:, None])).sum(axis=1)))
        spreads.append(logs.var(axis=1))
    best = np.argmin(moments, axis=0)
    return _FACTORS[best], np.exp(-np.array(spreads)[best, np.arange(len(best))])


def draw(task: tuple[PseudoModel, int, int, tuple]) -> Sample:
    """A sample from a pseudo-model, given its size, a seed and the keys of its stream."""
    (proposal, model, links, loadings), count, seed, keys = task
    rng, width, length = stream(seed, *keys), 1 + len(loadings[2]), count // BLOCKS
    values, centre = np.empty((BLOCKS, width, length), np.float32), None
    most = max(_UPDATES_PER_CALL // len(proposal), 1)
    for block in values:
        for first in range(0, length, most):
            rows = np.zeros((min(most, length - first), width))
            kernels.propose(proposal, model, links, rng, loadings, rows)
            centre = rows[rows[:, 0].argmax()].copy() if centre is None else centre
            block[:, first : first + most] = (rows - centre).T
    return Sample(values, centre + np.eye(width)[0] * betaln(*proposal.T).sum())


def integrate(sample: Sample, shift: np.ndarray) -> Integral:
    """Reweight a sample to parameters ``shift`` away from those at which it was drawn."""
    direction, width = np.append(1.0, shift), 1 + len(shift)
    tops, once, twice = np.empty(BLOCKS), np.empty((BLOCKS, width, width)), np.empty((BLOCKS, width, width))
    for k, block in enumerate(sample.values):
        rows = block.astype(float)
        logs = direction @ rows
        tops[k], rows[0] = logs.max(), 1.0
        weighted = rows * np.exp(logs - tops[k])
        once[k], twice[k] = weighted @ rows.T, weighted @ weighted.T
    factors = np.exp(tops - tops.max())
    total, count = factors @ once[:, 0, 0], BLOCKS * sample.values.shape[2]
    once, squares = once * (factors / total)[:, None, None], np.tensordot((factors / total) ** 2, twice, 1)
    mean = once[:, 0, 1:].sum(axis=0)
    about_mean = np.column_stack([-mean, np.eye(len(mean))])
    parts = about_mean @ once @ about_mean.T
    covariance = parts.sum(axis=0)
    return Integral(
        float(np.log(total / count) + tops.max() + direction @ sample.centre),
        mean + sample.centre[1:],
        covariance,
        float(max(squares[0, 0] - 1 / count, 0)),
        about_mean @ squares @ about_mean.T,
        covariance + BLOCKS * (parts - once[:, :1, :1] * covariance),
        float(1 / squares[0, 0]),
    )
