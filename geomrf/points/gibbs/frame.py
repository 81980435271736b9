"""The coordinates in which kernels work: the window starts at the origin and has a point per unit of area."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import shapely
from scipy.stats import qmc

from geomrf._errors import InputError
from geomrf.geometry.window_kernels import Region, uniform_points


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
                    "not. Use boundary='free', which suits any shape, or window='box'."
                )
            sides = ring[[1, 3]] - ring[0]
            lengths = np.hypot(*sides.T)
            turned = shapely.box(0, 0, *lengths)
            return cls(n, True, unit, origin + ring[0] * unit, sides / lengths[:, None], turned)
        return cls(n, True, unit, origin, axes, moved.envelope)

    @cached_property
    def region(self) -> Region:
        """The window as kernels take it."""
        return Region.of(self.shape)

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
