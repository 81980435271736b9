"""Training labels: the few rows or cells that have one, from a band, a column or a layer of shapes."""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from affine import Affine

from geomrf._errors import DataWarning, InputError, LimitError, name_some, warn
from geomrf.geometry.classes import Legend, read_classes
from geomrf.geometry.crs import reproject
from geomrf.geometry.grid import Grid
from geomrf.geometry.sites import RasterSites, Sites

MOST_LABELS = 5_000_000
_STRIP_ROWS = 512  # A band of labels is read, and a polygon is burnt, this many rows at a time.


class Labels(NamedTuple):
    """The labelled rows or cells, in order."""

    positions: np.ndarray
    codes: np.ndarray
    classes: list[Any]
    #: The name under which ``X`` holds them, if it does.
    name: Hashable
    #: What their band says of its classes.
    legend: Legend | None

    def at(self, positions: np.ndarray) -> np.ndarray:
        """The code at each of these rows or cells; -1 where there is no label."""
        found = np.minimum(np.searchsorted(self.positions, positions), len(self.positions) - 1)
        return np.where(self.positions[found] == positions, self.codes[found], -1)


def read_labels(sites: Sites, y: Any, classes: list[Any] | None = None) -> Labels:
    """Read ``y``: a name in ``X``, values aligned with it, or a GeoDataFrame with one column of classes."""
    name, legend = y if np.isscalar(y) else None, None
    if isinstance(y, gpd.GeoDataFrame):
        positions, codes, classes = _from_shapes(sites, y, classes)
    else:
        if isinstance(sites, RasterSites):
            band = sites.place(y) if name is None else sites.band(name)
            source = y if name is None else sites.bands[sites.aliases[name]]
            legend = Legend.read(getattr(source, "attrs", {}))
            positions, values = _present(band)
            column = pd.Series(values, name="y" if name is None else name)
        else:
            column = sites.align(y) if name is None else sites.column(name)
            positions = np.arange(len(column))
        codes, classes = read_classes(column, classes)
        positions, codes = positions[~np.isnan(codes)], codes[~np.isnan(codes)]
    if not len(positions):
        raise InputError(f"y gives a label to none of the {sites.noun} of X.")
    return Labels(positions, codes.astype(np.int64), classes, name, legend)


def _present(band: Any) -> tuple[np.ndarray, np.ndarray]:
    """The cells of a band that have a value, and those values."""
    cells, values = [], []
    for top in range(0, band.shape[0], _STRIP_ROWS):
        strip = np.asarray(band[top : top + _STRIP_ROWS]).ravel()
        present = np.flatnonzero(pd.notna(strip))
        cells.append(present + top * band.shape[1])
        values.append(strip[present])
        _check_count(sum(map(len, cells)))
    return np.concatenate(cells), np.concatenate(values)


def _check_count(count: int) -> None:
    if count > MOST_LABELS:
        raise LimitError(
            f"Over {MOST_LABELS:,} cells have a label, which is the limit. If one value marks the unlabelled "
            "cells, declare it as nodata or make it NaN. Otherwise keep a sample of the labels."
        )


def _from_shapes(
    sites: Sites, layer: gpd.GeoDataFrame, classes: list[Any] | None
) -> tuple[np.ndarray, np.ndarray, list[Any]]:
    columns = [name for name in layer.columns if name != layer.active_geometry_name]
    if len(columns) != 1:
        raise InputError(
            f"A layer of labels needs one column beside its geometry; y has {name_some(columns) or 'none'}. "
            "Pass it as y[['class', 'geometry']]."
        )
    codes, classes = read_classes(layer[columns[0]], classes)
    layer, codes = layer[~np.isnan(codes)], codes[~np.isnan(codes)]
    shapes = shapely.force_2d(np.asarray(layer.geometry.array))
    parts, rows = shapely.get_parts(shapely.make_valid(shapes, method="structure"), return_index=True)
    parts, rows = parts[~shapely.is_empty(parts)], rows[~shapely.is_empty(parts)]
    if isinstance(sites, RasterSites):
        positions, owners = _cells_under(sites.grid, parts, layer.crs)
    else:
        positions, owners = _rows_under(sites.table, parts, layer.crs)
    if not len(positions):
        raise InputError(f"None of the shapes in y lies on the {sites.noun} of X. Check the CRS of both.")
    if len(unused := np.setdiff1d(np.arange(len(layer)), rows[owners])):
        warn(
            f"The shapes {name_some(layer.index[unused])} of y lie on none of the {sites.noun} of X, and are unused.",
            DataWarning,
        )
    pairs = np.unique(positions * len(classes) + codes[rows[owners]].astype(np.int64))
    positions, first, counts = np.unique(pairs // len(classes), return_index=True, return_counts=True)
    if conflicts := int(np.sum(counts > 1)):
        warn(
            f"{conflicts:,} {sites.noun} lie under shapes of different classes, and get no label.",
            DataWarning,
        )
    return positions[counts == 1], pairs[first[counts == 1]] % len(classes), classes


def _cells_under(grid: Grid, shapes: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a cell and a shape that covers its centre. A shape that covers none takes the cell it lies in."""
    height, width = grid.shape
    shapes = shapely.transform(shapes, lambda xy: grid.position(reproject(xy, crs, grid.crs)))
    placed = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    cells, owners, count = [], [], 0
    for number in np.flatnonzero(placed & (shapely.get_dimensions(shapes) > 0)):
        for covered in _burn(shapes[number], height, width):
            cells.append(covered)
            owners.append(np.full(len(covered), number))
            count += len(covered)
            _check_count(count)
    small = np.setdiff1d(np.flatnonzero(placed), [numbers[0] for numbers in owners if len(numbers)])
    column, row = (
        np.floor(shapely.get_coordinates(shapely.point_on_surface(shapes[small]))).astype(np.int64).T
    )
    inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    return np.concatenate([*cells, (row * width + column)[inside]]), np.concatenate([*owners, small[inside]])


def _burn(shape: Any, height: int, width: int) -> Iterator[np.ndarray]:
    """The cells under a shape whose coordinates are columns and rows."""
    from rasterio.features import rasterize

    left, top = np.maximum(np.floor(shape.bounds[:2]), 0).astype(np.int64)
    right, bottom = np.minimum(np.ceil(shape.bounds[2:]), (width, height)).astype(np.int64)
    for first in range(top, bottom, _STRIP_ROWS) if right > left else ():
        size = (min(_STRIP_ROWS, bottom - first), right - left)
        # With a margin, since GDAL takes an identity transform for a missing one.
        burnt = rasterize(
            [shape], (size[0], size[1] + 1), transform=Affine.translation(left - 1, first), dtype="uint8"
        )
        rows, columns = np.nonzero(burnt[:, 1:])
        yield (rows + first) * width + columns + left


def _rows_under(table: pd.DataFrame, shapes: np.ndarray, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a row and a shape, where a polygon covers the row's centre or a smaller shape lies in the row."""
    if not isinstance(table, gpd.GeoDataFrame):
        raise TypeError("X has no geometry, so y must be a column of it or values aligned with it.")
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, crs, table.crs))
    own = np.asarray(table.geometry.array)
    polygons = np.flatnonzero(shapely.get_dimensions(shapes) == 2)
    covering, covered = shapely.STRtree(shapely.point_on_surface(own)).query(shapes[polygons], "intersects")
    small = np.setdiff1d(np.arange(len(shapes)), polygons[covering])
    meeting, met = shapely.STRtree(own).query(shapely.point_on_surface(shapes[small]), "intersects")
    return np.concatenate([covered, met]), np.concatenate([polygons[covering], small[meeting]])
