"""A Gibbs sampler for the field. Given the data it is the same sampler, with the counts added to the shapes."""

import numpy as np

from geomrf.inference.burn_in import Mixing, burn_in
from geomrf.inference.markov_chain import MarkovChain
from geomrf.lattice.families.beta_binomial import kernels
from geomrf.lattice.families.beta_binomial.field import BetaField, Loadings, Shapes

_UPDATES_PER_CALL = 250_000  # Kernels return this often, which bounds memory and lets Ctrl-C through.


class BetaChain(MarkovChain):
    """A persistent chain, whose state has the layers ``u`` and ``v``."""

    def __init__(self, field: BetaField, shapes: Shapes, rng: np.random.Generator) -> None:
        self.field = field
        self.shapes = shapes
        self.rng = rng
        self.sweeps = 0
        self.restart()

    @property
    def state(self) -> np.ndarray:
        """A view of the kernels' array, which has a row for each site."""
        return self._logs.T

    @state.setter
    def state(self, state: np.ndarray) -> None:
        self._logs = np.array(state.T, order="C")

    def initial_state(self) -> np.ndarray:
        """Each rate at the mean of the site's own shapes."""
        least = self.shapes.strength * self.field.construction.least * self.field.lattice.degree
        both = np.array([self.shapes.a + least, self.shapes.b + least])
        return np.log1p(both[::-1] / both)

    def restart(self) -> None:
        self.state = self.initial_state()

    def record(self, count: int, spacing: int = 1) -> np.ndarray:
        out = np.empty((2, len(self._logs), count))
        kernels.record(*self._arguments(), spacing, out)
        self.sweeps += count * spacing
        return out

    def advance(self, n_sweeps: int) -> None:
        for size in self._calls(n_sweeps):
            self.record(1, size)

    def monitor(self, n_sweeps: int) -> np.ndarray:
        """The means of ``u`` and ``v``, and their values where the weights are largest and mixing is slowest."""
        slowest = np.argmax(self.field.lattice.degree)
        blocks = map(self.record, self._calls(n_sweeps))
        return np.hstack([np.vstack([block.mean(axis=1), block[:, slowest]]) for block in blocks]).T

    def burn_in(self) -> Mixing:
        if self.shapes.strength == 0:
            self.advance(1)
            return Mixing(1, 0.0, True)
        return burn_in(self.monitor)

    def measure(self, loadings: Loadings, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows with the mean of the gradient of the log density, and the covariance that they lack.

        The pseudo-score has a mean of zero and follows the gradient closely, so taking away its regression
        removes most of the noise. The regression and the covariance that it explains are sums of terms at
        single sites and pairs of neighbours, which a few sweeps measure well.
        """
        width = len(loadings.strength)
        period = int(np.clip(len(self._logs) * width**2 // 4000, 1, min(count, 8)))
        measured = np.count_nonzero(np.arange(self.sweeps, self.sweeps + count) % period == 0)
        blocks, sums = [], np.zeros((2, width, width))
        for size in self._calls(count):
            blocks.append(np.zeros((size, 2, width)))
            kernels.measure(*self._arguments(), tuple(loadings), period, blocks[-1], sums)
            self.sweeps += size
        gradients, pseudo_scores = np.concatenate(blocks).swapaxes(0, 1)
        shared, pairs = sums / measured
        units = np.sqrt(np.outer(np.diag(shared), np.diag(shared))) + 1e-300
        slopes = (
            np.linalg.pinv((shared + pairs + pairs.T) / units, rtol=1e-12, hermitian=True) / units @ shared
        )
        return gradients - pseudo_scores @ slopes, shared @ slopes

    def _calls(self, count: int) -> list[int]:
        most = max(_UPDATES_PER_CALL // len(self._logs), 1)
        return [min(most, count - done) for done in range(0, count, most)]

    def _arguments(self) -> tuple:
        model = (*self.shapes, self.field.construction.same, self.field.construction.other)
        return self._logs, model, self.field.lattice.lists, self.rng, self.sweeps
