"""Expectation propagation (Minka 2001), with all sites updated at once and Anderson's acceleration."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from geomrf._errors import warn
from geomrf.inference.latent.likelihoods import Normal, Tilted, gaussian
from geomrf.inference.latent.model import LatentModel
from geomrf.inference.latent.posterior import Posterior, SiteTerms

MOST_SWEEPS = 100
# The earlier sweeps from which the next terms are extrapolated.
MEMORY = 5
# The share of each update that is taken at first. It is halved whenever the mismatch grows severalfold.
FIRST_DAMPING = 1.0
LEAST_DAMPING = 0.1
MOST_GROWTH = 4.0
# The mismatch per site that is ample for a map: a thousandth of a standard deviation.
SITE_TOLERANCE = 1e-6


class Approximation(NamedTuple):
    """Where the sweeps stopped."""

    posterior: Posterior
    #: The terms that the next sweep would try.
    next_terms: SiteTerms
    #: None for Gaussian data, which need no sweeps.
    tilted: Tilted | None
    mismatch: float
    converged: bool
    sweeps: int


def propagate(
    model: LatentModel,
    theta: np.ndarray,
    terms: SiteTerms | None = None,
    *,
    beta: np.ndarray | None = None,
    tolerance: float | None = None,
) -> Approximation:
    """Match each site's mean and variance to those of its tilted law, starting from ``terms``.

    Without ``beta`` that is estimated along the way. The sweeps stop when the mismatch, twice the sum of the
    sites' Kullback-Leibler divergences, is below ``tolerance``.
    """
    dispersion = model.split(theta)[1]
    if model.log_density is gaussian:
        precision = np.full(len(model.observed), 1 / dispersion)
        terms = SiteTerms(precision, precision * model.y[model.observed])
        return Approximation(Posterior(model, theta, terms, beta), terms, None, 0.0, True, 1)
    tolerance = SITE_TOLERANCE * len(model.observed) if tolerance is None else tolerance
    terms = _first_terms(model, dispersion, beta) if terms is None else terms
    history: list[tuple[np.ndarray, np.ndarray]] = []
    damping = FIRST_DAMPING
    previous = np.inf
    sweeps = 0
    while True:
        sweeps += 1
        posterior = Posterior(model, theta, terms, beta)
        marginals = posterior.at_data()
        cavities = posterior.cavities()
        tilted = model.tilt(dispersion, cavities, marginals)
        mismatch = np.sum((tilted.mean - marginals.mean) ** 2 / marginals.variance)
        mismatch += np.sum(np.log(tilted.variance / marginals.variance) ** 2) / 2
        if mismatch > MOST_GROWTH * previous:
            damping = max(damping / 2, LEAST_DAMPING)
            history.clear()
        previous = mismatch
        history = [*history[-MEMORY:], (np.array(terms), np.array(_matching_terms(cavities, tilted)))]
        terms = _extrapolate(history, marginals, damping)
        if mismatch <= tolerance or sweeps == MOST_SWEEPS:
            return Approximation(posterior, terms, tilted, mismatch, bool(mismatch <= tolerance), sweeps)
        del posterior  # Its factor is large.


def condition(model: LatentModel, theta: np.ndarray, beta: np.ndarray) -> Posterior:
    """The field given the data at known parameters, with a warning if the sweeps do not converge."""
    approximation = propagate(model, theta, beta=beta)
    if not approximation.converged:
        warn(
            "Expectation propagation did not converge on these data, so the predictions are rough. Look for "
            "responses or covariates far outside the fitted ones."
        )
    return approximation.posterior


def _matching_terms(cavities: Normal, tilted: Tilted) -> SiteTerms:
    precision = np.maximum(1 / tilted.variance - 1 / cavities.variance, 0)
    return SiteTerms(precision, precision * tilted.mean + (tilted.mean - cavities.mean) / cavities.variance)


def _first_terms(model: LatentModel, dispersion: float, beta: np.ndarray | None) -> SiteTerms:
    """The terms under cavities of unit variance about the trend, or else about the best constant."""
    sites = model.observed
    if beta is None:

        def loss(level: float) -> float:
            return -model.log_density(model.y[sites], np.array(level), model.size[sites], dispersion).sum()

        mean = np.full(len(sites), minimize_scalar(loss, (-1, 0), tol=1e-2, options={"maxiter": 30}).x)
    else:
        mean = model.design[sites] @ beta
    cavities = Normal(mean, np.ones(len(sites)))
    return _matching_terms(cavities, model.tilt(dispersion, cavities))


def _extrapolate(
    history: list[tuple[np.ndarray, np.ndarray]], marginals: Normal, damping: float
) -> SiteTerms:
    """The damped update of the mixture of earlier terms whose update is least (Walker and Ni 2011)."""
    tried, matched = np.moveaxis(np.array(history), 1, 0)
    updates = matched - tried
    stepped = tried + damping * updates
    slopes = (updates[:, 1] - marginals.mean * updates[:, 0]) * np.sqrt(marginals.variance)
    residuals = np.hstack([slopes, updates[:, 0] * marginals.variance / np.sqrt(2)])
    changes = residuals[-1] - residuals[:-1]
    mixture = np.linalg.lstsq(changes @ changes.T, changes @ residuals[-1], rcond=1e-10)[0]
    mixed = stepped[-1] - np.tensordot(mixture, stepped[-1] - stepped[:-1], 1)
    # A precision may not fall far below its plain update; the slope at the mean is kept.
    precision = np.maximum(mixed[0], stepped[-1, 0] / 2)
    return SiteTerms(precision, mixed[1] + (precision - mixed[0]) * marginals.mean)
