"""Fitting a family by the general engines, and turning their output into an estimate in the user's units."""

from functools import partial
from typing import Any, Protocol

import numpy as np
import pandas as pd

from geomrf._errors import check_between, check_choice, check_count, name_some, warn
from geomrf.base import Estimate
from geomrf.inference import monte_carlo_likelihood, stochastic_approximation
from geomrf.inference.bootstrap import bootstrap
from geomrf.inference.pseudolikelihood import Optimum, sandwich
from geomrf.inference.simulation import MonteCarloFit, Simulator

_ENGINES = {
    "sa": (stochastic_approximation.maximise, "maximum likelihood by stochastic approximation"),
    "mcml": (monte_carlo_likelihood.maximise, "maximum likelihood by Monte Carlo likelihood"),
}


class Family(Protocol):
    """A model on its data, in parameters ``theta`` of its own that are of moderate size."""

    names: list[str]

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's parameters, and their derivatives by ``theta``."""


class PseudoFamily(Family, Protocol):
    """A family that can be fitted by pseudo-likelihood."""

    def score_variance(self, theta: np.ndarray) -> np.ndarray:
        """The variance of the pseudo-score, estimated from the data."""

    def replicates(self, theta: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulate and refit ``count`` times; a row of ``theta`` for each, NaN where the fit fails."""


def check_fit_options(model: Any) -> None:
    """Check the options that tell the engines what to do."""
    check_choice("method", model.method, ("ml", "sa", "mcml", "mple"))
    check_choice("errors", model.errors, ("sandwich", "bootstrap"))
    check_count("n_bootstrap", model.n_bootstrap, 20)
    check_between("precision", model.precision, 0, 1)


def fit_by_simulation(
    family: Family,
    simulator: Simulator,
    start: np.ndarray,
    *,
    method: str,
    size: int,
    precision: float,
    show: bool | str,
) -> Estimate:
    """Maximum likelihood by ``method``, "sa" or "mcml", for a model of ``size`` sites."""
    engine, words = _ENGINES[method]
    fit = engine(
        simulator,
        start,
        precision=precision,
        # A finer precision is allowed the sweeps that it needs.
        max_sweeps=int(np.clip(4e9 / size, 200_000, 4_000_000) * max(1.0, (0.025 / precision) ** 2)),
        least_batch=int(np.clip(100_000 // size, 16, 128)),
        show=show,
    )
    if not fit.converged:
        warn(
            f"The fit has not converged after {fit.n_sweeps:,} sweeps. There may be no finite estimate, or the "
            "dependence may be too strong for the sampler. Look at plot(), and try covariates that explain the "
            "large-scale pattern, a coarser precision= or method='mple'."
        )
    elif (flat := np.sqrt(np.diag(fit.cov)) > 20 * simulator.space.scale).any():
        warn(f"The data say almost nothing about {name_some(np.array(family.names)[flat])}.")
    return as_estimate(family, fit, words)


def as_estimate(family: Family, fit: MonteCarloFit, words: str) -> Estimate:
    """A Monte Carlo fit in the user's parameters, with its trace and its Monte Carlo errors."""
    values, jacobian = family.to_user(fit.theta)
    cov = transform(fit.cov, jacobian)
    trace = {key: fit.trace[key] for key in ("stage", "sweeps", "criterion")}
    for key, suffix in (("theta", ""), ("average", ":average")):
        path = np.array([family.to_user(theta)[0] for theta in fit.trace[key]])
        for name, column in zip(family.names, path.T, strict=True):
            trace[f"{name}:value" if name + suffix in trace else name + suffix] = (
                column  # A covariate called "stage".
            )
    extras = {"mc_errors": np.sqrt(np.diag(transform(fit.mc_cov, jacobian))), "trace": pd.DataFrame(trace)}
    return Estimate(
        pd.Series(values, family.names), cov, words, fit.converged, len(trace["stage"]), None, extras
    )


def fit_by_pseudolikelihood(
    family: PseudoFamily,
    optimum: Optimum,
    *,
    errors: str,
    n_bootstrap: int,
    size: int,
    seed: int,
    n_jobs: int | None,
    show: bool | str,
) -> Estimate:
    """The estimate at ``optimum``, with "sandwich" or "bootstrap" errors; the Hessian alone understates them."""
    values, jacobian = family.to_user(optimum.theta)
    cov, extras = np.full((len(values), len(values)), np.nan), {}
    if not optimum.converged:
        warn(
            "The pseudo-likelihood has no maximum inside the parameter space, so there is no finite estimate: the "
            "neighbours or covariates predict the response perfectly (separation), or the dependence is at its "
            "limit. Try method='ml' or fewer covariates."
        )
    elif errors == "sandwich":
        cov = transform(sandwich(optimum.terms.information, family.score_variance(optimum.theta)), jacobian)
        if np.isnan(cov).any():  # Few sites or many neighbours can make the estimated variance negative.
            errors = "bootstrap"
    if optimum.converged and errors == "bootstrap":
        replicates, group = partial(family.replicates, optimum.theta), int(np.clip(200_000 // size, 1, 50))
        draws = bootstrap(replicates, n_bootstrap, seed, group=group, n_jobs=n_jobs, show=show)
        draws = draws[~np.isnan(draws).any(axis=1)]
        if len(draws) < 0.98 * n_bootstrap:
            warn(
                f"{n_bootstrap - len(draws)} of {n_bootstrap} bootstrap replicates had no finite estimate and "
                "were left out, so the errors and intervals are too narrow."
            )
        if len(draws) >= 10:
            extras["bootstrap"] = np.array([family.to_user(theta)[0] for theta in draws])
            cov = np.atleast_2d(np.cov(extras["bootstrap"].T))
    words = f"maximum pseudo-likelihood, with {errors} errors"
    return Estimate(
        pd.Series(values, family.names), cov, words, optimum.converged, optimum.n_iter, None, extras
    )


def transform(cov: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The delta method. An unknown variance spoils only the parameters that depend on it."""
    unknown, used = np.isnan(cov), jacobian != 0
    return np.where(used @ unknown @ used.T, np.nan, jacobian @ np.nan_to_num(cov) @ jacobian.T)
