"""Summaries of normal mixtures with thousands of components.

``parts`` has the shape (rows, 3, components): weights that sum to one, means and standard deviations.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST
from geomrf.surfaces.normal import cdf_and_density


@njit(fastmath=FAST)
def _compact(part: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The components that matter as rows of weight, mean and inverse deviation; the mean; the deviation."""
    kept, count, total, mean, variance = np.empty((part.shape[1], 3)), 0, 0.0, 0.0, 0.0
    for c in range(part.shape[1]):
        if part[0, c] > 1e-10:
            kept[count, 0], kept[count, 1], kept[count, 2] = part[0, c], part[1, c], 1.0 / part[2, c]
            total += kept[count, 0]
            mean += kept[count, 0] * kept[count, 1]
            count += 1
    mean /= total
    for c in range(count):
        kept[c, 0] /= total
        variance += kept[c, 0] * ((kept[c, 1] - mean) ** 2 + 1 / kept[c, 2] ** 2)
    return kept[:count], mean, math.sqrt(variance)


@njit(fastmath=FAST, _nrt=False)
def _evaluate(kept: np.ndarray, x: float) -> tuple[float, float]:
    below = density = 0.0
    for c in range(len(kept)):
        share, height = cdf_and_density((x - kept[c, 1]) * kept[c, 2])
        below += kept[c, 0] * share
        density += kept[c, 0] * kept[c, 2] * height
    return below, density


@njit
def describe(parts: np.ndarray, probabilities: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each row: mean, deviation, quantiles, then at its ``points`` the chances above and the densities."""
    first, count = 2 + len(probabilities), points.shape[1]
    out = np.empty((len(parts), first + 2 * count))
    for r in range(len(parts)):
        kept, mean, std = _compact(parts[r])
        out[r, 0], out[r, 1] = mean, std
        for j, p in enumerate(probabilities):
            # Newton's method, inside a bracket from Cantelli's inequality.
            low, high = mean - std * math.sqrt((1 - p) / p), mean + std * math.sqrt(p / (1 - p))
            x = mean + 0.55 * std * math.log(p / (1 - p))
            for _ in range(100):
                below, density = _evaluate(kept, x)
                low, high = (x, high) if below < p else (low, x)
                target = x + (p - below) / density
                x = target if low <= target <= high else (low + high) / 2
                if abs(p - below) < 1e-4 * min(p, 1 - p) and x == target:
                    break
            out[r, 2 + j] = x
        for j in range(count):
            below, density = _evaluate(kept, points[r, j])
            out[r, first + j], out[r, first + count + j] = min(max(1 - below, 0.0), 1.0), max(density, 0.0)
    return out


@njit
def crps(parts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The CRPS of each row: the expected error less the integral of F (1 - F), by the trapezoid rule."""
    out = np.zeros(len(parts))
    for r in range(len(parts)):
        kept = _compact(parts[r])[0]
        low, high, step = np.inf, -np.inf, np.inf
        for c in range(len(kept)):
            std, z = 1 / kept[c, 2], (observed[r] - kept[c, 1]) * kept[c, 2]
            below, density = cdf_and_density(z)
            out[r] += kept[c, 0] * std * (z * (2 * below - 1) + 2 * density)
            low, high, step = min(low, kept[c, 1] - 6 * std), max(high, kept[c, 1] + 6 * std), min(step, std)
        step = max(step, (high - low) / 2000)
        for j in range(int((high - low) / step) + 1):
            below = _evaluate(kept, low + j * step)[0]
            out[r] -= step * below * (1 - below)
    return out
