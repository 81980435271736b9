"""Repeated observations at places, from a long table or a cube, as rows; and results back as layers."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from geomrf._errors import InputError, LimitError, name_some
from geomrf.geometry.bands import band_aliases, named_bands
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.columns import aligned, as_numbers, find_name
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.file_masks import with_file_masks
from geomrf.geometry.georeferencing.axes import layers as data_layers
from geomrf.geometry.georeferencing.mappings import declared_crs, is_mapping
from geomrf.geometry.georeferencing.placement import implied_crs
from geomrf.geometry.grid import Grid
from geomrf.geometry.layers import with_results
from geomrf.geometry.nodata import physical_values
from geomrf.geometry.pattern import point_coordinates
from geomrf.geometry.sentinels import warn_of_sentinels
from geomrf.geometry.tables import as_layer, geometry_advice

MOST_VALUES = 10_000_000
_AXES = (("x", "y"), ("lon", "lat"), ("long", "lat"), ("longitude", "latitude"), ("easting", "northing"))


@dataclass(frozen=True, eq=False)
class Rows:
    """Places, each with its replicate where the input has them."""

    #: The coordinates of each row in ``crs``.
    xy: np.ndarray
    crs: CRS | None
    replicates: pd.Series | None

    def column(self, name: Hashable) -> pd.Series:
        """A column or variable, with a value for each row."""
        raise NotImplementedError

    def response(self, y: Any) -> pd.Series:
        """The response, given by name or by value."""
        column = self._response(y)
        warn_of_sentinels(column.name, as_numbers(column))
        return column

    def _response(self, y: Any) -> pd.Series:
        raise NotImplementedError

    def layer(self, results: Mapping[str, np.ndarray]) -> Any:
        """Results for each row, georeferenced like the input."""
        raise NotImplementedError

    def points(self, results: Mapping[str, np.ndarray]) -> gpd.GeoDataFrame:
        """Results as a long layer of points."""
        columns = {} if self.replicates is None else {self.replicates.name: self.replicates.array}
        return with_results(
            gpd.GeoDataFrame(columns, geometry=shapely.points(self.xy), crs=self.crs), results
        )


def read_rows(X: Any, replicate: Hashable | None, *, required: bool = False) -> Rows:
    """Read a table or a cube. Unless replicates are ``required``, the input may lack them."""
    if isinstance(X, xr.Dataset | xr.DataArray):
        return _read_cube(with_file_masks(X), replicate, required)
    X = as_layer(X)
    if not isinstance(X, gpd.GeoDataFrame | gpd.GeoSeries):
        raise TypeError(
            f"X must be a GeoDataFrame of points, or an xarray Dataset or DataArray; got {type(X).__name__}. "
            + geometry_advice(X)
        )
    table = gpd.GeoDataFrame(geometry=X) if isinstance(X, gpd.GeoSeries) else X
    xy, owners = point_coordinates(table)
    if len(xy) > len(table):
        several = table.index[np.bincount(owners) > 1]
        raise InputError(
            f"Rows {name_some(several)} hold several points. Give each its own row with explode."
        )
    if replicate is None and required:
        raise InputError("Name the column that tells the replicates apart, for example replicate='date'.")
    replicates = None
    if replicate is not None and replicate in table.index.names and replicate not in table.columns:
        replicates = table.index.get_level_values(replicate).to_series(index=table.index)
    elif replicate is not None and (required or _folded(replicate) in map(_folded, table.columns)):
        replicates = table[find_name(replicate, table.columns)]
    return TableRows(xy, table.crs, replicates, table)


@dataclass(frozen=True, eq=False)
class TableRows(Rows):
    """A row for each station and replicate."""

    table: gpd.GeoDataFrame

    def column(self, name: Hashable) -> pd.Series:
        return self.table[find_name(name, self.table.columns)]

    def _response(self, y: Any) -> pd.Series:
        if y is None:
            raise InputError("Name the response column, or give its values, as y.")
        return self.column(y) if np.ndim(y) == 0 else aligned(y, self.table.index)

    def layer(self, results: Mapping[str, np.ndarray]) -> gpd.GeoDataFrame:
        return with_results(self.table, results)

    def points(self, results: Mapping[str, np.ndarray]) -> gpd.GeoDataFrame:
        return self.layer(results)


@dataclass(frozen=True, eq=False)
class CanvasRows(Rows):
    """The cells of a raster over a window."""

    canvas: Canvas

    def column(self, name: Hashable) -> pd.Series:
        raise InputError(
            f"A new raster has no values of the covariate {name!r}. Pass a raster that holds the covariates to "
            "predict_layer as X, and store the result with geomrf.write."
        )

    def layer(self, results: Mapping[str, np.ndarray]) -> xr.Dataset:
        return self.canvas.dataset(results)


@dataclass(frozen=True, eq=False)
class CubeRows(Rows):
    """A raster or a dimension of stations, with or without a dimension of replicates, which runs fastest."""

    cube: xr.Dataset | xr.DataArray
    grid: Grid | None
    #: The sizes of the spatial dimensions, then of that of the replicates.
    sizes: dict[Hashable, int]

    def column(self, name: Hashable) -> pd.Series:
        cube = self.cube
        layers = {cube.name: cube} if isinstance(cube, xr.DataArray) else dict(cube.data_vars)
        if self.grid is not None and len(self.sizes) == 2:
            bands = named_bands(cube, self.grid)
            layers |= {alias: bands[own] for alias, own in band_aliases(bands).items()}
        layers = {**{key: cube[key] for key in cube.coords}, **layers}
        return self._flatten(layers[find_name(name, layers)], name)

    def _response(self, y: Any) -> pd.Series:
        cube = self.cube
        if y is None and isinstance(cube, xr.DataArray):
            return self._flatten(cube, cube.name or "y")
        if y is None:
            raise InputError(f"Name the response as y: one of {name_some(list(cube.data_vars))}.")
        if np.ndim(y) == 0:
            return self.column(y)
        try:
            y = y if isinstance(y, xr.DataArray) else xr.DataArray(y, dims=self._stored_order())
            xr.align(cube, y, join="exact", copy=False)
        except ValueError:
            raise InputError(
                "y must have the dimensions and coordinates of X. Put it in X and name it."
            ) from None
        return self._flatten(with_file_masks(y), y.name or "y")

    def layer(self, results: Mapping[str, np.ndarray]) -> xr.Dataset:
        arrays = {name: values.reshape(tuple(self.sizes.values())) for name, values in results.items()}
        if self.grid is None:
            layer = xr.Dataset({name: (tuple(self.sizes), values) for name, values in arrays.items()})
            layer = layer.assign_coords(self._station_coords())
        else:
            leading: Any = tuple(self.sizes)[2:]
            layer = self.grid.dataset(
                {k: np.moveaxis(v, (0, 1), (-2, -1)) for k, v in arrays.items()}, leading
            )
        coords = {
            name: coord.variable
            for name, coord in self.cube.coords.items()
            if name not in layer.variables
            and set(coord.dims) <= set(self.sizes)
            and (coord.dims or not self.grid)
        }
        return layer.assign_coords(coords).transpose(*self._stored_order())

    def _station_coords(self) -> dict[Hashable, Any]:
        """What places the stations, where the input holds it among its data or in its attributes."""
        station = next(iter(self.sizes))
        axes = {"geometry", *(name for pair in _AXES for name in pair)}
        found = {
            name: layer.variable
            for name, layer in data_layers(self.cube).items()
            if layer.dims == (station,) and _folded(name) in axes
        }
        _, _, kept_crs = _stations(xr.Dataset(coords={**self.cube.coords.variables, **found}))
        if self.crs is not None and self.crs != kept_crs:
            found["spatial_ref"] = xr.Variable((), 0, {"crs_wkt": self.crs.to_wkt()})
        return found

    def _stored_order(self) -> tuple[Hashable, ...]:
        layers = [self.cube] if isinstance(self.cube, xr.DataArray) else list(self.cube.data_vars.values())
        dims = next((layer.dims for layer in layers if set(self.sizes) <= set(layer.dims)), self.sizes)
        return tuple(dim for dim in dims if dim in self.sizes)

    def _flatten(self, layer: xr.DataArray, name: Hashable) -> pd.Series:
        layer = layer.squeeze([dim for dim in layer.dims if dim not in self.sizes and layer.sizes[dim] == 1])
        if further := [dim for dim in layer.dims if dim not in self.sizes]:
            raise InputError(f"{name!r} has the further dimensions {further}. Select one slice with sel.")
        decoded = xr.Variable(layer.dims, physical_values(layer))
        values = decoded.set_dims(self.sizes).transpose(*self.sizes).values
        return pd.Series((values if self.grid is None else values[self.grid.flips]).ravel(), name=name)


def _read_cube(cube: xr.Dataset | xr.DataArray, replicate: Hashable | None, required: bool) -> CubeRows:
    known = cube.variables if isinstance(cube, xr.Dataset) else cube.coords
    station, xy, crs = _stations(cube)
    grid = Grid.of(cube) if station is None else None
    spatial = [station] if grid is None else [grid.y, grid.x]
    layers = [cube] if isinstance(cube, xr.DataArray) else list(cube.data_vars.values())
    others = [
        dim for layer in layers if set(spatial) <= set(layer.dims) for dim in layer.dims if dim not in spatial
    ]
    others = list(dict.fromkeys(others))
    if replicate is None and required:
        others = [dim for dim in others if cube.sizes[dim] > 1] or others
        if len(others) != 1:
            raise InputError(
                f"Name the dimension of the replicates as replicate=; the cube has {list(cube.dims)}."
            )
        replicate = others[0]
    names = [*known, *(dim for dim in cube.dims if dim not in known)]
    along = cube[find_name(replicate, names)] if required or replicate in names else None
    if along is not None and (along.ndim > 1 or set(along.dims) & set(spatial)):
        raise InputError(f"{replicate!r} must run along a dimension of its own, not {along.dims}.")
    sizes = {dim: cube.sizes[dim] for dim in (*spatial, *(() if along is None else along.dims))}
    count = int(np.prod(list(sizes.values()), dtype=float))
    if count > MOST_VALUES:
        raise LimitError(
            f"X has {count:,} values, and the limit is {MOST_VALUES:,}. Coarsen it, or take parts."
        )
    if not count:
        raise InputError("X has no values. Check the order of the limits in any slice.")
    if grid is not None:
        xy = grid.centres(np.arange(grid.shape[0] * grid.shape[1]))
        crs = grid.crs or _implied_crs(grid.x, xy)
    replicates = None
    if along is not None:
        labels = along.to_index() if along.dims == (replicate,) else pd.Index(along.values.ravel())
        replicates = pd.Series(labels[np.tile(np.arange(len(labels)), len(xy))], name=replicate)
    return CubeRows(np.repeat(xy, count // len(xy), axis=0), crs, replicates, cube, grid, sizes)


def station_points(cube: xr.Dataset | xr.DataArray) -> gpd.GeoDataFrame | None:
    """A cube of stations as a long layer of points; None for a raster."""
    station, xy, crs = _stations(cube)
    if station is None:
        return None
    columns = {
        "value" if name is None else name: (layer.dims, np.asarray(physical_values(layer)))
        for name, layer in data_layers(cube).items()
        if station in layer.dims
    }
    dims = dict.fromkeys([station, *(dim for own, _ in columns.values() for dim in own)])
    labels = {
        name: label.to_base_variable()
        for name, label in cube.coords.variables.items()
        if set(label.dims) <= set(dims) and name not in columns and not is_mapping(label)
    }
    table = xr.Dataset(columns, labels).to_dataframe(list(dims)).reset_index()
    points = shapely.points(np.repeat(xy, len(table) // len(xy), axis=0))
    return gpd.GeoDataFrame(table.drop(columns="geometry", errors="ignore"), geometry=points, crs=crs)


def _stations(cube: xr.Dataset | xr.DataArray) -> tuple[Hashable | None, np.ndarray, CRS | None]:
    """The dimension of stations with their coordinates and CRS, if there is one."""
    known: Any = cube.variables if isinstance(cube, xr.Dataset) else cube.coords
    names = {_folded(name): name for name in known if known[name].ndim == 1}
    for name in names.values():
        values: Any = known[name].values if known[name].dtype == object or name == "geometry" else ()
        if len(values) and isinstance(values[0], shapely.Geometry):
            crs = (
                known[name].attrs.get("crs")
                or getattr(known[name].data, "crs", None)
                or _declared_crs(cube, known[name].dims)
            )
            points = gpd.GeoSeries(list(values), crs=crs)
            return known[name].dims[0], read_rows(points, None).xy, points.crs
    for x, y in _AXES:
        if x in names and y in names and known[names[x]].dims == known[names[y]].dims:
            xy = np.column_stack([known[names[x]].values, known[names[y]].values]).astype(float)
            if len(lacking := np.flatnonzero(~np.isfinite(xy).all(axis=1))):
                raise InputError(
                    f"The stations at positions {name_some(lacking)} lack coordinates. Drop them."
                )
            crs = _declared_crs(cube, known[names[x]].dims) or _implied_crs(x, xy)
            return known[names[x]].dims[0], xy, crs
    return None, np.empty((0, 2)), None


def _declared_crs(cube: xr.Dataset | xr.DataArray, dims: tuple[Hashable, ...]) -> CRS | None:
    if edition() > FIRST_EDITION:
        return declared_crs(cube, dims)
    import rioxarray  # noqa: F401  (registers the rio accessor)

    return CRS.from_user_input(cube.rio.crs) if cube.rio.crs else None  # It saw only what rioxarray does.


def _implied_crs(x_name: Hashable, xy: np.ndarray) -> CRS | None:
    return implied_crs(xy[:, 0], xy[:, 1]) if _folded(x_name).startswith("lon") else None


def _folded(name: Hashable) -> str:
    return str(name).strip().casefold()
