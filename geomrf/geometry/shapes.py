"""The geometry of a table, made fit for finding neighbours."""

from typing import Any

import numpy as np
import pandas as pd
import shapely

from geomrf._errors import InputError, name_some
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.tables import geometry_advice, has_geometry


def read_shapes(table: pd.DataFrame) -> np.ndarray:
    """Valid two-dimensional geometries, one for each row."""
    if not has_geometry(table):
        raise TypeError(
            f"X has no geometry to find neighbours from. {geometry_advice(table)} Or give a libpysal Graph as "
            "neighbors."
        )
    shapes = shapely.force_2d(np.asarray(table.geometry.array))
    if turn := seam_turn(table.crs):
        _unwrap(shapes, turn)
    finite = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    broken = finite & ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    if (absent := ~finite | shapely.is_empty(shapes)).any():
        raise InputError(
            f"The geometry in rows {name_some(table.index[absent])} is missing, empty or without extent. "
            "Repair or drop those rows."
        )
    dimensions = shapely.get_dimensions(shapes)
    if (several := (dimensions == 0) & (shapely.get_num_coordinates(shapes) > 1)).any():
        raise InputError(
            f"The rows {name_some(table.index[several])} are MultiPoints with several points, but a site has "
            "one place. Use explode() for a site per point, or their centroids."
        )
    collections = (shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION) & (dimensions == 2)
    shapes[collections] = shapely.buffer(shapes[collections], 0)
    return shapes


def full_turn(crs: Any) -> float:
    """A full circle in the units of a geographic CRS."""
    return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 9)


def seam_turn(crs: Any) -> float:
    """The period of x, or 0 if it has none. The first edition linked nothing across the seam."""
    return full_turn(crs) if crs is not None and crs.is_geographic and edition() != FIRST_EDITION else 0.0


def seam_shifts(longitudes: np.ndarray, turn: float) -> np.ndarray:
    """What to add to longitudes to move the seam into their widest gap, if it is clearly not there."""
    shifts = np.zeros(len(longitudes))
    if turn:
        ordered = np.unique(longitudes)
        gaps = np.diff(ordered, append=ordered[0] + turn)
        if 0 <= gaps[-1] < gaps.max() / 1.5:
            shifts[longitudes <= ordered[gaps.argmax()]] = turn
    return shifts


def moved_east(shapes: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Each shape with its own shift added to x."""
    if not shifts.any():
        return shapes
    by_vertex = np.repeat(shifts, shapely.get_num_coordinates(shapes))
    return shapely.transform(shapes, lambda xy: xy + np.outer(by_vertex, [1, 0]))


def _unwrap(shapes: np.ndarray, turn: float) -> None:
    """Rejoin, in place, the small polygons whose edges leap across the date line."""
    bounds = shapely.bounds(shapes)
    for row in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > turn / 2):
        corners, ring = shapely.get_coordinates(
            shapely.get_rings(shapely.get_parts(shapes[row])), return_index=True
        )
        leaps = np.abs(np.diff(corners[:, 0]))[ring[:-1] == ring[1:]] > turn / 2
        xy = shapely.get_coordinates(shapes[row])
        xy[:, 0] += turn * (xy[:, 0] < bounds[row, [0, 2]].mean())
        if leaps.any() and 0 < np.ptp(xy[:, 0]) < turn / 4:
            shapes[row] = shapely.set_coordinates(shapes[row], xy)
