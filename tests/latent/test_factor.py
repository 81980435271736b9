"""The sparse factor against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from geomrf import LimitError
from geomrf.inference.latent import FieldSum, GridSites, MaternField, symbolic
from geomrf.inference.latent.pattern import Pattern


def assert_matches_dense(pattern, values):
    matrix = pattern.multiply(values, np.eye(pattern.size))
    inverse = np.linalg.inv(matrix)
    factor = pattern.factor(values)
    root = factor.correlate(np.eye(pattern.size))
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-8)
    np.testing.assert_allclose(factor.selected_inverse(), inverse[pattern.rows, pattern.columns], atol=1e-10)
    np.testing.assert_allclose(factor.solve(np.ones(pattern.size)), inverse.sum(axis=1), atol=1e-9)
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-10)


@settings(deadline=None, derandomize=True, max_examples=40)
@given(st.integers(1, 120), st.floats(0, 0.2), st.booleans(), st.integers(0, 1000))
def test_any_pattern_in_any_order(size, density, shuffled, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density**2)
    matrix = root @ root.T + np.eye(size)
    pattern = Pattern([sparse.csr_array(matrix)], rng.permutation(size) if shuffled else None)
    values = pattern.basis @ np.ones(1)
    np.testing.assert_allclose(pattern.multiply(values, np.eye(size)), matrix)
    assert_matches_dense(pattern, values)


def test_two_grid_fields_in_several_batches(monkeypatch):
    monkeypatch.setattr(symbolic, "OPERATIONS_PER_CALL", 1e5)
    sites = GridSites((11, 14), np.arange(154))
    field = FieldSum([MaternField(sites), MaternField(sites, 4)])
    values = field.pattern.basis @ field.coefficients(np.array([0, 1, 0.3, -0.4] * 2))
    assert len(field.pattern.analysis.batches) > 5
    assert_matches_dense(field.pattern, values + field.site_products @ np.ones(154))


def test_dissection_fills_less_than_a_band():
    pattern = MaternField(GridSites((100, 100), np.arange(10_000))).pattern
    assert pattern.analysis.supernodes.panel_starts[-1] < 0.6 * pattern.size * 2 * np.sqrt(pattern.size)


@pytest.mark.parametrize("corner", [2.0, np.nan])
def test_an_indefinite_matrix_is_refused(corner):
    with pytest.raises(np.linalg.LinAlgError):
        Pattern([sparse.csr_array(np.ones((2, 2)))]).factor(np.array([1, corner, 1]))


def test_too_large_a_factor_is_refused(monkeypatch):
    monkeypatch.setattr(symbolic, "MOST_STORED_VALUES", 50)
    with pytest.raises(LimitError, match="fewer neighbours"):
        Pattern([sparse.csr_array(np.ones((20, 20)))]).factor(np.ones(210))
