"""Tables and graphs as they come."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from libpysal.graph import Graph
from libpysal.weights import W

import geomrf
from tests.contract.cases import each, observed
from tests.layers import cells, graph_of, grid_weights, survey

WEIGHTS = grid_weights(np.ones((10, 12), bool))
INDEXES = {
    "text": lambda n: pd.Index([f"plot {i}" for i in range(n)]),
    "gappy": lambda n: pd.Index(np.arange(n) * 7 + 3),
    "multi": lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 10, np.arange(n) % 10]),
    "repeated": lambda n: pd.Index(np.arange(n) // 2),
}
with_covariates = each(where=lambda case: case.covariates)
binary = each(where=lambda case: "present" in case.responses)


def shuffled(X):
    return X.sample(frac=1, random_state=0)


@each()
@pytest.mark.parametrize("index", INDEXES)
def test_shuffled_rows_with_any_index(case, index):
    X = case.data()
    X = shuffled(X.assign(place=np.arange(len(X))).set_axis(INDEXES[index](len(X))))
    model = case.fit(X)
    case.assert_same(model)
    layer = model.predict_layer()
    assert layer.index.equals(X.index) and model.predict(X).index.equals(X.index)
    assert layer["place"].equals(X["place"])
    if case.kind == "lattice":
        assert layer[case.main].to_numpy() == pytest.approx(
            case.fitted.predict_layer()[case.main][X["place"]]
        )
        assert model.graph_.n_edges == WEIGHTS.sum()


@each("lattice")
def test_graphs_are_matched_by_id(case):
    X = case.data().set_axis(INDEXES["text"](120))
    graph = graph_of(
        np.pad(WEIGHTS, (0, 2), constant_values=1) * (1 - np.eye(122)), [*X.index, "more", "yet more"]
    )
    table = pd.DataFrame(shuffled(X).drop(columns="geometry"))
    case.assert_same(case.fit(table, neighbors=graph))
    case.assert_same(
        case.fit(table, neighbors=W({key: list(value) for key, value in graph.neighbors.items()}))
    )
    with pytest.raises(ValueError, match="lacks the rows 'stray'"):
        case.fit(table.rename({"plot 3": "stray"}), neighbors=graph)
    with pytest.raises(ValueError, match="repeats 'plot 4'"):
        case.fit(table.rename({"plot 3": "plot 4"}), neighbors=graph)
    with pytest.raises(TypeError, match="no geometry"):
        case.fit(table)


@each("lattice")
@pytest.mark.parametrize("index", ["text", "multi"])
def test_the_fitted_graph_can_be_passed_back(case, index):
    X = shuffled(case.data().set_axis(INDEXES[index](120)))
    case.assert_same(case.fit(X.iloc[::-1], neighbors=case.fit(X).graph_))


@each("lattice")
def test_islands_and_components(case):
    weights = WEIGHTS.copy()
    weights[:60, 60:] = weights[60:, :60] = weights[0] = weights[:, 0] = 0
    model = case.fit(neighbors=graph_of(weights))
    assert "1 island, 3 components" in " ".join(str(model.summary()).split())
    assert model.graph_.isolates.tolist() == [0] and model.predict_layer()[case.main].notna().all()
    with pytest.raises(ValueError, match="No site has a neighbour"):
        case.fit(neighbors=geomrf.DistanceBand(1))


@each("lattice")
def test_row_standardised_and_asymmetric_weights(case):
    with pytest.warns(geomrf.DataWarning, match="row-standardised"):
        case.assert_same(case.fit(neighbors=graph_of(WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True))))
    with pytest.raises(ValueError, match="not symmetric.*Symmetrise"):
        case.fit(neighbors=Graph.build_knn(case.data().centroid, 3))


@each("lattice")
def test_polygons_that_share_edges_but_no_vertices(case):
    X = case.data()
    shift = np.arange(120) // 12 % 2 * 15.0
    X.geometry = [shapely.affinity.translate(shape, dx) for shape, dx in zip(X.geometry, shift, strict=True)]
    X.geometry = X.rotate(31, origin=(500_000, 4_600_000))
    assert case.fit(X).graph_.n_edges == 2 * (10 * 11 + 9 * 23)


@each("lattice")
def test_slivers(case):
    X = case.data()
    X.loc[[30], "geometry"] = X.loc[[30]].buffer(-0.05, join_style="mitre")
    with pytest.warns(geomrf.DataWarning, match="30 are islands.*tolerance"):
        case.fit(X)
    case.assert_same(case.fit(X, tolerance=0.1))


@each()
def test_z_values_and_single_part_multis(case):
    X = case.data()
    multi = shapely.multipolygons if case.kind == "lattice" else shapely.multipoints
    X.geometry = multi(shapely.force_3d(X.geometry.to_numpy(), 5)[:, None])
    case.assert_same(case.fit(X.set_crs(32633)))


@each()
@pytest.mark.parametrize(
    "shape", [None, shapely.Point(), shapely.LineString([(5e5, 46e5), (5e5 + 1, 46e5)])], ids=str
)
def test_unusable_geometry_names_its_row(case, shape):
    X = case.data()
    X.loc[17, "geometry"] = shape
    with pytest.raises((ValueError, TypeError), match="17"):
        case.fit(X)


@each("lattice")
def test_an_invalid_polygon_is_repaired(case):
    X = case.data()
    ring = shapely.get_coordinates(X.geometry[30])
    X.loc[30, "geometry"] = shapely.Polygon([*ring[:2], ring[1] + 5, *ring[1:]])  # A spike.
    assert not X.is_valid.all()
    case.assert_same(case.fit(X))


@binary
@pytest.mark.parametrize(
    "code",
    [
        lambda y: y > 0,
        lambda y: 2 * y.astype(int) - 1,
        lambda y: y.astype("Int64") + 1,
        lambda y: (y > 0).astype("boolean"),
        lambda y: y.map({0: "absent", 1: "present"}).where(
            y.index % 9 > 0, y.map({0: " Absent", 1: "PRESENT "})
        ),
        lambda y: y.map({0: "no", 1: "yes"}).astype(pd.CategoricalDtype(["maybe", "no", "yes"])),
        lambda y: y.map({0: "0", 1: "1"}).where(y.index % 9 > 0, y.astype(str)),
    ],
    ids=["bool", "spins", "nullable 1/2", "nullable bool", "text", "categorical", "numerals"],
)
def test_binary_codings(case, code):
    X = case.data()
    X["present"] = code(X["present"])
    model = case.fit(X)
    case.assert_same(model)
    drawn = model.sample(random_state=0).filter(regex="^(binary_)?sample").iloc[:, 0]
    assert len(set(drawn)) == 2 and set(drawn) <= set(X["present"])
    if case.name != "BivariateMRF":
        assert set(model.predict(X)) <= set(X["present"])
        chance = case.fitted.predict_layer()["probability_1" if case.has_classes else "prediction"]
        assert model.predict_proba(X)[:, 1] == pytest.approx(chance)


@with_covariates
def test_numbers_held_as_text(case):
    X = case.data()
    text = X["slope"].map(repr)
    case.assert_same(case.fit(X.assign(slope=text.str.replace(".", ","))))
    gappy = case.fit(X.assign(slope=text.where(X.index != 5, "NA")))
    case.assert_same(gappy, case.fit(X.drop(index=5)))
    for value in ("1,234", "about 3", np.inf):
        with pytest.raises(ValueError, match=f"'slope' holds '?{value}"):
            case.fit(X.assign(slope=X["slope"].astype(object).where(X.index != 5, value)))


@with_covariates
def test_text_covariates_become_dummies(case):
    X = case.data()
    X["soil"] = np.where(X["slope"] > 0, "sand", "Clay")
    model = case.fit(X, covariates=["soil"])
    assert any(name.endswith("soil[sand]") for name in model.params_.index)
    case.assert_same(model, case.fit(X.assign(slope=X["slope"] > 0)))
    with pytest.raises(ValueError, match="'peat'"):
        model.predict(X.assign(soil="peat"))


@with_covariates
def test_misspelt_columns(case):
    for name in ("slop", "SLOPE"):
        with pytest.raises(ValueError, match="Did you mean 'slope'"):
            case.fit(covariates=[name])
    with pytest.raises(ValueError, match=f"Did you mean '{case.responses[0]}'"):
        case.fit(y=tuple(map(str.title, case.y)) if isinstance(case.y, tuple) else case.y.title())


@each("lattice", "stations")
def test_a_constant_response(case):
    for name in case.responses:
        with pytest.raises(ValueError, match="constant|[Ee]very count|No site"):
            case.fit(case.data().assign(**{name: 0}))


@with_covariates
def test_collinear_and_constant_covariates(case):
    X = case.data().assign(twice=lambda X: 2 * X["slope"] + 1, flat=0.1)
    with pytest.raises(ValueError, match="'slope', 'twice' are collinear"):
        case.fit(X, covariates=["slope", "twice"])
    with pytest.raises(ValueError, match="'flat' is constant"):
        case.fit(X, covariates=["slope", "flat"])


@each(where=lambda case: case.covariates and "present" in case.responses)
@pytest.mark.parametrize("method", ["ml", "mple"])
def test_separation(case, method):
    with pytest.raises(ValueError, match="slope.*separation"):
        case.fit(case.data().assign(present=lambda X: X["slope"] > 0), method=method)


@each(where=lambda case: case.y == "hits")
def test_successes_above_trials(case):
    X = case.data()
    X.loc[17, "hits"] = 1000
    with pytest.raises(ValueError, match="17"):
        case.fit(X)


@with_covariates
def test_covariates_of_any_size(case):
    model = case.fit(case.data().assign(slope=lambda X: 4_600_000 + 1000 * X["slope"]))
    names = case.fitted.params_.index
    slopes, free = names.str.endswith("slope"), ~names.str.endswith("intercept")
    difference = (model.params_ * np.where(slopes, 1000, 1) - case.fitted.params_) / case.fitted.std_errors_
    free &= ~names.str.startswith("alpha")
    assert difference[free].abs().max() < 1e-5 + 4.5 * np.sqrt(2) * case.noise


@observed
def test_missing_responses_are_dropped_or_filled(case):
    X = case.data()
    X.loc[[13, 40, 41], case.responses] = np.nan
    dropped, filled = case.fit(X), case.fit(X, missing="latent")
    case.assert_same(dropped, case.fit(X.dropna()))
    assert "3 more left out" in str(dropped.summary()) and "3 gaps" in str(filled.summary())
    assert filled.predict_layer().filter(regex="prediction|std$").notna().all(axis=None)


@each("lattice")
def test_a_distance_band_that_links_everything_is_refused(case):
    X = gpd.GeoDataFrame(cells(survey(90, 90), points=True))
    with pytest.raises(geomrf.LimitError, match="limit is 20,000,000"):
        case.fit(X, neighbors=geomrf.DistanceBand(1e6))
