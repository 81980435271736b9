"""Sums over the close pairs of a pattern that stands still."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from geomrf._jit import inlined, njit
from geomrf.points.gibbs.cells import CellList, drop_self, gather
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import FUNCTION, HARD, PairPotential, add_gradient, local_energy
from geomrf.points.trend_kernels import covariates_at


def places_per_call(reach: float, n: int) -> int:
    """How many places a kernel can visit in a fraction of a second, so that Ctrl-C is heard."""
    return int(5e6 / (4 + min(math.pi * reach**2, n))) + 1


def blocks(places: np.ndarray, reach: float, n: int) -> Iterator[np.ndarray]:
    """The places, a `places_per_call` at a time."""
    size = places_per_call(reach, n)
    return (places[first : first + size] for first in range(0, len(places), size))


def energies(
    xy: np.ndarray, frame: Frame, phi: PairPotential, places: np.ndarray, *, own: bool
) -> np.ndarray:
    """The energy of a point at each place. With ``own``, a point of the pattern that is there is left out."""
    cells = CellList.of(xy, frame, phi.reach)
    unused = np.zeros(0)
    parts = [_local_energies(cells, phi, part, own, unused) for part in blocks(places, phi.reach, frame.n)]
    return np.concatenate(parts)


def total_energy(xy: np.ndarray, frame: Frame, phi: PairPotential) -> float:
    """The energy of all pairs but those within the border."""
    # The first sum counts a pair of free points twice, and a pair with the border once.
    total = energies(xy, frame, phi, xy, own=True).sum()
    if len(frame.border):
        total += energies(xy[:0], frame, phi, xy, own=False).sum()
    return float(total / 2)


def forbidden(xy: np.ndarray, frame: Frame, phi: PairPotential) -> int:
    """The number of points that have a neighbour closer than the potential allows."""
    return int(np.sum(energies(xy, frame, phi, xy, own=True) > HARD / 2))


def energy_gradient(
    xy: np.ndarray, frame: Frame, phi: PairPotential, cells: CellList | None = None
) -> np.ndarray:
    """The derivatives of `total_energy`, and then of the energy of the trend. ``cells`` may hold the pattern."""
    totals = np.zeros(phi.width)
    neighbours = [(cells or CellList.of(xy, frame, phi.reach), True)]
    if len(frame.border):
        neighbours.append((CellList.of(xy[:0], frame, phi.reach), False))
    for others, own in neighbours:
        for part in blocks(xy, phi.reach, frame.n):
            _local_energies(others, phi, part, own, totals)
    totals /= 2
    if frame.grid is not None and len(phi.beta):
        totals[-len(phi.beta) :] = -covariates_at(frame.grid, xy).sum(axis=0)
    return totals


def pair_counts(xy: np.ndarray, frame: Frame, radii: np.ndarray) -> np.ndarray:
    """The number of pairs within each of the rising ``radii``, in a frame without a border."""
    cells = CellList.of(xy, frame, radii[-1])
    counts = np.zeros(len(radii))
    for part in blocks(xy, radii[-1] * math.sqrt(len(xy) / frame.n), len(xy)):
        _count_pairs(cells, part, radii**2, radii[-1], counts)
    return np.cumsum(counts) / 2


def nearest_distances(xy: np.ndarray, frame: Frame) -> np.ndarray:
    """The distance from each point to the closest other."""
    if frame.torus:
        xy = xy % frame.sides % frame.sides  # Once is not enough for a tiny negative number.
    return KDTree(xy, boxsize=frame.sides if frame.torus else None).query(xy, 2)[0][:, 1]


@njit
def _local_energies(
    cells: CellList, phi: PairPotential, places: np.ndarray, own: bool, totals: np.ndarray
) -> np.ndarray:
    squares = np.empty(len(cells.slots) // 2)
    found = np.empty(len(places))
    for i in range(len(places)):
        count = gather(cells, places[i, 0], places[i, 1], phi.reach, squares, None)
        if own:
            drop_self(squares, count)
        found[i], slope = local_energy(phi, squares, count)
        if len(totals):
            totals[0] += slope
            if phi.kind == FUNCTION and phi.blend == 0:
                add_gradient(phi, squares, count, 1.0, totals)
    return found


@inlined()
def first_at_least(limits: np.ndarray, value: float) -> int:
    """The position of the first of the rising limits that reaches the value; otherwise of the last."""
    low = 0
    size = len(limits)
    while size > 1:
        half = size // 2
        low += half * (limits[low + half - 1] < value)
        size -= half
    return low


@njit
def _count_pairs(
    cells: CellList, places: np.ndarray, limits: np.ndarray, reach: float, counts: np.ndarray
) -> None:
    squares = np.empty(len(cells.slots) // 2)
    for i in range(len(places)):
        count = gather(cells, places[i, 0], places[i, 1], reach, squares, None)
        drop_self(squares, count)
        for k in range(count):
            if squares[k] <= limits[-1]:
                counts[first_at_least(limits, squares[k])] += 1
