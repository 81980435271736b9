"""Bias, standard errors and coverage of SpatialBetaBinomial with its defaults."""

from functools import partial

import geomrf
from tests.benchmarks.harness import Study
from tests.beta_binomial.cases import named, simulated_raster


def on_raster(truth, trials, covariates, seed):
    layer = simulated_raster(24, truth, trials, seed, covariates=covariates)
    model = geomrf.SpatialBetaBinomial(
        trials="trials", covariates=covariates, random_state=seed, progress=False
    )
    return model.fit(layer, "hits"), truth


STUDIES = [
    Study(
        "`SpatialBetaBinomial`, 24 x 24, 30 trials, a covariate",
        partial(on_raster, named((2, 12, 0.3, 2), "slope"), 30, ["slope"]),
    ),
    Study(
        "`SpatialBetaBinomial`, 24 x 24, rates near 0.001, 20,000 trials",
        partial(on_raster, named((3, 2500, 60)), 20_000, []),
    ),
]
