import numpy as np
import pytest
from scipy import integrate, stats
from sklearn.exceptions import NotFittedError

import geomrf
from tests.bivariate.exact import COVARIATES, parameters, simulated
from tests.layers import cells, survey

PAIR = ("present", "cover")


def crps(observed, mean, std):
    below = integrate.quad(lambda t: stats.norm.cdf(t) ** 2, -12, (observed - mean) / std)[0]
    return std * (below + integrate.quad(lambda t: stats.norm.sf(t) ** 2, (observed - mean) / std, 12)[0])


def test_the_full_model_beats_the_reduced_ones_on_its_own_data():
    raster, no_space = (
        simulated((16, 16), params=parameters(0.4, 0.17, 0.7)),
        {"binary:eta": 0, "gaussian:eta": 0},
    )
    options = {
        "full": COVARIATES,
        "separate": {**COVARIATES, "fixed": {"rho": 0}},
        "constant": {"fixed": {"rho": 0, **no_space}},
    }
    models = {
        key: geomrf.BivariateMRF(random_state=0, **own).fit(raster, PAIR) for key, own in options.items()
    }
    table = geomrf.compare(models)
    assert table["n_params"].to_dict() == {"full": 8, "separate": 7, "constant": 3}
    for column in ("aic", "binary_crps", "gaussian_crps"):
        assert table[column].is_monotonic_increasing
    np.testing.assert_allclose(table.loc["constant", ["binary_skill", "gaussian_skill"]], 0, atol=1e-6)
    for kind in ("binary", "gaussian"):
        scores = table[f"{kind}_crps"]
        np.testing.assert_allclose(table[f"{kind}_skill"], 100 * (1 - scores / scores["constant"]), atol=1e-6)


def test_crps_is_the_integral_that_defines_it():
    raster = simulated((3, 4))
    model = geomrf.BivariateMRF(fixed=parameters(), random_state=0, **COVARIATES).fit(raster, PAIR)
    row, layer = geomrf.compare([model]).loc["BivariateMRF"], model.predict_layer()
    each = np.vectorize(crps)(raster["cover"], layer["gaussian_prediction"], layer["gaussian_std"])
    assert row["gaussian_crps"] == pytest.approx(each.mean())
    assert row["binary_crps"] == pytest.approx(
        float(((raster["present"] - layer["binary_prediction"]) ** 2).mean())
    )


def test_one_response_models_compare_across_codings_orders_and_kinds_of_layer():
    raster, quick = survey(8, 9), {"method": "mple", "random_state": 0}
    table = cells(raster).sample(frac=1, random_state=0)
    models = [
        geomrf.Ising(**quick).fit(raster, "present"),
        geomrf.Autologistic(covariates=["slope"], **quick).fit(table, table["present"] > 0),
        geomrf.Autologistic(neighbors=geomrf.KNN(4), **quick).fit(table.reset_index(), "present"),
    ]
    found = geomrf.compare(iter(models))
    assert list(found.index) == ["Ising", "Autologistic 1", "Autologistic 2"]
    assert found["loglik"].tolist() == [model.loglik_ for model in models]
    assert found["skill"].idxmax() == "Autologistic 1"


def test_models_of_different_data_are_refused():
    raster = survey()
    plain = geomrf.AutoNormal().fit(raster, "cover")
    gappy = raster.assign(slope=raster["slope"].where(raster["slope"] < 1))
    for other, message in [
        (geomrf.AutoNormal(covariates=["slope"]).fit(gappy, "cover"), "238 and 2"),
        (geomrf.AutoNormal().fit(raster, 2 * raster["cover"]), "values differ"),
        (geomrf.AutoNormal().fit(raster, raster["cover"].to_numpy()[::-1]), "values differ"),
        (geomrf.Ising(method="mple").fit(raster, "present"), "a binary response"),
        (geomrf.BivariateMRF().fit(raster, PAIR), "two separate models"),
    ]:
        with pytest.raises(ValueError, match=message):
            geomrf.compare([plain, other])


ROUGH = pytest.mark.filterwarnings("ignore::geomrf.FitWarning")  # Only the data of these fits matter.


@ROUGH
def test_point_patterns_need_the_same_points_and_window():
    trees, window = geomrf.datasets.load_redwood_ripley(), geomrf.datasets.load_window("redwood_ripley")

    def fit(points, window):
        return geomrf.ClusterProcess(window=window, k_range=(8, 8), random_state=0).fit(points)

    model = fit(trees, window)
    assert geomrf.compare([model, fit(trees[::-1].geometry, window)])["loglik"].notna().all()
    for other, message in [
        (fit(trees[1:], window), "62 and 61"),
        (fit(trees, window.buffer(1)), "windows differ"),
    ]:
        with pytest.raises(ValueError, match=message):
            geomrf.compare([model, other])


@ROUGH
def test_counts_need_the_same_trials_and_are_not_measurements():
    raster = survey(4, 5)

    def fit(layer):
        return geomrf.SpatialBetaBinomial(trials="trials", precision=0.2, random_state=0).fit(layer, "hits")

    model = fit(raster)
    assert geomrf.compare([model, model])["loglik"].tolist() == [model.loglik_] * 2
    with pytest.raises(ValueError, match="values differ"):
        geomrf.compare([model, fit(raster.assign(trials=raster["trials"] + 1))])
    with pytest.raises(ValueError, match="a count response"):
        geomrf.compare([model, geomrf.AutoNormal().fit(raster, "hits")])


@ROUGH
def test_replicated_measurements_need_the_same_rows():
    wind = geomrf.datasets.load_irish_wind().query("date < '1961-01-09'")

    def fit(rows):
        short = {"chains": 1, "draws": 20, "warmup": 20, "thin": 1, "n_surfaces": 3, "random_state": 0}
        return geomrf.SpatialDirichletProcess(replicate="date", selection="global", **short).fit(rows, "wind")

    model = fit(wind)
    assert geomrf.compare([model, fit(wind[::-1])]).notna().all(axis=None)
    with pytest.raises(ValueError, match="96 and 95"):
        geomrf.compare([model, fit(wind[1:])])
    with pytest.raises(ValueError, match="values differ"):
        geomrf.compare([model, fit(wind.assign(wind=2 * wind["wind"]))])


@pytest.mark.parametrize(
    ("models", "error"),
    [([], ValueError), (geomrf.Ising(), TypeError), ([1], TypeError), ([geomrf.Ising()], NotFittedError)],
)
def test_anything_but_fitted_models_is_refused(models, error):
    with pytest.raises(error):
        geomrf.compare(models)
