"""The pseudo-likelihood of the bivariate field, with its first two derivatives."""

import math

import numpy as np
from numpy import uint64

from geomrf._jit import njit

_BLOCK = (
    128  # Sites whose derivatives are gathered before they are multiplied, so that the products vectorise.
)


@njit(fastmath={"contract", "reassoc"})
def pseudo_terms(
    y: np.ndarray,
    z: np.ndarray,
    x_y: np.ndarray,
    x_z: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    theta: np.ndarray,
    counted: np.ndarray,
    scores: np.ndarray,
) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, gradient and negative Hessian. Fills ``scores``, a row per site, if it has rows.

    ``x_y`` and ``x_z`` have a row per coefficient. ``counted`` has a column for each response. Gaps must hold
    some finite value, on which no counted conditional depends.
    """
    pointers, indices, weights = links
    count, size, p, q = len(y), len(theta), len(x_y), len(x_z)
    at_z, at_eta, at_log, at_rho = p + 1, size - 3, size - 2, size - 1
    eta_y, eta_z, rho, precision = theta[p], theta[at_eta], theta[at_rho], math.exp(-theta[at_log])
    linear, u, d, slope = np.zeros(count), z.copy(), np.empty(count), np.empty(count)
    for k in range(p):
        for i in range(count):
            linear[i] += x_y[k, i] * theta[k]
    for k in range(q):
        for i in range(count):
            u[i] -= x_z[k, i] * theta[at_z + k]
    trend = 0.5
    for i in range(count):
        if i == 0 or linear[i] != linear[i - 1]:
            trend = 1 / (1 + math.exp(-linear[i]))
        d[i], slope[i] = y[i] - trend, trend * (1 - trend)

    value, product, squares, gaussians, along_u = 0.0, 1.0, 0.0, 0.0, 0.0
    gradient, information = np.zeros(size), np.zeros((size, size))
    # The derivatives of the log odds and of the conditional mean, with the residual and the weight of each.
    rows, residual, weight = np.zeros((size, 2 * _BLOCK)), np.zeros(2 * _BLOCK), np.zeros(2 * _BLOCK)
    near_r, near_e, own_r, own_e = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(count)
    for first in range(0, count, _BLOCK):
        length = min(_BLOCK, count - first)
        for b in range(length, _BLOCK):
            residual[b] = residual[_BLOCK + b] = weight[b] = weight[_BLOCK + b] = 0.0
        for b in range(length):
            i, g = first + b, _BLOCK + b
            begin, end = uint64(pointers[i]), uint64(pointers[i + 1])
            sum_d = sum_u = 0.0
            for link in range(begin, end):
                sum_d += weights[link] * d[uint64(indices[link])]
                sum_u += weights[link] * u[uint64(indices[link])]
            for k in range(p):
                through = 0.0
                for link in range(begin, end):
                    j = uint64(indices[link])
                    through += weights[link] * slope[j] * x_y[k, j]
                rows[k, b], rows[k, g] = x_y[k, i] - eta_y * through, -rho * slope[i] * x_y[k, i]
            for k in range(q):
                through = 0.0
                for link in range(begin, end):
                    through += weights[link] * x_z[k, uint64(indices[link])]
                rows[at_z + k, b] = -rho * precision * x_z[k, i]
                rows[at_z + k, g] = x_z[k, i] - eta_z * through
            rows[p, b], rows[at_log, b], rows[at_rho, b] = sum_d, -rho * precision * u[i], precision * u[i]
            rows[at_eta, g], rows[at_rho, g] = sum_u, d[i]

            residual[b] = weight[b] = residual[g] = weight[g] = 0.0
            if counted[i, 0]:
                sign = 2 * y[i] - 1
                margin = sign * (linear[i] + eta_y * sum_d + rho * precision * u[i])
                small = math.exp(-abs(margin))
                value += min(margin, 0.0)
                product *= 1 + small  # One logarithm serves hundreds of sites.
                if product > 1e100:
                    value, product = value - math.log(product), 1.0
                share = 1 / (1 + small)
                residual[b], weight[b] = sign * (small if margin > 0 else 1.0) * share, small * share**2
                along_u += residual[b] * precision * u[i]
            if counted[i, 1]:
                error = u[i] - eta_z * sum_u - rho * d[i]
                residual[g], weight[g] = precision * error, precision
                squares, gaussians = squares + precision * error**2, gaussians + 1
                if len(scores):
                    scores[i, at_log] += (precision * error**2 - 1) / 2
            own_r[i], own_e[i] = residual[b], residual[g]
            for link in range(begin, end):
                near_r[uint64(indices[link])] += weights[link] * residual[b]
                near_e[uint64(indices[link])] += weights[link] * residual[g]
            for k in range(size if len(scores) else 0):
                scores[i, k] += residual[b] * rows[k, b] + residual[g] * rows[k, g]
        for k in range(size):
            binary = gaussian = 0.0
            for b in range(_BLOCK):
                binary += residual[b] * rows[k, b]
                gaussian += residual[_BLOCK + b] * rows[k, _BLOCK + b]
            gradient[k] += binary + gaussian
            information[max(k, at_log), min(k, at_log)] += gaussian
            for m in range(k + 1):
                total = 0.0
                for b in range(2 * _BLOCK):
                    total += weight[b] * rows[k, b] * rows[m, b]
                information[k, m] += total

    # The log odds and the mean are curved in the parameters, through the trend and through products.
    bend = linear
    for i in range(count):
        bend[i] = slope[i] * (1 - 2 * (y[i] - d[i])) * (eta_y * near_r[i] + rho * own_e[i])
    for k in range(p):
        information[p, k] += _sum(near_r, slope, x_y[k])
        information[at_rho, k] += _sum(own_e, slope, x_y[k])
        for m in range(k + 1):
            information[k, m] += _sum(bend, x_y[k], x_y[m])
    for k in range(q):
        along_x = across = 0.0
        for i in range(count):
            along_x += precision * own_r[i] * x_z[k, i]
            across += near_e[i] * x_z[k, i]
        information[at_eta, at_z + k] += across
        information[at_log, at_z + k] -= rho * along_x
        information[at_rho, at_z + k] += along_x
    gradient[at_log] += (squares - gaussians) / 2
    information[at_log, at_log] += squares / 2 - rho * along_u
    information[at_rho, at_log] += along_u
    for k in range(size):
        for m in range(k):
            information[m, k] = information[k, m]
    value -= math.log(product) + (gaussians * (math.log(2 * math.pi) + theta[at_log]) + squares) / 2
    return value, gradient, information


@njit(fastmath={"contract", "reassoc"})
def _sum(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i] * third[i]
    return total
