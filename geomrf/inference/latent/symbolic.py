"""The structure of a supernodal Cholesky factor, found once for all matrices with one pattern.

A supernode is a run of columns that is stored as one dense panel. Its front is the square matrix on the panel's
rows. Liu (1992) describes the method.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geomrf._errors import LimitError
from geomrf._jit import njit

# A supernode joins its parent if that stores few zeros, in number or as a share: larger panels suit BLAS.
FREE_ZEROS = 128
ZERO_SHARE = 0.1
# Kernels return after about this many operations, so that Ctrl-C is heard.
OPERATIONS_PER_CALL = 2e9
MOST_STORED_VALUES = 500_000_000


class Supernodes(NamedTuple):
    """Supernodes with children before parents. Arrays named ``*_starts`` end with the total."""

    column_starts: np.ndarray
    #: -1 at a root.
    parents: np.ndarray
    row_starts: np.ndarray
    #: Each panel's rows below its own columns, and where they stand in the parent's front.
    rows: np.ndarray
    parent_rows: np.ndarray
    panel_starts: np.ndarray
    #: Where each front lies in the workspace, after those of its ancestors.
    front_offsets: np.ndarray
    entry_starts: np.ndarray
    #: The matrix's entries by supernode: their number in the pattern, and their place in the front.
    entries: np.ndarray
    places: np.ndarray


class Analysis(NamedTuple):
    """All that a numerical factorisation needs besides the values."""

    order: np.ndarray
    supernodes: Supernodes
    workspace: int
    #: Runs of supernodes, each for one call of a kernel.
    batches: list[tuple[int, int]]


def analyse(lower: sparse.csr_array, order: np.ndarray) -> Analysis:
    """Analyse a pattern, given by its lower triangle with the diagonal, for elimination in about this order."""
    size = len(order)
    by_row = _permuted(lower, order)
    parents, counts = _elimination_tree(by_row.indptr.astype(np.int64), by_row.indices.astype(np.int64))
    ranks = _postorder(parents)
    moved = np.argsort(ranks)
    order = order[moved]
    parents = np.where(parents < 0, -1, ranks[parents])[moved]
    counts = counts[moved]

    column_starts = _amalgamate(parents, counts)
    widths = np.diff(column_starts)
    owners = np.repeat(np.arange(len(widths)), widths)
    last = column_starts[1:] - 1
    parents = np.where(parents[last] < 0, -1, owners[parents[last]])
    heights = widths + counts[last] - 1
    panel_starts = _starts(widths * heights)
    if panel_starts[-1] > MOST_STORED_VALUES:
        raise LimitError(
            f"The Cholesky factor of this field would hold {panel_starts[-1]:,} values, where the limit is "
            f"{MOST_STORED_VALUES:,}. Use fewer neighbours or fewer sites."
        )

    by_row = _permuted(lower, order)
    indices = by_row.indices.astype(np.int64)
    row_starts = _starts(heights - widths)
    rows, parent_rows, places, offsets = _place_rows(
        by_row.indptr.astype(np.int64), indices, owners, column_starts, parents, row_starts, heights
    )
    by_column = sparse.csr_array(
        (np.arange(len(places)), by_row.indices, by_row.indptr), (size, size)
    ).tocsc()
    supernodes = Supernodes(
        column_starts,
        parents,
        row_starts,
        rows,
        parent_rows,
        panel_starts,
        offsets,
        by_column.indptr[column_starts].astype(np.int64),
        by_row.data[by_column.data],
        places[by_column.data],
    )
    batch = np.cumsum(widths * heights.astype(float) ** 2) // OPERATIONS_PER_CALL
    edges = [0, *(np.flatnonzero(np.diff(batch)) + 1).tolist(), len(widths)]
    batches = list(zip(edges[:-1], edges[1:], strict=True))
    return Analysis(order, supernodes, int((offsets + heights**2).max()), batches)


def _starts(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)])


def _permuted(lower: sparse.csr_array, order: np.ndarray) -> sparse.csr_array:
    """The lower triangle in the new order, holding the number of each entry."""
    ranks = np.argsort(order).astype(np.int32)
    rows = np.repeat(ranks, np.diff(lower.indptr))
    columns = ranks[lower.indices]
    where = (np.maximum(rows, columns), np.minimum(rows, columns))
    return sparse.csr_array((np.arange(lower.nnz), where), shape=lower.shape)


@njit
def _elimination_tree(pointers: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parent of each column, and its count of non-zeros in the factor."""
    size = len(pointers) - 1
    parents = np.empty(size, np.int64)
    counts = np.empty(size, np.int64)
    visited = np.empty(size, np.int64)
    for row in range(size):
        parents[row] = -1
        counts[row] = 1
        visited[row] = row
        for entry in range(pointers[row], pointers[row + 1]):
            column = indices[entry]
            while visited[column] != row:
                if parents[column] < 0:
                    parents[column] = row
                counts[column] += 1
                visited[column] = row
                column = parents[column]
    return parents, counts


@njit
def _postorder(parents: np.ndarray) -> np.ndarray:
    """Ranks under which every subtree is a run that ends at its root."""
    size = len(parents)
    descendants = np.empty(size, np.int64)
    ranks = np.empty(size, np.int64)
    unused = np.empty(size + 1, np.int64)  # The last rank left for a child; roots use the final element.
    for node in range(size):
        descendants[node] = 1
    for node in range(size):
        if parents[node] >= 0:
            descendants[parents[node]] += descendants[node]
    unused[size] = size - 1
    for node in range(size - 1, -1, -1):
        ranks[node] = unused[parents[node]]
        unused[parents[node]] -= descendants[node]
        unused[node] = ranks[node] - 1
    return ranks


@njit
def _amalgamate(parents: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The first column of each supernode, and the number of columns."""
    size = len(parents)
    starts = np.empty(size + 1, np.int64)
    filled = np.empty(size, np.int64)
    found = 0
    start = 0
    nonzeros = 0
    for column in range(size):
        nonzeros += counts[column]
        if parents[column] == column + 1 and counts[column] == counts[column + 1] + 1:
            continue
        while found > 0 and 0 <= parents[start - 1] <= column:
            width = column + 1 - starts[found - 1]
            stored = width * (width - 1) // 2 + width * counts[column]
            if stored - nonzeros - filled[found - 1] > FREE_ZEROS + ZERO_SHARE * stored:
                break
            found -= 1
            start = starts[found]
            nonzeros += filled[found]
        starts[found] = start
        filled[found] = nonzeros
        found += 1
        start = column + 1
        nonzeros = 0
    starts[found] = size
    return starts[: found + 1]


@njit
def _place_rows(
    pointers: np.ndarray,
    indices: np.ndarray,
    owners: np.ndarray,
    column_starts: np.ndarray,
    parents: np.ndarray,
    row_starts: np.ndarray,
    heights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The ``rows``, ``parent_rows``, ``places`` (in the order of ``indices``) and ``front_offsets``."""
    count = len(parents)
    rows = np.empty(row_starts[count], np.int64)
    parent_rows = np.empty(row_starts[count], np.int64)
    places = np.empty(len(indices), np.int64)
    offsets = np.empty(count, np.int64)
    visited = np.empty(count, np.int64)
    latest = np.empty(count, np.int64)  # The place in each front of the last row that reached it.
    for node in range(count - 1, -1, -1):
        parent = parents[node]
        offsets[node] = 0 if parent < 0 else offsets[parent] + heights[parent] * heights[parent]
    for row in range(len(owners)):
        visited[owners[row]] = row
        latest[owners[row]] = row - column_starts[owners[row]]
        for entry in range(pointers[row], pointers[row + 1]):
            first = owners[indices[entry]]
            node = first
            while visited[node] != row:
                visited[node] = row
                latest[node] += 1
                slot = row_starts[node + 1] - heights[node] + latest[node]
                node = parents[node]
                rows[slot] = row
                parent_rows[slot] = latest[node] + (visited[node] != row)
            places[entry] = (indices[entry] - column_starts[first]) * heights[first] + latest[first]
    return rows, parent_rows, places, offsets
