"""The valid ranges, and the maps between parameters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import geomrf
from geomrf.lattice.families.beta_binomial.coordinates import Coordinates
from geomrf.lattice.families.beta_binomial.independence import Independence, dependence_terms, exact_terms
from tests.beta_binomial.cases import TABLE, WEIGHTS, field_of, named
from tests.beta_binomial.exact import Quadrature, derivatives, site_parameters
from tests.layers import graph_of

NAMES = ["cross", "matched", "summed"]
# Without the island, "summed" has its wider range.
FIELDS = [field_of(TABLE[:6], WEIGHTS[:6, :6], construction=name, covariates=["x"]) for name in NAMES]


def slopes(function, point):
    return np.stack(
        [(function(point + h) - function(point - h)) / 2e-6 for h in 1e-6 * np.eye(len(point))], -1
    )


@given(st.sampled_from(FIELDS), st.floats(-7, 7), st.floats(1, 9), st.floats(-1, 1), st.floats(0.01, 0.9))
def test_coordinates_invert_and_differentiate(field, odds, size, coefficient, share):
    theta = np.array([odds, size, coefficient, share])
    shapes = np.exp(size) / (1 + np.exp([-odds, odds])) + 0.05
    coordinates = Coordinates(field, Independence(np.array([*shapes - 1, 0, 0]), None, None, False))
    params, jacobian = coordinates.to_user(theta)
    assert coordinates.from_user(params) == pytest.approx(theta, abs=1e-8)
    assert jacobian == pytest.approx(slopes(lambda at: coordinates.to_user(at)[0], theta), rel=1e-5, abs=1e-5)


@given(
    st.sampled_from(FIELDS), st.floats(-0.9, 20), st.floats(-0.9, 20), st.floats(-1, 1), st.floats(0.01, 5)
)
def test_loadings_are_the_derivatives_of_the_shapes(field, alpha1, alpha2, coefficient, strength):
    params = np.array([alpha1, alpha2, coefficient, field.construction.sign * strength])
    for k, found in enumerate(field.loadings(params)):
        assert found == pytest.approx(slopes(lambda at, k=k: field.shapes(at)[k], params), rel=1e-5, abs=1e-6)


def test_covariate_gain_is_the_slope_of_a_conditional_log_odds():
    field, params = FIELDS[0], np.array([1.0, 6.0, 0.7, 2.0])
    added = 2.0 * field.lattice.degree.mean() * -np.log([0.8, 0.2])

    def log_odds(x):
        own = site_parameters(params, np.array([x, -x]))
        return np.log((own[0][0] + 1 + added[0]) / (own[1][0] + 1 + added[1]))

    assert 0.7 * field.covariate_gain(params, 0.2) == pytest.approx(slopes(log_odds, np.zeros(1))[0])


@pytest.mark.parametrize("construction", NAMES)
def test_closed_forms_at_independence(construction):
    field, params = field_of(construction=construction), np.array([1.0, 3.0, 0.0])
    exact = Quadrature(WEIGHTS, construction)

    def loglik(at):
        return exact.loglik(at, TABLE["hits"].to_numpy(), TABLE["trials"].to_numpy())

    gradient, hessian = derivatives(loglik, params, [1e-3, 1e-3, 1e-4])
    value, score, information = exact_terms(field, params, slice(None))
    assert value == pytest.approx(loglik(params), abs=1e-6)
    assert score[:2] == pytest.approx(gradient[:2], abs=1e-5)
    assert information[:2, :2] == pytest.approx(-hessian[:2, :2], abs=1e-4)
    slope, whole = dependence_terms(field, params)
    assert field.construction.sign * slope == pytest.approx(gradient[2], abs=1e-4)
    assert whole == pytest.approx(-hessian, abs=1e-3)


@pytest.mark.parametrize(
    ("construction", "sites", "params", "message"),
    [
        ("cross", 7, (1, 1, -0.01), "eta >= 0"),
        ("matched", 7, (1, 1, 0.01), "eta <= 0"),
        ("summed", 7, (1, 1, 0.01), "eta <= 0"),
        ("cross", 6, (-1, 1, 1), "above -1;"),
        ("matched", 6, (1, -1, -1), "above -1;"),
        ("summed", 7, (-1, 1, -1), "above -1;"),
        ("summed", 6, (-2.39, 1, -1), "above -2.386"),
    ],
)
def test_invalid_parameters_are_refused(construction, sites, params, message):
    options = {
        "trials": "trials",
        "construction": construction,
        "neighbors": graph_of(WEIGHTS[:sites, :sites]),
    }
    with pytest.raises(geomrf.InputError, match=message):
        geomrf.SpatialBetaBinomial(**options).sample(TABLE[:sites], params=named(params))
    with pytest.raises(geomrf.InputError, match=message):
        geomrf.SpatialBetaBinomial(**options, start=named(params)).fit(TABLE[:sites], "hits")
