"""The Strauss radius, by profile pseudo-likelihood."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from geomrf._errors import warn
from geomrf._jit import njit
from geomrf.points.gibbs.cells import CellList, gather
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pairs import blocks, first_at_least, pair_counts

_CANDIDATES = 128
_MOST_NEIGHBOURS = 63
_NEIGHBOURS = np.arange(_MOST_NEIGHBOURS + 1)
_LARGEST_THETA = 20.0
_THETAS = np.append(0, np.geomspace(0.005, _LARGEST_THETA, 400))


def search_range(frame: Frame, hard_core: float) -> tuple[float, float]:
    """In mean spacings: from the radius that holds five pairs of a random pattern, to two spacings."""
    low = max(min(math.sqrt(10 / (math.pi * frame.n)), 0.5), 1.02 * hard_core)
    return low, max(min(2.0, math.sqrt(frame.n) / 3), 1.5 * low)


@dataclass(frozen=True, eq=False)
class RadiusProfile:
    """The Strauss pseudo-likelihood by radius, in mean spacings, with any trend held at ``beta``.

    The points' integrals, which differ by a share of order 1 / n, are replaced by their mean. One table of
    the nodes by their number of neighbours then serves every radius and gamma.
    """

    xy: np.ndarray
    frame: Frame
    hard_core: float
    nodes: np.ndarray
    beta: np.ndarray

    @property
    def radii(self) -> np.ndarray:
        """The candidates."""
        return np.linspace(*search_range(self.frame, self.hard_core), _CANDIDATES)

    def table(self, radii: np.ndarray) -> "Table":
        """What the pseudo-likelihood needs at these radii."""
        n = len(self.xy)
        cells = CellList.of(self.xy, self.frame, radii[-1])
        changes = np.zeros((len(radii), _MOST_NEIGHBOURS + 1))
        for part in blocks(self.nodes, radii[-1], n):
            weights = np.exp(self.frame.log_trend(part, self.beta))
            _count_neighbours(cells, part, weights, radii**2, self.hard_core**2, changes)
        table = np.cumsum(changes, axis=0)
        # With one of the n points left out, a node keeps its k neighbours or has one fewer.
        weights = table * (1 - _NEIGHBOURS / n) + np.roll(table * _NEIGHBOURS / n, -1, axis=1)
        return Table(np.log(np.maximum(weights, 1e-300)), 2 * pair_counts(self.xy, self.frame, radii) / n, n)

    @cached_property
    def candidates(self) -> "Table":
        """The table of `radii`."""
        return self.table(self.radii)

    def widening(self, z: float) -> tuple[float, float]:
        """How far the limits of -log gamma at ``z`` deviations move down and up if the radius is free.

        The pseudo-likelihood counts each pair twice, so its root stands in for the likelihood.
        """
        gains = np.array([self.candidates.gains(np.full(_CANDIDATES, theta)) for theta in _THETAS])
        plausible = gains >= gains.max() - z**2
        free = _THETAS[plausible.any(axis=1)]
        held = _THETAS[plausible[:, np.argmax(gains.max(axis=0))]]
        return held[0] - free[0], math.inf if free[-1] == _LARGEST_THETA else free[-1] - held[-1]


@dataclass(frozen=True, eq=False)
class Table:
    """By radius: the log weight of the nodes with each number of neighbours, and the points' mean number."""

    logs: np.ndarray
    observed: np.ndarray
    n: int

    def gains(self, theta: np.ndarray) -> np.ndarray:
        """How far the log pseudo-likelihood rises above that at gamma = 1, at a -log gamma for each radius."""
        tilted = logsumexp(self.logs - np.outer(theta, _NEIGHBOURS), axis=1)
        return self.n * (logsumexp(self.logs, axis=1) - tilted - theta * self.observed)

    def maxima(self) -> tuple[np.ndarray, np.ndarray]:
        """The best gain and gamma for each radius."""
        low, high = np.zeros(len(self.logs)), np.full(len(self.logs), _LARGEST_THETA)
        for _ in range(30):
            theta = (low + high) / 2
            more = softmax(self.logs - np.outer(theta, _NEIGHBOURS), axis=1) @ _NEIGHBOURS > self.observed
            low, high = np.where(more, theta, low), np.where(more, high, theta)
        return self.gains(low), np.exp(-low)


def best_radius(profile: RadiusProfile) -> tuple[float, list[float]]:
    """The radius with the largest pseudo-likelihood, in mean spacings, and the variance that it adds to gamma.

    That is the mean squared change in gamma over the radii, each weighted by its likelihood, for which the
    root of the pseudo-likelihood stands in. It comes in two parts, from lower and from higher gammas.
    """
    frame = profile.frame
    radii = profile.radii
    low, high = radii[[0, -1]]
    gains, gammas = profile.candidates.maxima()
    if gains.max() < 1e-6:  # No radius shows repulsion, and gamma will be 1 for any.
        return max(low, 0.5), [0.0, 0.0]
    best = int(np.argmax(gains))
    changes = gammas - gammas[best]
    variance = [float(softmax(gains / 2) @ np.maximum(sign * changes, 0) ** 2) for sign in (-1, 1)]
    for _ in range(1 + (frame.n > 2000)):
        around = np.linspace(radii[max(best - 2, 0)], radii[min(best + 2, len(radii) - 1)], _CANDIDATES)
        radii = np.union1d(around, radii[best])
        best = int(np.argmax(profile.table(radii).maxima()[0]))
    radius = float(radii[best])
    if radius > 0.99 * high:
        warn(
            f"The best radius is the largest that was tried, {high * frame.unit:.4g}. Try giving a larger one."
        )
    return radius, variance


@njit
def _count_neighbours(
    cells: CellList,
    nodes: np.ndarray,
    weights: np.ndarray,
    limits: np.ndarray,
    core: float,
    changes: np.ndarray,
) -> None:
    """Record, for each node outside the hard cores, the radii at which its count of neighbours rises."""
    squares = np.empty(len(cells.slots) // 2)
    closest = np.empty(_MOST_NEIGHBOURS + 1)
    for i in range(len(nodes)):
        near = 0
        for k in range(gather(cells, nodes[i, 0], nodes[i, 1], math.sqrt(limits[-1]), squares, None)):
            if squares[k] <= limits[-1]:
                at = near
                while at > 0 and closest[at - 1] > squares[k]:
                    closest[at] = closest[at - 1]
                    at -= 1
                closest[at] = squares[k]
                near = min(near + 1, _MOST_NEIGHBOURS)
        if near == 0 or closest[0] >= core:
            changes[0, 0] += weights[i]
            for k in range(near):
                row = first_at_least(limits, closest[k])
                changes[row, k] -= weights[i]
                changes[row, k + 1] += weights[i]
