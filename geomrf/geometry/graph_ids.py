"""Matching a graph's ids to rows, and noticing when they describe other rows."""

import traceback
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.spatial import KDTree

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.columns import class_key
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.proximity import place_numbers
from geomrf.geometry.shapes import full_turn
from geomrf.geometry.sites import RasterSites, Sites
from geomrf.geometry.tables import has_geometry

_MOST_PROBES = 4000
_MOST_LINKS_PROBED = 60
#: A link that is longer than this many times the distance to the nearest site skips that site.
_SKIPPING = 1.2
#: The number and the share of misplaced sites that bridges and barriers in a correct graph do not reach.
_MISPLACED = (3, 0.005)


def locate(ids: pd.Index, index: pd.Index) -> np.ndarray:
    """The position among ``ids`` of each label, or -1. 1001, 1001.0 and "01001" are one id if no other is."""
    index = index.to_flat_index()
    found = ids.get_indexer(index)
    if (found < 0).any():
        keys = pd.Index([_id_key(value) for value in ids], tupleize_cols=False)
        own = pd.Index([_id_key(value) for value in index], tupleize_cols=False)
        if keys.is_unique and own.nunique() == index.nunique():
            return keys.get_indexer(own)
    return found


def graph_labels(ids: pd.Index, index: pd.Index) -> pd.Index:
    """The index, or that level of it which holds the graph's ids, as in a table by county and year."""
    if index.nlevels > 1 and (locate(ids, index[:1]) < 0).all():
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        if len(matching := [level for level in levels if (locate(ids, level) >= 0).all()]) == 1:
            return matching[0]
    return index


def missing_ids_error(ids: pd.Index, lacking: pd.Index, sites: Sites) -> InputError:
    """The error for rows that the graph does not have."""
    return InputError(
        f"The graph lacks the rows {name_some(lacking)}; its ids are {name_some(ids, 3)}. {_remedy(ids, sites)}"
    )


def warn_if_misaligned(ids: pd.Index, labels: pd.Index, lattice: Lattice, sites: Sites) -> None:
    """Warn if the ids match, but the ids themselves or the geometry show that they mean other rows."""
    found = locate(ids, labels)
    unused = len(ids) > len(np.unique(found[found >= 0]))
    shifted = unused and bool((found < 0).any())
    renumbered = unused and labels.equals(pd.RangeIndex(len(labels))) and not _is_a_fold()
    places = _places(sites, lattice.positions)
    if places is None:
        if not (shifted or renumbered):
            return
        evidence = (
            f"it has {len(ids):,} ids ({name_some(ids, 3)}), and X {len(labels):,} ({name_some(labels, 3)})"
        )
    else:
        probes, far, skipping = _odd_links(lattice.matrix, *places)
        odd = far | skipping if shifted or renumbered else far & skipping
        least = 1 if shifted or renumbered else _MISPLACED[0]
        if odd.sum() < max(least, _MISPLACED[1] * len(probes)):
            return
        names = name_some(sites.index[np.sort(lattice.positions[probes[odd]])], 3)
        evidence = f"it links the sites {names} to farther ones and not to those beside them"
    warn(
        f"The graph's ids may not describe these rows: {evidence}. That happens when rows are filtered or "
        f"sorted and then renumbered, or when one side counts from 1. {_remedy(ids, sites)}",
        DataWarning,
    )


def _is_a_fold() -> bool:
    """Whether cross-validation chose the rows. Its first fold cannot be told from renumbered rows by its ids."""
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "sklearn.model_selection._validation" in callers


def _id_key(value: Any) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_id_key, value))
    key = class_key(value)
    digits = key.removesuffix(".0")
    return digits.lstrip("0") if digits.isdecimal() else key


def _remedy(ids: pd.Index, sites: Sites) -> str:
    for name, column in () if isinstance(sites, RasterSites) else sites.table.items():
        plain = column.dtype.name != "geometry" and pd.api.types.is_scalar(column.iloc[0])
        if plain and _id_key(column.iloc[0]) in map(_id_key, ids):
            values = pd.Index(column.astype(str))
            if values.is_unique and (locate(ids, values) >= 0).all():
                return f"If {name!r} holds the ids, pass X.set_index({name!r}); or rebuild the graph from X."
    return "Give X the graph's ids with set_index, or rebuild the graph from X."


def _places(sites: Sites, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray | None] | None:
    """A point for each site, on the sphere for longitude and latitude, and its polygon; None if unknown."""
    polygons = None
    if isinstance(sites, RasterSites):
        xy, crs = sites.grid.centres(positions), sites.grid.crs
    elif has_geometry(sites.table):
        shapes, crs = np.asarray(sites.table.geometry.array)[positions], sites.table.crs
        xy = shapely.bounds(shapely.centroid(shapes))[:, :2]
        polygons = shapes if (shapely.get_dimensions(shapes) == 2).all() else None
    else:
        return None
    if crs is not None and crs.is_geographic:
        lon, lat = xy.T * 2 * np.pi / full_turn(crs)
        xy = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return (xy, polygons) if np.isfinite(xy).all(axis=1).sum() > 3 else None


def _odd_links(
    weights: sparse.csr_array, xy: np.ndarray, polygons: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some sites, whether each has a link past all nearby places, and whether its links skip the nearest.

    A torus or a ferry only adds far links, and a barrier only removes near ones. Wrong ids do both.
    """
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    place = np.full(len(xy), -1)
    place[placed] = place_numbers(xy[placed])
    first = placed[np.unique(place[placed], return_index=True)[1]]
    links = weights.tocoo()
    ends = place[np.array([links.row, links.col])]
    ends = ends[:, (ends >= 0).all(axis=0) & (ends[0] != ends[1])]
    linked = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(len(first),) * 2)
    degree = np.diff(linked.indptr)
    probes = np.flatnonzero((degree > 0) & (degree <= _MOST_LINKS_PROBED))
    if not len(probes):
        return probes, np.zeros(0, bool), np.zeros(0, bool)
    probes = probes[:: -(-len(probes) // _MOST_PROBES)]
    ranks = np.minimum(3 * degree[probes] + 4, np.maximum(len(first) // 2, degree[probes]))
    distances, nearby = KDTree(xy[first]).query(xy[first[probes]], np.arange(2, ranks.max() + 2))

    def touch(one: np.ndarray, other: np.ndarray, otherwise: bool) -> np.ndarray:
        if polygons is None:
            return np.full(len(one), otherwise)
        # Unlike intersects, a distance is defined for invalid polygons too.
        return shapely.distance(*polygons[first[np.array([one, other])]]) == 0

    probe, other = linked[probes].nonzero()
    lengths = np.linalg.norm(xy[first[probes[probe]]] - xy[first[other]], axis=1)
    beyond = lengths > _SKIPPING * distances[probe, ranks[probe] - 1]
    beyond[beyond] = ~touch(probes[probe[beyond]], other[beyond], False)
    longest = np.zeros(len(probes))
    np.maximum.at(longest, probe, lengths)
    closest, rank = np.nonzero(
        (distances <= 1.001 * distances[:, :1]) & (_SKIPPING * distances < longest[:, None])
    )
    pairs = probes[closest], nearby[closest, rank]
    lost = ~np.isin(pairs[0] * len(first) + pairs[1], probes[probe] * len(first) + other) & touch(
        *pairs, True
    )
    every = np.arange(len(probes))
    return first[probes], np.isin(every, probe[beyond]), np.isin(every, closest[lost])
