"""The log-likelihood by path sampling, as its excess over that of complete randomness."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp, softmax

from geomrf._errors import warn
from geomrf.inference.newton import Expansion, ParameterBounds, maximise
from geomrf.inference.path_sampling import PathIntegral, integrate_path
from geomrf.points.gibbs.chain import Chain
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.model import GibbsModel
from geomrf.points.gibbs.pair_potential import STRAUSS, PairPotential
from geomrf.points.gibbs.pairs import total_energy
from geomrf.points.gibbs.pseudo import quadrature
from geomrf.points.trend_kernels import covariates_at

_LINE_STEP = 1e-4


class Effort(NamedTuple):
    """The Monte Carlo error to aim for, and the most sweeps to spend on it."""

    tolerance: float
    sweeps: int


def trend_log_ratio(xy: np.ndarray, frame: Frame, beta: np.ndarray) -> float:
    """The log-likelihood of independent points under a trend, less that of complete randomness."""
    if not len(beta):
        return 0.0
    nodes = frame.log_trend(quadrature(frame), beta)
    return float(frame.log_trend(xy, beta).sum() - len(xy) * (logsumexp(nodes) - math.log(len(nodes))))


def best_trend_log_ratio(xy: np.ndarray, frame: Frame, start: np.ndarray) -> float:
    """The maximum of `trend_log_ratio`."""
    if frame.grid is None:
        return 0.0
    totals = covariates_at(frame.grid, xy).sum(axis=0)
    nodes = covariates_at(frame.grid, quadrature(frame))

    def objective(beta: np.ndarray) -> Expansion:
        weights = softmax(nodes @ beta)
        mean = weights @ nodes
        value = totals @ beta - len(xy) * (logsumexp(nodes @ beta) - math.log(len(nodes)))
        return Expansion(
            value, totals - len(xy) * mean, len(xy) * ((nodes - mean).T * weights) @ (nodes - mean)
        )

    return float(maximise(objective, start, ParameterBounds(np.ones(len(start)))).expansion.value)


def log_ratio(
    xy: np.ndarray, frame: Frame, phi: PairPotential, rng: np.random.Generator, show: bool | str
) -> float:
    """The log-likelihood of any potential less that of independent points under its trend.

    The path blends each pair's factor h into h + (1 - h) * (1 - t)², which needs no parameter and also
    reaches a hard core. The square keeps the variance of the derivative finite there.
    """
    if phi.kind == STRAUSS and phi.a == phi.b == 0:
        return 0.0
    chain = Chain(xy, frame, rng)

    def derivative(t: float, n_sweeps: int) -> np.ndarray:
        if t == 1:
            return np.zeros(n_sweeps)
        return 2 * (1 - t) * chain.run(phi._replace(blend=(1 - t) ** 2), n_sweeps)[:, 0]

    return -total_energy(xy, frame, phi) - float(_integrate(derivative, frame, show).values[-1])


def core_log_ratio(
    xy: np.ndarray, model: GibbsModel, theta: np.ndarray, rng: np.random.Generator, show: bool | str
) -> float:
    """`log_ratio` on a quicker path, along which the core's radius grows from nothing."""
    chain = Chain(xy, model.frame, rng)

    def derivative(t: float, n_sweeps: int) -> np.ndarray:
        if t == 0:
            return np.zeros(n_sweeps)
        shrunk = np.append(theta[0] + 2 * math.log(t), theta[1:])
        return -2 / t * chain.run(model.at(shrunk), n_sweeps)[:, 0]

    log_constant = float(_integrate(derivative, model.frame, show).values[-1])
    return -total_energy(xy, model.frame, model.at(theta)) - log_constant


def log_ratios_along(
    xy: np.ndarray,
    model: GibbsModel,
    line: Callable[[float], np.ndarray],
    origin: float,
    values: np.ndarray,
    rng: np.random.Generator,
    show: bool | str,
    effort: Effort | None = None,
) -> np.ndarray:
    """The log-likelihood at ``theta = line(value)`` for each of ``values``, less that at ``line(origin)``."""
    frame = model.frame
    chain = Chain(xy, frame, rng)
    wanted = np.append(values, origin)
    # Far enough out, a core is no core and gamma is 0, for every purpose.
    near = np.nan_to_num(wanted, neginf=np.min(model.family.bounds.lower) - 5, posinf=math.log(frame.n) + 10)
    low = near.min()
    span = np.ptp(near)

    def derivative(t: float, n_sweeps: int) -> np.ndarray:
        theta = line(low + t * span)
        with np.errstate(invalid="ignore"):  # An infinite element does not move.
            direction = np.nan_to_num(line(low + (t + _LINE_STEP) * span) - theta) / _LINE_STEP
        return -chain.run(model.at(theta), n_sweeps) @ direction

    phis = [model.at(line(value)) for value in wanted]
    ratios = np.array([frame.log_trend(xy, phi.beta).sum() - total_energy(xy, frame, phi) for phi in phis])
    if span:
        path = _integrate(derivative, frame, show, effort)
        ratios -= CubicSpline(path.nodes, path.values)((near - low) / span)
    return ratios[:-1] - ratios[-1]


def _integrate(
    derivative: Callable[[float, int], np.ndarray],
    frame: Frame,
    show: bool | str,
    effort: Effort | None = None,
) -> PathIntegral:
    tolerance, sweeps = effort or Effort(
        max(0.05, 0.005 * math.sqrt(frame.n)), max(40_000_000 // frame.n, 20_000)
    )
    path = integrate_path(derivative, tolerance=tolerance, max_sweeps=sweeps, show=show)
    if path.error > 5 * tolerance:
        warn(f"The log-likelihood has a Monte Carlo error of {path.error:.2g}, as the sampler moves slowly.")
    return path
