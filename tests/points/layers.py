"""Rasters, grids and patterns for the tests of the point models, sharing no code with the library."""

import geopandas as gpd
import numpy as np
import rioxarray  # noqa: F401
import shapely
import xarray as xr


def points(xy, crs=None):
    return gpd.GeoDataFrame(geometry=shapely.points(np.asarray(xy, float)), crs=crs)


def _axes(window, columns):
    west, south, east, north = window.bounds
    side = (east - west) / columns
    return np.arange(west + side / 2, east, side), np.arange(south + side / 2, north, side), side


def raster_of(function, window, columns, crs=None):
    """A function of x and y at the centres of square cells over the window's bounds."""
    x, y, _ = _axes(window, columns)
    layer = xr.DataArray(function(*np.meshgrid(x, y)), {"y": y, "x": x})
    return layer.rio.write_crs(crs) if crs else layer


def grid_over(window, columns):
    """The centres of such cells in the window, and the area of one."""
    x, y, side = _axes(window, columns)
    nodes = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return nodes[shapely.contains_xy(window, *nodes.T)], side**2


def thinned(xy, window, log_chance, rng):
    """The points in the window, each kept with the chance exp(log_chance(x, y))."""
    xy = xy[shapely.contains_xy(window, *xy.T)]
    return points(xy[np.log(rng.random(len(xy))) < log_chance(*xy.T)])


def poisson(rng, window, intensity, log_chance=lambda x, y: 0):
    low, high = np.reshape(window.bounds, (2, 2))
    xy = rng.uniform(low, high, (rng.poisson(intensity * np.prod(high - low)), 2))
    return thinned(xy, window, log_chance, rng)


def thomas(rng, window, density, size, deviation, log_chance=lambda x, y: 0, degrees=None):
    """A stationary cluster process, with normal offsets or Student's."""
    margin = deviation * (5 if degrees is None else 20)
    low, high = np.reshape(window.bounds, (2, 2)) + np.array([[-margin], [margin]])
    parents = rng.uniform(low, high, (rng.poisson(density * np.prod(high - low)), 2))
    xy = np.repeat(parents, rng.poisson(size, len(parents)), axis=0)
    scale = (
        deviation if degrees is None else deviation / np.sqrt(rng.chisquare(degrees, (len(xy), 1)) / degrees)
    )
    return thinned(xy + scale * rng.normal(size=xy.shape), window, log_chance, rng)
