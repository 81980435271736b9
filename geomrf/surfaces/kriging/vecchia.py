"""Vecchia's (1988) approximation: each value is conditioned on a few earlier neighbours only."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu, spsolve_triangular
from scipy.spatial import KDTree

from geomrf.surfaces.kriging.correlation import JITTER, Kernel, Kriging, cached

NEIGHBOURS = 15
#: Kriging is done once for each place, so it can afford more. They matter where the noise is large.
KRIGING_NEIGHBOURS = 60
#: The matrix entries that are held at a time.
_BLOCK_ENTRIES = 500_000
#: At least half of the candidates in a search come earlier, so four times the number wanted is nearly always enough.
_CANDIDATES = 4


class ConditioningSets:
    """The places in a fixed random order, each with its nearest predecessors.

    A random order is nearly as accurate as the maximin order, and far more than a sorted one (Guinness 2018).
    """

    def __init__(self, xy: np.ndarray) -> None:
        n = len(xy)
        self.order = np.random.default_rng(0).permutation(n)
        ordered = xy[self.order]
        earlier = np.full((n, NEIGHBOURS), -1)
        first = 1
        while first < n:
            last = min(2 * first, n)
            count = min(_CANDIDATES * NEIGHBOURS, last)
            nearest = KDTree(ordered[:last]).query(ordered[first:last], count)[1]
            is_later = nearest >= np.arange(first, last)[:, None]
            best = np.argsort(is_later, axis=1, kind="stable")[:, :NEIGHBOURS]
            earlier[first:last, : best.shape[1]] = np.take_along_axis(
                np.where(is_later, -1, nearest), best, axis=1
            )
            first = last
        #: A row for each place in the order: its neighbours, then itself. The first places have fewer.
        self.present = np.column_stack([earlier >= 0, np.ones(n, bool)])
        self.members = self.order[np.column_stack([earlier, np.arange(n)])]
        self.distances = _distances_within(xy[self.members])


class VecchiaCovariance:
    """The approximation to the sum of ``kernels``, with the methods of a `Covariance` that samplers use."""

    def __init__(self, sets: ConditioningSets, kernels: Sequence[Kernel]) -> None:
        self.order = sets.order
        n, size = sets.members.shape
        rows = np.empty((n, size))
        for block in _blocks(n, size):
            matrices = np.sum([kernel.matrix(sets.distances[block]) for kernel in kernels], axis=0)
            present = sets.present[block]
            if not present.all():
                matrices = np.where(present[:, :, None] & present[:, None], matrices, np.eye(size))
            # The last row of the inverse Cholesky factor gives the standardised error of the conditional mean.
            column = np.linalg.solve(matrices, np.eye(size)[-1])
            if not (column[:, -1] > 0).all():
                raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
            rows[block] = column / np.sqrt(column[:, -1:])
        self.log_det = -2 * float(np.log(rows[:, -1]).sum())
        starts = np.append(0, np.cumsum(sets.present.sum(axis=1)))
        #: Turns a field into white noise.
        self.inverse_root = sparse.csr_array(
            (rows[sets.present], sets.members[sets.present], starts), shape=(n, n)
        )

    @cached
    def precision(self) -> sparse.csr_array:
        """The inverse of the covariance matrix."""
        return sparse.csr_array(self.inverse_root.T @ self.inverse_root)

    def solve(self, fields: np.ndarray) -> np.ndarray:
        """``C⁻¹ x`` for each ``x`` along the last axis."""
        white = self.inverse_root @ fields.reshape(-1, fields.shape[-1]).T
        return np.ascontiguousarray((self.inverse_root.T @ white).T).reshape(fields.shape)

    def quadratic_forms(self, fields: np.ndarray) -> np.ndarray:
        """``x' C⁻¹ x`` for each row ``x``."""
        return ((self.inverse_root @ fields.T) ** 2).sum(axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent fields of mean zero, as rows."""
        fields = np.empty((count, len(self.order)))
        lower = self.inverse_root[:, self.order]
        fields[:, self.order] = spsolve_triangular(lower, rng.standard_normal(fields.T.shape)).T
        return fields

    def draw_dual(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows whose covariance is the precision. Solving with it turns them into fields."""
        return (self.inverse_root.T @ rng.standard_normal((len(self.order), count))).T


def factorise(precision: sparse.sparray) -> SuperLU:
    """The factors of a sparse positive definite matrix."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(precision), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)


def krige_locally(stations: np.ndarray, places: np.ndarray, kernel: Kernel) -> Kriging:
    """Simple kriging from the nearest stations, with sparse weights."""
    count = min(KRIGING_NEIGHBOURS, len(stations))
    distance, nearest = KDTree(stations).query(places, np.arange(1, count + 1))
    cross = kernel.between(distance)
    weights = np.empty(cross.shape)
    for block in _blocks(len(places), count):
        matrices = kernel.matrix(_distances_within(stations[nearest[block]]))
        weights[block] = np.linalg.solve(matrices, cross[block, :, None])[..., 0]
    variance = np.maximum(kernel.variance - (weights * cross).sum(axis=1), JITTER * kernel.variance)
    starts = count * np.arange(len(places) + 1)
    matrix = sparse.csr_array((weights.ravel(), nearest.ravel(), starts), shape=(len(places), len(stations)))
    return Kriging(matrix, variance)


def _blocks(n_matrices: int, size: int) -> list[slice]:
    length = _BLOCK_ENTRIES // size**2
    return [slice(first, first + length) for first in range(0, n_matrices, length)]


def _distances_within(groups: np.ndarray) -> np.ndarray:
    """A matrix of distances for each group of places."""
    z = groups[..., 0] + 1j * groups[..., 1]
    return np.abs(z[:, :, None] - z[:, None])
