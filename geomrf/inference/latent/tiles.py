"""A grid cut into equal tiles, and results on overlapping tiles blended into one map."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from geomrf.inference.tasks import progress_bar, run_tasks

Window = tuple[slice, slice]

# A narrower strip costs as much as one of this width, because of the margins of its mesh.
NARROWEST = 20


class Run(NamedTuple):
    """The options ``n_jobs`` and ``progress``."""

    n_jobs: int | None = None
    show: bool | str = False


SERIAL = Run()


class Axis(NamedTuple):
    """Equal spans along one axis. Without an overlap the last may pass the end."""

    length: int
    side: int
    overlap: int
    starts: list[int]

    @classmethod
    def cut(cls, length: int, longest: int, overlap: int) -> "Axis":
        """The fewest spans of at most ``longest`` cells that overlap by at least ``overlap``."""
        count = max(-(-(length - overlap) // (longest - overlap)), 1)
        side = -(-(length + (count - 1) * overlap) // count)
        last = length - side if overlap else side * (count - 1)
        return cls(length, side, overlap, np.linspace(0, last, count).round().astype(int).tolist())

    def weights(self, start: int) -> np.ndarray:
        """The share of a span at each of its cells. It falls smoothly to zero at an end inside the grid."""
        total = np.zeros(self.length)
        for other in self.starts:
            total[other : other + self.side] += self._taper(other)
        return self._taper(start) / total[start : start + self.side]

    def _taper(self, start: int) -> np.ndarray:
        rise = np.sin(np.minimum((np.arange(self.side) + 0.5) / max(self.overlap, 0.5), 1) * np.pi / 2) ** 2
        return (rise if start else 1) * (
            rise[::-1] if start + self.side < self.length else np.ones(self.side)
        )


class Tiling(NamedTuple):
    """Tiles of one shape, row by row."""

    rows: Axis
    columns: Axis

    @classmethod
    def cut(cls, shape: tuple[int, int], side: int, overlap: int = 0) -> "Tiling":
        """Tiles of at most ``side`` squared cells: squares, or longer ones if the grid is a narrow strip."""
        longest = max(side, side**2 // max(min(shape), NARROWEST))
        return cls(*(Axis.cut(length, longest, overlap) for length in shape))

    @property
    def shape(self) -> tuple[int, int]:
        """That of a tile."""
        return self.rows.side, self.columns.side

    @property
    def windows(self) -> list[Window]:
        """The rows and columns of each tile."""
        spans = [[slice(start, start + axis.side) for start in axis.starts] for axis in self]
        return list(product(spans[0], spans[1]))

    def spread(self, weights: np.ndarray, count: int) -> list[Window]:
        """At most ``count`` tiles from all over the grid: a systematic sample in proportion to ``weights``."""
        rows, columns = np.divmod(np.arange(len(weights)), len(self.columns.starts))
        # Along Morton's curve, which finishes each quarter of the grid before the next.
        keys = sum((2 * (rows >> bit & 1) + (columns >> bit & 1)) << 2 * bit for bit in range(24))
        order = np.argsort(keys)
        left = weights[order].astype(float)
        chosen = []
        for share in (np.arange(count) + 0.5) / count:
            if left.any():
                place = np.searchsorted(np.cumsum(left), share * left.sum())
                chosen.append(order[place])
                left[place] = 0
        windows = self.windows
        return [windows[number] for number in sorted(chosen)]


def is_lazy(stack: Any) -> bool:
    """Whether ``stack`` is a Dask array."""
    return hasattr(stack, "dask")


def padded(block: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Bands filled out with NaN to a tile's shape."""
    short = [(0, 0), (0, shape[0] - block.shape[1]), (0, shape[1] - block.shape[2])]
    return np.pad(block, short, constant_values=np.nan)


def apply(
    function: Callable[[np.ndarray], Any], stack: Any, windows: Sequence[Window], run: Run = SERIAL
) -> list[Any]:
    """``function`` of each window of a stack of bands; on Dask's current scheduler if the stack is lazy."""
    blocks = [stack[:, rows, columns] for rows, columns in windows]
    if not is_lazy(stack):
        return list(run_tasks(function, blocks, n_jobs=run.n_jobs, show=run.show, description="Tiles"))
    import dask

    return list(dask.compute(*map(dask.delayed(function), blocks)))


def blend(
    function: Callable[[np.ndarray], np.ndarray], count: int, stack: Any, tiling: Tiling, run: Run = SERIAL
) -> Any:
    """The weighted mean over tiles of the ``count`` bands that ``function`` gives for each; lazy if the stack is."""
    if is_lazy(stack):
        return _blend_lazily(function, count, stack, tiling)
    result = np.zeros((count, *stack.shape[1:]))
    windows = tiling.windows
    across = len(tiling.columns.starts)
    with progress_bar(run.show, "Tiles", len(windows)) as bar:
        for first in range(0, len(windows), across):
            row = windows[first : first + across]
            for (rows, columns), bands in zip(row, apply(function, stack, row, Run(run.n_jobs)), strict=True):
                result[:, rows, columns] += _weighted(bands, tiling, (rows, columns))
            bar.update(across)
    return result


def _weighted(bands: np.ndarray, tiling: Tiling, window: Window) -> np.ndarray:
    return bands * np.outer(tiling.rows.weights(window[0].start), tiling.columns.weights(window[1].start))


def _blend_lazily(
    function: Callable[[np.ndarray], np.ndarray], count: int, stack: Any, tiling: Tiling
) -> Any:
    """Each chunk runs from one tile's corner to the next, and adds up the tiles that reach into it."""
    import dask
    import dask.array as da

    tiles = {
        (rows.start, columns.start): dask.delayed(_weighted)(
            dask.delayed(function)(stack[:, rows, columns]),
            dask.delayed(tiling, traverse=False),
            (rows, columns),
        )
        for rows, columns in tiling.windows
    }

    def chunks(axis: Axis) -> list[tuple[int, int, list[int]]]:
        sizes = np.diff([*axis.starts, axis.length]).tolist()
        return [
            (start, size, [other for other in axis.starts if other <= start < other + axis.side])
            for start, size in zip(axis.starts, sizes, strict=True)
        ]

    grid = []
    for top, height, above in chunks(tiling.rows):
        row = []
        for left, width, before in chunks(tiling.columns):
            parts = [tiles[i, j][:, top - i :, left - j :] for i, j in product(above, before)]
            total = dask.delayed(_add_at_corner)(parts, (count, height, width))
            row.append(da.from_delayed(total, (count, height, width), float))
        grid.append(row)
    return da.block(grid)


def _add_at_corner(parts: list[np.ndarray], shape: tuple[int, int, int]) -> np.ndarray:
    total = np.zeros(shape)
    for part in parts:
        total[:, : part.shape[1], : part.shape[2]] += part[:, : shape[1], : shape[2]]
    return total
