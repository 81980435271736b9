"""Predictive distributions against closed forms, and against simulation by a separate route."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import geomrf
from geomrf.diagnostics.scores import crps_mixture
from geomrf.surfaces.dirichlet import pairs, predictive
from geomrf.surfaces.dirichlet.simulation import ConditionalSimulator
from geomrf.surfaces.kriging.normal_mixtures import crps, describe
from geomrf.surfaces.stations.predictor import Targets
from geomrf.surfaces.stations.query import pair_density
from tests.surfaces.conftest import fit, network

VARIANTS = {
    "local": {},
    "local, dynamic": {"dynamic": True},
    "local, varying": {"selection_mean": "varying", "nu": 2.0, "correlation": "matern"},
    "global": {"selection": "global"},
    "global, dynamic": {"selection": "global", "dynamic": True},
    "independent": {"selection": "independent"},
    "independent, dynamic": {"selection": "independent", "dynamic": True},
    "common": {"selection": "common"},
}
PLACES = np.array([[0.1, 0.2], [0.25, 0.1]])


@given(st.integers(0, 10_000), st.integers(1, 6), st.floats(0.001, 0.999))
def test_summaries_of_a_mixture(seed, count, p):
    rng = np.random.default_rng(seed)
    parts = np.array(
        [[rng.dirichlet(np.ones(count)), rng.normal(0, 8, count), rng.uniform(0.1, 3, count)]], np.float32
    )
    (weights, means, stds), x = parts[0].astype(float), rng.normal(0, 5)
    mean, std, quantile, above, density = describe(parts, np.array([p]), np.array([[x]]))[0]
    assert mean == pytest.approx(weights @ means, abs=1e-5)
    assert std**2 == pytest.approx(weights @ ((means - mean) ** 2 + stds**2), rel=1e-5)
    assert weights @ stats.norm.cdf(quantile, means, stds) == pytest.approx(p, abs=1e-5)
    assert above == pytest.approx(weights @ stats.norm.sf(x, means, stds), abs=1e-6)
    assert density == pytest.approx(weights @ stats.norm.pdf(x, means, stds), abs=1e-5)
    assert crps(parts, np.array([x]))[0] == pytest.approx(crps_mixture(x, means, stds, weights), rel=1e-4)


@pytest.mark.parametrize("name", VARIANTS)
def test_mixtures_pair_densities_and_realisations_agree(name):
    data = network()
    data["value"] += 8 * (data.geometry.x > 450_000) * (data["date"].dt.day % 3 == 0)
    predictor = fit(data, **VARIANTS[name])._predictor
    draw = predictor.draws[0]
    draw = replace(draw, gamma=0.3 * predictor.model.dynamic, sigma2=1.0, range=0.5, selection_range=0.8)
    predictor, rng, size = replace(predictor, draws=[draw] * 150), np.random.default_rng(0), 700
    steps, grid = np.array([3, 10, 3, 10]), np.linspace(-9, 9, 91)
    scenes = [
        ConditionalSimulator(predictor.model, predictor.stations, draw, PLACES, rng)
        for _ in range(size if "vary" in name else 1)
    ]
    samples = np.array([scenes[j % len(scenes)].realise(np.array([0, 0, 1, 1]), steps) for j in range(size)])
    parts = predictor.mixtures(Targets(np.repeat(PLACES, 2, axis=0), steps, np.zeros((4, 1))))
    uniform = describe(parts, np.empty(0), samples.T.copy())[:, 2 : 2 + size]
    assert min(stats.kstest(row, "uniform").pvalue for row in uniform) > 1e-4
    few = replace(predictor, draws=[draw] * 50)
    for j in range(1 if predictor.model.dynamic else 2):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(predictive, "_PAIR_CHOICES", 2000)
            density = (
                pair_density(few, Targets(PLACES, steps[[j, j]], np.zeros((2, 1))), np.array([grid, grid]))
                * 0.2**2
            )
        gap = (samples[:, j] - samples[:, j + 2]) ** 2
        assert density.sum() == pytest.approx(1, abs=0.01)
        # The density has a Monte Carlo error of its own, from 2,000 choices.
        assert abs((density * np.subtract.outer(grid, grid) ** 2).sum() - gap.mean()) < 5 * stats.sem(gap)


@pytest.mark.parametrize(
    "options",
    [{"selection": "independent"}, {"selection": "independent", "dynamic": True}, {"selection": "common"}],
)
def test_gaussian_models_match_a_dense_calculation(options):
    """Given each draw's parameters, the predictive distribution is that of universal kriging."""
    data = network(stations=7, days=6).drop(index=[3, 11]).query("date != '2020-03-27'")
    model = fit(data, covariates=["heat"], draws=400, warmup=100, **options)
    new = network(stations=2, days=8, seed=1).iloc[
        [2, 3, 4, 5, 14, 15]
    ]  # A fitted day, the gap, a later day.
    both, n = pd.concat([data, new]), len(data)
    xy, day = both.get_coordinates().to_numpy(), (both["date"] - both["date"].min()).dt.days.to_numpy()
    means, variances = [], []
    for _, p in model.posterior_.to_dataframe().iterrows():
        gamma = p.get("gamma", 0.0)
        time = (
            gamma ** np.abs(day[:, None] - day)
            * (1 - gamma ** (2 * np.minimum.outer(day, day) + 4))
            / (1 - gamma**2)
        )
        space = p["sigma2"] * np.exp(-cdist(xy, xy) / p["range"])
        covariance = space * (1 if options["selection"] == "common" else time) + p["tau2"] * np.eye(len(xy))
        trend = p["intercept"] + p["heat"] * both["heat"].to_numpy()
        weights = np.linalg.solve(covariance[:n, :n], covariance[:n, n:])
        means.append(trend[n:] + (data["value"].to_numpy() - trend[:n]) @ weights)
        variances.append(np.diag(covariance[n:, n:] - covariance[n:, :n] @ weights))
    layer, std = model.predict_layer(new), np.sqrt(np.mean(variances, axis=0) + np.var(means, axis=0))
    # Each draw adds one independent conditional surface, which carries only part of the variance.
    assert (np.abs(layer["prediction"] - np.mean(means, axis=0)) < 4 * std / np.sqrt(400)).all()
    assert layer["std"].to_numpy() == pytest.approx(std, rel=4 / np.sqrt(2 * 400))


def test_local_predictions_are_calibrated_on_data_from_the_model():
    data = network(stations=24, days=12).drop(columns="value")
    params = {"intercept": 5, "tau2": 0.05, "sigma2": 1, "range": 80_000, "selection_range": 60_000}
    simulator, covered, errors = geomrf.SpatialDirichletProcess(replicate="date"), [], []
    for seed in range(8):
        table = simulator.sample(data, params=params, random_state=seed)
        held = table[table["station"] < 8]
        model = fit(table.drop(held.index), "sample_0", n_surfaces=10, warmup=150, draws=40, thin=3)
        layer = model.predict_layer(held, quantiles=[0.1, 0.9])
        covered.append(layer["sample_0"].between(layer["q10"], layer["q90"]).mean())
        errors.append(model.score(held) - model.score(held.drop(columns="date")))
    assert abs(np.mean(covered) - 0.8) < 3.5 * stats.sem(covered)
    assert np.mean(errors) > 0, "knowing the replicate must help"


def test_regimes_give_a_bimodal_density_and_sharing_falls_with_distance():
    model = fit(network(days=20), covariates=["heat"], warmup=150, draws=30)
    place = gpd.GeoDataFrame({"heat": [20]}, geometry=gpd.points_from_xy([450_000], [5_050_000]))
    density = model.predict_density(place, np.arange(-30, 60, 0.5)).iloc[0]
    assert density.sum() / 2 == pytest.approx(1, abs=0.01) and density[15] < min(density[10], density[20]) / 3
    assert model.params_["heat"] == pytest.approx(0.5, abs=4 * model.std_errors_["heat"])
    shared = model.shared_selection([0, 1e3, 1e5, 1e8])
    assert shared["probability"].iloc[0] > 0.99 and (shared["probability"].diff().dropna() < 0).all()


@pytest.mark.parametrize("mean", ["constant", "varying"])
def test_shared_selection_matches_simulated_labels(mean):
    predictor = fit(network(), selection_mean=mean, nu=2.0)._predictor
    # With a very long range, varying means are those at the stations, which are made equal.
    means = np.broadcast_to(np.linspace(-0.8, 0.3, 5)[:, None], predictor.draws[0].means.shape)
    draw = replace(predictor.draws[0], means=means, selection_range=0.5, mean_range=1e5)
    labels = ConditionalSimulator(
        predictor.model, predictor.stations, draw, PLACES, np.random.default_rng(0)
    ).labels(99, 20_000)
    chance = pairs.shared_selection(replace(predictor, draws=[draw]), cdist(PLACES, PLACES)[0, 1:])
    assert chance.item() == pytest.approx(
        np.mean(labels[:, 0] == labels[:, 1]), abs=4 * 0.5 / np.sqrt(20_000)
    )


def test_simulation_from_parameters_has_the_moments_of_the_model():
    data = network(stations=2, days=2)
    params = {"intercept": 3, "heat": 2, "tau2": 0.5, "sigma2": 2, "range": 1e5, "gamma": 0.5}
    model = geomrf.SpatialDirichletProcess(
        replicate="date", covariates="heat", selection="global", dynamic=True, nu=3
    )
    data = pd.concat([data, data.iloc[:2].assign(date=pd.Timestamp("2020-03-28"))])
    samples = model.sample(data, 2500, params=params, random_state=0).filter(like="sample_").to_numpy()
    z = samples - (3 + 2 * data[["heat"]].to_numpy())
    rho = np.exp(-data.geometry.iloc[0].distance(data.geometry.iloc[1]) / 1e5)
    # Two steps share a surface with probability 1 / (1 + nu).
    for product, expected in (
        (z[0], 0),
        (z[0] ** 2, 2.5 + 0.5),
        (z[0] * z[1], 2.5 * rho),
        (z[0] * z[2], 1.25 + 2 / 4),
    ):
        assert abs(product.mean() - expected) < 4 * stats.sem(product)


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_row_does_not_depend_on_the_others(data, dynamic, monkeypatch):
    model = fit(data, dynamic=dynamic, selection_mean="varying")
    new = network(stations=3, days=12, seed=1).sample(frac=1, random_state=0)
    whole = model.predict_layer(new)
    monkeypatch.setattr("geomrf.surfaces.stations.predictor._BLOCK_ROWS", 5)
    part = model.set_params(n_jobs=2).predict_layer(new.iloc[::2])
    pd.testing.assert_frame_equal(part, whole.iloc[::2], atol=0.01)
