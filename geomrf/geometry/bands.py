"""The named bands of a raster, with nodata masked and packed integers decoded exactly once."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from geomrf._errors import InputError
from geomrf.geometry.file_masks import with_file_masks
from geomrf.geometry.georeferencing.axes import layers
from geomrf.geometry.grid import Grid
from geomrf.geometry.nodata import band_attribute, physical_values


def is_chunked(raster: Any) -> bool:
    """Whether this is a raster with some variable held by Dask."""
    if isinstance(raster, xr.Dataset):
        return any(layer.chunks for layer in raster.data_vars.values())
    return isinstance(raster, xr.DataArray) and bool(raster.chunks)


def named_bands(
    raster: xr.Dataset | xr.DataArray, grid: Grid, *, every_slice: bool = False
) -> dict[Hashable, xr.DataArray]:
    """Every two-dimensional layer of a raster under its own name, with its further dimension split up.

    With ``every_slice``, as for a file, any number of further dimensions are, and no label hides another.
    """
    raster = with_file_masks(raster)
    own_layers = layers(raster)
    bands: dict[Hashable, xr.DataArray] = {}
    for name, layer in own_layers.items():
        if not {grid.y, grid.x} <= set(layer.dims):
            continue
        layer = layer.squeeze([d for d in layer.dims if d not in (grid.y, grid.x) and layer.sizes[d] == 1])
        further = [dim for dim in layer.dims if dim not in (grid.y, grid.x)]
        if len(further) > 1 and not every_slice:
            raise InputError(f"{name!r} has the further dimensions {further}. Select one slice with sel.")
        alone = isinstance(raster, xr.DataArray) or (further == ["band"] and len(own_layers) == 1)
        labels = [_labels(layer[dim], every_slice) for dim in further]
        for place in np.ndindex(*map(len, labels)):
            own = "_".join(names[position] for names, position in zip(labels, place, strict=True))
            key = ("band_1" if name is None else name) if not further else own if alone else f"{name}_{own}"
            while every_slice and str(key) in bands:
                key = f"{key}_"
            bands[str(key) if every_slice else key] = layer.isel(dict(zip(further, place, strict=True)))
    return bands


def _labels(along: xr.DataArray, readable_times: bool) -> list[str]:
    values = along.to_index().astype(str) if readable_times and along.dtype.kind in "mM" else along.values
    return [label if isinstance(label, str) else f"{along.name}_{label}" for label in values.tolist()]


def band_aliases(bands: dict[Hashable, xr.DataArray]) -> dict[Hashable, Hashable]:
    """Each band's name, and its description from the file where that is unambiguous."""
    described = [(band_attribute(band, "long_name"), name) for name, band in bands.items()]
    texts = [text for text, _ in described]
    aliases: dict[Hashable, Hashable] = {
        text: name for text, name in described if isinstance(text, str) and texts.count(text) == 1
    }
    return {**aliases, **{name: name for name in bands}}


def decode(band: xr.DataArray, grid: Grid) -> Any:
    """A band north up, with NaN for nodata and in physical units. A chunked band stays lazy."""
    return grid.array(xr.DataArray(physical_values(band), dims=band.dims))
