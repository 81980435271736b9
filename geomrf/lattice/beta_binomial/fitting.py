"""The routes to the maximum likelihood estimate, and the warnings that it may deserve."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomrf._errors import name_some, warn
from geomrf.base import Estimate
from geomrf.inference import stochastic_approximation
from geomrf.inference.random import stream
from geomrf.inference.simulation import MonteCarloFit, chain_moments, invert
from geomrf.lattice.beta_binomial import monte_carlo_likelihood
from geomrf.lattice.beta_binomial.coordinates import Coordinates
from geomrf.lattice.beta_binomial.field import BetaField
from geomrf.lattice.beta_binomial.independence import (
    LEAST_CONCENTRATION,
    Independence,
    dependence_score,
    exact_terms,
    fit_independence,
    most_concentration,
)
from geomrf.lattice.beta_binomial.simulation import BetaSimulator, log_ratio
from geomrf.lattice.fitting import as_estimate, transform


class Settings(NamedTuple):
    """The estimator's options for the fit."""

    method: str
    start: np.ndarray | None
    precision: float
    mc_samples: int | None
    seed: int
    n_jobs: int | None
    show: bool | str


def fit(field: BetaField, settings: Settings) -> Estimate:
    """Maximum likelihood by the route that ``settings`` asks for."""
    if settings.method == "mcml":
        monte_carlo_likelihood.check_size(field)
    independent = fit_independence(field)
    if independent.binomial and _residual_correlation(field, independent) < 2:
        warn(
            "The counts vary no more than binomial noise, so alpha1 and alpha2 have no finite estimate and eta "
            "cannot be estimated. Each rate is predicted by the trend, and std and the intervals are far too narrow."
        )
        return _without_dependence(field, independent, converged=False)
    if independent.params[:2].sum() + 2 < 1.01 * LEAST_CONCENTRATION:
        warn(
            "At nearly every site all trials have the same outcome, so alpha1 and alpha2 have no estimate inside "
            "their range. Model the outcome of each site with Autologistic."
        )
        return _without_dependence(field, independent, converged=False)
    coordinates = _coordinates(field, independent)
    falls = not independent.binomial and dependence_score(field, independent.params) <= 0
    if falls and settings.method == "ml" and settings.start is None:
        return _on_boundary(coordinates, independent, settings)
    estimate = _by_simulation(coordinates, independent, settings)
    if falls and estimate.loglik is None and estimate.params["eta"]:  # Two maxima: which is higher?
        loglik, error = log_likelihood(field, independent, estimate.params.to_numpy(), settings)
        estimate = replace(estimate, loglik=loglik, extras={**estimate.extras, "loglik_error": error})
    beaten = falls and estimate.loglik is not None and estimate.loglik < independent.loglik
    if estimate.converged and not independent.binomial and (beaten or estimate.params["eta"] == 0):
        exact = _on_boundary(coordinates, independent, settings)
        extras = {**exact.extras, "trace": estimate.extras["trace"]}
        return replace(exact, method=estimate.method, n_iter=estimate.n_iter, extras=extras)
    return estimate


def log_likelihood(
    field: BetaField, independent: Independence, params: np.ndarray, settings: Settings
) -> tuple[float, float]:
    """The log-likelihood and its Monte Carlo error, by path sampling from the fit without dependence."""
    coordinates, start = _coordinates(field, independent), independent.params
    if independent.binomial:  # The path needs an end of moderate size.
        start = coordinates.to_user(np.append(coordinates.from_user(params)[:-1], 0.0))[0]
    rng = stream(settings.seed, "loglik")
    ratio, error = log_ratio(coordinates, start, params, rng, settings.n_jobs, settings.show)
    return exact_terms(field, start, slice(None))[0] + ratio, error


def _coordinates(field: BetaField, independent: Independence) -> Coordinates:
    reference = independent.params.copy()
    if independent.binomial:  # The search starts where the rates still vary a tenth as much as the noise.
        reference[:2] = (reference[:2] + 1) * (most_concentration(field) / 100) / (
            reference[:2] + 1
        ).sum() - 1
    return Coordinates(field, reference)


def _residual_correlation(field: BetaField, independent: Independence) -> float:
    """How many standard errors the binomial residuals of neighbours lean the way that the construction allows."""
    a, b, _ = field.shapes(independent.params)
    weights, rate = field.lattice.matrix, a / (a + b)
    residuals, variances = field.successes - field.trials * rate, field.trials * rate * (1 - rate)
    lean = (field.construction.other - field.construction.same) * residuals @ (weights @ residuals)
    return float(lean / np.sqrt(2 * variances @ (weights.power(2) @ variances) + 1e-300))


def _without_dependence(field: BetaField, independent: Independence, *, converged: bool) -> Estimate:
    cov = np.pad(independent.cov, (0, 1), constant_values=np.nan)
    params, words = pd.Series(independent.params, field.names), "exact maximum likelihood, at eta = 0"
    return Estimate(params, cov, words, converged, 0, independent.loglik, {"loglik_error": 0.0})


def _on_boundary(coordinates: Coordinates, independent: Independence, settings: Settings) -> Estimate:
    """The exact fit at ``eta = 0``, with errors that allow for ``eta`` where the likelihood is concave in it."""
    field, theta = coordinates.field, coordinates.from_user(independent.params)
    simulator = BetaSimulator(coordinates, theta, stream(settings.seed, "boundary"), settings.n_jobs)
    draws = simulator.simulate(theta, int(np.clip(2e6 / len(field.lattice), 32, 40_000)))
    information = chain_moments(draws.model)[1] - chain_moments(draws.data)[1] + draws.curvature
    cov = transform(invert(information), coordinates.to_user(theta)[1])
    estimate = _without_dependence(field, independent, converged=True)
    return estimate if np.isnan(cov).any() else replace(estimate, cov=cov)


def _by_simulation(coordinates: Coordinates, independent: Independence, settings: Settings) -> Estimate:
    method, start, precision, samples, seed, n_jobs, show = settings
    theta = np.append(coordinates.from_user(coordinates.reference)[:-1], 0.2)
    while not coordinates.feasible(theta):
        theta[-1] /= 2
    if start is not None:
        given = coordinates.from_user(start)
        # A start beyond the limits of the search is drawn back towards the automatic one.
        for _ in range(100):
            given = given if coordinates.covers(given) else (given + theta) / 2
        theta = given
    if method == "mcml" and start is not None:
        return monte_carlo_likelihood.maximise(
            coordinates, theta, samples=samples, precision=precision, seed=seed, n_jobs=n_jobs, show=show
        )
    simulator = BetaSimulator(coordinates, theta, stream(seed, "fit"), n_jobs)
    found = _approximate(simulator, theta, 0.05 if method == "mcml" else precision, show)
    if method == "mcml":
        return _by_simulation(
            coordinates, independent, settings._replace(start=coordinates.to_user(found.theta)[0])
        )
    if found.converged and found.on_boundary[-1] and found.theta[-1] > 0 and coordinates.soft_limit:
        simulator.space = replace(
            simulator.space, upper=np.append(np.array(simulator.space.upper)[:-1], np.inf)
        )
        further = _approximate(simulator, found.theta, precision, show)
        found = further if further.converged else found
    if found.on_boundary[-1] and found.theta[-1] > 0:
        # The likelihood falls too steeply beyond this limit for the share to have an error worth the name.
        free = ~found.on_boundary
        known = found.cov if np.isnan(found.cov).any() else invert(invert(found.cov), free)
        found = found._replace(cov=np.where(free[:, None] & free, known, 0.0))
    found = found._replace(converged=_judge(simulator, found))
    return as_estimate(coordinates, found, "maximum likelihood by stochastic approximation")


def _approximate(
    simulator: BetaSimulator, theta: np.ndarray, precision: float, show: bool | str
) -> MonteCarloFit:
    size = len(simulator.field.lattice)
    return stochastic_approximation.maximise(
        simulator,
        theta,
        precision=precision,
        max_sweeps=int(np.clip(6e7 / size, 20_000, 1_000_000) * max(1.0, (0.025 / precision) ** 2)),
        least_batch=int(np.clip(30_000 // size, 8, 512)),
        show=show,
    )


def _judge(simulator: BetaSimulator, found: MonteCarloFit) -> bool:
    """Warn about a doubtful fit, and return whether it counts as converged."""
    coordinates, space = simulator.coordinates, simulator.coordinates.space
    if found.on_boundary[1]:
        warn(
            "The spread of the rates given their neighbours has no estimate inside its range, nor have the alphas."
        )
        return False
    if not found.converged:
        warn(
            f"The fit has not converged after {found.n_sweeps:,} sweeps. The counts may say too little about the "
            "spread of the rates, or the dependence may be too strong for the sampler. Look at plot(), and try "
            "covariates that explain the large-scale pattern, or a coarser precision=."
        )
        return False
    if not simulator.mixes(found.theta):
        warn(
            "The dependence is so strong that chains from different starts do not meet, so the estimate and its "
            "errors may be wrong. Try covariates that explain the large-scale pattern."
        )
        return False
    if found.theta[-1] >= 0.98 * np.array(space.upper)[-1]:
        warn(
            "The dependence is near the limit of what this model can express, so the standard errors are rough. "
            "The trend loses its meaning; predictions given the data still hold, but are "
            "smoothed too little. Covariates that explain the large-scale pattern may help."
        )
    elif (flat := np.sqrt(np.diag(found.cov)) > 20 * space.scale).any():
        warn(f"The data say almost nothing about {name_some(np.array(coordinates.names)[flat])}.")
    return True
