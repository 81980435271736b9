"""The model-free engines on models whose answers are known in closed form or by quadrature."""

import weakref

import numpy as np
import pytest
from scipy import integrate, optimize, special

from geomrf.inference import chains, monte_carlo_likelihood, stochastic_approximation
from geomrf.inference.burn_in import burn_in
from geomrf.inference.newton import ParameterBounds
from geomrf.inference.path_sampling import integrate_path
from geomrf.inference.simulation import Draws

ENGINES = [stochastic_approximation.maximise, monte_carlo_likelihood.maximise]


class Counts:
    """Binomial counts out of 1,000, with their logits as parameters."""

    def __init__(self, counts, lower=-np.inf):
        self.counts, self.rng = np.array([counts], float), np.random.default_rng(0)
        self.bounds = ParameterBounds(np.ones(len(counts)), lower)

    def feasible(self, theta):
        return True

    def simulate(self, theta, n_sweeps):
        return Draws(
            self.rng.binomial(1000, special.expit(theta), (n_sweeps, len(theta))).astype(float), self.counts
        )


class Shape:
    """The density exp(-x ** theta) on x > 0, which has no sufficient statistic."""

    bounds = ParameterBounds(np.array([0.5]))

    def __init__(self):
        self.rng = np.random.default_rng(0)
        self.x = self.rng.gamma(1 / 1.5, size=(1, 200)) ** (1 / 1.5)

    def feasible(self, theta):
        return theta[0] > 0.1

    def simulate(self, theta, n_sweeps):
        drawn = self.rng.gamma(1 / theta[0], size=(n_sweeps, 200)) ** (1 / theta[0])
        first, second = (
            [-np.sum(x**theta * np.log(x) ** power, axis=1, keepdims=True) for x in (drawn, self.x)]
            for power in (1, 2)
        )
        return Draws(*first, second[0].mean() - second[1])

    def loglik(self, theta):
        return -np.sum(self.x**theta) - 200 * special.gammaln(1 + 1 / theta)


class Noisy:
    """A latent normal mean of 100 values, each seen through noise of variance 4: 80% of the information is lost."""

    bounds = ParameterBounds(np.ones(1))

    def __init__(self):
        self.rng = np.random.default_rng(0)

    def feasible(self, theta):
        return True

    def simulate(self, theta, n_sweeps):
        model, data = self.rng.standard_normal((2, n_sweeps, 1))
        return Draws(100 * theta + 10 * model, 100 * (0.8 * theta + 0.2 * 3.0) + np.sqrt(80) * data)


def assert_found(fit, theta, errors):
    assert fit.converged
    assert np.all(np.abs(fit.theta - theta) < 0.1 * errors)
    assert np.sqrt(np.diag(fit.cov)) == pytest.approx(errors, rel=0.1)


@pytest.mark.parametrize("maximise", ENGINES)
def test_a_bad_start(maximise):
    fit = maximise(Counts([300, 950]), np.array([15.0, -15.0]))
    assert_found(fit, special.logit([0.3, 0.95]), 1 / np.sqrt([210, 47.5]))


@pytest.mark.parametrize("maximise", ENGINES)
def test_no_sufficient_statistic(maximise):
    model = Shape()
    best = optimize.minimize_scalar(lambda theta: -model.loglik(theta), bounds=(0.5, 4)).x
    curvature = -np.diff([model.loglik(best + shift) for shift in (-1e-3, 0, 1e-3)], 2) / 1e-6
    assert_found(maximise(model, np.array([5.0])), best, curvature**-0.5)


@pytest.mark.parametrize("maximise", ENGINES)
def test_latent_values(maximise):
    assert_found(maximise(Noisy(), np.array([-5.0])), 3.0, np.sqrt([5 / 100]))


class NoisyWithExactModel(Noisy):
    def simulate(self, theta, n_sweeps):
        return Draws(100 * theta[None], super().simulate(theta, n_sweeps).data, np.array([[100.0]]))


@pytest.mark.parametrize("maximise", ENGINES)
def test_an_exact_model_side_saves_sweeps(maximise):
    exact, simulated = (maximise(model(), np.array([-5.0])) for model in (NoisyWithExactModel, Noisy))
    assert_found(exact, 3.0, np.sqrt([5 / 100]))
    assert exact.n_sweeps < simulated.n_sweeps


class ExactCounts(Counts):
    def simulate(self, theta, n_sweeps):
        chance = special.expit(theta)
        return Draws(1000 * chance[None], self.counts, np.diag(1000 * chance * (1 - chance)))


@pytest.mark.parametrize("maximise", ENGINES)
def test_both_sides_may_be_exact(maximise):
    fit = maximise(ExactCounts([300, 950]), np.array([5.0, -5.0]))
    assert_found(fit, special.logit([0.3, 0.95]), 1 / np.sqrt([210, 47.5]))


@pytest.mark.parametrize("maximise", ENGINES)
def test_an_estimate_on_a_limit(maximise):
    fit = maximise(Counts([300, 700], lower=0.0), np.array([2.0, 2.0]))
    assert fit.converged and fit.on_boundary.tolist() == [True, False]
    assert fit.theta == pytest.approx([0, special.logit(0.7)], abs=0.1 / np.sqrt(210))


@pytest.mark.parametrize("maximise", ENGINES)
def test_a_maximum_at_infinity_is_not_converged(maximise):
    assert not maximise(Counts([1000]), np.zeros(1), max_sweeps=200_000).converged


def test_burn_in_follows_the_correlation_time_and_ends_at_once_for_a_constant():
    rng, state = np.random.default_rng(0), [50.0]

    def autoregression(count):
        for _ in range(count):
            state.append(0.95 * state[-1] + rng.standard_normal())
        return np.array(state[-count:])[:, None]

    mixing = burn_in(autoregression)
    assert mixing.settled and 50 * 0.95**mixing.length < 1e-3
    assert burn_in(lambda count: np.full((count, 1), 0.1)) == (45, 1.0, True)
    assert not burn_in(lambda count: np.arange(float(count))[:, None]).settled


def test_path_sampling_matches_quadrature():
    rng = np.random.default_rng(0)

    def mean(t):
        return 30 * np.tanh(40 * (t - 0.37))

    path = integrate_path(lambda t, count: mean(t) + 5 * rng.standard_normal(count), tolerance=0.02)
    assert path.error <= 0.02
    assert path.values[-1] == pytest.approx(integrate.quad(mean, 0, 1, points=[0.37])[0], abs=4 * path.error)


class Walk:
    """A sampler that counts how many of its states are alive."""

    def __init__(self):
        self.states, self.most = [], 0

    def initial(self, chain, rng):
        return {"x": np.zeros(1)}

    def advance(self, state, rng, first, last, schedule):
        self.states.append(weakref.ref(state["x"]))
        self.most = max(self.most, sum(reference() is not None for reference in self.states))
        path = state["x"] + np.cumsum(rng.integers(-1, 2, last - first))
        state["x"][:] = path[-1]
        return {"x": path[schedule.kept(first, last)]}


def test_chains_keep_their_draws_but_not_their_past_states(monkeypatch):
    monkeypatch.setattr(chains, "_LEG_SECONDS", 0)
    sampler = Walk()
    (chain,) = chains.run_chains(sampler, chains.Schedule(1, 20, 5, 3), 0)
    assert len(sampler.states) == 65 and sampler.most <= 3
    assert len(chain.draws["x"]) == 20 and chain.draws["x"][-1] == chain.state["x"]
