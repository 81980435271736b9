"""Python values as JSON with arrays beside it, without pickle.

JSON's own scalars and lists stand for themselves. Any other value is ``{"type": tag, "value": parts}``, and
only the tags in `_BUILDERS` can be read. docs/saving.md describes them.
"""

import datetime
import decimal
import hashlib
import json
from collections.abc import Callable
from importlib import import_module
from os import PathLike
from typing import Any, Protocol

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from geomrf._errors import InputError


class Arrays(Protocol):
    """The stored arrays, by position."""

    def read(self, number: int) -> np.ndarray:
        """One array."""

    def lazily(self, first: int, chunks: list[list[int]], dtype: str) -> Any:
        """A Dask array whose blocks, in row-major order, are stored from ``first`` on."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON form of a value. Its arrays are appended to ``arrays`` and referred to by position."""
    if value is None or type(value) in (bool, int, str) or (type(value) is float and np.isfinite(value)):
        return value
    if type(value) is list:
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        seen = next((number for number, array in enumerate(arrays) if array is value), len(arrays))
        arrays[seen : seen + 1] = [value]
        return {"type": "array", "value": seen}
    if type(value).__module__.startswith("dask.array"):
        first = len(arrays)
        arrays.extend(value.blocks.ravel())
        return {
            "type": "chunked",
            "value": [first, [list(map(int, sizes)) for sizes in value.chunks], value.dtype.str],
        }
    tag, parts = _plain_parts(value) or _table_parts(value) or _spatial_parts(value) or _refuse(value)
    return {"type": tag, "value": encode(parts, arrays)}


def decode(node: Any, arrays: Arrays) -> Any:
    """The inverse of `encode`, given a way to read the arrays."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    if node["type"] == "array":
        return arrays.read(node["value"])
    if node["type"] == "chunked":
        return arrays.lazily(*node["value"])
    return _BUILDERS[node["type"]](*decode(node["value"], arrays))


def fingerprint(value: Any) -> str:
    """A hash that equal storable values share, in any process."""
    arrays: list[np.ndarray] = []
    digest = hashlib.sha256(json.dumps(encode(value, arrays)).encode())
    for array in arrays:
        digest.update(f"{array.dtype}{array.shape}".encode() + np.asarray(array).tobytes())
    return digest.hexdigest()


Parts = tuple[str, list[Any]] | None


def _plain_parts(value: Any) -> Parts:
    if isinstance(value, np.generic):
        return "scalar", [np.array(value)]
    if isinstance(value, np.ndarray):
        return "objects", [list(value.ravel()), list(value.shape)]
    if isinstance(value, float):
        return "float", [repr(value)]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, range):
        return "range", [value.start, value.stop, value.step]
    if isinstance(value, bytes):
        return "bytes", [value.hex()]
    if isinstance(value, PathLike):
        return "path", [str(value)]
    if isinstance(value, decimal.Decimal):
        return "decimal", [str(value)]
    if value is pd.NA or value is pd.NaT:
        return "missing", [value is pd.NaT]
    if isinstance(value, datetime.timedelta):
        return "timedelta", [pd.Timedelta(value).isoformat()]
    for tag in ("datetime", "date", "time"):
        if isinstance(value, getattr(datetime, tag)):
            return tag, [value.isoformat()]
    return None


def _table_parts(value: Any) -> Parts:
    if isinstance(value, pd.DataFrame):
        geometry = [value.active_geometry_name] if isinstance(value, gpd.GeoDataFrame) else []
        return "frame", [[column.array for _, column in value.items()], value.columns, value.index, *geometry]
    if isinstance(value, pd.Series):
        return "series", [value.array, value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "range_index", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "multi_index", [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return "index", [value.array, value.name]
    if isinstance(value, gpd.array.GeometryArray):
        return "geometries", [list(shapely.to_wkb(np.asarray(value), hex=True)), value.crs]
    if isinstance(value, pd.Categorical):
        return "categorical", [value.codes, value.categories, bool(value.ordered)]
    if isinstance(value, pd.arrays.IntervalArray):
        return "intervals", [value.left, value.right, value.closed]
    if isinstance(value, pd.arrays.PeriodArray):
        return "periods", [value.asi8, str(value.dtype)]
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return "zoned", [value.tz_convert(None).to_numpy(), str(value.tz)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        if type(value) is pd.arrays.NumpyExtensionArray or isinstance(value.dtype, np.dtype):
            return "column", [np.asarray(value), None]
        return "column", [value.to_numpy(dtype=object, na_value=None), str(value.dtype)]
    return None


def _spatial_parts(value: Any) -> Parts:
    home, name = type(value).__module__, type(value).__name__
    if isinstance(value, xr.Variable):
        mapping = {key: value.encoding[key] for key in ("grid_mapping",) if key in value.encoding}
        return "variable", [
            value.dims,
            value.data if value.chunks else value.values,
            dict(value.attrs),
            mapping,
        ]
    if isinstance(value, xr.DataArray):
        return "data_array", [value.variable, dict(value.coords.variables), value.name]
    if isinstance(value, xr.Dataset):
        return "dataset", [dict(value.data_vars.variables), dict(value.coords.variables), dict(value.attrs)]
    if isinstance(value, shapely.Geometry):
        return "shape", [value.wkb_hex]
    if isinstance(value, CRS) or (home, name) == ("rasterio.crs", "CRS"):
        return "crs", [value.to_wkt()]
    if home == "geomrf.geometry.rules":
        return name, list(vars(value).values())
    if home.startswith("libpysal.graph") and name == "Graph":
        return "graph", [value.adjacency]
    if home.startswith("libpysal.weights") and hasattr(value, "neighbors"):
        ids = list(value.id_order)
        return "weights", [
            ids,
            [list(value.neighbors[i]) for i in ids],
            [list(value.weights[i]) for i in ids],
        ]
    if home.startswith("scipy.stats") and hasattr(import_module("scipy.stats"), _family(value)):
        return "distribution", [_family(value), value.args, value.kwds]
    if home.startswith("scipy.stats") and hasattr(table := getattr(value, "dist", value), "pk"):
        return "mass_function", [table.xk, table.pk, getattr(value, "args", ()), getattr(value, "kwds", {})]
    return None


def _family(distribution: Any) -> str:
    return str(getattr(getattr(distribution, "dist", None), "name", ""))


def _refuse(value: Any) -> tuple[str, list[Any]]:
    raise InputError(
        f"A value of type {type(value).__name__} cannot be stored without pickle. Drop the column, attribute "
        "or option that holds it, or convert it to numbers or text, and fit again."
    )


def _objects(items: list[Any], shape: list[int]) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _series(values: Any, index: pd.Index | None = None, name: Any = None) -> pd.Series:
    if isinstance(values, gpd.array.GeometryArray):
        return gpd.GeoSeries(values, index=index, name=name)
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _frame(columns: list[Any], names: pd.Index, index: pd.Index, *geometry: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), index=range(len(index)))
    frame = frame.set_axis(names, axis=1).set_axis(index)
    return gpd.GeoDataFrame(frame, geometry=geometry[0]) if geometry else frame


def _data_array(variable: xr.Variable, coords: dict[Any, xr.Variable], name: Any) -> xr.DataArray:
    layer = xr.DataArray(variable, coords, name=name)
    layer.encoding = variable.encoding
    return layer


def _weights(ids: list[Any], neighbours: list[Any], weights: list[Any]) -> Any:
    tables = (dict(zip(ids, lists, strict=True)) for lists in (neighbours, weights))
    return import_module("libpysal.weights").W(*tables, id_order=ids, silence_warnings=True)


def _distribution(name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    stats = import_module("scipy.stats")
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_discrete | stats.rv_continuous):
        raise ValueError(f"{name!r} is not a distribution")
    return family(*args, **options)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "scalar": lambda array: array[()],
    "objects": _objects,
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "range": range,
    "bytes": bytes.fromhex,
    "path": str,
    "decimal": decimal.Decimal,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "timedelta": pd.Timedelta,
    "datetime": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "frame": _frame,
    "series": _series,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda values, name: pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False),
    "geometries": lambda shapes, crs: gpd.array.from_wkb(np.array(shapes, dtype=object), crs=crs),
    "categorical": lambda codes, categories, ordered: pd.Categorical.from_codes(codes, categories, ordered),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "column": lambda values, dtype: values if dtype is None else pd.array(values, dtype=dtype),
    "variable": xr.Variable,
    "data_array": _data_array,
    "dataset": xr.Dataset,
    "shape": shapely.from_wkb,
    "crs": CRS.from_wkt,
    "DistanceBand": lambda distance: import_module("geomrf").DistanceBand(distance),
    "KNN": lambda k: import_module("geomrf").KNN(k),
    "graph": lambda adjacency: import_module("libpysal.graph").Graph(adjacency, is_sorted=True),
    "weights": _weights,
    "distribution": _distribution,
    "mass_function": lambda values, masses, args, options: import_module("scipy.stats").rv_discrete(
        values=(values, masses)
    )(*args, **options),
}
