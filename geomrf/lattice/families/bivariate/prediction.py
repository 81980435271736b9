"""The distribution of each value given all the other observed values of both responses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from geomrf.lattice.data.spectrum import MOST_FACTORISED, factorise
from geomrf.lattice.families.binary.prediction import leave_one_out_chance, leave_one_out_terms
from geomrf.lattice.families.gaussian.prediction import conditional_variances
from geomrf.lattice.family import Sampler
from geomrf.lattice.samplers.energy import GAUSSIANS, SPINS, Energy, solve


class Forecast(NamedTuple):
    """By site, in the units of an `Energy`."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    #: Of the observed Gaussians; meaningless in the gaps.
    log_density: np.ndarray


def forecast(energy: Energy, state: np.ndarray, gaps: np.ndarray, sample: Sampler) -> Forecast:
    """The plain conditionals, and near the gaps their averages over a chain of the gaps."""
    # The slopes of the log density: half the log odds of a spin, and a Gaussian's mean less its value.
    slopes = energy.around(state).field
    result = Forecast(
        chance=expit(2 * slopes[SPINS]),
        mean=state[GAUSSIANS] + slopes[GAUSSIANS],
        variance=np.ones(len(energy.lattice)),
        log_density=-(np.log(2 * np.pi) + slopes[GAUSSIANS] ** 2) / 2,
    )
    if gaps.any():
        touched = ~energy.lattice.surrounded(~np.logical_or.reduce(gaps))
        for whole, part in zip(result, _near_gaps(energy, state, gaps, touched, sample), strict=True):
            whole[touched] = part
    return result


def _near_gaps(
    energy: Energy, state: np.ndarray, gaps: np.ndarray, touched: np.ndarray, sample: Sampler
) -> Forecast:
    """The forecasts at the ``touched`` sites. Arrays have a row for each, and a column for each draw."""
    lattice, link, gap_sites = energy.lattice, energy.link, np.logical_or.reduce(gaps)
    spin_links, gaussian_links = (lattice.weighted(row)[touched][:, gap_sites] for row in energy.couplings)
    spin_slope, gaussian_slope = energy.around(state).field[:, touched, None]
    spins, is_latent = state[SPINS, touched], gaps[GAUSSIANS, touched, None]
    # Given all the spins the Gaussians are exactly normal, with these variances and these means.
    variance = conditional_variances(lattice, gaps[GAUSSIANS], energy.couplings[GAUSSIANS])[touched, None]
    gap_means = _gaussian_means(energy.given(state, gaps))

    def log_odds(block: np.ndarray) -> np.ndarray:
        """Of each spin given the rest. The site's own Gaussian, if it is a gap, is integrated out."""
        gaussian_mean = gaussian_slope - link * spins[:, None] + gaussian_links @ block[GAUSSIANS]
        return 2 * (spin_slope + spin_links @ block[SPINS] + link * is_latent * gaussian_mean)

    def shift(gap_spins: np.ndarray) -> np.ndarray:
        """Each Gaussian's mean, given the spins and the other observed Gaussians, less its value in ``state``."""
        slope = gaussian_slope + gaussian_links @ gap_means(gap_spins) + np.zeros(gap_spins.shape[1])
        slope[gap_sites[touched]] += link * gap_spins
        return slope * np.where(is_latent, 1.0, variance)

    draws = sample(given_data=True)
    origin = shift(draws.chain.state[SPINS, :, None])  # Measuring from a typical value avoids cancellation.

    def terms(block: np.ndarray) -> np.ndarray:
        shifts = shift(block[SPINS])
        # The chain has seen an observed Gaussian. Weighting by the inverse of its density takes it out again.
        weights = np.exp(np.clip(~is_latent * (shifts**2 - origin**2) / (2 * variance), -600, 600))
        away = shifts - origin
        return np.array(
            [leave_one_out_terms(log_odds(block), spins), weights, weights * away, weights * away**2]
        )

    (odds, weight, first, second), errors = draws.average(terms, int(np.clip(2e7 / len(spins), 200, 4000)))
    origin, variance = origin[:, 0], variance[:, 0]
    return Forecast(
        chance=leave_one_out_chance(odds, errors[0], spins),
        mean=state[GAUSSIANS, touched] + origin + first / weight,
        variance=variance + np.maximum(second / weight - (first / weight) ** 2, 0),
        log_density=-(np.log(2 * np.pi * variance) + origin**2 / variance) / 2 - np.log(weight),
    )


def _gaussian_means(energy: Energy) -> Callable[[np.ndarray], np.ndarray]:
    """From columns of spins to the mean of the Gaussians given each."""
    free = energy.is_free[GAUSSIANS]
    centre = energy.centre()[GAUSSIANS, :, None]
    if not (energy.link and energy.is_free.all(axis=0).any()):
        return lambda _: centre
    precision, weights = energy.precision(), energy.lattice.subset(free).weighted(energy.couplings[GAUSSIANS])
    factors = factorise(weights)[0] if free.sum() <= MOST_FACTORISED else None

    def means(spins: np.ndarray) -> np.ndarray:
        result, fields = np.repeat(centre, spins.shape[1], axis=1), energy.link * spins[free]
        if factors is None:
            result[free] += np.column_stack([solve(precision, column, 1e-3) for column in fields.T])
        else:
            result[free] += factors.solve(fields)
        return result

    return means
