"""A sparse Cholesky factor on LAPACK's dense routines, with the entries of the inverse that a fit needs.

No permissively licensed solver with wheels is supernodal or has a selected inverse, which every sweep of
expectation propagation needs. On a grid's field, qdldl and SuperLU take longer for the factor alone than this takes
for both; the speed benchmark has the ratio.

Fronts and panels are stored by column, and only their lower triangles are meaningful.
"""

import numpy as np

from geomrf._jit import njit
from geomrf.inference.latent._blas import (
    LEFT,
    LOWER,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    gemm,
    potrf,
    symm,
    syrk,
    trmm,
    trsm,
    trtri,
)
from geomrf.inference.latent.symbolic import Analysis, Supernodes


class Cholesky:
    """The factor of the symmetric matrix that has ``values`` on an analysed pattern.

    Raises ``numpy.linalg.LinAlgError`` unless the matrix is positive definite.
    """

    def __init__(self, analysis: Analysis, values: np.ndarray) -> None:
        self._analysis = analysis
        tree = analysis.supernodes
        self._panels = np.empty(tree.panel_starts[-1])
        pivots = np.empty(len(analysis.order))
        fronts = np.empty(analysis.workspace)
        begun = np.zeros(len(tree.parents), bool)
        status = np.zeros(1, np.int32)
        for first, last in analysis.batches:
            _factorise(tree, first, last, values, self._panels, pivots, fronts, begun, status)
            if status[0]:
                break
        if status[0] or not np.isfinite(pivots).all():
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
        self.log_determinant = 2 * float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector, or times each column of a matrix."""
        return self._substitute(right[self._analysis.order], forward=True)

    def correlate(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal columns into draws that have the matrix as their precision."""
        return self._substitute(noise.copy(), forward=False)

    def selected_inverse(self) -> np.ndarray:
        """The inverse's entries on the matrix's own pattern, by the recursion of Takahashi et al. (1973)."""
        tree = self._analysis.supernodes
        inverse = np.empty(len(tree.entries))
        fronts = np.empty(self._analysis.workspace)
        scratch = np.empty(np.diff(tree.panel_starts).max())
        for first, last in reversed(self._analysis.batches):
            _invert(tree, first, last, self._panels, inverse, fronts, scratch, np.zeros(1, np.int32))
        return inverse

    def _substitute(self, permuted: np.ndarray, *, forward: bool) -> np.ndarray:
        tree = self._analysis.supernodes
        work = np.ascontiguousarray(permuted, float)
        count = work.size // len(work)
        scratch = np.empty(count * np.diff(tree.row_starts).max() + 1)
        if count:
            _substitute(tree, self._panels, work.reshape(-1), count, scratch, forward)
        result = np.empty_like(work)
        result[self._analysis.order] = work
        return result


# Loops index slices from zero with unsigned integers, which spares the test for negative indices.


@njit(_nrt=False)
def _clear(front: np.ndarray, height: int) -> None:
    for column in range(height):
        part = front[column * (height + 1) :]
        for row in range(height - column):
            part[row] = 0.0


@njit(_nrt=False)
def _factorise(
    tree: Supernodes,
    first: int,
    last: int,
    values: np.ndarray,
    panels: np.ndarray,
    pivots: np.ndarray,
    fronts: np.ndarray,
    begun: np.ndarray,
    status: np.ndarray,
) -> None:
    for node in range(first, last):
        width = tree.column_starts[node + 1] - tree.column_starts[node]
        below = tree.row_starts[node + 1] - tree.row_starts[node]
        height = width + below
        front = fronts[tree.front_offsets[node] :]
        if not begun[node]:
            _clear(front, height)
        for entry in range(tree.entry_starts[node], tree.entry_starts[node + 1]):
            front[tree.places[entry]] += values[tree.entries[entry]]
        potrf((LOWER, width, front, height, status))
        if status[0]:
            return
        for column in range(width):
            pivots[tree.column_starts[node] + column] = front[column * (height + 1)]
        if below:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, below, width, 1.0, front, height, front[width:], height))
            update = front[width * (height + 1) :]
            syrk((LOWER, PLAIN, below, width, -1.0, front[width:], height, 1.0, update, height))
            parent = tree.parents[node]
            size = tree.column_starts[parent + 1] - tree.column_starts[parent]
            size += tree.row_starts[parent + 1] - tree.row_starts[parent]
            above = fronts[tree.front_offsets[parent] :]
            if not begun[parent]:
                _clear(above, size)
                begun[parent] = True
            for column in range(below):
                rows = tree.parent_rows[tree.row_starts[node] + column :]
                target = above[rows[0] * size :]
                source = update[column * (height + 1) :]
                for row in range(below - column):
                    target[np.uint64(rows[row])] += source[row]
        panel = panels[tree.panel_starts[node] :]
        for place in range(width * height):
            panel[place] = front[place]


@njit(_nrt=False)
def _invert(
    tree: Supernodes,
    first: int,
    last: int,
    panels: np.ndarray,
    inverse: np.ndarray,
    fronts: np.ndarray,
    scratch: np.ndarray,
    status: np.ndarray,
) -> None:
    """With the panel [L; B], Y = B inv(L) and Z the inverse on the rows below: [inv(LL') + Y'ZY; -ZY]."""
    for node in range(last - 1, first - 1, -1):
        width = tree.column_starts[node + 1] - tree.column_starts[node]
        below = tree.row_starts[node + 1] - tree.row_starts[node]
        height = width + below
        front = fronts[tree.front_offsets[node] :]
        panel = panels[tree.panel_starts[node] :]
        for place in range(width * height):
            scratch[place] = panel[place]
        for column in range(width):
            for row in range(column):
                scratch[column * height + row] = 0.0
        trtri((LOWER, PLAIN, width, scratch, height, status))
        if below:
            parent = tree.parents[node]
            size = tree.column_starts[parent + 1] - tree.column_starts[parent]
            size += tree.row_starts[parent + 1] - tree.row_starts[parent]
            above = fronts[tree.front_offsets[parent] :]
            known = front[width * (height + 1) :]
            for column in range(below):
                rows = tree.parent_rows[tree.row_starts[node] + column :]
                source = above[rows[0] * size :]
                target = known[column * (height + 1) :]
                for row in range(below - column):
                    target[row] = source[np.uint64(rows[row])]
            tail = scratch[width:]
            trmm((RIGHT, LOWER, PLAIN, PLAIN, below, width, -1.0, scratch, height, tail, height))
            side = front[width:]
            symm((LEFT, LOWER, below, width, 1.0, known, height, tail, height, 0.0, side, height))
            gemm(
                (TRANSPOSED, PLAIN, width, width, below, 1.0, tail, height, side, height, 0.0, front, height)
            )
        kept = 1.0 if below else 0.0
        head = scratch
        gemm((TRANSPOSED, PLAIN, width, width, width, 1.0, head, height, head, height, kept, front, height))
        for entry in range(tree.entry_starts[node], tree.entry_starts[node + 1]):
            inverse[tree.entries[entry]] = front[tree.places[entry]]


@njit(_nrt=False)
def _substitute(
    tree: Supernodes, panels: np.ndarray, work: np.ndarray, count: int, scratch: np.ndarray, forward: bool
) -> None:
    """Solve with L if ``forward``, and then with L'. To BLAS, the right-hand sides are the rows of ``work``."""
    total = len(tree.parents)
    for step in range(0 if forward else total, 2 * total):
        node = step if step < total else 2 * total - 1 - step
        width = tree.column_starts[node + 1] - tree.column_starts[node]
        below = tree.row_starts[node + 1] - tree.row_starts[node]
        height = width + below
        panel = panels[tree.panel_starts[node] :]
        tail = panel[width:]
        own = work[tree.column_starts[node] * count :]
        rows = tree.rows[tree.row_starts[node] :]
        if step < total:
            trsm((RIGHT, LOWER, TRANSPOSED, PLAIN, count, width, 1.0, panel, height, own, count))
            gemm((PLAIN, TRANSPOSED, count, below, width, 1.0, own, count, tail, height, 0.0, scratch, count))
            for row in range(below):
                for side in range(count):
                    work[rows[row] * count + side] -= scratch[row * count + side]
        else:
            for row in range(below):
                for side in range(count):
                    scratch[row * count + side] = work[rows[row] * count + side]
            gemm((PLAIN, PLAIN, count, width, below, -1.0, scratch, count, tail, height, 1.0, own, count))
            trsm((RIGHT, LOWER, PLAIN, PLAIN, count, width, 1.0, panel, height, own, count))
