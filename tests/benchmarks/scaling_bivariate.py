"""BivariateMRF's default fit and its layers at a usual size and at ten times that."""

import geomrf
from tests.benchmarks.design_bivariate import COVARIATES, MODERATE, PAIR, data_set
from tests.benchmarks.harness import Result, isolated, seconds, unit


def fit_and_map(size):
    model = geomrf.BivariateMRF(progress=False, **COVARIATES)
    model.fit(data_set(MODERATE, 0), PAIR).predict_layer()
    raster = data_set(MODERATE, 0, size)
    return seconds(lambda: model.fit(raster, PAIR).predict_layer())


def run():
    for size in (316, 1000):
        taken, peak = isolated(fit_and_map, size)
        yield Result(f"`BivariateMRF`, {size} x {size}, fit and layers", taken / unit(), "units")
        yield Result(f"`BivariateMRF`, {size} x {size}, peak memory", peak, "MB")
