import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit

import geomrf
from geomrf.lattice.families.binary.bound import check_standard_bound, standard_bound
from geomrf.lattice.families.bivariate.family import rho_bound
from tests.layers import cells, raster


def other_fixed_point(trend, gain):
    """Whether a field that has strayed from the trend can sustain itself, in the mean-field approximation."""
    means = np.linspace(0, 1, 20001)
    pushed = expit(logit(trend) + gain * (means - trend))
    return bool(np.any((np.abs(pushed - trend) > np.abs(means - trend)) & (np.abs(means - trend) > 1e-3)))


@given(st.floats(0.001, 0.999), st.floats(0, 3.5), st.floats(0, 0.99), st.floats(0.01, 100))
def test_the_bounds_are_where_a_second_fixed_point_appears(trend, binary, gaussian, sigma2):
    assert other_fixed_point(trend, 1.001 * standard_bound(trend))
    assert not other_fixed_point(trend, 0.999 * standard_bound(trend))
    rho = rho_bound(trend, binary, gaussian, sigma2)
    for factor in (0.99, 1.01):
        assert other_fixed_point(trend, binary + (factor * rho) ** 2 / sigma2 / (1 - gaussian)) == (
            factor > 1
        )


def test_the_bound_on_rho_is_the_baseline_of_the_papers_appendix():
    # Harms (2019), appendix A.2, gives 1.749871 from a numerical bound on eta at delta = 0.5.
    assert rho_bound(expit(0.5), 1.0, 0.0, 1.0) == pytest.approx(1.749871, abs=0.002)


@pytest.mark.parametrize("sign", [-1, 1])
def test_the_standard_bound_applies_to_both_signs_at_the_most_even_site(sign):
    check_standard_bound(np.array([0.02, 0.1]), sign * 1.2, 4.0)
    with pytest.warns(geomrf.FitWarning, match="standard bound"):
        check_standard_bound(np.array([0.02, 0.5]), sign * 1.2, 4.0)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (geomrf.Autologistic(), {"intercept": -1.0, "eta": 0.5}),
        (geomrf.Autologistic(), {"intercept": 0.3, "eta": -0.4}),
        (geomrf.Autologistic(covariates=["slope"]), {"intercept": 0.3, "slope": 1.0, "eta": 0.0}),
        (geomrf.Autologistic(covariates=["slope"]), {"intercept": 0.3, "slope": 1.0, "eta": 0.5}),
        (
            geomrf.AutoNormal(covariates=["slope"]),
            {"intercept": 9.0, "slope": 5.0, "eta": 0.2, "sigma2": 4.0},
        ),
        (geomrf.AutoNormal(neighbors="queen"), {"intercept": 9.0, "eta": 0.06, "sigma2": 4.0}),
    ],
)
def test_s_values_recover_the_dependence_that_was_simulated(model, params):
    layer = raster(slope=np.tile(np.linspace(-1.5, 1.5, 100), (100, 1)))
    options = {"covariates": model.covariates, "neighbors": model.neighbors}
    drawn = model.sample(layer, 10, params=params, random_state=0)
    found = [geomrf.s_value(layer, drawn[name], **options)["eta"] for name in drawn.data_vars]
    # Student's t with 9 degrees of freedom passes 4.8 once in a thousand times.
    assert abs(np.mean(found) - params["eta"]) < 4.8 * np.std(found, ddof=1) / np.sqrt(10) < 0.08


def test_s_values_do_not_depend_on_the_coding_or_the_kind_of_layer():
    values = np.random.default_rng(0).normal(size=(20, 20)).cumsum(axis=0)
    layer = raster(cover=values, present=1.0 * (values > 0))
    table = cells(layer).sample(frac=1, random_state=0)
    text = table["present"].map({0: "absent", 1: "present"})
    np.testing.assert_allclose(geomrf.s_value(table, text), geomrf.s_value(layer["present"]))
    np.testing.assert_allclose(
        geomrf.s_value(table, 1e3 * table["cover"] + 5e6), geomrf.s_value(layer, "cover")
    )
    assert geomrf.s_value(layer, "present")["bound"] == pytest.approx(standard_bound(np.mean(values > 0)))
    with pytest.raises(ValueError, match="Name the response"):
        geomrf.s_value(layer)
    with pytest.raises(ValueError, match="constant"):
        geomrf.s_value(layer, 0 * values)
