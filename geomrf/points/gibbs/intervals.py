"""Confidence intervals that follow the skewness of the likelihood, without further simulation."""

import math
from collections.abc import Callable

import numpy as np
from scipy.integrate import quad
from scipy.optimize import brentq

from geomrf.points.gibbs.custom import Custom
from geomrf.points.gibbs.pairs import total_energy
from geomrf.points.gibbs.potentials import Core, PotentialFamily
from geomrf.points.gibbs.pseudo import log_pseudolikelihood, quadrature


def limits(
    xy: np.ndarray,
    potential: PotentialFamily,
    theta: np.ndarray,
    errors: np.ndarray,
    z: float,
    *,
    pseudo: bool,
) -> np.ndarray:
    """A row of lower and upper limits for each parameter, from the standard errors of ``theta``."""
    if isinstance(potential, Custom):
        return np.clip([theta - z * errors, theta + z * errors], *potential.bounds).T
    low, high = np.ravel([potential.space.lower, potential.space.upper])
    estimate = float(theta[0])
    error = float(errors[0])
    core = isinstance(potential, Core)
    none, most = (-np.inf, high) if core else (0.0, np.inf)
    if math.isinf(estimate):
        grid = np.arange(low - 30, high, 0.5) if core else np.linspace(high, low, 41)
        ends = [estimate, _crossing(_sparse_drop(xy, potential, estimate), z, grid, grid[-1])]
    elif math.isnan(error):
        ends = [math.nan, math.nan]
    elif pseudo or not low < estimate < high:
        # Wald's limits for the root of a core's area or of gamma, whose variance hardly depends on its value.
        shifts = [
            2 * math.log(root) if root > 0 else -math.inf for root in (1 - z * error / 2, 1 + z * error / 2)
        ]
        ends = [estimate + shift if core else max(estimate - shift, 0) for shift in shifts]
    else:
        drop = _drop(xy, potential, estimate, error)
        steps = min(error, 0.5) * np.arange(40)
        down = np.maximum(estimate - steps, none)
        up = np.minimum(estimate + steps, most)
        ends = [_crossing(drop, z, down, none), _crossing(drop, z, up, most)]
    return np.sort(potential.params(np.array(ends)))[None]


def _drop(
    xy: np.ndarray, potential: PotentialFamily, estimate: float, error: float
) -> Callable[[float], float]:
    """How far the log-likelihood lies below its maximum.

    The pattern's energy is exact. The slope of the log normalising constant is continued from the value and
    the rate of change that the fit found, in a form that is exact when few pairs interact: as a power of
    gamma, or in proportion to the area of a core, less a correction for overlap.
    """

    def energy(theta: float) -> float:
        return total_energy(xy, potential.frame, potential.at(np.array([theta])))

    step = 0.01
    before, centre, after = (energy(estimate + k * step) for k in (-1, 0, 1))
    slope = max((after - before) / (2 * step), 1e-9)
    rate = ((before - 2 * centre + after) / step**2 - error**-2) / slope

    def growth(shift: float) -> float:
        if isinstance(potential, Core) and shift < 0 < rate < 1:
            return math.exp(shift + (rate - 1) * math.expm1(shift))
        return math.exp(min(rate * shift, 50))

    return lambda theta: energy(theta) - centre - slope * quad(growth, 0, theta - estimate)[0]


def _sparse_drop(xy: np.ndarray, potential: PotentialFamily, estimate: float) -> Callable[[float], float]:
    """The same from an estimate of 0, near which the pseudo-likelihood counts each of a few pairs twice."""
    nodes = quadrature(potential.frame)

    def value(theta: float) -> float:
        return log_pseudolikelihood(xy, potential.frame, potential.at(np.array([theta])), nodes) / 2

    top = value(estimate)
    return lambda theta: top - value(theta)


def _crossing(drop: Callable[[float], float], z: float, grid: np.ndarray, otherwise: float) -> float:
    """The first place along the grid at which the drop reaches z² / 2."""
    for number, theta in enumerate(grid):
        if drop(theta) > z**2 / 2:
            if number == 0:
                return float(theta)
            return float(brentq(lambda at: drop(at) - z**2 / 2, grid[number - 1], theta, xtol=1e-7))
    return otherwise
