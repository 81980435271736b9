"""Tables, cubes and times as they come."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import geomrf
from geomrf import DataWarning, InputError, LimitError
from geomrf.surfaces.stations.replicates import Replicates
from tests.surfaces.conftest import fit, network


def assert_same(first, second, length=1.0):
    scale = np.where(first.params_.index.str.contains("range"), length, 1.0)
    assert second.params_.to_numpy() == pytest.approx(first.params_.to_numpy() * scale, rel=1e-6)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.sample(frac=1, random_state=0),
        lambda d: d.set_axis([f"row {k % 5}" for k in range(len(d))]),
        lambda d: d.set_index(["station", "date"]),
        lambda d: d.assign(date=d["date"].astype(str), value=d["value"].map(repr).str.replace(".", ",")),
        lambda d: d.assign(date=d["date"].dt.date, value=d["value"].astype("Float64")),
        lambda d: d.assign(date=d["date"].dt.tz_localize("Europe/Berlin")),
        lambda d: d.assign(date=pd.Categorical(d["date"].dt.strftime("day %j"))),
        lambda d: d.assign(date=d["date"].dt.day_of_year),
        lambda d: d.set_geometry(d.geometry.force_3d(7)),
        lambda d: d.set_geometry([shapely.MultiPoint([point]) for point in d.geometry], crs=d.crs),
    ],
)
def test_other_forms_of_one_table_give_the_same_fit(data, model, change):
    table = change(data)
    before = table.copy()
    other = fit(table)
    assert_same(model, other)
    prediction = other.predict(table)
    assert prediction.index.equals(table.index) and table.equals(before)
    assert prediction.to_numpy()[np.argsort(table["heat"].to_numpy())] == pytest.approx(
        model.predict(data).to_numpy()[np.argsort(data["heat"].to_numpy())]
    )


def test_units_do_not_matter(data):
    first = fit(data, covariates=["heat"])
    moved = data.set_geometry(data.geometry.scale(1000, 1000, origin=(0, 0)).translate(5e6, 5e6))
    moved = moved.set_crs(None, allow_override=True)
    assert_same(first, fit(moved, covariates=["heat"]), 1000)
    second = fit(
        data.assign(value=data["value"] * 1e-6 + 3, heat=data["heat"] * 1e4 + 5e6), covariates=["heat"]
    )
    assert second.params_[["heat", "tau2"]].to_numpy() == pytest.approx(
        first.params_[["heat", "tau2"]] * [1e-10, 1e-12], rel=1e-5, abs=0
    )
    assert second.loglik_ == pytest.approx(first.loglik_ + len(data) * np.log(1e6))


def test_longitude_and_latitude_across_the_date_line(data):
    def placed(west):
        x, y = (data.get_coordinates().to_numpy() - (400_000, 5_000_000)).T / 1e5
        return data.set_geometry(gpd.points_from_xy((x + west + 180) % 360 - 180, y + 40, crs=4326))

    near, far = fit(placed(10), selection="common"), fit(placed(179.5), selection="common")
    assert far._data.length == pytest.approx(near._data.length) and 3e4 < far._data.length < 1e5
    raster = far.predict_layer(resolution=20_000)
    assert raster.rio.crs == "EPSG:4326" and raster.sizes["x"] < 10 and "metre" in str(far.summary())
    assert far.predict(placed(179.5).to_crs(3832)).to_numpy() == pytest.approx(
        far.predict(placed(179.5)), abs=1e-3
    )
    with pytest.warns(DataWarning, match="distortion"):
        fit(data.to_crs(3857), selection="common")


def test_missing_values_equal_absent_rows(data):
    data["soil"] = np.where(data["station"] % 2, "clay", "sand")
    gappy = data.copy()
    gappy.loc[[0, 9], "value"], gappy.loc[20, "heat"], gappy.loc[31, "soil"] = np.nan, np.nan, None
    gappy.loc[(data["station"] == 5) | (data["date"] == "2020-03-30"), "value"] = np.nan
    model = fit(gappy, covariates=["heat", "soil"])
    assert_same(model, fit(gappy.dropna(), covariates=["heat", "soil"]))
    assert list(model.params_.index[:3]) == ["intercept", "heat", "soil[sand]"]
    layer = model.predict_layer()
    assert list(layer.index[layer["prediction"].isna()]) == [20, 31] and np.isfinite(model.score(gappy))
    assert list(layer.index[model.sample()["sample_0"].isna()]) == [20, 31]


@pytest.mark.parametrize("selection", ["local", "global", "independent"])
def test_two_monitors_in_one_place_both_count(data, selection):
    twin = data[data["station"] == 0].assign(value=lambda d: d["value"] + 0.5)
    with pytest.warns(DataWarning, match="repeat the place"):
        model = fit(pd.concat([data, twin]), selection=selection, warmup=60)
    assert "81 values" in str(model.summary()) and np.isfinite(model.predict_layer()["std"]).all()


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.filterwarnings("ignore:The model .* has not converged")
def test_a_raster_cube_equals_its_long_table(flip, tmp_path):
    rng, dims = np.random.default_rng(0), ("date", "y", "x")
    coords = {"date": pd.date_range("2020-01-01", periods=5), "y": [30.0, 20, 10], "x": [0.0, 10, 20, 30]}
    packed = rng.integers(0, 1000, (5, 3, 4)).astype("int16")
    packed[0, 0, 0] = packed[:, 2, 3] = -9999
    attrs = {"_FillValue": -9999, "scale_factor": 0.5}
    cube = xr.Dataset({"value": (dims, packed, attrs), "height": (dims[1:], rng.random((3, 4)))}, coords)
    table = cube.to_dataframe().reset_index()
    table = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["x"], table["y"]))
    table["value"] = table["value"].where(table["value"] >= 0) / 2
    cube = cube.sortby("y").transpose("x", "date", "y") if flip else cube
    model, expected = fit(cube, covariates=["height"], replicate=None), fit(table, covariates=["height"])
    assert_same(expected, model)
    assert len(geomrf.compare([model, expected])) == 2
    prediction = model.predict(cube)
    assert prediction.dims == cube["value"].dims
    at_rows = prediction.sel({dim: xr.DataArray(table[dim].to_numpy()) for dim in dims})
    assert at_rows.values == pytest.approx(expected.predict(table)) and model.score(cube) == pytest.approx(
        expected.score(table)
    )
    day = model.predict(cube.isel(date=1))
    assert day.values == pytest.approx(prediction.isel(date=1).values)
    assert model.predict_layer(cube[["height"]], replicate="2020-01-02")[
        "prediction"
    ].values == pytest.approx(day.values)
    model.to_file(tmp_path / "cube.tif")
    model.to_file(tmp_path / "cube.gpkg")
    assert len(gpd.read_file(tmp_path / "cube.gpkg")) == 60
    with xr.open_dataset(tmp_path / "cube.tif", engine="rasterio", band_as_variable=True) as written:
        assert written["band_2"].attrs["long_name"] == "prediction_2020-01-02"
        assert written["band_2"].sel(x=10, y=30).item() == pytest.approx(day.sel(x=10, y=30).item())


@pytest.mark.parametrize("form", ["lonlat", "geometry"])
def test_a_cube_of_stations_equals_its_long_table(data, form):
    data = data.to_crs(4326)
    points = data.geometry.iloc[:8]
    where = {"lon": ("station", points.x), "lat": ("station", points.y)}
    if form == "geometry":
        where = {"geometry": ("station", points.to_numpy(), {"crs": "EPSG:4326"})}
    cube = data.set_index(["date", "station"])["value"].to_xarray().assign_coords(where)
    model, expected = fit(cube, None), fit(data)
    assert_same(expected, model)
    assert model.predict(cube).values.ravel() == pytest.approx(expected.predict(data))
    assert model.predict(cube).coords.keys() == cube.coords.keys()


@pytest.mark.parametrize(
    "times",
    [
        np.arange(40) * 5 + 1990,
        np.arange(40) * 0.1 + 2000,
        np.round(2000 + np.arange(40) / 12, 4),
        pd.date_range("2020-03-26", periods=40, tz="Europe/Berlin"),
        pd.date_range("2020-10-24 22:00", periods=40, freq="h", tz="Europe/Berlin"),
        pd.date_range("2020-01-31", periods=40, freq="ME"),
        pd.date_range("2020-01-01", periods=40, freq="YS"),
        pd.date_range("2020-01-01", periods=40, freq="30D"),
        pd.period_range("2020Q1", periods=40, freq="Q"),
        pd.date_range("2020-01-28", periods=40).strftime("%Y%m%d").astype(int),
        pd.date_range("2020-01-28", periods=40).strftime("%Y-%m-%d"),
    ],
)
def test_time_steps_respect_gaps(times):
    kept = np.array([7, 0, 1, 2, 5, 6, 20, 21])
    replicates = Replicates.learn(pd.Series(times[kept]), np.ones(8, bool), True)
    assert replicates.count == 22 and replicates.steps(pd.Series(times)).tolist() == list(range(40))


@given(st.sets(st.integers(2, 25), min_size=1), st.integers(1, 9), st.integers(-50, 3000))
def test_any_regular_times_with_gaps(steps, length, origin):
    steps = np.array([0, 1, 2, 3, *steps])
    times = pd.Series(origin + length * steps)
    assert (Replicates.learn(times, steps >= 0, True).steps(times) == steps).all()


def test_a_gap_equals_a_day_of_missing_values(data):
    absent = data["date"] == "2020-03-28"
    model = fit(data[~absent], dynamic=True)
    assert_same(model, fit(data.assign(value=data["value"].mask(absent)), dynamic=True))
    places = data.geometry.iloc[:2]
    assert model.predict(places).equals(model.predict_layer(places, replicate="2020-04-03")["prediction"])
    for time, message in (("2020-03-01", "before"), ("2020-03-27 11:00", "between"), ("2120-01-01", "ahead")):
        with pytest.raises(InputError, match=message):
            model.predict_layer(places, replicate=time)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"replicate": None}, "replicate='date'"),
        (None, {"replicate": "Date"}, "Did you mean 'date'"),
        (None, {"covariates": ["value"]}, "is the response"),
        (None, {"selection": "Local"}, "selection must be"),
        (None, {"nu": 0}, "nu must"),
        (None, {"n_surfaces": 1}, "n_surfaces"),
        (None, {"smoothness": 9}, "smoothness"),
        (None, {"selection": "common", "dynamic": True}, "cannot be dynamic"),
        (None, {"selection": "global", "selection_mean": "varying"}, "needs selection='local'"),
        (lambda d: d.assign(value=3.0), {}, "constant"),
        (lambda d: d.assign(value=np.nan), {}, "No row"),
        (lambda d: d.assign(value=d["value"].mask(d.index == 4, np.inf)), {}, "inf in rows 4"),
        (lambda d: d.assign(value=2 * d["heat"]), {"covariates": ["heat"]}, "exact function"),
        (lambda d: d.assign(twice=2 * d["heat"]), {"covariates": ["heat", "twice"]}, "collinear"),
        (lambda d: d.assign(range=d["heat"]), {"covariates": ["range"]}, "another parameter"),
        (lambda d: d.assign(date=d["date"].mask(d.index == 5)), {}, "Rows 5 have no 'date'"),
        (lambda d: d.assign(date=d["date"].dt.day_name()), {"dynamic": True}, "needs times"),
        (
            lambda d: d.assign(date=d["date"] + pd.to_timedelta(d["date"].dt.day ** 2, "s")),
            {"dynamic": True},
            "irregular",
        ),
        (lambda d: d.set_geometry(d.geometry.mask(d.index == 6)), {}, "Rows 6"),
        (lambda d: d.set_geometry(d.buffer(1)), {}, "centroid"),
        (lambda d: d[d["station"] < 2], {}, "3 places"),
        (lambda d: d.iloc[:8], {}, "2 replicates"),
    ],
)
def test_bad_input_is_named(data, change, options, message):
    with pytest.raises(InputError, match=message):
        fit(change(data) if change else data, **options)


def test_limits_and_ties(data, model):
    with pytest.raises(LimitError, match="1,001 stations, and the limit is 1,000"):
        fit(network(stations=1001, days=2))
    with pytest.raises(LimitError, match="gaps included"):
        fit(data.assign(date=data["date"].dt.day_of_year.replace(93, 10**6)), dynamic=True)
    with pytest.raises(LimitError, match="6,000 places"):
        model.sample(resolution=500)
    with pytest.raises(LimitError, match="cells"):
        model.predict_layer(resolution=0.1)
    with pytest.raises(TypeError, match="GeoDataFrame"):
        fit(pd.DataFrame(data.drop(columns="geometry")))
    with pytest.warns(DataWarning, match="ties"):
        fit(data.assign(value=data["value"].clip(lower=15)))
    assert isinstance(fit(data.iloc[:8], selection="independent"), geomrf.SpatialDirichletProcess)
