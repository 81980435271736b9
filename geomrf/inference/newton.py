"""Newton's method for every deterministic objective, and the linear algebra that the engines share with it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.linalg.lapack import dsyev
from scipy.optimize import lsq_linear

_MOST_STEPS = 60
_MOST_HALVINGS = 40
_MOST_STEPS_AT_EDGE = 3  # Further ones would only creep along the edge of an importance sample's reach.
# In units of the parameters' scales:
_LONGEST_STEP = 4.0
_NEGLIGIBLE_STEP = 1e-6
_LEAST_CURVATURE = 1e-7  # A flatter top is a maximum at infinity.
_TIE = 1e-7  # Maxima whose heights differ by less are the same.


@dataclass(frozen=True)
class ParameterBounds:
    """The box in which the parameters lie. An estimate may lie on ``lower`` or ``upper``."""

    #: For each parameter, a change that alters the model markedly but not wildly.
    scale: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    @cached_property
    def is_open(self) -> bool:
        """Whether there are no limits."""
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def length(self, step: np.ndarray) -> float:
        """The largest change that ``step`` makes, in units of `scale`."""
        return float(np.abs(step / self.scale).max(initial=0))


class Expansion(NamedTuple):
    """An objective to second order at one point. Those of disjoint sets of sites add up."""

    value: float
    gradient: np.ndarray
    #: The negative Hessian.
    information: np.ndarray


Objective = Callable[[np.ndarray], Expansion]


class Optimum(NamedTuple):
    """Where Newton's method ended. It has not converged if the maximum lies at infinity or out of reach."""

    theta: np.ndarray
    expansion: Expansion
    converged: bool
    n_iter: int
    on_boundary: np.ndarray


def maximise(
    objective: Objective, start: np.ndarray, bounds: ParameterBounds, *, least_gain: float = 0.0
) -> Optimum:
    """Newton's method with step halving. It also stops once a step promises less than ``least_gain``.

    An objective that can be trusted only near ``start`` has the value ``-inf`` elsewhere.
    """
    theta = np.array(start, float)
    here = objective(theta)
    units = np.outer(bounds.scale, bounds.scale)
    on_boundary = np.zeros(len(theta), bool)
    steps_at_edge = 0
    for count in range(1, _MOST_STEPS + 1):
        curvatures, axes, _ = dsyev(here.information * units)  # NumPy's wrapper would cost more than this.
        # Turning negative curvature round makes every step go uphill.
        upward = np.maximum(np.abs(curvatures), 1e-12)
        if bounds.is_open:
            step = bounds.scale * (axes @ (here.gradient * bounds.scale @ axes / upward))
        else:
            step, on_boundary = newton_step((axes * upward) @ axes.T / units, here.gradient, theta, bounds)
        length = bounds.length(step)
        if length < _NEGLIGIBLE_STEP or here.gradient @ step < least_gain:
            if _NEGLIGIBLE_STEP / 100 < length < _NEGLIGIBLE_STEP:
                theta = theta + step
                here = objective(theta)
            return Optimum(theta, here, bool(np.all(curvatures > _LEAST_CURVATURE)), count, on_boundary)
        step /= max(1.0, length / _LONGEST_STEP)
        at_edge = False
        for _ in range(_MOST_HALVINGS):
            trial = objective(theta + step)
            if trial.value >= here.value - 1e-12 * abs(here.value):
                break
            at_edge |= trial.value == -np.inf
            step /= 2
        else:
            break
        theta = theta + step
        here = trial
        steps_at_edge += at_edge
        if steps_at_edge == _MOST_STEPS_AT_EDGE:
            break
    return Optimum(theta, here, False, count, on_boundary)


def out_of_reach(width: int) -> Expansion:
    """What an objective of ``width`` parameters returns where it cannot be trusted."""
    return Expansion(-np.inf, np.zeros(width), np.zeros((width, width)))


def highest(optima: Iterable[Optimum]) -> Optimum:
    """The highest of several maxima; of equals, the first."""
    best, *others = optima
    for other in others:
        if other.expansion.value > best.expansion.value + _TIE:
            best = other
    return best


def newton_step(
    information: np.ndarray, score: np.ndarray, theta: np.ndarray, bounds: ParameterBounds
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the top of the quadratic inside the box, and which parameters it leaves on a limit."""
    size = np.sqrt(np.diag(information))
    balanced = information / np.outer(size, size)
    step = np.linalg.solve(balanced, score / size) / size
    low, high = bounds.lower - theta, bounds.upper - theta
    if np.all((step >= low) & (step <= high)):
        return step, np.zeros(len(theta), bool)
    root = np.linalg.cholesky(balanced)
    found = lsq_linear(root.T, np.linalg.solve(root, score / size), (low * size, high * size), method="bvls")
    return np.clip(found.x / size, low, high), found.active_mask != 0


def safeguard(information: np.ndarray, complete: np.ndarray, floor: float, scale: np.ndarray) -> np.ndarray:
    """A positive definite stand-in for a noisy information matrix.

    In each direction it is at least the share ``floor`` of ``complete``, the covariance under the model.
    """
    units = np.outer(scale, scale)
    metric = complete * units
    metric = metric + np.diag(1e-9 * np.diag(metric) + 1e-9)  # A frozen chain has no variance at all.
    shares, directions = eigh(information * units, metric, check_finite=False)
    back = metric @ directions
    return (back * np.maximum(np.abs(shares), floor)) @ back.T / units


def is_positive_definite(matrix: np.ndarray) -> bool:
    """Whether a symmetric matrix is so beyond rounding, whatever the units of its rows."""
    if not (np.all(np.isfinite(matrix)) and np.all(np.diag(matrix) > 0)):
        return False
    size = np.sqrt(np.diag(matrix))
    return not matrix.size or bool(np.linalg.eigvalsh(matrix / np.outer(size, size))[0] >= 1e-13)


def invert(information: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """The inverse over the ``free`` parameters and zero for the others; NaN if not positive definite."""
    free = np.ones(len(information), bool) if free is None else free
    block = np.ix_(free, free)
    part = information[block]
    if not is_positive_definite(part):
        return np.full_like(information, np.nan)
    units = np.sqrt(np.outer(np.diag(part), np.diag(part)))
    inverse = np.zeros_like(information)
    inverse[block] = np.linalg.inv(part / units) / units
    return inverse


def covariance(information: np.ndarray, on_boundary: np.ndarray) -> np.ndarray:
    """The inverse information. The likelihood need not be concave across a limit: such a row is then NaN."""
    cov = invert(information)
    if np.isnan(cov).any() and on_boundary.any():
        return np.where(on_boundary[:, None] | on_boundary, np.nan, invert(information, ~on_boundary))
    return cov


def delta_method(cov: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The covariance of a function of the parameters. An unknown variance spoils only what depends on it."""
    used = jacobian != 0
    return np.where(used @ np.isnan(cov) @ used.T, np.nan, jacobian @ np.nan_to_num(cov) @ jacobian.T)
