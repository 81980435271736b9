"""Coordinates that were rounded to a grid, and the coincident points that this makes."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.stats import poisson

from geomrf.geometry.pattern import Pattern, point_coordinates
from geomrf.geometry.window import Window

_OFF_GRID = 0.05  # The share of a step by which a gap may miss a whole number of steps.
_FEWEST_LINES = 8  # Fewer distinct coordinates can lie on a grid by chance.
_IMPLAUSIBLE = 0.01
_ATTEMPTS = 100


@dataclass(frozen=True, eq=False)
class Rounding:
    """A grid in the CRS of the input, on whose nodes all the points lie."""

    window: Window
    node: np.ndarray
    steps: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern) -> Self | None:
        """The grid of a pattern. None if there is none, or if it is too fine to show in the least gap."""
        xy, _ = point_coordinates(pattern.table)
        steps = []
        for values in xy.T:
            gaps = np.diff(np.unique(values))
            gaps = gaps[gaps > 1e-9 * np.ptp(values)]
            if len(gaps) < _FEWEST_LINES:
                return None
            multiples = gaps / gaps.min()
            if np.abs(multiples - multiples.round()).max() > _OFF_GRID:
                return None
            steps.append(gaps.sum() / multiples.round().sum())
        return cls(pattern.window, xy.min(axis=0), np.array(steps))

    @property
    def cell_area(self) -> float:
        """The area in the plane that is rounded to one node."""
        corners = self.window.plane.project(self.node + np.vstack([[0, 0], np.diag(self.steps)]), None)
        return float(abs(np.linalg.det(corners[1:] - corners[0])))

    def explains(self, repeats: int, n: int) -> bool:
        """Whether ``n`` random points could plausibly give so many repeats."""
        expected = math.comb(n, 2) * self.cell_area / self.window.area
        return bool(poisson.sf(repeats - 1, expected) > _IMPLAUSIBLE)

    def apply(self, xy: np.ndarray) -> np.ndarray:
        """Places of the plane, rounded as the data were."""
        plane = self.window.plane
        nodes = np.round((plane.restore(xy) - self.node) / self.steps)
        return plane.project(self.node + nodes * self.steps, None)

    def undo(self, xy: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """For each rounded place, a uniform one in the window among those that round to it."""
        plane = self.window.plane
        nodes = plane.restore(xy)
        moved = xy.copy()
        pending = np.arange(len(xy))
        for _ in range(_ATTEMPTS):
            moved[pending] = plane.project(
                nodes[pending] + self.steps * rng.uniform(-0.5, 0.5, (len(pending), 2)), None
            )
            pending = pending[~self.window.contains(moved[pending])]
            if not len(pending):
                break
        return moved
