"""Maximum likelihood by simulation, for any family."""

import numpy as np
import pandas as pd

from geomrf._errors import name_some, warn
from geomrf.base import Estimate, check_params
from geomrf.inference import monte_carlo_likelihood, stochastic_approximation
from geomrf.inference.fixed import Restriction
from geomrf.inference.newton import delta_method
from geomrf.inference.random import stream
from geomrf.inference.simulation import MonteCarloFit
from geomrf.lattice.driver.simulation import Simulator, log_likelihood
from geomrf.lattice.family import Family, FitOptions
from geomrf.lattice.results import Details

_ENGINES = {
    "sa": (stochastic_approximation.maximise, "maximum likelihood by stochastic approximation"),
    "mcml": (monte_carlo_likelihood.maximise, "maximum likelihood by Monte Carlo likelihood"),
}
_FIT_WORK = 2e10  # In updates of one spin on a raster, each of which takes about half a nanosecond.
_SWEEP_LIMITS = (20_000, 4_000_000)
_DEFAULT_PRECISION = 0.025
# Rough fits, which only compare maxima:
_ROUGH_PRECISION = 0.2
_ROUGH_LOGLIK_ERROR = 0.3
_FLAT = 20  # A standard error of this many times a parameter's scale says nothing.


def fit(family: Family, plane: Restriction, options: FitOptions) -> Estimate:
    """Choose a start, search from it, and judge the result."""
    starts = family.starts()
    if (given := given_start(family, options)) is not None:
        starts = [given, *starts] if family.has_several_maxima else [given]
    start = _best_start(family, [plane.lift(plane.project(theta)) for theta in starts], plane, options)
    simulator = Simulator(family, start, stream(options.seed, "fit"), options.n_jobs, plane)
    found = search(simulator, plane.project(start), options)
    return as_estimate(simulator, found._replace(converged=judge(simulator, found)), options)


def given_start(family: Family, options: FitOptions) -> np.ndarray | None:
    """The user's ``start`` as ``theta``. It need not repeat what is fixed."""
    if (start := options.start) is None:
        return None
    start = {**start, **options.fixed} if options.fixed and hasattr(start, "keys") else start
    theta = family.from_user(check_params(start, family.names))
    family.check(theta)
    return theta


def search(simulator: Simulator, point: np.ndarray, options: FitOptions) -> MonteCarloFit:
    """Run the engine that ``options`` asks for."""
    family = simulator.family
    # A finer precision is allowed the sweeps that it needs.
    allowance = max(1.0, (_DEFAULT_PRECISION / options.precision) ** 2)
    return _ENGINES.get(options.method, _ENGINES["sa"])[0](
        simulator,
        point,
        precision=options.precision,
        max_sweeps=int(np.clip(_FIT_WORK / family.sweep_cost, *_SWEEP_LIMITS) * allowance),
        least_batch=family.least_batch,
        show=options.progress,
    )


def _best_start(
    family: Family, starts: list[np.ndarray], plane: Restriction, options: FitOptions
) -> np.ndarray:
    """The start that leads to the highest maximum."""
    if len(starts) == 1:
        return starts[0]
    rng, heights = stream(options.seed, "starts"), []
    for start in starts:
        rough = stochastic_approximation.maximise(
            Simulator(family, start, rng, options.n_jobs, plane),
            plane.project(start),
            precision=_ROUGH_PRECISION,
            max_sweeps=_SWEEP_LIMITS[0],
            show=options.progress,
        )
        theta = plane.lift(rough.theta)
        heights.append(
            log_likelihood(family, theta, rng, options.n_jobs, options.progress, _ROUGH_LOGLIK_ERROR)
        )
    # The first start keeps its place unless another is better by more than the noise.
    values, errors = np.array(heights).T
    values[0] += 2 * np.hypot(errors[0], errors.max()) + _ROUGH_LOGLIK_ERROR
    return starts[np.argmax(values)]


def judge(simulator: Simulator, found: MonteCarloFit) -> bool:
    """Warn about a doubtful search, and return whether it counts as converged."""
    if not found.converged:
        warn(
            f"The fit has not converged after {found.n_sweeps:,} sweeps. There may be no finite estimate, or the "
            "dependence may be too strong for the sampler. Look at plot(), and try covariates that explain the "
            "large-scale pattern, or a coarser precision=."
        )
        return False
    if not simulator.chains_meet(found.theta):
        warn(
            "The dependence is so strong that chains from different starts do not meet, so the estimate and its "
            "errors may be wrong. Try covariates that explain the large-scale pattern."
        )
        return False
    if (flat := np.sqrt(np.diag(found.cov)) > _FLAT * simulator.bounds.scale).any():
        names = np.array(simulator.family.names)[simulator.plane.free]
        warn(f"The data say almost nothing about {name_some(names[flat])}.")
    return True


def as_estimate(simulator: Simulator, found: MonteCarloFit, options: FitOptions) -> Estimate:
    """A Monte Carlo fit in the user's parameters, with its trace and its Monte Carlo errors."""
    family, plane = simulator.family, simulator.plane
    values, jacobian = in_user_units(family, plane, found.theta)
    trace = {key: found.trace[key] for key in ("stage", "sweeps", "criterion")}
    for key, suffix in (("theta", ""), ("average", ":average")):
        path = np.array([family.to_user(theta)[0] for theta in plane.lift(found.trace[key])])
        for name, column in zip(family.names, path.T, strict=True):
            taken = name + suffix in trace  # By a covariate called "stage", say.
            trace[f"{name}:value" if taken else name + suffix] = column
    words = _ENGINES.get(options.method, _ENGINES["sa"])[1]
    estimate = Estimate(
        values, delta_method(found.cov, jacobian), words, found.converged, len(trace["stage"])
    )
    mc_errors = np.sqrt(np.diag(delta_method(found.mc_cov, jacobian)))
    return Details(mc_errors=mc_errors, trace=pd.DataFrame(trace)).added_to(estimate)


def in_user_units(family: Family, plane: Restriction, point: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    """The user's parameters at a point of the plane, and their derivatives by it."""
    values, jacobian = family.to_user(plane.lift(point))
    return pd.Series(values, family.names), jacobian @ plane.basis * plane.free[:, None]
