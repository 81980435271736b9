"""One set of parents with its dispersal, and what it says about any points."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from geomrf._jit import njit
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.extension import Extension, background_mass, parent_masses
from geomrf.points.cluster.kernel_sums import (
    DEPTH,
    UNDERFLOW,
    Kernel,
    PointGrid,
    cells,
    fill,
    height_at,
    make_kernel,
    nearest,
    spread,
)
from geomrf.points.trend_kernels import covariates_at

# The least memberships that are kept. Every point has a share in every heavy-tailed parent.
_LEAST_SHARE = 1e-9
_LEAST_HEAVY_SHARE = 1e-4


class Mixture(NamedTuple):
    """A posterior draw or an EM solution, in the frame."""

    centres: np.ndarray
    sigma: np.ndarray
    extension: Extension | None = None

    @property
    def heavy_tailed(self) -> bool:
        """Whether the dispersal is Student's."""
        return self.extension is not None and self.extension.heavy_tailed

    def log_sum(self, points: PointGrid) -> np.ndarray:
        """The log of the sum of the parents' densities and any background, times any trend, at each point."""
        total = np.empty(len(points.x))
        fill(points, self.sigma, self.centres, total, self.extension)
        return np.log(total) - np.log(2 * np.pi * dispersal.size(self.sigma)) + self._log_trend(points)

    def surface(self, points: PointGrid) -> np.ndarray:
        """That sum for a map, on which far places may be left at zero."""
        total = np.empty(len(points.x))
        spread(points, make_kernel(self.sigma, DEPTH, self.extension), self.centres, total)
        return total * np.exp(self._log_trend(points)) / (2 * np.pi * dispersal.size(self.sigma))

    def _log_trend(self, points: PointGrid) -> np.ndarray | float:
        if self.extension is None or not len(self.extension.beta):
            return 0.0
        return covariates_at(self.extension.grid, points.xy) @ self.extension.beta

    def mass(self, edges: np.ndarray) -> float:
        """The integral of that sum over the window."""
        masses = parent_masses(self.extension, edges, self.sigma, self.centres)
        return float(masses.sum() + background_mass(self.extension))

    def memberships(self, points: PointGrid) -> csc_array:
        """The probability that each point (a row) comes from each parent, without the negligible ones."""
        total = np.empty(len(points.x))
        kernel = fill(points, self.sigma, self.centres, total, self.extension)
        least = _LEAST_HEAVY_SHARE if self.heavy_tailed else _LEAST_SHARE
        return csc_array(
            _memberships(points, kernel, self.centres, total, least), (len(total), len(self.centres))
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
    points: PointGrid, kernel: Kernel, centres: np.ndarray, total: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    only = np.empty(len(total), np.int64)  # The nearest parent, where every kernel has underflowed.
    for j in range(len(total)):
        only[j] = (
            nearest(kernel, centres, points.x[j], points.y[j], len(centres)) if total[j] < UNDERFLOW else -1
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
                    share = height_at(kernel, points.x[j] - x, points.y[j] - y) / total[j]
                    share = share if only[j] < 0 else 1.0 * (only[j] == i)
                    if share > least:
                        if writing:
                            shares[used] = share
                            rows[used] = j
                        used += 1
            starts[i + 1] = used
        if not writing:
            shares = np.empty(used)
            rows = np.empty(used, np.int64)
    return shares, rows, starts
