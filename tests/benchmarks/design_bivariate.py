"""The simulation designs of Harms (2019) on 30 x 30 cells, for the bivariate benchmarks.

His etas are four times geomrf's. His Table 1 prints 0.5 for the Gaussian slope, but the percentages and the
intercept-only fits of Table 2 go with 0.1 and a gamma covariate of scale 4, so those are used.
"""

import functools

import numpy as np
import xarray as xr

import geomrf

PAIR = ("present", "cover")
COVARIATES = {"binary_covariates": ["a"], "gaussian_covariates": ["b"]}


def _regime(rho, eta_z, eta_y):
    return {
        "binary:intercept": -1.0,
        "binary:a": 0.5,
        "binary:eta": eta_y / 4,
        "gaussian:intercept": 1.0,
        "gaussian:b": 0.1,
        "gaussian:eta": eta_z / 4,
        "gaussian:sigma2": 1.0,
        "rho": rho,
    }


WEAK, MODERATE = _regime(0.2, 0.3, 1.0), _regime(1.0, 0.3, 1.0)
#: Not in the paper: as strong as the wheat trial, and inside the bounds.
SMOOTH = _regime(0.25, 0.92, 1.4)
TABLE_3 = {
    "binary:intercept": 0.5,
    "binary:eta": 0.25,
    "gaussian:intercept": 1.0,
    "gaussian:eta": 0.125,
    "gaussian:sigma2": 1.0,
    "rho": 0.2,
}


@functools.cache
def covariates(size=30):
    coords = {"y": np.arange(size)[::-1] + 0.5, "x": np.arange(size) + 0.5}
    gamma = np.random.default_rng(0).gamma(3, 4, (size, size))
    raster = xr.Dataset({"b": (tuple(coords), gamma)}, coords)
    params = {"intercept": 1.0, "eta": 0.225, "sigma2": 1.0}
    return raster.assign(a=geomrf.AutoNormal().sample(raster, params=params, random_state=0)["sample_0"])


def data_set(params, seed, size=30):
    raster, options = covariates(size), COVARIATES if "binary:a" in params else {}
    drawn = geomrf.BivariateMRF(**options).sample(raster, params=params, random_state=seed)
    return raster.assign(present=drawn["binary_sample_0"].astype(float), cover=drawn["gaussian_sample_0"])
