"""Weighted sums of fixed symmetric matrices, which share one pattern and so one analysis."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from geomrf._jit import njit
from geomrf.inference.latent.cholesky import Cholesky
from geomrf.inference.latent.ordering import minimum_degree
from geomrf.inference.latent.symbolic import Analysis, analyse


class Pattern:
    """The lower triangle of sums of ``terms``. A matrix is a vector of values on its entries.

    Parameters
    ----------
    terms : sequence of sparse arrays
        Symmetric; only their lower triangles are read.
    order : ndarray, optional
        The order of elimination; by default minimum degree.
    links : sparse array, optional
        Further entries to make room for.
    """

    def __init__(
        self, terms: Sequence[sparse.sparray], order: np.ndarray | None = None, links: sparse.sparray = None
    ) -> None:
        self.size = terms[0].shape[0]
        self._order = order
        triangles = [sparse.tril(term, format="csr") for term in terms]
        union = sparse.eye_array(self.size, format="csr")
        for triangle in triangles if links is None else [*triangles, sparse.tril(links, format="csr")]:
            triangle.eliminate_zeros()
            union = union + abs(triangle)
        union.sort_indices()
        self._numbers = sparse.csr_array((np.arange(union.nnz), union.indices, union.indptr), union.shape)
        self.rows = np.repeat(np.arange(self.size, dtype=np.int32), np.diff(union.indptr))
        self.columns = union.indices
        self.diagonal = union.indptr[1:] - 1
        entries = [self.locate(*triangle.tocoo().coords) for triangle in triangles]
        starts = np.cumsum([0, *map(len, entries)])
        values = np.concatenate([triangle.data for triangle in triangles])
        #: The values of each term, as a column.
        self.basis = sparse.csc_array((values, np.concatenate(entries), starts), (union.nnz, len(terms)))

    @cached_property
    def analysis(self) -> Analysis:
        """The structure of the factor."""
        return analyse(self._numbers, minimum_degree(self._numbers) if self._order is None else self._order)

    def locate(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of entries of the lower triangle."""
        return _locate(
            self._numbers.indptr.astype(np.int64),
            self.columns.astype(np.int32, copy=False),
            rows.astype(np.int32),
            columns.astype(np.int32),
        )

    def factor(self, values: np.ndarray) -> Cholesky:
        """The factor of a matrix."""
        return Cholesky(self.analysis, values)

    def multiply(self, values: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A matrix times a vector, or times columns."""
        lower = sparse.csr_array((values, self.columns, self._numbers.indptr), self._numbers.shape)
        return lower @ right + lower.T @ right - (values[self.diagonal] * right.T).T

    def folded(self, values: np.ndarray) -> np.ndarray:
        """Values with the upper triangle added to the lower, so that the trace of a product is a dot product."""
        doubled = 2 * values
        doubled[self.diagonal] = values[self.diagonal]
        return doubled


@njit
def _locate(pointers: np.ndarray, indices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """By bisection. SciPy's indexing may scan each row, and a node of a coarse mesh has a long one."""
    entries = np.empty(len(rows), np.int32)
    for number in range(len(rows)):
        low = pointers[rows[number]]
        high = pointers[rows[number] + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if indices[middle] < columns[number]:
                low = middle + 1
            else:
                high = middle
        entries[number] = low
    return entries
