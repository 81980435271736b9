"""A raster over a study window, for models that have a value at every place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from affine import Affine

from geomrf._errors import InputError, LimitError, check_between
from geomrf.geometry.grid import Grid
from geomrf.geometry.window import Window

MOST_CELLS = 25_000_000
_DEFAULT_SIDE = 200
_BLOCK = 250_000


@dataclass(frozen=True, eq=False)
class Canvas:
    """A grid, and those of its cells whose centres lie in the window."""

    grid: Grid
    #: North up, like the grid.
    inside: np.ndarray
    #: The centres of the cells inside, in the window's plane, row by row.
    xy: np.ndarray

    @classmethod
    def over(cls, window: Window, resolution: Any = None, *, most_cells: int = MOST_CELLS) -> Self:
        """A north-up grid in the input's CRS, with cells of ``resolution`` in the plane's unit of length.

        By default the longer side has 200 cells. In longitude and latitude, the cells at the middle of the
        window are squares of that many metres.
        """
        west, south, east, north = window.unbroken().bounds
        stretch = _stretch(window, (west + east) / 2, (south + north) / 2)
        extent = np.array([east - west, north - south]) * stretch
        size = extent.max() / _DEFAULT_SIDE if resolution is None else check_between("resolution", resolution)
        columns, rows = np.maximum(np.ceil(extent / size - 1e-6), 1)
        if float(rows) * float(columns) > most_cells:
            raise LimitError(
                f"resolution={size:g} gives {rows:,.0f} x {columns:,.0f} cells, and the limit is "
                f"{most_cells:,}. Use a resolution above {1.05 * np.sqrt(extent.prod() / most_cells):.3g}; "
                f"its unit is the {window.plane.units}."
            )
        across, down = size / stretch
        transform = Affine(across, 0, west, 0, -down, north)
        grid = Grid.north_up(transform, (int(rows), int(columns)), window.plane.source)
        return cls.on(grid, window, most_cells=most_cells)

    @classmethod
    def on(cls, grid: Grid, window: Window, *, most_cells: int = MOST_CELLS) -> Self:
        """The cells of an existing grid, in any CRS."""
        if window.plane.source is None:
            grid = grid.as_stated()
        count = grid.shape[0] * grid.shape[1]
        if count > most_cells:
            raise LimitError(f"The raster has {count:,} cells, and the limit is {most_cells:,}. Coarsen it.")
        inside, centres = np.empty(count, bool), []
        for first in range(0, count, _BLOCK):
            cells = np.arange(first, min(first + _BLOCK, count))
            xy = window.plane.project(grid.centres(cells), grid.crs)
            inside[cells] = window.contains(xy)
            centres.append(xy[inside[cells]])
        if not inside.any():
            raise InputError(
                "No cell has its centre in the window. Use a finer resolution, or a raster that covers it."
            )
        return cls(grid, inside.reshape(grid.shape), np.concatenate(centres))

    def dataset(self, values: Mapping[str, np.ndarray], dtype: Any = np.float64) -> xr.Dataset:
        """A raster from a value for each row of ``xy``, with NaN outside the window."""
        bands = {name: np.full(self.grid.shape, np.nan, dtype) for name in values}
        for name, band in bands.items():
            band[self.inside] = values[name]
        return self.grid.dataset(bands)


def _stretch(window: Window, x: float, y: float) -> np.ndarray:
    """The lengths in the plane of one unit east and one unit north in the input's CRS."""
    if window.plane.metric == window.plane.source:
        return np.ones(2)
    step = 1e-5
    centre, *moved = window.plane.project(np.array([[x, y], [x + step, y], [x, y + step]]), None)
    return np.hypot(*(moved - centre).T) / step
