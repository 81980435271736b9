"""The CRS that a raster or a cube of stations declares, in a CF grid mapping or in attributes."""

import re
import warnings
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from geomrf._errors import DataWarning, InputError, warn
from geomrf.geometry.georeferencing.axes import Raster, layers, variables

WGS84 = CRS.from_epsg(4326)

#: No projected coordinate reaches this many metres, so numbers that would are metres whatever they claim.
MOST_METRES = 1e8

_FALSE_ORIGIN = ("false_easting", "false_northing")
_WKT_KEYS = ("spatial_ref", "crs_wkt")
_OTHER_KEYS = (
    "crs", "epsg", "epsg_code", "proj:code", "proj:epsg", "proj:wkt2", "esri_pe_string", "pyproj_srs",
    "proj4", "proj4text", "proj4string", "proj4_string", "proj4_params",
)  # fmt: skip


def pointers(layer: xr.DataArray) -> list[str]:
    """The names in a layer's ``grid_mapping``. Of the form ``"a: x y b: lat lon"``, those for its own axes."""
    given = str(layer.encoding.get("grid_mapping") or layer.attrs.get("grid_mapping") or "")
    if ":" not in given:
        return [given.strip()] if given.strip() else []
    parts = re.split(r"(\S+)\s*:", given)[1:]
    uses = dict(zip(parts[::2], parts[1::2], strict=True))
    return [name for name, axes in uses.items() if set(axes.split()) & set(layer.dims)] or list(uses)[:1]


def grid_mapping(raster: Raster, dims: tuple[Hashable, ...]) -> Mapping[Any, Any]:
    """The attributes of the variable that describes the layers on these dimensions; empty if none does."""
    known = variables(raster)
    own = [layer for layer in layers(raster).values() if set(dims) <= set(layer.dims)]
    names: list[Hashable] = [name for layer in own for name in pointers(layer) if name in known]
    # Arithmetic drops a layer's pointer, and keeps the variable.
    names = names or (["spatial_ref"] if "spatial_ref" in known else [])
    names = names or [name for name, variable in known.items() if is_mapping(variable)]
    found = [known[name].attrs for name in dict.fromkeys(names)]
    if len(found) > 1:
        _agreed([mapping_crs(attrs) for attrs in found])
    return next(iter(found), {})


def is_mapping(variable: xr.Variable) -> bool:
    """Whether a variable is only there to hold georeferencing in its attributes."""
    telling = {*_WKT_KEYS, *_OTHER_KEYS, "grid_mapping_name", "GeoTransform"} - {"crs"}
    return variable.size == 1 and not telling.isdisjoint(variable.attrs)


def declared_crs(raster: Raster, dims: tuple[Hashable, ...]) -> CRS | None:
    """The CRS of the grid mapping, or else one that the attributes or a scalar coordinate name."""
    mapping = grid_mapping(raster, dims)
    own = [layer for layer in layers(raster).values() if set(dims) <= set(layer.dims)]
    scalars = {
        name: value.values.item()
        for name, value in variables(raster).items()
        if name in _OTHER_KEYS and value.ndim == 0
    }
    crs = (
        mapping_crs(mapping)
        or _agreed([_named(layer.attrs, _OTHER_KEYS) for layer in own])
        or _named(raster.attrs, (*_WKT_KEYS, *_OTHER_KEYS))
        or _named({name: value for name, value in scalars.items() if name != "crs"}, _OTHER_KEYS)
    )
    stated = [
        attrs[key]
        for attrs in (mapping, raster.attrs)
        for key in (*_WKT_KEYS, "grid_mapping_name", "crs")
        if key in attrs
    ]
    if crs is None and stated and str(stated[0]).strip():
        warn(
            f"The CRS {str(stated[0])[:60]!r} cannot be read, and is not used. Set one with rio.write_crs.",
            DataWarning,
        )
    return crs


def mapping_crs(attrs: Mapping[Any, Any], metres_per_unit: float = 1.0) -> CRS | None:
    """The CRS of a grid mapping. CF gives its false origin in the unit of the axes."""
    if (crs := _named(attrs, _WKT_KEYS)) or "grid_mapping_name" not in attrs:
        return crs or _named(attrs, _OTHER_KEYS)
    parameters: dict[str, Any] = {
        key: tuple(np.ravel(value).tolist()) if np.size(value) > 1 else np.asarray(value).item()
        for key, value in attrs.items()
        if np.size(value) and key not in _WKT_KEYS and np.asarray(value).dtype != object
    }
    origin = {key: parameters[key] for key in _FALSE_ORIGIN if isinstance(parameters.get(key), int | float)}
    # Many files give it in metres all the same, which shows in its size.
    if metres_per_unit != 1 and 0 < max(map(abs, origin.values()), default=0) * metres_per_unit < MOST_METRES:
        parameters |= {key: value * metres_per_unit for key, value in origin.items()}
        warn(
            "The grid mapping's false easting and northing are read in the unit of its axes, as CF has it. "
            "GDAL may read them as metres, and show the input elsewhere than the results.",
            DataWarning,
        )
    return _from_cf(tuple(parameters.items())) or _named(attrs, _OTHER_KEYS)


def _agreed(found: list[CRS | None]) -> CRS | None:
    stated = [crs for crs in found if crs is not None]
    if others := [crs for crs in stated[1:] if not crs.equals(stated[0], ignore_axis_order=True)]:
        raise InputError(
            f"The variables differ in CRS ({stated[0].name} and {others[0].name}). Use rio.reproject_match."
        )
    return next(iter(stated), None)


def _named(attrs: Mapping[Any, Any], keys: tuple[str, ...]) -> CRS | None:
    given = (attrs[key] for key in keys if key in attrs)
    return next(filter(None, (_parsed(v.to_wkt() if hasattr(v, "to_wkt") else str(v)) for v in given)), None)


@lru_cache(maxsize=32)
def _parsed(definition: str) -> CRS | None:
    definition = re.sub(r"^\+init=(\S+)$", r"\1", definition.strip())
    # PROJ would take any other word for a part of some CRS's name.
    if not re.search(r"[:\[={]|^\d+$|^WGS ?84$", definition):
        return None
    try:
        return CRS.from_user_input(definition)
    except CRSError:
        return None


@lru_cache(maxsize=32)
def _from_cf(parameters: tuple[tuple[str, Any], ...]) -> CRS | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            crs = CRS.from_cf(dict(parameters))
    except (CRSError, KeyError, TypeError, ValueError):
        return None
    return WGS84 if crs.equals(WGS84, ignore_axis_order=True) else crs
