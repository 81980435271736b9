"""The named bands of a raster, with nodata masked and packed integers decoded exactly once."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from geomrf._errors import InputError
from geomrf.geometry.grid import Grid


def is_chunked(raster: Any) -> bool:
    """Whether this is a raster with some variable held by Dask."""
    if isinstance(raster, xr.Dataset):
        return any(layer.chunks for layer in raster.data_vars.values())
    return isinstance(raster, xr.DataArray) and bool(raster.chunks)


def named_bands(raster: xr.Dataset | xr.DataArray, grid: Grid) -> dict[Hashable, xr.DataArray]:
    """Every two-dimensional layer of a raster under its own name, with its further dimension split up."""
    single = isinstance(raster, xr.DataArray)
    layers = {raster.name: raster} if isinstance(raster, xr.DataArray) else dict(raster.data_vars)
    bands: dict[Hashable, xr.DataArray] = {}
    for name, layer in layers.items():
        if not {grid.y, grid.x} <= set(layer.dims):
            continue
        layer = layer.squeeze([d for d in layer.dims if d not in (grid.y, grid.x) and layer.sizes[d] == 1])
        further = [dim for dim in layer.dims if dim not in (grid.y, grid.x)]
        if not further:
            bands["band_1" if name is None else name] = layer
            continue
        if len(further) > 1:
            raise InputError(f"{name!r} has the further dimensions {further}. Select one slice with sel.")
        for position, label in enumerate(layer[further[0]].values.tolist()):
            band = layer.isel({further[0]: position})
            own = label if isinstance(label, str) else f"{further[0]}_{label}"
            bands[own if single or further[0] == "band" and len(layers) == 1 else f"{name}_{own}"] = band
    return bands


def band_aliases(bands: dict[Hashable, xr.DataArray]) -> dict[Hashable, Hashable]:
    """Each band's name, and its description from the file where that is unambiguous."""
    described = [(_attribute(band, "long_name"), name) for name, band in bands.items()]
    texts = [text for text, _ in described]
    aliases: dict[Hashable, Hashable] = {
        text: name for text, name in described if isinstance(text, str) and texts.count(text) == 1
    }
    return {**aliases, **{name: name for name in bands}}


def decode(band: xr.DataArray, grid: Grid) -> Any:
    """A band north up, with NaN for nodata and in physical units. A chunked band stays lazy.

    A reader that applies nodata or a scale moves it from ``attrs`` to ``encoding``, so whatever is still in
    ``attrs`` has not been applied.
    """
    values = grid.array(band)
    if values.dtype.kind not in "iuf":
        return values
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        fill = _attribute(band, key)
        if fill is not None and not np.isnan(fill):
            # A float32 band holds its nodata value rounded, which the attribute may not be.
            absent = values == (values.dtype.type(fill) if values.dtype.kind == "f" else fill)
            values = np.where(absent, np.nan, values)
    scale = _attribute(band, "scales", "scale_factor")
    offset = _attribute(band, "offsets", "add_offset")
    if scale not in (None, 1) or offset not in (None, 0):
        values = values.astype(float) * (1 if scale is None else scale) + (offset or 0)
    return values


def _attribute(band: xr.DataArray, *keys: str) -> Any:
    """The first of these attributes that a band has. One that lists all the file's bands is indexed."""
    value: Any = next((band.attrs[key] for key in keys if key in band.attrs), None)
    if np.ndim(value) == 0:
        return value
    values = list(value)
    if len(set(values)) == 1:
        return values[0]
    number = band.coords["band"].item() if "band" in band.coords else None
    if isinstance(number, int) and 1 <= number <= len(values):
        return values[number - 1]
    if keys == ("long_name",):
        return None
    raise InputError(
        f"The attribute {keys[0]!r} lists a value for each band, but the bands have lost their numbers. "
        "Open the raster with band_as_variable=True and mask_and_scale=True."
    )
