"""Tables and rasters behind one interface: columns in as flat Series, results out as layers."""

from collections.abc import Hashable, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from geomrf._errors import InputError, recording
from geomrf.geometry.bands import band_aliases, decode, named_bands
from geomrf.geometry.columns import aligned, find_name
from geomrf.geometry.file_masks import with_file_masks
from geomrf.geometry.grid import Grid
from geomrf.geometry.layers import with_results
from geomrf.geometry.tables import as_layer, geometry_advice


class TableSites:
    """The rows of a GeoDataFrame or DataFrame."""

    noun = "rows"

    def __init__(self, table: pd.DataFrame) -> None:
        if len(table) == 0:
            raise InputError("X has no rows.")
        self.table, self.index, self.names = table, table.index, list(table.columns)

    def column(self, name: Hashable) -> pd.Series:
        """A column by name."""
        return self.table[find_name(name, self.names)]

    def align(self, values: Any, name: str = "y") -> pd.Series:
        """Values given beside the table."""
        return aligned(values, self.index, name)

    def same_as(self, other: "Sites") -> bool:
        """Whether ``other`` has the same sites in the same order."""
        return isinstance(other, TableSites) and self.index.equals(other.index)

    def layer(self, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """The table with a column for each result."""
        return with_results(self.table, results)

    def variable(self, values: np.ndarray, name: str) -> pd.Series:
        """One result on the table's index."""
        return pd.Series(values, self.index, name=name)

    def variables(self, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
        """Several results on the table's index."""
        return pd.DataFrame(results, self.index)


class RasterSites:
    """The cells of a Dataset or DataArray, numbered row by row from the north-west corner."""

    noun = "cells"

    def __init__(self, raster: xr.Dataset | xr.DataArray) -> None:
        self.grid, self.is_array = Grid.of(raster), isinstance(raster, xr.DataArray)
        self.bands = named_bands(raster, self.grid)
        self.aliases = band_aliases(self.bands)
        self.names = list(self.aliases)
        self.index = pd.RangeIndex(self.grid.shape[0] * self.grid.shape[1], name="cell")

    def band(self, name: Hashable) -> Any:
        """A band by its name or its description, decoded and north up. A chunked one stays lazy."""
        return decode(self.bands[self.aliases[find_name(name, self.names)]], self.grid)

    def place(self, values: Any, name: str = "y") -> Any:
        """A DataArray on the same grid, or an array laid out as the raster is stored, turned north up."""
        if isinstance(values, xr.DataArray):
            values = with_file_masks(values)
            with recording(silent=True):  # It may have lost the georeferencing that X has.
                other = RasterSites(values)
            if self.grid.places(other.grid):
                other.grid = self.grid
            if not self.same_as(other) or len(other.bands) != 1:
                raise InputError(
                    f"{name} must be one band on the grid of X. Use {name}.rio.reproject_match(X)."
                )
            return other.band(other.names[0])
        stored = self.grid.shape if self.grid.dims[0] == self.grid.y else self.grid.shape[::-1]
        array = (
            np.where(values.mask, np.nan, values.data) if np.ma.isMaskedArray(values) else np.asarray(values)
        )
        if np.squeeze(array).shape not in (tuple(size for size in stored if size > 1), (len(self.index),)):
            raise InputError(f"{name} must have the raster's shape {stored}; it has {array.shape}.")
        return self.grid.array(xr.DataArray(array.reshape(stored), dims=self.grid.dims))

    def column(self, name: Hashable) -> pd.Series:
        """`band` as a column."""
        return self._flat(self.band(name), name)

    def align(self, values: Any, name: str = "y") -> pd.Series:
        """`place` as a column."""
        return self._flat(self.place(values, name), getattr(values, "name", None) or name)

    def same_as(self, other: "Sites") -> bool:
        """Whether ``other`` has the same cells."""
        return isinstance(other, RasterSites) and self.grid.matches(other.grid)

    def layer(self, results: Mapping[str, np.ndarray]) -> xr.Dataset:
        """A variable for each result, on the input's grid."""
        return self.grid.dataset({name: values.reshape(self.grid.shape) for name, values in results.items()})

    variables = layer

    def variable(self, values: np.ndarray, name: str) -> xr.DataArray:
        """One result on the input's grid."""
        return self.layer({name: values})[name]

    def study_area(self, observed: np.ndarray) -> np.ndarray:
        """Tell gaps from the nodata around a study area, where no covariate outlines it.

        Patches of nodata are outside if they touch the raster's edge, are at least five cells thick, and
        together cover more than a twentieth of the raster.
        """
        absent = ~observed.reshape(self.grid.shape)
        patches, _ = ndimage.label(absent)
        edge = np.concatenate([patches[0], patches[-1], patches[:, 0], patches[:, -1]])
        thick = patches[ndimage.minimum_filter(absent, 5, mode="constant")]
        outside = np.isin(patches, np.intersect1d(edge, thick)).ravel()
        return ~outside if outside.mean() > 0.05 else np.ones_like(outside)

    def _flat(self, array: Any, name: Hashable) -> pd.Series:
        return pd.Series(np.asarray(array).ravel(), self.index, name=name, copy=False)


Sites = TableSites | RasterSites


def as_sites(X: Any) -> Sites:
    """Wrap what the user passed as ``X``."""
    if isinstance(X, xr.Dataset | xr.DataArray):
        return RasterSites(X)
    X = as_layer(X)
    if isinstance(X, gpd.GeoSeries):
        return TableSites(gpd.GeoDataFrame(geometry=X))
    if isinstance(X, pd.DataFrame):
        return TableSites(X)
    raise TypeError(
        f"X must be a GeoDataFrame, an xarray Dataset or DataArray, or a DataFrame with a graph as neighbors; "
        f"got {type(X).__name__}. Read files with geopandas.read_file or rioxarray.open_rasterio, and wrap "
        f"an array as xarray.DataArray(array, dims=('y', 'x')). {geometry_advice(X)}"
    )
