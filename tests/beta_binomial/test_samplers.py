"""The samplers against quadrature. Tolerances are 4.5 Monte Carlo standard errors."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import geomrf
from geomrf.lattice.families.beta_binomial import kernels, pseudo_models
from geomrf.lattice.families.beta_binomial.chain import BetaChain
from tests.beta_binomial.cases import TABLE, WEIGHTS, errors_of_mean, field_of, named
from tests.beta_binomial.exact import Quadrature, derivatives, site_parameters
from tests.layers import graph_of

HITS, TRIALS = TABLE["hits"].to_numpy(), TABLE["trials"].to_numpy()
CONSTRUCTIONS = [("cross", 2.5), ("matched", -1.5), ("summed", -0.8)]
FINE = {"reach": 4.5, "nodes": 161}


def compare_moments(rates, exact, alpha1, alpha2, eta):
    """Each site's first two moments, and the products of neighbours."""
    for pair in [(i, i) for i in range(rates.shape[1])] + list(np.argwhere(np.triu(exact.weights))):
        i, j = map(int, pair)
        if i == j:
            chances = exact.marginal([i], alpha1, alpha2, eta)
            found, wanted = (
                np.column_stack([rates[:, i], rates[:, i] ** 2]),
                exact.rates ** [[1], [2]] @ chances,
            )
        else:
            found = rates[:, i] * rates[:, j]
            wanted = exact.rates @ exact.marginal([i, j], alpha1, alpha2, eta) @ exact.rates
        assert np.all(np.abs(found.mean(axis=0) - wanted) < 4.5 * errors_of_mean(found)), (i, j)


@pytest.mark.parametrize("given_data", [False, True])
@pytest.mark.parametrize(
    ("construction", "params", "grid"),
    [
        *[(name, (1.0, 3.0, eta), FINE) for name, eta in CONSTRUCTIONS],
        ("cross", (-0.7, -0.4, 0.3), FINE),  # Shapes below one.
        ("cross", (1.0, 1.2, 40.0), {"width": 4.0, "reach": 1.8, "nodes": 241}),  # Two phases.
        ("matched", (1.0, 1.4, -25.0), {"width": 4.0, "reach": 1.8, "nodes": 241}),
        ("cross", (3.0, 2000.0, 100.0), {"centre": -6.0}),
    ],
)
def test_gibbs_sampler(construction, params, grid, given_data):
    field = field_of(construction=construction)
    chain = BetaChain(field, field.shapes(np.array(params), given_data=given_data), np.random.default_rng(1))
    chain.burn_in()
    rates = np.exp(-chain.record(60_000)[0].T)
    alphas = params[0] + given_data * HITS, params[1] + given_data * (TRIALS - HITS)
    compare_moments(rates, Quadrature(WEIGHTS, construction, **grid), *alphas, params[2])


@pytest.mark.parametrize(
    ("construction", "params"), [("cross", (1, 3, 0.6, 2.5)), ("summed", (-1.5, 0.5, -1))]
)
def test_sample_without_a_fit(construction, params):
    """The second case has an alpha below -1, which only that construction allows, and only without islands."""
    table, weights, covariates = TABLE[:6], WEIGHTS[:6, :6], ["x"] * (len(params) - 3)
    model = geomrf.SpatialBetaBinomial(
        trials="trials", covariates=covariates, construction=construction, neighbors=graph_of(weights)
    )
    layer = model.sample(table, 2000, params=named(params, *covariates), random_state=2)
    rates, counts = layer.filter(like="rate_").to_numpy().T, layer.filter(like="sample_").to_numpy().T
    exact = Quadrature(weights, construction, **FINE)
    compare_moments(rates, exact, *site_parameters(params, table[covariates].to_numpy()))
    surplus = (counts - TRIALS[:6] * rates) ** 2 - TRIALS[:6] * rates * (1 - rates)
    assert np.all(np.abs(surplus.mean(axis=0)) <= 4.5 * errors_of_mean(surplus))


@pytest.mark.parametrize(("construction", "eta"), CONSTRUCTIONS)
def test_cluster_flips_keep_the_distribution_of_the_signs(construction, eta):
    sizes, rng = np.array([0.5, 1.1, 0.3, 0.8, 1.4, 0.6, 0.9]), np.random.default_rng(6)
    signs, exact = np.array(list(itertools.product([-1, 1], repeat=7))), Quadrature(WEIGHTS, construction)
    logs = []
    for row in signs:
        exact.t1, exact.t2 = special.log_expit(row * sizes), special.log_expit(-row * sizes)
        logs.append(exact.t1.sum() + 1.5 * exact.t2.sum() + eta * np.sum(WEIGHTS * exact.pair()) / 2)
    field = field_of(construction=construction)
    chain, found = BetaChain(field, field.shapes(np.array([1.0, 1.5, eta])), rng), np.ones((8000, 8))
    chain.state[:] = -np.array([exact.t1, exact.t2])
    for row in found:
        kernels._flip(*chain._arguments()[:4])
        row[1:] = np.sign(chain.state[1] - chain.state[0])
    signs, (i, j) = np.insert(signs, 0, 1, axis=1), np.triu_indices(8, 1)
    products, wanted = found[:, i] * found[:, j], special.softmax(logs) @ (signs[:, i] * signs[:, j])
    assert np.all(np.abs(products.mean(axis=0) - wanted) < 4.5 * errors_of_mean(products))


def linearised_constant(field, construction, params, given_data):
    """The log normalising constant, with the shapes linear in the shift, as the stored statistics have them."""
    exact, base = (
        Quadrature(WEIGHTS, construction, **FINE),
        np.array(site_parameters(params, TABLE[["x"]].to_numpy())[:2]),
    )
    base += given_data * np.array([HITS, TRIALS - HITS])
    loadings = field.loadings(params)
    return lambda shift: exact.log_constant(
        base[0] + loadings.a @ shift, base[1] + loadings.b @ shift, params[-1] + shift[-1]
    )


@pytest.mark.parametrize("given_data", [False, True])
@pytest.mark.parametrize(("construction", "eta"), CONSTRUCTIONS)
def test_control_variates_keep_the_mean_and_the_covariance(construction, eta, given_data):
    field, params = field_of(construction=construction, covariates=["x"]), np.array([1.0, 3.0, 0.4, eta])
    mean, covariance = derivatives(
        linearised_constant(field, construction, params, given_data), np.zeros(4), 1e-3
    )
    chain = BetaChain(field, field.shapes(params, given_data=given_data), np.random.default_rng(3))
    chain.burn_in()
    runs = [chain.measure(field.loadings(params), 3000) for _ in range(40)]
    means = np.array([rows.mean(axis=0) for rows, _ in runs])
    covariances = np.array([np.cov(rows.T) + rest for rows, rest in runs])
    assert np.all(np.abs(means.mean(axis=0) - mean) < 4.5 * errors_of_mean(means))
    assert np.all(np.abs(covariances.mean(axis=0) - covariance) < 4.5 * errors_of_mean(covariances))
    assert np.all(runs[0][0].var(axis=0) < np.diag(covariance) / 2)


@pytest.mark.parametrize("given_data", [False, True])
@pytest.mark.parametrize(("construction", "eta"), CONSTRUCTIONS)
def test_importance_sampling_and_its_errors(construction, eta, given_data):
    field, params = field_of(construction=construction, covariates=["x"]), np.array([1.0, 3.0, 0.4, eta])
    shift, constant = (
        np.array([0.2, -0.1, 0.05, 0.1]),
        linearised_constant(field, construction, params, given_data),
    )
    models = pseudo_models.match_moments(field, params, given_data, 5000, np.random.default_rng(4))
    runs = [
        [
            pseudo_models.integrate(pseudo_models.draw((model, 4000, seed, (k,))), shift)
            for k, model in enumerate(models)
        ]
        for seed in range(120)
    ]
    values, means, value_noise, mean_noise = (
        np.array([sum(getattr(part, name) for part in run) for run in runs])
        for name in ("value", "mean", "value_noise", "mean_noise")
    )
    shapes, loadings = field.shapes(params, given_data=given_data), field.loadings(params)

    def linked(shift):
        island = special.betaln(shapes.a[-1] + loadings.a[-1] @ shift, shapes.b[-1] + loadings.b[-1] @ shift)
        return constant(shift) - island

    assert abs(values.mean() - linked(shift)) < 4.5 * errors_of_mean(values)
    assert np.all(
        np.abs(means.mean(axis=0) - derivatives(linked, shift, 1e-3)[0]) < 4.5 * errors_of_mean(means)
    )
    # The standard deviation of 120 runs has a relative error of 6.5%.
    assert values.std() == pytest.approx(np.sqrt(value_noise.mean()), rel=0.29)
    assert means.std(axis=0) == pytest.approx(np.sqrt(np.diag(mean_noise.mean(axis=0))), rel=0.29)


@given(st.floats(-2.3, 7), st.floats(-2.3, 7))
def test_any_shapes_give_their_beta_distribution(first, second):
    field, params = field_of(), np.array([10**first - 1, 10**second - 1, 0.0])
    u, v = BetaChain(field, field.shapes(params), np.random.default_rng(5)).record(1000).reshape(2, -1)
    assert np.all(np.isfinite(u + v)) and np.allclose(np.exp(-u) + np.exp(-v), 1)
    a, b = params[:2] + 1
    for found, shape in ((u, a), (v, b)):
        variance = special.polygamma(1, shape) - special.polygamma(1, a + b)
        wanted = special.digamma(a + b) - special.digamma(shape)
        assert abs(found.mean() - wanted) < 4.5 * np.sqrt(variance / len(found)) + 1e-13
    if min(a, b) > 0.3:  # Below that, rates round to 0 and 1.
        assert stats.kstest(np.exp(-u), stats.beta(a, b).cdf).pvalue > 1e-5


@given(st.floats(-4, 10))
def test_polygammas(power):
    x = 10**power
    assert kernels.polygammas(x) == pytest.approx(
        (special.digamma(x), float(special.polygamma(1, x))), rel=1e-9, abs=1e-10
    )
