import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import eigh
from scipy.signal import lfilter

from geomrf import InputError, diagnostics

seeds = st.integers(0, 10_000)


def test_hpd_of_a_skewed_law_has_equal_density_at_both_ends():
    law = stats.gamma(3)
    lower, upper = diagnostics.hpd_interval(law.ppf((np.arange(20_000) + 0.5) / 20_000), 0.9)
    assert law.cdf(upper) - law.cdf(lower) == pytest.approx(0.9, abs=1e-4)
    assert law.pdf(lower) == pytest.approx(law.pdf(upper), rel=2e-3)


def test_hpd_of_counts_takes_the_fuller_of_two_equal_intervals():
    assert diagnostics.hpd_interval([1] * 10 + [2] * 60 + [3] * 30, 0.7) == (2, 3)


@given(seeds, st.floats(-4, 4), st.floats(0.3, 0.99))
def test_circular_hpd_is_the_shortest_arc_and_turns_with_the_data(seed, shift, level):
    angles = np.random.default_rng(seed).vonmises(0, 1, 60) / 2
    lower, upper = diagnostics.hpd_interval(angles + shift, level, np.pi)
    arcs = np.sort((angles - angles[:, None]) % np.pi, axis=1)[:, int(np.ceil(level * 60 - 1e-9)) - 1]
    assert upper - lower == pytest.approx(arcs.min())
    assert np.mean((angles + shift - lower + 1e-9) % np.pi <= upper - lower + 2e-9) >= level - 1e-9


def test_hpd_p_value_of_a_normal_is_the_two_sided_tail():
    draws = stats.norm(1.5).ppf((np.arange(10_000) + 0.5) / 10_000)
    assert diagnostics.hpd_p_value(draws) == pytest.approx(2 * stats.norm.sf(1.5), abs=1e-3)


@pytest.mark.parametrize("period", [None, np.pi])
def test_batch_means_error_is_that_of_an_autoregression(period):
    noise = np.random.default_rng(0).normal(0, 0.02, (100, 4, 4000))
    chains = lfilter([1], [1, -0.9], noise) + np.pi / 2
    chains = (chains + np.pi / 2) % np.pi if period else chains
    errors = np.array([diagnostics.batch_means_error(each, period) for each in chains])
    assert abs(errors.mean() - 0.2 / np.sqrt(16_000)) < 4 * errors.std() / 10


def test_batch_means_error_is_zero_for_a_constant_and_large_for_chains_that_disagree():
    assert diagnostics.batch_means_error(np.full((2, 100), 0.1)) == 0
    assert diagnostics.batch_means_error(np.repeat([[0.0], [1.0]], 1000, axis=1)) > 0.15


@given(seeds, st.sampled_from([np.pi, 2 * np.pi, 360]))
def test_circular_summary_agrees_with_scipy_and_the_density_integrates_to_one(seed, period):
    rng = np.random.default_rng(seed)
    angles = rng.vonmises(rng.uniform(-3, 3), rng.uniform(0, 8), 50) * period / (2 * np.pi)
    found, ends = diagnostics.circular_summary(angles, period), (period / 2, -period / 2)
    assert found.mean == pytest.approx(stats.circmean(angles, *ends))
    assert found.resultant_length == pytest.approx(1 - stats.circvar(angles, *ends))
    density = diagnostics.circular_density(angles, np.linspace(0, period, 400, endpoint=False), period)
    assert density.mean() * period == pytest.approx(1, abs=1e-3)


def test_circular_density_and_dispersion_of_a_von_mises_law():
    law, at = stats.vonmises(4, loc=3), np.linspace(-np.pi, np.pi, 30)
    grid = 3 + np.linspace(-np.pi, np.pi, 5000)
    angles = np.interp((np.arange(2000) + 0.5) / 2000, law.cdf(grid), grid)
    np.testing.assert_allclose(diagnostics.circular_density(angles, at), law.pdf(at), atol=0.03)
    found = diagnostics.circular_summary(angles)
    assert found.dispersion == pytest.approx(1 / (4 * found.resultant_length), rel=2e-3)


def jumping(seed=0):
    rng = np.random.default_rng(seed)
    model = rng.integers(3, 7, (3, 1000))
    return rng.normal(size=(3, 1000, 2)) + model[..., None] * [1, -0.5], model


def test_factors_equal_those_of_an_analysis_of_variance():
    draws, model = jumping()
    draws[0] += 0.3
    report = diagnostics.transdimensional_convergence(draws, model.astype(str), names=["a", "b"])
    table, chain, k = (
        pd.DataFrame(draws[:, 500:].reshape(-1, 2)),
        np.repeat([0, 1, 2], 500),
        model[:, 500:].ravel(),
    )

    def within(groups, freedom):
        residuals = (table - table.groupby(groups).transform("mean")).to_numpy()
        return residuals.T @ residuals / freedom

    pairs = (table.cov().to_numpy(), within(chain, 1497)), (within(k, 1496), within([chain, k], 1488))
    for (upper, lower), single, name in zip(
        pairs, (report.psrf1, report.psrf2), ("mpsrf1", "mpsrf2"), strict=True
    ):
        np.testing.assert_allclose(single.loc[20, ["a", "b"]], np.diag(upper) / np.diag(lower))
        assert report.batches.loc[20, name] == pytest.approx(eigh(upper, lower)[0][-1])


def test_verdict_sees_a_shifted_chain_an_interaction_with_the_model_and_a_common_drift():
    draws, model = jumping()
    report = diagnostics.transdimensional_convergence(draws, model)
    assert report.converged and report.settled_from < 300
    first, centred = (np.arange(3) == 0)[:, None, None], model[..., None] - 4.5
    faults = {
        "mpsrf1": 2 * first,
        "mpsrf2": -2 * first * centred,
        "mpsrf_split": np.arange(1000)[:, None] / 100,
    }
    for name, fault in faults.items():
        report = diagnostics.transdimensional_convergence(draws + fault, model)
        assert not report.converged and report.settled_from is None
        last = report.batches.loc[20, list(faults)]
        assert last[name] > 1.2 and (name == "mpsrf1" or last["mpsrf1"] < 1.05)


def test_constant_and_repeated_quantities_are_harmless_and_stuck_chains_are_not():
    draws, model = jumping()
    more = np.dstack([draws, draws[..., 0], np.full(model.shape, 0.1)])
    factors = [
        diagnostics.transdimensional_convergence(each, model).batches["mpsrf1"] for each in (draws, more)
    ]
    np.testing.assert_allclose(*factors)
    stuck = diagnostics.transdimensional_convergence(np.repeat([[1.0], [2], [3]], 1000, axis=1), model)
    assert not stuck.converged and np.isinf(stuck.psrf1.to_numpy()).all()


@pytest.mark.parametrize(
    ("name", "arguments", "words"),
    [
        ("hpd_interval", ([1, np.nan],), "finite"),
        ("hpd_interval", ([1, 2], 95), "level"),
        ("circular_summary", ([],), "at least 1"),
        ("circular_density", ([1, 2], [0], -1), "period"),
        ("batch_means_error", (np.ones((2, 3, 4)),), "shape"),
        ("transdimensional_convergence", (np.ones((1, 20)), np.ones((1, 20))), "2 chains"),
    ],
)
def test_bad_input_is_refused(name, arguments, words):
    with pytest.raises(InputError, match=words):
        getattr(diagnostics, name)(*arguments)
