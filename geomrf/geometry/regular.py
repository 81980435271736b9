"""Recognising points or rectangles that lie on a regular grid, at any angle."""

from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from geomrf.geometry.lattice import QUEEN, ROOK, Lattice, Stencil

_POINT_SLACK = 0.15  # How far, in steps, a surveyed point may lie from its node.
MOST_CELLS_PER_SITE = 200


class Frame(NamedTuple):
    """A grid of nodes. Pairs are in the order (row, column), and rows run from north to south."""

    angle: float
    origin: np.ndarray
    step: np.ndarray
    shape: tuple[int, int]
    #: By the key of each group that lies on a grid of its own, that grid.
    others: dict[str, Any] | None = None

    def cells(self, xy: np.ndarray, slack: float = _POINT_SLACK) -> np.ndarray | None:
        """The row and column of each point, or None if some point is not on a node."""
        places = (_turn(xy, self.angle) - self.origin) / self.step
        cells = np.rint(places)
        inside = np.abs(places - cells).max() <= slack and cells.min() >= 0 and np.all(cells < self.shape)
        return cells.astype(np.int64) if inside else None


def point_frame(xy: np.ndarray, *, sparse: bool = False) -> Frame | None:
    """The grid on which distinct points lie, if most have a neighbour on it or it may be ``sparse``."""
    if len(xy) < 2:
        return Frame(0.0, _turn(xy, 0.0)[0], np.ones(2), (1, 1))
    distances, nearest = KDTree(xy).query(xy[:: max(len(xy) // 5000, 1)], 2)
    offsets = (xy[nearest[:, 1]] - xy[nearest[:, 0]]) @ np.array([1, 1j])
    if np.median(distances[:, 1]) < 1e-9 * np.ptp(xy, axis=0).max():  # Most points all but coincide.
        return None
    for angle in (0.0, float(np.angle(np.sum((offsets / np.abs(offsets)) ** 4)) / 4)):
        axes = [_axis(values, 0.3 * np.median(distances[:, 1])) for values in _turn(xy, angle).T]
        origin, step, counts = np.array(axes).T
        if not counts.prod() <= MOST_CELLS_PER_SITE * len(xy):
            continue
        frame = Frame(angle, origin, step, (int(counts[0]), int(counts[1])))
        cells = frame.cells(xy)
        lattice = None if cells is None else on_grid(frame, cells, False, False)
        if lattice is not None and (sparse or np.mean(lattice.degree > 0) >= 0.8):
            return frame
    return None


def box_frame(shapes: np.ndarray) -> tuple[Frame, np.ndarray] | None:
    """The grid of polygons that are equal upright rectangles tiling the plane, and their cells."""
    bounds = shapely.bounds(shapes)
    sizes = (bounds[:, 2:] - bounds[:, :2])[:, ::-1]
    step = sizes.mean(axis=0)
    if not np.allclose(sizes, step, rtol=1e-6, atol=0):
        return None
    if not np.allclose(shapely.area(shapes), step.prod(), rtol=1e-5, atol=0):
        return None
    centres = (bounds[:, :2] + bounds[:, 2:]) / 2
    turned = _turn(centres, 0.0)
    rows, columns = np.rint(np.ptp(turned, axis=0) / step) + 1
    frame = Frame(0.0, turned.min(axis=0), step, (int(rows), int(columns)))
    cells = frame.cells(centres, 1e-4)
    return None if cells is None or rows * columns > MOST_CELLS_PER_SITE * len(shapes) else (frame, cells)


def on_grid(frame: Frame, cells: np.ndarray, queen: bool, torus: bool) -> Lattice | None:
    """The lattice of sites in these cells, or None if two share one."""
    mask = np.zeros(frame.shape, bool)
    mask[tuple(cells.T)] = True
    if mask.sum() < len(cells):
        return None
    return Lattice(np.lexsort(cells.T[::-1]), stencil_of(mask, queen, torus), frame=frame)


def stencil_of(mask: np.ndarray, queen: bool, torus: bool) -> Stencil:
    """Rook or queen neighbours among the true cells."""
    return Stencil(mask, QUEEN if queen else ROOK, torus)


def _turn(xy: np.ndarray, angle: float) -> np.ndarray:
    cos, sin = np.cos(angle), np.sin(angle)
    return xy @ np.array([[sin, cos], [-cos, sin]])


def _axis(values: np.ndarray, gap: float) -> tuple[float, float, float]:
    """The first line, the spacing and the count of evenly spaced lines through clumps of values."""
    ordered = np.sort(values)
    starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > gap)
    lines = np.add.reduceat(ordered, starts) / np.diff(starts, append=len(ordered))
    if len(lines) == 1:
        return lines[0], gap / 0.3, 1
    spaces = np.diff(lines)
    count = np.rint(spaces / np.median(spaces[spaces < 1.5 * spaces.min()])).sum()
    return lines[0], (lines[-1] - lines[0]) / count, count + 1
