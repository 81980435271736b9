"""The sampler of a Potts field as a chain of its family: of the whole map, or of the gaps given the data."""

from collections.abc import Callable

import numpy as np

from geomrf._errors import warn
from geomrf.inference.burn_in import Mixing
from geomrf.lattice.family import Chain, Gradients
from geomrf.lattice.samplers import clusters
from geomrf.lattice.samplers.classes import (
    IMPOSSIBLE,
    MOST_SMOOTH_CLASSES,
    ClassEnergy,
    ClassSampler,
    Relabelling,
)

_LEAST_SETTLING_SWEEPS = 4
_CLUSTER_SLOWDOWN = 3.0
_PHASE_SWEEPS = 200
_PHASE_SPREADS = (
    2  # Two chains are in different phases if their agreeing pairs are so many joint spreads apart.
)


class PottsChain(ClassSampler, Chain):
    """``energy(theta)`` is its distribution. ``offset`` is what sites beyond its lattice add to the statistics."""

    def __init__(
        self,
        energy: Callable[[np.ndarray], ClassEnergy],
        matrix: np.ndarray,
        theta: np.ndarray,
        rng: np.random.Generator,
        n_jobs: int | None,
        offset: np.ndarray | float = 0.0,
    ) -> None:
        super().__init__(energy(theta), rng, n_jobs)
        self.energy_at, self.matrix, self.offset = energy, matrix, offset
        self.watch(matrix)

    def gradients(self, theta: np.ndarray, n_sweeps: int) -> Gradients:
        """The sufficient statistics, with the class of the largest cluster averaged out (Rao-Blackwell).

        Beyond the critical point that cluster holds most of the map, and each change of its class moves the
        statistics far more than all the other noise. Its effect leaves the rows, and its exact covariance
        goes into the curvature, so phases count however seldom the chain visits them.
        """
        self.set_energy(self.energy_at(theta))
        self.advance(max(_LEAST_SETTLING_SWEEPS, n_sweeps // 16))
        if not self.uses_cluster_updates:
            return Gradients(self.run(n_sweeps) + self.offset)
        period = self.storage.cluster_period
        parts, shifts, between = [], [], np.zeros((len(theta), len(theta)))
        for done in range(0, n_sweeps, period):
            update, count = self.update_clusters(), min(period, n_sweeps - done)
            phases = self._phases(update)
            between += count * (phases.T * update.chances) @ phases
            parts.append(self.run(count))
            shifts += [phases[update.codes[update.inside.argmax()]]] * count
        rows = np.concatenate(parts) - shifts
        mixed = (rows - rows.mean(axis=0)).T @ np.array(shifts)
        return Gradients(rows + self.offset, (between + mixed + mixed.T) / n_sweeps)

    def _phases(self, update: Relabelling) -> np.ndarray:
        """For each class of the largest cluster, how far the statistics would be from their mean over these."""
        n_classes = len(update.chances)
        borders = np.zeros((len(self.energy.beta), n_classes))
        clusters.border_weights(update.inside, update.codes, self.energy.lattice.class_lists, borders)
        phases = np.hstack([np.kron(np.eye(n_classes)[:, 1:], update.inside @ self.matrix), borders.T])
        return phases - update.chances @ phases

    @property
    def slowdown(self) -> float:
        return _CLUSTER_SLOWDOWN if self.uses_cluster_updates else 1.0

    def burn_in(self) -> Mixing:
        """Also warn if a chain from an ordered map settles elsewhere, which no single chain can show."""
        mixing, state, field = super().burn_in(), self.state, self.energy.field
        if len(field) > MOST_SMOOTH_CLASSES and self.uses_cluster_updates and field.min() > IMPOSSIBLE:
            own = self.run(_PHASE_SWEEPS)[:, -1]
            self.state = self.distant_states()[-1]
            other = self.run(2 * _PHASE_SWEEPS)[_PHASE_SWEEPS:, -1]
            self.state = state
            if abs(own.mean() - other.mean()) > _PHASE_SPREADS * (own.std() + other.std()):
                warn(
                    "At these parameters a chain stays in the phase that it starts in, either patchy or nearly all one "
                    "class, so simulations show only one of the two. The change is abrupt above four classes."
                )
        return mixing

    def distant_states(self) -> list[np.ndarray]:
        """Disorder, and a map of the commonest class. Above four classes a chain can stay in either for ever."""
        if not self.uses_cluster_updates:
            return []
        state = self.state
        return [
            self.rng.integers(len(self.energy.field), size=state.shape),
            0 * state + np.bincount(state[0]).argmax(),
        ]
