"""The sampler of a Potts field: Gibbs sweeps, with cluster updates near and beyond its critical point."""

from typing import NamedTuple

import numpy as np

from geomrf.geometry.lattice import Lattice, as_links
from geomrf.inference.burn_in import Mixing, burn_in
from geomrf.inference.markov_chain import MarkovChain
from geomrf.lattice.samplers import clusters
from geomrf.lattice.samplers.rules import Classes
from geomrf.lattice.samplers.storage import RasterStorage, storage_for

#: The field of a class that a site cannot have.
IMPOSSIBLE = -1e30
#: With more classes the transition on a plane is abrupt: of first order.
MOST_SMOOTH_CLASSES = 4

# Cluster updates begin at these shares of the critical beta of a rook grid, taken at the same sum of weights.
_CLUSTER_SHARE_SPARSE = 0.8
_CLUSTER_SHARE_DENSE = 0.5
_DENSE_COUNT = 10
_STIFF_BOND = 1.4  # In the same unit. A pair or a chain has no critical point, but stalls beyond this.
_SLOWEST_BURN_IN = 400
# The product of a cell's factors must fit single precision. A field with a beta that large is frozen already.
_MOST_SINGLE_EXPONENT = 80


def critical_beta(n_classes: int) -> float:
    """That of an infinite rook grid without a field (Baxter 1973)."""
    return float(np.log1p(np.sqrt(n_classes)))


class ClassEnergy(NamedTuple):
    """Classes with the log density ``sum of field[class, site] + beta @ (weights of the pairs that agree)``."""

    lattice: Lattice
    #: By class and site. One column may serve all sites.
    field: np.ndarray
    #: By class of links.
    beta: np.ndarray


class Relabelling(NamedTuple):
    """The largest cluster of an update: its sites, the probability of each class for it, and the new codes."""

    inside: np.ndarray
    chances: np.ndarray
    codes: np.ndarray


class ClassSampler(MarkovChain):
    """A persistent Markov chain, which starts at random. Its state is one layer of codes from 0."""

    def __init__(self, energy: ClassEnergy, rng: np.random.Generator, n_jobs: int | None = None) -> None:
        self.rng = rng
        self.energy: ClassEnergy = energy
        self.storage = storage = storage_for(energy.lattice, 1, n_jobs)
        self._values = np.zeros(storage.size, np.int8)
        self._loadings: np.ndarray = np.zeros((1, 0, storage.size), storage.real)
        self._work = storage.work(len(energy.field) + 2)
        self._packed: np.ndarray | None = None
        self.set_energy(energy)
        self.restart()

    @property
    def state(self) -> np.ndarray:
        """A copy of the codes."""
        return self._values[None, self.storage.slots] - np.int8(1)

    @state.setter
    def state(self, state: np.ndarray) -> None:
        self.storage.put(self._values, state[0] + 1)

    def restart(self) -> None:
        """Start afresh from independent classes, all equally likely where they are possible."""
        field, size = self.energy.field, len(self.energy.lattice)
        codes = self.rng.integers(len(field), size=size, dtype=np.int8)
        if field.min() <= IMPOSSIBLE:
            codes = np.where(field.min(axis=0) <= IMPOSSIBLE, field.argmax(axis=0), codes)
        self.state = codes[None]
        self._since_clusters = 0

    def watch(self, matrix: np.ndarray) -> None:
        """Have `run` also report the sums of these columns over the sites of each class but the first."""
        self._loadings = np.zeros((1, matrix.shape[1], self.storage.size), self.storage.real)
        self._loadings[0][:, self.storage.slots] = matrix.T

    def set_energy(self, energy: ClassEnergy) -> None:
        """Choose the distribution, on the same lattice and with as many classes."""
        storage, (lattice, field, beta) = self.storage, energy
        on_raster = isinstance(storage, RasterStorage)
        if self._packed is None or field is not self.energy.field:
            self._field = np.ascontiguousarray(field, float)
            constant = field.shape[1] == 1
            self._packed = np.zeros(
                (len(field), storage.constant_size if constant else storage.size), storage.real
            )
            for packed, row in zip(
                self._packed, np.exp(field - field.max(axis=0)) if on_raster else field, strict=True
            ):
                packed[slice(None) if constant else storage.slots] = row
        couplings = beta
        if isinstance(storage, RasterStorage):
            most = _MOST_SINGLE_EXPONENT / (8 if storage.layout.has_diagonals else 4)
            couplings = np.exp(np.clip(beta @ storage.directions, -most, most))
        self.energy = energy
        self._rule = Classes(self._values, self._packed, tuple(couplings.tolist()), self._work)
        share = _CLUSTER_SHARE_SPARSE if lattice.typical_count < _DENSE_COUNT else _CLUSTER_SHARE_DENSE
        degree = np.abs(beta) @ lattice.class_degrees * lattice.densest_degree / lattice.typical_degree
        strength = max(degree / (4 * share), np.abs(beta).max() * lattice.strongest_weight / _STIFF_BOND)
        self._closeness = strength / critical_beta(len(field))
        self.uses_cluster_updates = bool(
            self._closeness > 1 and beta.min() >= 0
        )  # Only attraction makes bonds.
        if self.uses_cluster_updates:
            self._bonds = (
                (lattice.lists, float(beta[0])) if len(beta) == 1 else (as_links(lattice.weighted(beta)), 1.0)
            )

    def update_clusters(self) -> Relabelling:
        """One update of Swendsen and Wang, after which `run` goes a whole period without one."""
        state = self.state
        key = np.uint64(self.rng.bit_generator.random_raw())
        inside, chances = clusters.relabel_clusters(state[0], self._field, *self._bonds, key)
        self.state = state
        self._since_clusters = 0
        return Relabelling(inside, chances, state[0])

    def run(self, n_sweeps: int, *, measure: bool = True) -> np.ndarray:
        """Sweep, with a row for each: the sums that are watched, by class and column, then the agreeing pairs."""
        storage, rows = self.storage, []
        while n_sweeps:
            count = min(n_sweeps, max(storage.updates_per_call // (storage.size * len(self._field)), 1))
            if self.uses_cluster_updates:
                if self._since_clusters >= storage.cluster_period:
                    self.update_clusters()
                count = min(count, storage.cluster_period - self._since_clusters)
            rows.append(
                storage.sweep(self._rule, self._loadings, self.rng.bit_generator.random_raw(count), measure)
            )
            self._since_clusters += count
            n_sweeps -= count
        if not measure:
            return np.empty(0)
        pairs, _, sums = np.split(np.concatenate(rows), len(self.energy.beta) + np.array([0, 2]), axis=1)
        return np.hstack([sums, pairs])

    def advance(self, n_sweeps: int) -> None:
        self.run(n_sweeps, measure=False)

    def monitor(self, n_sweeps: int) -> np.ndarray:
        """`run`, with the count of each class in place of what is watched."""
        watched = self._loadings
        self.watch(np.ones((len(self.energy.lattice), 1)))
        rows = self.run(n_sweeps)
        self._loadings = watched
        return rows

    def burn_in(self) -> Mixing:
        return burn_in(self.monitor, extra_sweeps=int(_SLOWEST_BURN_IN * min(self._closeness, 1) ** 3))
