"""Compact blocks that share chosen sites, such as the labelled ones, about evenly."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from geomrf.geometry.lattice import Lattice
from geomrf.geometry.partitions import blocks_around

_MOST_ANCHORS = 2000


def lattice_blocks(lattice: Lattice, anchors: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """For each site its block, out of up to ``count`` that share the sites ``anchors`` among them."""
    if lattice.stencil is None:
        return blocks_around(lattice.matrix, rng.permutation(anchors)[:count]) % count
    places = np.argwhere(lattice.stencil.mask)
    return point_blocks(places[anchors], places, count, rng)


def point_blocks(anchors: np.ndarray, places: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The same for coordinates, by k-means, whose borders tend to pass between training polygons."""
    anchors = anchors[rng.permutation(len(anchors))[:_MOST_ANCHORS]].astype(float)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # An empty block does no harm.
        centres, _ = kmeans2(anchors, anchors[:count], minit="matrix")
    return vq(places.astype(float), centres)[0]
