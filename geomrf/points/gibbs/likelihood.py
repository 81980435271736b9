"""The log-likelihood by path sampling, as its excess over that of complete randomness."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from geomrf._errors import warn
from geomrf.inference.path_sampling import PathIntegral, integrate_path
from geomrf.points.gibbs.chain import Chain
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import STRAUSS, PairPotential
from geomrf.points.gibbs.pairs import total_energy
from geomrf.points.gibbs.potentials import Core, PotentialFamily


def log_ratio(
    xy: np.ndarray, frame: Frame, phi: PairPotential, rng: np.random.Generator, show: bool | str
) -> float:
    """The log-likelihood of any potential less that of complete randomness.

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
    xy: np.ndarray, core: Core, theta: np.ndarray, rng: np.random.Generator, show: bool | str
) -> float:
    """`log_ratio` on a quicker path, along which the core's radius grows from nothing."""
    chain = Chain(xy, core.frame, rng)

    def derivative(t: float, n_sweeps: int) -> np.ndarray:
        if t == 0:
            return np.zeros(n_sweeps)
        return -2 / t * chain.run(core.at(theta + 2 * math.log(t)), n_sweeps)[:, 0]

    return -total_energy(xy, core.frame, core.at(theta)) - float(
        _integrate(derivative, core.frame, show).values[-1]
    )


def log_ratios_along(
    xy: np.ndarray,
    potential: PotentialFamily,
    theta: np.ndarray,
    axis: int,
    values: np.ndarray,
    rng: np.random.Generator,
    show: bool | str,
) -> np.ndarray:
    """The log-likelihood at each of ``values`` of one element of ``theta``, less that at ``theta``."""
    frame = potential.frame
    chain = Chain(xy, potential.frame, rng)
    wanted = np.append(values, theta[axis])
    # Far enough out, a core is no core and gamma is 0, for every purpose.
    near = np.nan_to_num(wanted, neginf=np.min(potential.space.lower) - 5, posinf=math.log(frame.n) + 10)
    low = near.min()
    span = np.ptp(near)

    def phi(value: float) -> PairPotential:
        return potential.at(np.where(np.arange(len(theta)) == axis, value, theta))

    def derivative(t: float, n_sweeps: int) -> np.ndarray:
        return -span * chain.run(phi(low + t * span), n_sweeps)[:, axis]

    ratios = -np.array([total_energy(xy, frame, phi(value)) for value in wanted])
    if span:
        path = _integrate(derivative, frame, show)
        ratios -= CubicSpline(path.nodes, path.values)((near - low) / span)
    return ratios[:-1] - ratios[-1]


def _integrate(
    derivative: Callable[[float, int], np.ndarray], frame: Frame, show: bool | str
) -> PathIntegral:
    tolerance = max(0.05, 0.005 * math.sqrt(frame.n))
    path = integrate_path(
        derivative, tolerance=tolerance, max_sweeps=max(40_000_000 // frame.n, 20_000), show=show
    )
    if path.error > 5 * tolerance:
        warn(f"The log-likelihood has a Monte Carlo error of {path.error:.2g}, as the sampler moves slowly.")
    return path
