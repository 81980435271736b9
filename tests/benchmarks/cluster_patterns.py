"""Simulated cluster patterns for the benchmarks."""

import warnings

import geopandas as gpd
import numpy as np
import shapely

from geomrf.points.cluster import dispersal

UNIT = shapely.box(0, 0, 1, 1)


def truth(gamma, psi):
    """All six parameters of a dispersal whose long axis is at 30 degrees."""
    values = dispersal.parameters(dispersal.from_ellipse(gamma, np.pi / 6, psi))
    return dict(zip(dispersal.NAMES, values, strict=True))


def pattern(seed, gamma, psi, k, n, *, stationary=False, window=UNIT):
    """The first n offspring to land in the window.

    The k parents keep 0.025 from the edge of the unit square, as in Castelloe (1998). In a stationary pattern
    they fill the square, and others surround it at the same density.
    """
    rng = np.random.default_rng([seed, k, round(10 * gamma), 1998])
    parents = rng.uniform(0, 1, (k, 2)) if stationary else rng.uniform(0.025, 0.975, (k, 2))
    if stationary:
        others = rng.uniform(-0.5, 1.5, (rng.poisson(4 * k), 2))
        parents = np.vstack([parents, others[~shapely.contains_xy(UNIT, *others.T)]])
    covariance = dispersal.matrix(dispersal.from_ellipse(gamma, np.pi / 6, psi))
    count = (40 if stationary else 3) * n
    xy = rng.choice(parents, count) + rng.multivariate_normal([0, 0], covariance, count, method="cholesky")
    return gpd.GeoSeries(shapely.points(xy[shapely.contains_xy(window, *xy.T)][:n]))


def fit(model, points):
    """Fit without a progress bar or warnings, which stay in the summary."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.set_params(progress=False).fit(points)
