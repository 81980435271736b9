"""Grids that no affine transform describes: curvilinear ones, and those placed by ground control points."""

import json
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from affine import Affine

#: So many control points along each side stand for a curvilinear grid in a GeoTIFF.
_NODES = 11


@dataclass(frozen=True, eq=False)
class Curvilinear:
    """A longitude and a latitude for each cell's centre, interpolated on the sphere."""

    #: The centres as unit vectors, along the last axis.
    directions: np.ndarray
    #: Longitudes are given within half a turn of this one.
    middle: float

    @classmethod
    def of(cls, lon: np.ndarray, lat: np.ndarray) -> Self:
        """From degrees."""
        east, north = np.radians(lon), np.radians(lat)
        directions = np.stack(
            [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1
        )
        x, y, _ = directions.mean(axis=(0, 1))
        regional = (
            np.hypot(x, y) > 0.5 * np.hypot(*np.moveaxis(directions[..., :2], -1, 0)).mean()
        )  # Not round a pole.
        return cls(directions, float(np.degrees(np.arctan2(y, x))) if regional else 0.0)

    def locate(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Longitude and latitude, along a new last axis, of positions counted from the first cell's corner."""
        from scipy.interpolate import interpn

        centres = [np.arange(size) + 0.5 for size in self.directions.shape[:2]]
        places = np.stack(np.broadcast_arrays(row, column), axis=-1)
        found = interpn(centres, self.directions, places.reshape(-1, 2), bounds_error=False, fill_value=None)
        x, y, z = found.T
        lon = self.middle + (np.degrees(np.arctan2(y, x)) - self.middle + 180) % 360 - 180
        return np.stack([lon, np.degrees(np.arctan2(z, np.hypot(x, y)))], axis=-1).reshape(places.shape)

    def control_points(self) -> list[Any]:
        """An even sample of the grid, as rasterio takes it."""
        column, row = nodes(self.directions.shape[:2])
        return ControlPoints(
            np.column_stack([row, column, self.locate(column, row), 0 * row])
        ).control_points()


@dataclass(frozen=True, eq=False)
class ControlPoints:
    """Ground control points, through which GDAL lays a polynomial."""

    #: The row, column, x, y and z of each.
    table: np.ndarray

    @classmethod
    def of(cls, collection: str | dict[str, Any]) -> Self:
        """From the GeoJSON in which rioxarray keeps them."""
        features = (json.loads(collection) if isinstance(collection, str) else collection)["features"]
        rows = [
            [point["properties"]["row"], point["properties"]["col"], *point["geometry"]["coordinates"], 0][:5]
            for point in features
        ]
        return cls(np.array(rows, dtype=float).reshape(-1, 5))

    @property
    def span_a_plane(self) -> bool:
        """Whether they can place a raster: there are three that are not on one line."""
        return len(self.table) > 2 and np.linalg.matrix_rank(self.table[:, :2] - self.table[0, :2]) == 2

    def locate(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Map coordinates, along a new last axis, of positions counted from the first cell's corner."""
        from rasterio.transform import GCPTransformer

        row, column = np.broadcast_arrays(row, column)
        with GCPTransformer(self.control_points()) as transformer:
            x, y = transformer.xy(row.ravel().astype(float), column.ravel().astype(float), offset="ul")
        return np.stack([x, y], axis=-1).reshape(*row.shape, 2)

    def control_points(self) -> list[Any]:
        """The points as rasterio takes them."""
        from rasterio.control import GroundControlPoint

        return [
            GroundControlPoint(*point, id=str(number)) for number, point in enumerate(self.table.tolist(), 1)
        ]


Warp = Curvilinear | ControlPoints


def nodes(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The columns and rows of an even sample of positions, from edge to edge."""
    column, row = np.meshgrid(np.linspace(0, shape[1], _NODES), np.linspace(0, shape[0], _NODES))
    return column.ravel(), row.ravel()


def nearest_affine(column: np.ndarray, row: np.ndarray, xy: np.ndarray) -> Affine:
    """The least-squares transform from positions to map coordinates."""
    origin = xy.mean(axis=0)
    design = np.column_stack([column, row, np.ones_like(row)])
    coefficients = np.linalg.lstsq(design, xy - origin, rcond=None)[0]
    coefficients[2] += origin
    return Affine(*coefficients.T.ravel().tolist())
