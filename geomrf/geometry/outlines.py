"""Bounding the work on polygons with very many vertices or holes."""

import numpy as np
import shapely

from geomrf._errors import DataWarning, LimitError, warn

#: Checking, joining and triangulating so many takes a few seconds.
MOST_VERTICES = 200_000
#: How far an outline may be moved, as shares of its extent. The first is what rounding may do anyway.
_TOLERANCES = (1e-6, 1e-5, 1e-4)
_LONGEST_OUTLINE = 1000  # Extents. Indexing an outline takes time in proportion to its length.
_MOST_HOLES = 500  # The time to triangulate a polygon grows with the square of their number.
_RUN = 500  # Vertices that are simplified together.


def thinned(parts: np.ndarray) -> tuple[np.ndarray, float]:
    """Polygons with few enough vertices, perhaps invalid, and the share of their extent by which they moved."""
    count = shapely.get_num_coordinates(parts).sum()
    if count <= MOST_VERTICES:
        return parts, 0.0
    extent = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0).max()
    rings, owners = shapely.get_rings(parts, return_index=True)
    shells = np.diff(owners, prepend=-1) > 0
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    short = shapely.length(rings).sum() < _LONGEST_OUTLINE * extent
    for tolerance in _TOLERANCES:
        kept = _simplified(corners, ring, tolerance * extent)
        whole = np.bincount(ring[kept], minlength=len(rings)) > 3
        whole &= whole[shells][owners]
        kept &= whole[ring]
        if short and 0 < kept.sum() <= MOST_VERTICES / 2:  # What is left is all jagged, and so slower.
            break
    else:
        raise LimitError(
            f"The window has {count:,} vertices, and too many of them matter at {_TOLERANCES[-1]:g} of its width; "
            f"the limit is {MOST_VERTICES:,}. Generalise it, for example with simplify({extent / 1000:.2g}) and by "
            "dropping tiny holes and parts."
        )
    if tolerance > _TOLERANCES[0]:
        warn(
            f"The window has {count:,} vertices, and was simplified to {kept.sum():,}. That moves its outline by at "
            f"most {tolerance * extent:.2g} in the units of its CRS: check window_.",
            DataWarning,
        )
    rings = shapely.linearrings(corners[kept], indices=np.unique(ring[kept], return_inverse=True)[1])
    return shapely.polygons(rings, indices=np.unique(owners[whole], return_inverse=True)[1]), tolerance


def triangles_of(shape: shapely.Geometry) -> np.ndarray:
    """The triangles of a valid polygon or multipolygon."""
    parts = shapely.get_parts(shape)
    holed = shapely.get_num_interior_rings(parts) > _MOST_HOLES
    if not holed.any():
        return shapely.get_parts(shapely.constrained_delaunay_triangles(shape))
    found = [shapely.get_parts(shapely.constrained_delaunay_triangles(parts[~holed]))]
    for part in parts[holed]:
        low, high = np.reshape(part.bounds, (2, 2))
        half = np.where(np.arange(2) == np.argmax(high - low), (high - low) / 2, 0)
        middle = low + half
        boxes = shapely.box(*low, *np.where(half > 0, middle, high)), shapely.box(*middle, *high)
        pieces = shapely.get_parts(shapely.intersection(part, boxes))
        found.append(triangles_of(shapely.multipolygons(pieces[shapely.area(pieces) > 0])))
    return np.concatenate(found)


def _simplified(corners: np.ndarray, ring: np.ndarray, tolerance: float) -> np.ndarray:
    """Which vertices Douglas and Peucker's rule keeps.

    It runs on short open runs of each ring: on whole polygons GEOS checks validity, and may take quadratic time.
    """
    first = np.flatnonzero((np.diff(ring, prepend=-1) > 0) | (np.arange(len(ring)) % _RUN == 0))
    last = np.append(first[1:], len(ring)) - 1
    run = np.repeat(np.arange(len(first)), last - first + 1)
    long = (last > first)[run]
    numbered = np.column_stack([corners, np.arange(len(ring))])[long]
    lines = shapely.linestrings(numbered, indices=np.unique(run[long], return_inverse=True)[1])
    kept = ~long
    simple = shapely.simplify(lines, tolerance, preserve_topology=False)
    kept[shapely.get_coordinates(simple, include_z=True)[:, 2].astype(np.int64)] = True
    kept[first] = kept[last] = True
    return kept
