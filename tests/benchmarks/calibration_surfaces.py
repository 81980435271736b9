"""Data from the spatial Dirichlet process, fitted with the defaults and with chains that are too short."""

from functools import partial

import geopandas as gpd
import numpy as np

import geomrf
from tests.benchmarks.harness import Study

TRUTH = {"intercept": 10, "x": 2, "tau2": 0.1, "sigma2": 1, "range": 25, "selection_range": 40}
SHORT = {"chains": 2, "warmup": 400, "draws": 200, "thin": 4}


def replicate(stations, days, options, seed):
    rng = np.random.default_rng(seed)
    xy = np.tile(rng.uniform(0, 100, (stations, 2)), (days, 1))
    columns = {"day": np.repeat(np.arange(days), stations), "x": rng.normal(size=len(xy))}
    data = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*xy.T))
    model = geomrf.SpatialDirichletProcess(
        replicate="day", covariates="x", random_state=seed, progress=False, **options
    )
    return model.fit(model.sample(data, params=TRUTH, random_state=seed), "sample_0"), TRUTH


STUDIES = [
    Study("`SpatialDirichletProcess`, 15 stations, 10 replicates", partial(replicate, 15, 10, {})),
    Study(
        "`SpatialDirichletProcess`, 25 stations, 16 replicates, chains cut to a twelfth of the default work",
        partial(replicate, 25, 16, SHORT),
    ),
]
