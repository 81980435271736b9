from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.optimize import minimize

import geomrf
from geomrf.inference import newton
from geomrf.lattice.driver.pseudolikelihood import maximise
from geomrf.lattice.families.bivariate.family import BivariateFamily
from tests.bivariate.exact import COVARIATES, parameters, pseudo_loglik, simulated, small_graph

PAIR = ("present", "cover")


def field_of(layer, **options):
    data = geomrf.BivariateMRF(**{**COVARIATES, **options})._prepare(layer, PAIR)
    return BivariateFamily(data).for_fitting(), data


def plain_objective(raster, inner=np.s_[:, :]):
    """The pseudo-likelihood of a full raster, written out."""
    shape, table = raster["a"].shape, raster.to_dataframe(["y", "x"])
    lines = [np.eye(size, k=1) + np.eye(size, k=-1) for size in shape]
    weights = np.kron(lines[0], np.eye(shape[1])) + np.kron(np.eye(shape[0]), lines[1])
    y, z = table["present"].to_numpy(), table["cover"].to_numpy()
    return lambda params: pseudo_loglik(table, weights, params, y, z).reshape(*shape, 2)[inner].sum()


def test_lado_wheat_gives_the_reference_values(reference):
    table = reference("lado_wheat_2011_full_irrigation.csv")
    plots = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["col"], table["row"]))
    late = (plots["days_to_heading"] > 78).where(plots["days_to_heading"].notna())
    model = geomrf.BivariateMRF(binary_covariates=["tkw"], gaussian_covariates=["tkw"])
    model.fit(plots, (late, plots["yield"] / 1000))
    expected = [7.0129, -0.14553, 0.3250, 7.3312, 0.00928, 0.2325, 1.4199, 0.2410]
    np.testing.assert_allclose(model.params_, expected, rtol=5e-4)
    assert "-1699.406" in str(model.summary())
    assert 2 * 780 * model.score(plots, (late, plots["yield"] / 1000)) == pytest.approx(-1699.406, abs=1e-3)


@given(st.integers(0, 10**6), st.sampled_from([12, 140]), st.sampled_from([0.0, 0.03]))
def test_value_and_derivatives_are_those_of_the_conditionals(seed, count, share):
    rng = np.random.default_rng(seed)
    table, weights, graph = small_graph(count, seed % 3, density=3 / count)
    y, z = rng.permutation(count) % 2 * 1.0, rng.normal(50, 4, count)
    y[rng.random(count) < share], z[rng.random(count) < share] = np.nan, np.nan
    field, data = field_of(table.assign(present=y, cover=z), neighbors=graph, missing="latent")
    theta = rng.normal(size=8) * field.bounds.scale
    terms, params = (
        field.pseudolikelihood()(theta),
        dict(zip(field.names, field.to_user(theta)[0], strict=True)),
    )
    logs = pseudo_loglik(table, weights, params, np.nan_to_num(y), np.nan_to_num(z))
    gaps = np.isnan([y, z]).T
    known = ~gaps.any(axis=1)[:, None] & (weights @ gaps == 0)
    assert terms.value == pytest.approx(logs[known].sum())
    for step, slope, row in zip(1e-5 * np.eye(8), terms.gradient, terms.information, strict=True):
        above, below = field.pseudolikelihood()(theta + step), field.pseudolikelihood()(theta - step)
        assert (above.value - below.value) / 2e-5 == pytest.approx(slope, rel=1e-5, abs=1e-5)
        np.testing.assert_allclose((below.gradient - above.gradient) / 2e-5, row, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(field.scores(theta).sum(axis=0), terms.gradient, atol=1e-8)
    part = rng.random(count) < 0.5
    for whole, one, other in zip(
        terms, field.pseudolikelihood(part)(theta), field.pseudolikelihood(~part)(theta), strict=True
    ):
        np.testing.assert_allclose(one + other, whole, atol=1e-8)
    halves = field.score_variance(theta, part) + field.score_variance(theta, ~part)
    np.testing.assert_allclose(halves, field.score_variance(theta), atol=1e-7)
    rebuilt = field.builder()(data)
    assert rebuilt.pseudolikelihood()(theta).value == pytest.approx(terms.value)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"interior": True},
        {"fixed": {"rho": 0}},
        {"fixed": {"binary:eta": 0, "gaussian:eta": 0}},
        {"fixed": {"binary:eta": 0, "gaussian:eta": 0, "rho": 0}},
        {"fixed": {"binary:intercept": -1, "gaussian:b": -0.3, "gaussian:sigma2": 2}},
        {"fixed": {"gaussian:intercept": 3, "rho": 0.3}, "interior": True},
    ],
    ids=str,
)
def test_estimate_is_the_maximum_that_a_general_optimiser_finds(options):
    raster = simulated((11, 13))
    raster = raster.assign(a=raster["a"] + 2, b=3 * raster["b"] - 4)
    model, fixed = geomrf.BivariateMRF(**options, **COVARIATES).fit(raster, PAIR), options.get("fixed", {})
    objective = plain_objective(raster, np.s_[1:-1, 1:-1] if "interior" in options else np.s_[:, :])
    free = model.params_.drop(list(fixed))
    found = minimize(lambda x: -objective({**dict(zip(free.index, x, strict=True)), **fixed}), 0.9 * free)
    np.testing.assert_allclose(free, found.x, atol=2e-4)
    assert model.params_[list(fixed)].to_dict() == fixed
    assert (model.std_errors_[list(fixed)] == 0).all() and (model.std_errors_[free.index] > 0).all()
    assert f"{-found.fun:.2f}"[:-1] in str(model.summary())


def test_the_highest_of_several_maxima_is_found():
    rng, trapped = np.random.default_rng(0), 0
    for seed in range(8):  # On a torus no edge anchors the trend, so strong dependence often gives several.
        raster = simulated((16, 16), seed, parameters(1.3, 0.2, 0.6, 1.0, (0.5, 0.5)), boundary="torus")
        field = field_of(raster, boundary="torus")[0]
        start, objective = field.independent_fit(), field.pseudolikelihood()
        found = maximise(field, objective, start)
        for shift in rng.normal(0, 2, (15, 8)) * field.bounds.scale:
            other = newton.maximise(objective, start + shift, field.bounds)
            if field.feasible(other.theta):
                assert other.expansion.value < found.expansion.value + 1e-6
        trapped += (
            newton.maximise(objective, start, field.bounds).expansion.value < found.expansion.value - 1e-4
        )
    assert trapped


def test_a_smooth_response_stops_at_the_limit_of_eta_with_a_warning():
    raster = simulated((15, 15))
    raster["cover"] = raster["cover"].copy(
        data=ndimage.gaussian_filter(raster["cover"], 1.5, mode="constant")
    )
    raster["cover"] -= 2 * ndimage.gaussian_filter(np.ones((15, 15)), 1.5, mode="constant")
    with pytest.warns(geomrf.FitWarning) as caught:
        model = geomrf.BivariateMRF(random_state=0, n_bootstrap=50).fit(raster, PAIR)
    assert any("0.1% of its limit" in str(warning.message) for warning in caught)
    limit = 1 / (4 * np.cos(np.pi / 16))
    assert model.params_["gaussian:eta"] == pytest.approx(0.999 * limit)
    assert model.conf_int().loc["gaussian:eta", "upper"] <= limit * (1 + 1e-12)
    objective = plain_objective(raster)
    assert objective({**model.params_, "gaussian:eta": 1.001 * limit}) > objective(model.params_)
    for name in model.params_.index.drop("gaussian:eta"):
        for factor in (0.99, 1.01):
            assert objective({**model.params_, name: factor * model.params_[name]}) < objective(model.params_)
    assert np.isfinite(model.sample()["gaussian_sample_0"]).all()


def test_the_estimated_variance_of_the_score_is_its_real_variance():
    table, weights, graph = small_graph(40, density=0.06)
    params = parameters(0.4, 0.9 / np.linalg.eigvalsh(weights)[-1], 0.7)
    table = table.assign(present=np.arange(40) % 2, cover=np.arange(40.0) % 7, chosen=np.arange(40) % 5 > 0)
    field = replace(field_of(table, neighbors=graph)[0], interior="chosen")
    theta, rng = field.from_user(np.array(list(params.values()))), np.random.default_rng(0)
    chain, differences = field.chain(theta, rng), []
    for _ in range(3000):
        chain.advance(30)
        drawn = replace(field, data=field.data.with_values(*field.realise(theta, chain.state, rng).values()))
        vars(drawn)["chosen"] = field.chosen
        score = drawn.pseudolikelihood()(theta).gradient
        differences.append(np.outer(score, score) - drawn.score_variance(theta))
    assert np.abs(np.mean(differences, axis=0) / np.std(differences, axis=0)).max() < 4.2 / np.sqrt(3000)


def test_bootstrap_agrees_with_the_sandwich_and_does_not_depend_on_workers():
    raster, options = simulated((30, 30)), {"errors": "bootstrap", "n_bootstrap": 300, "random_state": 0}
    one, two = (geomrf.BivariateMRF(n_jobs=n, **options, **COVARIATES).fit(raster, PAIR) for n in (1, 2))
    assert one.cov_params_.equals(two.cov_params_)
    sandwich = geomrf.BivariateMRF(**COVARIATES).fit(raster, PAIR)
    assert "sandwich" in str(sandwich.summary())
    # Each is off by about 1 / sqrt(600), so this is 3.5 standard errors of their ratio.
    np.testing.assert_allclose(one.std_errors_, sandwich.std_errors_, rtol=0.2)
    basic, percentile = (one.conf_int(kind=kind) for kind in ("basic", "percentile"))
    np.testing.assert_allclose(basic["lower"] + percentile["upper"], 2 * one.params_)
    assert ((percentile["lower"] < one.params_) & (one.params_ < percentile["upper"])).all()


def test_interior_sites_of_polygons_and_of_a_column_are_those_of_the_raster():
    raster = simulated((10, 12))
    expected = geomrf.BivariateMRF(interior=True, **COVARIATES).fit(raster, PAIR).params_
    table = raster.to_dataframe().reset_index()
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    cells = shapely.box((x - 0.5) ** 2, y - 0.5, (x + 0.5) ** 2, y + 0.5)  # Uneven widths make them no grid.
    layer = gpd.GeoDataFrame(table.assign(core=(x > 1) & (x < 11) & (y > 1) & (y < 9)), geometry=cells)
    for interior in (True, "core"):
        found = geomrf.BivariateMRF(interior=interior, **COVARIATES).fit(
            layer.sample(frac=1, random_state=0), PAIR
        )
        np.testing.assert_allclose(found.params_, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="name of a column"):
        geomrf.BivariateMRF(interior=True, neighbors="delaunay").fit(layer.set_geometry(layer.centroid), PAIR)
    with pytest.raises(ValueError, match="only to method='mple'"):
        geomrf.BivariateMRF(interior=True, method="ml").fit(raster, PAIR)
    with pytest.raises(ValueError, match="Only 0 sites are interior"):
        geomrf.BivariateMRF(interior=True).fit(raster.isel(y=[0, 1]), PAIR)
