"""Spatial blocks of a lattice: several partitions, whose blocks overlap so that no one cut matters."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from geomrf.geometry.lattice import DIRECTIONS, Lattice, Stencil

_BLOCK_LIMITS = (4, 100)  # A hundred give errors to 6%. Beyond that, larger blocks are worth more than more.
_GRAPH_PARTITION_LIMITS = (2, 6)
_SITES_IN_ALL_PARTITIONS = 300_000


class Partitions(NamedTuple):
    """Several partitions into blocks of about one size."""

    #: A row for each block of each partition, which marks its tiles.
    members: sparse.csr_array
    n_partitions: int
    #: The share of the links that a partition cuts.
    cut: float


class GridBlocks:
    """Blocks of a grid with ``n_sites`` sites, as squares of tiles. The tiles are as square as the grid allows."""

    def __init__(self, stencil: Stencil, n_sites: int) -> None:
        shape = np.array(stencil.mask.shape)
        area = n_sites / _block_count(n_sites) / 4
        narrow = min(np.sqrt(area), shape.min() / 2)
        self.sides = np.maximum(np.rint(np.where(shape == shape.min(), narrow, area / narrow)), 1).astype(int)
        self.counts = -(-shape // self.sides)
        steps = np.abs([step for name in stencil.neighborhood.directions for step in DIRECTIONS[name]])
        self.steps = steps[(steps < shape).all(axis=1)]

    def tiles(self, lattice: Lattice, corner: tuple[int, int] = (0, 0)) -> sparse.csc_array:
        """The matrix that sums by tile, for the grid or for the chunk of it that begins at ``corner``."""
        assert lattice.stencil is not None
        mask = lattice.stencil.mask
        rows, columns = (  # A halo may lie beyond the grid.
            (corner[axis] + np.arange(mask.shape[axis])) // self.sides[axis] % self.counts[axis]
            for axis in (0, 1)
        )
        return _indicators(np.add.outer(rows * self.counts[1], columns)[mask], self.counts.prod())

    def partitions(self, width: int) -> Partitions:
        """Every square of tiles that is ``width`` times as wide as the usual two."""
        span = 2 * width
        down, across = (np.tri(n + span - 1, n) - np.tri(n + span - 1, n, -span) for n in self.counts)
        kept = np.prod(1 - self.steps / (span * self.sides), axis=1).mean()
        return Partitions(sparse.kron(sparse.coo_array(down), across, "csr"), span**2, float(1 - kept))


class GraphBlocks(NamedTuple):
    """Blocks of a graph, whose tiles are its sites."""

    lattice: Lattice

    def tiles(self, lattice: Lattice) -> sparse.csc_array:
        """The matrix that sums by tile."""
        return sparse.eye_array(len(lattice), format="csc")

    def partitions(self, width: int) -> Partitions:
        """Blocks around scattered sites."""
        weights, size, rng = self.lattice.matrix, len(self.lattice), np.random.default_rng(0)
        links = weights.tocoo()
        parts, cuts = [], []
        for _ in range(np.clip(_SITES_IN_ALL_PARTITIONS // size, *_GRAPH_PARTITION_LIMITS)):
            centres = rng.choice(size, np.clip(_block_count(size) // width**2, 1, size), replace=False)
            labels = blocks_around(weights, centres)
            parts.append(_indicators(labels, labels.max() + 1))
            cuts.append(np.mean(labels[links.row] != labels[links.col]))
        return Partitions(sparse.vstack(parts, "csr"), len(parts), float(np.mean(cuts)))


def spatial_blocks(lattice: Lattice) -> GridBlocks | GraphBlocks:
    """Those that suit the lattice."""
    return GraphBlocks(lattice) if lattice.stencil is None else GridBlocks(lattice.stencil, len(lattice))


def blocks_around(weights: sparse.csr_array, centres: np.ndarray) -> np.ndarray:
    """Number the sites by the centre that is fewest links away. A component without one is a block of its own."""
    nearest = dijkstra(weights, True, centres, True, unweighted=True, min_only=True)[2]
    components = connected_components(weights, directed=False)[1]
    return np.unique(np.where(nearest < 0, len(nearest) + components, nearest), return_inverse=True)[1]


def _block_count(n_sites: int) -> int:
    """Blocks grow in number and in size alike, which balances the noise of their variance against its bias."""
    return int(np.clip(np.sqrt(n_sites) / 1.5, *_BLOCK_LIMITS))


def _indicators(labels: np.ndarray, count: int) -> sparse.csc_array:
    return sparse.csc_array((np.ones(len(labels)), labels, np.arange(len(labels) + 1)), (count, len(labels)))
