"""Writing bands to a tiled, compressed GeoTIFF."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.io.atomic import replacing
from geomrf.io.palette import Palette

_TILE = 256
_BLOCK = (1024, 2048)
_CACHE_BYTES = 128 << 20
_MOST_BANDS = 65_535

# Statistics, overviews, masks and attribute tables, which a GIS would show in place of the new values.
_AFTER_THE_NAME = (
    *(".aux.xml", ".aux", ".vat.dbf", ".vat.cpg"),
    *(f"{file}{more}" for file in (".ovr", ".msk") for more in ("", ".ovr", ".aux.xml", ".ovr.aux.xml")),
)
# World files and overviews that replace the suffix, and so may belong to another image of the same stem.
_TIFFS = (".tif", ".tiff")
_IMAGES = (*_TIFFS, ".png", ".jpg", ".jpeg", ".jp2", ".img", ".bmp", ".gif", ".bil", ".sid", ".ecw")
_AFTER_THE_STEM = dict.fromkeys((".tfw", ".tifw", ".tiffw"), _TIFFS) | dict.fromkeys(
    (".wld", ".aux", ".rrd"), _IMAGES
)

Window = tuple[tuple[int, int], tuple[int, int]]


def write_geotiff(
    path: Path,
    bands: Mapping[str, Any],
    placement: Mapping[str, Any],
    tags: Mapping[str, str],
    palette: Palette | None = None,
) -> None:
    """Write NumPy or Dask arrays as named float bands whose nodata is NaN.

    ``placement`` has rasterio's ``crs``, and its ``transform`` or ``gcps``. With a ``palette``, the only band
    is written as integers with a colour table.
    """
    import rasterio

    if text := [name for name, band in bands.items() if band.dtype.kind not in "biuf"]:
        raise InputError(f"A GeoTIFF holds numbers only, and {text[0]!r} is not. Write a GeoPackage instead.")
    if len(bands) > _MOST_BANDS:
        raise LimitError(
            f"A GeoTIFF holds up to {_MOST_BANDS:,} bands; this layer has {len(bands):,}. Write parts."
        )
    if reserved := [key for key in tags if key in ("ns", "bidx")]:
        raise InputError(f"rasterio keeps the metadata key {reserved[0]!r} for itself. Choose another.")
    height, width = next(iter(bands.values())).shape
    single = all(np.can_cast(band.dtype, np.float32) for band in bands.values())
    dtype = np.dtype(np.float32 if single else np.float64)
    profile = {
        "driver": "GTiff",
        "height": height,
        "width": width,
        "count": len(bands),
        "dtype": dtype.name,
        "nodata": np.nan,
        "tiled": True,
        "blockxsize": _TILE,
        "blockysize": _TILE,
        "interleave": "band",
        "compress": "deflate",
        "zlevel": 1,
        "predictor": 3,
        "bigtiff": "if_safer",
        **placement,
        **(palette.profile if palette else {}),
    }
    if "gcps" in placement and placement["crs"] is None:
        profile["crs"] = rasterio.CRS()  # rasterio needs one for control points, though it may be empty.
    # GDAL puts a CRS that GeoTIFF keys cannot express into a sidecar (PAM).
    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED="YES")
    with replacing(path, _sidecars) as scratch, settings, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        checksums = {}
        with rasterio.open(scratch, "w", **profile) as file:
            file.descriptions = tuple(bands)
            file.update_tags(**tags)
            if palette:
                palette.describe(file)
            for window, block in _blocks(list(bands.values())):
                for number, values in enumerate(block, 1):
                    values = palette.encode(values) if palette else np.ascontiguousarray(values, dtype)
                    file.write(values, number, window=window)
                    checksums[number, window] = zlib.crc32(values.data)
        if palette:
            palette.name_categories(Path(f"{scratch}.aux.xml"))
        if not _reads_back(scratch, checksums, placement["crs"] is not None):
            raise OSError(f"{str(path)!r} could not be written in full, and is as it was. Is the disk full?")


def _reads_back(path: Path, checksums: Mapping[tuple[int, Window], int], has_crs: bool) -> bool:
    """GDAL writes much of a file while closing it, and rasterio does not report a failure there."""
    import rasterio

    try:
        with rasterio.open(path) as file:
            whole = "geomrf_version" in file.tags() and bool(file.crs or file.gcps[1] or not has_crs)
            return whole and all(
                zlib.crc32(file.read(number, window=window).data) == checksum
                for (number, window), checksum in checksums.items()
            )
    except rasterio.errors.RasterioError:
        return False


def _sidecars(path: Path) -> list[Path]:
    """The files that describe the raster at ``path``, whatever the case of their suffixes."""
    beside = {
        file: file.name[len(path.stem) :] for file in path.parent.iterdir() if file.name.startswith(path.stem)
    }
    others = {ending.lower() for file, ending in beside.items() if file != path}
    own = [ending for ending, users in _AFTER_THE_STEM.items() if path.exists() and others.isdisjoint(users)]
    return [
        file
        for file, ending in beside.items()
        if file.is_file()
        and (
            ending.lower() in own
            or (file.name.startswith(path.name) and file.name[len(path.name) :].lower() in _AFTER_THE_NAME)
        )
    ]


def _blocks(bands: list[Any]) -> Iterator[tuple[Window, list[np.ndarray]]]:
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
