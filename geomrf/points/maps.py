"""The map that the point models' figures share."""

from typing import TYPE_CHECKING

import numpy as np
import shapely
import xarray as xr

from geomrf._plotting import draw_map
from geomrf.geometry.pattern import Pattern

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWN = 20_000  # More points would hide the surface.


def draw_surface(
    ax: "Axes", pattern: Pattern, raster: xr.Dataset, name: str, title: str, *, centred: bool = False
) -> None:
    """One band of a raster in the window's outline, and unless it is ``centred`` the points on it."""
    outline = pattern.window.unbroken()
    draw_map(ax, raster, name, title, centred=centred)
    for ring in shapely.get_rings(shapely.get_parts(outline)):
        ax.plot(*ring.xy, color="black", linewidth=0.8)
    if centred or pattern.n > _MOST_DRAWN:
        return
    x, y = pattern.plane.restore(pattern.xy).T
    if pattern.plane.metric != pattern.plane.source:
        x = x - 360 * np.round((x - outline.centroid.x) / 360)
    ax.scatter(x, y, s=np.clip(800 / pattern.n, 0.02, 10), color="white", linewidths=0, rasterized=True)
