"""Rectangular cells over a window with their exact areas in it, for integrals of an intensity."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely

from geomrf.geometry.window import Window

#: The most cells in a window's bounds, however little of them the window fills.
MOST_CELLS = 2**22
_ROUNDING = 1e-9  # As a share of a cell.
# Cells stretch to cover this share of one more, so that a hair's change in a window does not shift them all.
_STRETCH = 0.02
_MOST_PROPOSED = 2**21  # Points proposed at once by `Tiling.sample`.


@dataclass(frozen=True, eq=False)
class Tiling:
    """Cells in the window's plane, with rows from the south. Those that meet the window are *in use*."""

    window: Window
    #: The south-west corner.
    corner: np.ndarray
    #: The width and the height of a cell.
    size: np.ndarray
    #: The area of each cell that lies in the window, by row and column.
    grid_areas: np.ndarray

    @classmethod
    def of(cls, window: Window, size: float | np.ndarray, node: np.ndarray | None = None) -> Self:
        """Cells of ``size`` whose lines pass through ``node``; by default centred on the window's bounds."""
        low, high = np.reshape(window.shape.bounds, (2, 2))
        size = np.full(2, size, float)
        if node is None:
            counts = np.maximum(np.ceil((high - low) / size - _STRETCH), 1)
            size = np.maximum(size, (high - low) / counts)
            node = (low + high - counts * size) / 2
        corner = node + np.floor((low - node) / size + _ROUNDING) * size
        columns, rows = np.maximum(np.ceil((high - corner) / size - _ROUNDING), 1).astype(int)
        edges = (polygon_edges(window.shape) - np.tile(corner, 2)) / np.tile(size, 2)
        return cls(window, corner, size, _covered_shares(edges, rows, columns) * size.prod())

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        rows, columns = self.grid_areas.shape
        return rows, columns

    @cached_property
    def used(self) -> np.ndarray:
        """The positions of the cells in use in the flattened grid."""
        return np.flatnonzero(self.grid_areas)

    @cached_property
    def areas(self) -> np.ndarray:
        """The area in the window of each cell in use."""
        return self.grid_areas.ravel()[self.used]

    @cached_property
    def centres(self) -> np.ndarray:
        """The centre of each cell in use. At the edge it may lie outside the window."""
        row, column = np.divmod(self.used, self.shape[1])
        return self.corner + (np.column_stack([column, row]) + 0.5) * self.size

    @cached_property
    def nearest_used(self) -> np.ndarray:
        """By row and column, the number among the cells in use of that cell, or else of the nearest."""
        from scipy.ndimage import distance_transform_edt

        numbers = (np.cumsum(self.grid_areas > 0, dtype=np.int32) - 1).reshape(self.shape)
        if len(self.used) == numbers.size:
            return numbers
        nearest = distance_transform_edt(self.grid_areas == 0, return_distances=False, return_indices=True)
        return numbers[tuple(nearest)]

    def locate(self, xy: np.ndarray) -> np.ndarray:
        """The number among the cells in use of the one that holds each place, or else of the nearest."""
        column, row = np.clip((xy - self.corner) / self.size, 0, np.array(self.shape[::-1]) - 1).astype(int).T
        return self.nearest_used[row, column]

    def totals(self, xy: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The number of the places in each cell in use, or the sum of their ``weights``."""
        return np.bincount(self.locate(xy), weights, len(self.used))

    def on_grid(self, values: np.ndarray, outside: float = 0.0) -> np.ndarray:
        """A value for each cell in use, by row and column."""
        grid = np.full(self.grid_areas.size, outside)
        grid[self.used] = values
        return grid.reshape(self.shape)

    def blocks(self, side: float) -> tuple["Tiling", np.ndarray]:
        """Blocks of whole cells with about this ``side``, and the block of each cell in use."""
        across, up = np.maximum(np.round(side / self.size), 1).astype(int)
        areas = np.add.reduceat(self.grid_areas, np.arange(0, self.shape[0], up), axis=0)
        areas = np.add.reduceat(areas, np.arange(0, self.shape[1], across), axis=1)
        blocks = Tiling(self.window, self.corner, self.size * [across, up], areas)
        return blocks, blocks.locate(self.centres)

    def sample(self, cumulative: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent points in the window, given the running sum of their density over the cells in use."""
        parts = [np.empty((0, 2))]
        proposed = kept = 0
        while kept < count:
            batch = min(int(1.1 * (count - kept) * (proposed + 1) / (kept + 1)) + 8, _MOST_PROPOSED)
            cells = np.searchsorted(cumulative, rng.random(batch) * cumulative[-1], side="right")
            xy = self.centres[cells] + (rng.random((batch, 2)) - 0.5) * self.size
            parts.append(xy[self.window.contains(xy)])
            proposed += batch
            kept += len(parts[-1])
        return np.concatenate(parts)[:count]


def side_for(window: Window, count: float, most: float = MOST_CELLS) -> float:
    """The side of square cells, about ``count`` in the window and at most about ``most`` in its bounds."""
    extent = np.ptp(np.reshape(window.shape.bounds, (2, 2)), axis=0)
    return float(max(np.sqrt(window.area / count), np.sqrt(extent.prod() / most), extent.max() / most))


def polygon_edges(shape: shapely.Geometry) -> np.ndarray:
    """Rows x0, y0, x1, y1, each with the inside on its left."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(shape)))
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.hstack([corners[:-1], corners[1:]])[ring[:-1] == ring[1:]]
    return edges[(edges[:, :2] != edges[:, 2:]).any(axis=1)]


def _covered_shares(edges: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """The share of each unit cell inside the edges, by Green's theorem: the area is the integral of x dy.

    A piece of edge within one cell adds its rise to every cell west of it, and a part of that to its own.
    """
    for axis in range(2):
        edges = _cut_at_whole_numbers(edges, axis)
    middle = (edges[:, :2] + edges[:, 2:]) / 2
    rise = edges[:, 3] - edges[:, 1]
    column, row = np.clip(middle, 0, [columns - 1, rows - 1]).astype(int).T
    cell = row * columns + column
    rises = np.bincount(cell, rise, rows * columns).reshape(rows, columns)
    own = np.bincount(cell, rise * (middle[:, 0] - column), rows * columns).reshape(rows, columns)
    shares = own + np.cumsum(rises[:, ::-1], axis=1)[:, ::-1] - rises
    return np.where(shares > _ROUNDING, np.minimum(shares, 1), 0.0)


def _cut_at_whole_numbers(edges: np.ndarray, axis: int) -> np.ndarray:
    """The edges in pieces, none of which crosses a whole number along the axis."""
    start = edges[:, :2]
    along = edges[:, 2:] - start
    lowest = np.floor(np.minimum(edges[:, axis], edges[:, axis + 2]))
    counts = (np.floor(np.maximum(edges[:, axis], edges[:, axis + 2])) - lowest).astype(int) + 1
    edge = np.repeat(np.arange(len(edges)), counts)
    line = lowest[edge] + np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    span = along[edge, axis]
    ends = (np.array([line, line + 1]) - start[edge, axis]) / np.where(span == 0, 1, span)
    ends = np.where(span == 0, [[0], [1]], np.clip(np.sort(ends, axis=0), 0, 1))
    return np.hstack([start[edge] + along[edge] * share[:, None] for share in ends])
