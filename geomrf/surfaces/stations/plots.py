"""The panels that the station estimators' figures share."""

from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geomrf._plotting import draw_map, plain
from geomrf.surfaces.stations.network import Network
from geomrf.surfaces.stations.predictor import Predictor, Targets
from geomrf.surfaces.stations.query import Query

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A dynamic model's climate is its forecast so many steps ahead.
_CLIMATE_STEPS = 50
_DENSITY_POINTS = 100


def draw_stations(
    map_ax: "Axes", density_ax: "Axes", network: Network, predictor: Predictor, step: int
) -> None:
    """Each station's expected value at ``step``, and the density at the station with the most values."""
    panel = network.panel
    shown = int(np.argmax(panel.observed.sum(axis=0)))
    at_shown = (network.places(network.rows) == panel.xy[shown]).all(axis=1)
    observed = network.values[at_shown & ~np.isnan(network.values)]
    margin = 0.2 * np.ptp(observed) + 0.5 * np.nanstd(network.values)
    lowest = max(observed.min() - margin, 0 if network.transform.non_negative else -np.inf)
    grid = np.linspace(lowest, observed.max() + margin, _DENSITY_POINTS + 1)[1:]
    steps = np.full(len(panel.xy), step + _CLIMATE_STEPS * network.options.dynamic)
    targets = Targets(panel.xy, steps, panel.station_design)
    origin = network.scale * panel.origin.sum(axis=0) / panel.observed.sum(axis=0)
    marginals = Query(network, predictor, targets, origin).marginals([], grid)

    xy = network.plane.restore(network.stations)
    layer = gpd.GeoDataFrame(
        {"mean": marginals.mean}, geometry=gpd.points_from_xy(*xy.T), crs=network.plane.source
    )
    draw_map(map_ax, layer, "mean", f"Expected {network.response} at the stations")
    map_ax.plot(*xy[shown], "ro", mfc="none", ms=12)
    density_ax.hist(observed, bins="sqrt", density=True, color="0.8", label="observed")
    density_ax.plot(grid, marginals.density[shown], label="predictive")
    density_ax.set(xlabel=plain(network.response), ylabel="density", title="The ringed station")
    density_ax.legend()


def draw_by_distance(ax: "Axes", table: pd.DataFrame, network: Network, title: str) -> None:
    """The first column of ``table`` against its index of distances, within its ``lower`` and ``upper``."""
    ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.3)
    ax.plot(table.index, table.iloc[:, 0])
    ax.set(xlabel=plain(f"distance, {network.plane.units.partition(' (')[0]}"), title=title)
    ax.locator_params(axis="x", nbins=4)


def draw_chains(ax: "Axes", draws: xr.DataArray, title: str) -> None:
    """A line for each chain."""
    ax.plot(draws.transpose("draw", "chain").values, linewidth=0.6)
    ax.set(xlabel="draw", title=f"{title}, by chain")
