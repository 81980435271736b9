"""The pseudo-likelihood of a binary field.

The log odds of site i are ``x_i'beta + eta * sum_j w_ij (y_j - c_j)``. The centre ``c`` is a constant, or where
that is NaN the trend ``expit(x'beta)``.
"""

import math

import numpy as np

from geomrf._jit import njit


@njit(fastmath={"contract", "reassoc"})
def pseudo_terms(
    y: np.ndarray,
    matrix: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    centre: float,
    theta: np.ndarray,
    counted: np.ndarray,
    scores: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and negative Hessian over the ``counted`` sites. Fills ``scores`` if it has rows."""
    pointers, indices, weights = links
    count, width = matrix.shape
    eta, centred = theta[width], math.isnan(centre)
    linear, trend, slope = np.zeros(count), np.full(count, centre), np.zeros(count)
    for i in range(count):
        for k in range(width):
            linear[i] += matrix[i, k] * theta[k]
        if centred:
            same = i > 0 and linear[i] == linear[i - 1]
            trend[i] = trend[i - 1] if same else 1 / (1 + math.exp(-linear[i]))
            slope[i] = trend[i] * (1 - trend[i])

    value, product = 0.0, 1.0
    gradient, information = np.zeros(width + 1), np.zeros((width + 1, width + 1))
    row, nearby = np.zeros(width + 1), np.zeros(count)
    for i in range(count):
        if not counted[i]:
            continue
        begin, end = np.uint64(pointers[i]), np.uint64(pointers[i + 1])
        total = 0.0
        for link in range(begin, end):
            j = np.uint64(indices[link])
            total += weights[link] * (y[j] - trend[j])
        for k in range(width):
            through = 0.0
            for link in range(begin, end if centred else begin):
                j = np.uint64(indices[link])
                through += weights[link] * slope[j] * matrix[j, k]
            row[k] = matrix[i, k] - eta * through
        row[width] = total
        sign = 2 * y[i] - 1
        margin = sign * (linear[i] + eta * total)
        small = math.exp(-abs(margin))
        value += min(margin, 0.0)
        product *= 1 + small  # One logarithm serves hundreds of sites.
        if product > 1e100:
            value, product = value - math.log(product), 1.0
        residual, weight = sign * (small if margin > 0 else 1.0) / (1 + small), small / (1 + small) ** 2
        for k in range(width + 1):
            gradient[k] += residual * row[k]
            if len(scores):
                scores[i, k] = residual * row[k]
            for m in range(k + 1):
                information[k, m] += weight * row[k] * row[m]
        for link in range(begin, end if centred else begin):
            nearby[np.uint64(indices[link])] += weights[link] * residual

    for i in range(count if centred else 0):  # The log odds are curved in the parameters, through the trend.
        for k in range(width):
            bend = nearby[i] * slope[i] * matrix[i, k]
            information[width, k] += bend
            for m in range(k + 1):
                information[k, m] += eta * (1 - 2 * trend[i]) * bend * matrix[i, m]
    for k in range(width + 1):
        for m in range(k):
            information[m, k] = information[k, m]
    return value - math.log(product), gradient, information
