"""Each field is what its definition says."""

import numpy as np
import pytest
from scipy.special import k1

from geomrf.inference.latent import GridSites, MaternField
from tests.latent.exact import archipelago, site_covariance, small_field

NAMES = ["leroux", "bym2", "matern", "windows", "two"]


def test_leroux_has_its_precision():
    weights = archipelago().toarray()
    precision = (0.7 * (np.diag(weights.sum(axis=1)) - weights) + 0.3 * np.eye(12)) / 0.8
    np.testing.assert_allclose(site_covariance(*small_field("leroux")), np.linalg.inv(precision), atol=1e-12)


def test_bym2_is_scaled_in_each_component_and_on_islands():
    weights = archipelago().toarray()
    structured = np.eye(12)
    for part in slice(0, 6), slice(6, 10):
        inverse = np.linalg.pinv(np.diag(weights[part, part].sum(axis=1)) - weights[part, part])
        structured[part, part] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    expected = 0.8 * (0.3 * np.eye(12) + 0.7 * structured)
    np.testing.assert_allclose(site_covariance(*small_field("bym2")), expected, atol=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_draws_have_the_covariance(name):
    field, theta = small_field(name)
    count = 4000
    draws = field.draw(theta, np.random.default_rng(0), count)
    expected = site_covariance(field, theta)
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / count)
    assert np.abs((draws.T @ draws / count - expected) / errors).max() < 4.5
    np.testing.assert_allclose(field.theta(field.natural(theta)), theta)


def covariances_with(field, natural, cell):
    prior = field.prior(field.theta(np.array(natural)))
    return (field.projection @ prior.solve(field.projection[[cell]].T.toarray()))[:, 0]


def test_matern_has_its_correlation_in_map_units_and_directions():
    field = MaternField(GridSites((61, 41), np.arange(61 * 41), cell_size=(10.0, 15.0)))
    rows, columns = np.indices((61, 41)).reshape(2, -1)
    offsets = (15 * (columns - 20) + 10j * (30 - rows)) * np.exp(-1j * np.radians(30))
    scaled = np.sqrt(8) / 200 * np.hypot(offsets.real / np.sqrt(2), offsets.imag * np.sqrt(2)) + 1e-9
    found = covariances_with(field, [3.0, 200.0, 2.0, 30.0], 30 * 41 + 20)
    # The mesh has some ten cells to the shortest range, and errs by about the square of kappa times a cell.
    np.testing.assert_allclose(found / 3, scaled * k1(scaled), atol=0.04)


@pytest.mark.parametrize("reach", [1.0, 4.0, 15.0, 40.0])
def test_matern_keeps_its_variance_at_edges_and_corners(reach):
    field = MaternField(GridSites((30, 30), np.arange(900)))
    corner, edge, centre = (
        covariances_with(field, [1.0, reach, 1.0, 0.0], cell)[cell] for cell in (0, 15, 465)
    )
    # A reflecting boundary would give four and two.
    assert [corner, edge, centre] == pytest.approx([1, 1, 1], abs=0.1)
