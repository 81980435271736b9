"""Writing tables to a GeoPackage without losing another layer, or another program's edit.

GDAL cannot replace a layer, or add several, in one transaction. So it works on a copy, which SQLite then writes
back in one. SQLite's exclusive lock is held from the copy to the commit.
"""

import random
import sqlite3
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import geopandas as gpd
import pandas as pd
from pyproj.exceptions import CRSError

from geomrf._errors import DataWarning, ExistsError, InputError, name_some, warn
from geomrf.io.atomic import scratch_folder
from geomrf.io.attributes import attribute_table, unused
from geomrf.io.paths import destination, has_content

#: How long to wait for another program to let go of the file.
_WAIT_SECONDS = 10.0
_RETRY_SECONDS = 0.05

# Threads queue here, without a time limit.
_lock = threading.Lock()


def write_geopackage(
    path: Path, layers: Mapping[str, pd.DataFrame], overwrite: bool, tags: Mapping[str, str]
) -> None:
    """Add or replace layers in one transaction."""
    target = destination(path)
    try:
        tables = {name: _in_a_writable_crs(attribute_table(layer)) for name, layer in layers.items()}
    except UnicodeError as error:
        raise InputError(f"Some text is not valid Unicode, and cannot be written: {error}") from error
    try:
        with _lock, scratch_folder(_workplace(target.parent)) as folder:
            scratch = folder / "new.gpkg"
            if not has_content(target):  # A new file appears only once all of it is ready.
                _write_layers(scratch, tables, {}, tags, path)
            with _locked(target) as live:
                if before := _table_names(live):
                    _check_names(live, before, list(tables), overwrite, path)
                    scratch.unlink(missing_ok=True)
                    with closing(sqlite3.connect(scratch)) as copy:
                        live.backup(copy)
                        copy.execute("PRAGMA journal_mode = DELETE")
                if before or not scratch.exists():
                    _write_layers(scratch, tables, before, tags, path)
                with closing(sqlite3.connect(scratch)) as copy:
                    copy.backup(live)
    except sqlite3.OperationalError as error:
        raise OSError(f"{str(path)!r} could not be written, and is as it was: {error}.") from error
    except sqlite3.DatabaseError as error:
        raise _unreadable(path) from error


def _workplace(folder: Path) -> Path | None:
    """The folder itself, unless pyogrio would read its name as an archive or a URL, or could not encode it."""
    from pyogrio.util import vsi_path

    probe = str(folder / "new.gpkg")
    return folder if probe.isprintable() and vsi_path(probe) == probe else None


@contextmanager
def _locked(path: Path) -> Iterator[sqlite3.Connection]:
    """The only connection to a database, after SQLite has recovered whatever a crashed writer left."""
    deadline = time.monotonic() + _WAIT_SECONDS
    while True:
        # Each try has its own connection. Two waiting ones would keep their shared locks and block each other.
        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as live:
            try:
                live.execute("PRAGMA locking_mode = EXCLUSIVE")
                live.execute("BEGIN EXCLUSIVE")
                live.execute("ROLLBACK")
            except sqlite3.OperationalError as error:
                if not error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
                    raise
            else:
                with _tidying(path):
                    yield live
                return
        if time.monotonic() > deadline:
            raise InputError(
                f"{str(path)!r} is open in another program, such as a GIS. Close it there first."
            )
        time.sleep(random.SystemRandom().uniform(0, _RETRY_SECONDS))


@contextmanager
def _tidying(path: Path) -> Iterator[None]:
    """Under the exclusive lock, remove a crashed program's shared memory, and an empty file that only locking made."""
    try:
        yield
    finally:
        with suppress(OSError):
            Path(f"{path}-shm").unlink(missing_ok=True)
            if not has_content(path):
                path.unlink()


def _table_names(database: sqlite3.Connection) -> dict[str, str]:
    """The tables and views, by their lower-case names."""
    rows = database.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')").fetchall()
    return {name.lower(): name for (name,) in rows}


def _check_names(
    database: sqlite3.Connection, present: dict[str, str], names: list[str], overwrite: bool, path: Path
) -> None:
    if "gpkg_contents" not in present:
        raise _unreadable(path)
    taken = [present[name.lower()] for name in names if name.lower() in present]
    if taken and not overwrite:
        raise ExistsError(f"{str(path)!r} has the layer {name_some(taken)}. Pass overwrite=True.")
    kinds = dict(database.execute("SELECT table_name, data_type FROM gpkg_contents").fetchall())
    if rasters := [name for name in taken if kinds.get(name) in ("tiles", "2d-gridded-coverage")]:
        raise ExistsError(
            f"{str(path)!r} has a raster called {name_some(rasters)}. Choose another layer name."
        )


def _unreadable(path: Path) -> InputError:
    return InputError(
        f"{str(path)!r} exists, but is not a GeoPackage whose layers can be read and kept. "
        "Delete it, or write to another file."
    )


def _write_layers(
    scratch: Path,
    tables: Mapping[str, pd.DataFrame],
    before: dict[str, str],
    tags: Mapping[str, str],
    path: Path,
) -> None:
    import pyogrio

    named = {before.get(name.lower(), name): table for name, table in tables.items()}
    for name, table in named.items():
        used = {str(column).lower() for column in table.columns}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "'crs' was not provided")
                pyogrio.write_dataframe(
                    table,
                    scratch,
                    layer=name,
                    driver="GPKG",
                    layer_options={"FID": unused("fid", used), "GEOMETRY_NAME": unused("geom", used)},
                    layer_metadata=dict(tags),
                    # Older GIS programs warn about version 1.4, which adds nothing that is used here.
                    dataset_options={} if scratch.exists() else {"VERSION": "1.2"},
                )
        except (
            pyogrio.errors.DataLayerError,
            pyogrio.errors.DataSourceError,
            OverflowError,
            ValueError,
        ) as error:
            raise InputError(f"Cannot write the layer {name!r} to {str(path)!r}: {error}") from error
    with closing(sqlite3.connect(scratch)) as copy:
        replaced = tuple(f"rtree_{name.lower()}_" for name in named)
        # pyogrio starts afresh where it cannot open a file.
        if not {name for name in before if not name.startswith(replaced)} <= set(_table_names(copy)):
            raise _unreadable(path)
        if not all(_is_whole(copy, name, table) for name, table in named.items()):
            raise OSError(f"{str(path)!r} could not be written in full, and is as it was. Is the disk full?")


def _is_whole(database: sqlite3.Connection, name: str, table: pd.DataFrame) -> bool:
    """GDAL writes the spatial index and the metadata while closing, and pyogrio does not report a failure there."""

    def one(query: str, *values: str) -> object:
        return database.execute(query, values).fetchone()[0]

    quoted = name.replace('"', '""')
    indexed = (
        "SELECT count(*) FROM gpkg_extensions WHERE table_name = ? AND extension_name = 'gpkg_rtree_index'"
    )
    return bool(
        one(f'SELECT count(*) FROM "{quoted}"') == len(table)
        and one("SELECT count(*) FROM gpkg_metadata_reference WHERE table_name = ?", name)
        and (not isinstance(table, gpd.GeoDataFrame) or one(indexed, name))
    )


def _in_a_writable_crs(table: pd.DataFrame) -> pd.DataFrame:
    """pyogrio passes a CRS on by its EPSG code or as WKT 1, which cannot express a rotated pole, for one."""
    crs = table.crs if isinstance(table, gpd.GeoDataFrame) else None
    try:
        if crs is None or crs.to_wkt("WKT1_GDAL"):
            return table
    except CRSError:
        pass
    if crs is None or crs.to_epsg():
        return table
    warn(
        f"The CRS ({crs.name}) cannot be stored in a GeoPackage, so the layer is written in WGS 84.",
        DataWarning,
    )
    return table.to_crs(4326)
