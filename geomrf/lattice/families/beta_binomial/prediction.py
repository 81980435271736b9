"""What the field says about the rates at given parameters (Kaiser, Cressie & Lee 2002, sections 5.4 and 6).

Means and variances average those of each site's beta conditional, which is far steadier than averaging draws.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import betaincc, betaincinv, betaln, logit, logsumexp, polygamma

from geomrf.inference.markov_chain import Sample
from geomrf.lattice.families.beta_binomial.field import BetaField, Shapes
from geomrf.lattice.families.beta_binomial.summaries import Histogram, Moments
from geomrf.lattice.family import Sampler


def _n_states(draws: Sample) -> int:
    """As many as make the Monte Carlo error a small part of the spread."""
    return int(
        np.clip(4e6 / draws.chain.state.shape[1], 1000, 10_000) * np.clip(draws.mixing.time / 4, 1, 10)
    )


def _blocks(draws: Sample, share: float = 1.0) -> Iterator[np.ndarray]:
    return draws.blocks(max(int(_n_states(draws) * share), 1), thinned=False)


def posterior(
    field: BetaField, params: np.ndarray, level: float, threshold: float, sample: Sampler
) -> dict[str, np.ndarray]:
    """The mean, standard deviation, interval and chance of exceeding ``threshold`` of each rate given the data."""
    a, b, strength = shapes = field.shapes(params, given_data=True)
    alone, tails = field.lattice.degree * strength == 0, [0.5 - level / 2, 0.5 + level / 2]
    moments, limits, above = Moments(len(a)), np.empty((2, len(a))), np.zeros(len(a))
    if alone.all():
        moments.add(a[:, None], b[:, None])
    else:
        draws = sample(given_data=True)
        histogram = Histogram(*_centre_and_spread(field, shapes, draws))
        for block in _blocks(draws):
            moments.add(*field.conditional_shapes(shapes, block))
            histogram.add(logits := block[1] - block[0])
            above += np.count_nonzero(logits > logit(threshold), axis=1) / _n_states(draws)
        limits[:] = [histogram.quantile(tail) for tail in tails]
    limits[:, alone] = [betaincinv(a[alone], b[alone], tail) for tail in tails]
    above[alone] = betaincc(a[alone], b[alone], threshold)
    mean, variance = moments.result()
    lower, upper = limits
    return {
        "prediction": mean,
        "std": np.sqrt(variance),
        "lower": lower,
        "upper": upper,
        "exceedance": above.clip(0, 1),
    }


def _centre_and_spread(field: BetaField, shapes: Shapes, draws: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Those of each site's log odds, roughly. The spread is never below that of a conditional."""
    (centre, square), _ = draws.average(
        lambda block: np.array([block[1] - block[0], (block[1] - block[0]) ** 2]),
        _n_states(draws) // 20,
        thinned=False,
    )
    least = polygamma(1, np.array(field.conditional_shapes(shapes, draws.chain.state[:, :, None]))).sum(
        axis=0
    )[:, 0]
    return centre, np.sqrt(np.maximum(square - centre**2, least / 4))


def marginal_mean(field: BetaField, params: np.ndarray, sample: Sampler) -> np.ndarray:
    """The mean of each rate before any count is seen."""
    shapes = field.shapes(params)
    if shapes.strength == 0:
        return shapes.a / (shapes.a + shapes.b)

    def conditional_means(block: np.ndarray) -> np.ndarray:
        a, b = field.conditional_shapes(shapes, block)
        return a / (a + b)

    draws = sample(given_data=False)
    return draws.average(conditional_means, _n_states(draws), thinned=False)[0]


def log_scores(field: BetaField, params: np.ndarray, sample: Sampler) -> np.ndarray:
    """The log probability of each count given all the others.

    It is the harmonic mean, given all the data, of its beta-binomial probability given the neighbours' rates.
    """
    shapes, total, count = field.shapes(params, given_data=True), np.full(len(field.lattice), -np.inf), 0
    for block in _blocks(sample(given_data=True), 0.5 if shapes.strength else 0.0):
        a, b = field.conditional_shapes(shapes, block)
        logs = betaln(a - field.successes[:, None], b - field.failures[:, None]) - betaln(a, b)
        total = np.logaddexp(total, logsumexp(logs, axis=1))
        count += block.shape[2]
    return field.log_binomial + np.log(count) - total


def correlations(
    field: BetaField, params: np.ndarray, pairs: np.ndarray, trials: np.ndarray, sample: Sampler
) -> tuple[np.ndarray, np.ndarray]:
    """The model's correlations between the rates, and between the counts, of the two rows of sites in ``pairs``."""
    draws = sample(given_data=False)
    origin, count = np.exp(-draws.chain.state[0]), _n_states(draws)
    sums, products = np.zeros((2, len(trials))), np.zeros(pairs.shape[1])
    for block in _blocks(draws):
        away = np.exp(-block[0]) - origin[:, None]
        sums += np.array([away.sum(axis=1), np.sum(away**2, axis=1)]) / count
        for first in range(0, len(products), most := max(1_000_000 // block.shape[2], 1)):
            products[first : first + most] += (
                np.einsum("ij,ij->i", *away[pairs[:, first : first + most]]) / count
            )
    mean, variance = origin + sums[0], sums[1] - sums[0] ** 2
    rates = (products - sums[0][pairs].prod(axis=0)) / np.sqrt(variance[pairs].prod(axis=0))
    rates[(np.diff(field.components[pairs], axis=0)[0] != 0) | (params[-1] == 0)] = 0.0
    # The share of a count's variance that comes from its rate.
    signal = np.where(trials > 0, trials, np.nan) * variance
    signal /= signal + mean * (1 - mean) - variance
    return rates, rates * np.sqrt(signal[pairs].prod(axis=0))
