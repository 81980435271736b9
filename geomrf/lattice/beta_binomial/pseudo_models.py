"""Importance sampling from independence pseudo-models (Kaiser, Cressie & Lee 2002, section 4.1).

Each of the likelihood's two integrals, over the field and over the field given the data, is a product over
connected components. Components are weighted apart, because the weights of a product degenerate as it grows.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import betaln, expit

from geomrf.inference.random import stream
from geomrf.lattice.beta_binomial import kernels
from geomrf.lattice.beta_binomial.chain import BetaChain
from geomrf.lattice.beta_binomial.field import BetaField

BLOCKS = 16  # Parts of a sample, whose differences show the error of its covariance.
_POOLED_SHARE = 0.3  # Components share their weights, and so their memory, while this share stays effective.
_UPDATES_PER_CALL = 500_000
_MOST_WIDENED = 12  # Sites in a component whose correlations are studied; widening ruins larger ones.


class PseudoModel(NamedTuple):
    """Independent betas for some components, with all that drawing and weighting them takes."""

    proposal: np.ndarray
    model: tuple
    links: tuple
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
    chain = BetaChain(field, shapes, rng)
    chain.burn_in()
    members = [
        np.flatnonzero(field.components == k) for k in np.unique(field.components[field.lattice.degree > 0])
    ]
    rates, logits, products = 0.0, 0.0, [0.0] * len(members)
    for u, v in chain.states(sweeps):
        logit, rate = v - u, expit(v - u)
        rates += np.array([rate.sum(axis=1), np.sum(rate**2, axis=1)]) / sweeps
        logits += logit.sum(axis=1) / sweeps
        for k, sites in enumerate(members):
            if len(sites) <= _MOST_WIDENED:
                products[k] += logit[sites] @ logit[sites].T / sweeps
    mean, square = np.asarray(rates)
    total = np.maximum(mean * (1 - mean) / np.maximum(square - mean**2, 1e-300) - 1, 1e-3)
    groups: list[np.ndarray] = []
    shares = np.zeros(len(members))
    for k, sites in enumerate(members):
        if len(sites) <= _MOST_WIDENED:
            centre = np.asarray(logits)[sites]
            widening, shares[k] = _widening(products[k] - np.outer(centre, centre))
            total[sites] /= widening
    pooled = 0.0
    for k in np.argsort(-shares, kind="stable"):
        if (pooled := pooled * shares[k]) >= _POOLED_SHARE:
            groups[-1] = np.concatenate([groups[-1], members[k]])
        else:
            groups, pooled = [*groups, members[k]], shares[k]
    proposal, found = np.column_stack([mean * total, (1 - mean) * total]), []
    for sites in groups:
        links = field.lattice.matrix[sites][:, sites]
        model = (shapes.a[sites], shapes.b[sites], shapes.strength, *field.construction[1:3])
        lists = (links.indptr.astype(np.int32), links.indices.astype(np.int32), links.data)
        own = (loadings.a[sites], loadings.b[sites], loadings.strength)
        found.append(PseudoModel(proposal[sites], model, lists, own))
    return found


def _widening(covariance: np.ndarray) -> tuple[float, float]:
    """The factor on the variances that leaves the largest share of a sample effective, and that share.

    Both are for a normal target. Without widening the weights have infinite variance as soon as the
    correlation matrix has an eigenvalue of two, as four sites with correlations of a third do.
    """
    spread = np.sqrt(np.diag(covariance))
    values = np.maximum(np.linalg.eigvalsh(covariance / np.outer(spread, spread)), 1e-6)
    factors = max(1.0, values[-1] / 1.5) * np.linspace(1, 1.5, 11)
    ratios = values / factors[:, None]
    shares = np.sqrt(np.prod(ratios * (2 - ratios), axis=1))
    return float(factors[shares.argmax()]), float(shares.max())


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
