"""The normal distribution inside kernels, accurate in the far tails."""

import math

import numpy as np
from scipy.special import log_ndtr

from geomrf._jit import inlined

_EDGE, _PER_UNIT = 16.0, 32
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
_KNOTS = np.arange(-_EDGE * _PER_UNIT, _EDGE * _PER_UNIT + 2) / _PER_UNIT
_LOG_CDF = log_ndtr(_KNOTS)
_LOG_SLOPE = np.exp(-0.5 * _KNOTS**2 - _LOG_ROOT_2PI - _LOG_CDF)
_CDF = np.exp(_LOG_CDF)
_DENSITY = _CDF * _LOG_SLOPE


@inlined()
def _interpolate(values: np.ndarray, slopes: np.ndarray, x: float) -> tuple[float, float]:
    """The cubic through the two nearest knots, and its slope."""
    position = (x + _EDGE) * _PER_UNIT
    k = np.uint32(position)
    u, rise = position - k, values[k + 1] - values[k]
    left, right = slopes[k] / _PER_UNIT, slopes[k + 1] / _PER_UNIT
    square, cube = 3 * rise - 2 * left - right, left + right - 2 * rise
    return values[k] + u * (left + u * (square + u * cube)), _PER_UNIT * (
        left + u * (2 * square + 3 * u * cube)
    )


@inlined()
def log_cdf(x: float) -> float:
    """The logarithm of the distribution function, to 1e-9. A table is faster than ``erfc``."""
    if x > 7.0:
        return 0.0
    if not x > -_EDGE:
        r = 1 / (x * x)
        return -0.5 * x * x - _LOG_ROOT_2PI + math.log((1 - r * (1 - r * (3 - r * (15 - 105 * r)))) / -x)
    return _interpolate(_LOG_CDF, _LOG_SLOPE, x)[0]


@inlined()
def cdf_and_density(x: float) -> tuple[float, float]:
    """The distribution function to 1e-8 and the density to 1e-6, from a table."""
    if not abs(x) < 7.0:
        return 1.0 * (x > 0), 0.0
    return _interpolate(_CDF, _DENSITY, x)


@inlined()
def positive_normal(mean: float, rng: np.random.Generator) -> float:
    """A draw from N(mean, 1) given that it is positive, exact for any mean (Robert 1995)."""
    value = 0.0
    if mean > -0.3:
        while value <= 0:
            value = mean + rng.standard_normal()
    else:
        rate = 0.5 * (math.sqrt(mean * mean + 4) - mean)
        value = rng.standard_exponential() / rate
        while (value - 1 / rate) ** 2 > 2 * rng.standard_exponential():
            value = rng.standard_exponential() / rate
    return value


@inlined()
def choose(log_weights: np.ndarray, uniform: float) -> int:
    """An index drawn by its log weight. The array is overwritten."""
    top, total = -np.inf, 0.0
    for k in range(len(log_weights)):
        top = max(top, log_weights[k])
    for k in range(len(log_weights)):
        if log_weights[k] > top - 30:
            total += math.exp(log_weights[k] - top)
        log_weights[k] = total
    k = 0
    while log_weights[k] <= uniform * total and k < len(log_weights) - 1:
        k += 1
    return k
