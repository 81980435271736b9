"""The predictive mixture of one posterior draw at many places and steps."""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.dirichlet.surface_kernels import NEGLIGIBLE_LOADING
from geomrf.surfaces.kriging.normal import FAST, cdf_and_density
from geomrf.surfaces.kriging.normal_mixtures import MEAN, NEGLIGIBLE_WEIGHT, STD, WEIGHT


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
    field_std: np.ndarray,
) -> None:
    """Write each row's weights, means and deviations, one for each surface. Rows are sorted by place and step.

    ``surfaces`` and ``variance`` are kriged to the places, and ``lengths`` are the prior's sticks there. A
    fitted step has either a label, or fields that the weights ``kriging`` and the ``offsets`` turn into
    conditional means with the deviation ``field_std``. A dynamic model's earlier choices are drawn with
    ``uniforms``, so that only the last one is summed over.
    """
    count = out.shape[2]
    size = surfaces.shape[1]
    weights = np.empty(count)
    loading = np.empty(size)
    now = 0
    for r in range(len(place)):
        p = place[r]
        if r == 0 or p != place[r - 1] or now < step[r] - memory:
            now = max(step[r] - memory, 0)
            for k in range(size):
                loading[k] = gamma if now == 0 and k == count else 0.0
        while True:
            remaining = 1.0
            for k in range(count - 1):
                length = lengths[p, k]
                if now < len(labels):
                    length = 1.0 * (labels[now] == k)
                elif (
                    now < len(starts) - 1
                    and starts[now] + k < starts[now + 1]
                    and remaining > NEGLIGIBLE_WEIGHT
                ):
                    mean = offsets[p, k]
                    row = starts[now] + k
                    for i in range(kriging.shape[1]):
                        mean += kriging[p, i] * fields[row, i]
                    length = cdf_and_density(mean / field_std[p])[0]
                weights[k] = remaining * length
                remaining -= weights[k]
            weights[count - 1] = remaining
            if now == step[r]:
                break
            label = 0
            remaining = uniforms[now]
            while remaining > weights[label] and label < count - 1:
                remaining -= weights[label]
                label += 1
            loading[label] += 1
            for k in range(size):
                loading[k] = gamma * loading[k] if abs(loading[k]) > NEGLIGIBLE_LOADING else 0.0
            now += 1
        past = squares = 0.0
        for k in range(size):
            past += loading[k] * surfaces[p, k]
            squares += loading[k] ** 2
        for k in range(count):
            out[r, WEIGHT, k] = weights[k]
            out[r, MEAN, k] = past + surfaces[p, k]
            out[r, STD, k] = math.sqrt(tau2 + variance[p] * (squares + 2 * loading[k] + 1))
