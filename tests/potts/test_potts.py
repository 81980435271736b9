"""`Potts` against exact likelihoods and against `Ising`."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scipy.special import logsumexp, softmax

import geomrf
from tests.benchmarks.field_cases import FOLDER, bands
from tests.layers import cells, graph_of, grid_weights, raster, survey
from tests.potts import exact

pytestmark = pytest.mark.filterwarnings("ignore:The model does not fit")
TRUTH = {
    "1:intercept": 0.2,
    "1:slope": 0.5,
    "2:intercept": -0.2,
    "2:slope": -0.4,
    "beta_x": 0.8,
    "beta_y": 0.3,
}


def potts(**options):
    return geomrf.Potts(**{"random_state": 0, "progress": False, **options})


@cache
def simulated():
    X = raster(slope=np.random.default_rng(0).normal(size=(40, 44)))
    return X.assign(cover=potts(covariates=["slope"], directional=True).sample(X, params=TRUTH)["sample_0"])


def newton_step(loglik, params, step=1e-3):
    """The distance from the exact maximum and the exact standard errors, by differences."""
    units = step * np.eye(len(params))

    def gradient(at):
        return np.array([loglik(at + unit) - loglik(at - unit) for unit in units]) / (2 * step)

    cov = np.linalg.inv([(gradient(params - unit) - gradient(params + unit)) / (2 * step) for unit in units])
    return cov @ gradient(params), np.sqrt(np.diag(cov))


@pytest.mark.parametrize(("n_classes", "beta", "method"), [(3, 0.5, "mcml"), (5, 1.7, "sa")])
def test_the_estimate_on_a_strip_is_that_of_the_transfer_matrix(n_classes, beta, method):
    params = {**{f"{k}:intercept": 0 for k in range(1, n_classes)}, "beta": beta}
    cover = potts().sample(raster(blank=np.zeros((3, 120))), params=params)["sample_0"]
    model = potts(method=method).fit(cover)
    weights = [grid_weights(np.ones(cover.shape, bool))]
    seen = exact.statistics(cover.values.reshape(1, -1), n_classes, np.ones((cover.size, 1)), weights)[0]

    def loglik(theta):
        return seen @ theta - exact.strip_log_constant(*cover.shape, np.append(0, theta[:-1]), theta[-1])

    distance, errors = newton_step(loglik, model.params_.to_numpy())
    assert np.all(np.abs(distance) < 0.1 * errors)  # Four times the precision.
    assert model.std_errors_.to_numpy() == pytest.approx(errors, rel=0.1)
    assert model.loglik_ == pytest.approx(loglik(model.params_.to_numpy()), abs=4 * model.loglik_error_)


def test_the_likelihood_beyond_the_abrupt_transition():
    cover = np.zeros((5, 8))
    cover[0, :5] = np.arange(1, 6)
    alpha = np.array([0, 0.02, -0.02, 0.01, -0.3, 0])
    fixed = {**{f"{k}:intercept": alpha[k] for k in range(1, 6)}, "beta": 1.9}
    model = potts(fixed=fixed).fit(raster(cover=cover))
    agreeing = np.sum(cover[1:] == cover[:-1]) + np.sum(cover[:, 1:] == cover[:, :-1])
    expected = alpha.sum() + 1.9 * agreeing - exact.strip_log_constant(5, 8, alpha, 1.9)
    assert model.loglik_ == pytest.approx(expected, abs=4 * model.loglik_error_) and model.loglik_error_ < 0.1


@pytest.mark.skipif(not FOLDER.exists(), reason="needs the field data")
def test_a_strip_of_real_land_cover():
    strip = bands("augusta")["lc"][24:32, 600:660]
    cover = xr.where(strip.isin([41, 42, 43, 90]), 0, xr.where(strip.isin([21, 22, 23, 24]), 1, 2))
    model, errors = potts().fit(cover), np.array([0.01802, 0.02794, 0.03678])
    assert np.all(np.abs(model.params_ - [0.01518, -0.00979, 1.04542]) < 0.1 * errors)
    assert model.std_errors_.to_numpy() == pytest.approx(errors, rel=0.1)


def test_gaps_against_enumeration():
    """Many separate blocks of six sites, so that the likelihood of what is seen is a product of small sums."""
    rng, block, maps = np.random.default_rng(0), grid_weights(np.ones((2, 3), bool)), exact.all_maps(6, 3)
    table = exact.statistics(maps, 3, np.ones((6, 1)), [block])
    truth = maps[rng.choice(len(maps), 50, p=softmax(table @ [0.2, -0.1, 1.2]))]
    seen = np.where(rng.random(truth.shape) < 0.25, np.nan, truth)
    matches = np.isnan(seen)[:, None] | (seen[:, None] == maps)

    def loglik(theta):
        logs = table @ theta
        return np.sum(logsumexp(logs + np.zeros((50, 1)), axis=1, b=matches.all(axis=2)) - logsumexp(logs))

    X = pd.DataFrame({"cover": seen.ravel()})
    model = potts(missing="latent", neighbors=graph_of(np.kron(np.eye(50), block)), precision=0.05).fit(
        X, "cover"
    )
    theta = model.params_.to_numpy()
    distance, errors = newton_step(loglik, theta)
    assert np.all(np.abs(distance) < 0.2 * errors) and model.std_errors_.to_numpy() == pytest.approx(
        errors, rel=0.2
    )
    assert model.loglik_ == pytest.approx(loglik(theta), abs=4 * model.loglik_error_)

    expected = np.empty((50, 6, 3))
    for site in range(6):  # Each site given all that is seen but itself.
        chances = np.delete(matches, site, axis=2).all(axis=2) * np.exp(table @ theta)
        expected[:, site] = chances @ (maps[:, [site]] == np.arange(3)) / chances.sum(axis=1, keepdims=True)
    # Each of 4,000 draws has a spread below a half.
    assert model.predict_proba() == pytest.approx(expected.reshape(-1, 3), abs=4.5 * 0.5 / np.sqrt(4000))
    assert model.predict_layer()["filled"][X["cover"].notna()].tolist() == X["cover"].dropna().tolist()


@pytest.mark.parametrize(("method", "slack"), [("mple", 1e-5), ("ml", 4.5 * np.sqrt(2) * 0.025)])
def test_two_classes_are_the_ising_model(method, slack):
    X = survey()["present"]
    model, ising = potts(method=method).fit(X), geomrf.Ising(field=True, method=method, random_state=0).fit(X)
    assert np.all(
        np.abs(model.params_.to_numpy() - 2 * ising.params_[::-1]) < slack * 2 * ising.std_errors_[::-1]
    )
    assert model.std_errors_.to_numpy() == pytest.approx(2 * ising.std_errors_[::-1].to_numpy(), rel=slack)
    assert model.predict_proba().values == pytest.approx(ising.predict_proba().values, abs=slack / 4)
    assert model.loglik_ == pytest.approx(
        ising.loglik_, abs=4 * np.hypot(model.loglik_error_, ising.loglik_error_)
    )


@pytest.mark.parametrize("method", ["ml", "mple"])
def test_covariates_and_directions_are_recovered(method):
    model = potts(covariates=["slope"], directional=True, method=method, precision=0.1).fit(
        simulated(), "cover"
    )
    assert np.all(np.abs(model.params_ - pd.Series(TRUTH)) < 3.5 * model.std_errors_)
    assert model.check(39).passed and not potts(method="mple").fit(simulated(), "cover").check(39).passed


def test_chunks_give_the_same_fit_and_map_where_a_class_is_absent_from_most(tmp_path):
    X = simulated().copy(deep=True)
    X["cover"][2:6, 3:7], X["cover"][30:, :12] = 41, np.nan
    model, chunked = (
        potts(covariates=["slope"], method="mple").fit(one, "cover") for one in (X, X.chunk(12))
    )
    assert chunked.params_.to_dict() == pytest.approx(model.params_.to_dict(), abs=1e-5)
    assert chunked.predict().chunks
    xr.testing.assert_allclose(chunked.predict_layer(), model.predict_layer(), atol=1e-4)
    chunked.to_file(tmp_path / "cover.tif")
    with rasterio.open(tmp_path / "cover.tif") as file:
        assert (
            np.array_equal(file.read(1), model.predict().fillna(255))
            and file.colormap(1)[41] != file.colormap(1)[0]
        )


def test_text_classes_and_the_choice_of_the_reference():
    X, names = cells(simulated()), np.array(["wood", "field", "town"])
    X["cover"] = names[X["cover"].astype(int)]
    numbered = potts(method="mple").fit(simulated(), "cover")
    model, other = (potts(method="mple", classes=classes).fit(X, "cover") for classes in (names, None))
    assert model.params_.index.tolist() == ["field:intercept", "town:intercept", "beta"]
    assert model.params_.tolist() == pytest.approx(numbered.params_.tolist())
    assert model.classes_.tolist() == sorted(names) and model.predict_proba() == pytest.approx(
        other.predict_proba()
    )
    assert model.predict().tolist() == names[numbered.predict().values.astype(int).ravel()].tolist()
    assert set(model.sample()["sample_0"]) == set(names)
    assert potts(classes=names).sample(simulated(), params=model.params_)["sample_0"].attrs[
        "flag_names"
    ] == list(names)


def test_a_class_that_occurs_only_where_a_covariate_is_missing_is_left_out():
    X = simulated().copy(deep=True)
    X["cover"][0, 0], X["slope"][0, 0] = -5, np.nan
    assert potts(covariates=["slope"], method="mple").fit(X, "cover").classes_.tolist() == [0, 1, 2]


@pytest.mark.parametrize("scale", [None, 5, 1000])
def test_a_continuous_band_is_refused(scale):
    band = simulated()["slope"]
    with pytest.raises(ValueError, match="looks continuous"):
        potts().fit(band if scale is None else (scale * band).round())


def test_a_chain_that_stays_in_one_phase_says_so():
    params = {f"{k}:intercept": 0 for k in range(1, 20)}
    blank = raster(blank=np.zeros((60, 60)))
    with pytest.warns(geomrf.FitWarning, match="stays in the phase"):
        potts().sample(blank, params=params | {"beta": np.log1p(np.sqrt(20)) + 0.015})
    ordered = potts().sample(blank, params=params | {"beta": 2.2})["sample_0"].values
    assert np.bincount(ordered.astype(int).ravel()).max() > 0.9 * ordered.size
