"""Exact Hamiltonian dynamics for a normal vector with walls at zero (Pakman and Paninski 2013, 2014).

The vector oscillates about its mean. Where a coordinate reaches zero, it crosses if it has the energy to pass a
barrier, and otherwise rebounds.
"""

import math

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.surfaces.kriging.normal import FAST

#: A time or a barrier that is never reached.
NEVER = 1e300
#: A trajectory that hits zero more often is rejected.
_MOST_HITS = 20_000


@inlined()
def random_duration(rng: np.random.Generator) -> float:
    """A time for `follow_trajectory` of up to a quarter of the period, at which a free vector forgets its start."""
    return 0.5 + 0.5 * rng.random()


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

    ``matrix`` is its correlation, and ``times`` is scratch space. ``barrier`` is the energy that it takes to go
    from the positive side to the negative.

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
            times[i] = numerator / denominator if (discriminant > 0) & (denominator > 0) else NEVER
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
