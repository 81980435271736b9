"""Covariates in space and their quadrature, against shapely and closed forms."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import geomrf
from geomrf import DataWarning, DistanceTo, FitWarning, InputError, PoissonProcess
from geomrf.geometry.covariates import read_covariate
from geomrf.geometry.tiling import Tiling
from geomrf.geometry.window import Window
from tests.layers import CRS, NORTH, WEST
from tests.points.layers import poisson, raster_of

PLOT = shapely.box(WEST, NORTH - 1000, WEST + 1000, NORTH)
PARK = shapely.box(WEST, NORTH - 1000, WEST + 250, NORTH)
TREES = poisson(np.random.default_rng(0), PLOT, 6e-4, lambda x, y: (WEST - x) / 1000).set_crs(CRS)
EAST = raster_of(lambda x, y: x - WEST, PLOT, 100, CRS)


def fit(X=TREES, **options):
    return PoissonProcess(**{"window": PLOT, "random_state": 0, **options}).fit(X)


@given(st.integers(0, 999), st.floats(0.3, 7), st.floats(0.5, 2), st.booleans())
def test_the_areas_of_cells_are_those_of_shapely(seed, side, aspect, on_lines):
    rng = np.random.default_rng(seed)
    corners = rng.integers(0, 8, (7, 2)) * side if on_lines else rng.uniform(0, 10, (7, 2))
    shape = shapely.box(-2, -1, 1, 1) | shapely.multipoints(corners).convex_hull.buffer(0) - shapely.box(
        3, 3, 5, 4
    )
    tiling = Tiling.of(Window.given(shape), np.array([side, side * aspect]), np.zeros(2))
    cells = shapely.box(*(tiling.centres - tiling.size / 2).T, *(tiling.centres + tiling.size / 2).T)
    np.testing.assert_allclose(tiling.areas, shapely.area(cells & shape), atol=1e-7)
    assert tiling.areas.sum() == pytest.approx(shape.area)
    blocks, owner = tiling.blocks(2.6 * side)
    np.testing.assert_allclose(np.bincount(owner, tiling.areas), blocks.areas)


@given(st.integers(0, 999))
def test_distances_are_those_of_shapely(seed):
    rng = np.random.default_rng(seed)
    shapes = [
        shapely.Point(rng.random(2)),
        shapely.LineString(rng.random((4, 2))),
        shapely.Point(0.5, 0.2).buffer(0.1),
    ]
    xy = rng.random((50, 2))
    covariate = read_covariate(DistanceTo(gpd.GeoSeries(shapes)), Window.given(shapely.box(0, 0, 1, 1)), "d")
    expected = shapely.distance(shapely.points(xy), shapely.GeometryCollection(shapes))
    np.testing.assert_allclose(covariate.read(xy).values, expected, atol=1e-12)


@pytest.mark.parametrize("crs", [4326, 3035])
def test_layers_and_points_in_any_crs_give_one_fit(crs):
    river = gpd.GeoSeries([shapely.LineString([(WEST, NORTH - 300), (WEST + 1000, NORTH - 600)])], crs=CRS)
    park, window = (gpd.GeoSeries([shape], crs=CRS) for shape in (PARK, PLOT))
    wide = raster_of(lambda x, y: x - WEST, PLOT.buffer(50), 220, CRS)
    plain = fit(covariates={"east": wide, "park": park, "river": DistanceTo(river)})
    moved = {
        "east": wide.rio.reproject(crs, nodata=np.nan),
        "park": park.to_crs(crs),
        "river": DistanceTo(river.to_crs(crs)),
    }
    for model in (fit(covariates=moved), fit(TREES.to_crs(crs), window=window, covariates=plain.covariates)):
        # The park's side runs along the nodes, and may move by half their spacing: 0.8% of its area.
        assert (abs(model.params_ - plain.params_) < 0.008 * np.sqrt(len(TREES)) * plain.std_errors_).all()


def test_classes_from_text_flags_and_a_column_have_the_closed_form():
    zone = (EAST // 250).clip(max=2)
    edges = [0, 250, 500, 1000]
    strips = [
        shapely.box(WEST + a, NORTH - 1000, WEST + b, NORTH) for a, b in zip(edges, edges[1:], strict=False)
    ]
    rates = np.log([TREES.within(strip).sum() / strip.area for strip in strips])
    for source in (
        zone.copy(data=np.array(list("abc"))[zone.astype(int)]),
        zone.assign_attrs(flag_values=[0, 1, 2], flag_meanings="a b c"),
        gpd.GeoDataFrame({"soil": list("abc")}, geometry=strips, crs=CRS),
    ):
        params = fit(covariates={"soil": source}).params_
        assert params.index.tolist() == ["intercept", "soil[b]", "soil[c]"]
        np.testing.assert_allclose(params, [rates[0], *(rates[1:] - rates[0])], atol=1e-6)


def test_an_offset_is_a_covariate_whose_coefficient_is_one():
    free, shifted = fit(covariates={"east": EAST}), fit(covariates={"east": EAST}, offset=EAST / 500)
    assert shifted.params_["east"] == pytest.approx(free.params_["east"] - 1 / 500)
    assert shifted.loglik_ == pytest.approx(free.loglik_)
    with pytest.raises(InputError, match="minus infinity, so that no point"):
        fit(offset=EAST.where(EAST > 100, -np.inf) / 1000)
    east = TREES[TREES.geometry.x > WEST + 100]
    model = fit(east, offset=-EAST.where(EAST > 100, np.inf) / 1000)
    assert model.sample(n_samples=3).geometry.x.min() > WEST + 100


def test_gaps_are_measured_and_small_ones_filled():
    with pytest.raises(InputError, match=r"'east' has no value in 20\.0% of the window"):
        fit(covariates={"east": EAST.where(EAST > 200)})
    with pytest.raises(InputError, match=r"30\.0% of the window"):
        fit(covariates={"east": EAST.isel(x=slice(70))})
    with pytest.raises(InputError, match=r"100\.0%.*CRS"):
        fit(covariates={"east": EAST.rio.write_crs(32634)})
    with pytest.warns(DataWarning, match=r"2\.0% of the window.*nearest"):
        filled = fit(covariates={"east": EAST.where(EAST > 20)})
    assert filled.params_.to_numpy() == pytest.approx(fit(covariates={"east": EAST.clip(min=25)}).params_)


def test_an_invalid_polygon_is_repaired():
    corners = np.array([(0, 0), (1000, -1000), (1000, 0), (0, -1000)]) + [WEST, NORTH]
    with pytest.warns(DataWarning, match="repaired"), pytest.warns(FitWarning):
        model = fit(covariates={"bow": shapely.Polygon(corners)}, offset=-EAST / 250)
    assert np.isfinite(model.std_errors_).all()


def test_a_class_without_points_warns_and_stays_finite():
    with pytest.warns(FitWarning, match="'lake' has no finite estimate"):
        model = fit(TREES[~TREES.within(PARK)], covariates={"lake": PARK, "east": EAST})
    assert model.converged_ and model.predict_layer(resolution=10)["prediction"][:, :25].sum() * 100 < 0.6


@pytest.mark.parametrize(
    ("covariates", "error", "message"),
    [
        (["slope"], TypeError, "everywhere in the window"),
        ({"a": np.ones((3, 3))}, TypeError, "must be a raster"),
        ({"a": PARK.boundary}, InputError, "DistanceTo"),
        ({"a": xr.Dataset({"b": EAST, "c": EAST})}, InputError, "2 bands"),
        ({"a": 0 * EAST}, InputError, "constant"),
        ({"a": EAST, "b": 2 * EAST}, InputError, "collinear"),
        ({"a": EAST.where(EAST > 50, np.inf)}, InputError, "infinite"),
        ({"a": gpd.GeoSeries([None], crs=CRS)}, InputError, "empty"),
    ],
)
def test_bad_covariates_are_refused(covariates, error, message):
    with pytest.raises(error, match=message):
        fit(covariates=covariates)


def test_covariates_are_stored_and_later_edits_change_nothing(tmp_path):
    river, raster = gpd.GeoSeries([PARK.boundary], crs=CRS), EAST.copy()
    model = fit(covariates={"river": DistanceTo(river), "east": raster.chunk(30), "park": PARK})
    before = model.predict_layer(resolution=50)
    river[0], raster[:] = PLOT, 0
    model.save(tmp_path / "model")
    xr.testing.assert_identical(geomrf.load(tmp_path / "model").predict_layer(resolution=50), before)
