import functools

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from geomrf import GibbsProcess, InputError
from geomrf.geometry.window import Window
from geomrf.points.gibbs.chain import Chain
from geomrf.points.gibbs.likelihood import log_ratio
from geomrf.points.gibbs.pair_potential import STRAUSS, PairPotential
from geomrf.points.gibbs.pairs import pair_counts
from geomrf.points.gibbs.problem import potential_for
from geomrf.points.gibbs.pseudo import log_pseudolikelihood
from geomrf.points.gibbs.radius import RadiusProfile
from tests.gibbs.exact import BOX, HOLED, ISLANDS, MODELS, distances, quadrature

RIVER = shapely.LineString([(0, 0), (300, 290)]).buffer(0.1)
nodes_of = functools.cache(quadrature)


def build(name, window, n, boundary="free"):
    options, params, energy = MODELS[name]
    potential = potential_for(
        Window.given(window), n, GibbsProcess(boundary=boundary, **options).get_params()
    )
    theta = potential.theta(np.array(list(params.values())))
    return potential, theta, lambda d: energy(d, n / window.area)


def features(xy, sides):
    closest = distances(xy, sides).min(axis=-1)
    return np.column_stack(
        [closest, closest < 0.8, xy[..., 0].mean(axis=-1), np.mean(xy[..., 1] ** 2, axis=-1)]
    )


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    ("window", "n", "boundary"),
    [(HOLED, 2, "free"), (HOLED, 3, "free"), (ISLANDS, 3, "free"), (BOX, 3, "torus")],
)
def test_the_chain_agrees_with_numerical_integration(name, window, n, boundary):
    potential, theta, energy = build(name, window, n, boundary)
    sides, nodes = np.array([3, 2]) if boundary == "torus" else None, nodes_of(window, n)
    weights = np.exp(-energy(distances(nodes, sides)).sum(axis=1))
    expected = weights @ features(nodes, sides) / weights.sum()

    rng, phi, frame = np.random.default_rng(0), potential.at(theta), potential.frame
    chain, states = Chain(frame.uniform(n, rng), frame, rng), []
    chain.burn_in(phi, 2000)
    for _ in range(2000):
        chain.run(phi, 30)
        states.append(frame.outward(chain.xy))
    batches = features(np.array(states), sides).reshape(100, 20, -1).mean(axis=1)
    assert np.all(np.abs(batches.mean(axis=0) - expected) < 4 * stats.sem(batches))

    # Path sampling stops at an error of 0.05.
    exact = -energy(distances(states[-1], sides)).sum() - np.log(weights.mean())
    assert log_ratio(chain.xy, frame, phi, rng, False) == pytest.approx(exact, abs=0.15)


@given(
    st.sampled_from([(BOX, "torus"), (BOX, "free"), (HOLED, "free"), (RIVER, "free")]),
    st.integers(2, 300),
    st.floats(0.05, 6),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_cell_list_and_the_running_count_agree_with_all_pairs(place, n, reach, heaped, seed):
    frame, rng = build("very_soft_core", place[0], n, place[1])[0].frame, np.random.default_rng(seed)
    xy, sides = frame.uniform(n, rng), frame.sides if frame.torus else None
    if heaped:
        xy = xy[rng.integers(2, size=n)]
    chain = Chain(xy, frame, rng)
    last = chain.run(PairPotential(STRAUSS, reach, 0.1), 40)[-1, 0]
    assert last == np.sum(distances(chain.xy, sides) <= reach)
    assert shapely.dwithin(frame.shape, shapely.points(chain.xy), 1e-9).all()
    radii = reach * np.array([0.3, 0.5, 1])
    assert pair_counts(xy, frame, radii).tolist() == [np.sum(distances(xy, sides) <= r) for r in radii]


def test_a_pattern_too_large_for_the_cache_keeps_its_count():
    frame, rng = build("very_soft_core", HOLED, 12_000)[0].frame, np.random.default_rng(0)
    chain = Chain(frame.uniform(frame.n, rng), frame, rng)
    assert (
        chain.run(PairPotential(STRAUSS, 0.7, 1.0), 5)[-1, 0]
        == pair_counts(chain.xy, frame, np.array([0.7]))[0]
    )


@pytest.mark.parametrize(
    ("name", "slopes"),
    [
        ("very_soft_core", lambda d: [(s := np.minimum(d**2 * 12 / HOLED.area / 0.4, 99)) / np.expm1(s)]),
        ("soft_core", lambda d: [2 * (0.7 / d) ** 4]),
        ("kappa", lambda d: [1.25 * (0.6 / d) ** 2.5]),
        ("function", lambda d: np.exp(-d / 0.8) * (d < 1.5) * np.array([d**0, 3 * d / 0.8**2])),
    ],
)
def test_running_derivatives_agree_with_their_formulas(name, slopes):
    potential, theta, _ = build(name, HOLED, 12)
    frame, rng, phi = potential.frame, np.random.default_rng(0), potential.at(theta)
    chain = Chain(frame.uniform(12, rng), frame, rng)
    last = chain.run(phi, 200)[-1]
    apart = distances(frame.outward(chain.xy))
    assert last == pytest.approx(np.sum(slopes(apart[apart <= phi.reach * frame.unit]), axis=1), rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_pseudo_likelihood_agrees_with_a_sum_over_a_grid(name):
    potential, theta, energy = build(name, HOLED, 4)
    xy, frame = np.array([[0.2, 0.3], [0.5, 0.9], [2.5, 1.0], [2.9, 1.6]]), potential.frame
    grid = np.stack(np.meshgrid(np.arange(0.005, 3, 0.01), np.arange(0.005, 2, 0.01)), -1).reshape(-1, 2)
    grid = grid[shapely.contains_xy(HOLED, *grid.T)]
    exact = 0
    for i in range(4):
        others = np.delete(xy, i, axis=0)
        factors = np.exp(
            -energy(np.linalg.norm(np.vstack([xy[i], grid])[:, None] - others, axis=2)).sum(axis=1)
        )
        exact += np.log(factors[0] / factors[1:].mean())
    found = log_pseudolikelihood(frame.inward(xy), frame, potential.at(theta), frame.nodes(2**16))
    assert found == pytest.approx(exact, abs=0.01)


def test_the_profile_agrees_with_the_full_pseudo_likelihood(free):
    xy, frame, radii = free._data.xy, free._data.frame, np.array([0.35, 0.72, 1.1])
    nodes = frame.nodes(2**13)
    for radius, gain, gamma in zip(
        radii, *RadiusProfile(xy, frame, 0.0, nodes, np.zeros(0)).table(radii).maxima(), strict=True
    ):
        full = [
            log_pseudolikelihood(xy, frame, PairPotential(STRAUSS, radius, -np.log(gamma * k)), nodes)
            for k in (1, 0.9, 1.1)
        ]
        assert gain == pytest.approx(full[0], abs=0.05) and full[0] == max(full)


def test_public_samples_are_independent_draws_from_the_model():
    options, params, energy = MODELS["strauss_hard_core"]
    layer = GibbsProcess(window=ISLANDS, **options).sample(
        None, 600, params=params, n_points=3, random_state=0
    )
    assert layer["sample"].tolist() == np.repeat(np.arange(600), 3).tolist()
    drawn, nodes = features(layer.get_coordinates().to_numpy().reshape(600, 3, 2), None), nodes_of(ISLANDS, 3)
    weights = np.exp(-energy(distances(nodes), None).sum(axis=1))
    assert np.all(
        np.abs(drawn.mean(axis=0) - weights @ features(nodes, None) / weights.sum()) < 4 * stats.sem(drawn)
    )


def test_a_dense_hard_core_is_packed_and_an_impossible_one_refused():
    model = GibbsProcess(potential="strauss", radius=0.8, window=shapely.box(0, 0, 10, 10), boundary="torus")
    xy = model.sample(params={"gamma": 0}, n_points=100, random_state=0).get_coordinates().to_numpy()
    assert distances(xy, 10).min() > 0.8
    with pytest.raises(InputError, match="No room"):
        model.sample(params={"gamma": 0}, n_points=200, random_state=0)


def test_the_step_tunes_itself():
    frame, rng = build("very_soft_core", BOX, 200)[0].frame, np.random.default_rng(0)
    chain = Chain(frame.uniform(200, rng), frame, rng)
    chain.burn_in(PairPotential(STRAUSS, 0.8, 50.0), 400)
    chain.run(PairPotential(STRAUSS, 0.8, 50.0), 10)
    assert 0.2 < chain._steps[1] / chain._steps[0] < 0.45 and chain.step < 1
