"""Groups, graph ids, overlaps and seams, against the links that the layers were made with."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from libpysal.graph import Graph
from scipy.linalg import block_diag

import geomrf
from geomrf import DataWarning, InputError, LimitError
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.geometry.neighbors import build_lattice
from geomrf.geometry.sites import as_sites
from tests.layers import cells, graph_of, grid_weights, raster

seeds = st.integers(0, 10_000)
FULL = np.ones((8, 8), bool)
ROOK = grid_weights(FULL)


def lattice_of(X, neighbors="auto", boundary="free", tolerance=0, groups=None, fitted=None):
    sites = as_sites(X)
    column = None if groups is None else sites.column(groups)
    keep = np.ones(len(sites.index), bool)
    return build_lattice(sites, keep, neighbors, boundary, tolerance, fitted, groups=column)


def weights_of(*args, **options):
    lattice = lattice_of(*args, **options)
    order = np.argsort(lattice.positions)
    return lattice.matrix.toarray()[order][:, order]


def squares(points=False, shape=(8, 8)):
    return cells(raster(z=np.zeros(shape)), points)


def scattered(seed=0, count=40):
    return gpd.GeoDataFrame(geometry=shapely.points(np.random.default_rng(seed).random((count, 2)) * 200))


def stacked(*layers, **options):
    return pd.concat([layer.assign(year=2020 + n) for n, layer in enumerate(layers)], **options)


def counties():
    return geomrf.datasets.load_nc_sids()


@pytest.mark.parametrize(
    ("layers", "options"),
    [
        *(
            ([squares(points), squares(points, (5, 9))], options)
            for points in (False, True)
            for options in ({}, {"neighbors": "queen"}, {"boundary": "torus"}, {"tolerance": 0.1})
        ),
        *(
            ([squares(points), squares(points).set_geometry(move(squares(points)))], {})
            for points in (False, True)
            for move in (
                lambda X: X.translate(300, 15),
                lambda X: X.translate(7, 11),
                lambda X: X.scale(2, 2, origin=(499_985, 4_600_015)),
                lambda X: X.rotate(20, origin=(5e5, 46e5)),
            )
        ),
        *(
            (
                [scattered(0), scattered(1), scattered(0), scattered(2, 1), scattered(3, 2)],
                {"neighbors": rule},
            )
            for rule in ("auto", "delaunay", geomrf.KNN(3), geomrf.DistanceBand(40))
        ),
        ([counties(), counties()[10:]], {}),
        ([squares(), squares()[5:]], {"neighbors": graph_of(ROOK)}),
    ],
)
def test_groups_are_linked_as_if_each_stood_alone(layers, options):
    X = stacked(*layers)
    expected = block_diag(*(weights_of(layer, **options) for layer in layers))
    order = np.random.default_rng(0).permutation(len(X))
    assert np.array_equal(weights_of(X.iloc[order], groups="year", **options), expected[order][:, order])
    lattice = lattice_of(X, groups="year", **options)
    assert np.array_equal(
        order[lattice_of(X.iloc[order], groups="year", **options).positions], lattice.positions
    )
    fitted = as_sites(X), lattice
    assert np.array_equal(weights_of(X, groups="year", fitted=fitted, **options), expected)
    second = weights_of(X[X["year"] == 2021], groups="year", fitted=fitted, **options)
    assert np.array_equal(second, weights_of(layers[1], **options))


@given(st.booleans(), st.booleans(), st.integers(1, 4), seeds)
def test_groups_cut_a_raster(queen, torus, count, seed):
    zones = np.random.default_rng(seed).integers(count, size=(6, 7))
    options = {"neighbors": "queen" if queen else "rook", "boundary": "torus" if torus else "free"}
    expected = grid_weights(zones >= 0, queen, torus) * (zones.reshape(-1, 1) == zones.ravel())
    assert np.array_equal(weights_of(raster(zone=zones), groups="zone", **options), expected)
    if not torus:
        assert np.array_equal(weights_of(cells(raster(zone=zones)), groups="zone", **options), expected)


def test_rows_to_predict_keep_the_grid_of_their_group():
    X = stacked(squares(True), squares(True).set_geometry(squares(True).translate(7, 11)))
    lattice = lattice_of(X, groups="year")
    assert lattice.stencil is not None and "within 2 groups of 'year'" in lattice.description
    some = np.arange(128) // 8 % 2 == 0
    assert np.array_equal(
        weights_of(X[some], groups="year", fitted=(as_sites(X), lattice)),
        block_diag(ROOK, ROOK)[some][:, some],
    )


def test_a_site_needs_its_group():
    with pytest.raises(InputError, match="sites 3 have no value of 'year'"):
        lattice_of(squares().assign(year=np.where(np.arange(64) == 3, np.nan, 1)), groups="year")


@pytest.mark.parametrize("layer", [squares(), squares(True), scattered(), counties()])
@pytest.mark.parametrize("neighbors", ["auto", geomrf.KNN(3)])
def test_repeated_places_suggest_their_groups(layer, neighbors):
    X = stacked(layer, layer.set_geometry(layer.reverse()))
    for table in (X, X.set_index("year", append=True)):
        with pytest.warns(DataWarning, match="repeat the place.*groups='year'"):
            lattice_of(table, neighbors)


def test_a_graph_of_places_serves_a_table_by_place_and_year():
    X = stacked(squares(), squares())
    for table in (X, X.set_index(X["year"].rename("when"), append=True)):
        assert np.array_equal(weights_of(table, graph_of(ROOK), groups="year"), block_diag(ROOK, ROOK))
        with pytest.raises(InputError, match="repeats 0.*groups="):
            lattice_of(table, graph_of(ROOK))


SPELLINGS = [int, float, str, "{:05}".format, "{}.0".format, " {}".format]


@given(st.sampled_from(SPELLINGS), st.sampled_from(SPELLINGS))
def test_ids_as_text_or_numbers(in_graph, in_table):
    X = squares().set_axis([in_table(i) for i in range(64)])
    graph = graph_of(ROOK, [in_graph(i) for i in range(64)])
    assert np.array_equal(weights_of(X, graph), ROOK)


def test_the_column_of_ids_is_named():
    with pytest.raises(InputError, match=r"lacks the rows 0.*set_index\('id'\)"):
        lattice_of(squares().assign(id=np.arange(1, 65)), graph_of(ROOK, map(str, range(1, 65))))


def layers_with_graphs():
    nc, points = counties(), scattered(count=100)
    centres = nc.set_geometry(nc.representative_point())
    yield squares(), graph_of(ROOK)
    yield squares(True), graph_of(grid_weights(FULL, queen=True))
    yield squares(), graph_of(grid_weights(FULL, torus=True))
    yield nc, Graph.build_contiguity(nc)
    yield centres, Graph.build_contiguity(nc)
    for rule in ("auto", "delaunay", geomrf.KNN(2), geomrf.DistanceBand(40)):
        yield points, graph_of(weights_of(points, rule))


@pytest.mark.parametrize(("X", "graph"), list(layers_with_graphs()))
def test_ids_that_describe_other_rows(X, graph):
    rng = np.random.default_rng(0)
    some = X[rng.random(len(X)) > 0.3]
    for right in (X, some, X.sample(frac=1, random_state=0)):
        assert len(lattice_of(right, graph)) == len(right)
    wrong = [some, X.drop(index=20), X.sample(frac=1, random_state=0), pd.concat([X[27:], X[:27]])]
    for table in wrong[: 3 if graph.n_edges == 256 else 4]:  # Shifted on a torus, most links are still right.
        with pytest.warns(DataWarning, match="may not describe these rows"):
            lattice_of(table.reset_index(drop=True), graph)
    with pytest.warns(DataWarning, match="may not describe these rows"):
        lattice_of(pd.DataFrame(index=range(len(some))), graph)


@pytest.mark.parametrize("width", [1e-4, 0.01, 1.0])
@pytest.mark.parametrize("join", ["mitre", "round"])
@pytest.mark.parametrize("angle", [0, 31])
def test_thin_overlaps_keep_their_neighbours(width, join, angle):
    X = squares().buffer(width, join_style=join).rotate(angle, origin=(5e5, 46e5))
    assert np.array_equal(weights_of(X), ROOK)
    assert np.array_equal(weights_of(X, tolerance=0.1), ROOK)
    assert np.array_equal(weights_of(X, "queen"), grid_weights(FULL, queen=True))
    one = squares().geometry.mask(np.arange(64) == 27, squares().buffer(width, join_style=join))
    assert np.array_equal(weights_of(one), ROOK)


def test_overlapping_counties_keep_their_neighbours():
    X = counties().to_crs(32119)
    assert np.array_equal(weights_of(X.buffer(1)), weights_of(X))


@given(seeds)
def test_polygons_digitised_one_by_one(seed):
    rng = np.random.default_rng(seed)
    corners = shapely.get_coordinates(squares().geometry).reshape(64, 5, 2)[:, :4]
    X = gpd.GeoSeries(shapely.polygons(corners + rng.uniform(-0.02, 0.02, corners.shape)))
    with pytest.warns(DataWarning, match="tolerance="):
        assert (weights_of(X) <= ROOK).all()
    assert np.array_equal(weights_of(X, tolerance=0.06), ROOK)


def test_a_seam_between_map_sheets():
    X = squares().geometry.mask(np.arange(64) % 8 > 3, squares().translate(0.05))
    with pytest.warns(DataWarning, match="seam.*tolerance="):
        lattice_of(X)
    assert np.array_equal(weights_of(X, tolerance=0.1), ROOK)
    river = shapely.box(500_120, 4_599_760, 500_120.05, 4_600_000)
    assert weights_of(pd.concat([X, gpd.GeoSeries([river], crs=X.crs)]))[-1].sum() == 16


def test_wide_overlaps_are_pointed_out():
    with pytest.warns(DataWarning, match="overlap widely.*groups="):
        assert (weights_of(squares().buffer(10)) >= ROOK).all()


def degrees(west, width=1.0, columns=8, low=-180):
    rows, column = np.divmod(np.arange(4 * columns), columns)
    x = (west + width * column - low) % 360 + low
    return gpd.GeoSeries(shapely.box(x, -rows - 1, x + width, -rows), crs=4326)


@pytest.mark.parametrize("queen", [False, True])
@pytest.mark.parametrize(("west", "low"), [(176, -180), (175.5, -180), (-4, 0)])
def test_neighbours_across_the_date_line(west, low, queen):
    X, rule = degrees(west, low=low), "queen" if queen else "rook"
    expected = grid_weights(np.ones((4, 8), bool), queen)
    world = shapely.box(low, -90, low + 360, 90)
    split = X.intersection(world).union(X.translate(-360).intersection(world).buffer(0))
    wrapped = X.transform(lambda xy: np.column_stack([(xy[:, 0] - low) % 360 + low, xy[:, 1]]))
    skewed = X.transform(lambda xy: xy * [1, 1] + np.outer(xy[:, 1] ** 2, [0, -0.1]))
    points = gpd.GeoSeries(shapely.centroid(X.to_numpy()), crs=4326)
    for layer in (X, split, wrapped, skewed, points):
        assert np.array_equal(weights_of(layer, rule), expected)


def test_cells_round_the_globe():
    expected = grid_weights(np.ones((4, 12), bool))
    expected[range(0, 48, 12), range(11, 48, 12)] = expected[range(11, 48, 12), range(0, 48, 12)] = 1
    X = degrees(-180, 30, 12)
    uneven = X.transform(lambda xy: np.column_stack([xy[:, 0], xy[:, 1] ** 3]))
    for layer in (X, uneven, gpd.GeoSeries(shapely.centroid(X.to_numpy()), crs=4326)):
        assert np.array_equal(weights_of(layer), expected)
        twice = stacked(*[gpd.GeoDataFrame(geometry=layer)] * 2)
        assert np.array_equal(weights_of(twice, groups="year"), block_diag(expected, expected))


def test_crowds_are_refused():
    xy = np.random.default_rng(0).random((3000, 2))
    with pytest.raises(LimitError, match="overlaps or touches about"):
        lattice_of(gpd.GeoSeries(shapely.buffer(shapely.points(xy), 0.2, quad_segs=2)))
    discs = shapely.buffer(shapely.Point(0, 0), np.arange(1, 2000))
    with pytest.raises(LimitError, match="overlaps or touches about"):
        lattice_of(gpd.GeoSeries(shapely.difference(discs[1:], discs[:-1])))
    for rule in ("auto", geomrf.KNN(3), geomrf.DistanceBand(0.01)):
        with pytest.raises(LimitError, match="only 100 places, up to 200"):
            lattice_of(gpd.GeoSeries(shapely.points(np.tile(xy[:100], (200, 1)))), rule)


def test_the_first_edition_links_as_its_stored_models_were_fitted():
    with reading_by(FIRST_EDITION):
        assert weights_of(squares().buffer(0.01, join_style="mitre")).sum() == 2 * 210
        assert weights_of(degrees(176)).sum() == 2 * (52 - 4)
