"""Belief propagation (Pearl 1988) for classes whose log density is ``evidence + beta * agreeing pairs``.

Site i sends its neighbour j the message ``1 + (exp(beta w_ij) - 1) c_ij(k)``, where the cavity distribution
``c_ij`` is i's evidence times its messages from all but j, normalised. All messages are renewed at once, a fixed
number of times. So the result is free of the order of the sites, and at each depends only on those within
`ROUNDS` steps: a tile with that halo gives just what the whole raster would.
"""

import numpy as np
from scipy import sparse
from scipy.special import log_softmax

from geomrf._jit import njit
from geomrf.geometry.lattice import DIRECTIONS, Lattice, Stencil

#: Further rounds moved the accuracy of trial maps by a few tenths of a point, as often down as up.
ROUNDS = 16
_MOST_SINGLE_BETA = 8.0  # Beyond it the product of eight messages could overflow single precision.
_LEAST_FILLED_SHARE = 0.02  # The grid's kernel pays for every cell, but is some fifty times as fast.


def log_messages(lattice: Lattice, evidence: np.ndarray, beta: float) -> np.ndarray:
    """What its neighbours add to each site's log ``evidence``, by class and site, up to a constant for each site.

    The last two rounds are averaged, since on a grid they can differ like the squares of a chessboard.
    """
    stencil = lattice.stencil
    if (
        stencil is None
        or any(stencil.wraps)
        or beta > _MOST_SINGLE_BETA
        or len(lattice) < _LEAST_FILLED_SHARE * stencil.mask.size
    ):
        return _on_graph(lattice.matrix, evidence, beta)
    return _on_grid(stencil, evidence, beta)


def _on_graph(weights: sparse.csr_array, evidence: np.ndarray, beta: float) -> np.ndarray:
    """A link holds the logarithm of the message from its column to its row."""
    count = weights.nnz
    links = np.arange(count)
    reverse = sparse.csr_array((links, weights.indices, weights.indptr), weights.shape).T.tocsr().data
    receiving = sparse.csr_array(
        (np.ones(count, np.float32), links, weights.indptr), (weights.shape[0], count)
    )
    # Messages are divided by exp(beta w), which could overflow.
    floor = np.maximum(np.exp(-beta * weights.data), 1e-30).astype(np.float32)
    evidence = evidence.astype(np.float32)
    messages = np.zeros((len(evidence), count), np.float32)
    total = previous = np.zeros_like(evidence)
    for _ in range(ROUNDS):
        cavity = np.exp(log_softmax((evidence + total)[:, weights.indices] - messages[:, reverse], axis=0))
        messages = np.log(floor + (1 - floor) * cavity)
        previous = total
        total = np.array([receiving @ row for row in messages])
    return (total + previous) / 2


def _on_grid(stencil: Stencil, evidence: np.ndarray, beta: float) -> np.ndarray:
    """A cell that is no site sends the message 1, and so do blank rows above and below the grid."""
    mask = np.pad(stencil.mask, ((1, 1), (0, 0)))
    steps = sorted(step for direction in stencil.neighborhood.directions for step in DIRECTIONS[direction])
    odds = np.ones((len(evidence), *mask.shape), np.float32)
    for plane, values in zip(odds, np.exp(evidence - evidence.max(axis=0)), strict=True):
        plane[mask] = values
    products = _propagate(odds, mask * np.float32(np.expm1(beta)), np.array(steps))
    return np.log(np.compress(mask.ravel(), products.reshape(len(odds), -1), axis=1))


@njit(fastmath={"contract"})
def _propagate(odds: np.ndarray, gain: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The product of each cell's messages. Opposite ``steps`` mirror each other.

    Each round follows one row behind the round before. So only three of its rows of messages exist at a time,
    and all stay in the processor's cache.
    """
    n_classes, height, width = odds.shape
    # By round, row, the step to the sender, class and column, with a margin for what is sent off the grid.
    messages = np.ones((ROUNDS + 1, 3, len(steps), n_classes, width + 2), np.float32)
    products = np.ones(odds.shape, np.float32)
    beliefs, cavity = np.empty((n_classes, width), np.float32), np.empty((n_classes, width), np.float32)
    total = np.empty(width, np.float32)
    for front in range(height + ROUNDS):
        for done in range(max(front - height + 1, 0), min(front, ROUNDS) + 1):
            row = front - done
            received, gains = messages[done, row % 3], gain[row]
            for k in range(n_classes):
                belief, own, product = beliefs[k], odds[k, row], products[k, row]
                for j in range(width):
                    belief[j] = 1
                for d in range(len(steps)):
                    message = received[d, k, 1:]
                    for j in range(width):
                        belief[j] *= message[j]
                for j in range(width if done >= ROUNDS - 1 else 0):
                    product[j] *= np.sqrt(belief[j])
                for j in range(width):
                    belief[j] *= own[j]
            for d in range(len(steps) if done < ROUNDS else 0):
                for j in range(width):
                    total[j] = 0
                for k in range(n_classes):
                    belief, without, message = beliefs[k], cavity[k], received[d, k, 1:]
                    for j in range(width):
                        without[j] = belief[j] / message[j]
                        total[j] += without[j]
                for j in range(width):
                    total[j] = gains[j] / total[j]
                down, across = steps[d, 0], steps[d, 1]
                for k in range(n_classes):
                    without, sent = (
                        cavity[k],
                        messages[done + 1, (row + down) % 3, len(steps) - 1 - d, k, 1 + across :],
                    )
                    for j in range(width):
                        sent[j] = np.float32(1) + without[j] * total[j]
    return products
