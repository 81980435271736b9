"""Results as vector layers."""

from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geomrf._errors import LimitError
from geomrf.geometry.grid import Grid
from geomrf.geometry.shapes import full_turn

MOST_CELL_POLYGONS = 2_000_000


def with_results(table: pd.DataFrame | gpd.GeoSeries, results: Mapping[str, Any]) -> pd.DataFrame:
    """A copy of the input with results added by position. A column in their way gains ``_input``."""
    layer = gpd.GeoDataFrame(geometry=table.copy()) if isinstance(table, gpd.GeoSeries) else table.copy()
    # Regardless of case, as in a GeoPackage.
    for name in [name for name in layer.columns if str(name).lower() in map(str.lower, results)]:
        moved = f"{name}_input"
        while moved in layer.columns:
            moved += "_"
        layer = layer.rename(columns={name: moved})
    added = pd.DataFrame(
        {name: getattr(values, "array", values) for name, values in results.items()}, layer.index
    )
    return pd.concat([layer, added], axis=1)


def cell_polygons(grid: Grid, bands: Mapping[str, Any]) -> gpd.GeoDataFrame:
    """North-up bands as one polygon for each cell that has a value."""
    if grid.shape[0] * grid.shape[1] > MOST_CELL_POLYGONS:
        raise LimitError(
            f"A GeoPackage takes rasters of up to {MOST_CELL_POLYGONS:,} cells, as polygons. "
            "Write a GeoTIFF (.tif) instead."
        )
    table = pd.DataFrame({name: np.asarray(band).ravel() for name, band in bands.items()}).dropna(how="all")
    row, column = np.divmod(table.index.to_numpy()[:, None], grid.shape[1])
    rings = grid.locate(column + np.array([0, 0, 1, 1]), row + np.array([0, 1, 1, 0]))
    if (
        grid.warp and grid.crs and grid.crs.is_geographic
    ):  # A cell at the end of the longitudes stays in one piece.
        turn = full_turn(grid.crs)
        rings[..., 0] -= turn * np.round((rings[..., 0] - rings[:, :1, 0]) / turn)
    return gpd.GeoDataFrame(table.rename_axis("cell"), geometry=shapely.polygons(rings), crs=grid.crs)
