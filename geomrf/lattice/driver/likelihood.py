"""Maximum likelihood by simulation, for any family."""

from collections.abc import Callable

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
_DEFAULT_PRECISION = 0.025
_FIT_WORK = 5e10  # In updates of one spin on a raster, each of which takes about half a nanosecond.
_SWEEP_LIMITS = (30_000, 4_000_000)
_APPROACH_SHARE = 0.2  # A search that is still far off after this share of its sweeps does not get there.
_PATIENCE = 8  # An engine that was asked for by name gets this many times the sweeps.
_MEETING_SWEEPS = (100, 600)
# In standard errors:
_ROUGH_PRECISION = 0.2  # Enough to compare maxima.
_USABLE_PRECISION = 0.3  # Adds under 5% to the error of an estimate.
_ROUGH_LOGLIK_ERROR = 0.3
_FLAT = 20  # A standard error of this many times a parameter's scale says nothing.


def fit(
    family: Family, plane: Restriction, options: FitOptions, substitute: Callable[[], Estimate | None]
) -> Estimate:
    """Choose a start, search from it, and judge the result. If the search fails, try the ``substitute``."""
    starts = family.starts()
    if (given := given_start(family, options)) is not None:
        starts = [given, *starts] if family.has_several_maxima else [given]
    starts = [plane.lift(plane.project(theta)) for theta in starts]
    start = starts[0] if len(starts) == 1 else _best_maximum(family, starts, plane, options)
    if start is None and (estimate := substitute()):
        return estimate
    start = starts[0] if start is None else start
    simulator = Simulator(family, start, stream(options.seed, "fit"), options.n_jobs, plane)
    found = search(simulator, plane.project(start), options)
    failure = find_failure(simulator, found)
    return (failure and substitute()) or conclude(simulator, found, failure, options)


def given_start(family: Family, options: FitOptions) -> np.ndarray | None:
    """The user's ``start`` as ``theta``. It need not repeat what is fixed."""
    if (start := options.start) is None:
        return None
    start = {**start, **options.fixed} if options.fixed and hasattr(start, "keys") else start
    theta = family.from_user(check_params(start, family.names))
    family.check(theta)
    return theta


def search(simulator: Simulator, point: np.ndarray, options: FitOptions) -> MonteCarloFit:
    """Run the engine that ``options`` ask for, on a budget that follows from the work and not from a clock."""
    family = simulator.family
    sweeps = np.clip(_FIT_WORK / family.sweep_cost, *_SWEEP_LIMITS) / simulator.chain.slowdown
    sweeps *= 1 if options.method == "ml" else _PATIENCE
    # A finer precision is allowed the sweeps that it needs.
    allowance = max((_DEFAULT_PRECISION / options.precision) ** 2, 1.0)
    return _ENGINES.get(options.method, _ENGINES["sa"])[0](
        simulator,
        point,
        precision=options.precision,
        max_sweeps=int(min(sweeps, _SWEEP_LIMITS[1]) * allowance),
        max_approach=_APPROACH_SHARE * sweeps,
        least_batch=family.least_batch,
        show=options.progress,
    )


def _best_maximum(
    family: Family, starts: list[np.ndarray], plane: Restriction, options: FitOptions
) -> np.ndarray | None:
    """Roughly the highest maximum that the starts lead to; None if the family's most promising leads to none."""
    rng, rough = stream(options.seed, "starts"), options._replace(method="ml", precision=_ROUGH_PRECISION)
    best, height, error = None, -np.inf, 0.0
    for start in starts:
        found = search(Simulator(family, start, rng, options.n_jobs, plane), plane.project(start), rough)
        if _precision(found) <= _USABLE_PRECISION:
            theta = plane.lift(found.theta)
            value, noise = log_likelihood(
                family, theta, rng, options.n_jobs, options.progress, _ROUGH_LOGLIK_ERROR
            )
            # An earlier maximum keeps its place unless this one is higher by more than the noise.
            if value > height + 2 * np.hypot(error, noise) + _ROUGH_LOGLIK_ERROR:
                best, height, error = theta, value, noise
        elif best is None and options.start is None:
            break
    return best


def _precision(found: MonteCarloFit) -> float:
    """The Monte Carlo error that a search reached, in standard errors."""
    criterion = found.trace["criterion"][-1]
    return float(np.sqrt(criterion)) if found.trace["stage"][-1] == 2 and criterion >= 0 else np.inf


def find_failure(simulator: Simulator, found: MonteCarloFit) -> str:
    """Why the result of a search cannot be used, or nothing."""
    if not found.converged and _precision(found) > _USABLE_PRECISION:
        return (
            f"The fit has not converged after {found.n_sweeps:,} sweeps. There may be no finite estimate, or the "
            "dependence may be too strong for the sampler. Look at plot(), and try covariates that explain the "
            "large-scale pattern, or SpatialGLM."
        )
    if not simulator.chains_meet(found.theta, int(np.clip(found.n_sweeps // 20, *_MEETING_SWEEPS))):
        return (
            "The dependence is so strong that chains from different starts do not meet, so the estimate and its "
            "errors may be wrong. Try covariates that explain the large-scale pattern, or SpatialGLM."
        )
    return ""


def conclude(simulator: Simulator, found: MonteCarloFit, failure: str, options: FitOptions) -> Estimate:
    """A search in the user's parameters, with its trace, its Monte Carlo errors and the warnings that it deserves."""
    family, plane = simulator.family, simulator.plane
    if failure:
        warn(failure)
    elif not found.converged:
        warn(
            f"The chains mix slowly, so the fit stopped after {found.n_sweeps:,} sweeps with a Monte Carlo error of "
            f"{_precision(found):.2g} standard errors. That is usable; method='sa' or a finer precision= runs on."
        )
    elif (flat := np.sqrt(np.diag(found.cov)) > _FLAT * simulator.bounds.scale).any():
        warn(f"The data say almost nothing about {name_some(np.array(family.names)[plane.free][flat])}.")
    values, jacobian = in_user_units(family, plane, found.theta)
    trace = {key: found.trace[key] for key in ("stage", "sweeps", "criterion")}
    for key, suffix in (("theta", ""), ("average", ":average")):
        path = np.array([family.to_user(theta)[0] for theta in plane.lift(found.trace[key])])
        for name, column in zip(family.names, path.T, strict=True):
            taken = name + suffix in trace  # By a covariate called "stage", say.
            trace[f"{name}:value" if taken else name + suffix] = column
    words = _ENGINES.get(options.method, _ENGINES["sa"])[1]
    estimate = Estimate(
        values, delta_method(found.cov, jacobian), words, found.converged and not failure, len(trace["stage"])
    )
    mc_errors = np.sqrt(np.diag(delta_method(found.mc_cov, jacobian)))
    return Details(mc_errors=mc_errors, trace=pd.DataFrame(trace)).added_to(estimate)


def in_user_units(family: Family, plane: Restriction, point: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    """The user's parameters at a point of the plane, and their derivatives by it."""
    values, jacobian = family.to_user(plane.lift(point))
    return pd.Series(values, family.names), jacobian @ plane.basis * plane.free[:, None]
