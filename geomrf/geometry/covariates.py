"""Covariates in space: rasters, polygon layers and distances, read at any place of a window's plane."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS
from scipy.spatial import KDTree

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.bands import band_aliases, decode, named_bands
from geomrf.geometry.columns import as_classes, as_numbers, holds_numbers
from geomrf.geometry.crs import Plane, reproject
from geomrf.geometry.grid import Grid
from geomrf.geometry.shapes import full_turn
from geomrf.geometry.window import Window

Features: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries | shapely.Geometry

_PIECES = 256  # Before a change of CRS, edges are cut to this share of their layer's extent.
_SPARE_CELLS = 2  # Kept around the window when a raster is cropped.
_BLOCK = 2**18  # Places that become shapely points at once.


@dataclass(frozen=True, eq=False)
class DistanceTo:
    """A covariate of a point model: the distance to the nearest feature of a layer.

    It is in the units of the points' CRS, and in metres for longitude and latitude. Inside a polygon it is 0.

    Parameters
    ----------
    geometry : GeoDataFrame, GeoSeries or shapely geometry
        Points, lines or polygons. A layer may have any CRS; a bare geometry has that of the points.

    Examples
    --------
    >>> import geomrf, shapely
    >>> river = geomrf.DistanceTo(shapely.LineString([(0, 0), (0, 100)]))
    >>> model = geomrf.PoissonProcess(window=shapely.box(0, 0, 100, 100), covariates={"river": river})
    >>> points = model.sample(params={"intercept": 0.0, "river": -0.05}, random_state=0)
    >>> round(float(model.fit(points).params_["river"]), 2)
    -0.05
    """

    geometry: Features

    def __post_init__(self) -> None:
        if not isinstance(self.geometry, Features):
            raise TypeError(
                "DistanceTo takes a GeoDataFrame, a GeoSeries or a shapely geometry; "
                f"got {type(self.geometry).__name__}."
            )
        if not isinstance(self.geometry, shapely.Geometry):  # Later edits to the layer must not change a fit.
            object.__setattr__(self, "geometry", self.geometry.geometry.reset_index(drop=True))


Source: TypeAlias = xr.DataArray | xr.Dataset | Features | DistanceTo
CovariatesOption: TypeAlias = xr.Dataset | xr.DataArray | Mapping[Hashable, Source] | None


class Reading(NamedTuple):
    """A covariate at some places."""

    #: Numbers, or the positions of classes. Where there is no value, the nearest; NaN if there is none at all.
    values: np.ndarray
    #: Which places have no value of their own.
    missing: np.ndarray


class Covariate(Protocol):
    """Something with a value at every place of a window."""

    @property
    def classes(self) -> list[str] | None:
        """The names of the classes, or None for numbers."""

    def read(self, xy: np.ndarray) -> Reading:
        """The values at places of the plane."""


def read_covariates(option: CovariatesOption, window: Window) -> dict[Hashable, Covariate]:
    """The user's ``covariates`` by name."""
    if option is None:
        return {}
    if isinstance(option, xr.Dataset | xr.DataArray):
        grid = _grid_of(option, window.plane)
        bands = named_bands(option, grid)
        if not bands:
            raise InputError("covariates has no variable with both spatial dimensions.")
        # Bands known only by their numbers take the descriptions that their file gave them.
        described = {name: text for text, name in band_aliases(bands).items() if text != name}
        named = {
            described.get(name, name) if str(name).startswith("band_") else name: band
            for name, band in bands.items()
        }
        return {name: RasterCovariate.of(band, grid, window, name) for name, band in named.items()}
    if isinstance(option, list | tuple) and not option:
        return {}
    if not isinstance(option, Mapping):
        raise TypeError(
            "A point model needs its covariates everywhere in the window, not only at the points: give a "
            f"Dataset, or a dict of rasters, polygon layers or DistanceTo by name; got {type(option).__name__}."
        )
    return {name: read_covariate(source, window, name) for name, source in option.items()}


def read_covariate(source: Source, window: Window, name: Hashable) -> Covariate:
    """One raster, polygon layer or `DistanceTo`."""
    if isinstance(source, xr.Dataset | xr.DataArray):
        grid = _grid_of(source, window.plane)
        bands = named_bands(source, grid)
        if len(bands) != 1:
            raise InputError(
                f"The raster for {name!r} has {len(bands)} bands ({name_some(list(bands))}). Select one."
            )
        return RasterCovariate.of(next(iter(bands.values())), grid, window, name)
    if isinstance(source, DistanceTo):
        return DistanceCovariate.of(source.geometry, window, name)
    if isinstance(source, Features):
        return PolygonCovariate.of(source, window, name)
    raise TypeError(
        f"{name!r} must be a raster, a layer of polygons or DistanceTo; got {type(source).__name__}."
    )


@dataclass(frozen=True, eq=False)
class RasterCovariate:
    """A place has the value of the cell that holds it."""

    plane: Plane
    grid: Grid
    #: The cells around the window, north up, and the column and row of the first of them.
    cells: np.ndarray
    corner: np.ndarray
    classes: list[str] | None

    @classmethod
    def of(cls, band: xr.DataArray, grid: Grid, window: Window, name: Hashable) -> Self:
        """Load the part of a band that the window needs."""
        plane = window.plane
        _check_crs(grid.crs, plane, name)
        outline = shapely.get_coordinates(_densified(window.shape.convex_hull))
        positions = grid.position(reproject(outline, plane.metric, grid.crs or plane.source))
        limits = grid.shape[::-1]
        left, top = np.clip(positions.min(axis=0) - _SPARE_CELLS, 0, limits).astype(int)
        right, bottom = np.clip(positions.max(axis=0) + _SPARE_CELLS + 1, 0, limits).astype(int)
        cells, classes = _as_codes(np.asarray(decode(band, grid)[top:bottom, left:right]), band, name)
        return cls(plane, grid, cells, np.array([left, top]), classes)

    @property
    def lines(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The size of the cells and one of their corners, if they are upright rectangles in the plane."""
        t = self.grid.transform
        if t.b or t.d or (self.grid.crs or self.plane.source) != self.plane.metric:
            return None
        return np.abs([t.a, t.e]), np.array([t.c, t.f])

    def read(self, xy: np.ndarray) -> Reading:
        """The values at places of the plane."""
        if np.isnan(self.cells).all():
            return Reading(np.full(len(xy), np.nan), np.ones(len(xy), bool))
        places = reproject(xy, self.plane.metric, self.grid.crs or self.plane.source)
        positions = self.grid.position(places) - self.corner
        limits = np.array(self.cells.shape[::-1])
        column, row = np.clip(positions, 0, limits - 1).astype(int).T
        values = self.cells[row, column]
        missing = np.isnan(values) | ((positions < 0) | (positions > limits)).any(axis=1)
        if (gaps := np.isnan(values)).any():
            tree, rim_values = self._rim
            values[gaps] = rim_values[tree.query(positions[gaps])[1]]
        return Reading(values, missing)

    @cached_property
    def _rim(self) -> tuple[KDTree, np.ndarray]:
        """The cells with a value that lie beside one without."""
        from scipy.ndimage import binary_dilation

        gaps = np.isnan(self.cells)
        row, column = np.nonzero(binary_dilation(gaps) & ~gaps)
        return KDTree(np.column_stack([column, row]) + 0.5), self.cells[row, column]


@dataclass(frozen=True, eq=False)
class PolygonCovariate:
    """1 inside the polygons and 0 outside, or the values in the column that has the covariate's name."""

    plane: Plane
    crs: CRS | None
    polygons: np.ndarray
    #: A value for each polygon, or None.
    values: np.ndarray | None
    classes: list[str] | None

    @classmethod
    def of(cls, layer: Features, window: Window, name: Hashable) -> Self:
        """Check and repair the polygons."""
        shapes, crs, kept = _valid_shapes(layer, window.plane, name)
        if (shapely.get_dimensions(shapes) < 2).any():
            raise InputError(
                f"The layer for {name!r} has points or lines, which have no inside. "
                "For the distance to them, wrap it in geomrf.DistanceTo."
            )
        if not isinstance(layer, gpd.GeoDataFrame) or name not in layer.columns.drop(layer.geometry.name):
            return cls(window.plane, crs, shapes, None, None)
        values, classes = _column_codes(layer[name][kept], holds_numbers(layer[name]))
        known = ~np.isnan(values)
        return cls(window.plane, crs, shapes[known], values[known], classes)

    def read(self, xy: np.ndarray) -> Reading:
        """The values at places of the plane. Where polygons overlap, the first counts."""
        if not len(self.polygons):
            return Reading(np.full(len(xy), np.nan), np.ones(len(xy), bool))
        west, _, east, _ = shapely.total_bounds(self.polygons)
        places = _in_crs(xy, self.plane, self.crs, (west + east) / 2)
        owner = np.full(len(xy), len(self.polygons))
        for first in range(0, len(xy), _BLOCK):
            tree = shapely.STRtree(shapely.points(places[first : first + _BLOCK]))
            polygon, place = tree.query(self.polygons, "intersects")
            np.minimum.at(owner, first + place, polygon)
        outside = owner == len(self.polygons)
        if self.values is None:
            return Reading(1.0 - outside, np.zeros(len(xy), bool))
        if outside.any():
            owner[outside] = shapely.STRtree(self.polygons).nearest(shapely.points(places[outside]))
        return Reading(self.values[owner], outside)


@dataclass(frozen=True, eq=False)
class DistanceCovariate:
    """The distance in the plane to the nearest feature."""

    #: Single points and segments, among which the nearest is found far sooner than among whole features.
    pieces: np.ndarray
    #: The union of the polygons among the features.
    inside: shapely.Geometry
    classes: None = None

    @classmethod
    def of(cls, layer: Features, window: Window, name: Hashable) -> Self:
        """Bring the features into the plane."""
        plane = window.plane
        shapes, crs, _ = _valid_shapes(layer, plane, name)
        if (crs or plane.source) != plane.metric:
            shapes = shapely.make_valid(plane.project_shapes(_densified(shapes), crs))
        parts = shapely.get_parts(shapely.get_parts(shapes))
        points, lines, polygons = (parts[shapely.get_dimensions(parts) == number] for number in range(3))
        corners, line = shapely.get_coordinates(
            np.concatenate([lines, shapely.get_rings(polygons)]), return_index=True
        )
        ends = np.stack([corners[:-1], corners[1:]], axis=1)[line[:-1] == line[1:]]
        return cls(np.concatenate([points, shapely.linestrings(ends)]), shapely.union_all(polygons))

    def read(self, xy: np.ndarray) -> Reading:
        """The distances of places of the plane."""
        tree = shapely.STRtree(self.pieces)
        distances = np.empty(len(xy))
        for first in range(0, len(xy), _BLOCK):
            places = shapely.points(xy[first : first + _BLOCK])
            distances[first : first + _BLOCK] = shapely.distance(places, self.pieces[tree.nearest(places)])
        shapely.prepare(self.inside)
        distances[shapely.contains_xy(self.inside, *xy.T)] = 0.0
        return Reading(distances, np.zeros(len(xy), bool))


def _grid_of(raster: xr.Dataset | xr.DataArray, plane: Plane) -> Grid:
    grid = Grid.of(raster)
    return grid.as_stated() if plane.source is None else grid


def _check_crs(crs: CRS | None, plane: Plane, name: Hashable) -> None:
    if crs is not None and plane.source is None:
        raise InputError(
            f"{name!r} has a CRS and the points have none, so they cannot be matched. "
            "Give the points theirs with set_crs."
        )


def _in_crs(xy: np.ndarray, plane: Plane, crs: CRS | None, middle: float) -> np.ndarray:
    """Places of the plane in a layer's CRS. Longitudes come within half a turn of the layer's ``middle``."""
    crs = crs or plane.source
    moved = reproject(xy, plane.metric, crs)
    if crs is None or not crs.is_geographic:
        return moved
    turn = full_turn(crs)
    return np.column_stack([moved[:, 0] - turn * np.round((moved[:, 0] - middle) / turn), moved[:, 1]])


def _densified(shapes: np.ndarray | shapely.Geometry) -> np.ndarray:
    extent = np.ptp(np.reshape(shapely.total_bounds(shapes), (2, 2)), axis=0).max()
    return shapely.segmentize(shapes, extent / _PIECES) if extent > 0 else shapes


def _valid_shapes(layer: Features, plane: Plane, name: Hashable) -> tuple[np.ndarray, CRS | None, np.ndarray]:
    """A layer's flat, valid shapes, its CRS, and which of its rows have a shape."""
    series = gpd.GeoSeries([layer]) if isinstance(layer, shapely.Geometry) else layer.geometry
    _check_crs(series.crs, plane, name)
    shapes = np.asarray(series.array)
    present = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    shapes = shapely.force_2d(shapes[present])
    if not len(shapes) or not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"The layer for {name!r} is empty or has coordinates that are not finite.")
    if (invalid := ~shapely.is_valid(shapes) & (shapely.get_dimensions(shapes) == 2)).any():
        reason = shapely.is_valid_reason(shapes[invalid][0])
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        warn(
            f"Rows {name_some(series.index[present][invalid])} of the layer for {name!r} are not valid "
            f"polygons ({reason}) and were repaired.",
            DataWarning,
        )
    return shapes, series.crs, present


def _as_codes(cells: np.ndarray, band: xr.DataArray, name: Hashable) -> tuple[np.ndarray, list[str] | None]:
    """Cells as floats, and their classes if they are text or the band lists them as CF flags."""
    if cells.dtype.kind in "USO":
        codes, classes = _column_codes(pd.Series(cells.ravel(), name=name), numbers=False)
        return codes.reshape(cells.shape), classes
    if cells.dtype.kind not in "biuf":
        raise InputError(f"The raster for {name!r} holds {cells.dtype} values. Convert it to real numbers.")
    flags = np.ravel(band.attrs.get("flag_values", []))
    meanings = str(band.attrs.get("flag_meanings", "")).split()
    if len(flags) < 2 or len(flags) != len(meanings) or flags.dtype.kind not in "iuf":
        return cells.astype(float), None
    codes = pd.Index(flags.astype(float)).get_indexer(cells.ravel().astype(float)).reshape(cells.shape)
    return np.where(codes < 0, np.nan, codes), meanings


def _column_codes(column: pd.Series, numbers: bool) -> tuple[np.ndarray, list[str] | None]:
    if numbers:
        return as_numbers(column), None
    codes, classes = as_classes(column)
    return np.where(codes < 0, np.nan, codes), [str(level) for level in classes]
