"""Simulated patterns, made without the code under test."""

import warnings

import geopandas as gpd
import numpy as np
import shapely

import geomrf

SQUARE = shapely.box(0, 0, 1000, 1000)
PARENTS = np.array([[200, 200], [750, 300], [480, 520], [250, 780], [800, 800]])
COVARIANCE = np.array([[700.0, 346.0], [346.0, 300.0]])  # gamma 3, phi 30 degrees, psi 300


def layer(xy, crs=None):
    return gpd.GeoDataFrame({"tag": np.arange(len(xy))}, geometry=shapely.points(xy), crs=crs)


def five_clusters(n=100, seed=0, covariance=COVARIANCE):
    """Well separated clusters in `SQUARE`. Point i has parent i modulo 5."""
    offsets = np.random.default_rng(seed).multivariate_normal([0, 0], covariance, n, method="cholesky")
    return PARENTS[np.arange(n) % 5] + offsets


def em(**options):
    return geomrf.ClusterProcess(**{"k_range": (3, 9), "restarts": 1, "random_state": 0, **options})


def bayes(**options):
    settings = {"edge": "ignore", "chains": 2, "draws": 300, "warmup": 200, "thin": 2, "random_state": 0}
    return geomrf.BayesianClusterProcess(**{**settings, **options})


def quietly(model, X):
    """Fit a case in which warnings are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geomrf.GeomrfWarning)
        return model.fit(X)
