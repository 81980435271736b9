"""Full disks, sidecars, other programs' locks and odd paths: no write loses what was there."""

import datetime
import os
import sqlite3
import sys
from contextlib import closing, suppress
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

import geomrf
from geomrf.io import geopackage
from tests.contract.cases import BY_NAME, plots
from tests.files import room_for
from tests.layers import survey

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="uses fork and resource limits"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
MODES = ["delete", "truncate", "persist", "wal"]


def names(folder):
    return sorted(file.name for file in folder.iterdir())


def fork(work):
    if not (pid := os.fork()):
        code = 1
        try:
            work()
            code = 0
        finally:
            os._exit(code)
    return pid


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["out.tif", "out.gpkg", "model"])
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(name, tmp_path):
    def write(path, rows):
        layer = survey(rows, 30)
        if name == "model":
            return BY_NAME["AutoNormal"].fit(layer).save(path)
        return geomrf.write(layer, path, name="map" if name == "out.gpkg" else None, overwrite=True)

    (tmp_path / "trial").mkdir()
    write(tmp_path / "trial" / name, 30)
    needed, path = (tmp_path / "trial" / name).stat().st_size, tmp_path / name
    write(path, 3)
    before = path.read_bytes()
    for size in [*range(2000, needed, needed // 8), needed - 9000, needed - 1]:
        for target in (path, tmp_path / f"new-{name}"):
            with room_for(size), pytest.raises((OSError, geomrf.InputError)):
                write(target, 30)
        assert path.read_bytes() == before and names(tmp_path) == sorted([name, "trial"])


def test_nothing_stale_stays_beside_a_replaced_geotiff(tmp_path):
    stale = [
        "a.tif.aux.xml",
        "a.tif.OVR",
        "a.tif.msk",
        "a.tif.msk.ovr",
        "a.tif.vat.dbf",
        "a.tfw",
        "link.tif.ovr",
    ]
    kept = ["a.gpkg", "a.png", "a.png.aux.xml", "a.prj", "a.tif", "a.wld", "ab.tif.ovr"]
    for name in stale + kept:
        (tmp_path / name).write_text("old")
    (tmp_path / "link.tif").symlink_to("a.tif")
    geomrf.write(survey(), tmp_path / "link.tif", overwrite=True)
    assert names(tmp_path) == [*kept, "link.tif"] and (tmp_path / "link.tif").is_symlink()


def test_sidecars_return_if_the_file_cannot_be_replaced(tmp_path, monkeypatch):
    for name in ("a.tif", "a.tif.aux.xml"):
        (tmp_path / name).write_text("old")

    def refuse(*paths):
        raise PermissionError("The file is in use.")

    monkeypatch.setattr(os, "replace", refuse)
    with pytest.raises(PermissionError):
        geomrf.write(survey(), tmp_path / "a.tif", overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old", "old"]


def with_notes(path, mode):
    """A connection to a new GeoPackage that also holds another program's table."""
    geomrf.write(plots(), path, name="first")
    database = sqlite3.connect(path, isolation_level=None)
    database.execute(f"PRAGMA journal_mode = {mode}")
    database.execute("CREATE TABLE notes(note TEXT)")
    database.execute("INSERT INTO notes VALUES " + ", ".join([f"('{'a' * 500}')"] * 300))
    return database


def crash_while_editing(path, mode):
    def crash():
        database = with_notes(path, mode)
        for statement in ("PRAGMA cache_size = 5", "BEGIN", "UPDATE notes SET note = note || note"):
            database.execute(statement)
        os._exit(0)

    assert os.waitpid(fork(crash), 0)[1] == 0 and len(names(path.parent)) > 1


def state(path):
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        layers = [name for (name,) in database.execute("SELECT table_name FROM gpkg_contents ORDER BY 1")]
        return layers, database.execute("SELECT count(*), max(length(note)) FROM notes").fetchone()


@pytest.mark.parametrize("mode", MODES)
def test_a_crashed_writer_is_recovered_first(mode, tmp_path):
    path = tmp_path / "a.gpkg"
    crash_while_editing(path, mode)
    geomrf.write(plots(), path, name="second")
    assert state(path) == (["first", "second"], (300, 500))
    with closing(sqlite3.connect(path)) as database:
        assert (database.execute("PRAGMA journal_mode").fetchone() == ("wal",)) == (mode == "wal")


@pytest.mark.parametrize("mode", [*MODES, "memory", "off"])
def test_another_programs_edits_are_never_lost(mode, tmp_path, monkeypatch):
    path = tmp_path / "a.gpkg"
    monkeypatch.setattr(geopackage, "_WAIT_SECONDS", 0.1)
    with closing(with_notes(path, mode)) as other:
        other.execute("BEGIN")
        other.execute("INSERT INTO notes VALUES ('during')")
        with pytest.raises(geomrf.InputError, match="open in another program"):
            geomrf.write(plots(), path, name="second")
        other.execute("COMMIT")
        with suppress(*[geomrf.InputError] * (mode == "wal")):  # There an idle connection holds a lock too.
            geomrf.write(plots(), path, name="second")
        other.execute("INSERT INTO notes VALUES ('after')")
    assert state(path) == (["first"] if mode == "wal" else ["first", "second"], (302, 500))


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_the_lock_is_held_while_the_copy_is_changed(mode, tmp_path, monkeypatch):
    path, write = tmp_path / "a.gpkg", pyogrio.write_dataframe
    with_notes(path, mode).close()

    def intrude(*args, **options):
        with (
            closing(sqlite3.connect(path, timeout=0)) as other,
            pytest.raises(sqlite3.OperationalError, match="locked"),
        ):
            other.execute("DELETE FROM notes")
        write(*args, **options)

    monkeypatch.setattr(pyogrio, "write_dataframe", intrude)
    geomrf.write(plots(), path, name="second")
    assert state(path) == (["first", "second"], (300, 500))


def test_processes_can_add_layers_to_one_new_geopackage(tmp_path):
    path, layer = tmp_path / "a.gpkg", plots()
    children = [fork(lambda name=name: geomrf.write(layer, path, name=name)) for name in "abcde"]
    assert [os.waitpid(pid, 0)[1] for pid in children] == [0] * 5
    assert sorted(gpd.list_layers(path)["name"]) == list("abcde")


@pytest.mark.parametrize("mode", ["delete", "wal"])
def test_the_journal_of_a_deleted_geopackage_is_not_replayed(mode, tmp_path):
    path = tmp_path / "a.gpkg"
    crash_while_editing(path, mode)
    path.unlink()
    geomrf.write(plots(), path)
    assert names(tmp_path) == ["a.gpkg"] and gpd.list_layers(path)["name"].tolist() == ["a"]


def test_rasters_in_a_geopackage_and_foreign_files_are_kept(tmp_path):
    path = tmp_path / "a.gpkg"
    survey()["present"].astype("uint8").rio.to_raster(path, driver="GPKG")
    geomrf.write(plots(), path, name="plots")
    with pytest.raises(FileExistsError, match="raster"):
        geomrf.write(plots(), path, overwrite=True)
    with rasterio.open(path) as file:
        assert np.array_equal(file.read(1), survey()["present"])
    path.write_text("Not a database, but somebody's notes.")
    with pytest.raises(geomrf.InputError, match="not a GeoPackage"):
        geomrf.write(plots(), path, overwrite=True)
    assert path.read_text().endswith("notes.")


@pytest.mark.parametrize("folder", ["done!", "a.zip", "50% #1?;é", "[x]'"])
@pytest.mark.parametrize("name", ["a!b.gpkg", "a #1.TIF", "model"])
def test_a_path_means_the_same_to_every_writer(folder, name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / folder).mkdir()
    model = BY_NAME["AutoNormal"].fit(survey())
    write = model.save if name == "model" else lambda path: model.to_file(path, overwrite=True)
    for path in (f"~/{folder}/{name}", os.fsencode(f"{folder}/{name}")):
        write(path)
        assert names(tmp_path) == [folder] and names(tmp_path / folder) == [name]
    for path in (f"s3://bucket/{name}", f"absent/{name}", f"{name}/"):
        with pytest.raises(geomrf.InputError):
            write(path)
    if name == "model":
        assert geomrf.load(f"~/{folder}/{name}").params_.equals(model.params_)


def written(table, path):
    geomrf.write(table, path)
    with closing(sqlite3.connect(path)) as database:
        kinds = {row[1]: row[2] for row in database.execute("PRAGMA table_info(out)")}
        return {
            name: (kinds[name], [value for (value,) in database.execute(f'SELECT "{name}" FROM out')])
            for name in table
        }


def test_python_objects_are_written_as_what_they_are(tmp_path):
    big = 2**60 + 1
    table = pd.DataFrame(
        {
            "price": [Decimal("1.25"), None],
            "key": [Decimal(big), None],
            "count": pd.Series([big, None], dtype=object),
            "flag": [True, None],
            "code": pd.Categorical([big, None]),
            "unsigned": np.array([2**63 + 1, 0], "uint64"),
            "swapped": np.array([1.5, 2], ">f8"),
            "sparse": pd.arrays.SparseArray([0, 3]),
            "mixed": [1, "a"],
        }
    )
    assert written(table, tmp_path / "out.gpkg") == {
        "price": ("REAL", [1.25, None]),
        "key": ("INTEGER", [big, None]),
        "count": ("INTEGER", [big, None]),
        "flag": ("BOOLEAN", [1, None]),
        "code": ("INTEGER", [big, None]),
        "unsigned": ("TEXT", [str(2**63 + 1), "0"]),
        "swapped": ("REAL", [1.5, 2]),
        "sparse": ("INTEGER", [0, 3]),
        "mixed": ("TEXT", ["1", "a"]),
    }


def test_arrow_columns_keep_their_types(tmp_path):
    pa = pytest.importorskip("pyarrow")
    noon = datetime.datetime(2020, 1, 2, 12)
    expected = {
        "count": (pa.array([2**60 + 1, None]), "INTEGER", 2**60 + 1),
        "flag": (pa.array([True, None]), "BOOLEAN", 1),
        "single": (pa.array([0.5, None], pa.float32()), "REAL", 0.5),
        "price": (pa.array([Decimal("1.25"), None]), "REAL", 1.25),
        "soil": (pa.array(["clay", None]).dictionary_encode(), "TEXT", "clay"),
        "code": (pa.array([7, None]).dictionary_encode(), "INTEGER", 7),
        "time": (pa.array([noon, None]), "DATETIME", "2020-01-02T12:00:00.000"),
        "zoned": (pa.array([noon, None], pa.timestamp("us", "UTC")), "DATETIME", "2020-01-02T12:00:00.000Z"),
        "day": (pa.array([noon.date(), None]), "DATETIME", "2020-01-02T00:00:00.000"),
        "items": (pa.array([[1, 2], None]), "TEXT", "[1, 2]"),
    }
    table = pd.DataFrame(
        {name: pd.arrays.ArrowExtensionArray(values) for name, (values, *_) in expected.items()}
    )
    assert written(table, tmp_path / "out.gpkg") == {
        name: (kind, [first, None]) for name, (_, kind, first) in expected.items()
    }
