"""The predictive mixture of one posterior draw at many places and steps."""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.fields import FAST
from geomrf.surfaces.normal import cdf_and_density


@njit(fastmath=FAST)
def fill_components(
    out: np.ndarray,
    place: np.ndarray,
    step: np.ndarray,
    surfaces: np.ndarray,
    variance: np.ndarray,
    tau2: float,
    gamma: float,
    memory: int,
    uniforms: np.ndarray,
    lengths: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    fields: np.ndarray,
    kriging: np.ndarray,
    offsets: np.ndarray,
    spread: np.ndarray,
) -> None:
    """Write each row's weights, means and deviations, one for each surface. Rows are sorted by place and step.

    ``surfaces`` and ``variance`` are kriged to the places, and ``lengths`` are the prior's sticks there. A
    fitted step has either a label, or fields that the weights ``kriging`` and the ``offsets`` turn into
    conditional means with the deviation ``spread``. A dynamic model's earlier choices are drawn with
    ``uniforms``, so that only the last one is summed over.
    """
    count, size = out.shape[2], surfaces.shape[1]
    weights, loading = np.empty(count), np.empty(size)
    now = 0
    for r in range(len(place)):
        p = place[r]
        if r == 0 or p != place[r - 1] or now < step[r] - memory:
            now = max(step[r] - memory, 0)
            for k in range(size):
                loading[k] = gamma if now == 0 and k == count else 0.0
        while True:
            left = 1.0
            for k in range(count - 1):
                length = lengths[p, k]
                if now < len(labels):
                    length = 1.0 * (labels[now] == k)
                elif now < len(starts) - 1 and starts[now] + k < starts[now + 1] and left > 1e-10:
                    mean, row = offsets[p, k], starts[now] + k
                    for i in range(kriging.shape[1]):
                        mean += kriging[p, i] * fields[row, i]
                    length = cdf_and_density(mean / spread[p])[0]
                weights[k] = left * length
                left -= weights[k]
            weights[count - 1] = left
            if now == step[r]:
                break
            label, left = 0, uniforms[now]
            while left > weights[label] and label < count - 1:
                label, left = label + 1, left - weights[label]
            loading[label] += 1
            for k in range(size):
                loading[k] = gamma * loading[k] if abs(loading[k]) > 1e-100 else 0.0
            now += 1
        past = squares = 0.0
        for k in range(size):
            past += loading[k] * surfaces[p, k]
            squares += loading[k] ** 2
        for k in range(count):
            out[r, 0, k], out[r, 1, k] = weights[k], past + surfaces[p, k]
            out[r, 2, k] = math.sqrt(tau2 + variance[p] * (squares + 2 * loading[k] + 1))
