"""Small kernels on the thresholded fields that choose a surface at each station.

``fields`` is replicates by fields by stations. Only a replicate's first `depth` fields bear on its labels.
The others are integrated out, and their rows hold nothing of meaning.
"""

import numpy as np

from geomrf._jit import inlined, njit


@inlined()
def depth(labels: np.ndarray, count: int) -> int:
    """How many fields bear on one replicate's labels, with ``count`` surfaces."""
    top = 0
    for label in labels:
        top = max(top, label)
    return min(top + 1, count - 1)


@njit
def active_rows(fields: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields that bear on the labels, as rows; and the sum and the number of those at each level."""
    _, last, n = fields.shape
    total = 0
    for t in range(len(labels)):
        total += depth(labels[t], last + 1)
    rows = np.empty((total, n))
    sums = np.zeros((last, n))
    counts = np.zeros(last)
    row = 0
    for t in range(len(labels)):
        for k in range(depth(labels[t], last + 1)):
            for i in range(n):
                rows[row, i] = fields[t, k, i]
                sums[k, i] += fields[t, k, i]
            counts[k] += 1
            row += 1
    return rows, sums, counts


@njit
def rescale(fields: np.ndarray, labels: np.ndarray, scale: float) -> None:
    """Multiply the fields that bear on the labels."""
    for t in range(len(labels)):
        for k in range(depth(labels[t], fields.shape[1] + 1)):
            for i in range(fields.shape[2]):
                fields[t, k, i] *= scale
