"""The coordinates in which kernels work: the window starts at the origin and has a point per unit of area."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.stats import qmc

from geomrf._errors import InputError
from geomrf.geometry.window_kernels import Region, contains_each, uniform_points
from geomrf.points.trend_kernels import TrendGrid, covariates_at

_STAND_WASTE = 4  # How many times as large as a window the box around it may be, to be simulated in full.


@dataclass(frozen=True, eq=False)
class Frame:
    """A window for ``n`` points, shifted and scaled, and on a torus turned so that its sides are level."""

    n: int
    torus: bool
    #: The mean spacing, the square root of the area per point, in the plane's unit of length.
    unit: float
    origin: np.ndarray
    axes: np.ndarray
    shape: shapely.Geometry
    #: The covariates, if there are any.
    grid: TrendGrid | None = None
    #: Points that are given and never move. Patterns in this frame hold only the others.
    border: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    #: Where the others lie, if that is less than the window.
    interior: shapely.Geometry | None = None

    @classmethod
    def of(cls, shape: shapely.Geometry, n: int, torus: bool) -> Self:
        """The frame of a window in the plane."""
        unit = float(np.sqrt(shape.area / n))
        origin = np.array(shape.bounds[:2])
        axes = np.eye(2)
        moved = shapely.transform(shape, lambda xy: (xy - origin) / unit)
        if not torus:
            return cls(n, False, unit, origin, axes, moved)
        if not _fills(moved, moved.envelope):
            ring = shapely.get_coordinates(shapely.oriented_envelope(moved))
            if not _fills(moved, shapely.Polygon(ring)):
                raise InputError(
                    "boundary='torus' needs a rectangular window, and in the plane of distances this one is "
                    "not. Use boundary='border', which suits any shape, or window='box'."
                )
            sides = ring[[1, 3]] - ring[0]
            lengths = np.hypot(*sides.T)
            turned = shapely.box(0, 0, *lengths)
            return cls(n, True, unit, origin + ring[0] * unit, sides / lengths[:, None], turned)
        return cls(n, True, unit, origin, axes, moved.envelope)

    @cached_property
    def region(self) -> Region:
        """Where the points move, as kernels take it."""
        return Region.of(self.shape if self.interior is None else self.interior)

    @property
    def n_free(self) -> int:
        """The number of points that move."""
        return self.n if self.interior is None else self.n - len(self.border)

    def log_trend(self, xy: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """z'beta at places of the frame."""
        return (
            np.zeros(len(xy)) if self.grid is None or not len(beta) else covariates_at(self.grid, xy) @ beta
        )

    def stand(self, margin: float) -> "Frame":
        """A larger frame of the same density, in which this one's origin lies at (``margin``, ``margin``)."""
        box = shapely.box(0, 0, *(self.sides + 2 * margin))
        around = shapely.transform(self.shape.simplify(margin / 20).buffer(margin), lambda xy: xy + margin)
        torus = box.area <= _STAND_WASTE * around.area
        shape = box if torus else around
        grid = self.grid
        if grid is not None:
            grid = grid._replace(affine=grid.affine @ [[1, 0, -margin], [0, 1, -margin], [0, 0, 1]])
        return Frame(
            round(shape.area), torus, self.unit, self.origin - margin * self.unit, self.axes, shape, grid
        )

    def among(self, xy: np.ndarray) -> "Frame":
        """The frame with those of the points that lie outside the window as its border."""
        frame = replace(self, border=xy[~contains_each(self.region, xy)])
        vars(frame)["region"] = self.region  # Costly to build for a detailed window.
        return frame

    @property
    def sides(self) -> np.ndarray:
        """The width and the height of the window's bounds."""
        return np.array(self.shape.bounds[2:])

    @property
    def diameter(self) -> float:
        """A distance that no pair exceeds."""
        return float(np.hypot(*self.sides)) / (2 if self.torus else 1)

    def inward(self, xy: np.ndarray) -> np.ndarray:
        """Points of the plane in the frame."""
        return np.ascontiguousarray((xy - self.origin) @ self.axes.T / self.unit)

    def outward(self, xy: np.ndarray) -> np.ndarray:
        """Points of the frame in the plane."""
        return xy @ self.axes * self.unit + self.origin

    def uniform(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A completely random pattern."""
        return uniform_points(self.region, rng.random((count, 3)))

    def nodes(self, count: int) -> np.ndarray:
        """At least ``count`` evenly spread points, the same every time, for integrals over the window."""
        uniforms = qmc.Sobol(3, seed=0).random_base2(int(np.ceil(np.log2(count))))
        xy = uniform_points(self.region, np.ascontiguousarray(uniforms[:, ::-1]))
        # Neighbouring nodes in turn read the same cells, which is several times as fast.
        return xy[np.argsort(np.floor(xy[:, 1]) * (self.sides[0] + 1) + xy[:, 0])]


def _fills(shape: shapely.Geometry, rectangle: shapely.Geometry) -> bool:
    return bool(shape.area > 0.999 * rectangle.area)  # A change of CRS bends the sides a little.
