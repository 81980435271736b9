"""Mask and alpha bands, which stay in a GDAL file unless its reader is asked for them."""

import re
import warnings
from typing import Any

import xarray as xr

from geomrf._errors import DataWarning, InputError, warn
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.georeferencing.axes import spatial_dims


def with_file_masks(raster: Any) -> Any:
    """A raster with NaN where the file that rioxarray opened hides its cells. The result needs that file no more."""
    if edition() == FIRST_EDITION:  # Its fits used those cells.
        return raster
    if isinstance(raster, xr.Dataset):
        read = {name: layer for name, layer in raster.data_vars.items() if _is_from_gdal(layer)}
        return (
            raster.assign({name: with_file_masks(layer).variable for name, layer in read.items()})
            if read
            else raster
        )
    if not _is_from_gdal(raster):
        return raster
    masked = _masked(raster)
    masked.encoding = {key: value for key, value in raster.encoding.items() if key != "source"}
    return masked


def _is_from_gdal(layer: xr.DataArray) -> bool:
    return "source" in layer.encoding and "rasterio_dtype" in layer.encoding


def _masked(layer: xr.DataArray) -> xr.DataArray:
    import rasterio
    import rioxarray
    from rasterio.enums import ColorInterp, MaskFlags

    source, result = layer.encoding["source"], layer.copy(deep=False)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user has seen what there is to say of this file.
            with rasterio.open(source) as file:
                by_rpcs = file.rpcs is not None and file.transform.is_identity and not file.gcps[0]
                own_nodata = len(set(map(str, file.nodatavals))) > 1
                plain = all(
                    flags in ([MaskFlags.all_valid], [MaskFlags.nodata]) for flags in file.mask_flag_enums
                )
                # GDAL takes an alpha band for a mask only beside one or three bands of integers. A GIS always does.
                alphas = [band for band, role in enumerate(file.colorinterp, 1) if role == ColorInterp.alpha]
            unread = "dtype" not in layer.encoding and (
                own_nodata or not plain
            )  # masked=True notes the dtype.
            whole: Any = None
            if unread or alphas:
                whole = rioxarray.open_rasterio(source, masked=True, chunks=True if layer.chunks else None)
    except rasterio.errors.RasterioError:  # The file has gone since its values were loaded.
        return result
    if by_rpcs:  # These too stay behind in the file.
        warn(f"The file {source!r} is placed only by RPCs, which are not used. Warp it first.", DataWarning)
    if whole is None:
        return result
    try:
        cells = _same_cells(whole, layer)
        shown = _same_bands(cells, layer).notnull().variable if unread else xr.Variable((), True)
        for band in alphas:
            shown = shown & (cells.sel(band=band) > 0).variable
    except (InputError, KeyError):
        warn(
            f"The file {source!r} has a mask or an alpha band, which no longer fits this raster and is not used. "
            "Open it with masked=True.",
            DataWarning,
        )
        return result
    finally:
        whole.close()
    values = layer.variable.where(shown).transpose(*layer.dims)
    result = layer.copy(data=(values.chunk(layer.chunksizes) if layer.chunks else values).data)
    if own_nodata:  # The attribute holds that of the first band.
        result.attrs.pop("_FillValue", None)
    return result


def _same_cells(whole: xr.DataArray, layer: xr.DataArray) -> xr.DataArray:
    y, x = spatial_dims(layer)
    if "y" in whole.coords and y in layer.coords and x in layer.coords:
        whole = whole.sel(y=layer[y].values, x=layer[x].values)
    if (whole.sizes["y"], whole.sizes["x"]) != (layer.sizes[y], layer.sizes[x]):
        raise KeyError("cells")
    return whole.rename({old: new for old, new in (("y", y), ("x", x)) if old != new})


def _same_bands(whole: xr.DataArray, layer: xr.DataArray) -> xr.DataArray:
    """The layer's bands; where it has lost their numbers, the first, whose mask is as a rule that of all."""
    numbered = re.fullmatch(r"band_(\d+)", str(layer.name))
    if "band" in layer.coords and layer["band"].dtype.kind in "iu":
        return whole.sel(band=layer["band"].values)
    return whole.isel({whole.dims[0]: int(numbered[1]) - 1 if numbered else 0})
