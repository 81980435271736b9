"""The pseudo-likelihood of the bivariate field, with its first two derivatives.

With ``d = y - kappa`` and ``u = z - mu``, the conditionals of Harms (2019) are

    log odds of y = x'beta_y + eta_y W d + rho u / sigma2,
    mean of z     = mu + eta_z W u + rho d.

Each is a generalised linear model in its derivatives by ``theta``, and `_add_curvature` supplies the rest.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import uint64

from geomrf._jit import inlined, njit
from geomrf.geometry.lattice import Links
from geomrf.lattice.families.binary.pseudolikelihood import bernoulli

#: Positions in theta, and among the user's parameters.
ETA_Z, VARIANCE, RHO = -3, -2, -1
_BLOCK = (
    128  # Sites whose derivatives are gathered before they are multiplied, so that the products vectorise.
)
_FAST = {"contract", "reassoc"}


class _Sites(NamedTuple):
    """Values by site at one ``theta``. The covariates have a row for each coefficient."""

    x_y: np.ndarray
    x_z: np.ndarray
    #: x'beta_y.
    linear: np.ndarray
    #: The derivative of kappa by that.
    slope: np.ndarray
    d: np.ndarray
    u: np.ndarray


@njit(fastmath=_FAST)
def expansion(
    y: np.ndarray,
    z: np.ndarray,
    x_y: np.ndarray,
    x_z: np.ndarray,
    links: Links,
    theta: np.ndarray,
    used: np.ndarray,
    scores: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and negative Hessian. Fills ``scores``, a row per site, if it has rows.

    ``used`` has a row for each response. Gaps must hold some finite value, on which no used conditional depends.
    """
    count, size, at_eta_y = len(y), len(theta), len(x_y)
    precision = math.exp(-theta[VARIANCE])
    sites = _at_sites(y, z, x_y, x_z, theta)
    d, u = sites.d, sites.u
    # By conditional: the residuals over the dispersion, the weights, the derivatives of a block, and the gradient.
    residuals, weights = np.zeros((2, count)), np.zeros((2, _BLOCK))
    slopes, gradients = np.zeros((2, size, _BLOCK)), np.zeros((2, size))
    of_log_odds, of_mean = slopes[0], slopes[1]
    information = np.zeros((size, size))
    binary_total, squares, n_gaussians = (0.0, 1.0), 0.0, 0
    for first in range(0, count, _BLOCK):
        last = min(first + _BLOCK, count)
        for i in range(first, last):
            b = i - first
            _derivatives(sites, links, theta, precision, i, of_log_odds, of_mean, b)
            weights[0, b] = weights[1, b] = 0.0
            if used[0, i]:
                log_odds = (
                    sites.linear[i]
                    + theta[at_eta_y] * of_log_odds[at_eta_y, b]
                    + theta[RHO] * precision * u[i]
                )
                binary_total, residuals[0, i], weights[0, b] = bernoulli(y[i], log_odds, binary_total)
            if used[1, i]:
                error = u[i] - theta[ETA_Z] * of_mean[ETA_Z, b] - theta[RHO] * d[i]
                residuals[1, i], weights[1, b] = precision * error, precision
                squares += precision * error**2
                n_gaussians += 1
                if len(scores):
                    scores[i, VARIANCE] = (precision * error**2 - 1) / 2
            for k in range(size if len(scores) else 0):
                scores[i, k] += residuals[0, i] * of_log_odds[k, b] + residuals[1, i] * of_mean[k, b]
        for side in range(2):
            _add_products(
                slopes[side], residuals[side, first:last], weights[side], gradients[side], information
            )
    _add_curvature(sites, y, links, theta, residuals, information)

    # The Gaussian density depends on the log variance beside its mean.
    gradient = gradients[0] + gradients[1]
    gradient[VARIANCE] += (squares - n_gaussians) / 2
    for k in range(size):
        information[max(k, size + VARIANCE), min(k, size + VARIANCE)] += gradients[1, k]
    information[VARIANCE, VARIANCE] += squares / 2
    for k in range(size):
        for m in range(k):
            information[m, k] = information[k, m]
    gaussian_total = -(n_gaussians * (math.log(2 * math.pi) + theta[VARIANCE]) + squares) / 2
    return binary_total[0] - math.log(binary_total[1]) + gaussian_total, gradient, information


@njit(fastmath=_FAST)
def _at_sites(y: np.ndarray, z: np.ndarray, x_y: np.ndarray, x_z: np.ndarray, theta: np.ndarray) -> _Sites:
    count = len(y)
    linear, slope, d, u = np.zeros(count), np.empty(count), np.empty(count), z.copy()
    for k in range(len(x_y)):
        for i in range(count):
            linear[i] += x_y[k, i] * theta[k]
    for k in range(len(x_z)):
        for i in range(count):
            u[i] -= x_z[k, i] * theta[len(x_y) + 1 + k]
    kappa = 0.5
    for i in range(count):
        if i == 0 or linear[i] != linear[i - 1]:
            kappa = 1 / (1 + math.exp(-linear[i]))
        d[i] = y[i] - kappa
        slope[i] = kappa * (1 - kappa)
    return _Sites(x_y, x_z, linear, slope, d, u)


@inlined(fastmath=_FAST)
def _near(links: Links, i: int, values: np.ndarray, factors: np.ndarray | None) -> float:
    """Row ``i`` of ``W @ values``, or of ``W @ (factors * values)``."""
    pointers, indices, weights = links
    total = 0.0
    for link in range(uint64(pointers[i]), uint64(pointers[i + 1])):
        j = uint64(indices[link])
        total += weights[link] * (values[j] if factors is None else values[j] * factors[j])
    return total


@inlined(fastmath=_FAST)
def _derivatives(
    sites: _Sites,
    links: Links,
    theta: np.ndarray,
    precision: float,
    i: int,
    of_log_odds: np.ndarray,
    of_mean: np.ndarray,
    b: int,
) -> None:
    """Fill column ``b`` with the derivatives of the two conditionals of site ``i`` by ``theta``."""
    x_y, x_z, _, slope, d, u = sites
    at_eta_y, rho = len(x_y), theta[RHO]
    for k in range(len(x_y)):
        of_log_odds[k, b] = x_y[k, i] - theta[at_eta_y] * _near(links, i, x_y[k], slope)
        of_mean[k, b] = -rho * slope[i] * x_y[k, i]
    for k in range(len(x_z)):
        of_log_odds[at_eta_y + 1 + k, b] = -rho * precision * x_z[k, i]
        of_mean[at_eta_y + 1 + k, b] = x_z[k, i] - theta[ETA_Z] * _near(links, i, x_z[k], None)
    of_log_odds[at_eta_y, b] = _near(links, i, d, None)
    of_log_odds[VARIANCE, b] = -rho * precision * u[i]
    of_log_odds[RHO, b] = precision * u[i]
    of_mean[ETA_Z, b] = _near(links, i, u, None)
    of_mean[RHO, b] = d[i]


@njit(fastmath=_FAST, _nrt=False)
def _dot(first: np.ndarray, second: np.ndarray, third: np.ndarray | None) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * (second[i] if third is None else second[i] * third[i])
    return total


@njit(_nrt=False)
def _add_products(
    slopes: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
) -> None:
    """Add ``slopes @ residuals`` to the gradient, and the weighted products of the slopes to the lower triangle."""
    for k in range(len(slopes)):
        gradient[k] += _dot(residuals, slopes[k], None)
        for m in range(k + 1):
            information[k, m] += _dot(weights[: len(residuals)], slopes[k], slopes[m])


@njit(fastmath=_FAST)
def _add_curvature(
    sites: _Sites,
    y: np.ndarray,
    links: Links,
    theta: np.ndarray,
    residuals: np.ndarray,
    information: np.ndarray,
) -> None:
    """Take the residuals times the second derivatives of the conditionals from the lower triangle."""
    x_y, x_z, _, slope, d, u = sites
    at_eta_y, rho, precision = len(x_y), theta[RHO], math.exp(-theta[VARIANCE])
    binary, gaussian = residuals[0], residuals[1]
    near_binary, near_gaussian, bend = np.empty(len(y)), np.empty(len(y)), np.empty(len(y))
    for i in range(len(y)):
        near_binary[i] = _near(links, i, binary, None)
        near_gaussian[i] = _near(links, i, gaussian, None)
        kappa = y[i] - d[i]
        bend[i] = slope[i] * (1 - 2 * kappa) * (theta[at_eta_y] * near_binary[i] + rho * gaussian[i])
    for k in range(len(x_y)):  # Through kappa.
        information[at_eta_y, k] += _dot(near_binary, slope, x_y[k])
        information[RHO, k] += _dot(gaussian, slope, x_y[k])
        for m in range(k + 1):
            information[k, m] += _dot(bend, x_y[k], x_y[m])
    for k in range(len(x_z)):  # Through mu.
        along_x = precision * _dot(binary, x_z[k], None)
        information[ETA_Z, at_eta_y + 1 + k] += _dot(near_gaussian, x_z[k], None)
        information[VARIANCE, at_eta_y + 1 + k] -= rho * along_x
        information[RHO, at_eta_y + 1 + k] += along_x
    along_u = precision * _dot(binary, u, None)  # Through rho / sigma2.
    information[VARIANCE, VARIANCE] -= rho * along_u
    information[RHO, VARIANCE] += along_u
