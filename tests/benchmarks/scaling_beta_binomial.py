"""Time and peak memory of SpatialBetaBinomial at its usual size and at ten times that."""

import geomrf
from tests.benchmarks.harness import Result, isolated, seconds, unit
from tests.beta_binomial.cases import named, simulated_raster


def fit_and_predict(side):
    model = geomrf.SpatialBetaBinomial(trials="trials", random_state=0, progress=False)
    model.fit(simulated_raster(12, named((2, 8, 2))), "hits")
    layer = simulated_raster(side, named((2, 8, 2)))
    time = seconds(lambda: model.fit(layer, "hits").predict_layer())
    assert model.converged_
    return time


def run():
    for side in (55, 174):
        time, peak = isolated(fit_and_predict, side)
        yield Result(f"`SpatialBetaBinomial`, {side} x {side} raster, fit and layers", time / unit(), "units")
        yield Result("Its peak memory", peak, "MB")
