"""The law of an observation given its linear predictor, and its product with a normal density.

A new family is one function like `poisson`, which must be concave in ``eta``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, gammaln, log_ndtr, xlogy

#: The log density with all constants, from the response, the linear predictor, the size and the dispersion.
LogDensity = Callable[[np.ndarray, np.ndarray, np.ndarray, float], np.ndarray]

LOG_TWO_PI = float(np.log(2 * np.pi))
# Beyond this, a rate would overflow.
MOST_LOG_RATE = 300.0

# The trapezoidal rule after a sinh map: 0.36 standard deviations apart at the centre, and reaching 13 of them.
_GRID = np.linspace(-1.9, 1.9, 43)
NODES = 4 * np.sinh(_GRID)
LOG_WEIGHTS = np.log(4 * np.cosh(_GRID) * (_GRID[1] - _GRID[0]))
_POWERS = np.vander(NODES, 3, increasing=True)
# The rule is moved until the mean is within this many of its scales, and the scale within this factor.
MOST_OFFSET = 0.5
MOST_SCALE_RATIO = 1.3
MOST_MOVES = 60
# Sites integrated at once, so that the work stays in the processor's cache.
SITES_PER_BLOCK = 1024


def poisson(y: np.ndarray, eta: np.ndarray, exposure: np.ndarray, dispersion: float) -> np.ndarray:
    """Counts with mean ``exposure * exp(eta)``."""
    return y * eta - exposure * np.exp(np.minimum(eta, MOST_LOG_RATE)) + (xlogy(y, exposure) - gammaln(y + 1))


def negative_binomial(y: np.ndarray, eta: np.ndarray, exposure: np.ndarray, dispersion: float) -> np.ndarray:
    """Counts with mean ``m = exposure * exp(eta)`` and variance ``m + dispersion * m**2``."""
    shape = 1 / dispersion
    log_odds = eta + np.log(exposure * dispersion)
    return y * log_odds - (y + shape) * _softplus(log_odds) - (betaln(y + 1, shape) + np.log(y + shape))


def binomial(y: np.ndarray, eta: np.ndarray, trials: np.ndarray, dispersion: float) -> np.ndarray:
    """Successes in ``trials``, with log odds ``eta``."""
    return y * eta - trials * _softplus(eta) - (betaln(y + 1, trials - y + 1) + np.log1p(trials))


def probit(y: np.ndarray, eta: np.ndarray, size: np.ndarray, dispersion: float) -> np.ndarray:
    """One with the normal probability of ``eta``, and otherwise zero."""
    return log_ndtr((2 * y - 1) * eta)


def gaussian(y: np.ndarray, eta: np.ndarray, size: np.ndarray, dispersion: float) -> np.ndarray:
    """``eta`` plus normal noise of variance ``dispersion``."""
    return -0.5 * ((y - eta) ** 2 / dispersion + np.log(dispersion) + LOG_TWO_PI)


def _softplus(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


class Normal(NamedTuple):
    """Independent normal laws."""

    mean: np.ndarray
    variance: np.ndarray


class Tilted(NamedTuple):
    """The integral of a likelihood under a normal law, and the moments of their normalised product."""

    log_integral: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def tilt(
    log_density: LogDensity,
    y: np.ndarray,
    size: np.ndarray,
    dispersion: float,
    cavity: Normal,
    guess: Normal | None = None,
) -> Tilted:
    """Multiply each normal law of ``cavity`` by its likelihood. ``guess`` is near the result, and saves work."""
    if log_density is gaussian:
        total = cavity.variance + dispersion
        gain = cavity.variance / total
        log_integral = -0.5 * ((y - cavity.mean) ** 2 / total + np.log(total) + LOG_TWO_PI)
        return Tilted(log_integral, cavity.mean + gain * (y - cavity.mean), gain * dispersion)
    if log_density is probit:
        return _tilt_probit(2 * y - 1, cavity)
    guess = cavity if guess is None else guess
    result = Tilted(np.empty(len(y)), guess.mean.copy(), guess.variance.copy())
    pending = np.arange(len(y))
    for _ in range(MOST_MOVES):
        blocks = np.array_split(pending, len(pending) // SITES_PER_BLOCK + 1)
        pending = np.concatenate(
            [_integrate(log_density, y, size, dispersion, cavity, result, at) for at in blocks]
        )
        if not len(pending):
            break
    return result


def _integrate(
    log_density: LogDensity,
    y: np.ndarray,
    size: np.ndarray,
    dispersion: float,
    cavity: Normal,
    result: Tilted,
    sites: np.ndarray,
) -> np.ndarray:
    """Update ``result`` at some sites by a rule centred on it, and return those that need another pass."""
    centre = result.mean[sites]
    scale = np.sqrt(result.variance[sites])
    terms = log_density(
        y[sites, None], centre[:, None] + scale[:, None] * NODES, size[sites, None], dispersion
    )
    spread = np.sqrt(cavity.variance[sites])
    shift = (centre - cavity.mean[sites]) / spread
    ratio = scale / spread
    terms += LOG_WEIGHTS - np.column_stack([shift**2 / 2, shift * ratio, ratio**2 / 2]) @ _POWERS.T
    peak = terms.max(axis=1)
    mass, first, second = (np.exp(terms - peak[:, None]) @ _POWERS).T
    offset = first / mass
    width = np.sqrt(np.maximum(second / mass - offset**2, 0))
    # A peak beyond the nodes calls for a wider rule; one between two nodes, for a rule as fine as their gap.
    width = np.where(np.abs(offset) > NODES[-2], 2.0, np.maximum(width, 0.1 + 0.03 * np.abs(offset)))
    result.log_integral[sites] = peak + np.log(mass * ratio) - LOG_TWO_PI / 2
    result.mean[sites] = centre + scale * offset
    result.variance[sites] = (scale * width) ** 2
    return sites[(np.abs(offset) > MOST_OFFSET) | (np.abs(np.log(width)) > np.log(MOST_SCALE_RATIO))]


def _tilt_probit(sign: np.ndarray, cavity: Normal) -> Tilted:
    spread = np.sqrt(1 + cavity.variance)
    z = sign * cavity.mean / spread
    log_integral = log_ndtr(z)
    hazard = np.exp(-0.5 * (z**2 + LOG_TWO_PI) - log_integral)
    gain = cavity.variance / spread
    shrinkage = np.clip(hazard * (z + hazard), 0, 1)
    return Tilted(log_integral, cavity.mean + sign * gain * hazard, cavity.variance - gain**2 * shrinkage)
