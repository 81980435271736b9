import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, signal, stats

from geomrf import InputError
from geomrf.diagnostics.mixing import effective_sample_size, rhat
from geomrf.diagnostics.scores import brier_score, crps_mixture, crps_normal, crps_sample


def autoregression(rho, shape, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=shape))


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.8])
@pytest.mark.parametrize("kind", ["bulk", "mean"])
def test_effective_size_of_an_autoregression(rho, kind):
    # The estimate has a relative error of about sqrt(4 * lags / size): under 3% here.
    size = effective_sample_size(autoregression(rho, (4, 40_000)), kind)
    assert size == pytest.approx(160_000 * (1 - rho) / (1 + rho), rel=0.1)


def test_rhat_sees_a_shift_a_drift_and_a_wider_chain():
    draws = autoregression(0, (4, 1000))
    assert rhat(draws) < 1.01
    for faulty in (
        draws + [[0], [0], [0], [1]],
        draws + np.linspace(0, 2, 1000),
        draws * [[1], [1], [1], [4]],
    ):
        assert rhat(faulty) > 1.05
    assert effective_sample_size(draws + [[0], [0], [0], [3]]) < 20
    assert effective_sample_size(draws * [[1], [1], [1], [4]], "tail") < 400


def test_stuck_chains_and_bad_draws():
    assert np.isnan(rhat(np.ones((2, 10)))) and np.isnan(effective_sample_size(np.ones(10)))
    assert rhat(np.repeat([[1], [2]], 10, axis=1)) == np.inf
    for bad in ([1, 2, 3], [1, 2, 3, np.nan], np.ones((2, 5, 5))):
        with pytest.raises(InputError, match="draws must"):
            rhat(bad)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 4), st.floats(-6, 6))
def test_mixture_crps_is_its_defining_integral(seed, count, outcome):
    rng = np.random.default_rng(seed)
    means, stds, weights = rng.normal(0, 2, count), rng.uniform(0.3, 2, count), rng.uniform(0.1, 1, count)
    steps = np.linspace(0, 30, 6001)[:, None]
    below = stats.norm.cdf(outcome - steps, means, stds) @ weights / weights.sum()
    above = stats.norm.sf(outcome + steps, means, stds) @ weights / weights.sum()
    exact = integrate.simpson(below**2 + above**2, x=steps[:, 0])
    assert crps_mixture(outcome, means, stds, weights) == pytest.approx(exact, rel=1e-6)
    assert crps_normal(outcome, means[0], stds[0]) == pytest.approx(crps_mixture(outcome, means[0], stds[0]))


def test_sampled_crps_is_unbiased_with_three_samples():
    scores = crps_sample(0.7, np.random.default_rng(0).normal(1, 2, (50_000, 3)))
    assert abs(scores.mean() - crps_normal(0.7, 1, 2)) < 4 * stats.sem(scores)


def test_edges_of_the_scores():
    assert crps_normal([3.0, 1.0], 1.0, 0.0).tolist() == [2.0, 0.0]
    assert np.isnan(crps_normal(np.nan, 0, 1)) and np.isnan(brier_score(np.nan, 0.5))
    for call in (
        lambda: crps_normal(0, 0, -1),
        lambda: crps_mixture(0, [0, 1], 1, [0, 0]),
        lambda: crps_sample(0, [1]),
        lambda: brier_score(2, 0.5),
        lambda: brier_score(1, 1.5),
    ):
        with pytest.raises(InputError):
            call()
