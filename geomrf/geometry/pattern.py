"""A layer of points as coordinates in a plane, with its study window."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geomrf._errors import InputError, LimitError, name_some
from geomrf.geometry.crs import Plane
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.layers import with_results
from geomrf.geometry.proximity import is_crowded, place_numbers, rounded_shares
from geomrf.geometry.tables import as_layer, geometry_advice
from geomrf.geometry.window import Window


def point_coordinates(X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of every point of a layer in its own CRS, and the position of the row that holds each.

    A MultiPoint gives all of its points. Z values are ignored.
    """
    if not isinstance(X, gpd.GeoDataFrame | gpd.GeoSeries):
        raise TypeError(
            f"X must be a GeoDataFrame or a GeoSeries of points; got {type(X).__name__}. "
            + geometry_advice(X)
        )
    if isinstance(X, gpd.GeoDataFrame) and X.active_geometry_name not in X.columns:
        raise InputError("X has no active geometry column. Choose one with set_geometry.")
    if not len(X):
        raise InputError("X has no rows, so there are no points.")
    shapes = np.asarray(X.geometry.array)
    if (other := (shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes)).any():
        raise InputError(
            f"Rows {name_some(X.index[other])} are lines or polygons, not points. Drop them, or replace them "
            "with their centroid or representative_point."
        )
    xy, rows = shapely.get_coordinates(shapes, return_index=True)
    lacking = np.bincount(rows, minlength=len(X)) == 0
    lacking[rows[~np.isfinite(xy).all(axis=1)]] = True
    if lacking.any():
        raise InputError(
            f"Rows {name_some(X.index[lacking])} have a geometry that is missing, empty or not finite. "
            "Give them coordinates, or drop them."
        )
    return xy, rows


@dataclass(frozen=True, eq=False)
class Pattern:
    """Points that all lie in their window."""

    #: The input with a row for each point: a MultiPoint's row is repeated, under the same index value.
    table: gpd.GeoDataFrame | gpd.GeoSeries
    #: The coordinates in the plane, in the order of ``table``.
    xy: np.ndarray
    window: Window

    @classmethod
    def of(cls, X: Any, window: Any = None, *, y: Any = None, least: int = 1) -> Self:
        """Read at least ``least`` points, with the user's ``window`` option."""
        if y is not None:
            raise InputError("A point pattern has no response: call fit(X) without y.")
        X = as_layer(X)
        xy, rows = point_coordinates(X)
        if len(xy) < least:
            raise InputError(f"This model needs at least {least} points; X has {len(xy)}.")
        if edition() != FIRST_EDITION:  # Its stored models must open, however crowded.
            _check_crowding(xy, X.index[rows])
        plane = Plane.around(xy, X.crs)
        metric = plane.project(xy, None)
        return cls(_exploded(X, xy, rows), metric, Window.around(metric, plane, window))._checked()

    @classmethod
    def within(cls, X: Any, window: Window, *, check: bool = True) -> Self:
        """Read points in any CRS into an existing window. With ``check=False`` they may lie outside."""
        X = as_layer(X)
        xy, rows = point_coordinates(X)
        pattern = cls(_exploded(X, xy, rows), window.plane.project(xy, X.crs), window)
        return pattern._checked() if check else pattern

    @property
    def plane(self) -> Plane:
        """The plane in which ``xy`` and the window are measured."""
        return self.window.plane

    @property
    def n(self) -> int:
        """The number of points."""
        return len(self.xy)

    def layer(self, results: Mapping[str, Any]) -> gpd.GeoDataFrame:
        """The points as they were given, with a value of each result for each."""
        return with_results(self.table, results)

    def facts(self) -> dict[str, str]:
        """Lines for the head of a summary."""
        return {"Points": f"{self.n:,}", "Window": self.window.description, "Units": self.plane.units}

    def _checked(self) -> Self:
        outside = self.window.outside(self.xy)
        if count := int(outside.sum()):
            remedy = (
                "Check that the window and the points each have the right CRS."
                if count == self.n
                else "Enlarge the window, or drop them first, for example with X.clip(window)."
            )
            raise InputError(
                f"{count:,} of the {self.n:,} points lie outside the window "
                f"(rows {name_some(self.table.index[outside])}). {remedy}"
            )
        return self


def _check_crowding(xy: np.ndarray, labels: pd.Index) -> None:
    places = place_numbers(rounded_shares(xy))
    crowd = np.bincount(places).astype(float)
    if is_crowded(crowd @ (crowd - 1) / 2, len(xy)):
        raise LimitError(
            f"Too many points coincide: {crowd.max():,.0f} share one place (rows "
            f"{name_some(labels[places == crowd.argmax()], 3)}), and the {len(xy):,} have only {len(crowd):,} in all. "
            "A point process needs each point's own place. Drop those with a stand-in place, or count the points "
            "by area and fit a lattice model."
        )


def _exploded(X: Any, xy: np.ndarray, rows: np.ndarray) -> Any:
    if len(rows) == len(X):
        return X
    points = gpd.array.from_shapely(shapely.points(xy), crs=X.crs)
    if isinstance(X, gpd.GeoSeries):
        return gpd.GeoSeries(points, index=X.index[rows], name=X.name)
    table = X.iloc[rows].copy()
    table[X.active_geometry_name] = points
    return table
