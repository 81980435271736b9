"""The update of all labels at one station, with the station's own field values integrated out."""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST, dot
from geomrf.surfaces.normal import choose, log_cdf, positive_normal


@njit(fastmath=FAST)
def update_stations(
    stations: np.ndarray,
    fields: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    surfaces: np.ndarray,
    residual: np.ndarray,
    observed: np.ndarray,
    gamma: float,
    tau2: float,
    matrices: tuple[np.ndarray, np.ndarray, np.ndarray],
    surface_precision: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Visit ``stations`` in turn. ``matrices`` are the fields' correlation, its root and its inverse."""
    matrix, root, inverse = matrices
    steps, last, n = fields.shape
    scores, log_prior = np.empty((steps, last)), np.empty((steps, last + 1))
    shared, log_weights = np.empty(steps, np.int64), np.empty(last + 1)
    for i in stations:
        _label_priors(i, fields, labels, means, inverse[i], shared, scores, log_prior)
        _exchange(i, labels, surfaces, log_prior, surface_precision[i], rng)
        std = 1 / math.sqrt(inverse[i, i])
        # Going back in time, two running sums hold all that the later observations say about a choice.
        weight = pull = 0.0
        for t in range(steps - 1, -1, -1):
            weight, pull = observed[t, i] + gamma * gamma * weight, residual[t, i] + gamma * pull
            before = surfaces[labels[t, i], i]
            for k in range(last + 1):
                change = surfaces[k, i] - before
                log_weights[k] = log_prior[t, k] + change * (pull - 0.5 * weight * change) / tau2
            label = labels[t, i] = choose(log_weights, rng.random())
            pull -= weight * (surfaces[label, i] - before)
            for k in range(max(shared[t], min(label + 1, last))):
                if k > label:
                    value = scores[t, k] + rng.standard_normal()
                else:
                    sign = 1.0 if k == label else -1.0
                    value = sign * positive_normal(sign * scores[t, k], rng)
                if k < shared[t]:
                    fields[t, k, i] = std * value
                else:
                    _draw_through(fields[t, k], i, value, means[k], matrix[i], root, rng)


@njit(fastmath=FAST)
def _label_priors(
    i: int,
    fields: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    row: np.ndarray,
    shared: np.ndarray,
    scores: np.ndarray,
    log_prior: np.ndarray,
) -> None:
    """Each label's log probability at station ``i`` given the other stations' fields, for each replicate.

    ``shared`` counts the fields that bear on the other stations' labels; the rest are integrated out.
    ``scores`` are the conditional means over the conditional standard deviations.
    """
    steps, last, n = fields.shape
    std, own = 1 / math.sqrt(row[i]), np.empty((3, last))
    for k in range(last):
        own[0, k], own[1, k], own[2, k] = dot(row, means[k]), log_cdf(means[k, i]), log_cdf(-means[k, i])
    for t in range(steps):
        top, stick = -1, 0.0
        for j in range(n):
            top = max(top, labels[t, j] if j != i else -1)
        shared[t] = known = min(top + 1, last)
        for k in range(known):
            total = 0.0
            for j in range(n):
                total += row[j] * fields[t, k, j]
            scores[t, k] = fields[t, k, i] / std - (total - own[0, k]) * std
        for k in range(known):
            log_prior[t, k] = stick + log_cdf(scores[t, k])
            stick += log_cdf(-scores[t, k])
        for k in range(known, last):
            scores[t, k], log_prior[t, k] = means[k, i], stick + own[1, k]
            stick += own[2, k]
        log_prior[t, last] = stick


@njit(_nrt=False)
def _exchange(
    i: int,
    labels: np.ndarray,
    surfaces: np.ndarray,
    log_prior: np.ndarray,
    row: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Let pairs of surfaces trade their values and their replicates at a station, which keeps the fit.

    This untangles surfaces that have been pieced together from parts of different ones.
    """
    steps, count = log_prior.shape
    for _ in range(count):
        a, b = labels[int(rng.random() * steps), i], int(rng.random() * count)
        gap = surfaces[b, i] - surfaces[a, i]
        log_ratio = gap * (dot(row, surfaces[b]) - dot(row, surfaces[a]) - gap * row[i])
        for t in range(steps):
            if labels[t, i] == a or labels[t, i] == b:
                log_ratio += log_prior[t, a + b - labels[t, i]] - log_prior[t, labels[t, i]]
        if log_ratio > -rng.standard_exponential():
            surfaces[a, i], surfaces[b, i] = surfaces[b, i], surfaces[a, i]
            for t in range(steps):
                if labels[t, i] == a or labels[t, i] == b:
                    labels[t, i] = a + b - labels[t, i]


@njit(_nrt=False)
def _draw_through(
    field: np.ndarray,
    i: int,
    value: float,
    mean: np.ndarray,
    row: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw a field from its prior, given its ``value`` at station ``i``."""
    for j in range(len(field)):
        field[j] = rng.standard_normal()
    for j in range(len(field) - 1, -1, -1):
        field[j] = dot(root[j], field)
    gap = value - mean[i] - field[i]
    for j in range(len(field)):
        field[j] += mean[j] + gap * row[j]
    field[i] = value
