"""Writing tables to a GeoPackage without losing a column, an id or another layer."""

import shutil
import threading
import warnings
from collections.abc import Mapping
from pathlib import Path

import geopandas as gpd
import pandas as pd

from geomrf._errors import ExistsError, InputError, name_some
from geomrf.io.atomic import replacing

# Adding a layer copies the file, so two threads doing it at once would lose one of the layers.
_lock = threading.Lock()


def write_geopackage(
    path: Path, layers: Mapping[str, pd.DataFrame], overwrite: bool, tags: Mapping[str, str]
) -> None:
    """Add or replace layers in a copy of the file, since a failed overwrite in GDAL empties the layer."""
    import pyogrio

    with _lock, replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        existing = _copy_existing(path, scratch)
        if not overwrite and (taken := [name for name in layers if name.lower() in existing]):
            raise ExistsError(f"{str(path)!r} has the layer {name_some(taken)}. Pass overwrite=True.")
        for name, layer in layers.items():
            table = _flatten(layer)
            used = {str(column).lower() for column in table.columns}
            options = {"FID": _unused("fid", used), "GEOMETRY_NAME": _unused("geom", used)}
            try:
                pyogrio.write_dataframe(
                    table,
                    scratch,
                    layer=existing.get(name.lower(), name),
                    driver="GPKG",
                    layer_options=options,
                    layer_metadata=dict(tags),
                    # Older GIS programs warn about version 1.4, which adds nothing that is used here.
                    dataset_options={} if scratch.exists() else {"VERSION": "1.2"},
                )
            except (pyogrio.errors.DataLayerError, pyogrio.errors.DataSourceError, OverflowError) as error:
                raise InputError(f"Cannot write the layer {name!r} to {str(path)!r}: {error}") from error


def _copy_existing(path: Path, scratch: Path) -> dict[str, str]:
    """Copy the present file, and return its layers by their lower-case names."""
    import pyogrio

    if not path.exists() or path.stat().st_size == 0:
        return {}
    if Path(f"{path.resolve()}-wal").exists():
        raise InputError(f"{str(path)!r} is open in another program, such as a GIS. Close it there first.")
    shutil.copyfile(path, scratch)
    try:
        return {str(name).lower(): str(name) for name, _ in pyogrio.list_layers(scratch)}
    except pyogrio.errors.DataSourceError:
        raise InputError(
            f"{str(path)!r} exists, but has no vector layers that can be read and kept. "
            "Delete it, or write to another file."
        ) from None


def _flatten(layer: pd.DataFrame) -> pd.DataFrame:
    """The index as columns, and column names that differ in more than case, as SQLite requires."""
    active = layer.active_geometry_name if isinstance(layer, gpd.GeoDataFrame) else None
    items = [(str(name), column) for name, column in layer.items() if active is None or name != active]
    index = layer.index
    if index.names != [None] or not index.equals(pd.RangeIndex(len(index))):
        ids = [
            ("index" if index.nlevels == 1 else f"level_{level}", index.get_level_values(level).to_series())
            if name is None
            else (str(name), index.get_level_values(level).to_series())
            for level, name in enumerate(index.names)
        ]
    else:
        ids = []
    columns: dict[str, pd.Series] = {}
    reserved = {name.lower() for name, _ in items + ids}
    for name, column in items + ids:
        if name.lower() in map(str.lower, columns):
            name = _unused(name, reserved)
            reserved.add(name.lower())
        column = column.reset_index(drop=True)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).infer_objects()
        if isinstance(column.dtype, gpd.array.GeometryDtype):
            column = gpd.GeoSeries(column).to_wkt(rounding_precision=-1)
        elif column.dtype == "float16":
            column = column.astype("float32")
        elif column.dtype.kind == "m" or isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
            column = column.astype(str).where(column.notna())
        columns[name] = column
    names = list(columns)
    table = pd.DataFrame(columns, index=range(len(index)))[names[len(items) :] + names[: len(items)]]
    if active is None:
        return table
    geometry = _unused("geometry", reserved)
    return gpd.GeoDataFrame(table.assign(**{geometry: layer.geometry.array}), geometry=geometry)


def _unused(name: str, used: set[str]) -> str:
    candidates = (name if number == 1 else f"{name}_{number}" for number in range(1, len(used) + 2))
    return next(candidate for candidate in candidates if candidate.lower() not in used)
