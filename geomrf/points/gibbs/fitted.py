"""A fitted potential, and what follows from it without further estimation."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from geomrf.base import Estimate
from geomrf.points.gibbs.custom import tabulated_potential
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.intensity import delta_method_points, intensity_bands, log_activity
from geomrf.points.gibbs.pair_potential import PairPotential, energy_curve
from geomrf.points.gibbs.potentials import INFLUENCE, TIE, PotentialFamily
from geomrf.points.gibbs.problem import Problem
from geomrf.points.gibbs.pseudo import quadrature


@dataclass(frozen=True, eq=False)
class Fitted:
    """A user's function is read from its stored tables, so a loaded model gives what the original gave."""

    problem: Problem
    estimate: Estimate

    @cached_property
    def potential(self) -> PotentialFamily:
        """The potential with its estimated radii."""
        radii = {key: value for key, value in self.estimate.extras.items() if key in ("radius", "hard_core")}
        return replace(self.problem.potential, **radii)

    @property
    def theta(self) -> np.ndarray:
        """The estimate."""
        return self.potential.theta(self.estimate.params.to_numpy())

    @property
    def cov(self) -> np.ndarray:
        """The covariance of ``theta``."""
        slopes = self.potential.slopes(self.theta)
        return self.estimate.cov / np.outer(slopes, slopes) if slopes.all() else self.estimate.cov

    def one_sided_errors(self) -> list[np.ndarray]:
        """The standard errors of ``theta`` for the lower and the upper limits of the parameters.

        They differ where other radii than the chosen one would move gamma mostly one way.
        """
        below, above = self.estimate.extras.get("radius_variance", (0.0, 0.0))
        slopes = self.potential.slopes(self.theta)
        tilt = (above - below) / slopes**2 if slopes.all() else 0.0
        return [np.sqrt(np.diag(self.cov) + sign * tilt) for sign in (-1, 1)]

    def source(self, frame: Frame) -> Callable[[], PairPotential]:
        """What gives the fitted potential in a frame, which may hold another number of points."""
        if "tables" in self.estimate.extras:
            return partial(tabulated_potential, self.estimate.extras["tables"][0], frame)
        potential = replace(self.potential, frame=frame)
        return partial(potential.at, potential.theta(self.estimate.params.to_numpy()))

    @cached_property
    def phis(self) -> list[PairPotential]:
        """The fitted potential, and then those on either side of it."""
        if "tables" in self.estimate.extras:
            return [
                tabulated_potential(table, self.problem.frame) for table in self.estimate.extras["tables"]
            ]
        return [self.potential.at(at) for at in delta_method_points(self.potential, self.theta, self.cov)]

    @cached_property
    def _activities(self) -> list[float]:
        nodes = quadrature(self.problem.frame)
        return [log_activity(self.problem.xy, self.problem.frame, phi, nodes) for phi in self.phis]

    def bands(self, places: np.ndarray, *, own: bool) -> dict[str, np.ndarray]:
        """The results at places in the plane."""
        xy = self.problem.xy
        frame = self.problem.frame
        return intensity_bands(xy, frame, self.phis, self._activities, frame.inward(places), own=own)

    def influence_range(self) -> float:
        """The largest distance at which a pair's energy is 0.1 or more in size."""
        phi = self.phis[0]
        low = 0.0
        high = phi.reach
        for _ in range(3):
            distances = np.linspace(low, high, 4097)[1:]
            strong = np.flatnonzero(np.abs(energy_curve(phi, distances) + phi.c) >= INFLUENCE)
            low = distances[strong[-1]] if len(strong) else low
            high = min(low + distances[1] - distances[0], phi.reach)
        distance = float(low * self.problem.frame.unit)
        radii = [self.estimate.extras.get(key) or 0.0 for key in ("radius", "hard_core")]
        return next((radius for radius in radii if abs(radius - distance) <= 2 * TIE * radius), distance)
