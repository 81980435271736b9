"""The study window: given as polygons in any CRS, or derived from the points."""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np
import shapely
from shapely import affinity

from geomrf._errors import DataWarning, InputError, check_choice, name_some, warn
from geomrf.geometry.crs import Plane
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.outlines import thinned
from geomrf.geometry.shapes import full_turn
from geomrf.geometry.window_kernels import Region, contains_each, uniform_points

_ROUNDING = 1e-6
_PIECES = 512  # Before a change of CRS, edges are cut to this share of the window's extent.


@dataclass(frozen=True, eq=False)
class Window:
    """A valid polygon or multipolygon in a plane."""

    plane: Plane
    #: The window in the plane's metric CRS.
    shape: shapely.Geometry
    #: The window in the input's CRS: an estimator's ``window_``.
    geometry: shapely.Geometry
    #: Where the window came from, in words.
    origin: str
    #: The share of its extent by which observed points may lie outside it.
    slack: float = _ROUNDING

    @classmethod
    def around(cls, xy: np.ndarray, plane: Plane, window: Any = None) -> Self:
        """The window that the user's option asks for, for points ``xy`` in the plane.

        The option is ``None`` or ``"hull"``, ``"box"``, a polygon in the input's CRS, or a layer of polygons.
        """
        if window is None or isinstance(window, str):
            check_choice("window, unless it is a polygon,", window, (None, "hull", "box"))
            shape, origin = _enlarged_box(xy) if window == "box" else _enlarged_hull(xy)
            return cls(plane, shape, _restored(shape, plane), origin)
        parts, crs = _polygons(window)
        crs = plane.source if crs is None else crs
        # The first edition's stored models keep every vertex.
        parts, moved = (parts, 0.0) if edition() == FIRST_EDITION else thinned(parts)
        if moved:
            parts = shapely.get_parts(_merged(parts, quiet=True))
        slack = _ROUNDING + 2 * moved  # A projection may change the window's proportions.
        if crs == plane.metric:
            shape = _merged(parts)
            return cls(
                plane, shape, shape if crs == plane.source else _restored(shape, plane), "given", slack
            )
        shape = _projected(parts, crs, plane, xy)
        as_given = crs == plane.source and shapely.is_valid(parts).all() and not _jumps(parts, crs)
        as_given = as_given and _overlays(parts, plane)
        return cls(plane, shape, _merged(parts) if as_given else _restored(shape, plane), "given", slack)

    @classmethod
    def given(cls, window: Any) -> Self:
        """A window without points, in a plane of its own, as for simulation."""
        if window is None or isinstance(window, str):
            raise InputError(
                "Without points there is nothing to derive a window from: give window a polygon."
            )
        parts, crs = _polygons(window)
        return cls.around(np.empty((0, 2)), Plane.around(shapely.get_coordinates(parts), crs), window)

    @property
    def area(self) -> float:
        """The exact area in the plane."""
        return float(self.shape.area)

    @property
    def derived(self) -> bool:
        """Whether the window was made from the points."""
        return self.origin != "given"

    @property
    def description(self) -> str:
        """A line for a summary."""
        parts = shapely.get_parts(self.shape)
        counts = {"part": len(parts) * (len(parts) > 1), "hole": shapely.get_num_interior_rings(parts).sum()}
        details = [f"{count:,} {name}{'s' * int(count > 1)}" for name, count in counts.items() if count]
        return "; ".join([self.origin, *details, f"area {self.area:,.6g}"])

    @cached_property
    def region(self) -> Region:
        """The window as kernels take it."""
        return Region.of(self.shape)

    def contains(self, xy: np.ndarray) -> np.ndarray:
        """Which points of the plane lie in the window or on its boundary."""
        return contains_each(self.region, np.ascontiguousarray(xy, dtype=float))

    def outside(self, xy: np.ndarray) -> np.ndarray:
        """Which observed points lie outside, by more than rounding and a change of CRS can explain."""
        return _outside(self.shape, xy, self.slack)

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent uniform points in the plane."""
        return uniform_points(self.region, rng.random((count, 3)))

    def points(self, xy: np.ndarray, **columns: Any) -> gpd.GeoDataFrame:
        """Points of the plane as a layer in the input's CRS."""
        restored = np.array(self.plane.restore(np.reshape(xy, (-1, 2))), dtype=float)
        if self.plane.metric != self.plane.source:  # Keep the window's convention, such as 0 to 360.
            west, _, east, _ = self.geometry.bounds
            restored = _near(restored, (west + east) / 2, full_turn(self.plane.source))
        return gpd.GeoDataFrame(columns, geometry=shapely.points(restored), crs=self.plane.source)

    def layer(self) -> gpd.GeoDataFrame:
        """The window as a layer of one row in the input's CRS."""
        columns = {"origin": [self.origin], "area": [self.area]}
        return gpd.GeoDataFrame(columns, geometry=[self.geometry], crs=self.plane.source)

    def unbroken(self) -> shapely.Geometry:
        """The window in the input's CRS, with longitudes that run on past 180 degrees."""
        if self.plane.metric == self.plane.source:
            return self.geometry
        west, _, east, _ = self.geometry.bounds
        if east - west < full_turn(self.plane.source) / 2:
            return self.geometry
        return _unbroken(self.shape, self.plane)


def _polygons(window: Any) -> tuple[np.ndarray, Any]:
    """The user's window as an array of flat polygons, and its CRS if it has one."""
    if isinstance(window, shapely.Geometry):
        window = gpd.GeoSeries([window])
    if not isinstance(window, gpd.GeoSeries | gpd.GeoDataFrame):
        raise TypeError(
            "window must be a shapely polygon, a GeoSeries or GeoDataFrame of polygons, 'hull' or 'box'; got "
            f"{type(window).__name__}. For a rectangle, use shapely.box(west, south, east, north)."
        )
    shapes = np.asarray(window.geometry.array)
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    if (wrong := present & (shapely.get_dimensions(shapes) < 2)).any():
        raise InputError(
            f"The window must consist of polygons, but its rows {name_some(window.index[wrong])} are "
            "points or lines. Use polygonize or buffer to make an area of them."
        )
    parts = shapely.get_parts(shapely.get_parts(shapely.force_2d(shapes[present])))
    parts = parts[(shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)]
    if not len(parts) or not np.isfinite(shapely.get_coordinates(parts)).all():
        raise InputError("The window is empty or has coordinates that are not finite. Give it a polygon.")
    return parts, window.crs


def _merged(parts: np.ndarray, *, quiet: bool = False) -> shapely.Geometry:
    invalid = ~shapely.is_valid(parts)
    if invalid.any():
        reason = shapely.is_valid_reason(parts[invalid][0])
        parts = shapely.make_valid(parts, method="structure", keep_collapsed=False)
    shape = parts[0] if len(parts) == 1 else shapely.union_all(parts)
    if not shape.area > 0:
        raise InputError("The window has no area. Give it a polygon that encloses the points.")
    if invalid.any() and not quiet:
        warn(f"The window is not a valid polygon ({reason}) and was repaired: check window_.", DataWarning)
    return shape


def _projected(parts: np.ndarray, crs: Any, plane: Plane, xy: np.ndarray) -> shapely.Geometry:
    """Polygons in the plane. An edge is straight in its own CRS, unless the points show otherwise."""
    by_vertex = plane.project_shapes(parts, crs)
    if crs.is_geographic:
        start, turn = shapely.get_coordinates(parts)[0, 0], full_turn(crs)
        moved = shapely.transform(parts, lambda corners: _near(corners, start, turn))
        if np.ptp(shapely.get_coordinates(moved)[:, 0]) < turn / 2 and shapely.area(moved).sum() > 0:
            parts = moved  # Now in one piece across the date line.
        elif _jumps(parts, crs):  # A ring round a pole has no inside in longitude and latitude.
            return _merged(by_vertex)
    # Cutting edges drops part of an invalid polygon, so the repair comes first.
    shape = _merged(shapely.get_parts(plane.project_shapes(_densified(_merged(parts)), crs)), quiet=True)
    if _outside(shape, xy).any() and shapely.is_valid(by_vertex).all():
        straight = shapely.union_all(by_vertex)
        if not _outside(straight, xy).any():
            return straight
    return shape


def _outside(shape: shapely.Geometry, xy: np.ndarray, share: float = _ROUNDING) -> np.ndarray:
    west, south, east, north = shape.bounds
    shapely.prepare(shape := copy.copy(shape))
    outside = ~shapely.intersects_xy(shape, xy[:, 0], xy[:, 1])
    slack = share * max(east - west, north - south)
    outside[outside] = ~shapely.dwithin(shape, shapely.points(xy[outside]), slack)
    return outside


def _densified(shape: shapely.Geometry) -> shapely.Geometry:
    west, south, east, north = shape.bounds
    return shapely.segmentize(shape, max(east - west, north - south) / _PIECES)


def _overlays(parts: np.ndarray, plane: Plane) -> bool:
    """Whether polygons in the input's CRS count their longitudes as the data do."""
    if plane.bounds is None:
        return True
    west, _, east, _ = shapely.total_bounds(parts)
    margin = full_turn(plane.source) / 4
    return bool(west - margin <= plane.bounds[0, 0] and plane.bounds[1, 0] <= east + margin)


def _jumps(parts: np.ndarray, crs: Any) -> bool:
    """Whether an edge leaps from one side of the date line to the other."""
    if not crs.is_geographic:
        return False
    corners, ring = shapely.get_coordinates(shapely.get_rings(parts), return_index=True)
    steps = np.abs(np.diff(corners[:, 0]))[ring[:-1] == ring[1:]] / full_turn(crs)
    return bool(np.any((steps > 0.5) & (steps < 1)))


def _near(xy: np.ndarray, longitude: float, turn: float) -> np.ndarray:
    return np.column_stack([xy[:, 0] - turn * np.round((xy[:, 0] - longitude) / turn), xy[:, 1]])


def _unbroken(shape: shapely.Geometry, plane: Plane) -> shapely.Geometry:
    centre, turn = plane.restore(np.zeros((1, 2)))[0, 0], full_turn(plane.source)
    shape = shapely.transform(_densified(shape), lambda xy: _near(plane.restore(xy), centre, turn))
    return _merged(shapely.get_parts(shape), quiet=True)


def _restored(shape: shapely.Geometry, plane: Plane) -> shapely.Geometry:
    """A shape of the plane in the input's CRS, cut in two where the input's longitudes end."""
    if plane.metric == plane.source:
        return shape
    whole, turn = _unbroken(shape, plane), full_turn(plane.source)
    west = -turn / 2 if plane.west is None else plane.west
    if west <= whole.bounds[0] and whole.bounds[2] <= west + turn:
        return whole
    world = shapely.box(west, -turn, west + turn, turn)
    parts = shapely.get_parts([affinity.translate(whole, k * turn) & world for k in (-1, 0, 1)])
    return shapely.union_all(parts[shapely.area(parts) > 0])


def _hull(xy: np.ndarray) -> shapely.Geometry:
    hull = shapely.convex_hull(shapely.linestrings(xy)) if len(xy) > 2 else shapely.Point()
    if not hull.area > 1e-9 * hull.length**2:
        raise InputError(
            "A window cannot be derived from fewer than three points, or from points on one line. "
            "Give the study area as window."
        )
    return hull


def _enlarged_hull(xy: np.ndarray) -> tuple[shapely.Geometry, str]:
    """The hull of n uniform points with m corners misses about m / (n + 1) of a convex window."""
    hull = _hull(xy)
    corners = shapely.get_coordinates(hull)[:-1]
    before, after = corners - np.roll(corners, 1, axis=0), np.roll(corners, -1, axis=0) - corners
    # Rounding makes corners of points along a straight side, which must not count.
    turns = np.abs(before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0])
    count = np.sum(turns > 1e-6 * np.hypot(*before.T) * np.hypot(*after.T))
    growth = (len(xy) + 1) / (len(xy) + 1 - count)
    shape = affinity.scale(hull, np.sqrt(growth), np.sqrt(growth), origin="centroid")
    return shape, f"convex hull of the points, enlarged by {growth - 1:.1%} in area"


def _enlarged_box(xy: np.ndarray) -> tuple[shapely.Geometry, str]:
    """The range of n uniform values leaves, on average, one of its n - 1 gaps at each end."""
    low, high = np.reshape(_hull(xy).bounds, (2, 2))
    gap = (high - low) / (len(xy) - 1)
    return shapely.box(*(low - gap), *(high + gap)), "bounding box of the points, enlarged by one mean gap"
