"""Which polygons touch."""

import numpy as np
import pandas as pd
import shapely

from geomrf._errors import DataWarning, LimitError, name_some, warn
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.proximity import is_crowded
from geomrf.geometry.shapes import moved_east

# These are shares of a polygon's size, the root of its area.
_ROUNDING = 1e-7  # A vertex on another polygon's slanted edge is only there up to this.
_SHORTEST_EDGE = 1e-4
_WIDEST_SEAM = 0.01  # A narrower gap or overlap along an edge is an error of digitising.
_WIDEST_SLIVER = 0.05  # So is one this narrow, if it cuts a polygon off from all others.
_DEEP = 0.15  # An overlap that is this wide is not.

#: Two polygons that meet at a corner stay close for about twice the width of their gap or overlap.
_CORNER_WIDTHS = 4
_MOST_VERTICES_COMPARED = 4e7  # About ten seconds of work.


def touching_pairs(
    shapes: np.ndarray, queen: bool, tolerance: float, labels: pd.Index, turn: float = 0.0
) -> np.ndarray:
    """Pairs of polygons that share an edge, or for ``queen`` a point, across gaps up to ``tolerance``.

    The shapes themselves are compared, so an edge needs no shared vertices. libpysal's builders do either
    that or a tolerance, but have no rook rule with a tolerance. ``turn`` is the period of x, if it has one.
    """
    size = float(np.sqrt(np.median(shapely.area(shapes))))
    reach = max(tolerance, _ROUNDING * size)
    shapes, owners = _with_wrapped_copies(shapes, turn, _WIDEST_SLIVER * size)
    labels, tree = labels[owners], shapely.STRtree(shapes)
    shapely.prepare(shapes)
    candidates = _candidates(tree, max(reach, _WIDEST_SEAM * size))
    close = shapely.dwithin(*shapes[candidates], reach)
    pairs = candidates[:, close]
    deep = _overlap_deeply(shapes, pairs)
    _warn_of_overlaps(shapes, pairs[:, deep], labels)
    if not queen:
        # The first edition judged overlaps by their outlines alone, which links those at a corner.
        if edition() == FIRST_EDITION:
            pairs = pairs[:, _share_outline(shapes, pairs, reach, size)]
        else:
            pairs = np.hstack([pairs[:, deep], _sharing_edges(shapes, pairs[:, ~deep], reach, size)])
    islands = np.flatnonzero(~np.isin(owners, owners[pairs]))
    if not _warn_of_slivers(tree, islands, reach, size, labels):
        _warn_of_seams(tree, candidates[:, ~close], labels)
    shapely.destroy_prepared(shapes)
    return owners[pairs]


def _with_wrapped_copies(shapes: np.ndarray, turn: float, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, those in the far east also a turn further west, and the row that each one is."""
    bounds = shapely.bounds(shapes)
    wrapped = np.flatnonzero((bounds[:, 2] + margin >= bounds[:, 0].min() + turn) & (turn > 0))
    copies = moved_east(shapes[wrapped], np.full(len(wrapped), -turn))
    return np.concatenate([shapes, copies]), np.concatenate([np.arange(len(shapes)), wrapped])


def _candidates(tree: shapely.STRtree, margin: float) -> np.ndarray:
    """The pairs whose bounds come within ``margin``, unless too many polygons lie on top of each other."""
    shapes = tree.geometries
    boxes = shapely.box(*(shapely.bounds(shapes) + margin * np.array([-1, -1, 1, 1])).T)
    if edition() != FIRST_EDITION:  # Its stored models must open, however long that takes.
        _check_crowding(tree, boxes, margin)
    blocks = []
    for first in range(0, len(shapes), 1000):
        near = tree.query(boxes[first : first + 1000]) + np.array([[first], [0]])
        blocks.append(near[:, near[0] < near[1]])
    return np.concatenate(blocks, axis=1)


def _check_crowding(tree: shapely.STRtree, boxes: np.ndarray, margin: float) -> None:
    """Judge by a sample whether the pairs to compare are too many."""
    shapes = tree.geometries
    probes = np.linspace(0, len(shapes) - 1, min(len(shapes), 100)).astype(int)
    probe, found = tree.query(boxes[probes])
    pairs = len(found) / len(probes) * len(shapes) / 2
    if not is_crowded(pairs, len(shapes)):
        return
    # Slanted strips have many such pairs and yet few neighbours, and are quick to compare.
    tried = slice(None, None, max(len(found) // 1000, 1))
    sample = shapes[np.array([probes[probe[tried]], found[tried]])]
    quick = pairs * shapely.get_num_coordinates(sample).mean() < _MOST_VERTICES_COMPARED
    if not quick or is_crowded(pairs * shapely.dwithin(*sample, margin).mean(), len(shapes)):
        raise LimitError(
            f"The extent of each of the {len(shapes):,} polygons overlaps or touches about "
            f"{2 * pairs / len(shapes):,.0f} others, but contiguity is for polygons that lie side by side. Set "
            "groups= if they are separate maps, lower any tolerance=, or link their centres with "
            "neighbors='delaunay' or geomrf.KNN(k)."
        )


def _overlap_deeply(shapes: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Whether both polygons hold a wide cross of points. It spares most overlaps a costly overlay."""
    bounds, sizes = shapely.bounds(shapes), np.sqrt(shapely.area(shapes))
    low, high = bounds[pairs, :2].max(axis=0), bounds[pairs, 2:].min(axis=0)
    width = _DEEP * sizes[pairs].min(axis=0)
    deep = (high - low).min(axis=1) > width
    for arm in np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) / 2:
        for side in pairs:
            xy = (low[deep] + high[deep]) / 2 + np.outer(width[deep], arm)
            deep[deep] = shapely.contains_xy(shapes[side[deep]], *xy.T)
    return deep


def _sharing_edges(shapes: np.ndarray, pairs: np.ndarray, reach: float, size: float) -> np.ndarray:
    """Those of the pairs that meet along an edge, where a thin overlap counts as the edge that it follows."""
    relations = shapely.relate(*shapes[pairs]).astype("U9").view("U1").reshape(-1, 9)
    overlapping, edge = relations[:, 0] == "2", relations[:, 4] == "1"
    overlaps = shapely.intersection(*shapes[pairs[:, overlapping]])
    lengths = shapely.length(overlaps) / 2
    widths = shapely.area(overlaps) / np.maximum(lengths, 1e-300)
    sizes = np.sqrt(shapely.area(shapes))[pairs[:, overlapping]].min(axis=0)
    # How wide the errors of this layer are shows in its overlaps that are plainly along edges.
    thin = widths[(lengths > _DEEP * sizes) & (widths < _WIDEST_SLIVER * sizes)]
    error = np.maximum(widths, np.quantile(thin, 0.9) if len(thin) else 0)
    # Half the perimeter of a square is four times its width by this measure, and of a triangle more.
    corner = np.zeros(pairs.shape[1], bool)
    corner[overlapping] = (lengths < np.minimum(2 * _CORNER_WIDTHS * error, 2 * _DEEP * sizes)) & (
        error > reach
    )
    edge[overlapping] |= lengths > np.maximum(_DEEP * sizes, 2 * _CORNER_WIDTHS * reach)
    doubtful = ~edge & ~corner
    edge[doubtful] = _run_together(shapes, pairs[:, doubtful], reach, size)
    # An overlap at a corner may still lie on an edge that the two share.
    facing = corner & edge
    edge[facing] = shapely.length(shapely.intersection(*shapely.boundary(shapes[pairs[:, facing]]))) > (
        2 * lengths[facing[overlapping]]
    )
    return pairs[:, edge]


def _share_outline(shapes: np.ndarray, pairs: np.ndarray, reach: float, size: float) -> np.ndarray:
    shared = shapely.relate_pattern(*shapes[pairs], "****1****")
    shared[~shared] = _run_together(shapes, pairs[:, ~shared], reach, size)
    return shared


def _run_together(shapes: np.ndarray, pairs: np.ndarray, reach: float, size: float) -> np.ndarray:
    """Whether the outline of one polygon stays within ``reach`` of the other for longer than at a corner."""
    involved, (one, other) = np.unique(pairs), pairs
    grown, outline = np.empty_like(shapes), np.empty_like(shapes)
    grown[involved] = shapely.buffer(shapes[involved], reach, quad_segs=2)
    outline[involved] = shapely.boundary(shapes[involved])
    shared = np.maximum(
        shapely.length(shapely.intersection(outline[one], grown[other])),
        shapely.length(shapely.intersection(outline[other], grown[one])),
    )
    return shared > max(_CORNER_WIDTHS * reach, _SHORTEST_EDGE * size)


def _warn_of_overlaps(shapes: np.ndarray, pairs: np.ndarray, labels: pd.Index) -> None:
    bounds = shapely.bounds(shapes)
    pairs = pairs[:, (bounds[pairs[0]] != bounds[pairs[1]]).any(axis=1)]  # Repeats have their own warning.
    if pairs.size:
        warn(
            f"The polygons {name_some(labels[np.unique(pairs)].unique())} overlap widely, and count as neighbours. "
            "If they belong to separate maps, such as years or levels of a hierarchy, set groups= to the column "
            "that tells them apart.",
            DataWarning,
        )


_BRIDGING = (
    "To bridge them, set tolerance= to the width of the gaps, in the units of the CRS or in metres for "
    "longitude and latitude."
)


def _warn_of_slivers(
    tree: shapely.STRtree, islands: np.ndarray, reach: float, size: float, labels: pd.Index
) -> bool:
    found, gaps = tree.query_nearest(
        tree.geometries[islands],
        max_distance=_WIDEST_SLIVER * size,
        return_distance=True,
        exclusive=True,
        all_matches=False,
    )
    if (apart := gaps > reach).any():
        names = name_some(labels[islands[found[0, apart]]].unique())
        warn(
            f"The polygons {names} are islands only because of narrow gaps (slivers). {_BRIDGING}",
            DataWarning,
        )
    return bool(apart.any())


def _warn_of_seams(tree: shapely.STRtree, pairs: np.ndarray, labels: pd.Index) -> None:
    """Point out unlinked polygons that face each other along a narrow, empty gap."""
    shapes = tree.geometries
    widest = _WIDEST_SEAM * np.sqrt(shapely.area(shapes))[pairs].min(axis=0)
    near = shapely.dwithin(*shapes[pairs], widest)
    tried = np.flatnonzero(near)[:: max(near.sum() // 2000, 1)]  # A sample is enough for a warning.
    pairs, widest = pairs[:, tried], widest[tried]
    one, other = shapes[pairs]
    facing = shapely.intersection(shapely.boundary(one), shapely.buffer(other, widest, quad_segs=2))
    seam = shapely.length(facing) > 2 * _CORNER_WIDTHS * widest
    middles = shapely.centroid(shapely.shortest_line(shapely.point_on_surface(facing[seam]), other[seam]))
    seam[np.flatnonzero(seam)[tree.query(middles, "intersects")[0]]] = False
    if seam.any():
        names = name_some(labels[np.unique(pairs[:, seam])].unique())
        warn(
            f"The polygons {names} are not linked to some that they face across narrow gaps (slivers or a seam). "
            + _BRIDGING,
            DataWarning,
        )
