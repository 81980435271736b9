"""Updates of many cells of a replicate at once, for dense covariance matrices.

Single cells would move a smooth field only by tiny steps.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.kriging.normal import FAST, dot
from geomrf.surfaces.kriging.trajectory import NEVER, follow_trajectory, random_duration


@njit
def _submatrix(matrix: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions in ``mask``, and those rows and columns."""
    cells = np.empty(len(mask), np.int64)
    count = 0
    for i in range(len(mask)):
        cells[count] = i
        count += mask[i]
    part = np.empty((count, count))
    for a in range(count):
        for b in range(count):
            part[a, b] = matrix[cells[a], cells[b]]
    return cells[:count], part


@njit(fastmath=FAST)
def condition_hidden(
    fields: np.ndarray,
    hidden: np.ndarray,
    precision: np.ndarray,
    errors: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """Set each row's ``hidden`` cells to their conditional mean, and draw their ``errors`` about it.

    Return the sum of the log-determinants of their conditional precisions.
    """
    log_det = 0.0
    mean, error = np.empty(len(precision)), np.empty(len(precision))
    for t in range(len(fields)):
        cells, part = _submatrix(precision, hidden[t])
        if not len(cells):
            continue
        root = np.linalg.cholesky(part)
        for i in cells:
            fields[t, i] = 0.0
        for a in range(len(cells)):
            total = -dot(precision[cells[a]], fields[t])
            for b in range(a):
                total -= root[a, b] * mean[b]
            mean[a] = total / root[a, a]
            error[a] = rng.standard_normal()
            log_det += 2 * math.log(root[a, a])
        for a in range(len(cells) - 1, -1, -1):
            for b in range(a + 1, len(cells)):
                mean[a] -= root[b, a] * mean[b]
                error[a] -= root[b, a] * error[b]
            mean[a] /= root[a, a]
            error[a] /= root[a, a]
            fields[t, cells[a]] = mean[a]
            errors[t, cells[a]] = error[a]
    return log_det


@njit(fastmath=FAST)
def update_censored(
    fields: np.ndarray,
    limits: np.ndarray,
    censored: np.ndarray,
    unknown: np.ndarray,
    scales: np.ndarray,
    precision: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each row's ``unknown`` cells along a trajectory that keeps the ``censored`` ones below their limits."""
    for t in range(len(fields)):
        if not censored[t].any():
            continue
        cells, part = _submatrix(precision, unknown[t])
        count = len(cells)
        correlation = np.ascontiguousarray(np.linalg.inv(part))
        solved, stds = np.empty(count), np.empty(count)
        for a in range(count):
            solved[a] = dot(precision[cells[a]], fields[t])
            stds[a] = math.sqrt(correlation[a, a])
        z, mean, side, barrier = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
        for a, i in enumerate(cells):
            unit = stds[a] * math.sqrt(scales[t])
            z[a] = (fields[t, i] - limits[t, i]) / unit
            mean[a] = z[a] - dot(correlation[a], solved) / unit
            side[a] = -1.0 * censored[t, i]
            barrier[a] = -NEVER
            for b in range(count):
                correlation[a, b] /= stds[a] * stds[b]
        root = np.linalg.cholesky(correlation)
        velocity = np.zeros(count)
        for b in range(count):
            noise = rng.standard_normal()
            for a in range(b, count):
                velocity[a] += root[a, b] * noise
        if follow_trajectory(z, velocity, side, barrier, mean, correlation, random_duration(rng), solved):
            for a, i in enumerate(cells):
                fields[t, i] = limits[t, i] + z[a] * stds[a] * math.sqrt(scales[t])


@njit(fastmath=FAST)
def update_signed_fields(
    fields: np.ndarray,
    signs: np.ndarray,
    mean: float,
    velocities: np.ndarray,
    correlation: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each row along a trajectory that keeps its ``signs``. A sign of zero leaves a cell free."""
    n = len(correlation)
    z, means, barrier, times = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for t in range(len(fields)):
        for i in range(n):
            z[i] = fields[t, i]
            means[i] = mean
            barrier[i] = NEVER * signs[t, i]
        if follow_trajectory(
            z, velocities[t], signs[t], barrier, means, correlation, random_duration(rng), times
        ):
            for i in range(n):
                fields[t, i] = z[i]
