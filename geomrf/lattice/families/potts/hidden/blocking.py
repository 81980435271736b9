"""Compact blocks of sites, for holding labels out and for standard errors."""

import warnings

import numpy as np
from scipy import sparse
from scipy.cluster.vq import kmeans2, vq
from scipy.sparse.csgraph import connected_components, dijkstra

from geomrf.geometry.lattice import Lattice

_MOST_ANCHORS = 2000


def lattice_blocks(lattice: Lattice, anchors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each site its block, out of up to ``count`` that share the sites ``anchors`` among them."""
    if lattice.stencil is None:
        return _graph_blocks(lattice.matrix, anchors, count, rng)
    places = np.argwhere(lattice.stencil.mask)
    return point_blocks(places[anchors], places, count, rng)


def point_blocks(anchors: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The same for coordinates, by k-means, whose borders tend to pass between training polygons."""
    anchors = anchors[rng.permutation(len(anchors))[:_MOST_ANCHORS]].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # An empty block does no harm.
        centres, _ = kmeans2(anchors, anchors[:count], minit="matrix")
    return vq(places.astype(float), centres)[0]


def _graph_blocks(
    weights: sparse.csr_array, anchors: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The sites nearest to each of some random anchors. A component that has none goes to one block whole."""
    seeds = np.sort(rng.permutation(anchors)[:count])
    *_, nearest = dijkstra(weights, indices=seeds, return_predecessors=True, unweighted=True, min_only=True)
    components = connected_components(weights, directed=False)[1]
    return np.where(nearest >= 0, np.searchsorted(seeds, nearest), components % len(seeds))
