"""Input that would take minutes is refused, or made smaller, before the work starts."""

import numpy as np
import pytest
import shapely

import geomrf
from tests.contract.cases import WINDOW, each


def repeated(case, count):
    X = case.data()
    return X.iloc[np.arange(count) % len(X)].reset_index(drop=True)


@each()
@pytest.mark.parametrize("noise", [0, 1e-7])
def test_twenty_thousand_coincident_points(case, noise):
    X = repeated(case, 20_000)
    xy = X.centroid.get_coordinates().to_numpy(copy=True)
    xy[100:] = xy[0] + noise * np.random.default_rng(0).normal(size=(19_900, 2))
    with pytest.raises(geomrf.LimitError, match="place|stations"):
        case.fit(X.set_geometry(shapely.points(xy), crs=X.crs))


@each("lattice")
@pytest.mark.parametrize("neighbors", ["rook", "queen"])
def test_thousands_of_overlapping_polygons(case, neighbors):
    X = repeated(case, 3000)
    X.geometry = X.centroid.buffer(np.random.default_rng(0).uniform(50, 100, 3000), 2)
    with pytest.raises(geomrf.LimitError, match="overlaps or touches"):
        case.fit(X, neighbors=neighbors)


@each("pattern")
def test_a_window_of_a_million_vertices(case):
    model = case.fit(window=WINDOW.segmentize(0.004))
    assert model.window_.equals(WINDOW) and shapely.get_num_coordinates(model.window_) < 5000
    case.assert_same(model)
