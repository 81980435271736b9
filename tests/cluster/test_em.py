import numpy as np
import pytest
import shapely
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax

import geomrf
from geomrf.points.cluster import composite, dispersal, resolution
from tests.cluster.patterns import COVARIANCE, PARENTS, SQUARE, em, five_clusters, layer, quietly
from tests.points.layers import thomas


def test_redwood_logliks_are_no_lower_than_mclusts():
    trees = geomrf.datasets.load_redwood().query("region == 'II'")
    model = geomrf.ClusterProcess(
        window=geomrf.datasets.load_window("redwood_full_region_II"), random_state=0
    )
    table = quietly(model, trees).k_table()
    assert any("Few large clusters and many small" in text for text in model.summary().warnings)
    assert (table.loc[[2, 7, 9, 15, 22], "loglik"].round(2) >= [41.50, 131.06, 141.78, 160.09, 202.96]).all()
    np.testing.assert_allclose(table["bic"], 2 * table["loglik"] - (2 * table.index + 3) * np.log(124))
    np.testing.assert_allclose(table["probability"], softmax(table["bic"] / 2))
    assert model.params_["sigma12"] == pytest.approx(table["probability"] @ table["sigma12"])


@pytest.mark.parametrize("isotropic", [False, True])
def test_separate_clusters_give_the_pooled_covariance_and_its_textbook_errors(isotropic):
    xy = five_clusters()
    means = xy.reshape(20, 5, 2).mean(axis=0)
    residuals = xy - np.tile(means, (20, 1))
    pooled = residuals.T @ residuals / 95
    pooled = np.trace(pooled) / 2 * np.eye(2) if isotropic else pooled
    model = em(k_range=5, isotropic=isotropic).fit(layer(xy))
    np.testing.assert_allclose(model.params_[:3], dispersal.entries(pooled), atol=1e-3)
    assert model.std_errors_["sigma11"] == pytest.approx(
        pooled[0, 0] * np.sqrt((2 - isotropic) / 95), rel=1e-4
    )
    assert model.std_errors_["psi"] == pytest.approx(model.params_["psi"] / np.sqrt(95), rel=1e-4)
    loglik = stats.multivariate_normal([0, 0], 0.95 * pooled).logpdf(residuals).sum() - 100 * np.log(5)
    assert model.loglik_ == pytest.approx(loglik)
    if isotropic:
        assert model.conf_int().loc[["gamma", "phi"]].to_numpy().tolist() == [[1, 1], [0, 0]]
        with pytest.raises(geomrf.InputError, match="isotropic=False"):
            model.isotropy_test()
    else:
        statistic = 95 * np.log(model.params_["gamma"]) ** 2
        assert model.isotropy_test().loc["wald", "statistic"] == pytest.approx(statistic, rel=1e-4)


def test_the_default_search_finds_many_clusters_whose_coarse_fits_are_flat():
    rng = np.random.default_rng(0)
    parents = np.indices((8, 8)).reshape(2, -1).T * 100 + rng.uniform(130, 170, (64, 2))
    model = geomrf.ClusterProcess(window=SQUARE, random_state=0)
    with pytest.warns(geomrf.FitWarning, match="fewer neighbours"):  # The parents are too regular.
        model.fit(layer(np.repeat(parents, 20, axis=0) + rng.normal(0, 8, (1280, 2))))
    assert model.k_probabilities_[64] > 0.9 and len(model.k_table()) < 30


def test_exact_method_maximises_the_closed_form_for_distant_clusters():
    xy = PARENTS[np.arange(12) % 2] + np.random.default_rng(1).multivariate_normal([0, 0], COVARIANCE, 12)
    model = geomrf.ClusterProcess(method="exact", window=SQUARE, k_range=2).fit(layer(xy))
    residuals = xy - np.tile(xy.reshape(6, 2, 2).mean(axis=0), (6, 1))
    pooled = residuals.T @ residuals / 10
    np.testing.assert_allclose(model.params_[:3], dispersal.entries(pooled), rtol=1e-3)
    psi = np.sqrt(np.linalg.det(pooled))
    parents = 2 * np.log(2 * np.pi * psi / 6 / SQUARE.area) + np.log(2) - 12 * np.log(2)
    assert model.loglik_ == pytest.approx(
        stats.multivariate_normal([0, 0], pooled).logpdf(residuals).sum() + parents
    )
    assert model.std_errors_["psi"] == pytest.approx(psi / np.sqrt(10), rel=1e-3)

    free = geomrf.ClusterProcess(method="exact", window=SQUARE).fit(layer(xy))
    by_k = free.k_table()["loglik"]

    def loss(log_theta):
        k = by_k.index.to_numpy()
        prior = stats.poisson(np.exp(log_theta[0])).pmf(k) * k**12.0
        return -np.log(np.exp(by_k) @ prior / prior.sum())

    assert free.loglik_ == pytest.approx(-minimize(loss, [-4.0]).fun, abs=1e-4)
    assert free.k_probabilities_.idxmax() == 2 and free.predict().nunique() == 2


def test_exact_method_refuses_more_than_its_limit():
    with pytest.raises(geomrf.LimitError, match="up to 16 points.*composite_em"):
        geomrf.ClusterProcess(method="exact").fit(layer(five_clusters(17)))


def test_points_in_rows_collapse_with_a_warning_or_an_error():
    rows = layer(np.column_stack([np.random.default_rng(0).normal(0, 1, 30), 10.0 * (np.arange(30) % 3)]))
    model = quietly(em(window=shapely.box(-50, -50, 50, 70), k_range=(1, 4)), rows)
    assert any("collapses" in text for text in model.summary().warnings)
    assert np.isfinite(model.conf_int()).all(axis=None)
    with pytest.raises(geomrf.InputError, match="collapses"):
        em(k_range=(3, 4)).fit(rows)
    with pytest.raises(geomrf.InputError, match="no maximum above 28"):
        em(k_range=(1, 30)).fit(rows)


def test_the_interval_of_a_weak_direction_widens_to_all_directions():
    values, errors = dispersal.parameters(np.array([2.0, 1, 0])), np.full(6, 0.2)
    np.testing.assert_allclose(composite.intervals(values, errors, 0.95)[4], [-0.4505, 0.4505], atol=1e-4)
    assert composite.intervals(values, errors, 0.99)[4].tolist() == [-np.pi / 2, np.pi / 2]


def test_overlapping_clusters_send_the_user_to_the_bayesian_fit():
    X = thomas(np.random.default_rng(0), SQUARE, 4e-5, 6, 30)
    model = quietly(geomrf.ClusterProcess(window=SQUARE, restarts=0, random_state=0), X)
    assert any("tell apart" in text for text in model.summary().warnings)
    assert not any("uniformly" in text for text in model.summary().warnings)


def test_the_variance_from_merged_pairs_is_that_of_a_compound_poisson_sum():
    sigma, k, n, rng = dispersal.from_ellipse(2, 0.4, 9), 30, 200, np.random.default_rng(0)
    found = resolution.unresolved_pairs(sigma, k, n, 1e4, False)
    count, side = 400_000, 16
    offsets = rng.uniform(-side / 2, side / 2, (count, 2))
    d = np.hypot(*offsets.T)
    x = d / 2 * rng.choice([-1, 1], count) + rng.normal(size=count)
    ratios = np.log((stats.norm.pdf(x, d / 2) + stats.norm.pdf(x, -d / 2)) / 2) - stats.norm.logpdf(x)
    ring = (10 * d).astype(int)
    loss = (
        n / k * (2 * np.log(2) - 1 + 2 * (np.bincount(ring, ratios) / np.maximum(np.bincount(ring), 1))[ring])
    )
    weights = stats.norm.cdf(np.log(n), loss, np.sqrt(2 * loss)) * k * (k - 1) / 2 * 9 / 1e4 * side**2 / count
    steps = offsets @ np.linalg.cholesky(dispersal.matrix(sigma)).T
    added = dispersal.entries(steps[:, :, None] * steps[:, None]) / (2 * k)
    assert found.pairs == pytest.approx(weights.sum(), rel=0.03)
    np.testing.assert_allclose(found.covariance, (added.T * weights) @ added, rtol=0.06)
