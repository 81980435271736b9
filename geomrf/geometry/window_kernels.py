"""Containment and uniform sampling in a polygon, for use inside other kernels.

A grid covers the polygon. A cell that no edge touches is wholly in or out, which answers most queries with
one look-up. Elsewhere a ray runs east to the first such cell, and the edges that it crosses are counted.
"""

from typing import NamedTuple, Self

import numpy as np
import shapely

from geomrf._jit import inlined, njit
from geomrf.geometry.outlines import triangles_of

_EDGE = 2  # The state of a cell that an edge touches; 0 is outside and 1 inside.


class Region(NamedTuple):
    """A polygon as arrays, which a kernel takes as one argument."""

    west: float
    south: float
    east: float
    north: float
    area: float
    #: Whether the polygon fills its bounds.
    is_box: bool
    #: Points this close to the boundary lie on it.
    tolerance: float
    cell: float
    states: np.ndarray
    #: The edges in cell ``c`` are ``edges[starts[c]:starts[c + 1]]``, as rows x0, y0, x1, y1.
    starts: np.ndarray
    edges: np.ndarray
    #: A triangulation, as rows of three corners, and the running sum of its areas.
    triangles: np.ndarray
    cumulative: np.ndarray

    @classmethod
    def of(cls, shape: shapely.Geometry) -> Self:
        """Index a valid polygon or multipolygon."""
        west, south, east, north = shape.bounds
        width, height = east - west, north - south
        corners, ring = shapely.get_coordinates(
            shapely.get_rings(shapely.get_parts(shape)), return_index=True
        )
        edges = np.hstack([corners[:-1], corners[1:]])[ring[:-1] == ring[1:]]
        tolerance = 1e-12 * max(width, height) + 4 * float(np.spacing(np.abs(corners).max()))
        cells = np.clip(32 * len(edges), 2**14, 2**20)
        cell = float(max(np.sqrt(width * height / cells), max(width, height) / cells))
        rows, columns = int(height / cell) + 1, int(width / cell) + 1

        touched, edge = _touched_cells(edges, (west, south), cell, (rows, columns), tolerance)
        starts = np.searchsorted(touched, np.arange(rows * columns + 1))
        states = _cell_states(shape, np.diff(starts).reshape(rows, columns) > 0, cell)

        pieces = triangles_of(shape)
        triangles = np.ascontiguousarray(shapely.get_coordinates(pieces).reshape(-1, 8)[:, :6])
        is_box = bool(shape.area >= width * height * (1 - 1e-12))
        head = (west, south, east, north, float(shape.area), is_box, tolerance, cell)
        return cls(*head, states, starts, edges[edge], triangles, np.cumsum(shapely.area(pieces)))


def _touched_cells(
    edges: np.ndarray, corner: tuple[float, float], cell: float, shape: tuple[int, int], tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted pairs of a cell and an edge that comes near it, from pieces of edge shorter than a cell."""
    start, along = (edges[:, :2] - corner) / cell, (edges[:, 2:] - edges[:, :2]) / cell
    counts = (np.abs(along).max(axis=1) / 0.9).astype(np.int64) + 1
    edge = np.repeat(np.arange(len(edges)), counts)
    piece = np.arange(len(edge)) - np.repeat(np.cumsum(counts) - counts, counts)
    ends = [start[edge] + along[edge] * ((piece + k) / counts[edge])[:, None] for k in (0, 1)]
    pad, last = min(4 * tolerance / cell + 1e-9, 0.04), np.array(shape[::-1]) - 1
    low = np.clip(np.minimum(*ends) - pad, 0, last).astype(np.int64)
    high = np.clip(np.maximum(*ends) + pad, 0, last).astype(np.int64)
    keys = [(y[:, 1] * shape[1] + x[:, 0]) * len(edges) + edge for x in (low, high) for y in (low, high)]
    ordered = np.sort(np.concatenate(keys))  # Several times as fast as np.unique, which hashes.
    return np.divmod(ordered[np.diff(ordered, prepend=-1) > 0], len(edges))


def _cell_states(shape: shapely.Geometry, touched: np.ndarray, cell: float) -> np.ndarray:
    """Test the first cell of each run of untouched cells in a row; the others are like it."""
    first = ~touched
    first[:, 1:] &= touched[:, :-1]
    row, column = np.nonzero(first)
    west, south = shape.bounds[:2]
    inside = np.append(
        shapely.contains_xy(shape, west + (column + 0.5) * cell, south + (row + 0.5) * cell), 0
    )
    return np.where(touched, _EDGE, inside[np.cumsum(first).reshape(first.shape) - 1]).astype(np.uint8)


@inlined()
def contains(region: Region, x: float, y: float) -> bool:
    """Whether a point lies in the region or on its boundary."""
    slack = region.tolerance
    if not (region.west - slack <= x <= region.east + slack):
        return False
    if not (region.south - slack <= y <= region.north + slack):
        return False
    if region.is_box:
        return True
    rows, columns = region.states.shape
    row = min(int((y - region.south) / region.cell), rows - 1)
    home = column = min(int((x - region.west) / region.cell), columns - 1)
    odd = False
    while column < columns and region.states[row, column] == _EDGE:
        at = row * columns + column
        for k in range(region.starts[at], region.starts[at + 1]):
            x0, y0, y1 = region.edges[k, 0], region.edges[k, 1], region.edges[k, 3]
            dx, dy = region.edges[k, 2] - x0, y1 - y0
            if column == home:
                t = min(max(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy + 1e-300), 0.0), 1.0)
                if (x - x0 - t * dx) ** 2 + (y - y0 - t * dy) ** 2 <= slack * slack:
                    return True
            if (y0 > y) != (y1 > y):
                crossing = x0 + (y - y0) / dy * dx
                # An edge is listed in many cells, and counts only in the one where the ray meets it.
                if crossing > x and min(int((crossing - region.west) / region.cell), columns - 1) == column:
                    odd = not odd
        column += 1
    return odd != (column < columns and region.states[row, column] == 1)


@inlined()
def uniform_point(region: Region, u: float, v: float, w: float) -> tuple[float, float]:
    """A uniform point in the region from three uniform numbers in [0, 1), without rejection."""
    if region.is_box:
        return region.west + v * (region.east - region.west), region.south + w * (region.north - region.south)
    low, high = 0, len(region.cumulative) - 1
    target = u * region.cumulative[high]
    while low < high:
        middle = (low + high) // 2
        if region.cumulative[middle] > target:
            high = middle
        else:
            low = middle + 1
    if v + w > 1:
        v, w = 1 - v, 1 - w
    t = region.triangles
    return (
        t[low, 0] + v * (t[low, 2] - t[low, 0]) + w * (t[low, 4] - t[low, 0]),
        t[low, 1] + v * (t[low, 3] - t[low, 1]) + w * (t[low, 5] - t[low, 1]),
    )


@njit
def contains_each(region: Region, xy: np.ndarray) -> np.ndarray:
    """`contains` for each row."""
    inside = np.empty(len(xy), np.bool_)
    for i in range(len(xy)):
        inside[i] = contains(region, xy[i, 0], xy[i, 1])
    return inside


@njit
def uniform_points(region: Region, uniforms: np.ndarray) -> np.ndarray:
    """`uniform_point` for each row of three uniform numbers."""
    xy = np.empty((len(uniforms), 2))
    for i in range(len(xy)):
        xy[i, 0], xy[i, 1] = uniform_point(region, uniforms[i, 0], uniforms[i, 1], uniforms[i, 2])
    return xy
