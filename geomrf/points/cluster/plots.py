"""The panels of the cluster models' figures."""

from typing import TYPE_CHECKING

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geomrf.diagnostics.circular import circular_density
from geomrf.diagnostics.transdimensional import Convergence
from geomrf.geometry.pattern import Pattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The p-value of the test of isotropy below which a direction is shown as one.
DECISIVE = 0.05


def draw_clusters(
    ax: "Axes", pattern: Pattern, labels: np.ndarray, centres: np.ndarray, ellipses: np.ndarray, level: float
) -> None:
    """The points by cluster, with the centres and ellipses, in the plane where shapes are true."""
    gpd.GeoSeries([pattern.window.shape.boundary]).plot(ax=ax, color="black", linewidth=0.8)
    many = len(centres) > 80
    gpd.GeoSeries(shapely.boundary(ellipses)).plot(ax=ax, color="grey", linewidth=0.15 if many else 0.6)
    size = float(np.clip(2500 / pattern.n, 0.5, 16))
    x, y = pattern.xy.T
    own = labels >= 0
    ax.scatter(x[~own], y[~own], color="0.7", s=size, linewidths=0)
    ax.scatter(
        x[own],
        y[own],
        c=labels[own] % 10,
        cmap="tab10",
        vmin=0,
        vmax=10,
        s=size,
        linewidths=0,
        zorder=3,
    )
    if not many:
        ax.plot(*centres.T, "k+", markersize=5, zorder=4)
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, style="plain")
    projected = pattern.plane.metric != pattern.plane.source
    ax.set(
        title=f"Clusters and {level:.0%} dispersal ellipses",
        xlabel="metres from the middle" if projected else "",
        ylabel="",
    )


def draw_counts(ax: "Axes", probabilities: pd.Series) -> None:
    """The probability of each number of clusters."""
    shown = probabilities[probabilities > 1e-4 * probabilities.max()]
    ax.bar(shown.index, shown, width=0.8 if len(shown) < 60 else 1.0)
    ax.set(xlabel="k", ylabel="probability", title="Number of clusters")
    ax.set_xlim(shown.index.min() - 1.5, shown.index.max() + 1.5)
    ax.locator_params(axis="x", integer=True)


def draw_curve(ax: "Axes", values: pd.Series, title: str) -> None:
    """A score of each number of clusters."""
    ax.plot(values.index, values, ".-")
    ax.set(xlabel="k", title=title)
    ax.locator_params(axis="x", integer=True)


def draw_rose(ax: "Axes", directions: np.ndarray | None, p_value: float) -> None:
    """The uncertainty of the long axis, on a compass that replaces ``ax``. None means a round dispersal.

    Any sample has a longest axis, so the rose is grey unless the test of isotropy has a small ``p_value``.
    """
    decisive = p_value < DECISIVE
    colour = "C0" if decisive else "0.7"
    figure = ax.figure
    place = ax.get_subplotspec()
    ax.remove()
    assert place is not None
    rose = figure.add_subplot(place, projection="polar")
    if directions is not None:
        heights, borders = np.histogram(directions % np.pi, 36, (0, np.pi), density=True)
        for half in (0, np.pi):
            rose.bar(borders[:-1] + half, heights, np.pi / 36, align="edge", color=colour, alpha=0.5)
        around = np.linspace(0, 2 * np.pi, 721)
        rose.plot(around, circular_density(directions, around, np.pi), color=colour)
    rose.set_xticks(np.arange(4) * np.pi / 2, ["E", "N", "W", "S"])
    title = "Direction of the long axis" if decisive else f"No clear direction (p = {p_value:.2g})"
    rose.set(yticks=[], title="No direction: isotropic" if directions is None else title)


def draw_traces(ax: "Axes", draws: np.ndarray, name: str) -> None:
    """One line for each chain."""
    ax.plot(draws.T, linewidth=0.5, alpha=0.8)
    ax.set(xlabel="draw", title=f"Trace of {name}")
    ax.locator_params(axis="y", integer=draws.dtype.kind == "i")


def draw_convergence(ax: "Axes", report: Convergence | None) -> None:
    """The multivariate scale reduction factors by batch."""
    ax.set(xlabel="draws", title="Agreement of the chains (1 is best)")
    if report is None:
        ax.text(0.5, 0.5, "needs two chains of 8 draws", ha="center", transform=ax.transAxes)
        return
    for column, label in (("mpsrf1", "overall"), ("mpsrf2", "within each k"), ("mpsrf_split", "half chains")):
        ax.plot(report.batches["stop"], report.batches[column], ".-", label=label)
    ax.axhline(1.2, color="grey", linestyle=":")
    late = report.batches.iloc[len(report.batches) // 2 :].filter(like="mpsrf").to_numpy()
    ax.set_ylim(0.95, np.clip(1.1 * late.max(), 2, 100))  # The first batches can be far off the scale.
    ax.legend(fontsize="small")
