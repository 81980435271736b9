"""The bands that are classified: on a raster that is taken in tiles, or on any lattice that is taken whole."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.geometry.blocks import Blocks, compute, core_of
from geomrf.geometry.columns import as_classes, as_numbers
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.neighbors import build_lattice, check_neighbor_options
from geomrf.geometry.regular import stencil_of
from geomrf.geometry.sites import RasterSites, Sites
from geomrf.inference.tasks import run_tasks
from geomrf.lattice.data.reading import MOST_SITES, Spec, read_groups
from geomrf.lattice.families.potts.hidden.blocking import lattice_blocks, point_blocks
from geomrf.lattice.families.potts.hidden.propagation import ROUNDS

_TILE = 512
_MOST_CELLS_READ = 2_000_000  # At once, in search of windows that hold data.

#: From a lattice and its features, with a row for each site, to results with a column for each site.
SiteFunction = Callable[[Lattice, np.ndarray], np.ndarray]


class Patch(NamedTuple):
    """Sites with their bands: all of a scene, or windows of it. The lattice's positions are those in the scene."""

    lattice: Lattice
    #: By site and band.
    features: np.ndarray
    #: The sites that lie well inside their window.
    core: np.ndarray
    #: How many rows or cells among them are no site because they lack some of the bands, but not all.
    n_partial: int


class Sampling(NamedTuple):
    """How a raster of more than ``most`` cells is cut into windows: squares of ``side``, with a ``margin``."""

    most: int
    side: int
    margin: int


@dataclass(frozen=True, eq=False)
class WholeScene:
    """A table, or a raster whose links are not those of a plain grid."""

    sites: Sites
    names: list[Hashable]
    patch: Patch

    @property
    def description(self) -> str:
        """The neighbourhood in words."""
        return f"{self.patch.lattice.description}; {self.patch.lattice.census()}"

    def whole(self) -> Patch:
        """All the sites."""
        return self.patch

    def sample(self, sampling: Sampling, rng: np.random.Generator, near: np.ndarray | None = None) -> Patch:
        """The sites on which constants are estimated."""
        return self.patch

    def features_at(self, positions: np.ndarray) -> np.ndarray:
        """The bands of some rows or cells, with NaN for those that are no site."""
        sites = self._site_numbers[positions]
        return np.where(sites[:, None] >= 0, self.patch.features[sites], np.nan)

    def blocks(
        self, anchors: np.ndarray, positions: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        """For each of ``positions`` its block, out of ``count`` that share the ``anchors`` among them."""
        sites = self._site_numbers
        return lattice_blocks(self.patch.lattice, np.sort(sites[anchors]), count, rng)[sites[positions]]

    def evaluate(
        self, function: SiteFunction, count: int, n_jobs: int | None, show: bool | str
    ) -> np.ndarray:
        """The ``count`` results of ``function`` for each row or cell of the input; NaN where there is no site."""
        stack = np.full((count, len(self.sites.index)), np.nan, np.float32)
        stack[:, self.patch.lattice.positions] = function(self.patch.lattice, self.patch.features)
        return stack

    def pick(self, stack: np.ndarray, layers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """From results of `evaluate`, one layer's value at each of some rows or cells."""
        return stack[layers, positions]

    def holding(self, stack: np.ndarray) -> Self:
        """The same sites, with results of `evaluate` as their bands."""
        return replace(self, patch=self.patch._replace(features=stack[:, self.patch.lattice.positions].T))

    def equals(self, other: "Scene") -> bool:
        """Whether ``other`` has the same bands on the same sites."""
        return (
            isinstance(other, WholeScene)
            and self.sites.same_as(other.sites)
            and np.array_equal(self.patch.lattice.positions, other.patch.lattice.positions)
            and np.array_equal(self.patch.features, other.patch.features)
        )

    @property
    def _site_numbers(self) -> np.ndarray:
        numbers = np.full(len(self.sites.index), -1)
        numbers[self.patch.lattice.positions] = np.arange(len(self.patch.lattice))
        return numbers


@dataclass(frozen=True, eq=False)
class TiledScene:
    """A raster with rook or queen neighbours. Its methods are those of `WholeScene`, and chunked bands stay lazy."""

    sites: RasterSites
    names: list[Hashable]
    #: North up and decoded.
    bands: list[Any]
    queen: bool

    @property
    def description(self) -> str:
        return "{} on a {:,} x {:,} grid".format("queen" if self.queen else "rook", *self.sites.grid.shape)

    @property
    def _is_lazy(self) -> bool:
        return any(hasattr(band, "dask") for band in self.bands)

    @property
    def _dtype(self) -> np.dtype:
        return np.result_type(np.float32, *(band.dtype for band in self.bands))

    def whole(self) -> Patch:
        _check_size(self.sites)
        block = np.array(compute(self.bands) if self._is_lazy else self.bands, self._dtype)
        lattice, features = _read_block(self.queen, block)
        return Patch(
            lattice, features, np.ones(len(lattice), bool), _count_partial(np.moveaxis(block, 0, -1))
        )

    def sample(self, sampling: Sampling, rng: np.random.Generator, near: np.ndarray | None = None) -> Patch:
        """All of a small raster. Of a large one, random windows: around the cells ``near``, if they are given."""
        height, width = self.sites.grid.shape
        if height * width <= sampling.most:
            return self.whole()
        side, margin = sampling.side, sampling.margin
        across = -(-width // side)
        if near is None:
            squares = rng.permutation(-(-height // side) * across)
        else:
            squares = rng.permutation(np.unique(near // width // side * across + near % width // side))
        # A further row and column, which stay blank, keep the windows apart.
        steps = np.arange(-margin, side + margin + 1)
        size = len(steps) ** 2
        cells, features = [], []
        wanted, done, n_partial = sampling.most, 0, 0
        while wanted >= size and done < len(squares):
            batch = squares[done : done + min(wanted // size + done, _MOST_CELLS_READ // size)]
            done += len(batch)
            rows = (batch // across * side)[:, None, None] + steps[:, None]
            columns = (batch % across * side)[:, None, None] + steps
            inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
            inside[:, -1] = inside[:, :, -1] = False
            found = np.where(inside, rows * width + columns, -1)
            values = self.features_at(found[inside])
            complete = ~np.isnan(values).any(axis=1)
            found[inside] = np.where(complete, found[inside], -1)
            n_partial += _count_partial(values)
            counts = np.sum(found >= 0, axis=(1, 2))
            kept = (counts > 0) & (np.cumsum(counts) <= wanted)
            cells.append(found[kept])
            features.append(values[complete][: counts[kept].sum()])
            wanted -= counts[kept].sum()
        return _mosaic(np.concatenate(cells), np.concatenate(features), sampling, self.queen)._replace(
            n_partial=n_partial
        )

    def features_at(self, positions: np.ndarray) -> np.ndarray:
        where = np.divmod(positions, self.sites.grid.shape[1])
        columns = [band.vindex[where] if hasattr(band, "dask") else band[where] for band in self.bands]
        if self._is_lazy:
            columns = compute(columns)
        return _finite(np.array(columns, self._dtype).T)

    def blocks(
        self, anchors: np.ndarray, positions: np.ndarray, count: int, rng: np.random.Generator
    ) -> np.ndarray:
        width = self.sites.grid.shape[1]
        known, wanted = (np.column_stack(np.divmod(cells, width)) for cells in (anchors, positions))
        return point_blocks(known, wanted, count, rng)

    def evaluate(self, function: SiteFunction, count: int, n_jobs: int | None, show: bool | str) -> Any:
        """The result has the shape of the grid, and does not depend on the tiles."""
        on_block = partial(_on_block, function, count, self.queen)
        if self._is_lazy:
            blocks = Blocks(self.bands, (False, False), ROUNDS)
            return blocks.lazily(partial(_on_core, on_block, blocks.depth), count, np.float32)
        height, width = self.sites.grid.shape
        stack = np.empty((count, height, width), np.float32)
        tiles = list(product(_spans(height), _spans(width)))
        views = [[band[rows.padded, columns.padded] for band in self.bands] for rows, columns in tiles]
        results = run_tasks(on_block, views, n_jobs=n_jobs, show=show, description="Classifying")
        for rows, columns in reversed(tiles):
            stack[:, rows.own, columns.own] = results.pop()[:, rows.core, columns.core]
        return stack

    def pick(self, stack: Any, layers: np.ndarray, positions: np.ndarray) -> np.ndarray:
        where = (layers, *np.divmod(positions, self.sites.grid.shape[1]))
        return np.asarray(stack.vindex[where] if self._is_lazy else stack[where])

    def holding(self, stack: Any) -> Self:
        return replace(self, bands=list(stack))

    def equals(self, other: "Scene") -> bool:
        return (
            isinstance(other, TiledScene)
            and self.sites.same_as(other.sites)
            and all(
                np.all((one == two) | (np.isnan(one) & np.isnan(two)))
                for one, two in zip(self.bands, other.bands, strict=True)
            )
        )


Scene = WholeScene | TiledScene


def read_scene(sites: Sites, names: list[Hashable], links: Spec, fitted: Scene | None = None) -> Scene:
    """The bands ``names``. A site that lacks one is left out. New data are linked as the ``fitted`` ones were."""
    neighbors, boundary, tolerance = links.neighbors, links.boundary, links.tolerance
    check_neighbor_options(neighbors, boundary, tolerance)
    plain = (
        isinstance(neighbors, str) and neighbors != "delaunay" and boundary == "free" and links.groups is None
    )
    if isinstance(sites, RasterSites) and plain:
        if not any(band.chunks for band in sites.bands.values()):
            _check_size(sites)
        bands = [sites.band(name) for name in names]
        if all(band.dtype.kind in "biuf" for band in bands):
            return TiledScene(sites, names, bands, neighbors == "queen")
    _check_size(sites)
    features = np.column_stack([as_numbers(sites.column(name)) for name in names])
    if not (keep := ~np.isnan(features).any(axis=1)).any():
        raise InputError(f"None of the {sites.noun} of X has a value in every band.")
    known = (fitted.sites, fitted.patch.lattice) if isinstance(fitted, WholeScene) else None
    groups = read_groups(sites, links)
    if isinstance(sites, RasterSites) and groups is not None:
        keep &= as_classes(groups)[0] >= 0
    lattice = build_lattice(sites, keep, neighbors, boundary, tolerance, known, groups=groups)
    return WholeScene(
        sites,
        names,
        Patch(lattice, features[lattice.positions], np.ones(len(lattice), bool), _count_partial(features)),
    )


def _mosaic(cells: np.ndarray, features: np.ndarray, sampling: Sampling, queen: bool) -> Patch:
    """Windows side by side, as one grid. ``cells`` is -1 where a window has no site, and the others have features."""
    count, size, _ = cells.shape
    is_site = cells >= 0
    core = np.zeros(cells.shape, bool)
    inner = slice(sampling.margin, sampling.margin + sampling.side)
    core[:, inner, inner] = True
    across = max(_TILE // size, 1)
    numbers = np.full((max(-(-count // across), 1) * across, size, size), -1)
    numbers[:count][is_site] = np.arange(len(features))
    numbers = numbers.reshape(-1, across, size, size).swapaxes(1, 2).reshape(-1, across * size)
    order = numbers[numbers >= 0]
    lattice = Lattice(cells[is_site][order], stencil_of(numbers >= 0, queen, False))
    return Patch(lattice, features[order], core[is_site][order], 0)


class _Span(NamedTuple):
    """A tile along one axis: its place, that with its halo, and the first within the second."""

    own: slice
    padded: slice
    core: slice


def _spans(size: int) -> list[_Span]:
    cuts = np.linspace(0, size, -(-size // _TILE) + 1).astype(int).tolist()
    spans = []
    for begin, end in zip(cuts, cuts[1:], strict=False):
        start = max(begin - ROUNDS, 0)
        spans.append(_Span(slice(begin, end), slice(start, end + ROUNDS), slice(begin - start, end - start)))
    return spans


def _check_size(sites: Sites) -> None:
    if len(sites.index) > MOST_SITES:
        raise LimitError(
            f"This needs all {len(sites.index):,} {sites.noun} of X in memory, where the limit is {MOST_SITES:,}. "
            "Take a part, or open it with chunks=, which lifts the limit on maps with rook or queen neighbours."
        )


def _count_partial(features: np.ndarray) -> int:
    absent = np.isnan(features)
    return int(np.sum(absent.any(axis=-1) & ~absent.all(axis=-1)))


def _finite(features: np.ndarray) -> np.ndarray:
    if np.isinf(features).any():
        raise InputError("A band holds inf, as a ratio of bands may. Correct it, or set it to NaN.")
    return features


def _read_block(queen: bool, block: np.ndarray) -> tuple[Lattice, np.ndarray]:
    mask = ~np.isnan(block).any(axis=0)
    features = np.compress(mask.ravel(), block.reshape(len(block), -1), axis=1).T
    return Lattice(np.flatnonzero(mask), stencil_of(mask, queen, False)), _finite(features)


def _on_block(function: SiteFunction, count: int, queen: bool, bands: Any) -> np.ndarray:
    block = np.array(bands, np.result_type(np.float32, *(band.dtype for band in bands)))
    lattice, features = _read_block(queen, block)
    stack = np.full((count, *block.shape[1:]), np.nan, np.float32)
    if len(lattice):
        for band, values in zip(stack, function(lattice, features), strict=True):
            band.ravel()[lattice.positions] = values
    return stack


def _on_core(
    on_block: Callable[[np.ndarray], np.ndarray], depth: tuple[int, ...], block: np.ndarray
) -> np.ndarray:
    return np.ascontiguousarray(on_block(block)[(slice(None), *core_of(block, depth))])
