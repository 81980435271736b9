"""Neighbours among points: triangulations, distance bands and nearest neighbours.

Each rule gives pairs as an array of shape (2, m). They use SciPy directly, so that a pair count can be refused
before it is built, and so that ties are settled alike after a shift or a change of units.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay, KDTree

from geomrf._errors import LimitError

MOST_PAIRS = 20_000_000
#: A map's sites have a handful of neighbours. Past this many pairs for each site they lie on top of each other.
_CROWDED_PAIRS_PER_SITE = 25
_FEW_PAIRS = 100_000
_TIE = 1 + 1e-7


def check_pair_count(count: float) -> None:
    """Refuse a graph that would not fit in memory."""
    if count > MOST_PAIRS:
        raise LimitError(
            f"These neighbourhoods would link about {count:,.0f} pairs of sites or more; the limit is "
            f"{MOST_PAIRS:,}. Use a shorter distance, a smaller k or contiguity, and check the units."
        )


def rounded_shares(xy: np.ndarray) -> np.ndarray:
    """Coordinates as shares of their extent, without the digits in which only rounding makes them differ."""
    return ((xy - xy.min(axis=0)) / max(np.ptp(xy, axis=0).max(), 1e-300)).round(7)


def place_numbers(*columns: np.ndarray) -> np.ndarray:
    """Equal numbers for the rows that agree in every column, counted in sorted order."""
    table = np.column_stack(columns)
    order = np.lexsort(table.T[::-1])
    numbers = np.empty(len(table), np.int64)
    numbers[order] = np.append(0, np.cumsum((table[order[1:]] != table[order[:-1]]).any(axis=1)))
    return numbers


def is_crowded(pairs: float, sites: int) -> bool:
    """Whether sites that coincide or overlap make so many pairs that a fit would be slow and meaningless."""
    return pairs > _CROWDED_PAIRS_PER_SITE * sites + _FEW_PAIRS


def as_matrix(pairs: np.ndarray, count: int) -> sparse.csr_array:
    """Pairs, in either order and perhaps repeated, as symmetric weights of one."""
    pairs = pairs[:, pairs[0] != pairs[1]]
    matrix = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    matrix = matrix + matrix.T
    matrix.data[:] = 1.0
    return matrix


def within(xy: np.ndarray, distance: float) -> np.ndarray:
    """Pairs at most ``distance`` apart."""
    tree = KDTree(xy)
    probes = xy[:: max(len(xy) // 500, 1)]
    check_pair_count((tree.query_ball_point(probes, distance, return_length=True).mean() - 1) * len(xy) / 2)
    return tree.query_pairs(distance * _TIE, output_type="ndarray").T


def nearest(xy: np.ndarray, k: int) -> np.ndarray:
    """Each point with its ``k`` nearest, and with any that tie with the last of them."""
    k = min(k, len(xy) - 1)
    check_pair_count(k * len(xy) / 2)
    tree = KDTree(xy)
    reach = tree.query(xy, [k + 1])[0][:, 0] * _TIE
    counts = tree.query_ball_point(xy, reach, return_length=True)
    check_pair_count(counts.sum() / 2)
    return np.array([np.repeat(np.arange(len(xy)), counts), np.concatenate(tree.query_ball_point(xy, reach))])


def triangulate(xy: np.ndarray, *, prune: bool) -> np.ndarray:
    """Delaunay pairs of distinct points; pruned, the Gabriel graph, which loses the long thin triangles."""
    centred = xy - xy.mean(axis=0)
    _, lengths, axes = np.linalg.svd(centred, full_matrices=False)
    if len(xy) < 3 or lengths[1] <= 1e-8 * lengths[0]:
        order = np.argsort(centred @ axes[0])
        return np.array([order[:-1], order[1:]])
    # Rounding lets points on one circle be split the same way after a shift or a change of units.
    centred = (centred / np.abs(centred).max()).round(9)
    mesh = Delaunay(centred)
    corners = np.concatenate([np.roll(mesh.simplices, shift, axis=1) for shift in range(3)])
    pairs = np.sort(corners[:, :2], axis=1).astype(np.int64)
    if prune:
        one, other = (
            (centred[corners[:, side]] - centred[corners[:, 2]]) @ np.array([1, 1j]) for side in (0, 1)
        )
        blunt = (one * other.conj()).real <= 1e-6 * np.abs(one * other)
        # Between two points that almost coincide, the angles to any third are almost right angles.
        blunt &= np.minimum(np.abs(one), np.abs(other)) > 1e-3 * np.abs(one - other)
        keys = pairs @ np.array([len(xy), 1])
        pairs = pairs[~np.isin(keys, keys[blunt])]
    # Qhull leaves out points that it cannot tell from a vertex.
    return np.concatenate([pairs, mesh.coplanar[:, [0, 2]]]).T


def with_coincident(matrix: sparse.csr_array, places: np.ndarray) -> sparse.csr_array:
    """Weights between distinct places as weights between sites. Sites at one place are neighbours."""
    count, crowd = len(places), np.bincount(places).astype(float)
    check_pair_count((crowd @ (matrix @ crowd) + crowd @ (crowd - 1)) / 2)
    member = sparse.csr_array((np.ones(count), (np.arange(count), places)))
    linked = member @ (matrix + sparse.eye_array(matrix.shape[0])) @ member.T - sparse.eye_array(count)
    linked = sparse.csr_array(linked)
    linked.eliminate_zeros()
    return linked
