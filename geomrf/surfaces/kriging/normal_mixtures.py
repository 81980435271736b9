"""Summaries of normal mixtures with thousands of components.

``mixtures`` has the shape (rows, 3, components). Its middle axis holds weights, means and standard deviations.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.kriging.normal import FAST, cdf_and_density

WEIGHT, MEAN, STD = range(3)
#: In a compacted mixture, the reciprocal takes the place of the standard deviation.
_INVERSE_STD = STD
NEGLIGIBLE_WEIGHT = 1e-10
#: The scale of the logistic distribution of variance one, whose quantiles start Newton's method.
_LOGISTIC_SCALE = 0.55
_MOST_NEWTON_STEPS = 100
#: The relative error in a tail probability from which one more Newton step is enough.
_QUANTILE_TOLERANCE = 1e-4
#: The CRPS integrates this many standard deviations beyond each component, on at most so many nodes.
_TAIL_STDS = 6
_MOST_NODES = 2000


@njit(fastmath=FAST)
def _compact(mixture: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The components that matter as rows, then the mixture's mean and standard deviation."""
    kept = np.empty((mixture.shape[1], 3))
    count = 0
    total = mean = variance = 0.0
    for c in range(mixture.shape[1]):
        if mixture[WEIGHT, c] > NEGLIGIBLE_WEIGHT:
            kept[count, WEIGHT] = mixture[WEIGHT, c]
            kept[count, MEAN] = mixture[MEAN, c]
            kept[count, _INVERSE_STD] = 1.0 / mixture[STD, c]
            total += kept[count, WEIGHT]
            mean += kept[count, WEIGHT] * kept[count, MEAN]
            count += 1
    mean /= total
    for c in range(count):
        kept[c, WEIGHT] /= total
        variance += kept[c, WEIGHT] * ((kept[c, MEAN] - mean) ** 2 + 1 / kept[c, _INVERSE_STD] ** 2)
    return kept[:count], mean, math.sqrt(variance)


@njit(fastmath=FAST, _nrt=False)
def _cdf_and_density(kept: np.ndarray, x: float) -> tuple[float, float]:
    below = density = 0.0
    for c in range(len(kept)):
        share, height = cdf_and_density((x - kept[c, MEAN]) * kept[c, _INVERSE_STD])
        below += kept[c, WEIGHT] * share
        density += kept[c, WEIGHT] * kept[c, _INVERSE_STD] * height
    return below, density


@njit
def describe(mixtures: np.ndarray, probabilities: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row: mean, deviation, quantiles, then at its ``points`` the chances above and the densities."""
    first_quantile = 2
    first_chance = first_quantile + len(probabilities)
    first_density = first_chance + points.shape[1]
    out = np.empty((len(mixtures), first_density + points.shape[1]))
    for r in range(len(mixtures)):
        kept, mean, std = _compact(mixtures[r])
        out[r, 0] = mean
        out[r, 1] = std
        for j, p in enumerate(probabilities):
            # Newton's method, inside a bracket from Cantelli's inequality.
            low = mean - std * math.sqrt((1 - p) / p)
            high = mean + std * math.sqrt(p / (1 - p))
            x = mean + _LOGISTIC_SCALE * std * math.log(p / (1 - p))
            for _ in range(_MOST_NEWTON_STEPS):
                below, density = _cdf_and_density(kept, x)
                low, high = (x, high) if below < p else (low, x)
                target = x + (p - below) / density
                x = target if low <= target <= high else (low + high) / 2
                if abs(p - below) < _QUANTILE_TOLERANCE * min(p, 1 - p) and x == target:
                    break
            out[r, first_quantile + j] = x
        for j in range(points.shape[1]):
            below, density = _cdf_and_density(kept, points[r, j])
            out[r, first_chance + j] = min(max(1 - below, 0.0), 1.0)
            out[r, first_density + j] = max(density, 0.0)
    return out


@njit
def crps(mixtures: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The CRPS of each row: E|Y - y| less the integral of F (1 - F), by the trapezoid rule."""
    out = np.zeros(len(mixtures))
    for r in range(len(mixtures)):
        kept = _compact(mixtures[r])[0]
        low = step = np.inf
        high = -np.inf
        for c in range(len(kept)):
            std = 1 / kept[c, _INVERSE_STD]
            z = (observed[r] - kept[c, MEAN]) * kept[c, _INVERSE_STD]
            below, density = cdf_and_density(z)
            out[r] += kept[c, WEIGHT] * std * (z * (2 * below - 1) + 2 * density)
            low = min(low, kept[c, MEAN] - _TAIL_STDS * std)
            high = max(high, kept[c, MEAN] + _TAIL_STDS * std)
            step = min(step, std)
        step = max(step, (high - low) / _MOST_NODES)
        for j in range(int((high - low) / step) + 1):
            below = _cdf_and_density(kept, low + j * step)[0]
            out[r] -= step * below * (1 - below)
    return out
