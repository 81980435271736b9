"""Pseudo-likelihood errors from spatial blocks: under the model, with many neighbours, and under misfit."""

from functools import cache, partial

import numpy as np
from scipy import ndimage

import geomrf
from tests.benchmarks.calibration_lattice import TREND
from tests.benchmarks.harness import Study
from tests.layers import CELL, raster

COUNT = 400
FORTY = geomrf.DistanceBand(3.7 * CELL)  # 44 neighbours inside the grid, and 40 on average over 40 x 40.


@cache
def simulations(name):
    kind, params, side, options = MODELS[name]
    data = raster(slope=np.random.default_rng(0).normal(size=(side, side)))
    return data, getattr(geomrf, kind)(**options).sample(data, COUNT, params=params, random_state=1)


def under_the_model(name, errors, seed):
    (kind, params, _, options), (data, drawn) = MODELS[name], simulations(name)
    return getattr(geomrf, kind)(method="mple", errors=errors, **options).fit(
        data, drawn[f"sample_{seed}"]
    ), params


def thresholded(side, smoothing, seed):
    """Where a smooth field, with some noise, is high. On a torus, so that every size has the same target."""
    rng = np.random.default_rng(seed)
    smooth = ndimage.gaussian_filter(rng.normal(size=(side, side)), smoothing, mode="wrap")
    return raster(z=smooth * 2 * np.sqrt(np.pi) * smoothing + 0.7 * rng.normal(size=smooth.shape) > 0.5)


def torus_fit(data):
    return geomrf.Autologistic(method="mple", centered=False, boundary="torus").fit(data)


@cache
def target(smoothing):
    return torus_fit(thresholded(1500, smoothing, COUNT)).params_


def under_misfit(side, smoothing, seed):
    return torus_fit(thresholded(side, smoothing, seed)), target(smoothing)


SLOPE = {"covariates": ["slope"]}
MODELS = {
    "30 x 30": ("Autologistic", {**TREND, "eta": 0.6}, 30, SLOPE),
    "64 x 64, theta 0.43": ("Ising", {"theta": 0.43}, 64, {}),
    "30 x 30, eta 0.23": ("AutoNormal", {**TREND, "eta": 0.23, "sigma2": 2}, 30, SLOPE),
    "40 x 40, 40 neighbours": ("Autologistic", {**TREND, "eta": 0.05}, 40, {**SLOPE, "neighbors": FORTY}),
}
STUDIES = [
    *(
        Study(f"`{MODELS[name][0]}`, {name}, `{errors}`", partial(under_the_model, name, errors), COUNT)
        for name in MODELS
        for errors in ["sandwich" if "neighbours" in name else "blocks"]
    ),
    *(
        Study(
            f"Thresholded field, 100 x 100, smoothed over {cells} cells, `mple`",
            partial(under_misfit, 100, cells),
            COUNT,
        )
        for cells in (2, 5)
    ),
]
