"""How the surfaces enter the cells, and their update when each station chooses its own."""

import numpy as np

from geomrf._jit import njit
from geomrf.surfaces.kriging.normal import dot

#: Smaller loadings are dropped, as they would lead to slow subnormal numbers.
NEGLIGIBLE_LOADING = 1e-100


@njit
def spatial_effects(labels: np.ndarray, surfaces: np.ndarray, gamma: float) -> np.ndarray:
    """The effect theta in each cell. In a dynamic model the last surface is the state before the start."""
    theta = np.empty(labels.shape)
    for t in range(labels.shape[0]):
        for i in range(labels.shape[1]):
            before = theta[t - 1, i] if t else surfaces[-1, i]
            theta[t, i] = gamma * before + surfaces[labels[t, i], i]
    return theta


@njit
def normal_equations(
    labels: np.ndarray, values: np.ndarray, observed: np.ndarray, gamma: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each station's regression of ``values`` on the ``count`` surfaces: cross-products and right sides."""
    n = labels.shape[1]
    gram = np.zeros((n, count, count))
    right = np.zeros((n, count))
    for i in range(n):
        loading = np.zeros(count)
        loading[-1] = 1.0
        for t in range(len(labels)):
            if gamma == 0:
                gram[i, labels[t, i], labels[t, i]] += observed[t, i]
                right[i, labels[t, i]] += values[t, i]
                continue
            for k in range(count):
                loading[k] = gamma * loading[k] if abs(loading[k]) > NEGLIGIBLE_LOADING else 0.0
            loading[labels[t, i]] += 1
            if observed[t, i]:
                for k in range(count):
                    if loading[k]:
                        right[i, k] += loading[k] * values[t, i]
                        for m in range(count):
                            gram[i, k, m] += loading[k] * loading[m]
    return gram, right


@njit
def update_surfaces(
    surfaces: np.ndarray,
    used: np.ndarray,
    gram: np.ndarray,
    right: np.ndarray,
    tau2: float,
    prior: np.ndarray,
    noise: np.ndarray,
) -> None:
    """Draw each ``used`` surface as a whole, given the others. ``prior`` is a surface's precision matrix."""
    n = len(prior)
    value = np.empty(len(prior))
    for row, k in enumerate(used):
        precision = prior.copy()
        for i in range(n):
            precision[i, i] += gram[i, k, k] / tau2
            total = right[i, k]
            for m in used:
                if m != k:
                    total -= gram[i, k, m] * surfaces[m, i]
            value[i] = total / tau2
        root = np.ascontiguousarray(np.linalg.cholesky(precision))
        for i in range(n):
            value[i] = (value[i] - dot(root[i, :i], value[:i])) / root[i, i]
        for i in range(n):
            value[i] += noise[row, i]
        for i in range(n - 1, -1, -1):
            surfaces[k, i] = solved = value[i] / root[i, i]
            for j in range(i):
                value[j] -= solved * root[i, j]
