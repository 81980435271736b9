"""The choice of a field for a grid, and tiles against the whole."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geomrf.inference.latent import GridSites, LatentModel, Parameter, likelihoods, rasters
from geomrf.inference.latent.information import natural_covariance
from geomrf.inference.latent.rasters import RasterModel, Sizes, fit_raster, raster_marginals
from geomrf.inference.latent.selection import grid_field
from geomrf.inference.latent.tiles import Tiling, blend

GAUSSIAN = RasterModel(likelihoods.gaussian, Parameter("nugget", -3.0, -16.0, 2.0), (1.0, 1.0))
POISSON = RasterModel(likelihoods.poisson, None, (1.0, 1.0))
SMALL = Sizes(whole=2000, window=24, tile=44, overlap=20)


def scene(shape, natural, model=GAUSSIAN, **parts):
    """A stack with an intercept of 1, a slope of 0.5 and, if Gaussian, a nugget of 0.05."""
    rng = np.random.default_rng(0)
    field = grid_field(GridSites(shape, np.arange(np.prod(shape))), **parts)
    covariate = rng.normal(size=shape)
    eta = 1 + 0.5 * covariate + field.draw(field.theta(np.array(natural, float)), rng).reshape(shape)
    y = rng.normal(eta, np.sqrt(0.05)) if model is GAUSSIAN else rng.poisson(np.exp(eta))
    return np.array([y, np.ones(shape), np.ones(shape), covariate])


@settings(deadline=None, derandomize=True, max_examples=12)
@given(st.integers(1, 90), st.integers(1, 90), st.integers(30, 50), st.integers(1, 20), st.booleans())
def test_blending_the_tiles_of_a_map_restores_it(height, width, side, overlap, lazy):
    stack = np.random.default_rng(0).normal(size=(2, height, width))
    given = pytest.importorskip("dask.array").from_array(stack, 31) if lazy else stack
    np.testing.assert_allclose(
        blend(np.negative, 2, given, Tiling.cut((height, width), side, overlap)), -stack
    )


def test_windows_are_spread_over_the_quarters():
    windows = Tiling.cut((800, 800), 100).spread(np.ones(64), 4)
    assert len({(rows.start // 400, columns.start // 400) for rows, columns in windows}) == 4


@pytest.mark.parametrize(
    ("truth", "parts"),
    [
        ({"sigma2": 1, "range": 6}, {}),
        ({"sigma2": 1, "range": 6, "anisotropy": 2.5, "angle": 60}, {}),
        ({"sigma2": 0.3, "range": 2.5, "long_sigma2": 2, "long_range": 30}, {"steps": (1, 4)}),
    ],
    ids=["plain", "anisotropic", "two scales"],
)
def test_the_true_parts_are_kept_and_recovered(truth, parts):
    names = [
        parameter.name for parameter in grid_field(GridSites((50, 50), np.arange(1)), **parts).parameters
    ]
    fit = fit_raster(
        GAUSSIAN, scene((50, 50), [truth.get(name, "angle" not in name) for name in names], **parts)
    )
    found = fit.found
    assert fit.converged and list(np.array(found.model.names)[found.free]) == [*truth, "nugget"]
    errors = np.sqrt(np.diag(natural_covariance(found, fit.covariance)))[np.append([True, True], found.free)]
    estimates = np.append(fit.beta, found.model.natural(found.at.theta)[found.free])
    assert np.abs((estimates - [1, 0.5, *truth.values(), 0.05]) / errors).max() < 3.5


def test_a_slope_is_carried_into_a_gap_at_the_edge():
    stack = scene((40, 60), [0.2, 3, 1, 0])
    stack[0] += 0.2 * np.arange(60)
    stack[0, :, 50:] = np.nan
    fit = fit_raster(GAUSSIAN, stack)
    marginals = raster_marginals(fit.model, stack, fit.found.at.theta, fit.beta, fit.covariance)
    errors = marginals.mean[:, -1] - (1 + 0.2 * 59 + 0.5 * stack[3, :, -1])
    assert fit.model.steps == (1, 4)
    assert np.abs(errors / np.sqrt(marginals.total_variance[:, -1])).max() < 2


@pytest.mark.parametrize("model", [GAUSSIAN, POISSON], ids=["gaussian", "poisson"])
def test_tiles_agree_with_the_whole(model, monkeypatch):
    stack = scene((60, 66), [1, 6, 1, 0], model)
    stack[0, 24:36, 26:40] = np.nan  # A gap where four tiles meet.
    stack[2:, :8, :8] = np.nan
    whole = fit_raster(model, stack)
    estimates = (whole.found.at.theta, whole.beta, whole.covariance[:2, :2])
    expected = raster_marginals(whole.model, stack, *estimates)
    monkeypatch.setattr(rasters, "GAUSSIAN_SIZES", SMALL)
    monkeypatch.setattr(rasters, "OTHER_SIZES", SMALL)
    tiled = raster_marginals(whole.model, stack, *estimates)
    assert np.array_equal(np.isnan(tiled.mean), np.isnan(stack[2]))
    # A twentieth of a standard deviation does not show on a map.
    assert np.nanmax(np.abs(tiled.mean - expected.mean) / np.sqrt(expected.variance)) < 0.05
    np.testing.assert_allclose(tiled.variance, expected.variance, rtol=0.05)

    fit = fit_raster(model, stack)
    error = np.sqrt(whole.covariance[1, 1])
    assert fit.converged and fit.tiles == 4
    assert fit.beta[1] == pytest.approx(whole.beta[1], abs=0.5 * error)
    assert np.sqrt(fit.covariance[1, 1]) == pytest.approx(error, rel=0.1)


def test_a_tile_without_data_gets_the_prior():
    field = grid_field(GridSites((6, 6), np.arange(36)))
    model = LatentModel(field, likelihoods.poisson, np.full(36, np.nan), np.ones(36), np.ones((36, 1)))
    stack = np.array([model.y, model.size, model.size]).reshape(3, 6, 6)
    marginals = raster_marginals(
        POISSON, stack, field.theta(np.array([2, 3, 1, 0])), np.array([0.7]), np.eye(1)
    )
    np.testing.assert_allclose(marginals.mean, 0.7)
    np.testing.assert_allclose(marginals.total_variance, 3, rtol=0.06)


@pytest.mark.parametrize("zeros_in_windows", [False, True])
def test_a_class_that_the_windows_miss_gets_its_coefficient_from_the_tiles(zeros_in_windows, monkeypatch):
    stack = scene((48, 48), [0.3, 4, 1, 0], POISSON)
    stack[0] = np.random.default_rng(1).poisson(np.exp(np.log(stack[0] + 1) - 0.5 * stack[3] - 1))
    stack[3] = 0
    stack[3, 40:, 40:] = 1
    stack[0, 40:, 40:] += 5
    if (
        zeros_in_windows
    ):  # There the class has only zeros, which sends its coefficient towards minus infinity.
        stack[[0, 3], 3, 3:6] = [[0], [1]]
    whole = fit_raster(POISSON, stack)
    monkeypatch.setattr(rasters, "OTHER_SIZES", SMALL)
    monkeypatch.setattr(rasters, "spread_windows", lambda stack, side, count: [stack[:, :36, :36]])
    fit = fit_raster(POISSON, stack)
    assert fit.converged
    assert fit.beta[1] == pytest.approx(whole.beta[1], abs=2 * np.sqrt(whole.covariance[1, 1]))
