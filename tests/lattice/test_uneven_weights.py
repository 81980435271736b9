"""Samples where one pair of sites is far closer than the rest, as under inverse distances."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import geomrf
from tests.beta_binomial.exact import Quadrature
from tests.bivariate.exact import Exact, parameters
from tests.lattice import exact
from tests.layers import graph_of

COUNT = 150


def ring(strongest, size=10):
    weights = np.roll(np.eye(size), 1, axis=1) + np.roll(np.eye(size), 2, axis=1)
    weights[0, 1] = strongest
    return weights + weights.T


def among_plain_rings(weights):
    """So that the mean weight of the graph is unremarkable."""
    return graph_of(block_diag(weights, *[ring(1)] * 9))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * values.std() / np.sqrt(len(values))


def draw(model, params, name, size=100):
    table = pd.DataFrame({"a": np.zeros(size), "b": 0.0})
    layer = model.sample(table, COUNT, params=params, random_state=0)
    return layer.filter(regex=f"^{name}_").to_numpy(float)


def test_ising():
    weights, spins = ring(150), 2 * exact.states(10) - 1
    chance = np.exp(0.05 * np.sum(spins @ weights * spins, axis=1) / 2 + 0.4 * spins.sum(axis=1))
    drawn = draw(
        geomrf.Ising(field=True, neighbors=among_plain_rings(weights)),
        {"theta": 0.05, "field": 0.4},
        "sample",
    )
    assert_mean(drawn[0], chance @ spins[:, 0] / chance.sum())


def test_autonormal():
    weights = ring(300)
    eta = 0.9995 / np.linalg.eigvalsh(weights)[-1]
    drawn = draw(
        geomrf.AutoNormal(neighbors=graph_of(weights)),
        {"intercept": 0, "eta": eta, "sigma2": 1},
        "sample",
        size=10,
    )
    assert_mean(drawn[0] ** 2, exact.gaussian_covariance(weights, eta, 1.0)[0, 0])


def test_bivariate():
    weights, params = ring(150), parameters(0.2, 0.006, 0.1, 1.0, binary=(0.15,), gaussian=(0.0,))
    known = Exact(pd.DataFrame({"a": np.zeros(10), "b": 0.0}), weights, params)
    drawn = draw(geomrf.BivariateMRF(neighbors=among_plain_rings(weights)), params, "binary_sample")
    assert_mean(drawn[0], known.chances @ known.fields[:, 0])


def test_beta_binomial():
    """Among many other sites, the means over the map say nothing of how the close pair mixes."""
    weights = np.diag(np.tile([1.0, 0.0], 20)[:-1], 1)
    weights[0, 1] = 1500
    weights += weights.T
    model = geomrf.SpatialBetaBinomial(trials=10, neighbors=graph_of(weights))
    rates = draw(model, {"alpha1": 4, "alpha2": 6, "eta": 0.5}, "rate", size=40)[0]
    pair = Quadrature(weights[:2, :2], width=4.0, reach=1.8, nodes=481)
    chances = pair.marginal([0], np.full(2, 4.0), np.full(2, 6.0), 0.5)
    mean = pair.rates @ chances
    assert_mean(rates, mean)
    assert_mean((rates - mean) ** 2, (pair.rates - mean) ** 2 @ chances)
