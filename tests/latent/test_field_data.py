"""Values from an independent fit to data that are not shipped."""

import numpy as np
import pandas as pd
import pytest

import geomrf
from tests.benchmarks.field_cases import FOLDER, areas, auckland
from tests.layers import graph_of

pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason="The field data are not shipped.")

# By importance sampling, with Monte Carlo errors under 0.002: estimates, their errors, log-likelihood, four risks.
SCOTLAND = {
    "published": (
        [-0.2154, 0.3673, 0.5124, 0.9323],
        [0.3865, 0.1258, 0.1704, 0.0896],
        -160.0449,
        [4.666, 4.344, 3.795, 0.3577],
    ),
    "queen": (
        [-0.2911, 0.4541, 0.4236, 0.8188],
        [0.2395, 0.1322, 0.1397, 0.1284],
        -162.3982,
        [4.676, 4.311, 3.275, 0.3602],
    ),
}


@pytest.mark.parametrize("graph", SCOTLAND)
def test_lip_cancer_in_scotland(graph):
    estimates, errors, loglik, risks = SCOTLAND[graph]
    districts = areas("scotland", None)[0].assign(aff=lambda layer: layer["aff"] / 10)
    weights = np.zeros((56, 56))
    weights[*pd.read_csv(FOLDER / "areas/scotland_edges.csv").to_numpy().T] = 1
    neighbors = "queen" if graph == "queen" else graph_of(np.maximum(weights, weights.T))
    model = geomrf.SpatialGLM(exposure="expected", covariates=["aff"], neighbors=neighbors, random_state=0)
    model.fit(districts, "observed")
    assert model.loglik_ == pytest.approx(loglik, abs=0.005)
    assert np.abs((model.params_ - estimates) / errors).max() < 0.02
    np.testing.assert_allclose(model.std_errors_, errors, rtol=0.02)
    np.testing.assert_allclose(model.predict().iloc[[0, 1, 5, 48]], risks, rtol=0.003)


@pytest.mark.filterwarnings("ignore::geomrf.DataWarning")
def test_infant_deaths_in_auckland_are_dependent():
    layer, response, options = auckland()
    limits = geomrf.SpatialGLM(**options, random_state=0).fit(layer, response).conf_int()
    assert limits.loc["rho", "lower"] > 0.2 and limits.loc["sigma2", "lower"] > 0.05
