"""The samplers and belief propagation against enumeration."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.special import softmax

from geomrf.geometry.lattice import QUEEN, ROOK, Lattice, Stencil
from geomrf.inference.simulation import mean_covariance
from geomrf.lattice.families.potts.chain import PottsChain
from geomrf.lattice.families.potts.hidden.propagation import log_messages
from geomrf.lattice.families.potts.pseudolikelihood import Conditionals
from geomrf.lattice.samplers.classes import ClassEnergy, ClassSampler
from tests.layers import grid_weights
from tests.potts import exact

HOLED = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)


def grid(mask, neighborhood=ROOK, torus=False):
    return Lattice(np.flatnonzero(mask), Stencil(mask, neighborhood, torus))


def graph(weights):
    return Lattice(np.arange(len(weights)), sparse.csr_array(weights))


def uneven(size=7):
    """Weights with a close pair and an island."""
    weights = np.triu(np.random.default_rng(0).uniform(-0.5, 1, (size, size)).clip(0), 1)
    weights[0, 1], weights[:, -1] = 9, 0
    return weights + weights.T


def directional(mask):
    rows, columns = np.nonzero(mask)
    weights, same_row, same_column = (
        grid_weights(mask, queen=True),
        rows[:, None] == rows,
        columns[:, None] == columns,
    )
    return [weights * same_row, weights * same_column, weights * ~(same_row | same_column)]


FULL, TALL = np.ones((3, 3), bool), np.ones((4, 2), bool)
# The lattice, its weights by class of links as found without geomrf, the number of classes, and beta.
FIELDS = {
    "rook": (grid(FULL), [grid_weights(FULL)], 3, [0.6]),
    "repulsive": (grid(HOLED, QUEEN), [grid_weights(HOLED, queen=True)], 4, [-0.7]),
    "odd torus, ordered": (grid(FULL, torus=True), [grid_weights(FULL, torus=True)], 3, [1.3]),
    "six classes, ordered": (grid(np.ones((2, 3), bool)), [grid_weights(np.ones((2, 3), bool))], 6, [2.5]),
    "directions": (grid(TALL, QUEEN.by_direction()), directional(TALL), 3, [1.4, 0.2, 0.6]),
    "graph": (graph(uneven()), [uneven()], 4, [0.1]),
    "graph, stiff": (graph(uneven()), [uneven()], 4, [1.5]),
}


@pytest.mark.parametrize("name", FIELDS)
@pytest.mark.parametrize("width", [1, 2])
def test_the_mean_and_covariance_of_the_statistics(name, width):
    lattice, weights, n_classes, beta = FIELDS[name]
    rng = np.random.default_rng(1)
    matrix = np.column_stack([np.ones(len(lattice)), rng.normal(size=len(lattice))])[:, :width]
    alpha = np.vstack([np.zeros(width), rng.normal(0, 0.25, (n_classes - 1, width))])
    maps = exact.all_maps(len(lattice), n_classes)
    chances, _ = exact.distribution(maps, alpha @ matrix.T, np.tensordot(beta, weights, 1))
    statistics = exact.statistics(maps, n_classes, matrix, weights)
    mean, cov = chances @ statistics, np.cov(statistics.T, aweights=chances, ddof=0)

    energy = ClassEnergy(lattice, alpha if width == 1 else alpha @ matrix.T, np.array(beta))
    chain = PottsChain(lambda theta: energy, matrix, mean, rng, None)
    assert chain.uses_cluster_updates == (max(beta) > 1)
    batches = [chain.gradients(mean, 300) for _ in range(20)]
    rows = np.concatenate([batch.rows for batch in batches])
    assert np.all(np.abs(rows.mean(axis=0) - mean) < 4.5 * np.sqrt(np.diag(mean_covariance(rows))))
    covs = np.array([(one.rows - mean).T @ (one.rows - mean) / 300 + one.curvature for one in batches])
    assert np.all(np.abs(covs.mean(axis=0) - cov) < 5.5 * covs.std(axis=0, ddof=1) / np.sqrt(len(covs)))
    runs = [chain.run(6000)]
    if chain.uses_cluster_updates:  # On their own, since sweeps would hide much of a mistake in them.
        alone = np.array([chain.update_clusters().codes for _ in range(6000)])
        runs.append(exact.statistics(alone, n_classes, matrix, weights))
    for plain in runs:
        assert np.all(np.abs(plain.mean(axis=0) - mean) < 4.5 * np.sqrt(np.diag(mean_covariance(plain))))


@pytest.mark.parametrize("torus", [False, True])
def test_a_wide_raster_reports_its_own_state_on_any_number_of_threads(torus):
    mask = np.random.default_rng(0).random((651, 701)) > 0.1
    lattice, states = grid(mask, QUEEN, torus), []
    for n_jobs in (1, 2):
        chain = ClassSampler(
            ClassEnergy(lattice, np.arange(5)[:, None] / 9, np.array([0.3])), np.random.default_rng(0), n_jobs
        )
        reported = chain.monitor(2)[-1]
        states.append(codes := chain.state[0])
        first, second = lattice.matrix.nonzero()
        assert reported.tolist() == [*np.bincount(codes)[1:], np.sum(codes[first] == codes[second]) / 2]
    assert np.array_equal(*states)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(2, 4), st.floats(0, 12))
def test_belief_propagation_is_exact_on_trees(seed, n_classes, beta):
    rng = np.random.default_rng(seed)
    weights = np.zeros((7, 7))
    weights[np.arange(1, 7), rng.integers(np.arange(1, 7))] = rng.uniform(0.2, 2, 6)
    comb = np.array([[1, 1, 1], [1, 0, 1], [1, 0, 1]], bool)
    field, maps = rng.normal(0, 2, (n_classes, 7)), exact.all_maps(7, n_classes)
    for lattice, links in (
        (graph(weights + weights.T), weights + weights.T),
        (grid(comb), grid_weights(comb)),
    ):
        expected = exact.marginals(maps, exact.distribution(maps, field, beta * links)[0], n_classes)
        assert softmax(field + log_messages(lattice, field, beta), axis=0) == pytest.approx(
            expected, abs=1e-4
        )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(2, 30), st.booleans())
def test_belief_propagation_on_a_grid_is_that_on_its_graph(rows, columns, queen):
    rng = np.random.default_rng(rows)
    mask = (rng.random((rows, columns)) > 0.15) | np.eye(rows, columns, dtype=bool)
    field = rng.normal(size=(3, mask.sum()))
    one, other = (
        softmax(field + log_messages(lattice, field, 0.7), axis=0)
        for lattice in (grid(mask, QUEEN if queen else ROOK), graph(grid_weights(mask, queen)))
    )
    assert one == pytest.approx(other, abs=1e-4)


def test_the_pseudolikelihood_and_its_derivatives():
    rng, weights = np.random.default_rng(0), directional(TALL)
    codes, matrix, theta = rng.integers(3, size=8), rng.normal(size=(8, 2)), rng.normal(size=7)
    counted = np.arange(8) != 3

    def value(theta):
        total = 0
        for site in np.flatnonzero(counted):
            maps = np.where(np.arange(8) == site, np.arange(3)[:, None], codes)
            total += np.log(softmax(exact.statistics(maps, 3, matrix, weights) @ theta)[codes[site]])
        return total

    expand = Conditionals(grid(TALL, QUEEN.by_direction()), codes, 3, matrix, counted).expansion
    scores, steps = np.zeros((8, 7)), 1e-5 * np.eye(7)
    here = expand(theta, scores)
    assert here.value == pytest.approx(value(theta)) and scores.sum(axis=0) == pytest.approx(here.gradient)
    assert here.gradient == pytest.approx(
        [(value(theta + h) - value(theta - h)) / 2e-5 for h in steps], abs=1e-6
    )
    slopes = np.array([expand(theta - h).gradient - expand(theta + h).gradient for h in steps]) / 2e-5
    assert here.information == pytest.approx(slopes, abs=1e-6)
