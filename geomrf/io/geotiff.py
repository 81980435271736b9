"""Writing bands to a tiled, compressed GeoTIFF."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from geomrf._errors import InputError
from geomrf.io.atomic import replacing

_TILE = 256
_BLOCK = (1024, 2048)
_CACHE_BYTES = 128 << 20


def write_geotiff(
    path: Path, bands: Mapping[str, Any], transform: Any, crs: Any, tags: Mapping[str, str]
) -> None:
    """Write north-up NumPy or Dask arrays as named float bands whose nodata is NaN."""
    import rasterio

    if text := [name for name, band in bands.items() if band.dtype.kind not in "biuf"]:
        raise InputError(f"A GeoTIFF holds numbers only, and {text[0]!r} is not. Write a GeoPackage instead.")
    height, width = next(iter(bands.values())).shape
    dtype = np.result_type(np.float32, *(band.dtype for band in bands.values()))
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(bands),
        "dtype": dtype.name,
        "nodata": np.nan,
        "transform": transform,
        "crs": None if crs is None else crs.to_wkt(),
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "interleave": "band",
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "bigtiff": "if_safer",
    }
    sidecar = Path(f"{path}.aux.xml")
    with replacing(path) as scratch, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(scratch, "w", **profile) as file:
            file.descriptions = tuple(bands)
            file.update_tags(**tags)
            for window, block in _blocks(list(bands.values())):
                for number, values in enumerate(block, 1):
                    file.write(values.astype(dtype, copy=False), number, window=window)
        # GDAL puts a CRS that GeoTIFF keys cannot express into a sidecar.
        extra = Path(f"{scratch}.aux.xml")
        beside = extra.read_bytes() if extra.exists() else None
    # A GIS would show the earlier file's statistics and overviews in place of the new values.
    sidecar.unlink(missing_ok=True)
    Path(f"{path}.ovr").unlink(missing_ok=True)
    if beside:
        sidecar.write_bytes(beside)


def _blocks(bands: list[Any]) -> Iterator[tuple[Any, list[np.ndarray]]]:
    """Whole tiles at a time, since rewriting a compressed tile wastes space. Lazy bands share their work."""
    height, width = bands[0].shape
    for top in range(0, height, _BLOCK[0]):
        for left in range(0, width, _BLOCK[1]):
            block = [band[top : top + _BLOCK[0], left : left + _BLOCK[1]] for band in bands]
            if any(hasattr(band, "dask") for band in block):
                import dask

                block = list(dask.compute(*block))
            rows, columns = block[0].shape
            yield ((top, top + rows), (left, left + columns)), block
