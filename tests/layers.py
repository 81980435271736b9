"""Small layers for tests, built without geomrf."""

import geopandas as gpd
import numpy as np
import rioxarray  # noqa: F401
import shapely
import xarray as xr

WEST, NORTH, CELL, CRS = 500_000.0, 4_600_000.0, 30.0, 32633


def raster(**bands):
    """North-up arrays as a georeferenced Dataset."""
    rows, columns = next(iter(bands.values())).shape
    coords = {"y": NORTH - CELL * (np.arange(rows) + 0.5), "x": WEST + CELL * (np.arange(columns) + 0.5)}
    return xr.Dataset({name: (("y", "x"), band) for name, band in bands.items()}, coords).rio.write_crs(CRS)


def cells(dataset, points=False):
    """The cells of a raster as polygons or points, row by row."""
    table = dataset.drop_vars("spatial_ref").to_dataframe(["y", "x"]).reset_index()
    x, y = table.pop("x"), table.pop("y")
    boxes = shapely.box(x - CELL / 2, y - CELL / 2, x + CELL / 2, y + CELL / 2)
    return gpd.GeoDataFrame(table, geometry=shapely.points(x, y) if points else boxes, crs=CRS)


def grid_weights(mask, queen=False, torus=False):
    """The dense weights of a grid's true cells, from their distances."""
    places = np.argwhere(mask)
    apart = np.abs(places[:, None] - places)
    if torus:
        apart = np.minimum(apart, np.array(mask.shape) - apart)
    return ((apart.max(axis=2) if queen else apart.sum(axis=2)) == 1).astype(float)


def graph_of(weights, ids=None):
    """Dense weights as a libpysal Graph."""
    from libpysal.graph import Graph

    ids = list(range(len(weights))) if ids is None else list(ids)
    rows = {ids[i]: {ids[j]: row[j] for j in np.flatnonzero(row)} for i, row in enumerate(weights)}
    return Graph.from_weights_dict(rows)


def survey(rows=14, columns=17, seed=0):
    """A raster with a covariate and a binary, a continuous and a count response, all mildly dependent."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(3, rows + 1, columns + 1))
    one, two, three = noise[:, 1:, 1:] + 0.2 * (noise[:, :-1, 1:] + noise[:, 1:, :-1])
    slope, trials = rng.normal(size=(rows, columns)), rng.integers(20, 40, (rows, columns))
    return raster(
        slope=slope,
        present=(one + 0.5 * slope > 0.1).astype(float),
        cover=3 + slope + two + 0.2 * one,
        trials=trials.astype(float),
        hits=rng.binomial(trials, 1 / (1 + np.exp(0.7 - 0.6 * three))).astype(float),
    )
