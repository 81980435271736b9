"""Second-order statistics against all pairs and closed forms, and the misfits that the check must catch."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

import geomrf
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window
from geomrf.points.rounding import Rounding
from geomrf.points.second_order import RINGS, Rings
from tests.points.layers import points, poisson, raster_of, thomas

SQUARE = shapely.box(0, 0, 100, 100)
BENT = SQUARE - shapely.box(60, 60, 100, 100) - shapely.Point(30, 40).buffer(12)
RING = shapely.Point(0, 0).buffer(60) - shapely.Point(0, 0).buffer(55)


@given(st.integers(2, 200), st.floats(0.5, 200), st.floats(0.001, 1), st.integers(0, 99))
def test_counts_by_ring_are_those_of_all_pairs(n, reach, aspect, seed):
    xy = np.random.default_rng(seed).uniform(0, [100, 100 * aspect], (n, 2))
    counts = Rings.of(Window.given(SQUARE), reach, 4).count(np.vstack([xy, xy[:1]]))
    expected = np.histogram(pdist(np.vstack([xy, xy[:1]])), RINGS, (0, reach * (1 + 1e-7)))[0]
    assert counts.tolist() == expected.tolist()


def test_the_edge_correction_of_a_rectangle_has_its_closed_form():
    rings = Rings.of(Window.given(shapely.box(0, 0, 100, 40)), 30, 2**15)
    r = rings.radii - rings.radii[0] / 2
    np.testing.assert_allclose(rings.overlap, 1 - (2 * 140 * r - r**2) / (np.pi * 4000), atol=0.002)


@pytest.mark.parametrize("window", [BENT, RING], ids=["bent", "ring"])
def test_random_points_give_pi_r_squared_in_any_window(window):
    rng = np.random.default_rng(0)
    tables = [
        geomrf.pair_statistics(poisson(rng, window, 800 / window.area), window, max_distance=24)
        for _ in range(8)
    ]
    r = tables[0].index[15::16]
    for name, expected in (("K", np.pi * r**2), ("L", r), ("pair_correlation", 1)):
        ratios = np.array([table[name].to_numpy()[15::16] / expected for table in tables])
        assert (abs(ratios.mean(axis=0) - 1) < 4 * stats.sem(ratios) + 0.005).all() and stats.sem(
            ratios
        ).max() < 0.03


def test_a_thomas_process_gives_its_pair_correlation():
    rng = np.random.default_rng(0)
    tables = [
        geomrf.pair_statistics(thomas(rng, BENT, 0.05, 5, 1.5), BENT, max_distance=8) for _ in range(12)
    ]
    r = tables[0].index[15::16]
    found = np.array([table.loc[r, "pair_correlation"] for table in tables])
    expected = 1 + np.exp(-(r**2) / 9) / (9 * np.pi * 0.05)
    assert (abs(found.mean(axis=0) - expected) < 4 * stats.sem(found)).all()
    with pytest.raises(geomrf.InputError, match="use a value below"):
        geomrf.pair_statistics(points([[1, 1], [2, 2]]), SQUARE, max_distance=500)


@pytest.mark.parametrize(
    ("draw", "options", "row", "advice"),
    [
        (
            lambda rng: poisson(rng, BENT, 0.12, lambda x, y: -x / 50),
            {},
            "density relative to the model",
            "covariates",
        ),
        (lambda rng: thomas(rng, BENT, 0.02, 3, 0.7), {}, "pair correlation", "CoxProcess"),
        (
            lambda rng: points(
                np.indices((15, 15)).reshape(2, -1).T * 6.6 + rng.uniform(0, 5, (225, 2))
            ).clip(BENT),
            {},
            "pair correlation",
            "GibbsProcess",
        ),
        (
            lambda rng: poisson(rng, BENT, 0.2, lambda x, y: -((np.sin(x / 4)) ** 2) * 1.5),
            {"covariates": {"wave": raster_of(lambda x, y: np.sin(x / 4), SQUARE, 100)}},
            "relative density along wave",
            "its square",
        ),
    ],
    ids=["uneven", "clumped", "regular", "bent effect"],
)
def test_a_planted_misfit_warns_and_names_its_remedy(draw, options, row, advice):
    with pytest.warns(geomrf.FitWarning) as caught:
        model = geomrf.PoissonProcess(window=BENT, random_state=0, **options).fit(
            draw(np.random.default_rng(0))
        )
    report = model.check()
    assert "does not fit" in str(caught[-1].message) and not report.passed
    assert advice in report.table.loc[row, "advice"]


@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
@pytest.mark.parametrize("step", [1e-9, 2.5], ids=["exact", "rounded"])
def test_the_right_model_seldom_fails_even_with_rounded_coordinates(step):
    rng, failed, warned = np.random.default_rng(0), 0, 0
    for seed in range(30):
        X = points(step * np.round(rng.uniform(0, 100, (200, 2)) / step))
        model = geomrf.PoissonProcess(window=SQUARE, random_state=seed).fit(X)
        failed += not model.check(39).passed
        warned += bool(model.summary().warnings)
    assert stats.binom.sf(max(failed, warned) - 1, 30, 0.05) > 1e-3


def test_rounding_is_found_in_the_crs_of_the_input():
    degrees = np.random.default_rng(0).uniform([10, 50], [10.1, 50.1], (300, 2))
    assert Rounding.of(Pattern.of(points(degrees, 4326))) is None
    pattern = Pattern.of(points(degrees.round(3), 4326))
    rounding = Rounding.of(pattern)
    np.testing.assert_allclose(rounding.steps, 0.001)
    assert rounding.cell_area == pytest.approx(111.2 * 71.6, rel=0.01)
    np.testing.assert_allclose(
        rounding.apply(rounding.undo(pattern.xy, np.random.default_rng(0))), pattern.xy, atol=1e-3
    )


ISLANDS = shapely.multipoints([(0, 0), (5000, 0), (0, 4000)]).buffer(50)
RIVER = shapely.LineString([(0, 0), (300, 500), (1000, 900)]).buffer(2)


@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
@pytest.mark.parametrize("window", [ISLANDS, RIVER], ids=["islands", "river"])
def test_the_defaults_work_in_a_window_that_is_mostly_empty_bounds(window):
    X = geomrf.PoissonProcess(window=window).sample(params={"intercept": 0}, n_points=300, random_state=0)
    table = geomrf.pair_statistics(X, window)
    assert table["L"].iloc[40] == pytest.approx(table.index[40], rel=0.1)
    for kind in (geomrf.PoissonProcess, geomrf.GibbsProcess):
        assert kind(window=window, random_state=0).fit(X).check(39).passed
