"""Neighbourhoods against brute force and libpysal, and the reading of columns."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from libpysal.graph import Graph

import geomrf
from geomrf.geometry.columns import aligned, as_binary, as_numbers
from geomrf.geometry.neighbors import build_lattice
from geomrf.geometry.sites import as_sites
from geomrf.lattice.data.spectrum import Spectrum
from tests.layers import graph_of, grid_weights, raster

seeds = st.integers(0, 10_000)


def lattice_of(X, neighbors="auto", boundary="free", keep=None):
    sites = as_sites(X)
    return build_lattice(
        sites, np.ones(len(sites.index), bool) if keep is None else keep, neighbors, boundary, 0
    )


def weights_of(*args, **options):
    lattice = lattice_of(*args, **options)
    order = np.argsort(lattice.positions)
    return lattice.matrix.toarray()[order][:, order]


@given(st.integers(1, 7), st.integers(1, 7), st.booleans(), st.booleans(), st.booleans(), seeds)
def test_stencils_and_their_spectra(rows, columns, queen, torus, full, seed):
    mask = (np.random.default_rng(seed).random((rows, columns)) < 0.7) | full
    mask[0, 0] = True
    lattice = lattice_of(
        raster(z=mask), "queen" if queen else "rook", "torus" if torus else "free", mask.ravel()
    )
    weights = grid_weights(mask, queen, torus)
    assert np.array_equal(lattice.matrix.toarray(), weights)
    assert np.sort(Spectrum(lattice).eigenvalues[0]) == pytest.approx(np.linalg.eigvalsh(weights), abs=1e-9)


@given(st.integers(3, 40), seeds)
def test_point_rules_match_brute_force(count, seed):
    xy = np.random.default_rng(seed).random((count + 5, 2))
    points, apart = gpd.GeoSeries(shapely.points(xy)), np.linalg.norm(xy[:, None] - xy, axis=2)
    other = ~np.eye(len(xy), dtype=bool)
    assert np.array_equal(weights_of(points, geomrf.DistanceBand(0.3)), (apart <= 0.3) & other)
    near = (apart <= np.sort(apart)[:, [2]]) & other
    assert np.array_equal(weights_of(points, geomrf.KNN(2)), near | near.T)
    blocked = (apart[:, None] ** 2 + apart[None] ** 2 < apart[:, :, None] ** 2 - 1e-12).any(axis=2)
    assert np.array_equal(weights_of(points), ~blocked & other)
    assert (weights_of(points, "delaunay") >= weights_of(points)).all()


@given(st.floats(0, 6.3), st.floats(0.1, 10), seeds)
def test_a_turned_grid_of_plots_with_gaps_is_recognised(angle, aspect, seed):
    mask = np.random.default_rng(seed).random((9, 12)) < 0.9
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    points = gpd.GeoSeries(shapely.points(np.argwhere(mask) * [1, aspect] @ turn + 5e6))
    assert np.array_equal(weights_of(points), grid_weights(mask))


def test_points_in_a_line_form_a_chain():
    along = np.array([0, 1, 2.7, 3.1, 9.0])
    assert np.array_equal(
        weights_of(gpd.GeoSeries(shapely.points(along, 2 * along))), grid_weights(np.ones((1, 5)))
    )


@pytest.mark.parametrize("rule", ["rook", "queen"])
def test_counties_match_libpysal(rule):
    counties = geomrf.datasets.load_nc_sids()
    expected = Graph.build_contiguity(counties, rook=rule == "rook").sparse.toarray()
    assert np.array_equal(weights_of(counties, rule), expected)


def test_a_torus_needs_a_grid():
    with pytest.raises(ValueError, match="torus"):
        lattice_of(geomrf.datasets.load_nc_sids(), boundary="torus")


@given(seeds)
def test_unequal_weights_are_recovered_from_their_row_standardised_form(seed):
    weights = np.random.default_rng(seed).uniform(0.1, 1, (12, 12))
    weights = (weights + weights.T) * grid_weights(np.ones((3, 4)))
    with pytest.warns(geomrf.DataWarning, match="row-standardised"):
        found = weights_of(
            pd.DataFrame(index=range(12)), graph_of(weights / weights.sum(axis=1, keepdims=True))
        )
    assert found == pytest.approx(weights / weights.max())


@given(st.lists(st.floats(allow_infinity=False), min_size=1))
def test_numbers_survive_being_text(numbers):
    text = pd.Series([f" {number!r} " for number in numbers])
    assert np.array_equal(as_numbers(text), numbers, equal_nan=True)


@pytest.mark.parametrize("texts", [["1,234", "12"], ["1,5", "2.5"], ["1_000"], ["1 000"], ["inf"], ["3 kg"]])
def test_ambiguous_text_is_refused(texts):
    with pytest.raises(ValueError, match="'depth' holds"):
        as_numbers(pd.Series(texts, name="depth"))


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["Y", "N", "NA", " y"], [1, 0, np.nan, 1]),
        (["none", "some", ""], [0, 1, np.nan]),
        (["10", "9"], [1, 0]),
        (["gel\u00e9 dur", "gele\u0301\u00a0dur", "aucun"], [1, 1, 0]),
    ],
)
def test_binary_text(values, expected):
    assert np.array_equal(as_binary(pd.Series(values))[0], expected, equal_nan=True)


def test_a_series_is_matched_by_label():
    index = pd.Index(["a", "b", "c"])
    assert aligned(pd.Series([3, 1, 2], ["c", "a", "b"]), index).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="to_numpy"):
        aligned(pd.Series([3, 1, 2]), index)


def test_derived_values_are_not_mistaken_for_the_column_whose_name_they_carry():
    wheat = geomrf.datasets.load_mercer_hall_wheat()
    model = geomrf.AutoNormal().fit(wheat, np.log(wheat["yield"]))
    assert model.predict(wheat).values == pytest.approx(model.params_["intercept"])
