"""Kernels for the models in which a replicate takes one whole surface."""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST, dot
from geomrf.surfaces.normal import choose


@njit
def log_label_prior(counts: np.ndarray, nu: float) -> float:
    """The log probability of labels with these counts, with the sticks integrated out, up to a constant."""
    total, later = 0.0, counts[-1]
    for k in range(len(counts) - 2, -1, -1):
        total += (
            math.lgamma(1 + counts[k]) + math.lgamma(nu + later) - math.lgamma(1 + nu + counts[k] + later)
        )
        later += counts[k]
    return total


@njit
def reorder(counts: np.ndarray, nu: float, rng: np.random.Generator) -> np.ndarray:
    """Exchange pairs of surfaces by Metropolis steps. Return the old number of the surface at each place."""
    order, density = np.arange(len(counts)), log_label_prior(counts, nu)
    for turn in range(min(2 * len(counts), 100)):
        a = int(rng.random() * (len(counts) - 1))
        b = a + 1 if turn % 2 else int(rng.random() * len(counts))
        counts[a], counts[b] = counts[b], counts[a]
        other = log_label_prior(counts, nu)
        if other - density > -rng.standard_exponential():
            order[a], order[b], density = order[b], order[a], other
        else:
            counts[a], counts[b] = counts[b], counts[a]
    return order


@njit(fastmath=FAST)
def relabel_collapsed(
    labels: np.ndarray,
    values: np.ndarray,
    variances: np.ndarray,
    tau2: float,
    count: int,
    nu: float,
    uniforms: np.ndarray,
) -> None:
    """Draw each label with surfaces and sticks integrated out.

    ``values`` are complete replicates in the eigenvectors of the surfaces' covariance, and ``variances`` are
    its eigenvalues.
    """
    steps, n = values.shape
    sums, sizes, log_weights = np.zeros((count, n)), np.zeros(count, np.int64), np.empty(count)
    gain, precision, log_det = np.empty((steps, n)), np.empty((steps, n)), np.zeros(steps)
    for size in range(steps):
        sizes[labels[size]] += 1
        for j in range(n):
            sums[labels[size], j] += values[size, j]
            gain[size, j] = variances[j] / (tau2 + size * variances[j])
            precision[size, j] = 1 / (tau2 * (1 + gain[size, j]))
            log_det[size] += math.log1p(gain[size, j])
    for t in range(steps):
        sizes[labels[t]] -= 1
        for j in range(n):
            sums[labels[t], j] = sums[labels[t], j] - values[t, j] if sizes[labels[t]] else 0.0
        stick, left = 0.0, steps - 1
        for k in range(count):
            size, squares = sizes[k], 0.0
            for j in range(n):
                squares += precision[size, j] * (values[t, j] - gain[size, j] * sums[k, j]) ** 2
            log_weights[k] = stick - 0.5 * (log_det[size] + squares)
            if k < count - 1:
                log_weights[k] += math.log((1 + size) / (1 + nu + left))
                stick += math.log((nu + (left - size)) / (1 + nu + left))
            left -= size
        labels[t] = choose(log_weights, uniforms[t])
        sizes[labels[t]] += 1
        for j in range(n):
            sums[labels[t], j] += values[t, j]


@njit(fastmath=FAST)
def relabel(
    labels: np.ndarray,
    surfaces: np.ndarray,
    log_prior: np.ndarray,
    residual: np.ndarray,
    observed: np.ndarray,
    gamma: float,
    tau2: float,
    uniforms: np.ndarray,
) -> None:
    """Draw each label given the surfaces, from the observed values alone, going back in time."""
    n = residual.shape[1]
    weight, pull, log_weights = np.zeros(n), np.zeros(n), np.empty(len(log_prior))
    for t in range(len(labels) - 1, -1, -1):
        before = labels[t]
        for i in range(n):
            weight[i] = observed[t, i] + gamma * gamma * weight[i]
            pull[i] = residual[t, i] + gamma * pull[i]
        for k in range(len(log_prior)):
            total = 0.0
            for i in range(n):
                change = surfaces[k, i] - surfaces[before, i]
                total += change * (pull[i] - 0.5 * weight[i] * change)
            log_weights[k] = log_prior[k] + total / tau2
        labels[t] = choose(log_weights, uniforms[t])
        for i in range(n):
            pull[i] -= weight[i] * (surfaces[labels[t], i] - surfaces[before, i])


@njit
def refill(values: np.ndarray, observed: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> None:
    """Draw each missing value given the rest of its replicate, a normal vector with this precision."""
    for t in range(len(values)):
        for i in range(values.shape[1]):
            if not observed[t, i]:
                noise = math.sqrt(precision[i, i]) * rng.standard_normal()
                values[t, i] += (noise - dot(precision[i], values[t])) / precision[i, i]
