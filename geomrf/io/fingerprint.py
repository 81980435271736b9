"""Hashes by which a checkpoint knows its data and options again."""

import hashlib
import json
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from geomrf.io.codec import Encoder, UnstorableError, parts_of

# Other text among a variable's attributes is prose, which readers and their versions word differently.
_TELLING_TEXT = ("units", "calendar", "grid_mapping_name", "_Unsigned")


def fingerprint(value: Any) -> str:
    """A hash of what a value says. It does not depend on the types in which a version of pandas holds it."""
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return digest.hexdigest()


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, pd.api.extensions.ExtensionArray | np.ndarray) and not np.ma.isMaskedArray(value):
        yield from _array_pieces(value)
    elif value is None or value is pd.NA or value is pd.NaT:
        yield b"missing"
    elif isinstance(value, str):
        yield b"text " + value.encode(errors="surrogatepass")
    elif isinstance(value, numbers.Real | np.bool_) and not isinstance(value, np.timedelta64):
        yield b"missing" if value != value else f"number {value + 0.0:.17g}".encode()
    elif isinstance(value, list | tuple):
        yield f"list of {len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        yield from _pieces(_simpler(value))


def _array_pieces(array: Any) -> Iterator[bytes]:
    yield f"array {array.shape}".encode()
    if isinstance(array, pd.Categorical):
        yield from _pieces([array.codes, array.categories, bool(array.ordered)])
    elif isinstance(array, gpd.array.GeometryArray):
        shapes = np.asarray(array)
        counts = [shapely.get_type_id(shapes), shapely.get_num_coordinates(shapes)]
        yield from _pieces([*counts, shapely.get_coordinates(shapes), array.crs])
    else:
        values = np.ravel(array) if isinstance(array, np.ndarray) else array
        if values.dtype.kind in "biuf":
            plain = (
                values.astype(float)
                if isinstance(values, np.ndarray)
                else values.to_numpy(float, na_value=np.nan)
            )
            yield np.where(np.isnan(plain), np.nan, plain).astype("<f8").tobytes()
        else:
            # pandas chooses the unit of times, and whether text has a type of its own.
            codes, distinct = _factorized(
                pd.Series(values, dtype=object if values.dtype.kind in "OSUT" else None)
            )
            yield from _pieces([codes, list(distinct)])


def _factorized(values: pd.Series) -> tuple[np.ndarray, Any]:
    try:
        return pd.factorize(values)
    except (TypeError, NotImplementedError):  # Lists have no hash.
        return np.arange(len(values)), values


def _simpler(value: Any) -> Any:
    """What a value says, in values that are nearer to arrays and scalars."""
    if isinstance(value, pd.DataFrame):
        return [value.columns, value.index, [column.array for _, column in value.items()]]
    if isinstance(value, pd.Index) and value.nlevels == 1:
        return [value.array, value.name]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, xr.Dataset):
        return [dict(value.variables), _telling(value.attrs)]
    if isinstance(value, xr.Variable):
        return [value.dims, value.values, _telling(value.attrs)]
    if isinstance(value, CRS):  # Its WKT changes with the version of PROJ.
        method = value.coordinate_operation
        return [value.name, [parameter.value for parameter in method.params] if method else None]
    if isinstance(value, pd.Timedelta):
        return value.total_seconds()
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return parts_of(value) or (
        type(value).__name__ if type(value).__repr__ is object.__repr__ else repr(value)
    )


def _telling(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    if "crs_wkt" in attrs:
        try:
            return {"crs": CRS.from_wkt(attrs["crs_wkt"]), "transform": attrs.get("GeoTransform")}
        except CRSError:
            pass
    return {key: value for key, value in attrs.items() if not isinstance(value, str) or key in _TELLING_TEXT}


def format_1_fingerprints(value: Any) -> Iterator[str]:
    """The hashes that format 1 may have for a value: as pandas holds it now, and as pandas 2 would have."""
    encode = Encoder(format_1=True)
    try:
        tree = encode(value)
    except UnstorableError:
        return
    arrays = [np.asarray(array) for array in encode.arrays]
    in_nanoseconds = [a.astype(f"{a.dtype.kind}8[ns]") if a.dtype.kind in "mM" else a for a in arrays]
    for variant in (tree, _with_object_text(tree, None), _with_object_text(tree, encode(np.nan))):
        for members in (arrays, in_nanoseconds):
            digest = hashlib.sha256(json.dumps(variant).encode())
            for array in members:
                digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
            yield digest.hexdigest()


def _with_object_text(node: Any, missing: Any) -> Any:
    """An encoded value whose columns of text are columns of objects, with this mark for a gap."""
    if isinstance(node, list):
        return [_with_object_text(item, missing) for item in node]
    if not isinstance(node, dict):
        return node
    if node["type"] == "column" and node["value"][1] == "str":
        items, shape = node["value"][0]["value"]
        objects = {"type": "objects", "value": [[missing if item is None else item for item in items], shape]}
        return {"type": "column", "value": [objects, None]}
    return {"type": node["type"], "value": _with_object_text(node["value"], missing)}
