"""Coordinate systems, windows and coincident points."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geomrf
from tests.contract.cases import WINDOW, each
from tests.layers import CRS, NORTH, WEST

# Equal-area planes that put the test data's centre at a chosen place.
AT = "+proj=laea +lat_0={} +lon_0={} +x_0=500500 +y_0=4599500 +datum=WGS84"


def options(case, metres=31.0, window=None):
    """Options that make the fit depend on distances."""
    if case.kind == "pattern":
        return {"window": WINDOW if window is None else window}
    return {"neighbors": geomrf.DistanceBand(metres)} if case.kind == "lattice" else {}


def window_in(crs, source=CRS):
    return gpd.GeoSeries([WINDOW.segmentize(50)], crs=source).to_crs(crs)


@each()
@pytest.mark.parametrize("longitude", [15, 180])
def test_longitude_and_latitude(case, longitude):
    plane = AT.format(50, longitude + 0.001)
    X = case.data().set_crs(plane, allow_override=True).to_crs(4326)
    model = case.fit(X, **options(case, window=window_in(4326, plane)))
    case.assert_same(model, slack=0.01)  # North differs a little between the two planes.
    assert model.predict_layer().crs == model.sample().crs == X.crs and "metre" in str(model.summary())


@each("lattice")
def test_contiguity_in_longitude_and_latitude(case):
    case.assert_same(case.fit(case.data().to_crs(4326)))


@each()
def test_feet(case):
    feet = "+proj=utm +zone=33 +datum=WGS84 +units=ft"
    model = case.fit(case.data().to_crs(feet), **options(case, 101, window_in(feet)))
    case.assert_same(model, stretch=1 / 0.3048)
    assert "foot" in str(model.summary())


@each()
def test_web_mercator_warns(case):
    with pytest.warns(geomrf.DataWarning, match="distortion"):
        case.fit(case.data().to_crs(3857), **options(case, 45, window_in(3857)))


@each()
@pytest.mark.parametrize(("factor", "shift"), [(1, 5e6), (1000, 0), (0.001, -500)])
def test_shifts_and_changes_of_scale_without_a_crs(case, factor, shift):
    X = case.data().set_crs(None, allow_override=True)
    X.geometry = shapely.transform(X.geometry.to_numpy(), lambda xy: xy * factor + shift)
    model = case.fit(
        X, **options(case, 31 * factor, shapely.transform(WINDOW, lambda xy: xy * factor + shift))
    )
    case.assert_same(model, stretch=factor)
    assert "no CRS" in " ".join(str(model.summary()).split())


@each()
def test_data_to_predict_in_another_crs(case):
    X = case.data()
    model = case.fit(**options(case))
    layer = model.predict_layer(X.to_crs(4326))
    assert layer.crs == 4326
    assert layer[case.main].to_numpy() == pytest.approx(model.predict_layer(X)[case.main], rel=1e-4)


@each("pattern")
def test_a_window_in_another_crs(case):
    model = case.fit(window=window_in(4326))
    case.assert_same(model)
    assert model.window_.area == pytest.approx(WINDOW.area)


@each("pattern")
def test_a_window_with_a_hole_and_several_parts(case):
    X = case.data()
    cut = shapely.box(WEST + 499, NORTH - 1000, WEST + 501, NORTH) | WINDOW.centroid.buffer(15, quad_segs=2)
    window = WINDOW - cut - shapely.Point(WEST + 333, NORTH - 500).buffer(2)
    X.loc[0, "geometry"] = shapely.Point(WEST, NORTH - 700)  # The boundary is inside.
    model = case.fit(X, window=window)
    assert model.window_.area == pytest.approx(window.area)
    assert model.sample(n_samples=5, random_state=0).within(window.buffer(1e-6)).all()
    grid = model.predict_layer(resolution=10)["prediction"]
    assert np.isnan(grid.sel(x=WEST + 505, y=NORTH - 505, method="nearest"))


@each("pattern")
def test_points_outside_the_window_are_counted(case):
    X, window = case.data(), shapely.box(WEST, NORTH - 1000, WEST + 600, NORTH)
    with pytest.raises(ValueError, match=rf"\b{np.sum(~X.within(window))}\b.*outside"):
        case.fit(window=window)


@each("pattern")
def test_a_derived_window_is_described(case):
    model = case.fit(case.data().geometry, window=None)
    assert "hull" in str(model.summary())


@each("lattice", "pattern")
@pytest.mark.parametrize("regular", [True, False])
def test_coincident_points(case, regular):
    X = case.data()
    if case.kind == "lattice":
        noise = np.random.default_rng(0).uniform(-14, 14, (120, 2)) * (not regular)
        X.geometry = shapely.points(X.centroid.get_coordinates() + noise)
    X = pd.concat([X, X.iloc[[20]].set_axis([777])])
    if case.name == "GibbsProcess":
        with pytest.warns(geomrf.DataWarning, match="20, 777"):
            assert case.fit(X).params_.equals(case.fitted.params_)
    elif case.kind == "pattern":
        assert case.fit(X).predict(X)[[20, 777]].nunique() == 1
    else:
        neighbours = case.fit(X).graph_.neighbors
        assert {*neighbours[20], 20} == {*neighbours[777], 777} and len(neighbours[20]) > 1


@each()
def test_degrees_without_a_crs_are_not_silently_metres(case):
    model = case.fit(**options(case))
    degrees = case.data().to_crs(4326).set_crs(None, allow_override=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error", geomrf.DataWarning)
        with pytest.raises((geomrf.DataWarning, geomrf.InputError), match="CRS"):
            model.predict_layer(degrees)
