"""Standard errors at a maximum of the marginal likelihood."""

import numpy as np
from scipy.linalg import block_diag, eigh

from geomrf.inference.latent.fitting import LEAST_INFORMATION, Maximum, positive_definite
from geomrf.inference.latent.likelihoods import gaussian
from geomrf.inference.latent.marginal import Evaluation, evaluate
from geomrf.inference.latent.model import LatentModel
from geomrf.inference.latent.posterior import Posterior

# The observed information comes from steps of one standard error, but at most this long.
DIFFERENCE_STEP = 0.01
# The error allowed in each such difference, as a share of it.
DIFFERENCE_ERROR = 0.01
# With this many Gaussian data the average information is the observed one, near enough, and costs nothing.
AVERAGE_INFORMATION_SITES = 20_000
# The observed information has failed in a direction where it is below this share of the average one.
LEAST_OBSERVED_SHARE = 0.002
# The small-sample terms are expansions, which are not trusted beyond these.
MOST_VARIANCE_FACTOR = 2.0
LEAST_DEGREES = 3.0
MOST_WORKING_VARIANCE = 16.0


def covariance(found: Maximum) -> np.ndarray:
    """The inverse observed information of beta and theta. A coordinate that is held or at a limit has zeros."""
    model, at = found.model, found.at
    interior = found.free & ~found.at_limit
    information = found.curvature[np.ix_(interior[found.free], interior[found.free])]
    beta_slopes = np.zeros((len(at.beta), interior.sum()))
    if model.log_density is gaussian and len(model.observed) >= AVERAGE_INFORMATION_SITES:
        information = at.information[np.ix_(interior, interior)]
    elif interior.any():
        information, beta_slopes = _observed_information(model, at, interior, information)
    spread = np.vstack([beta_slopes, np.eye(len(at.theta))[:, interior]])
    result = spread @ np.linalg.solve(positive_definite(information), spread.T)
    result[: len(at.beta), : len(at.beta)] += at.beta_covariance
    return result


def natural_covariance(found: Maximum, matrix: np.ndarray) -> np.ndarray:
    """The result of `covariance` for beta and the natural parameters; NaN for those held or at a limit."""
    slopes = block_diag(np.eye(len(found.at.beta)), _natural_slopes(found))
    known = np.append(np.ones(len(found.at.beta), bool), found.free & ~found.at_limit)
    return np.where(np.outer(known, known), slopes @ matrix @ slopes.T, np.nan)


def errors_at_limits(found: Maximum) -> np.ndarray:
    """For the natural parameters at a limit, the standard errors that their average information implies.

    They say how far from the limit the truth may be. The others are NaN.
    """
    interior = found.free & ~found.at_limit
    information = found.at.information
    mixed = information[interior]
    explained = np.sum(mixed * np.linalg.solve(positive_definite(mixed[:, interior]), mixed), axis=0)
    own = np.diag(information)
    left = np.maximum(own - explained, LEAST_INFORMATION * own + LEAST_INFORMATION**4)
    return np.where(found.at_limit, np.abs(np.diag(_natural_slopes(found))) / np.sqrt(left), np.nan)


def working_covariance(found: Maximum, matrix: np.ndarray) -> np.ndarray:
    """The covariance of theta for first-order corrections, from the result of `covariance`.

    It includes the coordinates at a limit, and bounds those that the data leave open, such as the range of a
    field without variance. A vanishing variance needs no bound, since its effects vanish with its information.
    """
    free = np.ix_(found.free, found.free)
    count = len(found.free)
    information = (
        found.at.information[free] if found.at_limit.any() else np.linalg.inv(matrix[-count:, -count:][free])
    )
    is_variance = np.char.endswith(found.model.names, "sigma2") | (
        np.arange(count) >= len(found.model.field.parameters)
    )
    information = information + np.diag(~(is_variance & found.at_limit)[found.free] / MOST_WORKING_VARIANCE)
    scales = np.sqrt(np.outer(*[np.maximum(np.diag(information), LEAST_INFORMATION**4)] * 2))
    result = np.zeros((count, count))
    result[free] = np.linalg.inv(positive_definite(information / scales)) / scales
    return result


def small_sample_terms(
    posterior: Posterior, theta_covariance: np.ndarray, contrasts: np.ndarray
) -> np.ndarray:
    """For each row of ``contrasts`` of beta, a factor for its standard error and Satterthwaite's degrees of freedom.

    The factor is the change after one step from the likelihood's maximum towards the restricted likelihood's. With
    independent Gaussian data the two give Student's interval, to first order.
    """
    covariance = posterior.beta_covariance
    slopes = posterior.information_slopes()
    rows = contrasts @ covariance
    log_slopes = -np.einsum("ci,kij,cj->ck", rows, slopes, rows) / np.sum(rows * contrasts, axis=1)[:, None]
    step = theta_covariance @ np.einsum("ij,kij->k", covariance, slopes) / -2
    factors = np.sqrt(np.clip(1 + log_slopes @ step, 1, MOST_VARIANCE_FACTOR))
    spreads = np.sum(log_slopes @ theta_covariance * log_slopes, axis=1)
    return np.array([factors, np.maximum(2 / np.maximum(spreads, LEAST_INFORMATION), LEAST_DEGREES)])


def _natural_slopes(found: Maximum) -> np.ndarray:
    natural = found.model.natural
    theta = found.at.theta
    step = 1e-7
    return np.transpose(
        [(natural(theta + step * unit) - natural(theta)) / step for unit in np.eye(len(theta))]
    )


def _observed_information(
    model: LatentModel, at: Evaluation, interior: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Differences of the gradient and of beta, along the axes of a guess at the information."""
    curvatures, axes = np.linalg.eigh(guess)
    lengths = np.minimum(DIFFERENCE_STEP, 1 / np.sqrt(curvatures))
    tolerance = DIFFERENCE_ERROR**2 * max(np.min(lengths**2 * curvatures), DIFFERENCE_STEP**2 / 4)
    if at.mismatch > tolerance:
        at = evaluate(model, at.theta, at.terms, tolerance)
    lower, upper = model.limits
    steps = axes * lengths
    gradients, betas = [], []
    for step in steps.T:
        theta = at.theta.copy()
        while not np.all(
            (lower[interior] < theta[interior] + step) & (theta[interior] + step < upper[interior])
        ):
            step *= -0.7
        theta[interior] += step
        moved = evaluate(model, theta, at.terms, tolerance)
        gradients.append((at.gradient - moved.gradient)[interior])
        betas.append(moved.beta - at.beta)
    # In units of the steps, each difference has the same relative error, and the two triangles are averaged.
    scaled = np.array(gradients) @ steps
    inverse = np.linalg.inv(steps)
    information = inverse.T @ (scaled + scaled.T) @ inverse / 2
    # On a flat shoulder of the likelihood, where the observed information fails, the average one stands in.
    average = positive_definite(at.information[np.ix_(interior, interior)])
    shares, directions = eigh(information, average)
    directions = average @ directions
    information = directions * np.where(shares > LEAST_OBSERVED_SHARE, shares, 1.0) @ directions.T
    return information, np.transpose(betas) @ inverse
