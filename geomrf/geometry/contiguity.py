"""Which polygons touch."""

import numpy as np
import pandas as pd
import shapely

from geomrf._errors import DataWarning, name_some, warn
from geomrf.geometry.proximity import check_pair_count


def touching_pairs(shapes: np.ndarray, queen: bool, tolerance: float, labels: pd.Index) -> np.ndarray:
    """Pairs of polygons that share an edge, or for ``queen`` a point, across gaps up to ``tolerance``.

    The shapes themselves are compared, so an edge needs no shared vertices. libpysal's builders do either
    that or a tolerance, but have no rook rule with a tolerance.
    """
    size = float(np.sqrt(np.median(shapely.area(shapes))))
    # A vertex on another polygon's slanted edge is only there up to rounding.
    reach = max(tolerance, 1e-7 * size)
    tree = shapely.STRtree(shapes)
    found, count = [], 0
    for first in range(0, len(shapes), 1000):
        near = tree.query(shapes[first : first + 1000], "dwithin", reach) + np.array([[first], [0]])
        found.append(near[:, near[0] < near[1]])
        check_pair_count(count := count + found[-1].shape[1])
    pairs = np.concatenate(found, axis=1)
    if not queen:
        keep = shapely.relate_pattern(*shapes[pairs], "****1****")
        doubtful = pairs[:, ~keep]
        involved, (one, other) = np.unique(doubtful), doubtful
        grown, outline = np.empty_like(shapes), np.empty_like(shapes)
        grown[involved] = shapely.buffer(shapes[involved], reach, quad_segs=2)
        outline[involved] = shapely.boundary(shapes[involved])
        shared = np.maximum(
            shapely.length(shapely.intersection(outline[one], grown[other])),
            shapely.length(shapely.intersection(outline[other], grown[one])),
        )
        keep[~keep] = shared > max(4 * reach, 1e-4 * size)  # At a corner, only about twice the reach is near.
        pairs = pairs[:, keep]
    _warn_of_slivers(tree, pairs, reach, size, labels)
    return pairs


def _warn_of_slivers(
    tree: shapely.STRtree, pairs: np.ndarray, reach: float, size: float, labels: pd.Index
) -> None:
    islands = np.setdiff1d(np.arange(len(labels)), pairs)
    found, gaps = tree.query_nearest(
        tree.geometries[islands],
        max_distance=0.05 * size,
        return_distance=True,
        exclusive=True,
        all_matches=False,
    )
    if (apart := gaps > reach).any():
        warn(
            f"The polygons {name_some(labels[islands[found[0, apart]]])} are islands only because of narrow "
            "gaps (slivers). To bridge them, set tolerance= to the width of the gaps, in the units of the CRS "
            "or in metres for longitude and latitude.",
            DataWarning,
        )
