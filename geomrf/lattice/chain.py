"""A Markov chain for a pairwise field on any lattice, on the fastest kernel that the lattice allows."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from joblib import cpu_count

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice
from geomrf.lattice import graph_kernels, raster_kernels
from geomrf.lattice.raster_kernels import BLOCK_ROWS, LANES, Layout

_UPDATES_PER_CALL = 10_000_000  # Kernels return this often, so that Ctrl-C is seen.
_CELLS_PER_THREAD = 200_000  # With fewer, handing out a sweep takes longer than doing it.


def correlation_time(rows: np.ndarray) -> float:
    """Roughly the sweeps for one independent draw of the slowest statistic, from its lag-one correlation."""
    centred = rows - rows.mean(axis=0)
    lagged = np.sum(centred[1:] * centred[:-1], axis=0) / np.maximum(np.sum(centred**2, axis=0), 1e-300)
    worst = np.clip(lagged.max(), 0, 0.99)
    return float((1 + worst) / (1 - worst))


class _Chain:
    """The storage and the sweeps. Site i is pulled by ``field[i] + coupling * (W @ values)[i]``."""

    dtype: Any
    _outside: float

    def __init__(self, lattice: Lattice, rng: np.random.Generator, n_jobs: int | None = None) -> None:
        self.lattice, self.rng = lattice, rng
        self._layout: Layout | None = None
        self._slots: Any = slice(None)
        size, stencil = len(lattice), lattice.stencil
        # A vector sweep pays for every cell, so it loses to the graph's on a mostly empty grid.
        if stencil is not None and 10 * size >= stencil.mask.size:
            shape, wraps, cells = stencil.mask.shape, stencil.wraps, np.nonzero(stencil.mask)
            if shape[1] < min(shape[0], 4 * LANES):  # Long runs make better vectors.
                shape, wraps, cells = shape[::-1], wraps[::-1], cells[::-1]
            stride = -(-shape[1] // (2 * LANES)) * LANES + LANES
            self._layout = Layout(
                shape[0], shape[1], stride, bool(stencil.queen), bool(wraps[0]), bool(wraps[1])
            )
            self._slots = (2 * (cells[0] + 1) + cells[1] % 2) * stride + cells[1] // 2 + 1
            size = (shape[0] + 2) * 2 * stride
        workers = n_jobs or 1
        self._threads = min(workers if workers > 0 else cpu_count() + 1 + workers, size // _CELLS_PER_THREAD)
        self._real = np.float64 if self._layout is None else np.float32
        self._values = np.zeros(size, self.dtype or self._real)
        self._field = np.zeros(0, self._real)
        self._loadings = np.zeros((0, size), self._real)
        self._pull = (0.0, 0.0, 1.0)

    @property
    def values(self) -> np.ndarray:
        """A copy of the state, a value per site."""
        return self._values[self._slots].astype(self.dtype or float)

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._values[self._slots] = values
        if self._layout is not None:
            raster_kernels.mirror_edges(self._values, self._layout)

    def watch(self, loadings: np.ndarray) -> None:
        """Have `run` also report ``loadings.T @ values``, for loadings with a row per site."""
        if len(self._loadings) != loadings.shape[1]:
            self._loadings = np.zeros((loadings.shape[1], len(self._values)), self._real)
        for packed, column in zip(self._loadings, loadings.T, strict=True):
            packed[self._slots] = column

    def _set_field(self, field: np.ndarray | float) -> None:
        if self._layout is not None and self.dtype is not None and np.ndim(field) == 0:
            self._field = np.full(self._layout.stride, field, self._real)  # One run serves them all.
            return
        if len(self._field) != len(self._values):
            self._field = np.full(len(self._values), self._outside, self._real)
        self._field[self._slots] = field

    def run(self, n_sweeps: int, *, measure: bool = True) -> np.ndarray:
        """Sweep, with a row for each: the weighted products of neighbours, the squares, and those watched."""
        most = max(_UPDATES_PER_CALL // len(self._values), 1) * (1 if self._layout is None else 8)
        rows = [self._sweep(min(most, n_sweeps - done), measure) for done in range(0, n_sweeps, most)]
        return np.concatenate(rows) if rows else np.empty((0, 2 + len(self._loadings)))

    def _sweep(self, count: int, measure: bool) -> np.ndarray:
        state, width = (self._values, self._field, self._loadings), 2 + len(self._loadings)
        keys = self.rng.bit_generator.random_raw(count)
        if self._layout is None:
            out = np.empty((count * measure, width))
            graph_kernels.sweep(*state, self.lattice.lists, self._pull, keys, out)
            return out
        out = np.empty((count if measure else 1, -(-self._layout.rows // BLOCK_ROWS), width))
        if self._threads > 1:
            self._sweep_on_threads(self._layout, keys, measure, out)
        else:
            raster_kernels.sweep(*state, self._layout, self._pull, keys, measure, out)
        return out[: count * measure].sum(axis=1)

    def _sweep_on_threads(self, layout: Layout, keys: np.ndarray, measure: bool, out: np.ndarray) -> None:
        cuts = np.linspace(0, out.shape[1], self._threads + 1).round().astype(int).tolist()
        mine, *others = zip(cuts[:-1], cuts[1:], strict=True)
        # The pool lives for one call only, so that a fork never inherits it.
        with ThreadPoolExecutor(len(others)) as pool:
            for number in range(len(keys) + measure):
                update, key = number < len(keys), keys[min(number, len(keys) - 1)]
                head = (self._values, self._field, self._loadings, layout, self._pull, key)
                tail = (measure and number > 0, update, out[max(number - 1, 0) * measure])
                running = [pool.submit(raster_kernels.visit_blocks, *head, *part, *tail) for part in others]
                raster_kernels.visit_blocks(*head, *mine, *tail)
                for task in running:
                    task.result()
                if update:
                    raster_kernels.update_seams(self._values, self._field, layout, self._pull, key)


class SpinChain(_Chain):
    """Spins of -1 and 1, whose pull is the log odds of 1. It starts at random."""

    dtype, _outside = np.int8, 0.0

    def __init__(self, lattice: Lattice, rng: np.random.Generator, n_jobs: int | None = None) -> None:
        super().__init__(lattice, rng, n_jobs)
        self.scramble()
        self.aim(0.0, 0.0)

    def scramble(self) -> None:
        """Start afresh from independent spins."""
        self.values = 2 * self.rng.integers(2, size=len(self.lattice), dtype=np.int8) - 1
        self._since_cluster = 0

    def aim(self, field: np.ndarray | float, coupling: float) -> None:
        """Choose the distribution."""
        self._set_field(field)
        self._site_field, self._pull = field, (float(coupling), 0.0, 1.0)
        count = self.lattice.typical_count
        bond = np.tanh(abs(coupling) / 2 * self.lattice.typical_degree / max(count, 1))
        # How many further sites one site's influence reaches. The critical value is 1 on a tree or a dense
        # graph, and 1.24 to 1.34 on plane grids; a chain of sites has none, but stalls as its bonds stiffen.
        self._reach = float(bond * max(count - 1, 0))
        #: Whether single-site updates would stall, so that cluster updates are mixed in.
        self.stiff = bool(self._reach > (1.1 if count < 10 else 0.85) or bond > 0.55)

    def run(self, n_sweeps: int, *, measure: bool = True) -> np.ndarray:
        """As for any chain, with a cluster update every few sweeps where they are needed."""
        if not self.stiff or not n_sweeps:
            return super().run(n_sweeps, measure=measure)
        period = 2 if self._layout is None else 8  # About what balances their costs.
        field, rows = self._site_field + np.zeros(len(self.lattice)), []
        while n_sweeps:
            if self._since_cluster == 0:
                spins, key = self.values, np.uint64(self.rng.bit_generator.random_raw())
                graph_kernels.swendsen_wang(spins, field, self.lattice.lists, self._pull[0], key)
                self.values = spins
            count = min(period - self._since_cluster, n_sweeps)
            rows.append(self._sweep(count, measure))
            n_sweeps, self._since_cluster = n_sweeps - count, (self._since_cluster + count) % period
        return np.concatenate(rows)

    def burn_in(self) -> np.ndarray:
        """Sweep until the statistics stop drifting, and return those of the last stretch."""
        length = int(40 + 300 * min(self._reach, 1.2) ** 3) if not self.stiff else 400
        for _ in range(6):
            rows = self.run(length)
            middle, end = np.array_split(rows[length // 3 :, 0], 2)
            # Against the spread of single draws, so loose that it hardly selects among settled chains.
            if (
                abs(middle.mean() - end.mean()) <= 3 * np.sqrt(middle.var() + end.var())
                or len(self.lattice) < 100
            ):
                break
            length *= 2
        else:
            warn("The sampler was still drifting after its burn-in. Ask for more with n_sweeps.")
        return rows[length // 3 :]


class GaussianChain(_Chain):
    """A Gaussian field, whose pull is its conditional mean and whose conditional variance is one."""

    dtype, _outside = None, np.nan

    def aim(self, field: np.ndarray | float, coupling: float, closeness: float) -> None:
        """Choose the distribution. ``closeness`` is the coupling as a share of its limit.

        Updates are over-relaxed (Adler 1981) by the factor that is best on a grid. That takes the square
        root of the number of sweeps needed near the limit.
        """
        self._set_field(field)
        memory = 1 - 2 / (1 + np.sqrt(max(1 - closeness**2, 1e-8)))
        self._pull = (float(coupling), float(memory), float(np.sqrt(1 - memory**2)))

    def forgetting_time(self) -> int:
        """The sweeps after which a thousandth of a start is left, measured by running without noise."""
        probe = GaussianChain(self.lattice, np.random.default_rng(0))
        probe._set_field(0.0)
        probe._pull = (*self._pull[:2], 0.0)
        probe.values = 1 + probe.rng.standard_normal(len(self.lattice))
        sweeps = 0
        while sweeps < 100_000:
            more = 2 + sweeps // 8
            sweeps += more
            if probe.run(more)[-1, 1] < 1e-6 * len(self.lattice):
                return sweeps
        warn("The dependence is so near its limit that the sampler has not forgotten its start.")
        return sweeps
