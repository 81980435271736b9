"""What the field says about the rates at given parameters (Kaiser, Cressie & Lee 2002, sections 5.4 and 6).

Means and variances average those of each site's beta conditional, which is far steadier than averaging draws.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import betaincc, betaincinv, betaln, logit, logsumexp, polygamma

from geomrf.inference.tasks import progress_bar
from geomrf.lattice.beta_binomial.chain import BetaChain
from geomrf.lattice.beta_binomial.field import BetaField
from geomrf.lattice.beta_binomial.summaries import Histogram, Moments


class _Run:
    """A settled chain, and as many of its states as make the Monte Carlo error a small part of the spread."""

    def __init__(
        self,
        field: BetaField,
        params: np.ndarray,
        given_data: bool,
        rng: np.random.Generator,
        show: bool | str,
    ) -> None:
        self.chain, self.show = BetaChain(field, field.shapes(params, given_data=given_data), rng), show
        slowness = np.clip(self.chain.burn_in() / 4, 1, 10)
        self.count = int(np.clip(4e6 / len(field.lattice), 1000, 10_000) * slowness)

    def blocks(self, share: float = 1.0) -> Iterator[np.ndarray]:
        count = max(int(self.count * share), 1)
        with progress_bar(self.show, "Sampling the rates", count, unit=" sweeps") as bar:
            for block in self.chain.states(count):
                yield block
                bar.update(block.shape[2])


def posterior(
    field: BetaField,
    params: np.ndarray,
    level: float,
    threshold: float,
    rng: np.random.Generator,
    show: bool | str,
) -> dict[str, np.ndarray]:
    """The mean, standard deviation, interval and chance of exceeding ``threshold`` of each rate given the data."""
    a, b, strength = field.shapes(params, given_data=True)
    alone, tails = field.lattice.degree * strength == 0, [0.5 - level / 2, 0.5 + level / 2]
    moments, limits, above = Moments(len(a)), np.empty((2, len(a))), np.zeros(len(a))
    if alone.all():
        moments.add(a[:, None], b[:, None])
    else:
        run = _Run(field, params, True, rng, show)
        histogram = Histogram(*_centre_and_spread(run))
        for block in run.blocks():
            moments.add(*run.chain.conditional_shapes(block))
            histogram.add(logits := block[1] - block[0])
            above += np.count_nonzero(logits > logit(threshold), axis=1)
        limits[:], above = [histogram.quantile(tail) for tail in tails], above / run.count
    limits[:, alone] = [betaincinv(a[alone], b[alone], tail) for tail in tails]
    above[alone] = betaincc(a[alone], b[alone], threshold)
    mean, variance = moments.result()
    return {
        "prediction": mean,
        "std": np.sqrt(variance),
        "lower": limits[0],
        "upper": limits[1],
        "exceedance": above,
    }


def _centre_and_spread(run: _Run) -> tuple[np.ndarray, np.ndarray]:
    """Those of each site's log odds, roughly. The spread is never below that of a conditional."""
    sums, count = np.zeros((2, len(run.chain.state))), 0
    for block in run.blocks(0.05):
        logits, count = block[1] - block[0], count + block.shape[2]
        sums += [logits.sum(axis=1), np.sum(logits**2, axis=1)]
    least = polygamma(1, np.array(run.chain.conditional_shapes(block[:, :, -1:]))).sum(axis=0)[:, 0]
    centre, square = sums / count
    return centre, np.sqrt(np.maximum(square - centre**2, least / 4))


def marginal_mean(
    field: BetaField, params: np.ndarray, rng: np.random.Generator, show: bool | str
) -> np.ndarray:
    """The mean of each rate before any count is seen."""
    a, b, strength = field.shapes(params)
    if strength == 0:
        return a / (a + b)
    run, moments = _Run(field, params, False, rng, show), Moments(len(a))
    for block in run.blocks():
        moments.add(*run.chain.conditional_shapes(block))
    return moments.result()[0]


def log_scores(
    field: BetaField, params: np.ndarray, rng: np.random.Generator, show: bool | str
) -> np.ndarray:
    """The log probability of each count given all the others.

    It is the harmonic mean, given all the data, of its beta-binomial probability given the neighbours' rates.
    """
    run, total, count = _Run(field, params, True, rng, show), np.full(len(field.lattice), -np.inf), 0
    for block in run.blocks(0.5 if params[-1] else 0.0):
        a, b = run.chain.conditional_shapes(block)
        logs = betaln(a - field.successes[:, None], b - field.failures[:, None]) - betaln(a, b)
        total, count = np.logaddexp(total, logsumexp(logs, axis=1)), count + block.shape[2]
    return field.log_binomial + np.log(count) - total


def correlations(
    field: BetaField,
    params: np.ndarray,
    pairs: np.ndarray,
    trials: np.ndarray,
    rng: np.random.Generator,
    show: bool | str,
) -> tuple[np.ndarray, np.ndarray]:
    """The model's correlations between the rates, and between the counts, of the two rows of sites in ``pairs``."""
    run = _Run(field, params, False, rng, show)
    sums, products, origin = (
        np.zeros((2, len(trials))),
        np.zeros(pairs.shape[1]),
        np.exp(-run.chain.state[:, 0]),
    )
    for block in run.blocks():
        away = np.exp(-block[0]) - origin[:, None]
        sums += np.array([away.sum(axis=1), np.sum(away**2, axis=1)]) / run.count
        for first in range(0, len(products), most := max(1_000_000 // block.shape[2], 1)):
            products[first : first + most] += (
                np.einsum("ij,ij->i", *away[pairs[:, first : first + most]]) / run.count
            )
    mean, variance = origin + sums[0], sums[1] - sums[0] ** 2
    rates = (products - sums[0][pairs].prod(axis=0)) / np.sqrt(variance[pairs].prod(axis=0))
    rates[(np.diff(field.components[pairs], axis=0)[0] != 0) | (params[-1] == 0)] = 0.0
    # The share of a count's variance that comes from its rate.
    signal = np.where(trials > 0, trials, np.nan) * variance
    signal /= signal + mean * (1 - mean) - variance
    return rates, rates * np.sqrt(signal[pairs].prod(axis=0))
