import warnings

import numpy as np
import pytest
from libpysal.graph import Graph
from scipy import sparse

import geomrf
from tests.bivariate.exact import COVARIATES, Exact, parameters, simulated, small_graph

TABLE, WEIGHTS, GRAPH = small_graph(9, seed=3)
Y = np.array([1, 0, 0, 1, 1, 1, 0, 1, 0.0])
Z = np.array([1.5, -1.2, 0.3, 2.8, 0.1, 1.9, -2.0, 3.3, 0.4])
GAPS = {
    "none": ([], []),
    "binary": ([1, 2, 8], []),
    "gaussian": ([], [0, 3, 4]),
    "both": ([1, 2, 4, 8], [2, 3, 4]),
}
REGIMES = {"moderate": parameters(rho=1.1, eta_z=0.18), "strong": parameters(eta_y=1.0, eta_z=0.2, rho=-1.8)}


def holed(kind):
    y, z = Y.copy(), Z.copy()
    y[GAPS[kind][0]], z[GAPS[kind][1]] = np.nan, np.nan
    return y, z


def held(params, y, z, seed=0):
    model = geomrf.BivariateMRF(
        neighbors=GRAPH, fixed=params, missing="latent", random_state=seed, **COVARIATES
    )
    with warnings.catch_warnings(action="ignore", category=geomrf.FitWarning):  # Some are beyond the bounds.
        return model.fit(TABLE.assign(y=y, z=z), ("y", "z"))


@pytest.mark.parametrize("regime", REGIMES)
@pytest.mark.parametrize("kind", GAPS)
def test_log_likelihood_is_the_exact_one(kind, regime):
    model = held(REGIMES[regime], *holed(kind))
    assert 0 < model.loglik_error_ < 0.08
    exact = Exact(TABLE, WEIGHTS, REGIMES[regime]).loglik(*holed(kind))
    assert model.loglik_ == pytest.approx(exact, abs=4 * model.loglik_error_)


@pytest.mark.parametrize("regime", REGIMES)
@pytest.mark.parametrize("kind", [*GAPS, "all"])
def test_predictions_are_the_exact_conditionals_given_all_other_values(kind, regime):
    y, z = np.full((2, 9), np.nan) if kind == "all" else holed(kind)
    exact = Exact(TABLE, WEIGHTS, REGIMES[regime]).forecasts(y, z)
    model, runs = held(REGIMES[regime], Y, Z), []
    data = model._read(TABLE if kind == "all" else TABLE.assign(y=y, z=z))
    for seed in range(12):
        found = model._results(data, np.random.default_rng(seed))
        columns = [found[key] for key in ("binary_prediction", "gaussian_prediction", "gaussian_std")]
        runs.append([data.spread(column) for column in (*columns, np.nan_to_num(found["log_score"][:, 1]))])
    error = np.std(runs, axis=0, ddof=1).T / np.sqrt(12)
    assert error.max() < 0.03
    # Student's t with 11 degrees of freedom passes 7 once in 44,000 times, and there are 360 comparisons.
    assert np.all(np.abs(np.mean(runs, axis=0).T - exact) <= 7 * error + 1e-7)


def test_without_links_the_likelihood_is_that_of_the_two_separate_models():
    raster = simulated((12, 15))
    both = geomrf.BivariateMRF(fixed={"rho": 0}, method="ml", random_state=0, **COVARIATES)
    both.fit(raster, ("present", "cover"))
    binary = geomrf.Autologistic(covariates=["a"], random_state=0).fit(raster, "present")
    gaussian = geomrf.AutoNormal(covariates=["b"]).fit(raster, "cover")
    params, errors = (
        np.concatenate([getattr(m, key) for m in (binary, gaussian)]) for key in ("params_", "std_errors_")
    )
    assert np.all(np.abs(both.params_.iloc[:-1] - params) < 4 * np.sqrt(2) * 0.025 * errors)
    error = np.hypot(both.loglik_error_, binary.loglik_error_)
    assert both.loglik_ == pytest.approx(binary.loglik_ + gaussian.loglik_, abs=4 * error)
    assert both.aic_ == pytest.approx(14 - 2 * both.loglik_)


@pytest.fixture(scope="module")
def plots():
    """Thirty separate copies of a small graph, whose joint likelihood is a product of exact ones."""
    table, weights, _ = small_graph(5, seed=1)
    graph = Graph.from_sparse(sparse.coo_array(sparse.kron(sparse.eye_array(30), weights).toarray()))
    whole = table.iloc[np.tile(range(5), 30)].reset_index(drop=True)
    layer = geomrf.BivariateMRF(neighbors=graph, **COVARIATES).sample(
        whole, params=parameters(), random_state=4
    )
    return table, weights, graph, whole.assign(y=layer["binary_sample_0"] * 1.0, z=layer["gaussian_sample_0"])


@pytest.mark.parametrize(
    ("method", "share", "fixed"),
    [("ml", 0, {}), ("mcml", 0, {}), ("sa", 0.2, {}), ("ml", 0, {"rho": 0.4, "gaussian:intercept": 2.2})],
)
def test_maximum_likelihood_finds_the_exact_maximum(plots, method, share, fixed):
    table, weights, graph, whole = plots
    whole = whole.copy()
    whole[["y", "z"]] = whole[["y", "z"]].mask(np.random.default_rng(0).random((len(whole), 2)) < share)
    options = {"neighbors": graph, "missing": "latent", "fixed": fixed, "random_state": 0}
    model = geomrf.BivariateMRF(method=method, **options, **COVARIATES).fit(whole, ("y", "z"))
    free = model.params_.index.drop(list(fixed))
    estimate, errors = model.params_[free], model.std_errors_[free]

    y, z = (whole[key].to_numpy().reshape(30, 5) for key in "yz")

    def loss(steps):
        exact = Exact(table, weights, {**(estimate + steps * errors), **fixed})
        return -sum(map(exact.loglik, y, z))

    # One Newton step on the exact likelihood, in standard errors.
    axes = 0.05 * np.eye(len(free))
    gradient = np.array([loss(axis) - loss(-axis) for axis in axes]) / 0.1
    correlation = model.cov_params_.loc[free, free].to_numpy() / np.outer(errors, errors)
    assert model.converged_
    assert np.abs(correlation @ gradient).max() < 4 * 0.025
    middle, sides = loss(0 * axes[0]), np.array([loss(axis) + loss(-axis) for axis in axes])
    both = np.array([[loss(a + b) + loss(-a - b) for b in axes] for a in axes])
    exact = np.linalg.inv((both - sides - sides[:, None] + 2 * middle) / (2 * 0.05**2))
    # The fit stops when the Monte Carlo error of each relative variance is at most this.
    np.testing.assert_allclose(exact, correlation, atol=0.1)
    assert model.params_[list(fixed)].to_dict() == fixed


def test_maximum_likelihood_converges_from_a_bad_start():
    raster, start = simulated((15, 15)), parameters(-1, 0.24, -3, 30, (3, -2), (-10, 4))
    near, far = (
        geomrf.BivariateMRF(method="ml", start=given, random_state=0, **COVARIATES).fit(
            raster, ("present", "cover")
        )
        for given in (None, start)
    )
    assert np.all(np.abs(near.params_ - far.params_) < 4 * np.hypot(near.mc_errors_, far.mc_errors_))
