"""The Poisson fit against closed forms and spatstat, and its errors under clumping."""

import numpy as np
import pytest
import shapely
from scipy import stats

from geomrf import FitWarning, LimitError, PoissonProcess, datasets
from geomrf.geometry.window import Window
from geomrf.inference.newton import invert
from geomrf.points.poisson.clumping import _Residuals
from geomrf.points.trend import Trend
from tests.points.layers import grid_over, poisson, raster_of, thomas

SQUARE = shapely.box(0, 0, 100, 100)
BENT = SQUARE - shapely.box(60, 60, 100, 100) - shapely.Point(30, 40).buffer(12)
EAST = {"east": raster_of(lambda x, y: x, SQUARE, 100)}


def test_without_covariates_the_intensity_is_the_density():
    X = poisson(np.random.default_rng(0), BENT, 0.05)
    model, n = PoissonProcess(window=BENT, random_state=0).fit(X), len(X)
    assert model.params_["intercept"] == pytest.approx(np.log(n / BENT.area))
    assert model.std_errors_["intercept"] == pytest.approx(n**-0.5)
    assert model.loglik_ == pytest.approx(n * np.log(n / BENT.area) - n)
    assert model.predict_layer()["std"].to_numpy() == pytest.approx(n**0.5 / BENT.area)
    assert model.score(X) == pytest.approx(-np.log(BENT.area))


def test_bei_agrees_with_spatstat():
    model = PoissonProcess(
        window=datasets.load_window("bei_trees"), covariates=datasets.load_bei_covariates()
    )
    with pytest.warns(FitWarning) as caught:
        model.fit(datasets.load_bei_trees())
    assert "widened" in str(caught[0].message) and "does not fit" in str(caught[1].message)
    errors = np.array([0.341, 0.00229, 0.256])
    assert (abs(model.params_ - [-8.564, 0.02144, 5.851]) < 0.05 * errors).all()
    assert model.loglik_ == pytest.approx(-21144, abs=1)
    assert (abs(np.log2(model.std_errors_ / [3.5, 0.023, 2.9])) < 1).all()


def test_samples_follow_the_intensity():
    model = PoissonProcess(window=BENT, covariates=EAST)
    drawn = model.sample(n_samples=200, params={"intercept": -5, "east": 0.02}, random_state=0)
    nodes, cell = grid_over(BENT, 1000)
    expected = 200 * cell * np.bincount((nodes[:, 0] // 10).astype(int), np.exp(-5 + 0.02 * nodes[:, 0]))
    counts = np.bincount((drawn.geometry.x // 10).astype(int))
    assert stats.chi2.sf(np.sum((counts - expected) ** 2 / expected), 10) > 1e-3 and drawn.within(BENT).all()
    with pytest.raises(LimitError, match="units of params"):
        model.sample(params={"intercept": 0, "east": 20})


def test_the_expected_periodogram_and_score_variance_are_those_of_dense_algebra():
    X = poisson(np.random.default_rng(0), BENT, 0.004).get_coordinates().to_numpy()
    trend = Trend.of(Window.given(BENT), X, EAST)
    inverse = invert(trend.poisson_fit.expansion.information)
    residuals = _Residuals.of(trend, trend.poisson_fit.theta, inverse)
    found = residuals.component(np.exp(-residuals.lags / 20))

    rows, columns = residuals.moments.shape[1:]
    moments = residuals.moments.reshape(2, -1).T
    places = np.indices((rows, columns)).reshape(2, -1).T * residuals.cell_area**0.5
    covariance = np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / 20)
    effect = np.diag(moments[:, 0]) - moments @ inverse @ moments.T  # Of the field on the residuals.
    waves = np.fft.rfft2(effect.T.reshape(-1, rows, columns))
    spectrum = np.einsum("aij,ab,bij->ij", waves, covariance, waves.conj()).real
    np.testing.assert_allclose(found.score_variance, moments.T @ covariance @ moments)
    np.testing.assert_allclose(found.spectrum, residuals.bands(spectrum))


@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
def test_errors_match_the_spread_of_estimates_with_and_without_clumps():
    rng = np.random.default_rng(0)
    for draw in (
        lambda: poisson(rng, BENT, 0.06, lambda x, y: (x - 100) / 100),
        lambda: thomas(rng, BENT, 0.006, 10, 2.0, lambda x, y: (x - 100) / 100),
    ):
        fits = [PoissonProcess(window=BENT, covariates=EAST, random_state=0).fit(draw()) for _ in range(30)]
        scores = np.array([(model.params_["east"] - 0.01) / model.std_errors_["east"] for model in fits])
        assert 1e-3 < stats.chi2.sf(scores @ scores, 30) < 1 - 1e-3
