import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from scipy import stats
from shapely import affinity

import geomrf
from geomrf import DataWarning, InputError, LimitError
from geomrf.geometry import outlines
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.geometry.grid import Grid
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window

AWKWARD = (shapely.box(0, 0, 4, 4) - shapely.box(1, 1, 2, 3) - shapely.box(3, 2, 5, 5)) | shapely.Polygon(
    [(6, 0), (9, 1), (6, 2)]
)


def star(corners, seed, depth=0.5):
    angle = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radius = 1 - depth * np.random.default_rng(seed).random(corners)
    return shapely.Polygon(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]))


def points(xy, crs=None):
    return gpd.GeoSeries(shapely.points(np.asarray(xy, float)), crs=crs)


@given(st.integers(3, 400), st.integers(0, 99), st.sampled_from([1e-3, 1, 1e4]), st.sampled_from([0, 5e3]))
def test_containment_agrees_with_shapely(corners, seed, size, shift):
    shape = (star(corners, seed) - shapely.Point(0.1, 0).buffer(0.2)) | shapely.box(2, 0, 2.1, 3)
    shape = affinity.affine_transform(shape, [size, 0, 0, size, shift * size, shift * size])
    window = Window.given(shape)
    xy = (np.random.default_rng(seed).uniform(-1.2, 3.2, (5000, 2)) + shift) * size
    xy[:500, 1] = np.resize(shapely.get_coordinates(shape)[:, 1], 500)  # Rays through corners.
    assert np.array_equal(window.contains(xy), shapely.intersects_xy(shape, *xy.T))
    assert window.contains(shapely.get_coordinates(shapely.segmentize(shape, size / 7))).all()


@pytest.mark.parametrize("shape", [AWKWARD, shapely.box(0, 0, 3, 1), star(2000, 1, 0.05)])
def test_uniform_points_fall_in_tiles_by_area(shape):
    xy = Window.given(shape).uniform(40_000, np.random.default_rng(0))
    west, south, east, north = shape.bounds
    xs, ys = np.linspace(west, east, 8), np.linspace(south, north, 8)
    areas = shapely.area(shapely.box(xs[:-1, None], ys[:-1], xs[1:, None], ys[1:]) & shape)
    counts = np.histogram2d(*xy.T, [xs, ys])[0]
    assert shapely.intersects_xy(shape, *xy.T).all()
    assert stats.chisquare(counts[areas > 0], areas[areas > 0] / shape.area * len(xy)).pvalue > 1e-3


@pytest.mark.parametrize("option", [None, "box"])
def test_derived_windows_have_the_true_area_on_average(option):
    rng = np.random.default_rng(0)
    areas = [Pattern.of(points(rng.random((40, 2))), option).window.area for _ in range(200)]
    assert abs(np.mean(areas) - 1) < 4 * stats.sem(areas)


def test_rows_of_a_layer_are_merged_and_described():
    layer = gpd.GeoDataFrame(geometry=[*AWKWARD.geoms, shapely.box(0, 0, 1, 1), None])
    window = Window.given(layer)
    assert window.area == pytest.approx(16 - 2 - 2 + 3)
    assert window.description == "given; 2 parts; 1 hole; area 15"


def test_points_outside_are_counted_and_the_boundary_is_inside():
    assert Pattern.of(points([[0, 0], [1, 2], [7.5, 0.5]]), AWKWARD).n == 3
    with pytest.raises(InputError, match=r"2 of the 3 points lie outside the window \(rows 1, 2\)"):
        Pattern.of(points([[0, 0], [1.5, 2], [5, 1]]), AWKWARD)


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(179, 50, 181, 51),
        shapely.Polygon([(179, 50), (-179, 50), (-179, 51), (179, 51)]),
        shapely.box(179, 50, 180, 51) | shapely.box(-180, 50, -179, 51),
    ],
)
def test_a_window_across_the_date_line(shape):
    X = points([[179.2, 50], [-179.5, 50.5], [179.9, 51]], 4326)
    window = Pattern.of(X, shape).window
    true = abs(Geod(ellps="WGS84").geometry_area_perimeter(shapely.box(179, 50, 181, 51).segmentize(0.01))[0])
    assert window.area == pytest.approx(true, rel=1e-6)
    assert window.geometry.area == pytest.approx(2, rel=1e-6)
    assert window.points(window.uniform(200, np.random.default_rng(0))).within(window.geometry).all()
    canvas = Canvas.over(window, 2000)
    assert len(canvas.xy) * 2000**2 == pytest.approx(true, rel=0.03)
    assert X.intersects(Pattern.of(X).window.geometry).all()


def test_a_window_round_the_pole():
    ring = shapely.Polygon([(lon, 88) for lon in range(-180, 180, 5)])
    window = Pattern.of(points([[0, 89], [120, 89], [-120, 89]], 4326), ring).window
    assert window.area == pytest.approx(np.pi * 223.4e3**2, rel=0.005)


def test_a_window_in_another_crs_is_reprojected():
    box = gpd.GeoSeries([shapely.box(400e3, 5000e3, 460e3, 5060e3)], crs=32631)
    X = points([[400e3, 5000e3], [430e3, 5000.001e3], [430e3, 5059.999e3]], 32631)
    for layer, window in [(X, box.to_crs(4326)), (X.to_crs(4326), box), (X.to_crs(4326), box.to_crs(4326))]:
        found = Pattern.of(layer, window).window
        assert found.area == pytest.approx(3.6e9, rel=2e-3)
        assert found.layer().crs == layer.crs


def test_an_invalid_window_is_repaired_with_a_warning():
    with pytest.warns(DataWarning, match="repaired"):
        assert Window.given(shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)])).area == pytest.approx(2)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        (shapely.LineString([(0, 0), (1, 1)]), "polygons"),
        (shapely.Polygon(), "empty"),
        (shapely.Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        ("circle", "'hull', 'box'"),
        ((0, 0, 1, 1), "shapely.box"),
        (None, "one line"),
        (gpd.GeoSeries([shapely.box(0, 0, 2, 2)], crs=32631), "CRS"),
    ],
)
def test_bad_windows(window, message):
    with pytest.raises((InputError, TypeError), match=message):
        Pattern.of(points([[0, 0], [1, 1], [2, 2]]), window)


def test_multipoints_and_z_values():
    shapes = [shapely.Point(0, 0, 7), shapely.MultiPoint([(1, 0), (1, 1)])]
    X = gpd.GeoDataFrame({"tag": ["a", "b"]}, geometry=shapes, index=["p", "q"])
    pattern = Pattern.of(X)
    assert pattern.xy.tolist() == [[0, 0], [1, 0], [1, 1]]
    layer = pattern.layer({"value": [1, 2, 3]})
    assert list(layer.index) == ["p", "q", "q"] and list(layer["tag"]) == ["a", "b", "b"]
    assert len(X) == 2


@pytest.mark.parametrize("bad", [None, shapely.Point(), shapely.Point(np.inf, 0), shapely.box(0, 0, 1, 1)])
def test_rows_that_are_not_points_are_named(bad):
    with pytest.raises(InputError, match="Rows 'b'"):
        Pattern.of(gpd.GeoSeries([shapely.Point(0, 0), bad], index=["a", "b"]))


def test_canvas_values_sit_at_their_map_positions():
    shape = affinity.translate(AWKWARD, 500e3, 5e6)
    window = Window.given(gpd.GeoSeries([shape], crs=32631))
    canvas = Canvas.over(window, 0.25)
    raster = canvas.dataset({"east": canvas.xy[:, 0], "north": canvas.xy[:, 1]})
    x, y = np.meshgrid(raster.x, raster.y)
    inside = shapely.intersects_xy(shape, x, y)
    assert raster.rio.crs == 32631 and raster.rio.resolution() == (0.25, -0.25)
    np.testing.assert_array_equal(raster["east"], np.where(inside, x, np.nan))
    np.testing.assert_array_equal(raster["north"], np.where(inside, y, np.nan))
    np.testing.assert_array_equal(Canvas.on(Grid.of(raster.sortby("y")), window).xy, canvas.xy)
    with pytest.raises(LimitError, match="limit is 25,000,000"):
        Canvas.over(window, 1e-5)


def rough(count, roughness):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    radii = 1 + 0.1 * np.sin(9 * angles) + roughness * np.random.default_rng(0).random(count)
    return shapely.Polygon(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))


def test_a_detailed_outline_is_thinned_and_keeps_its_points(monkeypatch):
    monkeypatch.setattr(outlines, "MOST_VERTICES", 4000)
    shape = rough(20_000, 1e-4)
    with pytest.warns(geomrf.DataWarning, match="20,001 vertices, and was simplified"):
        window = Window.given(shape)
    assert shapely.get_num_coordinates(window.shape) <= 2000
    assert window.area == pytest.approx(shape.area, rel=1e-3)
    corners = shapely.get_coordinates(shape)[::10]
    assert not window.outside(corners).any() and window.outside(1.002 * corners).all()
    with pytest.raises(geomrf.LimitError, match="limit is 4,000.*simplify"):
        Window.given(rough(20_000, 0.01))
    with reading_by(FIRST_EDITION):
        assert Window.given(shape).shape.equals_exact(shape, 0)


def test_the_triangles_of_a_polygon_with_many_holes_cover_it():
    x, y = np.indices((40, 30)).reshape(2, -1)
    holes = shapely.get_exterior_ring(shapely.box(x, y, x + 0.6, y + 0.6))
    shape = shapely.Polygon(shapely.box(-1, -1, 41, 31).exterior, holes)
    triangles = outlines.triangles_of(shape)
    assert shapely.area(triangles).sum() == pytest.approx(shape.area, rel=1e-12)
    assert shapely.contains_xy(shape, *shapely.get_coordinates(shapely.centroid(triangles)).T).all()
