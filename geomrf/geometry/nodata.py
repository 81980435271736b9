"""A band's stored numbers as physical values, with NaN wherever CF or GDAL declares that there is none.

A reader that applies nodata or a scale moves it from ``attrs`` to ``encoding``, so whatever is still in ``attrs``
has not been applied.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from geomrf._errors import DataWarning, InputError, warn
from geomrf.geometry.edition import FIRST_EDITION, edition

#: What netCDF leaves in cells that were never written, if no fill value is declared. Bytes have none.
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_DEFAULT_INTEGER_FILLS = {"int16": -32767, "uint16": 65535, "int32": -2147483647, "uint32": 4294967295}
#: Programs round the ends of the floats' range differently, so a fill value beyond this stands for all that are.
_EXTREME = 3e38
#: So few distinct values outside the valid range are codes, such as those for cloud and water.
_MOST_CODES = 16
_SINGLE_ROUNDING = 2.0**-23


def physical_values(band: xr.DataArray) -> Any:
    """A band's values in its own layout, decoded exactly once. A chunked band stays lazy."""
    values = band.data
    if not isinstance(values.dtype, np.dtype):
        return band.values
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if values.dtype.kind not in "iuf":
        return values
    # The first edition knew only the fill values, exactly as they are declared.
    thorough = edition() > FIRST_EDITION
    if thorough and _is_unsigned(band.attrs) and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
    stored = values
    for fill in _fills(band):
        if not np.isnan(fill):
            values = np.where(
                _is_fill(stored, fill, band) if thorough else _equals(stored, fill), np.nan, values
            )
    if thorough:
        values = _masked(values, _is_default_fill(stored, band))
        values = _masked(values, _is_invalid(values, band))
    scale, offset = _packing(band, band.attrs)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def band_attribute(band: xr.DataArray, *keys: str, attrs: Mapping[Any, Any] | None = None) -> Any:
    """The first of these attributes that a band has. One that lists all the file's bands is indexed."""
    attrs = band.attrs if attrs is None else attrs
    value: Any = next((attrs[key] for key in keys if key in attrs), None)
    if np.ndim(value) == 0:
        return value
    values = list(value)
    if len(set(map(str, values))) == 1:
        return values[0]
    number = band.coords["band"].item() if "band" in band.coords and band.coords["band"].size == 1 else None
    if isinstance(number, int) and 1 <= number <= len(values):
        return values[number - 1]
    if keys == ("long_name",):
        return None
    raise InputError(
        f"The attribute {keys[0]!r} lists a value for each band, but the bands have lost their numbers. "
        "Open the raster with band_as_variable=True and mask_and_scale=True."
    )


def _numbers(value: Any) -> list[Any]:
    """The numbers in an attribute, which may be text."""
    if isinstance(value, str | bytes):
        try:
            text = value.decode() if isinstance(value, bytes) else value
            return [float(word.rstrip("fF")) for word in text.strip("{}[]()").replace(",", " ").split()]
        except ValueError:
            return []
    return [item for item in np.ravel(value) if np.asarray(item).dtype.kind in "iuf"]


def _fills(band: xr.DataArray) -> list[Any]:
    declared = [band_attribute(band, key) for key in ("_FillValue", "nodata", "nodatavals")]
    declared.append(band.attrs.get("missing_value"))  # CF allows several.
    if edition() > FIRST_EDITION:
        declared += [
            band.attrs.get(key)
            for key in ("fill_value", "_fillvalue", "NoData", "nodata_value", "NODATA_value")
        ]
        # The reader compared exactly, or to another type.
        declared += [
            fill for fill in _numbers(band.encoding.get("_FillValue")) if abs(float(fill)) > _EXTREME
        ]
    return [fill for value in declared for fill in _numbers(value)]


def _packing(band: xr.DataArray, attrs: Mapping[Any, Any]) -> tuple[Any, Any]:
    scale = _numbers(band_attribute(band, "scales", "scale_factor", attrs=attrs))
    offset = _numbers(band_attribute(band, "offsets", "add_offset", attrs=attrs))
    return next(iter(scale), 1), next(iter(offset), 0)


def _is_unsigned(attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("_Unsigned")).lower() == "true"


def _stored_type(band: xr.DataArray) -> np.dtype:
    return np.dtype(band.encoding.get("dtype", band.dtype))


def _as_stored(number: Any, band: xr.DataArray) -> float:
    """NetCDF 3 has only signed integers, so the attributes of unsigned ones wrap round."""
    stored = _stored_type(band)
    wraps = number < 0 and stored.kind in "iu" and (_is_unsigned(band.attrs) or _is_unsigned(band.encoding))
    return float(number) + (2.0 ** (8 * stored.itemsize) if wraps else 0)


def _repacked(values: Any, band: xr.DataArray) -> Any:
    """The numbers in the file, where the reader has unpacked them."""
    scale, offset = _packing(band, band.encoding)
    if (scale, offset) == (1, 0):
        return values
    packed = (values.astype(float) - offset) / scale
    return np.rint(packed) if _stored_type(band).kind in "iu" else packed


def _equals(values: Any, fill: Any) -> Any:
    # A float32 band holds its nodata value rounded, which the attribute may not be.
    with np.errstate(over="ignore"):
        return values == (values.dtype.type(fill) if values.dtype.kind == "f" else fill)


def _is_fill(values: Any, fill: Any, band: xr.DataArray) -> Any:
    if abs(float(fill)) > _EXTREME and values.dtype.kind == "f":
        return values > _EXTREME if fill > 0 else values < -_EXTREME
    found = _equals(values, fill)
    if (wrapped := _as_stored(fill, band)) != float(fill):
        found = found | (values == wrapped)
    if values.dtype == float and float(np.float32(fill)) != float(fill):  # Single precision, widened since.
        found = found | (values == float(np.float32(fill)))
    if (packed := _repacked(values, band)) is not values:
        found = found | (packed == wrapped)
    return found


def _is_default_fill(values: Any, band: xr.DataArray) -> Any:
    stored = _stored_type(band)
    if stored.kind == "f" and values.dtype.itemsize >= 4:
        packed = _repacked(values, band)
        return (packed > _DEFAULT_FLOAT_FILL * (1 - 1e-6)) & (packed < _DEFAULT_FLOAT_FILL * (1 + 1e-6))
    from_netcdf = "dtype" in band.encoding and "rasterio_dtype" not in band.encoding
    declared = any("_FillValue" in attrs or _is_unsigned(attrs) for attrs in (band.attrs, band.encoding))
    if from_netcdf and not declared and stored.name in _DEFAULT_INTEGER_FILLS:
        return _repacked(values, band) == _DEFAULT_INTEGER_FILLS[stored.name]
    return None


def _is_invalid(values: Any, band: xr.DataArray) -> Any:
    """Which values lie outside ``valid_range``, or below ``valid_min`` or above ``valid_max``."""
    span = _numbers(band.attrs.get("valid_range"))
    ends = (
        [span[:1], span[1:]]
        if len(span) == 2
        else [_numbers(band.attrs.get(f"valid_{end}")) for end in ("min", "max")]
    )
    if not any(ends):
        return None
    low, high = (
        _as_stored(end[0], band) if end else open_end
        for end, open_end in zip(ends, (-np.inf, np.inf), strict=True)
    )
    compared = _repacked(values, band)
    slack = _SINGLE_ROUNDING * np.abs([low, high]) if _stored_type(band).kind == "f" else np.zeros(2)
    if _is_range_of_unpacked_values([limit for end in ends for limit in end], band):
        scale, offset = _packing(band, band.attrs)
        compared = values.astype(float) * scale + offset
        slack = np.full(2, abs(scale * _packing(band, band.encoding)[0]) / 2)
    outside = (compared < low - slack[0]) | (compared > high + slack[1])
    return outside if _range_applies(values, outside, band, f"{low:g} to {high:g}") else None


def _is_range_of_unpacked_values(limits: list[Any], band: xr.DataArray) -> bool:
    """CF gives the range of the packed integers. Some files give that of their meaning, and so as floats."""
    packed = any(_packing(band, attrs) != (1, 0) for attrs in (band.attrs, band.encoding))
    # Text says nothing of its type, and GDAL hands every attribute on as text.
    typed = "rasterio_dtype" not in band.encoding and all(isinstance(limit, np.floating) for limit in limits)
    return packed and _stored_type(band).kind in "iu" and (typed or any(limit % 1 for limit in limits))


def _range_applies(values: Any, outside: Any, band: xr.DataArray, span: str) -> bool:
    """Whether the valid range still describes the values. Arithmetic keeps a band's attributes."""
    as_read = "dtype" in band.encoding or "rasterio_dtype" in band.encoding
    if as_read and band.chunks:
        return True
    count, known = int(outside.sum()), int((values == values).sum())
    if not count or int(((values == 0) | (values == 1)).sum()) == known:  # As after a threshold.
        return False
    codes = len(np.asarray(np.unique(values[outside]))) <= _MOST_CODES
    if as_read:
        applies, sure = codes or count < known, codes or count < known
    else:
        applies, sure = count < (known if codes else known / 2), codes and count < known
    if not sure:
        warn(
            f"{count:,} of the {known:,} values of {band.name or 'the raster'!r} lie outside its valid range ({span}), "
            f"and are {'left out' if applies else 'used all the same'}. If the range is stale or wrong, as after a "
            "change of units, delete it from attrs; otherwise mask them with where.",
            DataWarning,
        )
    return applies


def _masked(values: Any, absent: Any) -> Any:
    if absent is None or (isinstance(absent, np.ndarray) and not absent.any()):
        return values
    return np.where(absent, np.nan, values)
