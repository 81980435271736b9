"""Georeferencing, nodata, stored models and writing, for every estimator."""

import io
import signal
import sqlite3
import sys
from contextlib import closing, suppress
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import geomrf
from geomrf.inference import chains
from geomrf.io.archive import read_archive
from tests import files
from tests.contract.cases import WINDOW, assert_identical, each
from tests.layers import CELL, CRS, NORTH, raster, survey

pytestmark = pytest.mark.filterwarnings("ignore::geomrf.FitWarning")


def gridded(case):
    """A raster for a lattice model; for a surface model, a small cube."""
    if case.kind == "lattice":
        return survey(10, 12)
    days = [survey(4, 5, seed)[["slope", "cover"]].rename(cover=case.y) for seed in range(6)]
    return xr.concat(days, "day")


def cell_centres(X):
    return files.lon_lat(CRS, *np.meshgrid(X["x"], X["y"]))


def first_band(case, model):
    layer = model.predict_layer()[case.main]
    return layer.values.reshape(-1, *layer.shape[-2:])[0].ravel()


@each("lattice", "stations")
@pytest.mark.parametrize("kind", ["kilometres", "0 to 360", "curvilinear"])
def test_results_overlay_a_netcdf_file_also_after_loading(case, kind, tmp_path):
    X = gridded(case)
    if kind == "kilometres":
        opened, places = files.in_kilometres(tmp_path / "in.nc", X), cell_centres(X)
    elif kind == "0 to 360":
        opened = files.in_degrees(tmp_path / "in.nc", X, 359.0)
        places = files.lon_lat(4326, *np.meshgrid((opened["lon"] + 180) % 360 - 180, opened["lat"]))
    else:
        opened = files.curvilinear(X)
        places = files.lon_lat(4326, opened["nav_lon"], opened["nav_lat"])
    case.fit(opened).save(tmp_path / "model")
    model = geomrf.load(tmp_path / "model")
    values = first_band(case, model)
    model.to_file(tmp_path / "out.gpkg")
    shapes = gpd.read_file(tmp_path / "out.gpkg").to_crs(4326)
    if case.kind == "stations":
        shapes = shapes[shapes["day"] == 0]
    assert shapely.dwithin(shapes.geometry.array, shapely.points(places), 1e-7).all()
    assert shapes[case.main].to_numpy(float) == pytest.approx(values)
    if kind != "curvilinear":
        model.to_file(tmp_path / "out.tif")
        band = case.main if case.kind == "lattice" else f"{case.main}_0"
        if case.has_classes:
            band, values = "prediction", shapes["prediction"].to_numpy(float)
        assert files.values_at(tmp_path / "out.tif", places, band) == pytest.approx(values)


@each("pattern")
def test_a_pattern_is_predicted_on_a_netcdf_grid(case, tmp_path):
    X = raster(empty=np.zeros((30, 30)))
    on_file = case.fitted.predict_layer(files.in_kilometres(tmp_path / "in.nc", X))
    assert on_file[case.main].values == pytest.approx(
        case.fitted.predict_layer(X)[case.main].values, nan_ok=True
    )


@each("pattern", "stations")
@pytest.mark.parametrize("window", [None, "given"])
def test_all_layers_count_longitudes_as_the_input_does(case, window, tmp_path):
    def moved(layer, turn):
        layer = layer.set_crs(32614, allow_override=True).to_crs(4326)
        return layer.set_geometry(layer.translate(turn))

    area = moved(gpd.GeoDataFrame(geometry=[WINDOW]), 0) if window else None
    model = case.fit(
        moved(case.data(), 360), covariates=[], **({"window": area} if case.kind == "pattern" else {})
    )
    model.to_file(tmp_path / "out.gpkg")
    layers = [
        gpd.read_file(tmp_path / "out.gpkg", layer=name)
        for name in gpd.list_layers(tmp_path / "out.gpkg")["name"]
    ]
    bounds = [layer.total_bounds for layer in (*layers, model.sample(random_state=0))]
    bounds.append(model.predict_layer(resolution=100).rio.bounds())
    assert np.array([*bounds, model.window_.bounds])[:, ::2] == pytest.approx(261, abs=0.1)


@each("pattern", "stations")
def test_degrees_without_a_crs_are_doubted(case):
    X = case.data().to_crs(4326).set_crs(None, allow_override=True)
    with pytest.warns(geomrf.DataWarning, match="no CRS"), suppress(geomrf.InputError):
        case.fitted.predict(X)


@each("lattice", "stations")
def test_cells_that_a_file_hides_are_left_out(case, tmp_path):
    X = gridded(case)
    shown = xr.DataArray(np.arange(X.sizes["x"]) > 0, dims="x") | (X["y"] < NORTH - CELL)
    expected = case.fit(X.where(shown))
    invalid = X.assign({name: X[name].where(shown, 1e4).assign_attrs(valid_max=9999) for name in X})
    for opened in [invalid, X.where(shown, 9.969209968386869e36).astype(">f8")]:
        case.assert_same(case.fit(opened), expected)
    if case.kind == "lattice":
        mask = np.uint8(255 * shown.transpose("y", "x"))
        opened = files.geotiff(tmp_path / "in.tif", X.to_dataarray().values, X.data_vars, mask)()
        case.assert_same(case.fit(opened), expected)


@each()
def test_every_layer_that_an_estimator_returns_can_be_written(case, tmp_path):
    model, X = case.fitted, case.data()
    for name, layer in enumerate(
        [model.predict(X), model.predict_layer(), model.sample(n_samples=2, random_state=0)]
    ):
        geomrf.write(layer, tmp_path / "out.gpkg", name=f"layer{name}")
        assert len(gpd.read_file(tmp_path / "out.gpkg", layer=f"layer{name}")) == len(layer)


@each("stations")
@pytest.mark.parametrize("as_data", [False, True])
def test_the_layers_of_a_cube_of_stations_can_be_written(case, as_data, tmp_path):
    table = case.data()
    places = table.get_coordinates()[:12]
    cube = xr.Dataset(
        {name: (("day", "station"), table[name].to_numpy().reshape(10, 12)) for name in ("slope", case.y)},
        {name: ("station", places[name].to_numpy()) for name in "xy"},
    ).rio.write_crs(CRS, grid_mapping_name="projection")
    model = case.fit(cube.reset_coords() if as_data else cube)
    for layer in (model.predict_layer(), model.predict(cube)):
        geomrf.write(layer, tmp_path / "out.gpkg", overwrite=True)
        read = gpd.read_file(tmp_path / "out.gpkg").sort_values(["day", "station"], ignore_index=True)
        assert read.crs == CRS and read.geom_equals(table).all()
        assert read[case.main].to_numpy() == pytest.approx(model.predict(table))
    with pytest.raises(geomrf.InputError, match="GeoPackage"):
        geomrf.write(layer, tmp_path / "out.tif")


@each()
def test_arrow_and_decimal_columns_are_saved_and_exported(case, tmp_path):
    pytest.importorskip("pyarrow")
    X = case.data()
    X = X.assign(key=pd.array([2**60 + 1, *[None] * (len(X) - 1)], "int64[pyarrow]"), price=Decimal("1.25"))
    model = case.fit(X)
    model.save(tmp_path / "model")
    loaded = geomrf.load(tmp_path / "model")
    assert_identical(loaded.predict_layer(), model.predict_layer())
    loaded.to_file(tmp_path / "out.gpkg", layer="fit")
    with closing(sqlite3.connect(tmp_path / "out.gpkg")) as database:
        assert database.execute("SELECT key, price FROM fit LIMIT 2").fetchall() == [
            (2**60 + 1, 1.25),
            (None, 1.25),
        ]


@each()
@pytest.mark.skipif(sys.platform != "linux", reason="uses resource limits")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_full_disk_loses_nothing(case, tmp_path):
    writes = {"model": case.fitted.save, "out.gpkg": lambda path: case.fitted.to_file(path, overwrite=True)}
    for name, write in writes.items():
        write(path := tmp_path / name)
        before = path.read_bytes()
        with files.room_for(len(before) - 1000), pytest.raises((OSError, geomrf.InputError)):
            write(path)
        assert path.read_bytes() == before
    assert sorted(file.name for file in tmp_path.iterdir()) == list(writes)


@each()
def test_a_summary_prints_on_any_console(case, monkeypatch):
    assert str(case.fitted.summary()).isascii()
    if case.covariates:
        model = case.fit(case.data().rename(columns={"slope": "pente é 土"}), covariates=["pente é 土"])
        monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        print(model.summary(), flush=True)
        assert "pente é \\u571f" in console.buffer.getvalue().decode("cp1252")


@each(where=lambda case: "chains" in case.options)
@pytest.mark.skipif(sys.platform != "linux", reason="uses signals")
def test_ctrl_c_stores_the_chains(case, tmp_path, monkeypatch):
    expected, path = case.fitted.posterior_, tmp_path / "chains"
    advance, legs = chains._advance, []

    def interrupted(sampler, schedule, last, chain):
        legs.append(chain.iteration)
        if len(set(legs)) == 4:  # Past the first storing, and long before the next.
            signal.raise_signal(signal.SIGINT)
        return advance(sampler, schedule, last, chain)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(chains, "_advance", interrupted)
            case.fit(checkpoint=path)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert read_archive(path, "checkpoint")["chains"][0]["iteration"] == legs[-1]
    xr.testing.assert_identical(case.fit(checkpoint=path).posterior_, expected)
