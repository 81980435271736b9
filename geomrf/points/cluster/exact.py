"""The likelihood with the parents and the allocations summed out, for very small patterns.

Given k, the sum over allocations is one over partitions into b <= k blocks, each counted k! / (k - b)! times.
A recursion over subsets gives it in about 3^n steps. Given n, the parents' density rho and mean litter nu
matter only through theta = rho * area * exp(-nu), with p(k) proportional to theta^k k^n / k!.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import gammaln, logsumexp

from geomrf._jit import njit
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.kernel_sums import exponent, make_kernel
from geomrf.points.cluster.mass import mass_inside

MOST_POINTS = 16


class ExactFit(NamedTuple):
    """The maximum, with ``covariance`` None if the likelihood is not curved there."""

    sigma: np.ndarray
    covariance: np.ndarray | None
    loglik: float
    #: For each count: the log-likelihood given it, and its probability given the points.
    by_count: np.ndarray
    probabilities: np.ndarray
    evaluations: int
    converged: bool


def log_likelihoods(
    xy: np.ndarray, edges: np.ndarray, area: float, sigma: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """The log density of the points given sigma and each number of parents, uniform in the window."""
    n = len(xy)
    log_normal = np.log(2 * np.pi * dispersal.size(sigma))
    sums = _partition_sums(_block_integrals(xy, edges, sigma), min(int(counts.max()), n))
    blocks = np.arange(1, len(sums) + 1)
    k = counts[:, None]
    terms = np.log(np.maximum(sums, 1e-300)) + (blocks - n) * log_normal - blocks * np.log(area)
    labellings = np.where(blocks <= k, gammaln(k + 1) - gammaln(np.maximum(k - blocks, 0) + 1), -np.inf)
    return logsumexp(terms + labellings, axis=1) - n * np.log(counts)


def _over_counts(by_count: np.ndarray, counts: np.ndarray, n: int) -> tuple[float, np.ndarray]:
    """The log-likelihood at the best theta, and the probabilities of the counts there."""

    def joint(log_theta: float) -> np.ndarray:
        prior = counts * log_theta + n * np.log(counts) - gammaln(counts + 1)
        return by_count + prior - logsumexp(prior)

    grid = np.arange(-40.0, 41.0)
    start = grid[np.argmax([np.logaddexp.reduce(joint(value)) for value in grid[::4]]) * 4]
    best = minimize_scalar(lambda v: -np.logaddexp.reduce(joint(v)), bounds=(start - 4, start + 4)).x
    terms = joint(best)
    return float(logsumexp(terms)), np.exp(terms - logsumexp(terms))


def maximise(
    xy: np.ndarray,
    edges: np.ndarray,
    area: float,
    starts: list[np.ndarray],
    counts: np.ndarray,
    isotropic: bool,
) -> ExactFit:
    """Maximise over sigma and theta, from the best of ``starts``."""

    def sigma_at(v: np.ndarray) -> np.ndarray:
        p, q = (0.0, 0.0) if isotropic else v[1:]
        return dispersal.from_ellipse(np.exp(np.hypot(p, q)), np.arctan2(q, p) / 2, np.exp(v[0]))

    def loss(v: np.ndarray) -> float:
        return -_over_counts(log_likelihoods(xy, edges, area, sigma_at(v), counts), counts, len(xy))[0]

    free = 1 if isotropic else 3
    points = [np.append(np.log(dispersal.size(s)), dispersal.stretch(s))[:free] for s in starts]
    start = min(points, key=loss)
    bounds = [(start[0] - 8, start[0] + 8), (-6, 6), (-6, 6)][:free]
    found = minimize(loss, start, method="L-BFGS-B", bounds=bounds, options={"eps": 1e-6, "ftol": 1e-11})
    v = found.x
    steps = 0.01 * np.eye(free)
    hessian = np.zeros((free, free))
    for i, j in zip(*np.triu_indices(free), strict=True):
        a = steps[i]
        b = steps[j]
        hessian[i, j] = hessian[j, i] = (
            loss(v + a + b) - loss(v + a - b) - loss(v - a + b) + loss(v - a - b)
        ) / 4e-4
    slope = np.column_stack([(sigma_at(v + step) - sigma_at(v - step)) / 0.02 for step in steps])
    curved = np.linalg.eigvalsh(hessian)[0] > 1e-3
    covariance = slope @ np.linalg.inv(hessian) @ slope.T if curved else None
    by_count = log_likelihoods(xy, edges, area, sigma_at(v), counts)
    loglik, probabilities = _over_counts(by_count, counts, len(xy))
    converged = bool(np.abs(found.jac).max() < 0.01)
    return ExactFit(sigma_at(v), covariance, loglik, by_count, probabilities, found.nfev, converged)


@njit
def _block_integrals(xy: np.ndarray, edges: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """For each subset, the integral of its kernels' product over the parent's place, over 2 pi psi."""
    kernel = make_kernel(sigma, 1.0, None)
    result = np.zeros(1 << len(xy))
    narrow = np.empty(3)
    for subset in range(1, len(result)):
        size = x = y = scatter = 0.0
        for j in range(len(xy)):
            if subset >> j & 1:
                size += 1
                dx, dy = xy[j, 0] - x, xy[j, 1] - y
                scatter += exponent(kernel, dx, dy) * (size - 1) / size
                x, y = x + dx / size, y + dy / size
        narrow[0] = sigma[0] / size
        narrow[1] = sigma[1] / size
        narrow[2] = sigma[2] / size
        if scatter < 300:
            result[subset] = math.exp(-scatter) / size * mass_inside(edges, narrow, x, y)
    return result


@njit
def _partition_sums(weights: np.ndarray, most: int) -> np.ndarray:
    """The sum over partitions into 1 to ``most`` blocks of the product of the blocks' weights."""
    sums = np.zeros((len(weights) // 2, most + 1))
    full = len(weights) - 1
    sums[0, 0] = 1.0
    result = np.zeros(most + 1)
    # The block that holds a set's first point is chosen first, so of the sets with point 0 only the full one
    # is needed. The others are stored at half their number.
    for half in range(1, len(sums) + 1):
        subset, target = (2 * half, sums[half]) if half < len(sums) else (full, result)
        others = subset & (subset - 1)
        rest = others
        while True:
            weight = weights[subset ^ rest]
            if weight > 0:
                for b in range(most):
                    target[b + 1] += weight * sums[rest >> 1, b]
            if rest == 0:
                break
            rest = (rest - 1) & others
    return result[1:]
