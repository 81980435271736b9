"""The log marginal likelihood at one theta, with its gradient and the average information.

At a fixed point of expectation propagation the site terms may be held still in differentiating (Seeger 2005), so
the Gaussian formulas serve every family.
"""

from typing import NamedTuple

import numpy as np

from geomrf.inference.latent.fields import Prior, jacobian
from geomrf.inference.latent.likelihoods import gaussian
from geomrf.inference.latent.model import LatentModel
from geomrf.inference.latent.posterior import SiteTerms
from geomrf.inference.latent.propagation import Approximation, propagate

# The step in the log dispersion over which the sites' integrals are differenced.
DISPERSION_STEP = 1e-3


class Evaluation(NamedTuple):
    """The likelihood at theta, maximised over beta."""

    theta: np.ndarray
    loglik: float
    gradient: np.ndarray
    #: The average information of Gilmour et al. (1995) in the Gaussian approximation, with beta profiled out.
    information: np.ndarray
    beta: np.ndarray
    beta_covariance: np.ndarray
    terms: SiteTerms
    mismatch: float
    converged: bool
    sweeps: int


def log_likelihood(approximation: Approximation, prior: Prior) -> float:
    """The log marginal likelihood with all constants; exact for Gaussian data."""
    posterior = approximation.posterior
    model = posterior.model
    quadratic = posterior.nodes @ posterior.prior_times(posterior.nodes)
    field = (prior.log_determinant - posterior.factor.log_determinant - quadratic) / 2
    if approximation.tilted is None:
        sites = model.observed
        dispersion = model.split(posterior.theta)[1]
        return float(field + gaussian(model.y[sites], posterior.mean[sites], model.size, dispersion).sum())
    cavities = posterior.cavities()
    overlaps = (
        np.log(cavities.variance / posterior.at_data().variance) + cavities.variance * posterior.slopes() ** 2
    )
    return float(field + approximation.tilted.log_integral.sum() + overlaps.sum() / 2)


def evaluate(
    model: LatentModel, theta: np.ndarray, terms: SiteTerms | None = None, tolerance: float | None = None
) -> Evaluation:
    """Run expectation propagation from ``terms``, and differentiate its likelihood."""
    approximation = propagate(model, theta, terms, tolerance=tolerance)
    posterior = approximation.posterior
    field = model.field
    pattern = field.pattern
    field_theta, dispersion = model.split(theta)
    prior = field.prior(field_theta)
    slopes = jacobian(field.coefficients, field_theta)
    pulls = np.column_stack(posterior.precision_slopes(posterior.nodes))
    traces = posterior.folded_covariance @ pattern.basis @ slopes
    gradient = (prior.gradient() - traces - posterior.nodes @ pulls) / 2
    # Each working variate is the derivative of the data's covariance, times its inverse, times the residuals.
    variates = -(field.projection @ prior.solve(pulls))
    if model.dispersion:
        gradient = np.append(gradient, _dispersion_gradient(approximation, dispersion))
        variates = np.column_stack([variates, np.zeros(len(variates))])
        variates[model.observed, -1] = dispersion * posterior.slopes()
    count = len(theta)
    gram = posterior.regress(np.column_stack([variates, model.design])).gram
    mixed = gram[:count, count:]
    if model.on_evaluation:
        model.on_evaluation()
    return Evaluation(
        theta,
        log_likelihood(approximation, prior),
        gradient,
        (gram[:count, :count] - mixed @ posterior.beta_covariance @ mixed.T) / 2,
        posterior.beta,
        posterior.beta_covariance,
        approximation.next_terms,
        approximation.mismatch,
        approximation.converged,
        approximation.sweeps,
    )


def _dispersion_gradient(approximation: Approximation, dispersion: float) -> float:
    posterior = approximation.posterior
    model = posterior.model
    marginals = posterior.at_data()
    if approximation.tilted is None:
        squares = (model.y[model.observed] - marginals.mean) ** 2 + marginals.variance
        return float(np.sum(squares / dispersion - 1) / 2)
    cavities = posterior.cavities()
    above, below = (
        model.tilt(dispersion * np.exp(step), cavities, marginals).log_integral
        for step in (DISPERSION_STEP, -DISPERSION_STEP)
    )
    return float(np.sum(above - below) / (2 * DISPERSION_STEP))
