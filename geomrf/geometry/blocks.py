"""Chunked bands as overlapping blocks, each small enough for memory."""

import uuid
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

#: A site's pseudo-score involves its neighbours, and its variance involves their scores.
HALO = 2
#: A raster up to this size keeps its own chunks. A larger one is cut along the tiles of a GeoTIFF.
MOST_CELLS_AS_CHUNKED = 4_000_000
_SIDE = 512
_MOST_SMALL_BLOCKS = 400
_READ_CACHE_MB = 128  # GDAL would otherwise keep a twentieth of the machine's memory in tiles read once.


class Blocks:
    """North-up bands, stacked and cut into blocks with a halo: NaN beyond the edge, or the far side of a torus."""

    def __init__(self, bands: list[Any], wraps: tuple[bool, bool], halo: int = HALO) -> None:
        import dask.array as da

        shape = bands[0].shape
        chunks = next(
            (band.chunks for band in bands if hasattr(band, "chunks")), tuple((size,) for size in shape)
        )
        if shape[0] * shape[1] > MOST_CELLS_AS_CHUNKED:
            chunks = (_SIDE, _SIDE)
        elif len(chunks[0]) * len(chunks[1]) > _MOST_SMALL_BLOCKS:
            chunks = tuple(max(-(-size // 16), 64) for size in shape)
        dtype = np.result_type(np.float32, *(band.dtype for band in bands))
        stack = da.stack([da.asarray(band).rechunk(chunks).astype(dtype) for band in bands]).rechunk({0: -1})
        self.depth = tuple(min(halo, size) for size in shape)
        edges = {axis: "periodic" if wrap else np.nan for axis, wrap in enumerate(wraps, 1)}
        self._padded = da.overlap.overlap(
            stack, {0: 0, **dict(enumerate(self.depth, 1))}, {0: "none", **edges}
        )

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of blocks down and across."""
        return self._padded.numblocks[1:]

    def apply(self, function: Callable[..., Any], *, located: bool = False) -> list[Any]:
        """One pass over the raster on Dask's current scheduler, with a small result per block, row by row.

        With ``located``, the function also gets the row and column at which the block's halo begins.
        """
        import dask

        starts = [
            (np.cumsum([0, *np.subtract(sizes[:-1], 2 * halo)]) - halo).tolist()
            for sizes, halo in zip(self._padded.chunks[1:], self.depth, strict=True)
        ]
        pairs = zip(self._padded.to_delayed().ravel(), product(*starts), strict=True)
        return compute([dask.delayed(function)(block, *[corner] * located) for block, corner in pairs])

    def load(self, number: int) -> np.ndarray:
        """One block, by its place in the results of `apply`."""
        return self._padded.blocks[(0, *divmod(number, self.counts[1]))].compute()

    def lazily(self, function: Callable[[np.ndarray], np.ndarray], count: int, dtype: type = float) -> Any:
        """The lazy raster of ``count`` bands that ``function`` gives for the core of each block."""
        cores = [
            tuple(size - 2 * depth for size in sizes)
            for sizes, depth in zip(self._padded.chunks[1:], self.depth, strict=True)
        ]
        name = f"geomrf-{uuid.uuid4().hex}"
        meta: np.ndarray = np.empty((0, 0, 0), dtype)
        return self._padded.map_blocks(function, chunks=((count,), *cores), meta=meta, dtype=dtype, name=name)


def compute(tasks: list[Any]) -> list[Any]:
    """Lazy values, computed together so that they share what they read."""
    import dask
    import rasterio

    with rasterio.Env(GDAL_CACHEMAX=_READ_CACHE_MB << 20):
        return list(dask.compute(*tasks))


def core_of(block: np.ndarray, depth: tuple[int, ...]) -> tuple[slice, ...]:
    """The part of a block's last two axes that is not halo."""
    return tuple(slice(halo, size - halo) for size, halo in zip(block.shape[-2:], depth, strict=True))
