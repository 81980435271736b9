"""What both estimators owe to any input, and their layers."""

import pickle

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score

import geomrf
from geomrf.points.cluster import dispersal
from tests.cluster.patterns import COVARIANCE, PARENTS, SQUARE, bayes, em, five_clusters, layer, quietly

UTM, SHIFT = 32760, np.array([818_400.0, 8_100_000.0])
XY = five_clusters()


@pytest.fixture(scope="module", params=[em, bayes])
def make(request):
    return request.param


@pytest.fixture(scope="module")
def fitted(make):
    return make(window=SQUARE).fit(layer(XY))


@settings(max_examples=5)
@given(st.floats(0.1, 3), st.sampled_from([1e-3, 1.0, 1e3]), st.sampled_from([0, 5e6]))
def test_a_shuffled_turned_scaled_and_shifted_pattern_gives_the_same_fit(make, fitted, angle, scale, shift):
    def move(xy):
        return scale * (xy @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + shift)

    order = np.random.default_rng(0).permutation(100)
    points = layer(move(XY)).set_axis([f"tree {i}" for i in range(100)]).iloc[order]
    model = make(window=shapely.transform(SQUARE, move)).fit(points)
    for values, base in ((model.params_, fitted.params_), (model.std_errors_, fitted.std_errors_)):
        np.testing.assert_allclose(
            values[["gamma", "psi"]], base[["gamma", "psi"]] * [1, scale**2], rtol=1e-5
        )
    assert np.sin(model.params_["phi"] - fitted.params_["phi"] - angle) == pytest.approx(0, abs=1e-5)
    assert model.loglik_ == pytest.approx(fitted.loglik_ - 200 * np.log(scale))
    assert model.isotropy_test().iloc[0, 0] == pytest.approx(fitted.isotropy_test().iloc[0, 0], rel=1e-4)
    assert model.predict().index.equals(points.index)
    np.testing.assert_array_equal(model.predict(), fitted.predict().to_numpy()[order])


def test_layers_show_the_true_clusters(fitted):
    points, centers, ellipses = fitted.predict_layer(), fitted.centers_, fitted.ellipses(0.9)
    assert list(points) == ["tag", "geometry", "prediction", "certainty"]
    assert (
        adjusted_rand_score(points["prediction"], np.arange(100) % 5) == 1
        and points["certainty"].min() > 0.99
    )
    labels = fitted.predict(layer(PARENTS))
    np.testing.assert_allclose(
        centers.get_coordinates().loc[labels], XY.reshape(20, 5, 2).mean(axis=0), atol=1.5
    )
    np.testing.assert_allclose(
        centers[["size", "std"]], [[20, np.sqrt(np.trace(COVARIANCE) / 20)]] * 5, rtol=0.2
    )
    np.testing.assert_allclose(ellipses.area, np.pi * ellipses["semi_major"] * ellipses["semi_minor"])
    offsets = np.random.default_rng(0).multivariate_normal(
        [0, 0], dispersal.matrix(fitted.params_.to_numpy()[:3]), 10_000
    )
    inside = shapely.contains_xy(ellipses.geometry[0], *(centers.get_coordinates().to_numpy()[0] + offsets).T)
    assert inside.mean() == pytest.approx(0.9, abs=0.012) and ellipses["azimuth"][0] == pytest.approx(
        60, abs=7
    )


@pytest.mark.parametrize("resolution", [5, 50])
def test_rasters_add_up_to_the_points_and_the_parents(fitted, resolution):
    raster = fitted.predict_layer(resolution=resolution)
    totals = raster.sum() * resolution**2
    assert [totals["prediction"], totals["parent_intensity"]] == pytest.approx([100, 5], rel=0.03)
    assert raster["prediction"].sel(x=750, y=300, method="nearest") > 100 * raster["prediction"].sel(
        x=750, y=550, method="nearest"
    )
    xr.testing.assert_allclose(fitted.predict_layer(raster), raster)
    assert fitted.predict(raster).sel(x=750, y=300, method="nearest") == fitted.predict()[1]


def test_score_is_the_log_of_the_mapped_density(fitted):
    cell = fitted.predict_layer(resolution=5)["prediction"].sel(x=760, y=310, method="nearest")
    assert fitted.score(layer([[cell.x.item(), cell.y.item()]])) == pytest.approx(np.log(cell.item() / 100))
    assert fitted.score(layer(five_clusters(seed=1))) > fitted.score(layer(XY + 40)) > -np.inf


def test_longitude_and_latitude_across_the_date_line_are_measured_in_metres(make, fitted):
    corner = (
        gpd.GeoSeries.from_xy([180], [-17], crs=4326).to_crs(UTM).get_coordinates().to_numpy()[0] - PARENTS[2]
    )
    points, window = layer(XY + corner, UTM), gpd.GeoSeries([SQUARE], crs=UTM).translate(*corner)
    model = make(window=window).fit(points.to_crs(4326))
    np.testing.assert_allclose(model.params_[["gamma", "psi"]], fitted.params_[["gamma", "psi"]], rtol=0.03)
    assert model.predict(points).equals(model.predict()) and "metre" in str(model.summary())
    for result in (model.predict_layer(), model.centers_, model.ellipses(), model.sample()):
        assert result.crs == 4326 and result.to_crs(UTM).within(window[0].buffer(1)).all()
    assert (model.ellipses().bounds.eval("maxx - minx") < 0.01).all()
    assert model.predict_layer(resolution=10)["prediction"].sum() * 100 == pytest.approx(100, rel=0.01)


def test_a_window_in_parts_with_a_hole_and_a_point_on_its_boundary(make):
    window = SQUARE - shapely.box(0, 630, 1000, 650) - shapely.box(400, 100, 600, 300)
    model = quietly(make(window=window), layer(np.vstack([XY, [400, 200]])))
    assert "2 parts; 1 hole; area 940,000" in str(model.summary())
    assert model.sample(n_samples=20).intersects(window).all()
    assert np.isnan(model.predict_layer(resolution=20)["prediction"].sel(x=500, y=200, method="nearest"))


def test_repeated_ids_multipoints_heights_and_a_few_coincident_points(make, fitted):
    pairs = gpd.GeoSeries(shapely.force_3d(shapely.multipoints(XY.reshape(50, 2, 2))), index=[7] * 50)
    before = pairs.copy()
    model = make(window=SQUARE).fit(pairs)
    assert (
        model.params_.equals(fitted.params_)
        and list(model.predict().index) == [7] * 100
        and pairs.equals(before)
    )
    assert make(window=SQUARE).fit(layer(np.vstack([XY, XY[:5]]))).k_probabilities_.idxmax() == 5
    warnings = quietly(make(window=SQUARE), layer(np.vstack([XY, XY]))).summary().warnings
    assert "only 100 distinct places" in warnings[0]


@pytest.mark.parametrize(
    ("X", "options", "words"),
    [
        (layer(XY), {"window": shapely.box(0, 0, 1000, 650)}, "40 of the 100 points lie outside"),
        (layer(XY[:4]), {}, "at least 5"),
        (layer(XY[:, [0, 0]]), {"window": SQUARE}, "one line"),
        (layer(np.ones((9, 2))), {"window": SQUARE}, "one place"),
        (layer(np.vstack([XY, [np.nan, 1]])), {}, "Rows 100"),
        (layer(XY), {"k_range": (5, 2)}, "in that order"),
        (layer(XY), {"k_range": (0, 2.5)}, "whole number"),
        (layer(XY), {"k_range": [1, 2, 3]}, "a pair"),
        (layer(XY), {"k_range": (1, 10**6)}, "the limit is"),
        (layer(XY), {"isotropic": "no"}, "isotropic"),
    ],
)
def test_bad_input_is_refused(make, X, options, words):
    with pytest.raises(geomrf.InputError, match=words):
        make(**options).fit(X)


def test_too_many_points_are_refused(make, monkeypatch):
    monkeypatch.setattr("geomrf.points.cluster.frame.MOST_POINTS", 99)
    with pytest.raises(geomrf.LimitError, match="up to 99 points"):
        make().fit(layer(XY))


def test_doubtful_fits_warn(make):
    limited = quietly(make(window=SQUARE.buffer(500), k_range=(1, 4)), layer(XY))
    assert any("piles against its upper limit" in text for text in limited.summary().warnings)
    scattered = quietly(make(window=SQUARE), layer(np.random.default_rng(0).uniform(0, 1000, (80, 2))))
    assert any("uniformly" in text for text in scattered.summary().warnings)


def test_five_points_and_no_window_give_a_finite_fit(make):
    model = quietly(make(k_range=None), layer(XY[:5]))
    assert np.isfinite(model.conf_int()).all(axis=None) and "convex hull" in str(model.summary())


def test_copies_and_workers_change_nothing(fitted, tmp_path):
    fitted.save(tmp_path / "model")
    refitted = clone(fitted).set_params(n_jobs=2).fit(layer(XY))
    for copy in (geomrf.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted)), refitted):
        assert str(copy.summary()) == str(fitted.summary())
        for call in (
            lambda m: m.predict_layer(),
            lambda m: m.ellipses(),
            lambda m: m.sample(),
            lambda m: m.k_table(),
        ):
            pd.testing.assert_frame_equal(call(copy), call(fitted), check_exact=True)
        xr.testing.assert_identical(*(each.predict_layer(resolution=50) for each in (copy, fitted)))


def test_export_and_plot(make, tmp_path):
    model = make().fit(layer(XY + SHIFT, UTM))
    model.to_file(tmp_path / "fit.gpkg")
    model.to_file(tmp_path / "fit.tif")
    assert set(gpd.list_layers(tmp_path / "fit.gpkg")["name"]) == {
        "points",
        "centers",
        "ellipses",
        "window",
    }
    assert gpd.read_file(tmp_path / "fit.gpkg", layer="ellipses").geom_equals(model.ellipses()).all()
    with rioxarray.open_rasterio(tmp_path / "fit.tif", masked=True) as raster:
        x, y = PARENTS[1] + SHIFT
        assert raster.rio.crs == UTM and raster.sel(band=1).sel(x=x, y=y, method="nearest") > 0.004
    figure = model.plot()
    assert {"Number of clusters", "Direction of the long axis"} < {ax.get_title() for ax in figure.axes}
    plt.close("all")


def test_samples_without_a_fit_have_the_given_dispersal(make):
    params = {"gamma": 3, "phi": np.pi / 6, "psi": 3.0, "k": 4}
    model = make(window=gpd.GeoSeries([SQUARE.buffer(1e4)], crs=UTM))
    drawn = model.sample(n_samples=2, params=params, n_points=5000)
    assert (
        drawn.crs == UTM
        and drawn.groupby("sample")["cluster"].agg(["size", "nunique"]).to_numpy().tolist() == [[5000, 4]] * 2
    )
    xy = drawn.get_coordinates()
    residuals = xy - xy.groupby([drawn["sample"], drawn["cluster"]]).transform("mean")
    np.testing.assert_allclose(residuals.cov(), COVARIANCE / 100, rtol=4 * np.sqrt(2.8 / 10_000))
    for bad, words in (
        ({**params, "gamma": 0.5}, "at least 1"),
        ({"psi": 1}, "keys"),
        ({**params, "psi": 1e15}, "wider"),
    ):
        with pytest.raises(geomrf.InputError, match=words):
            model.sample(params=bad, n_points=5)
    with pytest.raises(geomrf.InputError, match="n_points"):
        model.sample(params=params)


def test_samples_of_a_fit_follow_its_density_and_an_edited_parameter(fitted):
    larger = fitted.sample(shapely.box(0, 0, 2000, 2000))
    assert len(larger) == 400 and larger["cluster"].nunique() in (20, 24)
    edited = fitted.params_
    assert len(fitted.sample(layer(XY[:30]), params=edited)) == 30
    edited["psi"] = 1e-6
    tight = fitted.sample(params=edited)
    assert tight.get_coordinates().groupby(tight["cluster"]).std().max(axis=None) < 0.01


def test_corrected_samples_are_as_dense_at_the_edge_as_inside():
    params = {"sigma11": 1e4, "sigma22": 1e4, "sigma12": 0, "k": 400}
    drawn = bayes(window=SQUARE, edge="correct").sample(n_samples=40, params=params, n_points=500)
    shares = (~drawn.within(SQUARE.buffer(-50))).groupby(drawn["sample"]).mean()
    assert abs(shares.mean() - 0.19) < 4 * shares.sem() < 0.02
