"""Estimates, errors and likelihoods against quadrature, closed forms and known truths."""

import functools

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import ndimage, special, stats
from scipy.linalg import block_diag

import geomrf
from geomrf import FitWarning, SpatialBetaBinomial
from tests.beta_binomial.cases import WEIGHTS, forest, named, simulated_raster
from tests.beta_binomial.exact import Quadrature, derivatives
from tests.layers import graph_of, raster

PLOTS, GRAPH, FOREST_WEIGHTS = forest()


@functools.cache
def forest_fit(method="ml", **options):
    model = SpatialBetaBinomial(trials="trees", neighbors=GRAPH, method=method, random_state=0, **options)
    return model.fit(PLOTS, "damaged")


def forest_loglik(params):
    return Quadrature(FOREST_WEIGHTS).loglik(params, PLOTS["damaged"].to_numpy(), PLOTS["trees"].to_numpy())


def test_quadrature_gives_the_reference_values():
    assert forest_loglik([2.875, 5.296, 3.985]) == pytest.approx(-67.651, abs=1e-3)
    assert forest_loglik([4.121, 6.524, 4.489]) - 144.449 == pytest.approx(-212.895, abs=2e-3)


@pytest.mark.parametrize("method", ["ml", "sa", "mcml"])
def test_forest_health(method):
    model = forest_fit(method)
    assert model.converged_
    assert forest_loglik(model.params_) > -67.651 - 0.02
    assert model.std_errors_.to_numpy() == pytest.approx([2.05, 3.16, 3.45], rel=0.15)
    assert abs(model.loglik_ - forest_loglik(model.params_)) < 4.5 * model.loglik_error_ < 0.1
    assert np.all(np.abs(model.params_ - [2.875, 5.296, 3.985]) < 4.5 * model.mc_errors_)


def test_independence_fit_and_test():
    model = forest_fit()
    test = model.independence_test()
    assert model.independence_["estimate"].to_numpy() == pytest.approx([2.447, 6.161], abs=1e-3)
    assert test["loglik_independence"] == pytest.approx(-68.816, abs=1e-3)
    assert abs(test["statistic"] - 2.33) < 4.5 * test["mc_error"] + 0.005
    assert test["p_value"] == pytest.approx(stats.chi2.sf(test["statistic"], 1) / 2)
    assert f"likelihood ratio {test['statistic']:.2f}" in str(model.summary())

    def loglik(at):
        return stats.betabinom.logpmf(PLOTS["damaged"], PLOTS["trees"], *at + 1).sum()

    hessian = derivatives(loglik, model.independence_["estimate"].to_numpy(), 1e-3)[1]
    assert model.independence_["std_error"].to_numpy() == pytest.approx(
        np.diag(np.linalg.inv(-hessian)) ** 0.5, rel=1e-3
    )


def test_wald_region_and_intervals():
    model, names = forest_fit(), ["eta", "alpha1"]
    away = shapely.get_coordinates(model.wald_region(*names, level=0.9)) - model.params_[names].to_numpy()
    distances = np.sum(away @ np.linalg.inv(model.cov_params_.loc[names, names]) * away, axis=1)
    assert distances == pytest.approx(stats.chi2.ppf(0.9, 2))
    assert model.conf_int().loc["eta"].tolist() == pytest.approx(
        [0, model.params_["eta"] + 1.96 * model.std_errors_["eta"]], rel=1e-4
    )
    with pytest.raises(geomrf.InputError, match="two different"):
        model.wald_region("eta", "eta")


def test_importance_sampling_raises_its_sample_size_from_a_far_start():
    options = {"method": "mcml", "mc_samples": 2000, "start": named((1, 1, 0.5)), "random_state": 1}
    model = SpatialBetaBinomial(trials="trees", neighbors=GRAPH, **options).fit(PLOTS, "damaged")
    first, last = model.trace_.iloc[1], model.trace_.iloc[-1]
    assert model.converged_ and first["samples"] == 2000 and last["samples"] > 20_000
    assert last["trace_ratio"] == pytest.approx(np.sum(model.mc_errors_**2) / np.sum(model.std_errors_**2))
    assert last["trace_ratio"] <= 0.025**2 and last["effective_size"] >= 1000
    assert forest_loglik(model.params_) > -67.651 - 0.02
    assert "draws effective" in str(model.summary())


def test_degenerate_weights_are_never_called_converged():
    layer = simulated_raster(16, named((2, 6, 3)))
    model = SpatialBetaBinomial(
        trials="trials", method="mcml", mc_samples=4000, precision=0.9, random_state=0
    )
    with pytest.warns(FitWarning, match="degenerate"):
        assert not model.fit(layer, "hits").converged_


@pytest.mark.parametrize("method", ["sa", "mcml"])
@pytest.mark.parametrize(("construction", "eta"), [("cross", 2.5), ("matched", -2.0), ("summed", -1.0)])
def test_each_construction_with_a_covariate_reaches_the_exact_maximum(construction, eta, method):
    weights, rng = block_diag(*[WEIGHTS] * 8), np.random.default_rng(0)
    table = pd.DataFrame({"trials": rng.integers(0, 150, len(weights)), "x": rng.normal(5, 2, len(weights))})
    options = {
        "trials": "trials",
        "covariates": ["x"],
        "construction": construction,
        "neighbors": graph_of(weights),
    }
    drawn = SpatialBetaBinomial(**options).sample(
        table, params=named((1, 3, 0.2, eta), "x"), random_state=rng
    )
    model = SpatialBetaBinomial(**options, method=method, precision=0.05, random_state=0).fit(
        drawn, "sample_0"
    )
    exact = Quadrature(weights, construction, reach=3.5, nodes=85)

    def loglik(at):
        return exact.loglik(
            at, drawn["sample_0"].to_numpy(), table["trials"].to_numpy(), table[["x"]].to_numpy()
        )

    gradient, hessian = derivatives(loglik, model.params_.to_numpy(), 2e-3)
    assert model.converged_ and model.params_["eta"] != 0
    assert np.all(np.abs(np.linalg.solve(hessian, gradient)) < 4.5 * 0.05 * model.std_errors_)
    assert model.std_errors_.to_numpy() == pytest.approx(np.diag(np.linalg.inv(-hessian)) ** 0.5, rel=0.15)
    assert abs(model.loglik_ - loglik(model.params_)) < 4.5 * model.loglik_error_


def test_recovery_on_a_large_raster():
    truth = named((2, 8, 0.3, 2), "slope")
    layer = simulated_raster(100, truth, covariates=["slope"])
    model = SpatialBetaBinomial(trials="trials", covariates=["slope"], precision=0.1, random_state=0).fit(
        layer, "hits"
    )
    assert model.converged_ and model.std_errors_["eta"] < 0.2
    assert np.all(np.abs(model.params_ - pd.Series(truth)) < 3.5 * model.std_errors_)


@pytest.mark.parametrize("method", ["ml", "sa", "mcml"])
def test_an_estimate_on_the_boundary_is_the_independence_fit(method):
    layer = simulated_raster(6, named((3, 3, -1)), construction="matched")
    model = SpatialBetaBinomial(trials="trials", method=method, random_state=0).fit(layer, "hits")
    assert model.converged_ and model.params_["eta"] == 0
    assert model.params_[:2].tolist() == model.independence_["estimate"].tolist()
    assert model.independence_test()[["statistic", "p_value"]].tolist() == [0, 1]
    assert np.all(model.std_errors_[:2] >= 0.95 * model.independence_["std_error"])
    a, b = model.params_["alpha1"] + 1 + layer["hits"], model.params_["alpha2"] + 31 - layer["hits"]
    found = model.predict_layer(threshold=0.4)
    assert found["prediction"].values == pytest.approx((a / (a + b)).values)
    assert found["upper"].values == pytest.approx(stats.beta.ppf(0.975, a, b))
    assert found["exceedance"].values == pytest.approx(stats.beta.sf(0.4, a, b))


@pytest.mark.filterwarnings("ignore:The rates of neighbours")
def test_rates_near_one_mirror_those_near_zero():
    counties = geomrf.datasets.load_nc_sids()
    model = SpatialBetaBinomial(trials="BIR74", random_state=0)
    low = model.fit(counties, "SID74").params_, model.mc_errors_
    high = model.fit(counties, counties["BIR74"] - counties["SID74"]).params_.iloc[[1, 0, 2]].to_numpy()
    assert model.converged_ and np.all(np.abs(high - low[0]) < 4.5 * np.sqrt(2) * low[1])


def test_a_field_smoother_than_the_model_warns_and_stays_in_its_phase():
    rng = np.random.default_rng(0)
    smooth = ndimage.gaussian_filter(rng.normal(size=(20, 20)), 3)
    layer = raster(hits=rng.binomial(20_000, special.expit(-6 + 0.5 * smooth / smooth.std())))
    with pytest.warns(FitWarning, match="limit of what this model can express"):
        model = SpatialBetaBinomial(trials=20_000, random_state=0).fit(layer, "hits")
    assert model.params_["alpha2"] > model.params_["alpha1"] and model.std_errors_.notna().all()
    assert model.sample()["rate_0"].values.mean() == pytest.approx(
        layer["hits"].values.mean() / 20_000, rel=0.2
    )


@pytest.mark.parametrize(
    ("hits", "message"), [([5, 5, 6, 4], "no more than binomial"), ([0, 20, 20, 0], "same outcome")]
)
def test_spreads_without_a_finite_estimate_warn(hits, message):
    layer = raster(hits=np.resize(hits, (9, 9)))
    with pytest.warns(FitWarning, match=message):
        model = SpatialBetaBinomial(trials=20).fit(layer, "hits")
    assert not model.converged_
    assert model.predict().values.mean() == pytest.approx(layer["hits"].values.mean() / 20, abs=1e-3)


def test_results_do_not_depend_on_workers():
    assert forest_fit("mcml", n_jobs=2).params_.equals(forest_fit("mcml").params_)
    layer = simulated_raster(45, named((2, 8, 2)))
    one, two = (
        SpatialBetaBinomial(trials=30, precision=0.5, random_state=0, n_jobs=n).fit(layer, "hits")
        for n in (1, 2)
    )
    assert one.params_.equals(two.params_)


def test_errors_on_the_boundary_are_exact_and_the_intervals_agree():
    layer = simulated_raster(
        12, named((3, 3, 0.4, -1), "slope"), construction="matched", covariates=["slope"]
    )
    one, two = (
        SpatialBetaBinomial(trials="trials", covariates=["slope"], random_state=seed).fit(layer, "hits")
        for seed in (0, 1)
    )
    assert one.params_["eta"] == 0 and one.cov_params_.equals(two.cov_params_)
    slope = layer["slope"].values.ravel()

    def loglik(at):
        mean = special.expit(np.log((at[0] + 1) / (at[1] + 1)) + at[2] * (slope - slope.mean()))
        total = at[0] + at[1] + 2
        return stats.betabinom.logpmf(
            layer["hits"].values.ravel(), 30, total * mean, total * (1 - mean)
        ).sum()

    hessian = derivatives(loglik, one.params_.to_numpy()[:3], 1e-3)[1]
    assert one.std_errors_[:3].to_numpy() == pytest.approx(np.diag(np.linalg.inv(-hessian)) ** 0.5, rel=1e-4)
    for model in (one, forest_fit()):
        assert model.conf_int().equals(model.conf_int(kind="wald"))


def test_dependence_that_eta_cannot_show_warns():
    """Rare events over sites with uneven numbers of neighbours."""
    rng = np.random.default_rng(0)
    xy = rng.random((170, 2))
    cov = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 0.15)
    hits = rng.binomial(3000, special.expit(-6 + 0.4 * rng.multivariate_normal(np.zeros(170), cov)))
    layer = gpd.GeoDataFrame({"hits": hits}, geometry=shapely.points(xy))
    with pytest.warns(FitWarning) as caught:
        SpatialBetaBinomial(trials=3000, random_state=0).fit(layer, "hits")
    assert any("eta and its test show little of it" in str(one.message) for one in caught)
