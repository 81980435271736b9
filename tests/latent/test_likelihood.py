"""Tilted moments, the marginal likelihood, its derivatives and the posterior against independent values."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import logsumexp

from geomrf.inference.latent import LatentModel, LerouxField, covariance, likelihoods, maximize, propagate
from geomrf.inference.latent.information import small_sample_terms
from geomrf.inference.latent.marginal import evaluate
from tests.latent.exact import (
    DISPERSION,
    LAWS,
    importance_sample,
    log_density,
    rook,
    site_covariance,
    small_model,
)

FIELDS = ["leroux", "bym2", "matern", "windows", "two"]
TIGHT = 1e-16


@settings(deadline=None, derandomize=True, max_examples=60)
@given(
    st.sampled_from(list(LAWS)),
    st.floats(-4, 4),
    st.floats(0.01, 2.5),
    st.sampled_from([1, 3, 40, 5000]),
    st.floats(0, 1),
)
def test_tilted_moments_match_a_fine_grid(family, mean, spread, size, share):
    y = round(share if family == "probit" else share * size) if family != "gaussian" else share
    eta = np.linspace(-10, 10, 20_001) * spread + mean
    logs = log_density(family, y, eta, size, 0.4) + stats.norm.logpdf(eta, mean, spread)
    if not 3000 < logs.argmax() < 17_000:  # The grid would cut the product off.
        return
    weights = np.exp(logs - logsumexp(logs))
    centre = weights @ eta
    variance = weights @ (eta - centre) ** 2
    cavity = likelihoods.Normal(np.array([mean]), np.array([spread**2]))
    found = likelihoods.tilt(
        getattr(likelihoods, family), np.array([y], float), np.array([size]), 0.4, cavity
    )
    assert found.log_integral[0] == pytest.approx(logsumexp(logs) + np.log(eta[1] - eta[0]), abs=1e-4)
    assert found.mean[0] == pytest.approx(centre, abs=1e-3 * np.sqrt(variance))
    assert found.variance[0] == pytest.approx(variance, rel=1e-3)


def test_a_count_far_from_its_cavity_is_found():
    counts = np.array([1e7, 1e7, 300.0])
    cavity = likelihoods.Normal(np.array([-20.0, 60.0, 0.0]), np.array([4.0, 4.0, 1e-2]))
    found = likelihoods.tilt(likelihoods.poisson, counts, np.ones(3), 1.0, cavity)
    np.testing.assert_allclose(found.mean[:2], np.log(1e7), atol=1e-5)
    np.testing.assert_allclose(found.variance[:2], 1e-7, rtol=1e-3)
    assert found.mean[2] == pytest.approx(
        optimize.brentq(lambda eta: 300 - np.exp(eta) - 100 * eta, 0, 5), abs=1e-3
    )


@pytest.mark.parametrize("field", FIELDS)
def test_gaussian_data_are_kriged_exactly(field):
    model, theta = small_model("gaussian", field)
    seen, design = model.observed, model.design
    prior = site_covariance(model.field, theta[:-1])
    data = prior[np.ix_(seen, seen)] + 0.4 * np.eye(len(seen))
    whitened = np.linalg.solve(data, design[seen])
    beta_covariance = np.linalg.inv(design[seen].T @ whitened)
    beta = beta_covariance @ whitened.T @ model.y[seen]
    kriging = np.linalg.solve(data, prior[seen]).T
    rest = design - kriging @ design[seen]
    expected = prior - kriging @ prior[seen] + rest @ beta_covariance @ rest.T

    loglik = stats.multivariate_normal(design[seen] @ beta, data).logpdf(model.y[seen])
    assert evaluate(model, theta).loglik == pytest.approx(loglik, abs=1e-6)
    posterior = propagate(model, theta).posterior
    np.testing.assert_allclose(posterior.mean, rest @ beta + kriging @ model.y[seen], atol=1e-6)
    np.testing.assert_allclose(posterior.total_variance(), np.diag(expected), atol=1e-6)
    count = 4000
    draws = posterior.draw(np.random.default_rng(0), count) - posterior.mean
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert np.abs((draws.T @ draws / count - expected) / errors).max() < 4.5


@pytest.mark.parametrize(
    ("family", "field"),
    [("poisson", "leroux"), ("negative_binomial", "bym2"), ("binomial", "two"), ("probit", "matern")],
)
def test_each_family_agrees_with_importance_sampling(family, field):
    model, theta = small_model(family, field)
    found = evaluate(model, theta, tolerance=TIGHT)
    posterior = propagate(model, theta, found.terms).posterior
    draws, weights, loglik = importance_sample(family, model, theta, found.beta)
    error = np.sqrt(weights @ weights)  # One over the root of the effective sample size.
    mean = weights @ draws
    spread = np.sqrt(weights @ (draws - mean) ** 2)
    assert error < 0.01
    assert found.loglik == pytest.approx(loglik, abs=4 * error)
    assert np.abs((posterior.mean - mean) / spread).max() < 4 * error
    np.testing.assert_allclose(np.sqrt(posterior.variance), spread, rtol=4 * error)


@pytest.mark.parametrize(
    ("family", "field"), [*zip(LAWS, FIELDS, strict=True), ("gaussian", "bym2"), ("poisson", "two")]
)
def test_the_gradient_matches_differences(family, field):
    model, theta = small_model(family, field)
    found = evaluate(model, theta, tolerance=TIGHT)
    step = 1e-3
    differences = [
        evaluate(model, theta + shift, found.terms, 1e-12).loglik
        - evaluate(model, theta - shift, found.terms, 1e-12).loglik
        for shift in step * np.eye(len(theta))
    ]
    np.testing.assert_allclose(found.gradient, np.array(differences) / (2 * step), atol=1e-4)


def test_the_maximum_and_its_errors_match_a_dense_fit():
    rng = np.random.default_rng(1)
    weights = rook(12, 12)
    field = LerouxField(weights)
    design = np.column_stack([np.ones(144), rng.normal(size=144)])
    y = design @ [1.0, 0.5] + field.draw(field.theta([1.0, 0.9]), rng)[0] + 0.5 * rng.normal(size=144)
    values, axes = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights.toarray())

    def loss(point):
        sigma2, independent, nugget = np.exp(point[2:] * [1, -1, 1])
        variances = sigma2 / ((1 - independent) * values + independent) + nugget
        return -stats.norm.logpdf(axes.T @ (y - design @ point[:2]), 0, np.sqrt(variances)).sum()

    found = maximize(LatentModel(field, likelihoods.gaussian, y, np.ones(144), design, DISPERSION))
    point = np.append(found.at.beta, found.at.theta)
    best = optimize.minimize(loss, np.array([1, 0.5, 0, 2, -1]))
    steps = 1e-3 * np.eye(5)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * loss(point + i * a + j * b) for i, j in signs) / 4e-6 for a in steps] for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(hessian)))

    assert found.converged
    assert np.abs((point - best.x) / errors).max() < 0.02
    np.testing.assert_allclose(np.sqrt(np.diag(covariance(found))), errors, rtol=0.03)


@pytest.mark.parametrize("field", ["bym2", "matern"])
def test_the_corrections_for_estimating_theta_have_the_right_slopes(field):
    model, theta = small_model("gaussian", field)
    posterior = propagate(model, theta).posterior
    step = 1e-6
    moved = [
        propagate(model, theta + shift, beta=posterior.beta).posterior for shift in step * np.eye(len(theta))
    ]
    differences = np.array([other.trend.gram - posterior.trend.gram for other in moved]) / step
    np.testing.assert_allclose(posterior.information_slopes(), differences, rtol=1e-3, atol=1e-4)
    slopes = np.array([other.mean - posterior.mean for other in moved]) / step
    added = posterior.total_variance(np.diag([0, 0, *[0.01] * len(theta)])) - posterior.variance
    np.testing.assert_allclose(added, 2 * 0.01 * np.sum(slopes**2, axis=0), rtol=1e-2, atol=1e-7)


def test_independent_measurements_get_students_interval():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(30), rng.normal(size=30)])
    model = LatentModel(
        LerouxField(rook(5, 6)), likelihoods.gaussian, rng.normal(size=30), np.ones(30), design
    )
    posterior = propagate(replace(model, dispersion=DISPERSION), np.array([-13.0, 0.0, 0.0])).posterior
    factors, degrees = small_sample_terms(posterior, np.diag([0, 0, 2 / 30]), np.eye(2))
    np.testing.assert_allclose(factors**2, 1 + 2 / 30, rtol=1e-4)
    np.testing.assert_allclose(degrees, 30, rtol=1e-4)
