"""Predictions against quadrature, and the way from a file to a file."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid

import geomrf
from geomrf import SpatialBetaBinomial
from tests.beta_binomial.cases import forest, named, simulated_raster
from tests.beta_binomial.exact import Quadrature

PLOTS, GRAPH, WEIGHTS = forest()
EXACT = Quadrature(WEIGHTS, nodes=101)
# The 10,000 sweeps of a prediction are worth more than a quarter as many independent draws here.
DRAWS = 2500


@pytest.fixture(scope="module")
def model():
    plots = PLOTS.astype(float)
    plots.loc[[5, 10], "damaged"] = np.nan
    plots.loc[[16, 25]] = 0
    return SpatialBetaBinomial(trials="trees", neighbors=GRAPH, missing="latent", random_state=0).fit(
        plots, "damaged"
    )


def counts_of(model):
    plots = model.predict_layer()
    return plots["damaged"].fillna(0).to_numpy(), plots["trees"].where(plots["damaged"].notna(), 0).to_numpy()


def test_rates_and_counts_also_where_there_are_no_data(model):
    (alpha1, alpha2, eta), (hits, trials) = model.params_, counts_of(model)
    layer = model.predict_layer(level=0.8, threshold=0.3)
    assert layer["prediction"].equals(model.predict())
    for site, (_, row) in enumerate(layer.iterrows()):
        chances = EXACT.marginal([site], alpha1 + hits, alpha2 + trials - hits, eta)
        mean = chances @ EXACT.rates
        spread, below = np.sqrt(chances @ (EXACT.rates - mean) ** 2), cumulative_trapezoid(chances, initial=0)
        assert abs(row["prediction"] - mean) < 4.5 * spread / np.sqrt(DRAWS)
        assert row["std"] == pytest.approx(spread, rel=4.5 / np.sqrt(2 * DRAWS))
        for value, wanted in ((row["lower"], 0.1), (row["upper"], 0.9), (0.3, 1 - row["exceedance"])):
            found = np.interp(value, EXACT.rates, below)
            assert abs(found - wanted) < 4.5 * np.sqrt(max(found * (1 - found), 0.01) / DRAWS)
        prior = EXACT.marginal([site], alpha1, alpha2, eta)
        trend = prior @ EXACT.rates
        assert abs(row["trend"] - trend) < 4.5 * np.sqrt(prior @ (EXACT.rates - trend) ** 2 / DRAWS)
        m = row["trees"]
        square = chances @ (m * EXACT.rates * (1 - EXACT.rates) + (m * EXACT.rates) ** 2)
        assert row["predicted_count"] == pytest.approx(m * row["prediction"])
        assert row["predicted_count_std"] == pytest.approx(
            np.sqrt(square - (m * mean) ** 2), rel=4.5 / np.sqrt(2 * DRAWS)
        )
    assert layer.index[layer["observed"].isna()].tolist() == [5, 10, 16, 25]


def test_without_counts_the_prediction_is_the_trend(model):
    bare = model.predict_layer(PLOTS[[]])
    assert np.all(np.abs(bare["prediction"] - bare["trend"]) < 4.5 * bare["std"] * np.sqrt(2 / DRAWS))
    assert bare["predicted_count"].isna().all()


def test_score_leaves_each_count_out(model):
    hits, trials, exact = (
        PLOTS["damaged"].to_numpy(),
        PLOTS["trees"].to_numpy(),
        Quadrature(WEIGHTS, nodes=51),
    )
    rest = [exact.loglik(model.params_, hits * others, trials * others) for others in 1 - np.eye(len(hits))]
    wanted = exact.loglik(model.params_, hits, trials) - np.mean(rest)
    # A site's log weights spread by less than one, and the mean is over 18 independent components.
    assert abs(model.score(PLOTS, "damaged") - wanted) < 4.5 / np.sqrt(18 * DRAWS / 2)


def test_implied_correlations(model):
    table = model.implied_correlations([(20, 22), (29, 30), (6, 9), (19, 32), (1, 2)])
    assert table.iloc[-1].tolist() == [1, 2, 0, 0]
    for first, second, rate, count in table[:-1].itertuples(index=False):
        joint, trials = (
            EXACT.marginal([first - 1, second - 1], *model.params_),
            PLOTS.loc[[first, second], "trees"],
        )
        margins = np.array([joint.sum(axis=1), joint.sum(axis=0)])
        mean, square = margins @ EXACT.rates, margins @ EXACT.rates**2
        covariance = EXACT.rates @ joint @ EXACT.rates - mean.prod()
        variances = trials * (mean - square) + trials**2 * (square - mean**2)
        assert abs(rate - covariance / np.sqrt(np.prod(square - mean**2))) < 4.5 / np.sqrt(DRAWS)
        assert count / rate == pytest.approx(
            trials.prod() * np.sqrt(np.prod((square - mean**2) / variances)), rel=4.5 / np.sqrt(DRAWS)
        )
    assert len(model.implied_correlations()) == 23
    with pytest.raises(geomrf.InputError, match="no sites with the ids 99"):
        model.implied_correlations([(1, 99)])


def test_intervals_cover_the_true_rates_of_a_raster_with_gaps():
    layer = simulated_raster(40, named((4, 2000, 60)), trials=4000)
    gaps = np.random.default_rng(0).random((40, 40)) < 0.2
    model = SpatialBetaBinomial(trials="trials", missing="latent", precision=0.1, random_state=0)
    found = model.fit(layer.assign(hits=layer["hits"].where(~gaps)), "hits").predict_layer(level=0.9)
    covered = ((found["lower"] < layer["rate"]) & (layer["rate"] < found["upper"])).values
    for part in (gaps, ~gaps):
        assert abs(covered[part].mean() - 0.9) < 4.5 * np.sqrt(0.09 / part.sum())


@pytest.mark.parametrize("method", ["ml", "mcml"])
def test_sids_from_file_to_file_and_back(tmp_path, method):
    counties = geomrf.datasets.load_nc_sids()
    with pytest.warns(geomrf.FitWarning, match="eta and its test show little"):
        model = SpatialBetaBinomial(trials="BIR74", method=method, random_state=0).fit(counties, "SID74")
    model.to_file(tmp_path / "sids.gpkg")
    layer = gpd.read_file(tmp_path / "sids.gpkg")
    assert (
        model.converged_ and layer.crs == counties.crs and layer["NAME"].tolist() == counties["NAME"].tolist()
    )
    assert (layer["lower"] > 0).all() and (layer["observed"] == 0).sum() == 13
    assert layer["prediction"].std() < layer["observed"].std() / 2
    assert layer["predicted_count"].sum() == pytest.approx(counties["SID74"].sum(), rel=0.01)
    model.save(tmp_path / "sids.geomrf")
    loaded = geomrf.load(tmp_path / "sids.geomrf")
    assert loaded.predict().tolist() == layer["prediction"].tolist()
    assert str(loaded.summary()) == str(model.summary())
    pd.testing.assert_frame_equal(loaded.sample(), model.sample())


def test_plot(model):
    figure = model.plot()
    assert "Smoothed rate" in [ax.get_title() for ax in figure.axes]
    plt.close(figure)
