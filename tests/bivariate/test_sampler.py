import numpy as np
import pytest
from scipy import stats

import geomrf
from geomrf.lattice.data.reading import read_template
from geomrf.lattice.families.bivariate.family import BivariateFamily
from geomrf.lattice.samplers.chain import FieldSampler
from tests.bivariate.exact import COVARIATES, Exact, parameters, simulated, small_graph, template
from tests.layers import grid_weights, raster

TABLE, WEIGHTS, GRAPH = small_graph()
LIMIT = 1 / np.linalg.eigvalsh(WEIGHTS)[-1]
REGIMES = {
    "weak": parameters(),
    "negative": parameters(eta_y=-0.5, eta_z=-0.12, rho=-0.8),
    "near the limit": parameters(eta_y=0.1, eta_z=0.97 * LIMIT, rho=0.15),
    "at the limit": parameters(eta_y=0.1, eta_z=0.999 * LIMIT, rho=0.05),
    "two phases": parameters(eta_y=1.2, eta_z=0.9 * LIMIT, rho=0.9, binary=(0.05, 0.1)),
    "mixed signs": parameters(eta_y=-1.5, eta_z=0.9 * LIMIT, rho=-1.2),
}


def products(y, z):
    both = np.concatenate([np.ones((len(y), 1)), y, z], axis=1)
    rows, columns = np.triu_indices(both.shape[1])
    return (both[:, rows] * both[:, columns])[:, 1:]


def exact_products(exact):
    count = len(exact.mu)
    extra = np.zeros((2 * count + 1,) * 2)
    extra[count + 1 :, count + 1 :] = exact.cov
    return exact.chances @ products(exact.fields, exact.means) + extra[np.triu_indices(len(extra))][1:]


def assert_means(rows, expected, batches=50):
    means = rows.reshape(batches, -1, rows.shape[1]).mean(axis=1)
    errors = (means.mean(axis=0) - expected) / (means.std(axis=0, ddof=1) / np.sqrt(batches))
    # A correct sampler fails one such test in a thousand.
    assert np.abs(errors).max() < stats.t(batches - 1).isf(0.0005 / len(expected))


@pytest.mark.parametrize("regime", REGIMES)
def test_chain_has_the_exact_first_and_second_moments(regime):
    params, (field, rows) = REGIMES[regime], template(TABLE, GRAPH)
    exact = Exact(TABLE.iloc[rows], WEIGHTS[np.ix_(rows, rows)], params)
    chain = FieldSampler(
        field.energy(field.from_user(np.array(list(params.values())))), np.random.default_rng(1)
    )
    assert chain.uses_cluster_updates == (regime in ("two phases", "mixed signs"))
    assert chain.burn_in().settled
    chain.watch(np.eye(2 * len(rows)).reshape(-1, 2, len(rows)))
    measured = chain.run(100_000)
    spins, gaussians = np.split(measured[:, 4:], 2, axis=1)
    z = exact.mu + np.sqrt(params["gaussian:sigma2"]) * gaussians
    assert_means(products((spins + 1) / 2, z), exact_products(exact))
    weights = field.lattice.matrix.toarray()
    own = [spins @ weights * spins / 2, gaussians @ weights * gaussians / 2, gaussians**2, spins * gaussians]
    np.testing.assert_allclose(measured[:, :4], np.sum(own, axis=2).T, atol=1e-9)


@pytest.mark.parametrize("regime", ["weak", "mixed signs"])
def test_the_raster_sampler_has_the_exact_moments_and_a_planted_error_is_seen(regime):
    mask, rng = np.array([[1, 1, 0], [1, 1, 1], [0, 1, 1]], bool), np.random.default_rng(2)
    layer = raster(
        **{
            name: np.where(mask, TABLE[name].to_numpy()[np.cumsum(mask).reshape(3, 3) - 1], np.nan)
            for name in "ab"
        }
    )
    family = BivariateFamily(read_template(layer, geomrf.BivariateMRF(**COVARIATES)._spec))
    params = REGIMES[regime]
    theta = family.from_user(np.array(list(params.values())))
    chain = family.chain(theta, rng)
    chain.burn_in()
    chain.watch(np.eye(14).reshape(-1, 2, 7))
    state = chain.run(40_000)[:, 4:].reshape(-1, 2, 7).swapaxes(0, 1)
    found = products(*family.realise(theta, state, rng).values())
    assert_means(found, exact_products(Exact(TABLE, grid_weights(mask), params)))
    with pytest.raises(AssertionError):
        assert_means(
            found, exact_products(Exact(TABLE, grid_weights(mask), params | {"rho": 1.2 * params["rho"]}))
        )


@pytest.mark.parametrize(("regime", "count"), [("weak", 4000), ("two phases", 1000)])
def test_samples_are_independent_draws_from_the_exact_distribution(regime, count):
    exact, model = Exact(TABLE, WEIGHTS, REGIMES[regime]), geomrf.BivariateMRF(neighbors=GRAPH, **COVARIATES)
    layer = model.sample(TABLE, count, params=REGIMES[regime], random_state=2)
    y, z = (layer.filter(like=f"{kind}_sample").to_numpy(float).T for kind in ("binary", "gaussian"))
    assert_means(products(y, z), exact_products(exact))
    # Given its binary field, each Gaussian one is exactly normal.
    means = exact.means[(y @ 2 ** np.arange(len(TABLE))[::-1]).astype(int)]
    white = np.linalg.solve(np.linalg.cholesky(exact.cov), (z - means).T)
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001
    assert abs(np.corrcoef(y.sum(axis=1)[1:], y.sum(axis=1)[:-1])[0, 1]) < 3.3 / np.sqrt(count)


def test_both_phases_appear_on_a_grid_where_single_sites_never_cross():
    grid = simulated((16, 16))
    params = parameters(eta_y=0.9, eta_z=0.24, rho=0.6, sigma2=1, binary=(0.0,), gaussian=(0.0,))
    layer = geomrf.BivariateMRF().sample(grid, 60, params=params, random_state=0)
    shares = np.array([float(layer[f"binary_sample_{number}"].mean()) for number in range(60)])
    assert np.all(np.abs(shares - 0.5) > 0.3)
    assert stats.binomtest(int(np.sum(shares > 0.5)), 60).pvalue > 0.001


def test_sample_refuses_parameters_without_a_joint_distribution():
    model = geomrf.BivariateMRF(neighbors=GRAPH, **COVARIATES)
    with pytest.raises(ValueError, match="no joint distribution"):
        model.sample(TABLE, params=parameters(eta_z=1.01 * LIMIT))
    with pytest.raises(ValueError, match="positive"):
        model.sample(TABLE, params=parameters(sigma2=0))
