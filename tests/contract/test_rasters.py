"""Rasters as they come."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

import geomrf
from geomrf.geometry.transforms import compose
from tests.contract.cases import each, observed
from tests.layers import CELL, CRS, NORTH, WEST, cells, survey

UPRIGHT = Affine(CELL, 0, WEST, 0, -CELL, NORTH)


def data(holes=True):
    dataset = survey(10, 12)
    return dataset.where((dataset["trials"] != 25) | (not holes))


def stored(path, dataset, dtype="float64", nodata=np.nan, scales=None, offsets=None, transform=UPRIGHT):
    values = dataset.to_dataarray().values
    if scales is not None:
        values = np.rint((values - np.reshape(offsets, (-1, 1, 1))) / np.reshape(scales, (-1, 1, 1)))
    profile = {"count": len(values), "height": 10, "width": 12, "crs": CRS, "transform": transform}
    with rasterio.open(path, "w", "GTiff", dtype=dtype, nodata=nodata, **profile) as file:
        file.write(np.nan_to_num(values, nan=nodata).astype(dtype))
        file.descriptions = tuple(dataset.data_vars)
        if scales is not None:
            file.scales, file.offsets = scales, offsets
    return path


@observed
@pytest.mark.parametrize("points", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"neighbors": "queen", "boundary": "torus", "method": "sa", "precision": 0.2}]
)
def test_a_raster_and_its_cells_give_identical_estimates(case, points, options):
    options = {name: value for name, value in options.items() if name in case.make().get_params()}
    table = cells(data(), points).dropna().sample(frac=1, random_state=0)
    assert case.fit(table, **options).params_.equals(case.fit(data(), **options).params_)


@each("lattice")
def test_every_form_of_nodata(case, tmp_path):
    expected = case.fit(data())
    filled = data().fillna(-9999)
    marked = filled.assign({name: filled[name].assign_attrs(_FillValue=-9999) for name in filled})
    path = stored(tmp_path / "in.tif", data(), nodata=-9999)
    opened = [
        rioxarray.open_rasterio(path, masked=m, band_as_variable=v)
        for m in (False, True)
        for v in (False, True)
    ]
    for X in (
        marked,
        filled.assign({name: filled[name].rio.write_nodata(-9999) for name in filled}),
        *opened,
    ):
        model = case.fit(X)
        case.assert_same(model, expected)
        assert np.array_equal(model.predict_layer()[case.main].isnull(), data()["slope"].isnull())


@observed
def test_latent_gaps_are_filled_but_not_the_surroundings(case):
    X = survey(20, 24)
    outside = (X["x"] > WEST + 17 * CELL) & (X["y"] < NORTH - 8 * CELL)
    for name in case.responses:
        X[name] = X[name].where(~outside & (X["trials"] != 25))
    layer = case.fit(X, missing="latent", covariates=[]).predict_layer()
    nearby = outside.rolling(x=5, y=5, center=True, min_periods=1).max() > 0
    assert layer[case.main].where(outside).isnull().all() and (layer[case.main].notnull() | nearby).all()
    everywhere = case.fit(X, missing="latent", covariates=[], study_area="all")
    assert everywhere.predict_layer()[case.main].notnull().all()


@each("lattice")
@pytest.mark.parametrize("reader", [{}, {"masked": True}, {"mask_and_scale": True}], ids=str)
@pytest.mark.parametrize("as_variables", [False, True])
def test_packed_integers_are_decoded_once(case, reader, as_variables, tmp_path):
    rounded = np.round(data() * 8) / 8
    path = stored(tmp_path / "in.tif", rounded, "int16", -32768, [0.125, 1, 0.0625, 1, 1], [2, 0, -1, 0, 0])
    opened = rioxarray.open_rasterio(path, band_as_variable=as_variables, **reader)
    case.assert_same(case.fit(opened), case.fit(rounded))


@each(where=lambda case: case.y in ("present", "cover") and case.name != "HiddenPotts")
def test_a_single_band_is_its_own_response(case, tmp_path):
    band = data()[[case.y]].round().clip(0, 9)
    opened = rioxarray.open_rasterio(stored(tmp_path / "in.tif", band, "uint8", 255))
    model = case.make(covariates=[]).fit(opened)
    case.assert_same(model, case.fit(band, covariates=[]))
    assert model.predict(opened).rio.crs == CRS
    model.to_file(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        read = file.read(1, masked=True).astype(float).filled(np.nan)
    assert read == pytest.approx(model.predict_layer()["prediction"].values, nan_ok=True)


ARRANGEMENTS = {
    "x first": lambda X: X.transpose("x", "y"),
    "ascending": lambda X: X.sortby("y"),
    "westwards": lambda X: X.sortby("x", ascending=False),
    "lat lon": lambda X: X.rename(y="lat", x="lon"),
    "row col": lambda X: X.rename(y="row", x="col"),
    "no crs": lambda X: X.drop_vars("spatial_ref").drop_encoding(),
    "band": lambda X: X.expand_dims(band=[1]),
}


@each("lattice")
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_any_arrangement_gives_the_same_value_at_the_same_place(case, arrangement, tmp_path):
    X, expected = ARRANGEMENTS[arrangement](data()), case.fit(data())
    model = case.fit(X)
    assert model.params_.equals(expected.params_)
    values, own = expected.predict_layer()[case.main], model.predict_layer()[case.main]
    assert own.dims == tuple(dim for dim in X["slope"].dims if dim != "band")
    assert own.values == pytest.approx(ARRANGEMENTS[arrangement](values).values.squeeze(), nan_ok=True)
    geomrf.write(own, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.transform == UPRIGHT and file.crs == (None if arrangement == "no crs" else CRS)
        assert file.read(1) == pytest.approx(values.values, nan_ok=True)


@each("lattice")
@pytest.mark.parametrize(("shape", "boundary", "pairs"), [((1, 90), "free", 89), ((9, 11), "torus", 198)])
def test_one_row_and_an_odd_torus(case, shape, boundary, pairs):
    model = case.fit(survey(*shape), boundary=boundary)
    assert model.graph_.n_edges == 2 * pairs and model.predict_layer()[case.main].shape == shape


@each("lattice")
def test_a_rotated_grid(case, tmp_path):
    turned = compose(UPRIGHT, Affine.rotation(25))
    opened = rioxarray.open_rasterio(stored(tmp_path / "in.tif", data(), transform=turned))
    model = case.fit(opened)
    case.assert_same(model, case.fit(data()))
    geomrf.write(model.predict_layer(opened.isel(x=slice(2, None))), tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.transform.almost_equals(compose(turned, Affine.translation(2, 0)))


@each("lattice")
def test_variables_on_different_grids(case):
    X = data(False)
    moved = X["slope"].assign_coords(x=X["x"] + 11)
    for merged in (
        xr.merge([X.drop_vars("slope"), moved], join="outer", compat="override"),
        X.assign(slope=moved.rename(x="lon", y="lat")),
    ):
        with pytest.raises(ValueError, match="reproject_match"):
            case.fit(merged)


@each("lattice", where=lambda case: case.covariates)
def test_undeclared_nodata_warns(case):
    X = data(False)
    X["slope"][3, 3:6] = -9999
    with pytest.warns(geomrf.DataWarning, match="undeclared nodata"):
        case.fit(X)
