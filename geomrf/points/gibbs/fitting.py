"""From a checked problem to an estimate: radii, the pseudo-likelihood start, then the likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from geomrf._errors import InputError, check_between, warn
from geomrf.base import Estimate, check_params
from geomrf.inference.newton import invert
from geomrf.inference.random import stream
from geomrf.inference.simulation import Draws
from geomrf.inference.stochastic_approximation import maximise
from geomrf.inference.tasks import run_tasks
from geomrf.points.gibbs.cells import CellList
from geomrf.points.gibbs.chain import Chain, simulator
from geomrf.points.gibbs.custom import Custom
from geomrf.points.gibbs.fit_warnings import warn_of_estimate, warn_of_radius_search
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.intensity import delta_method_points
from geomrf.points.gibbs.pairs import energy_gradient
from geomrf.points.gibbs.potentials import Core, PotentialFamily, Strauss, VerySoftCore
from geomrf.points.gibbs.problem import Problem, check_work
from geomrf.points.gibbs.pseudo import derivatives, maximise_pseudo, quadrature
from geomrf.points.gibbs.radius import best_radius
from geomrf.points.gibbs.randomness import is_clustered

_LARGE = 2000  # Points, above which Monte Carlo work is trimmed.


@dataclass(frozen=True)
class Settings:
    """How to run a fit."""

    method: str
    start: Any
    max_sweeps: int | None
    seed: int
    n_jobs: int | None
    show: bool | str


class _Optimum(NamedTuple):
    theta: np.ndarray
    cov: np.ndarray
    converged: bool = True
    trace: dict[str, np.ndarray] | None = None


class _GibbsSimulator:
    """The pattern and its chain, as the stochastic approximation sees them."""

    def __init__(self, xy: np.ndarray, potential: PotentialFamily, rng: np.random.Generator) -> None:
        self.xy = xy
        self.potential = potential
        self.bounds = potential.space
        self.chain = Chain(xy, potential.frame, rng)

    def feasible(self, theta: np.ndarray) -> bool:
        return True

    def simulate(self, theta: np.ndarray, n_sweeps: int) -> Draws:
        phi = self.potential.at(theta)
        observed = energy_gradient(self.xy, CellList.of(self.xy, self.potential.frame, phi.reach), phi)
        return Draws(-self.chain.run(phi, n_sweeps), -observed[None])

    def curvature(self, theta: np.ndarray) -> float:
        """The second derivative of the pattern's energy, less its mean under the model."""
        phi = self.potential.at(theta)
        step = 0.01
        frame = self.potential.frame
        sides = [self.potential.at(theta + shift)._replace(reach=phi.reach) for shift in (step, -step)]

        def second_derivative(xy: np.ndarray) -> float:
            cells = CellList.of(xy, frame, phi.reach)
            return float(
                energy_gradient(xy, cells, sides[0])[0] - energy_gradient(xy, cells, sides[1])[0]
            ) / (2 * step)

        second_differences = []
        for _ in range(min(40_000 // frame.n + 4, 600)):
            self.chain.run(phi, 3)
            second_differences.append(second_derivative(self.chain.xy))
        return second_derivative(self.xy) - float(np.mean(second_differences))


def estimate(problem: Problem, settings: Settings) -> Estimate:
    """Fit the potential, and warn where the result is doubtful."""
    frame = problem.frame
    xy = problem.xy
    radius_variance = [0.0, 0.0]
    extras: dict[str, Any] = {}
    potential = problem.potential
    start = _given_start(problem.potential, settings.start)
    clustered = is_clustered(xy, frame, stream(settings.seed, "clustering"))
    if isinstance(potential, Strauss):
        potential, radius_variance = _with_radii(problem, potential, clustered)
        extras = {
            "radius": potential.radius,
            "hard_core": potential.hard_core,
            "radius_variance": radius_variance,
        }
    if isinstance(potential, Custom):
        potential.check_smooth(potential.first)

    pseudo = settings.method == "mple"
    if isinstance(potential, Strauss) and problem.nearest.min() > potential.at(np.zeros(1)).reach:
        theta = np.array([np.inf])
        converged = True
    else:
        nodes = quadrature(frame) if pseudo else frame.nodes(max(4 * frame.n, 2048))
        theta, converged = maximise_pseudo(xy, potential, nodes)
    if np.isinf(theta).any():
        found = _Optimum(theta, np.full((1, 1), np.nan))
    elif pseudo:
        found = _Optimum(theta, _sandwich(problem, potential, theta, settings), converged)
    else:
        found = _likelihood(xy, potential, theta if start is None else start, clustered, settings)
    warn_of_estimate(potential, found.theta, found.cov, converged=found.converged, clustered=clustered)
    if isinstance(problem.potential, Strauss) and problem.potential.radius is None and found.theta[0] > 0:
        warn_of_radius_search(xy, problem.potential, settings.seed)

    if isinstance(potential, Custom):
        extras["tables"] = [
            potential.table(at) for at in delta_method_points(potential, found.theta, found.cov)
        ]
    if found.trace:
        path = pd.DataFrame(
            [potential.params(at) for at in found.trace["theta"]], columns=list(potential.names)
        )
        extras["trace"] = path.assign(stage=found.trace["stage"])
    slopes = potential.slopes(found.theta)
    return Estimate(
        pd.Series(potential.params(found.theta), list(potential.names)),
        found.cov * np.outer(slopes, slopes) + sum(radius_variance),
        "maximum pseudo-likelihood" if pseudo else "maximum likelihood by stochastic approximation",
        found.converged,
        len(extras.get("trace", ())),
        extras=extras,
    )


def _given_start(potential: PotentialFamily, start: Any) -> np.ndarray | None:
    if start is None or isinstance(potential, Custom):  # A function's start is that of its pseudo-likelihood.
        return None
    if isinstance(start, Mapping | pd.Series):
        values = check_params(start, potential.names)
    else:
        values = np.array([check_between("start", start, -np.inf)])
    return np.clip(potential.theta(values), potential.space.lower, potential.space.upper)


def _with_radii(problem: Problem, potential: Strauss, clustered: bool) -> tuple[Strauss, list[float]]:
    """The potential with its missing lengths estimated, and the variance that this adds to gamma."""
    frame = problem.frame
    radius = potential.radius
    core = potential.hard_core
    radius_variance = [0.0, 0.0]
    if core is None:
        # The likelihood is largest at the closest pair's distance, which is always a little too large.
        core = float(problem.nearest.min() * frame.unit * frame.n / (frame.n + 1))
        if radius is not None and core >= radius:
            raise InputError(
                f"No pair is closer than radius={radius:g}, so it leaves no room for a hard core."
            )
    if radius is None and clustered:  # A search would find only the precision of the coordinates.
        radius = max(frame.unit / 2, 1.5 * core)
    elif radius is None:
        radius, radius_variance = best_radius(problem.xy, frame, core / frame.unit, quadrature(frame))
        radius *= frame.unit
    potential = replace(potential, radius=radius, hard_core=core)
    check_work(potential.at(np.zeros(1)), frame)
    return potential, radius_variance


def _likelihood(
    xy: np.ndarray, potential: PotentialFamily, start: np.ndarray, clustered: bool, settings: Settings
) -> _Optimum:
    n = len(xy)
    model = _GibbsSimulator(xy, potential, stream(settings.seed, "fit"))
    batch = max(16, 16_000 // n)  # Enough proposals to hide Python's share of an iteration.
    model.chain.burn_in(potential.at(start), batch)
    # No precision can make this model suit a clustered pattern, so little is spent on one.
    precision = 0.15 if clustered else 0.025 if n <= _LARGE else 0.05
    budget = settings.max_sweeps or batch * (250 if clustered else 1250)
    fit = maximise(
        model, start, precision=precision, max_sweeps=budget, least_batch=batch, show=settings.show
    )
    if model.chain.jump_rate < 2e-5:
        warn(
            "The fitted pattern is packed so tightly that points can hardly change places, so the sampler may "
            "not have seen all of the model. The estimate and its standard error may be wrong."
        )
    if isinstance(potential, Core) and fit.theta[0] <= np.max(potential.space.lower) + 1e-9:
        return _Optimum(np.array([-np.inf]), np.full((1, 1), np.nan), fit.converged)
    cov = fit.cov
    if isinstance(potential, VerySoftCore):
        # The observed information, as in the paper. For the other built-in potentials it is the expected one.
        cov = 1 / np.maximum(1 / cov + model.curvature(fit.theta), 0.1 / cov)
    return _Optimum(fit.theta, cov, fit.converged, fit.trace)


def _sandwich(
    problem: Problem, potential: PotentialFamily, theta: np.ndarray, settings: Settings
) -> np.ndarray:
    """The covariance of the pseudo-likelihood estimate, from its derivatives in simulated patterns."""
    frame = potential.frame
    share = 1.0
    # The variance falls as 1 / n, so a smaller square of the same density tells it. Only a pattern with a wide
    # hard core may need the data to start from.
    if frame.n > _LARGE and problem.nearest.min() < 0.7:
        side = frame.unit * np.sqrt(_LARGE)
        share = _LARGE / frame.n
        potential = replace(potential, frame=Frame.of(shapely.box(0, 0, side, side), _LARGE, True))
        frame = potential.frame
    pattern = simulator(
        partial(potential.at, theta), frame, settings.seed, None, problem.xy if share == 1 else None
    )
    task = partial(_simulated_derivatives, pattern, potential, theta, frame.nodes(max(12 * frame.n, 1024)))
    rows = np.array(
        run_tasks(task, range(200), n_jobs=settings.n_jobs, show=settings.show, description="Errors")
    )
    bread = invert(-rows[:, 1:].mean(axis=0))
    return share * bread @ np.atleast_2d(np.cov(rows[:, 0].T)) @ bread


def _simulated_derivatives(
    pattern: Any, potential: PotentialFamily, theta: np.ndarray, nodes: np.ndarray, number: int
) -> np.ndarray:
    return derivatives(potential, theta, nodes, pattern(number))
