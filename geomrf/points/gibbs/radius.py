"""The Strauss radius, by profile pseudo-likelihood."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from geomrf._errors import warn
from geomrf._jit import njit
from geomrf.points.gibbs.cells import CellList, gather
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pairs import blocks, first_at_least, pair_counts

_CANDIDATES = 128
_MOST_NEIGHBOURS = 63


def search_range(frame: Frame, hard_core: float) -> tuple[float, float]:
    """In mean spacings: from the radius that holds five pairs of a random pattern, to two spacings."""
    low = max(min(math.sqrt(10 / (math.pi * frame.n)), 0.5), 1.02 * hard_core)
    return low, max(min(2.0, math.sqrt(frame.n) / 3), 1.5 * low)


def best_radius(
    xy: np.ndarray, frame: Frame, hard_core: float, nodes: np.ndarray
) -> tuple[float, list[float]]:
    """The radius with the largest pseudo-likelihood, in mean spacings, and the variance that it adds to gamma.

    That is the mean squared change in gamma over the radii, each weighted by its likelihood, for which the
    root of the pseudo-likelihood stands in. It comes in two parts, from lower and from higher gammas.
    """
    low, high = search_range(frame, hard_core)
    radii = np.linspace(low, high, _CANDIDATES)
    gains, gammas = profile(xy, frame, hard_core, nodes, radii)
    if gains.max() < 1e-6:  # No radius shows repulsion, and gamma will be 1 for any.
        return max(low, 0.5), [0.0, 0.0]
    best = int(np.argmax(gains))
    changes = gammas - gammas[best]
    variance = [float(softmax(gains / 2) @ np.maximum(sign * changes, 0) ** 2) for sign in (-1, 1)]
    for _ in range(1 + (frame.n > 2000)):
        around = np.linspace(radii[max(best - 2, 0)], radii[min(best + 2, len(radii) - 1)], _CANDIDATES)
        radii = np.union1d(around, radii[best])
        best = int(np.argmax(profile(xy, frame, hard_core, nodes, radii)[0]))
    radius = float(radii[best])
    if radius > 0.99 * high:
        warn(
            f"The best radius is the largest that was tried, {high * frame.unit:.4g}. Try giving a larger one."
        )
    return radius, variance


def profile(
    xy: np.ndarray, frame: Frame, hard_core: float, nodes: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each radius, how far the log pseudo-likelihood rises above that at gamma = 1, and the best gamma.

    The points' integrals, which differ by a share of order 1 / n, are replaced by their mean. One table of
    the nodes by their number of neighbours then serves every radius and gamma.
    """
    n = len(xy)
    cells = CellList.of(xy, frame, radii[-1])
    changes = np.zeros((len(radii), _MOST_NEIGHBOURS + 1))
    for part in blocks(nodes, radii[-1], n):
        _count_neighbours(cells, part, radii**2, hard_core**2, changes)
    table = np.cumsum(changes, axis=0)
    k = np.arange(_MOST_NEIGHBOURS + 1)
    # With one of the n points left out, a node keeps its k neighbours or has one fewer.
    weights = table * (1 - k / n) + np.roll(table * k / n, -1, axis=1)
    logs = np.log(np.maximum(weights, 1e-300))
    observed = 2 * pair_counts(xy, frame, radii) / n
    low, high = np.zeros(len(radii)), np.full(len(radii), 20.0)
    for _ in range(30):
        theta = (low + high) / 2
        more = softmax(logs - np.outer(theta, k), axis=1) @ k > observed
        low, high = np.where(more, theta, low), np.where(more, high, theta)
    gains = n * (logsumexp(logs, axis=1) - logsumexp(logs - np.outer(low, k), axis=1) - low * observed)
    return gains, np.exp(-low)


@njit
def _count_neighbours(
    cells: CellList, nodes: np.ndarray, limits: np.ndarray, core: float, changes: np.ndarray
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
            changes[0, 0] += 1
            for k in range(near):
                row = first_at_least(limits, closest[k])
                changes[row, k] -= 1
                changes[row, k + 1] += 1
