"""Moves that integrate out selection fields: a leap of their range, or an exchange of two surfaces' order.

Every observation keeps its surface, and the fields are drawn again. The acceptance ratio then holds the
probabilities of their signs, which are estimated by sequential importance sampling (the GHK simulator). With
the present field as one of the particles, the move is exact for any number of them.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST
from geomrf.surfaces.normal import choose, log_cdf, positive_normal

_PARTICLES = 8


@njit(fastmath=FAST)
def sign_probability(
    fields: np.ndarray,
    labels: np.ndarray,
    k: int,
    mean: np.ndarray,
    matrix: np.ndarray,
    redraw: bool,
    rng: np.random.Generator,
) -> float:
    """Estimate the log probability that field ``k`` has the signs that the labels ask of it.

    ``fields`` holds that field for each replicate. With ``redraw`` it is replaced by a weighted choice among
    new particles; without, it is the first particle.
    """
    n, total = len(matrix), 0.0
    sites, noise = np.empty(n, np.int64), np.empty((_PARTICLES, n))
    log_weights, centres = np.empty(_PARTICLES), np.empty(_PARTICLES)
    for t in range(len(labels)):
        bound = 0
        for i in range(n):
            bound += labels[t, i] >= k
        if bound == 0:
            continue
        # The stations that constrain the field come first.
        front, back = 0, bound
        for i in range(n):
            if labels[t, i] >= k:
                sites[front], front = i, front + 1
            else:
                sites[back], back = i, back + 1
        size = n if redraw else bound
        part = np.empty((size, size))
        for a in range(size):
            for b in range(size):
                part[a, b] = matrix[sites[a], sites[b]]
        root = np.ascontiguousarray(np.linalg.cholesky(part))
        for p in range(_PARTICLES):
            log_weights[p] = 0.0
        for a in range(bound):
            i = sites[a]
            sign = 1.0 if labels[t, i] == k else -1.0
            for p in range(_PARTICLES):
                centre = mean[i]
                for b in range(a):
                    centre += root[a, b] * noise[p, b]
                centres[p] = centre / root[a, a]
            for p in range(_PARTICLES):
                log_weights[p] += log_cdf(sign * centres[p])
                if p or redraw:
                    noise[p, a] = sign * positive_normal(sign * centres[p], rng) - centres[p]
                else:
                    noise[p, a] = fields[t, i] / root[a, a] - centres[p]
        top, weight = -np.inf, 0.0
        for p in range(_PARTICLES):
            top = max(top, log_weights[p])
        for p in range(_PARTICLES):
            weight += math.exp(log_weights[p] - top)
        total += top + math.log(weight / _PARTICLES)
        if redraw:
            p = choose(log_weights, rng.random())
            for a in range(n):
                if a >= bound:
                    noise[p, a] = rng.standard_normal()
                value = mean[sites[a]]
                for b in range(a + 1):
                    value += root[a, b] * noise[p, b]
                fields[t, sites[a]] = value
    return total
