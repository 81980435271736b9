"""Tables as readers and pipelines leave them, with their geometry active and in plain types."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geomrf._errors import DataWarning, name_some, warn


def has_geometry(table: Any) -> bool:
    """Whether a table is a GeoDataFrame with its active geometry."""
    return isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table.columns


def as_layer(X: Any) -> Any:
    """A table in this machine's byte order, and as a GeoDataFrame if one column holds shapes.

    Anything else is returned as it is.
    """
    if isinstance(X, pd.Series) and not isinstance(X, gpd.GeoSeries) and _holds_shapes(X):
        return gpd.GeoSeries(X)
    if not isinstance(X, pd.DataFrame):
        return X
    if swapped := [position for position, dtype in enumerate(X.dtypes) if _is_swapped(dtype)]:
        X = X.copy(deep=False)
        for position in swapped:
            X.isetitem(position, plain(X.iloc[:, position]).to_numpy())
    if has_geometry(X):
        return X
    found = [name for name, column in X.items() if _holds_shapes(column)]
    found = [name for name in found if name == "geometry"] or found
    if len(found) != 1:
        return X
    layer = gpd.GeoDataFrame(pd.DataFrame(X).copy(), geometry=found[0])
    if X[found[0]].dtype == object and (np.abs(layer.total_bounds) <= (360, 90, 360, 90)).all():
        warn(
            f"The shapes in {found[0]!r} have no CRS, so any longitudes and latitudes are measured as if on a "
            "plane. Pass geopandas.GeoDataFrame(X, crs=...), or project them before a pipeline.",
            DataWarning,
        )
    return layer


def geometry_advice(X: Any) -> str:
    """How to make a layer of something that `as_layer` could not."""
    if isinstance(X, np.ndarray) and X.dtype == object:
        return "If it comes from a scikit-learn transformer, call set_output(transform='pandas') on that."
    columns = list(X.items()) if isinstance(X, pd.DataFrame) else []
    if found := [name for name, column in columns if _holds_shapes(column)]:
        return f"Choose one of {name_some(found)} with geopandas.GeoDataFrame(X, geometry=...)."
    for name, column in columns:
        value = _first(column)
        if isinstance(value, str | bytes):
            for form, read in (("wkt", shapely.from_wkt), ("wkb", shapely.from_wkb)):
                if (form == "wkb" or isinstance(value, str)) and read(value, on_invalid="ignore") is not None:
                    return f"Pass geopandas.GeoDataFrame(X, geometry=geopandas.GeoSeries.from_{form}(X[{name!r}]))."
    return "Make a GeoDataFrame from coordinates with geopandas.points_from_xy."


def plain(column: pd.Series) -> pd.Series:
    """A column of Arrow, sparse or byte-swapped values in the type that pandas would give it itself."""
    dtype = column.dtype
    if _is_swapped(dtype):
        return pd.Series(column.to_numpy().astype(dtype.newbyteorder("=")), column.index, name=column.name)
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "biufmM":
        values = column.array.__arrow_array__().to_pandas()
        return pd.Series(values.array, column.index, name=column.name)
    return column


def _is_swapped(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and not dtype.isnative


def _first(column: pd.Series) -> Any:
    return next((value for value in column.array[:100] if value is not None and value is not np.nan), None)


def _holds_shapes(column: pd.Series) -> bool:
    if column.dtype == object and isinstance(_first(column), shapely.Geometry):
        return bool(shapely.is_geometry(column.dropna().to_numpy()).all())
    return column.dtype.name == "geometry"
