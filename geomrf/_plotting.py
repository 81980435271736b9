"""Panels that several models' plots share. Matplotlib is imported only when one is drawn."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geomrf.geometry.classes import Legend
from geomrf.geometry.grid import Grid

_MOST_PIXELS = 1500
_LEGEND_ROWS = 16


def panels(count: int, columns: int = 2) -> tuple[Any, list[Any]]:
    """A new figure and its ``count`` axes."""
    import matplotlib.pyplot as plt

    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(5.2 * columns, 4.0 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def plain(text: Any) -> str:
    """A user's name as a label that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def draw_map(
    ax: Any, layer: Any, name: str, title: str, *, centred: bool = False, legend: Legend | None = None
) -> None:
    """Map one variable of a layer, with a colour bar or the ``legend`` of its values.

    ``centred`` suits values around zero.
    """
    if isinstance(layer, xr.Dataset):
        grid = Grid.of(layer)
        step = -(-max(grid.shape) // _MOST_PIXELS)
        values = np.asarray(grid.array(layer[name])[::step, ::step], dtype=float)
    else:
        values = layer[name].to_numpy(dtype=float, na_value=np.nan)
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    style: dict[str, Any] = {"cmap": "viridis"}
    if legend is not None:
        values = np.where(np.isnan(values), np.nan, np.searchsorted(np.sort(legend.values), values))
        style = _draw_legend(ax, legend)
    elif centred:
        reach = max(-low, high, 1e-12)
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    elif low == high:  # GeoPandas would give a constant the colour of the foot of its bar.
        style |= {"vmin": low - (0.1 * abs(low) or 0.1), "vmax": low + (0.1 * abs(low) or 0.1)}
    if isinstance(layer, xr.Dataset):
        rows, columns = np.mgrid[: values.shape[0] + 1, : values.shape[1] + 1] * step
        x, y = np.moveaxis(grid.locate(columns, rows), -1, 0)
        drawn = ax.pcolormesh(x, y, values, rasterized=True, **style)
        geographic = grid.crs is not None and grid.crs.is_geographic
        ax.set_aspect(1 / np.cos(np.radians(y.mean())) if geographic else 1)
        if grid.crs is None and grid.placement.as_stored and grid.transform.e > 0:  # A picture.
            ax.invert_yaxis()
        if legend is None:
            ax.figure.colorbar(drawn, ax=ax, shrink=0.8)
    elif isinstance(layer, gpd.GeoDataFrame):
        shapes = gpd.GeoDataFrame({"value": values}, geometry=layer.geometry.array)
        size = float(np.clip(20_000 / len(layer), 1, 40))
        shapes.plot(
            "value", ax=ax, legend=legend is None, legend_kwds={"shrink": 0.8}, markersize=size, **style
        )
    else:  # A table without geometry has no map.
        ax.plot(values, "o", markersize=4)
        ax.set_xlabel("row")
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, style="plain")
    ax.set_title(plain(title))


def _draw_legend(ax: Any, legend: Legend) -> dict[str, Any]:
    """Name the classes beside a map, and return the style that colours them by the rank of their values."""
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    count = len(legend.values)
    keys = [Patch(color=colour) for colour in legend.colours]
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "ncols": -(-count // _LEGEND_ROWS)}
    ax.legend(keys, list(map(plain, legend.names)), fontsize="small", frameon=False, **place)
    colours = ListedColormap([legend.colours[row] for row in np.argsort(legend.values)])
    return {"cmap": colours, "vmin": -0.5, "vmax": count - 0.5}


def draw_trace(ax: Any, trace: pd.DataFrame, params: pd.Series, errors: pd.Series) -> None:
    """The path of a Monte Carlo fit, in standard errors from where it ended."""
    for name in params.index:
        error = errors[name] if errors[name] > 0 else 1.0
        ax.plot(
            (trace.get(f"{name}:value", trace[name]) - params[name]) / error, linewidth=0.8, label=plain(name)
        )
    if (trace["stage"] == 2).any():
        ax.axvline(
            trace.index[trace["stage"] == 1][-1] + 1, color="grey", linestyle=":", label="averaging starts"
        )
    if np.abs(ax.get_ylim()).max() > 5:
        ax.set_yscale("symlog", linthresh=1)
    ax.set(xlabel="iteration", ylabel="standard errors from the estimate", title="Path of the fit")
    ax.legend(fontsize="small", ncols=2)


def draw_estimates(ax: Any, params: pd.Series, errors: pd.Series, limits: pd.DataFrame) -> None:
    """Estimates and intervals in standard errors, which puts them all on one axis."""
    scale = errors.where(errors > 0)
    labels = [plain(name) for name in params.index]
    ax.hlines(labels, limits["lower"] / scale, limits["upper"] / scale)
    ax.plot(params / scale, labels, "o")
    ax.axvline(0, color="grey", linewidth=0.8)
    ax.invert_yaxis()
    ax.set(xlabel="standard errors from zero", title="Estimates and 95% intervals")
