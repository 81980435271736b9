"""A raster's spatial dimensions, and what the coordinates along them say."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from geomrf._errors import InputError

Raster = xr.Dataset | xr.DataArray
Axis = Literal["X", "Y"]

_NAMES = {
    "Y": ("y", "lat", "latitude", "row", "rows", "northing", "north", "rlat"),
    "X": ("x", "lon", "long", "longitude", "col", "cols", "column", "easting", "east", "rlon"),
}
_MODEL_NAMES = {"Y": ("south_north", "yc", "ydim", "ny"), "X": ("west_east", "xc", "xdim", "nx")}
_STANDARD_NAMES = {
    "Y": ("projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"),
    "X": ("projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"),
}
_DEGREE_NAMES = {"Y": r"(nav_|x)?lat(itude)?s?(_\w+)?", "X": r"(nav_|x)?lon(g|gitude)?s?(_\w+)?"}
_DEGREE_UNITS = {"Y": r"degrees?[_ ]?n(orth)?", "X": r"degrees?[_ ]?e(ast)?"}
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|foot|feet|international_f(oo|ee)t": 0.3048,
    r"us[_ ]survey[_ ]f(oo|ee)t": 1200 / 3937,
}

#: How far, in cells, a coordinate may lie from its place on an even grid.
SLACK = 0.02
#: Coarser rounding, in cells, could hide an absent row.
_MOST_ROUNDING = 0.25
#: Whole numbers in a row beyond this are metres.
_MOST_ROWS = 100_000


def variables(raster: Raster) -> Mapping[Hashable, xr.Variable]:
    """Every variable that may describe a raster. ``open_dataset`` leaves some among the data."""
    return raster.variables if isinstance(raster, xr.Dataset) else raster.coords.variables


def layers(raster: Raster) -> dict[Hashable, xr.DataArray]:
    """The data of a raster by name."""
    return {raster.name: raster} if isinstance(raster, xr.DataArray) else dict(raster.data_vars)


def with_unpacked_coords(raster: Raster) -> Raster:
    """A raster whose coordinates have their scale and offset applied, if its reader left them."""
    unpacked = {}
    for name, variable in raster.coords.variables.items():
        attrs = dict(variable.attrs)
        scale, offset = attrs.pop("scale_factor", 1), attrs.pop("add_offset", 0)
        if variable.dtype.kind in "iu" and (scale, offset) != (1, 0):
            unpacked[name] = xr.Variable(variable.dims, variable.values.astype(float) * scale + offset, attrs)
    return raster.assign_coords(unpacked) if unpacked else raster


def is_from_gdal(raster: Raster) -> bool:
    """Whether rioxarray read the raster, so that GDAL has placed it already."""
    return any("rasterio_dtype" in layer.encoding for layer in layers(raster).values())


def text(attrs: Mapping[Any, Any], key: str) -> str:
    """An attribute as lower-case text; empty if it is absent."""
    return str(attrs.get(key, "")).strip().lower()


def is_degrees(name: Hashable, variable: xr.Variable, axis: Axis) -> bool:
    """Whether a variable holds longitudes (X) or latitudes (Y), by its attributes or else by its name."""
    standard = text(variable.attrs, "standard_name")
    if (
        variable.dtype.kind not in "iuf"
        or standard in _STANDARD_NAMES[axis]
        or str(name).lower() in ("rlon", "rlat")
    ):
        return False
    return bool(
        standard == ("longitude" if axis == "X" else "latitude")
        or re.fullmatch(_DEGREE_UNITS[axis], text(variable.attrs, "units"))
        or (re.fullmatch(_DEGREE_NAMES[axis], str(name).lower()) and not metres_per_unit(variable))
    )


def gdal_notes_degrees(raster: Raster) -> bool:
    """Whether a netCDF file that came through GDAL had axes in degrees, as attributes like ``lon#units`` say."""
    attrs = {key: value for layer in (raster, *layers(raster).values()) for key, value in layer.attrs.items()}
    units = [text(attrs, key) for key in attrs if str(key).endswith("#units")]
    return all(any(re.fullmatch(pattern, unit) for unit in units) for pattern in _DEGREE_UNITS.values())


def metres_per_unit(variable: xr.Variable) -> float | None:
    """The length that ``units`` names, such as ``km`` or ``100 km``."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e[+-]?\d+)?)?\s*(.*)", text(variable.attrs, "units"), re.DOTALL)
    for pattern, metres in _METRES.items():
        if found and re.fullmatch(pattern, found[2]):
            return float(found[1] or 1) * metres
    return None


def spatial_dims(raster: Raster) -> tuple[Hashable, Hashable]:
    """The dimensions of the rows and of the columns."""
    y, x = _dimension(raster, "Y"), _dimension(raster, "X")
    if y is not None and x is not None and y != x:
        return y, x
    if pair := geolocation_names(raster):
        return variables(raster)[pair[0]].dims[-2:]  # type: ignore[return-value]
    if tuple(raster.dims) == ("dim_0", "dim_1"):
        return "dim_0", "dim_1"
    raise InputError(
        f"None of the dimensions {list(raster.dims)} is the {'y' if y is None else 'x'} axis. "
        "Rename the spatial ones to 'y' and 'x'."
    )


def _dimension(raster: Raster, axis: Axis) -> Hashable | None:
    along = {name: variable for name, variable in variables(raster).items() if variable.ndim == 1}
    own = {dim: along[dim].attrs for dim in raster.dims if dim in along}
    for found in (
        [dim for dim in raster.dims if str(dim).lower() in _NAMES[axis]],
        [dim for dim, attrs in own.items() if text(attrs, "axis") == axis.lower()],
        [dim for dim, attrs in own.items() if text(attrs, "standard_name") in _STANDARD_NAMES[axis]],
        list({variable.dims[0] for name, variable in along.items() if is_degrees(name, variable, axis)}),
        [dim for dim in raster.dims if str(dim).lower() in _MODEL_NAMES[axis]],
    ):
        if len(found) > 1:
            raise InputError(
                f"The variables lie on different grids ({found}). Bring them to one with rio.reproject_match."
            )
        if found:
            return found[0]
    return None


def axis_name(raster: Raster, dim: Hashable, axis: Axis) -> Hashable | None:
    """The variable that places a dimension: its own coordinate, or else longitudes or latitudes along it."""
    known = variables(raster)
    if dim in known and not is_counter(known[dim]):
        return dim
    along = (name for name, other in known.items() if other.dims == (dim,) and is_degrees(name, other, axis))
    return next(along, dim if dim in known else None)


def is_counter(variable: xr.Variable) -> bool:
    """Whether a coordinate only numbers the rows or columns."""
    values = variable.values
    if values.dtype.kind not in "iuf" or metres_per_unit(variable):
        return False
    return bool(0 <= values[0] < _MOST_ROWS and values[0] % 1 == 0 and np.all(np.diff(values) == 1))


def geolocation_names(raster: Raster, dims: tuple[Hashable, ...] = ()) -> tuple[Hashable, Hashable] | None:
    """The two-dimensional longitudes and latitudes, which may repeat along earlier dimensions."""
    known = {name: variable for name, variable in variables(raster).items() if variable.ndim >= 2}
    pairs = [
        (lon, lat)
        for lon in known
        if is_degrees(lon, known[lon], "X") and (not dims or set(known[lon].dims[-2:]) == set(dims))
        for lat in known
        if is_degrees(lat, known[lat], "Y") and set(known[lat].dims) == set(known[lon].dims)
    ]
    return min(pairs, key=lambda pair: (known[pair[0]].ndim, pair[0] not in raster.coords), default=None)


def spacing(
    name: Hashable, variable: xr.Variable, step: float, turn: float | None = None
) -> tuple[float, float]:
    """The step and the first edge of cells with these centres. ``step`` serves for a single cell.

    With the length of a full ``turn``, the coordinates are longitudes, which may wrap round.
    """
    stored = variable.values
    if stored.dtype.kind not in "iuf":
        raise InputError(f"The coordinates of {name!r} must be numbers; they are {stored.dtype}.")
    values = stored.astype(float)
    if (
        turn
        and np.any(np.abs(np.diff(values)) > turn / 2)
        and _is_even(np.unwrap(values, period=turn), stored)
    ):
        values = np.unwrap(values, period=turn)
    if not _is_even(values, stored):
        raise InputError(_uneven(name, values, stored, turn))
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
    return float(step), float(values[0] - step / 2)


def _is_even(values: np.ndarray, stored: np.ndarray) -> bool:
    if len(values) == 1 or not np.isfinite(values).all():
        return bool(np.isfinite(values).all())
    step = abs(values[-1] - values[0]) / (len(values) - 1)
    off = np.abs(values - np.linspace(values[0], values[-1], len(values))).max()
    if not step or off <= SLACK * step:
        return bool(step)
    binary = 2 * np.finfo(stored.dtype).eps * np.abs(values).max() if stored.dtype.kind == "f" else 0
    return bool(off <= binary or off <= _rounding(stored) <= _MOST_ROUNDING * step)


def _rounding(stored: np.ndarray) -> float:
    """The last place that these numbers have: of decimals, or of single precision where they were held in it."""
    values = stored.astype(float)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    noise = float(np.spacing(np.abs(single).max())) if np.array_equal(single, values) else 1e-9
    places = (10.0**-digits for digits in range(8) if np.abs(values - values.round(digits)).max() <= noise)
    return next(places, 0.0) + noise


def _uneven(name: Hashable, values: np.ndarray, stored: np.ndarray, turn: float | None) -> str:
    if turn and np.isfinite(values).all():
        for west in (-turn / 2, 0):
            if np.ptp(values) > turn / 2 and _is_even(np.sort((values - west) % turn), stored):
                moved = f"(X[{name!r}] + 180) % 360 - 180" if west else f"X[{name!r}] % 360"
                return (
                    f"The longitudes of {name!r} wrap round at {'0 and 360' if west else '180'} degrees, and lie in "
                    f"two parts. Join them with X.assign_coords({{{name!r}: {moved}}}).sortby({name!r})."
                )
    return (
        f"The coordinates of {name!r} are not evenly spaced. Sort them (sortby), restore absent rows (reindex), "
        "replace coarsely rounded ones with exact ones (assign_coords), or, if variables from different grids "
        "were merged, use rio.reproject_match first."
    )
