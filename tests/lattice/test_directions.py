"""A dependence for each direction, and no links across groups."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import geomrf
from geomrf import Autologistic, AutoNormal, Ising
from geomrf.geometry.lattice import QUEEN, ROOK, Lattice, Stencil
from tests.lattice import exact
from tests.lattice.test_estimates import assert_near
from tests.lattice.test_samplers import HOLED, gaussian_chain, largest_z, spin_chain
from tests.layers import cells, raster, survey


def by_direction(mask):
    """The dense weights along the rows, down the columns and across the corners."""
    down, across = np.abs(np.argwhere(mask)[:, None] - np.argwhere(mask)).T
    return np.array(
        [(down == 0) & (across == 1), (down == 1) & (across == 0), (down == 1) & (across == 1)], float
    )


# The second is stored transposed, and the third is so empty that it is swept as a graph.
MASKS = [HOLED, HOLED.T, np.pad(HOLED, 6)]


@pytest.mark.parametrize("mask", MASKS)
@pytest.mark.parametrize("couplings", [(0.5, -0.2), (1.4, 0.2), (0.1, 0.4, -0.3)])
def test_spins_match_enumeration(mask, couplings):
    lattice = Lattice(np.flatnonzero(mask), Stencil(mask, ROOK if len(couplings) == 2 else QUEEN, False))
    spins, field = 2 * exact.states(10) - 1, np.linspace(-0.5, 0.7, 10)
    pairs = np.sum(spins @ by_direction(mask)[: len(couplings)] * spins, axis=2).T / 2
    rows = spin_chain(lattice.by_direction(), field, couplings, 0).run(20_100)[100:, : len(couplings)]
    for given, is_right in ((couplings, True), (couplings[::-1], False)):
        chance = np.exp(spins @ field / 2 + pairs @ given / 2)
        assert (largest_z(rows, chance @ pairs / chance.sum()) < 4.5) == is_right


@pytest.mark.parametrize("mask", MASKS)
def test_gaussians_match_their_moments(mask):
    eta, weights = np.array([0.35, -0.1, 0.08]), by_direction(mask)
    lattice = Lattice(np.flatnonzero(mask), Stencil(mask, QUEEN, False)).by_direction()
    cov = exact.gaussian_covariance(np.tensordot(eta, weights, 1), 1.0, 1.0)
    rows = gaussian_chain(lattice, 0.0, eta, 0).run(30_100)[100:, :4]
    assert largest_z(rows, [*np.sum(weights * cov, axis=(1, 2)) / 2, np.trace(cov)]) < 4.5


def test_endive_has_the_published_dependence_along_and_across_its_rows(reference):
    """The bootstrap medians and 95% intervals of Kaplan, Kaiser, Lahiri & Nordman."""
    endive = reference("besag_endive.csv").set_index(["row", "col"]).to_xarray()
    model = Autologistic(directional=True, method="mple").fit(endive, "disease")
    for name, (median, low, high) in {"eta_x": (0.958, 0.691, 1.220), "eta_y": (0.660, 0.378, 0.921)}.items():
        assert abs(model.params_[name] - median) < model.std_errors_[name] / 2
        assert 2 * 1.96 * model.std_errors_[name] == pytest.approx(high - low, rel=0.2)


@pytest.mark.parametrize("kind", [Autologistic, Ising])
def test_binary_fits_match_the_enumerated_likelihood(kind):
    """Forty plots of 2 x 4 cells at the same place, which only ``groups`` keeps apart."""
    rng, weights = np.random.default_rng(0), by_direction(np.ones((2, 4), bool))[:2]

    def log_probabilities(params):
        if kind is Ising:
            spins = 2 * exact.states(8) - 1
            energy = params[:2] @ np.sum(spins @ weights * spins, axis=2) / 2 + params[2] * spins.sum(axis=1)
            return energy - np.logaddexp.reduce(energy)
        return exact.binary_log_probabilities(
            np.tensordot(params[1:], weights, 1), np.full(8, params[0]), 1, True
        )

    drawn = rng.choice(256, 40, p=np.exp(log_probabilities(np.array([0.2, 0.3, -0.2]))))
    table = pd.concat(
        [
            cells(raster(z=exact.states(8)[state].reshape(2, 4))).assign(plot=n)
            for n, state in enumerate(drawn)
        ],
        ignore_index=True,
    )
    best = minimize(lambda params: -log_probabilities(params)[drawn].sum(), np.zeros(3))
    hessian = exact.derivatives(lambda params: log_probabilities(params)[drawn].sum(), best.x, 1e-3)[1]
    model = kind(directional=True, groups="plot", random_state=0, **{"field": True} if kind is Ising else {})
    assert_near(model.fit(table, "z"), best.x, np.sqrt(np.diag(np.linalg.inv(-hessian))))
    assert model.loglik_ == pytest.approx(-best.fun, abs=4 * model.loglik_error_ + 0.01)


@pytest.mark.parametrize(("neighbors", "gaps"), [("rook", 0.0), ("queen", 0.15)])
def test_autonormal_matches_dense_algebra(neighbors, gaps):
    data, rng = survey(9, 12), np.random.default_rng(1)
    data["cover"] = data["cover"].where(rng.random((9, 12)) >= gaps)
    options = {"covariates": ["slope"], "directional": True, "neighbors": neighbors, "missing": "latent"}
    model = AutoNormal(**options).fit(data, "cover")
    params, errors = model.params_.to_numpy(), model.std_errors_.to_numpy()
    weights, x, y = (
        by_direction(np.ones((9, 12), bool)),
        data["slope"].values.ravel(),
        data["cover"].values.ravel(),
    )

    def loglik(at):
        whole = np.tensordot(at[2:-1], weights[: len(at) - 3], 1)
        return exact.gaussian_loglik(whole, at[0] + at[1] * x, 1.0, at[-1], y)

    gradient, hessian = exact.derivatives(loglik, params, 0.01 * errors)
    assert np.abs(gradient * errors).max() < 1e-3 and model.loglik_ == pytest.approx(loglik(params), abs=1e-8)
    assert np.sqrt(np.diag(np.linalg.inv(-hessian))) == pytest.approx(errors, rel=1e-3)
    assert_near(AutoNormal(method="sa", random_state=0, **options).fit(data, "cover"), params, errors)


@pytest.mark.parametrize(("kind", "response"), [(Autologistic, "present"), (AutoNormal, "cover")])
def test_the_pseudolikelihood_has_its_derivatives_and_follows_the_axes(kind, response):
    pytest.importorskip("dask.array")
    data, options = survey(), {"covariates": ["slope"], "directional": True, "method": "mple"}
    model = kind(**options).fit(data, response)
    family, theta = model._model(model._data)
    objective = family.pseudolikelihood()
    gradient, hessian = exact.derivatives(lambda at: objective(at).value, 0.8 * theta, 1e-4)
    assert objective(0.8 * theta).gradient == pytest.approx(gradient, rel=1e-5, abs=1e-4)
    assert objective(0.8 * theta).information == pytest.approx(-hessian, rel=1e-4, abs=1e-3)
    assert family.scores(0.8 * theta).sum(axis=0) == pytest.approx(gradient, rel=1e-5, abs=1e-4)
    assert model.score(data) * 14 * 17 == pytest.approx(objective(theta).value)
    turned = kind(**options).fit(raster(**{name: data[name].values.T for name in data}).chunk(6), response)
    assert turned.params_[["eta_y", "eta_x"]].tolist() == pytest.approx(
        model.params_[["eta_x", "eta_y"]].tolist()
    )


def test_directions_need_a_grid_with_links_in_each():
    with pytest.raises(geomrf.InputError, match="regular grid"):
        AutoNormal(directional=True).fit(geomrf.datasets.load_nc_sids(), "BIR74")
    with pytest.raises(geomrf.InputError, match="one of the directions"):
        AutoNormal(directional=True).fit(survey(1, 40), "cover")
    with pytest.raises(geomrf.InputError, match="times their limit"):
        AutoNormal(directional=True).sample(
            survey(), params={"intercept": 0, "eta_x": 0.4, "eta_y": -0.2, "sigma2": 1}
        )


@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
def test_the_pepper_fields_stay_apart(reference):
    table = reference("gumpertz_pepper.csv")
    plots = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["quadrat"], table["row"]))
    beside = plots.set_geometry(
        gpd.points_from_xy(table["quadrat"] + 30 * (table["field"] == "F2"), table["row"])
    )
    grouped = Autologistic(method="mple", groups="field").fit(plots, "disease")
    assert grouped.params_.tolist() == pytest.approx(
        Autologistic(method="mple").fit(beside, "disease").params_.tolist()
    )
