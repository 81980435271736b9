"""Pseudo-likelihood: the product over points of the density of each, given all the others."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, logit

from geomrf._jit import njit
from geomrf.points.gibbs._native import LANES
from geomrf.points.gibbs.cells import GROUP, CellList, gather
from geomrf.points.gibbs.custom import Custom
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import PairPotential, pair_energy
from geomrf.points.gibbs.pairs import blocks, energies
from geomrf.points.gibbs.potentials import RANDOM, Core, PotentialFamily


def quadrature(frame: Frame) -> np.ndarray:
    """Nodes for the integrals of the pseudo-likelihood and of the intensity."""
    return frame.nodes(max(min(32 * frame.n, 2**22), 2**13))


def log_pseudolikelihood(xy: np.ndarray, frame: Frame, phi: PairPotential, nodes: np.ndarray) -> float:
    """Its excess over that of complete randomness, with the integrals taken over ``nodes``."""
    own = energies(xy, frame, phi, xy, own=True)
    cells = CellList.of(xy, frame, phi.reach)
    freed = np.zeros(cells.homes.max() + 1)
    total = sum(_integrate(cells, phi, part, freed) for part in blocks(nodes, phi.reach, len(xy)))
    # Each point is a node of its own integral, which keeps that above zero in the tightest pattern.
    integrals = np.logaddexp(np.log(np.maximum(total + freed[cells.homes], 1e-300)), -own)
    return float(np.sum(math.log(len(nodes) + 1) - own - integrals))


@njit
def _integrate(cells: CellList, phi: PairPotential, nodes: np.ndarray, freed: np.ndarray) -> float:
    """The sum of exp(-energy) over nodes. ``freed`` gains, by slot, what it would be more without a point."""
    room = len(cells.slots) // 2
    squares = np.empty(room)
    groups = np.empty(room // LANES, np.int64)
    slots = np.empty(room, np.int64)
    total = 0.0
    for i in range(len(nodes)):
        energy = 0.0
        near = 0
        for k in range(gather(cells, nodes[i, 0], nodes[i, 1], phi.reach, squares, groups)):
            if squares[k] <= phi.reach * phi.reach:
                squares[near] = pair_energy(phi, squares[k])
                slots[near] = groups[k // LANES] * GROUP + k % LANES
                energy += squares[near]
                near += 1
        weight = math.exp(-energy)
        total += weight
        for k in range(near):
            freed[slots[k]] += math.exp(squares[k] - energy) - weight
    return total


def maximise_pseudo(xy: np.ndarray, potential: PotentialFamily, nodes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The estimate, and whether the search converged. A core that does no better than none gives -inf."""
    frame = potential.frame
    space = potential.space

    def loss(theta: np.ndarray | float) -> float:
        return -log_pseudolikelihood(xy, frame, potential.at(np.atleast_1d(theta)), nodes)

    if isinstance(potential, Custom):
        return _simplex(loss, potential)
    low, high = np.ravel([space.lower, space.upper])
    # A core's pseudo-likelihood can have a maximum for each of the closest pairs, so the search is a scan.
    grid = np.linspace(low, high, int((high - low) / (0.7 * space.scale[0])) + 2)
    losses = []
    for theta in grid:
        losses.append(loss(theta))
        if losses[-1] > min(losses) + 10:
            break
    best = int(np.argmin(losses))
    limits = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    found = minimize_scalar(
        loss, bounds=limits, method="bounded", options={"xatol": 0.002 / math.sqrt(frame.n)}
    )
    theta, least = (found.x, found.fun) if found.fun < losses[best] else (grid[best], losses[best])
    if isinstance(potential, Core) and (
        theta == low or least >= -log_pseudolikelihood(xy, frame, RANDOM, nodes)
    ):
        theta = -np.inf
    return np.array([theta]), True


def _simplex(loss: Callable[[np.ndarray], float], potential: Custom) -> tuple[np.ndarray, bool]:
    """Nelder and Mead's search, in coordinates that have no limits and in which a poor start is not far."""
    space = potential.space
    first = potential.first
    (low, high) = potential.bounds

    def theta(z: np.ndarray) -> np.ndarray:
        z = np.clip(z, -30, 30)
        values = []
        for j, start in enumerate(first):
            if np.isfinite(width := high[j] - low[j]):
                values.append(low[j] + width * expit(z[j] + logit((start - low[j]) / width)))
            elif np.isfinite(limit := low[j] if np.isfinite(low[j]) else high[j]):
                values.append(limit + (start - limit) * np.exp(z[j]))
            else:
                values.append(start + space.scale[j] * np.sinh(z[j]))
        return np.clip(values, space.lower, space.upper)

    corners = np.vstack([np.zeros(len(first)), -0.4 * np.eye(len(first))])
    options = {"initial_simplex": corners, "xatol": np.inf, "fatol": 1e-5}
    found = minimize(lambda z: loss(theta(z)), corners[0], method="Nelder-Mead", options=options)
    best = theta(found.x)
    for limits in (space.lower, space.upper):  # The search only creeps towards a limit.
        best = np.where(np.abs(best - limits) < 1e-4 * space.scale, limits, best)
    return best, bool(found.success)


def derivatives(
    potential: PotentialFamily, theta: np.ndarray, nodes: np.ndarray, xy: np.ndarray
) -> np.ndarray:
    """The gradient of the log pseudo-likelihood, with the rows of its Hessian below it."""
    sizes = potential.small_steps(theta)
    space = potential.space
    if isinstance(potential, Custom):
        theta = np.clip(theta, space.lower + sizes, space.upper - sizes)

    def value(shift: np.ndarray) -> float:
        return log_pseudolikelihood(xy, potential.frame, potential.at(theta + shift), nodes)

    steps = np.diag(sizes)
    centre = value(0 * theta)
    up, down = (np.array([value(sign * step) for step in steps]) for sign in (1, -1))
    second_differences = np.diag(up + down - 2 * centre)
    for j, k in combinations(range(len(theta)), 2):
        both = value(steps[j] + steps[k]) + value(-steps[j] - steps[k]) - 2 * centre
        second_differences[j, k] = second_differences[k, j] = (
            both - second_differences[j, j] - second_differences[k, k]
        ) / 2
    return np.vstack([(up - down) / (2 * sizes), second_differences / np.outer(sizes, sizes)])
