"""Pair potentials and integrals written out plainly, sharing no code with the library."""

import math

import geopandas as gpd
import numpy as np
import shapely
from scipy.stats import qmc

BOX = shapely.box(0, 0, 3, 2)
HOLED = BOX - shapely.box(0.8, 0.5, 2.0, 1.4)
ISLANDS = shapely.Polygon([(0, 0), (2, 0), (0, 2)]) | shapely.box(2.2, 1, 3, 2)


def ramp(distance, params):
    """A user's potential with two parameters and a jump."""
    return params[0] * math.exp(-distance / params[1]) if distance < 1.5 else 0.0


#: Options, parameters, and the energy from the distances and the density.
MODELS = {
    "very_soft_core": ({}, {"tau": 0.4}, lambda d, rho: -np.log(-np.expm1(-(d**2) * rho / 0.4))),
    "soft_core": ({"potential": "soft_core"}, {"sigma": 0.7}, lambda d, rho: (0.7 / d) ** 4),
    "kappa": ({"potential": "soft_core", "kappa": 0.8}, {"sigma": 0.6}, lambda d, rho: (0.6 / d) ** 2.5),
    "strauss": (
        {"potential": "strauss", "radius": 0.9},
        {"gamma": 0.3},
        lambda d, rho: -np.log(0.3) * (d < 0.9),
    ),
    "strauss_hard_core": (
        {"potential": "strauss_hard_core", "radius": 0.9, "hard_core": 0.5},
        {"gamma": 0.4},
        lambda d, rho: np.where(d < 0.5, np.inf, -np.log(0.4) * (d < 0.9)),
    ),
    "function": (
        {"potential": ramp, "start": {"a": 1.0, "b": 1.0}},
        {"a": 3.0, "b": 0.8},
        lambda d, rho: 3 * np.exp(-d / 0.8) * (d < 1.5),
    ),
}


def points(xy, crs=None):
    return gpd.GeoDataFrame(geometry=shapely.points(np.asarray(xy, float)), crs=crs)


def distances(xy, sides=None):
    """Between all pairs, along the last axis, of one pattern or a stack of them."""
    first, second = np.triu_indices(xy.shape[-2], 1)
    gaps = np.abs(xy[..., first, :] - xy[..., second, :])
    return np.linalg.norm(gaps if sides is None else np.minimum(gaps, sides - gaps), axis=-1)


def quadrature(window, n):
    """Evenly spread patterns of n points: a Sobol sequence over the bounds, less those that leave the window."""
    low, high = np.reshape(window.bounds, (2, 2))
    xy = low + qmc.Sobol(2 * n, seed=1).random_base2(18).reshape(-1, n, 2) * (high - low)
    return xy[shapely.contains_xy(window, xy[..., 0], xy[..., 1]).all(axis=1)]
