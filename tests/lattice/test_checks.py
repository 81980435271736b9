"""``check()`` and the check inside ``fit``, on right and on wrong lattice models."""

import warnings

import numpy as np
import pytest
from scipy import ndimage, stats

import geomrf
from geomrf.lattice.driver import checking
from tests.layers import cells, raster

BLANK = raster(z=np.zeros((40, 40)))
MISFIT = "The model does not fit"


def fitted(model, X, y=None):
    """The model, and its warning of a misfit or None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.set_params(random_state=0, progress=False).fit(X, y)
    return model, next((str(one.message) for one in caught if MISFIT in str(one.message)), None)


def smooth(seed, width, shape=(40, 40)):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), width, mode="wrap")
    return field / field.std()


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (geomrf.Ising(field=True, method="mple"), {"theta": 0.3, "field": 0.05}),
        (geomrf.AutoNormal(), {"intercept": 2, "eta": 0.23, "sigma2": 3}),
    ],
    ids=["Ising", "AutoNormal"],
)
def test_data_from_the_model_seldom_fail(model, params):
    count = 20
    drawn = model.sample(BLANK, count, params=params, random_state=0)
    alarms = failures = 0
    for name in drawn.data_vars:
        model, warning = fitted(model, drawn[name])
        alarms += warning is not None
        failures += not model.check(39).passed
    assert max(alarms, failures) <= stats.binom.isf(1e-3, count, 0.05)


def test_the_data_are_as_far_from_a_simulation_as_simulations_are_from_each_other():
    """However short the runs. If they began at the data, and not at a hub, they would stay nearer to them."""
    drawn = geomrf.Ising().sample(BLANK, 600, params={"theta": 0.33}, random_state=0)
    model = fitted(geomrf.Ising(method="mple"), drawn["sample_0"])[0]
    rng, excess = np.random.default_rng(0), []
    for layer in drawn.data_vars.values():
        events = (layer.values.ravel() + 1) / 2
        family = model._family(model._data.with_values(events))
        runs = checking.simulations(family, family.from_user(np.array([0.33])), 2, 5, rng, None)
        one, other = (run["sample"].mean() for run in runs)
        excess.append(abs(events.mean() - one) + abs(events.mean() - other) - 2 * abs(one - other))
    assert stats.ttest_1samp(excess, 0).pvalue > 1e-3


def test_unequal_classes_ask_for_a_field():
    model, warning = fitted(geomrf.Ising(), raster(z=np.random.default_rng(0).random((40, 40)) < 0.15))
    assert "field=True" in warning and "MISFIT in the mean" in str(model.summary())
    assert "field=True" in model.check().table.loc["mean", "advice"]


@pytest.mark.parametrize("as_graph", [False, True])
@pytest.mark.parametrize(
    ("row", "values"),
    [
        ("residual correlation", lambda rng, x: smooth(1, 5) + rng.normal(size=x.shape)),
        ("tail of the local residuals", lambda rng, x: rng.standard_t(2, x.shape)),
        ("mean along the trend", lambda rng, x: x + x**2 + rng.normal(size=x.shape)),
    ],
    ids=["second scale", "heavy tails", "curvature"],
)
def test_a_planted_misfit_is_named(row, values, as_graph):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 40))
    X, options = raster(z=values(rng, x), slope=x), {}
    if as_graph:
        X, options = cells(X, points=True), {"neighbors": geomrf.DistanceBand(31)}
    model, warning = fitted(geomrf.AutoNormal(covariates=["slope"], **options), X, "z")
    assert warning and not model.check(99).table.loc[row, "passed"]


@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_map_is_checked_in_a_window_and_says_so(chunked):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(330, 330))
    X = raster(right=noise + 0.02 * smooth(0, 8, noise.shape), wrong=noise + 0.7 * smooth(0, 8, noise.shape))
    X = X.chunk(x=200, y=200) if chunked else X
    model, warning = fitted(geomrf.AutoNormal(method="mple"), X, "right")
    assert warning is None and "of the 108,900 sites" in model.summary().facts["Check of fit"]
    assert fitted(geomrf.AutoNormal(method="mple"), X, "wrong")[1]
