"""BivariateMRF's default method on 30 x 30 cells, and maximum likelihood with gaps."""

from functools import partial

import numpy as np

import geomrf
from tests.benchmarks.design_bivariate import COVARIATES, MODERATE, PAIR, SMOOTH, data_set
from tests.benchmarks.harness import Study


def replicate(truth, seed, gaps=0.0, **options):
    raster, rng = data_set(truth, seed), np.random.default_rng(seed)
    raster = raster.assign({name: raster[name].where(rng.random((30, 30)) >= gaps) for name in PAIR})
    model = geomrf.BivariateMRF(random_state=10**6 + seed, progress=False, **COVARIATES, **options)
    return model.fit(raster, PAIR), truth


STUDIES = [
    Study("`BivariateMRF`, moderate", partial(replicate, MODERATE), 400),
    Study("`BivariateMRF`, Gaussian eta at 92% of its limit", partial(replicate, SMOOTH), 400),
    Study(
        "`BivariateMRF`, moderate, ML, 20% of each response latent",
        partial(replicate, MODERATE, gaps=0.2, missing="latent", method="ml", precision=0.05),
    ),
]
