"""The trend as kernels read it: constant in each cell of its tiling."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geomrf._jit import inlined, njit


class TrendGrid(NamedTuple):
    """Standardised covariates by place, without the intercept."""

    #: The rows that turn (x, y, 1) into a column and a row of the grid.
    affine: np.ndarray
    #: By row and column, the row of ``matrix``. A cell outside the window has that of the nearest inside.
    rows: np.ndarray
    matrix: np.ndarray
    #: By row and column, the area of the cell in the window.
    areas: np.ndarray


def affine_of(to_grid: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The `TrendGrid.affine` of an affine function from places to columns and rows."""
    origin, *axes = to_grid(np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))
    return np.column_stack([*(axes - origin), origin])


@inlined()
def locate(grid: TrendGrid, x: float, y: float) -> tuple[int, bool]:
    """The row of ``grid.matrix`` for a place, and whether the place's cell meets the window."""
    across = grid.affine[0, 0] * x + grid.affine[0, 1] * y + grid.affine[0, 2]
    up = grid.affine[1, 0] * x + grid.affine[1, 1] * y + grid.affine[1, 2]
    rows, columns = grid.rows.shape
    row = int(min(max(up, 0.0), rows - 1.0))
    column = int(min(max(across, 0.0), columns - 1.0))
    return grid.rows[row, column], 0 <= up < rows and 0 <= across < columns and grid.areas[row, column] > 0


@inlined()
def row_at(grid: TrendGrid, x: float, y: float) -> int:
    """The row of ``grid.matrix`` for a place."""
    return locate(grid, x, y)[0]


@inlined()
def linear_predictor(matrix: np.ndarray, row: int, beta: np.ndarray) -> float:
    """z'beta for one row."""
    total = 0.0
    for j in range(len(beta)):
        total += matrix[row, j] * beta[j]
    return total


@njit
def _rows_at(grid: TrendGrid, xy: np.ndarray) -> np.ndarray:
    rows = np.empty(len(xy), np.int64)
    for i in range(len(xy)):
        rows[i] = row_at(grid, xy[i, 0], xy[i, 1])
    return rows


def covariates_at(grid: TrendGrid, xy: np.ndarray) -> np.ndarray:
    """A row of covariates for each place."""
    return grid.matrix[_rows_at(grid, np.ascontiguousarray(xy))]
