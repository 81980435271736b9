"""The update of whole selection fields by exact Hamiltonian dynamics (Pakman and Paninski 2013, 2014).

A field oscillates about its mean. Where it reaches zero at a station, it crosses if it has the energy to pay for
the change of label, and otherwise rebounds. Updates of single stations move a field of long range only by
tiny steps, and cannot move two stations that nearly coincide.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.dirichlet.fields import depth
from geomrf.surfaces.kriging.normal import FAST

#: A time or a barrier that is never reached.
_NEVER = 1e300
#: A trajectory that hits zero more often is rejected.
_MOST_HITS = 20_000


@njit(fastmath=FAST)
def update_fields(
    chosen: np.ndarray,
    fields: np.ndarray,
    labels: np.ndarray,
    means: np.ndarray,
    surfaces: np.ndarray,
    residual: np.ndarray,
    observed: np.ndarray,
    gamma: float,
    tau2: float,
    matrix: np.ndarray,
    root: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move each field of the ``chosen`` replicates. ``matrix`` and ``root`` are their correlation."""
    steps, last, n = fields.shape
    information = np.zeros(n)
    score = np.zeros(n)
    before = np.empty(n)
    z = np.empty(n)
    side = np.empty(n)
    barrier = np.empty(n)
    times = np.empty(n)
    fallback = np.empty(n, np.int64)
    for t in range(steps - 1, -1, -1):
        # Going back in time, the score and information (times tau2) sum up the later observations.
        for i in range(n):
            information[i] = observed[t, i] + gamma * gamma * information[i]
            score[i] = residual[t, i] + gamma * score[i]
        if not chosen[t]:
            continue
        known = depth(labels[t], last + 1)
        noise = np.empty((known, n))
        for k in range(known):
            for i in range(n):
                noise[k, i] = rng.standard_normal()
        velocities = np.dot(noise, root.T)
        for i in range(n):
            before[i] = surfaces[labels[t, i], i]
            fallback[i] = last
        for k in range(known - 1, -1, -1):
            for i in range(n):
                z[i] = fields[t, k, i]
                side[i] = 1.0 * (labels[t, i] == k) - 1.0 * (labels[t, i] > k)
                # The barrier is the log-likelihood lost by leaving surface k for the later fields' choice.
                here = surfaces[k, i] - before[i]
                there = surfaces[fallback[i], i] - before[i]
                cost = (there - here) * (0.5 * information[i] * (there + here) - score[i]) / tau2
                barrier[i] = cost if fallback[i] < last or known == last else _NEVER
            duration = 0.5 + 0.5 * rng.random()  # Up to a quarter of a period.
            if follow_trajectory(z, velocities[k], side, barrier, means[k], matrix, duration, times):
                top = 0
                for i in range(n):
                    top = max(top, labels[t, i] if side[i] == 0 else k if side[i] > 0 else fallback[i])
                # The fields that are integrated out must be the same before and after.
                if min(top + 1, last) == known:
                    for i in range(n):
                        fields[t, k, i] = z[i]
                        labels[t, i] = labels[t, i] if side[i] == 0 else k if side[i] > 0 else fallback[i]
            for i in range(n):
                if labels[t, i] == k or (labels[t, i] < k and fields[t, k, i] >= 0):
                    fallback[i] = k
        for i in range(n):
            score[i] -= information[i] * (surfaces[labels[t, i], i] - before[i])


@njit(fastmath=FAST, _nrt=False)
def follow_trajectory(
    z: np.ndarray,
    velocity: np.ndarray,
    side: np.ndarray,
    barrier: np.ndarray,
    mean: np.ndarray,
    matrix: np.ndarray,
    remaining: float,
    times: np.ndarray,
) -> bool:
    """Follow one field for the time ``remaining``, and say whether it got there.

    ``side`` is the field's sign at the stations where that matters, and zero elsewhere. Times are tangents of
    half the angle, which makes each hit of zero the root of a quadratic.
    """
    n = len(z)
    order = times.view(np.int64)
    for _ in range(_MOST_HITS):
        for i in range(n):
            height = side[i] * z[i]
            rate = side[i] * velocity[i]
            height = height if height > 0 else 0.0
            curvature = height - 2 * side[i] * mean[i]
            discriminant = rate * rate + height * curvature
            stable_sum = abs(rate) + math.sqrt(abs(discriminant))
            numerator, denominator = (height, stable_sum) if rate < 0 else (stable_sum, curvature)
            times[i] = numerator / denominator if (discriminant > 0) & (denominator > 0) else _NEVER
        # Non-negative floats sort like their bits, and only a minimum of integers vectorises.
        first = order[0]
        hit = 0
        for i in range(n):
            first = min(first, order[i])
        for i in range(n):
            hit = max(hit, i if order[i] == first else 0)
        step = min(times[hit], remaining)
        cosine = (1 - step * step) / (1 + step * step)
        sine = 2 * step / (1 + step * step)
        rate = cosine * velocity[hit] - sine * (z[hit] - mean[hit])
        energy_after = rate * rate - 2 * side[hit] * barrier[hit]
        impulse = -2 * rate
        if step < remaining and energy_after > 0:
            side[hit] = -side[hit]
            impulse = side[hit] * math.sqrt(energy_after) - rate
        for i in range(n):
            away = z[i] - mean[i]
            z[i] = mean[i] + cosine * away + sine * velocity[i]
            velocity[i] = cosine * velocity[i] - sine * away + impulse * matrix[hit, i]
        if step == remaining:
            return True
        remaining = (remaining - step) / (1 + remaining * step)
    return False
