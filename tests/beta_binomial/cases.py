"""Small data sets, and the package's own view of them."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

import geomrf
from tests.layers import graph_of, raster

# A weighted triangle with a tail, a pair and an island.
WEIGHTS = block_diag(
    [[0, 1, 0.5, 0], [1, 0, 1, 0], [0.5, 1, 0, 1.5], [0, 0, 1.5, 0]], [[0, 1], [1, 0]], [[0]]
)
TABLE = pd.DataFrame(
    {"hits": [3.0, 0, 9, 0, 5, 1, 2], "trials": [10, 6, 12, 0, 8, 9, 5], "x": [0.3, -1, 2, 0.5, 1, -0.7, 0]}
)


def field_of(table=TABLE, weights=WEIGHTS, **options):
    model = geomrf.SpatialBetaBinomial(trials="trials", neighbors=graph_of(weights), **options)
    return model._family(model._prepare(table, "hits")).field


def named(params, *covariates):
    return dict(zip(["alpha1", "alpha2", *covariates, "eta"], params, strict=True))


def simulated_raster(side, params, trials=30, seed=0, **options):
    """A raster with ``trials``, a covariate ``slope``, and ``hits`` and their ``rate`` drawn from the model."""
    rng = np.random.default_rng(seed)
    layer = raster(trials=np.full((side, side), trials), slope=rng.normal(size=(side, side)))
    drawn = geomrf.SpatialBetaBinomial(trials="trials", **options).sample(
        layer, params=params, random_state=rng
    )
    return layer.assign(hits=drawn["sample_0"], rate=drawn["rate_0"])


def forest():
    """The forest health plots, their graph and its dense weights."""
    plots, graph = geomrf.datasets.load_forest_health(), geomrf.datasets.load_forest_health_graph()
    weights = graph.adjacency.unstack(fill_value=0).loc[plots.index, plots.index].to_numpy(float)
    return plots, graph, weights


def errors_of_mean(rows, batches=40):
    """Batch-means standard errors of the means of the columns."""
    means = np.reshape(rows, (batches, -1, *np.shape(rows)[1:])).mean(axis=1)
    return means.std(axis=0, ddof=1) / np.sqrt(batches)
