"""The observed information of the mixture, as complete less missing information (Louis 1982)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from geomrf.points.cluster import dispersal
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.mixture import Mixture

_UNITS = dispersal.matrix(np.eye(3))  # The derivatives of the covariance matrix by its three entries.


def information(points: PointGrid, mixture: Mixture) -> sparse.csc_array:
    """The matrix for sigma11, sigma22, sigma12, and then x and y of each centre. It holds at any value."""
    shares = mixture.memberships(points).tocoo()
    (point, centre) = shares.coords
    share = shares.data
    n, k = shares.shape
    precision = np.linalg.inv(dispersal.matrix(mixture.sigma))
    centre_scores = (points.xy[point] - mixture.centres[centre]) @ precision
    squares = np.column_stack([centre_scores**2, 2 * centre_scores[:, 0] * centre_scores[:, 1]])
    scores = np.column_stack([(squares - np.einsum("ij,aji->a", precision, _UNITS)) / 2, centre_scores])

    # A row of the complete-data score for each pair of a point and a possible parent.
    columns = np.column_stack([np.tile([0, 1, 2], (len(share), 1)), 3 + 2 * centre, 4 + 2 * centre])
    by_pair = sparse.csr_array(
        (scores.ravel(), columns.ravel(), 5 * np.arange(len(share) + 1)), (len(share), 3 + 2 * k)
    )
    by_point = sparse.csr_array((share, (point, np.arange(len(share)))), (n, len(share))) @ by_pair
    missing = by_pair.T @ (sparse.diags_array(share) @ by_pair) - by_point.T @ by_point

    outer = (share * centre_scores.T) @ centre_scores - n / 2 * precision
    top = np.einsum("aij,jk,bkl,li->ab", _UNITS, precision, _UNITS, outer)
    centre_totals = np.column_stack([np.bincount(centre, share * axis, k) for axis in centre_scores.T])
    side = sparse.coo_array(np.einsum("ij,ajk,ck->cia", precision, _UNITS, centre_totals).reshape(-1, 3))
    corner = sparse.kron(sparse.diags_array(np.bincount(centre, share, k)), precision)
    complete = sparse.block_array([[sparse.coo_array(top), side.T], [side, corner]])
    return sparse.csc_array(complete - missing)


def dispersal_covariance(points: PointGrid, mixture: Mixture, isotropic: bool) -> np.ndarray | None:
    """The covariance of sigma with the centres unknown; None if the information is not positive."""
    full = information(points, mixture)
    corner = full[3:, 3:]
    side = full[3:, :3].toarray()
    # The ridge holds still a centre that no point informs, such as one of two at the same place.
    ridge = 1e-8 / dispersal.size(mixture.sigma) * sparse.eye_array(corner.shape[0])
    profile = full[:3, :3].toarray() - side.T @ splu(sparse.csc_array(corner + ridge)).solve(side)
    basis = free_entries(isotropic)
    profile = basis.T @ profile @ basis
    if not np.isfinite(profile).all() or np.linalg.eigvalsh(profile)[0] <= 0:
        return None
    return basis @ np.linalg.inv(profile) @ basis.T


def free_entries(isotropic: bool) -> np.ndarray:
    """The derivatives of sigma by its free parameters."""
    return np.array([[1.0], [1.0], [0.0]]) if isotropic else np.eye(3)


def known_parents_covariance(sigma: np.ndarray, n: int, isotropic: bool) -> np.ndarray:
    """The covariance that the estimate of sigma would have if every point's parent were known."""
    precision = np.linalg.inv(dispersal.matrix(sigma))
    basis = free_entries(isotropic)
    fisher = n / 2 * np.einsum("aij,jk,bkl,li->ab", _UNITS, precision, _UNITS, precision)
    return basis @ np.linalg.inv(basis.T @ fisher @ basis) @ basis.T
