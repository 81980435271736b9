"""The Bayesian options, with the defaults that a pilot fit gives to those left open."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from geomrf.geometry.window_kernels import Region
from geomrf.points.cluster import dispersal, search
from geomrf.points.cluster.em import Solution
from geomrf.points.cluster.frame import FramedPattern
from geomrf.points.cluster.mixture import Mixture
from geomrf.points.cluster.model import Model

#: How many of the pilot's long-axis deviations the parents' domain reaches beyond the window.
_MARGIN = 5.0


@dataclass(frozen=True, eq=False)
class Problem:
    """The data and the priors. The pilot fit runs on first use, so a loaded model does without it."""

    framed: FramedPattern
    log_prior: np.ndarray
    #: In the user's units; None for the default.
    dispersal_prior: float | None
    corrected: bool
    isotropic: bool

    @property
    def k_range(self) -> tuple[int, int]:
        """The least and greatest k that the prior allows."""
        allowed = np.flatnonzero(np.isfinite(self.log_prior))
        return int(allowed[0]), int(allowed[-1])

    @cached_property
    def pilot(self) -> Solution:
        """A quick EM fit."""
        most = max(min(self.framed.places // 3, search.MOST_CLUSTERS), 1)
        low, high = (min(end, most) for end in self.k_range)
        prior = self.log_prior.__getitem__ if low < high else None
        return search.pilot(self.framed.points, low, high, self.isotropic, prior)

    @property
    def variance(self) -> float:
        """The prior's dispersal variance in the frame. That of the short axis cannot swamp either axis."""
        if self.dispersal_prior is not None:
            return self.dispersal_prior / self.framed.frame.scale**2
        return float(dispersal.deviations(self.pilot.sigma)[0] ** 2)

    @property
    def margin(self) -> float:
        """How far beyond the window parents may lie, in the frame."""
        return _MARGIN * float(dispersal.deviations(self.pilot.sigma)[1]) if self.corrected else 0.0

    @property
    def thin(self) -> int:
        """Sweeps for each draw. Chains are slow where many points have a doubtful parent."""
        shares = Mixture(self.pilot.centres, self.pilot.sigma).memberships(self.framed.points)
        parentage = 1 - shares.max(axis=1).sum() / self.framed.n
        return int(min(4.5 + 0.3 * np.sqrt(self.framed.n) * parentage, 20))

    def model(self) -> Model:
        """The model as kernels take it."""
        shape = self.framed.shape
        window = Region.of(shape)
        domain = Region.of(shape.buffer(self.margin, quad_segs=4)) if self.corrected else window
        # Once normalised to the window, any dispersal far wider than it fits alike, and has no posterior mean.
        largest_trace = 8 * float(shapely.minimum_bounding_radius(shape)) ** 2 if self.corrected else np.inf
        edges = self.framed.edges(self.pilot.sigma)
        return Model(
            window,
            domain,
            edges,
            self.corrected,
            self.isotropic,
            self.log_prior,
            self.variance,
            largest_trace,
        )
