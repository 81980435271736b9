"""The manual's new family against enumeration, and the kinds of response that it could have had."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp
from scipy.stats import binom

import geomrf
from docs.new_family import AutoBinomial
from geomrf.lattice.data.responses import Classes
from tests.lattice import exact
from tests.lattice.test_estimates import assert_near
from tests.layers import graph_of, grid_weights

WEIGHTS, TRIALS = grid_weights(np.ones((2, 2), bool)), np.array([2, 3, 4, 3])
STATES = np.array(list(itertools.product(*(range(m + 1) for m in TRIALS))))


def log_probabilities(params):
    d = (STATES - TRIALS / 2) / np.sqrt(TRIALS)
    energy = params[0] * STATES.sum(axis=1) + params[1] * np.sum(d @ WEIGHTS * d, axis=1) / 2
    energy += binom.logpmf(STATES, TRIALS, 0.5).sum(axis=1)
    return energy - logsumexp(energy)


def matching(counts):
    return ((counts == STATES) | np.isnan(counts)).all(axis=1)


def test_fit_likelihood_and_predictions_are_the_enumerated_ones():
    rng = np.random.default_rng(0)
    plots = rng.choice(STATES, 40, p=np.exp(log_probabilities([-0.3, 0.8]))).astype(float)
    plots[rng.random(plots.shape) < 0.15] = np.nan

    def loglik(params):
        logs = log_probabilities(params)
        return sum(logsumexp(logs[matching(plot)]) for plot in plots)

    table = pd.DataFrame({"hits": plots.ravel(), "trials": np.tile(TRIALS, 40)})
    graph = graph_of(np.kron(np.eye(40), WEIGHTS))
    model = AutoBinomial(trials="trials", neighbors=graph, missing="latent", random_state=0).fit(
        table, "hits"
    )
    best = minimize(lambda params: -loglik(params), np.zeros(2))
    assert_near(model, best.x, np.diag(np.linalg.inv(-exact.derivatives(loglik, best.x, 1e-3)[1])) ** 0.5)
    assert model.loglik_ == pytest.approx(-best.fun, abs=4 * model.loglik_error_ + 0.01)
    chances = np.exp(log_probabilities(model.params_.to_numpy()))
    expected = [
        np.average(STATES[:, site], weights=chances * matching(np.where(np.arange(4) == site, np.nan, plot)))
        for plot in plots
        for site in range(4)
    ]
    # Averages of 1,000 conditional means, whose spread is below 0.3.
    assert model.predict().to_numpy() == pytest.approx(expected, abs=4.5 * 0.3 / np.sqrt(1000))


def test_a_response_of_several_classes_keeps_its_coding():
    codes, classes = Classes().read(pd.Series(["oak", "Ash", None, "elm", "ash"], name="tree"))
    assert np.array_equal(codes, [2, 0, np.nan, 1, 0], equal_nan=True)
    assert Classes().read(pd.Series(["elm"]), classes)[0].tolist() == [1]
    with pytest.raises(geomrf.InputError, match="'yew'"):
        Classes().read(pd.Series(["yew"], name="tree"), classes)
