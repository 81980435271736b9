"""The sites of a model and the weights between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geomrf._jit import njit


class Stencil(NamedTuple):
    """Neighbours on a grid, with no adjacency list. The sites are the true cells of ``mask``, row by row."""

    mask: np.ndarray
    queen: bool
    torus: bool

    @property
    def wraps(self) -> tuple[bool, bool]:
        """Whether each axis is joined end to end. With one or two cells, the ends are no new neighbours."""
        return self.torus and self.mask.shape[0] > 2, self.torus and self.mask.shape[1] > 2


@dataclass(frozen=True, eq=False)
class Lattice:
    """Sites in an order that does not depend on the order of the input, so that neither does a fit."""

    #: For each site, its row in the table or its cell in the raster.
    positions: np.ndarray
    links: Stencil | sparse.csr_array
    #: What was chosen, in words.
    description: str = ""
    #: How a table was read as a grid, so that other rows of it are read alike.
    frame: Any = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def stencil(self) -> Stencil | None:
        """The stencil, if the sites are cells of a grid."""
        return self.links if isinstance(self.links, Stencil) else None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The symmetric weights, with an empty diagonal and 32-bit indices."""
        if isinstance(self.links, Stencil):
            numbers = np.full(self.links.mask.shape, -1, np.int32)
            numbers[self.links.mask] = np.arange(len(self))
            indices, pointers = _stencil_lists(numbers, len(self), self.links.queen, *self.links.wraps)
            weights = np.ones(len(indices))
        else:
            self.links.sort_indices()
            weights, indices, pointers = self.links.data, self.links.indices, self.links.indptr
        parts = (weights.astype(float, copy=False), indices.astype(np.int32), pointers.astype(np.int32))
        return sparse.csr_array(parts, shape=(len(self), len(self)))

    @property
    def lists(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row pointers, column indices and weights of `matrix`, for kernels."""
        return self.matrix.indptr, self.matrix.indices, self.matrix.data

    def surrounded(self, chosen: np.ndarray) -> np.ndarray:
        """Which of the ``chosen`` sites have only chosen neighbours."""
        return chosen if chosen.all() else chosen & (self.matrix @ (~chosen).astype(float) == 0)

    @cached_property
    def typical_count(self) -> float:
        """The mean number of neighbours of the sites that have any."""
        return self.matrix.nnz / max(np.count_nonzero(self.degree), 1)

    @cached_property
    def degree(self) -> np.ndarray:
        """The sum of each site's weights."""
        return self.matrix @ np.ones(len(self))

    @cached_property
    def typical_degree(self) -> float:
        """The mean of `degree` over the sites that have neighbours."""
        return float(self.degree.sum() / np.count_nonzero(self.degree)) if self.matrix.nnz else 1.0

    def subset(self, keep: np.ndarray) -> Self:
        """The sites where ``keep`` is true, with the links among them."""
        if keep.all():
            return self
        if isinstance(self.links, Stencil):
            mask = self.links.mask.copy()
            mask[self.links.mask] = keep
            return replace(self, positions=self.positions[keep], links=self.links._replace(mask=mask))
        return replace(self, positions=self.positions[keep], links=self.links[keep][:, keep])

    def spread(self, values: np.ndarray, count: int) -> np.ndarray:
        """A value per site as a value per row or cell of the input, missing where there is no site."""
        if len(self) == count:
            full = np.empty(count, values.dtype)
        else:
            full = np.full(count, np.nan, float if values.dtype.kind in "biuf" else object)
        full[self.positions] = values
        return full

    def census(self) -> str:
        """The counts of pairs, islands and components, for a summary."""
        islands = int(np.sum(self.degree == 0))
        components = connected_components(self.matrix, directed=False, return_labels=False)
        counts = {"pair": self.matrix.nnz // 2, "island": islands, "component": components}
        return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


@njit
def _stencil_lists(
    numbers: np.ndarray, count: int, queen: bool, wrap_rows: bool, wrap_columns: bool
) -> tuple[np.ndarray, np.ndarray]:
    height, width = numbers.shape
    indices = np.empty(count * (8 if queen else 4), np.int32)
    pointers = np.zeros(count + 1, np.int32)
    filled = 0
    for row in range(height):
        for column in range(width):
            if numbers[row, column] < 0:
                continue
            for down in range(-1, 2):
                i = (row + down) % height if wrap_rows else row + down
                for across in range(-1, 2):
                    if (down == 0 and across == 0) or (down != 0 and across != 0 and not queen):
                        continue
                    j = (column + across) % width if wrap_columns else column + across
                    if 0 <= i < height and 0 <= j < width and numbers[i, j] >= 0:
                        indices[filled] = numbers[i, j]
                        filled += 1
            pointers[numbers[row, column] + 1] = filled
    return indices[:filled], pointers
