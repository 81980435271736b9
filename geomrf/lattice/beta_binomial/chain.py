"""A Gibbs sampler for the field. Given the data it is the same sampler, with the counts added to the shapes."""

from collections.abc import Iterator

import numpy as np

from geomrf._errors import warn
from geomrf.lattice.beta_binomial import kernels
from geomrf.lattice.beta_binomial.field import BetaField, Loadings, Shapes

_UPDATES_PER_CALL = 250_000  # Kernels return this often, which bounds memory and lets Ctrl-C through.
_LONGEST_BURN_IN = 10_000


class BetaChain:
    """A persistent chain. It starts with each rate at the mean of the site's own shapes."""

    def __init__(self, field: BetaField, shapes: Shapes, rng: np.random.Generator) -> None:
        self.lattice, self.construction = field.lattice, field.construction
        self.shapes, self.rng, self.sweeps = shapes, rng, 0
        least = shapes.strength * self.construction.least * self.lattice.degree
        both = np.column_stack([shapes.a + least, shapes.b + least])
        self.state = np.log1p(both[:, ::-1] / both)

    def states(self, count: int) -> Iterator[np.ndarray]:
        """The next ``count`` states in blocks, whose axes are ``u`` and ``v``, the sites and the sweeps."""
        for size in self._blocks(count):
            out = np.empty((2, len(self.state), size))
            kernels.record(*self._arguments(), out)
            self.sweeps += size
            yield out

    def run(self, count: int) -> np.ndarray:
        """Sweep, and return the means of ``u`` and ``v`` over the sites, a row per sweep."""
        return np.concatenate([block.mean(axis=1).T for block in self.states(count)])

    def burn_in(self) -> float:
        """Sweep until the start is forgotten, and return the sweeps that one independent draw takes."""
        if self.shapes.strength == 0:
            self.run(1)
            return 1.0
        rows = self.run(60)
        while True:
            # A drift counts as correlation, so a chain that has not settled goes on.
            late = rows[len(rows) // 3 :] - rows[len(rows) // 3 :].mean(axis=0)
            lagged = np.max(np.sum(late[1:] * late[:-1], axis=0) / np.sum(late**2, axis=0), initial=0)
            time = float((1 + lagged) / (1 - lagged))
            if len(rows) >= 25 * time:
                return time
            if len(rows) > _LONGEST_BURN_IN:
                warn("The dependence is so strong that the sampler has not forgotten its start.")
                return time
            rows = np.concatenate([rows, self.run(len(rows))])

    def conditional_shapes(self, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's shapes given the other sites, in a block of `states`."""
        a, b, strength = self.shapes
        first, second = (self.lattice.matrix @ pull for pull in self.construction.pull(*block))
        return a[:, None] + strength * first, b[:, None] + strength * second

    def gradients(self, loadings: Loadings, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Rows with the mean of the gradient of the log density, and the covariance that they lack.

        The pseudo-score has a mean of zero and follows the gradient closely, so taking away its regression
        removes most of the noise. The regression and the covariance that it explains are sums of terms at
        single sites and pairs of neighbours, which a few sweeps measure well.
        """
        width = len(loadings.strength)
        period = int(np.clip(len(self.state) * width**2 // 4000, 1, min(count, 8)))
        measured = np.count_nonzero(np.arange(self.sweeps, self.sweeps + count) % period == 0)
        blocks, sums = [], np.zeros((2, width, width))
        for size in self._blocks(count):
            blocks.append(np.zeros((size, 2, width)))
            kernels.measure(*self._arguments(), tuple(loadings), period, blocks[-1], sums)
            self.sweeps += size
        rows, (shared, pairs) = np.concatenate(blocks), sums / measured
        units = np.sqrt(np.outer(np.diag(shared), np.diag(shared))) + 1e-300
        slopes = (
            np.linalg.pinv((shared + pairs + pairs.T) / units, rtol=1e-12, hermitian=True) / units @ shared
        )
        return rows[:, 0] - rows[:, 1] @ slopes, shared @ slopes

    def _blocks(self, count: int) -> list[int]:
        most = max(_UPDATES_PER_CALL // len(self.state), 1)
        return [min(most, count - done) for done in range(0, count, most)]

    def _arguments(self) -> tuple:
        model = (*self.shapes, self.construction.same, self.construction.other)
        return self.state, model, self.lattice.lists, self.rng, self.sweeps
