"""Groups, graphs for other rows, overlaps and seams, through every lattice estimator."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.linalg import block_diag

import geomrf
from tests.contract.cases import each, observed
from tests.layers import cells, graph_of, grid_weights, survey

WEIGHTS = grid_weights(np.ones((10, 12), bool))


def two_years():
    years = [cells(survey(10, 12, seed)).assign(year=2020 + seed) for seed in (0, 1)]
    return pd.concat(years, ignore_index=True)


def links(case, X, **options):
    lattice = case.make(**options)._prepare(X, case.y).lattice
    order = np.argsort(lattice.positions)
    return lattice.matrix.toarray()[order][:, order]


@each("lattice")
def test_groups_equal_a_graph_without_links_between_them(case, tmp_path):
    X = two_years()
    with pytest.warns(geomrf.DataWarning, match="groups='year'"):
        links(case, X)
    model = case.fit(X, groups="year")
    case.assert_same(model, case.fit(X, neighbors=graph_of(block_diag(WEIGHTS, WEIGHTS))))
    assert "within 2 groups of 'year'" in " ".join(str(model.summary()).split())
    model.save(tmp_path / "model")
    assert geomrf.load(tmp_path / "model").graph_.n_edges == 2 * WEIGHTS.sum()
    changed = X.copy()
    changed.loc[120:, case.responses] = X.loc[:119, case.responses].to_numpy()
    also = "cover" if case.name == "HiddenPotts" else "trials"
    changed.loc[120:, also] = X.loc[:119, also].to_numpy()
    first, other = (model.predict_layer(table)[case.main].to_numpy() for table in (X, changed))
    assert (
        np.abs(first - other)[:120].max() <= 1e-6 + case.noise * np.ptp(first) < np.abs(first - other).max()
    )


@each("lattice")
def test_groups_in_an_index_level_or_a_band(case):
    X = two_years().set_index("year", append=True)
    assert np.array_equal(links(case, X, groups="year"), block_diag(WEIGHTS, WEIGHTS))
    field = np.repeat([[1.0] * 5 + [2.0] * 6 + [np.nan]], 10, axis=0)
    inside = ~np.isnan(field.ravel())
    expected = (WEIGHTS * (field.reshape(-1, 1) == field.ravel()))[inside][:, inside]
    assert np.array_equal(
        links(case, survey(10, 12).assign(field=(("y", "x"), field)), groups="field"), expected
    )


@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
def test_the_pepper_fields_are_kept_apart(reference):
    table = reference("gumpertz_pepper.csv")
    X = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["quadrat"], table["row"]))
    apart = X.set_geometry(gpd.points_from_xy(table["quadrat"] + 30 * (table["field"] == "F2"), table["row"]))
    model = geomrf.Autologistic(covariates=["field", "water", "leaf"], method="mple", progress=False)
    expected = model.fit(apart, "disease").params_
    assert model.set_params(groups="field").fit(X, "disease").params_.to_numpy() == pytest.approx(expected)
    assert expected["eta"] == pytest.approx(1.03, abs=0.005)


@observed
def test_a_graph_of_other_rows(case):
    X = case.data()
    with pytest.warns(geomrf.DataWarning, match="may not describe these rows"):
        links(case, X.drop(index=[5, 50]).reset_index(drop=True), neighbors=graph_of(WEIGHTS))
    X.loc[0, case.responses] = np.nan
    with pytest.warns(geomrf.DataWarning, match="may not describe these rows"):
        links(case, X, neighbors=graph_of(WEIGHTS, range(1, 121)), missing="drop")


@each("lattice")
def test_graph_ids_as_text(case):
    graph = graph_of(WEIGHTS, [f"{row:03}" for row in range(120)])
    assert np.array_equal(links(case, case.data(), neighbors=graph), WEIGHTS)


@each("lattice")
def test_overlaps_and_seams(case):
    X = case.data()
    assert np.array_equal(links(case, X.set_geometry(X.buffer(0.01, join_style="mitre"))), WEIGHTS)
    with pytest.warns(geomrf.DataWarning, match="seam.*tolerance="):
        links(case, X.set_geometry(X.geometry.mask(X.index >= 60, X.translate(0, -0.01))))
    row, column = np.divmod(np.arange(120), 12)
    west = (354 + column) % 360 - 180
    assert np.array_equal(
        links(case, X.set_geometry(shapely.box(west, -row - 1, west + 1, -row), crs=4326)), WEIGHTS
    )
