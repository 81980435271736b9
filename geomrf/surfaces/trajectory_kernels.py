"""The update of whole selection fields by exact Hamiltonian dynamics (Pakman and Paninski 2013, 2014).

A field swings about its mean. Where it reaches zero at a station, it crosses if it has the energy to pay for
the change of label, and otherwise rebounds. Updates of single stations move a field of long range only by
tiny steps, and cannot move two stations that nearly coincide.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST, depth

_NEVER = 1e300
_MOST_MEETINGS = 20_000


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
    weight, pull, before = np.zeros(n), np.zeros(n), np.empty(n)
    z, side, toll, times = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    fallback = np.empty(n, np.int64)
    for t in range(steps - 1, -1, -1):
        # Going back in time, two running sums hold all that the later observations say about a choice.
        for i in range(n):
            weight[i] = observed[t, i] + gamma * gamma * weight[i]
            pull[i] = residual[t, i] + gamma * pull[i]
        if not chosen[t]:
            continue
        known = depth(labels[t], last + 1)
        noise = np.empty((known, n))
        for k in range(known):
            for i in range(n):
                noise[k, i] = rng.standard_normal()
        speeds = np.dot(noise, root.T)
        for i in range(n):
            before[i], fallback[i] = surfaces[labels[t, i], i], last
        for k in range(known - 1, -1, -1):
            for i in range(n):
                z[i] = fields[t, k, i]
                side[i] = 1.0 * (labels[t, i] == k) - 1.0 * (labels[t, i] > k)
                # The toll is the cost of leaving surface k for the one that the later fields would choose.
                here, there = surfaces[k, i] - before[i], surfaces[fallback[i], i] - before[i]
                cost = (there - here) * (0.5 * weight[i] * (there + here) - pull[i]) / tau2
                toll[i] = cost if fallback[i] < last or known == last else _NEVER
            if _swing(z, speeds[k], side, toll, means[k], matrix, 0.5 + 0.5 * rng.random(), times):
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
            pull[i] -= weight[i] * (surfaces[labels[t, i], i] - before[i])


@njit(fastmath=FAST, _nrt=False)
def _swing(
    z: np.ndarray,
    speed: np.ndarray,
    side: np.ndarray,
    toll: np.ndarray,
    mean: np.ndarray,
    matrix: np.ndarray,
    left: float,
    times: np.ndarray,
) -> bool:
    """Follow one field for the time ``left``, and say whether it got there.

    ``side`` is the field's sign at the stations where that matters, and zero elsewhere. Times are tangents of
    half the angle, which makes each meeting with zero the root of a quadratic.
    """
    n, order = len(z), times.view(np.int64)
    for _ in range(_MOST_MEETINGS):
        for i in range(n):
            height, rate = side[i] * z[i], side[i] * speed[i]
            height = height if height > 0 else 0.0
            bend = height - 2 * side[i] * mean[i]
            square = rate * rate + height * bend
            reach = abs(rate) + math.sqrt(abs(square))
            above, below = (height, reach) if rate < 0 else (reach, bend)
            times[i] = above / below if (square > 0) & (below > 0) else _NEVER
        # Non-negative floats sort like their bits, and only a minimum of integers vectorises.
        first, hit = order[0], 0
        for i in range(n):
            first = min(first, order[i])
        for i in range(n):
            hit = max(hit, i if order[i] == first else 0)
        step = min(times[hit], left)
        cosine, sine = (1 - step * step) / (1 + step * step), 2 * step / (1 + step * step)
        rate = cosine * speed[hit] - sine * (z[hit] - mean[hit])
        spare, kick = rate * rate - 2 * side[hit] * toll[hit], -2 * rate
        if step < left and spare > 0:
            side[hit] = -side[hit]
            kick = side[hit] * math.sqrt(spare) - rate
        for i in range(n):
            away = z[i] - mean[i]
            z[i] = mean[i] + cosine * away + sine * speed[i]
            speed[i] = cosine * speed[i] - sine * away + kick * matrix[hit, i]
        if step == left:
            return True
        left = (left - step) / (1 + left * step)
    return False
