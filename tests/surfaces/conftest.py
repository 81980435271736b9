import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geomrf

QUICK = {
    "replicate": "date",
    "chains": 1,
    "draws": 8,
    "warmup": 12,
    "thin": 1,
    "n_surfaces": 6,
    "random_state": 0,
}


def fit(X, y="value", **options):
    """A very short fit, whose warnings about mixing are beside the point."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geomrf.FitWarning)
        return geomrf.SpatialDirichletProcess(**{**QUICK, "progress": False, **options}).fit(X, y)


def fit_mixture(X, y="value", **options):
    """The same for the Gaussian process mixture."""
    quick = {name: value for name, value in QUICK.items() if name != "n_surfaces"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geomrf.FitWarning)
        return geomrf.GaussianProcessMixture(**{**quick, "progress": False, **options}).fit(X, y)


def network(stations=8, days=9, seed=0):
    """A long table of two regimes, with a covariate that changes from day to day."""
    rng = np.random.default_rng(seed)
    xy = np.tile(rng.uniform((400_000, 5_000_000), (500_000, 5_100_000), (stations, 2)).round(), (days, 1))
    table = pd.DataFrame({"date": np.repeat(pd.date_range("2020-03-25", periods=days), stations)})
    table["station"], table["heat"] = np.tile(np.arange(stations), days), rng.normal(20, 3, len(xy))
    regime = np.repeat(np.arange(days) % 2, stations)
    table["value"] = 10 * regime + 0.5 * table["heat"] + rng.normal(size=len(xy))
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*xy.T), crs=32633)


@pytest.fixture
def data():
    return network()


@pytest.fixture(scope="session")
def model():
    return fit(network())
