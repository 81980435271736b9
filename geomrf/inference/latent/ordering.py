"""Orders of elimination that keep a Cholesky factor sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

# Dissection stops at boxes of this side, whose nodes are cheaper to treat as one dense block.
SMALLEST_BOX = 5


def minimum_degree(lower: sparse.csr_array) -> np.ndarray:
    """SuperLU's multiple minimum degree order for a symmetric pattern, given by its lower triangle."""
    links = sparse.csr_array((np.ones(lower.nnz), lower.indices, lower.indptr), shape=lower.shape)
    links = links + links.T
    dominant = sparse.csc_matrix(links + sparse.diags_array(links.sum(axis=0) + 1))
    factor = splu(dominant, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def nested_dissection(supports: np.ndarray) -> np.ndarray:
    """George's (1973) order for nodes in the plane: each half of a box, then the nodes that part them.

    ``supports`` has the columns row, column and reach, in cells. Nodes are linked only if the squares of that
    reach about them meet, so the squares that a line crosses separate its two sides.
    """
    centres = supports[:, :2].T
    reach = supports[:, 2]
    finest = centres[:, reach == reach.min()]
    sides = np.ptp(finest, axis=1) + 1.0
    corners = np.repeat(finest.min(axis=1)[:, None] - 0.5, len(reach), axis=1)
    keys = np.zeros(len(reach), np.int64)
    undecided = np.ones(len(reach), bool)
    while sides.max() > SMALLEST_BOX:
        axis = int(sides.argmax())
        sides[axis] /= 2
        distance = centres[axis] - (np.floor(corners[axis] + sides[axis]) + 0.5)
        separating = np.abs(distance) < reach
        beyond = distance > 0
        keys = 3 * keys + undecided * np.where(separating, 2, beyond)
        undecided &= ~separating
        corners[axis] += sides[axis] * beyond
    return np.argsort(keys, kind="stable")
