"""One set of parents with its dispersal, and what it says about any points."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from geomrf._jit import njit
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.kernel_sums import (
    DEPTH,
    Kernel,
    PointGrid,
    cells,
    decay,
    exponent,
    fill,
    make_kernel,
    nearest,
    spread,
)
from geomrf.points.cluster.mass import masses


class Mixture(NamedTuple):
    """A posterior draw or an EM solution, in the frame."""

    centres: np.ndarray
    sigma: np.ndarray

    def log_sum(self, points: PointGrid) -> np.ndarray:
        """The log of the sum of the parents' normal densities at each point."""
        total = np.empty(len(points.x))
        fill(points, self.sigma, self.centres, total)
        return np.log(total) - np.log(2 * np.pi * dispersal.size(self.sigma))

    def surface(self, points: PointGrid) -> np.ndarray:
        """That sum for a map, on which far places may be left at zero."""
        total = np.empty(len(points.x))
        spread(points, make_kernel(self.sigma, DEPTH), self.centres, total)
        return total / (2 * np.pi * dispersal.size(self.sigma))

    def mass(self, edges: np.ndarray) -> float:
        """The integral of that sum over the window."""
        return float(masses(edges, self.sigma, self.centres).sum())

    def memberships(self, points: PointGrid) -> csc_array:
        """The probability that each point (a row) comes from each parent, without those below 1e-9."""
        total = np.empty(len(points.x))
        kernel = fill(points, self.sigma, self.centres, total)
        return csc_array(
            _memberships(points, kernel, self.centres, total), shape=(len(total), len(self.centres))
        )

    def allocate(self, points: PointGrid, rng: np.random.Generator) -> np.ndarray:
        """A random parent for each point."""
        shares = self.memberships(points).tocsr()
        running = np.cumsum(shares.data)
        last = shares.indptr[1:] - 1
        chosen = np.searchsorted(running, running[last] - rng.random(len(last)) * shares.sum(axis=1))
        return shares.indices[np.clip(chosen, shares.indptr[:-1], last)]


@njit
def _memberships(
    points: PointGrid, kernel: Kernel, centres: np.ndarray, total: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    only = np.empty(len(total), np.int64)  # The nearest parent, where every kernel has underflowed.
    for j in range(len(total)):
        only[j] = (
            nearest(kernel, centres, points.x[j], points.y[j], len(centres)) if total[j] < 1e-280 else -1
        )
    shares = np.empty(0)
    rows = np.empty(0, np.int64)
    starts = np.zeros(len(centres) + 1, np.int64)
    for writing in range(2):
        used = 0
        for i in range(len(centres)):
            x, y = centres[i, 0], centres[i, 1]
            bottom, top, left, right = cells(points, kernel, x, y)
            for row in range(bottom, top):
                for j in range(points.starts[row, left], points.starts[row, right]):
                    share = decay(exponent(kernel, points.x[j] - x, points.y[j] - y)) / total[j]
                    share = share if only[j] < 0 else 1.0 * (only[j] == i)
                    if share > 1e-9:
                        if writing:
                            shares[used] = share
                            rows[used] = j
                        used += 1
            starts[i + 1] = used
        if not writing:
            shares = np.empty(used)
            rows = np.empty(used, np.int64)
    return shares, rows, starts
