"""A Markov chain for both responses."""

from typing import NamedTuple

import numpy as np

from geomrf.lattice.bivariate import chain_kernels
from geomrf.lattice.bivariate.energy import Energy, slopes, solve
from geomrf.lattice.chain import correlation_time

_UPDATES_PER_CALL = 10_000_000  # Kernels return this often, so that Ctrl-C is seen.
_CLUSTER_PERIOD = 4  # Sweeps that cost about as much as one cluster update.
_MOST_BURN_IN = 5000

UNSETTLED = "The sampler mixes so slowly at these parameters that it may not have forgotten its start."


class Pace(NamedTuple):
    """What a burn-in found out."""

    #: The sweeps that it took.
    length: int
    #: Roughly the sweeps for one independent draw.
    time: float
    settled: bool


class JointChain:
    """Over-relaxed Gibbs sweeps over sites, with cluster updates where those would stall. It starts at random."""

    def __init__(self, energy: Energy, rng: np.random.Generator) -> None:
        self.rng, self._loadings = rng, np.empty((0, energy.free.size))
        self._pattern, self._pattern_slack = energy.free[:, 1].astype(float), np.inf
        self.aim(energy)
        self.scramble()

    def scramble(self) -> None:
        """Start afresh from independent values."""
        self.values = self.rng.standard_normal(self.energy.free.shape)
        self.values[:, 0] = np.sign(self.values[:, 0])
        self.values *= self.energy.free
        self._since_cluster = 0

    def aim(self, energy: Energy) -> None:
        """Choose the distribution, on the same lattice and with the same free values."""
        self.energy, lattice = energy, energy.lattice
        closeness, self._broad = energy.closeness, (np.empty(0), np.empty(0), 0.0)
        if closeness > 0.99 and energy.couplings[1] > 0 and energy.free[:, 1].any():
            self._broad = self._broadest_pattern()
            closeness = min(closeness, max(1 - 7 / len(lattice), 0.9))  # That of a square's next pattern.
        # Adler's (1981) over-relaxation, by the factor that is best on a grid. More would stall the variance.
        self._memory = float(1 - 2 / (1 + np.sqrt(max(1 - closeness**2, 1e-8))))
        count = lattice.typical_count
        bond = np.tanh(abs(energy.couplings[0]) * lattice.typical_degree / max(count, 1))
        # How much of a spin comes back to it, directly and through the Gaussians. Phases form beyond about 1.
        echo = bond * max(count - 1, 0) / (1.2 if count < 10 else 1.0)
        echo += energy.couplings[3] ** 2 / max(1 - energy.closeness, 1e-12)
        #: Whether cluster updates are mixed in.
        self.stiff = bool((echo > 0.9 or bond > 0.55) and energy.free[:, 0].any())
        if self.stiff:
            self._centre = energy.centre(1e-4)  # Any centre gives a valid update.
            self._centred_field = energy.around(self._centre).field

    def _broadest_pattern(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Near the limit of eta, one pattern holds most of the variance, and sweeps hardly change it."""
        energy, free = self.energy, self.energy.free[:, 1]
        if 4 * (1 - energy.closeness) < self._pattern_slack:  # Inverse iteration, as the limit draws nearer.
            self._pattern_slack, precision = 1 - energy.closeness, energy.precision()
            for _ in range(2):
                self._pattern[free] = solve(
                    precision, self._pattern[free] / np.abs(self._pattern).max(), 1e-3
                )
        direction = np.column_stack([0 * self._pattern, self._pattern])
        pull = slopes(energy.couplings, direction, energy.lattice.matrix @ direction)
        length = np.sqrt(-pull[:, 1] @ self._pattern)
        pattern = self._pattern / length
        return pattern, pull.ravel() / length, float(pattern @ energy.field[:, 1])

    def watch(self, loadings: np.ndarray) -> None:
        """Have `run` also report the state's product with each of ``loadings``, which are shaped like it."""
        self._loadings = np.ascontiguousarray(loadings.reshape(len(loadings), self.values.size))

    def run(self, n_sweeps: int) -> np.ndarray:
        """Sweep, with a row for each: the quadratics of the state, then the products watched."""
        energy, raw = self.energy, self.rng.bit_generator.random_raw
        rows, done = np.empty((n_sweeps, 4 + len(self._loadings))), 0
        while done < n_sweeps:
            count = min(n_sweeps - done, max(_UPDATES_PER_CALL // len(self.values), 1))
            if self.stiff:
                if self._since_cluster == 0:
                    self.flip_clusters()
                count = min(count, _CLUSTER_PERIOD - self._since_cluster)
                self._since_cluster = (self._since_cluster + count) % _CLUSTER_PERIOD
            model = (
                energy.field,
                energy.free,
                energy.lattice.lists,
                energy.couplings,
                self._memory,
                self._broad,
            )
            chain_kernels.sweep(
                self.values, *model, self._loadings, raw((count, 2)), rows[done : done + count]
            )
            done += count
        return rows

    def flip_clusters(self) -> None:
        """Reflect clusters of both layers about the centre, where the two phases mirror each other."""
        energy, keys = self.energy, self.rng.bit_generator.random_raw(4)
        self.values -= self._centre
        chain_kernels.flip_clusters(
            self.values, self._centred_field, energy.lattice.lists, energy.couplings, keys
        )
        self.values += self._centre

    def burn_in(self) -> Pace:
        """Sweep until the last stretch spans many correlation times. A drift counts as a long one."""
        self.watch(np.eye(2)[:, None, :] * self.energy.free)
        # Over-relaxed Gaussians swing about their mean, which hides their memory from a lag-one correlation.
        swing = -1 / np.log(max(-self._memory, 0.1))
        length, total = int(min(45 + 12 * swing, _MOST_BURN_IN)), 0
        while True:
            time = max(correlation_time(self.run(length)[length // 3 :]), swing)
            total += length
            if length >= 12 * time or length >= _MOST_BURN_IN:
                self.watch(np.empty((0, *self.values.shape)))
                return Pace(total, time, bool(length >= 12 * time and time < max(150, 1.01 * swing)))
            length = min(2 * length, _MOST_BURN_IN)
