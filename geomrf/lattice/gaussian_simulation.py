"""A Gaussian field's chains for Monte Carlo fits, and its predictions where sites are unobserved."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice
from geomrf.inference.simulation import Draws, Space
from geomrf.lattice.chain import GaussianChain
from geomrf.lattice.gaussian import GaussianField
from geomrf.lattice.spectrum import factorise

_MOST_EXACT_WORK = 30_000_000  # Gaps times the sites that they touch.
_VARIANCE_DRAWS = 400


class GaussianSimulator:
    """Chains of deviations from the trend in units of sigma: for the model, and for the gaps given the data."""

    def __init__(self, model: GaussianField, rng: np.random.Generator, n_jobs: int | None) -> None:
        self.model, self.space, self.feasible = model, Space(model.scale), model.feasible
        self._loadings = np.column_stack([model.matrix, model.lattice.matrix @ model.matrix])
        self.chain = GaussianChain(model.lattice, rng, n_jobs)
        self.chain.watch(self._loadings)
        self.gap_chain = (
            GaussianChain(model.lattice.subset(model.gaps), rng, n_jobs) if model.gaps.any() else None
        )

    def simulate(self, theta: np.ndarray, n_sweeps: int) -> Draws:
        """Continue both chains, and return the gradients of the log density along them."""
        model, eta, sigma = self.model, theta[-2], np.exp(theta[-1] / 2)
        closeness, settling = model.spectrum.closeness(eta), max(4, n_sweeps // 16)
        self.chain.aim(0.0, eta, closeness)
        rows = self.chain.run(settling + n_sweeps)[settling:]
        seen = np.nan_to_num(model.y - model.matrix @ theta[:-2]) / sigma
        near = model.lattice.matrix @ seen
        given = np.array([[seen @ near / 2, seen @ seen, *seen @ self._loadings]])
        if self.gap_chain:
            self.gap_chain.aim(eta * near[model.gaps], eta, closeness)
            self.gap_chain.watch(np.column_stack([self._loadings, near])[model.gaps])
            gap_rows = self.gap_chain.run(settling + n_sweeps)[settling:]
            given = given + gap_rows[:, :-1]
            given[:, 0] += gap_rows[:, -1]
        width = len(theta) - 2

        def gradients(stats: np.ndarray) -> np.ndarray:
            by_beta = (stats[:, 2 : 2 + width] - eta * stats[:, 2 + width :]) / sigma
            return np.column_stack([by_beta, stats[:, 0], stats[:, 1] / 2 - eta * stats[:, 0]])

        # The other second derivatives are multiples of the score, and vanish at the maximum.
        curvature = np.zeros((len(theta), len(theta)))
        curvature[-2, :-2] = curvature[:-2, -2] = (given.mean(axis=0) - rows.mean(axis=0))[
            2 + width :
        ] / sigma
        return Draws(gradients(rows), gradients(given), curvature)


def conditionals(
    lattice: Lattice, deviations: np.ndarray, eta: float, closeness: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The mean deviation of each site given all observed sites but itself, and its variance over sigma2."""
    gaps, filled = np.isnan(deviations), np.nan_to_num(deviations)
    means, variances = eta * (lattice.matrix @ filled), np.ones(len(lattice))
    if not gaps.any():
        return means, variances
    inner, touched = lattice.subset(gaps), ~lattice.surrounded(~gaps)
    links = lattice.matrix[touched][:, gaps]
    # Beside the gaps' means, only the variance of each site's sum over unobserved neighbours is needed.
    if links.shape[0] * links.shape[1] <= _MOST_EXACT_WORK:
        factors = factorise(inner.matrix, eta)[0]
        filled[gaps] = factors.solve(means[gaps])
        blocks = (links[first : first + 500].toarray().T for first in range(0, links.shape[0], 500))
        spread = eta**2 * np.concatenate([np.sum(block * factors.solve(block), axis=0) for block in blocks])
    else:
        filled[gaps], failed = cg(sparse.eye_array(len(inner)) - eta * inner.matrix, means[gaps], rtol=1e-10)
        if failed:
            warn("The equations for the gaps were not solved to full precision.")
        chain = GaussianChain(inner, rng)
        chain.aim(0.0, eta, closeness)
        spacing, spread = chain.forgetting_time() // 3 + 1, np.zeros(links.shape[0])
        chain.run(2 * spacing, measure=False)
        for _ in range(_VARIANCE_DRAWS):
            chain.run(spacing, measure=False)
            spread += (eta * (links @ chain.values)) ** 2 / _VARIANCE_DRAWS
    # For an observed site this is a diagonal element of the observed sites' own precision.
    variances[touched] = np.where(gaps[touched], 1 + spread, 1 / np.maximum(1 - spread, 1e-2))
    surprise = filled - eta * (lattice.matrix @ filled)
    return np.where(gaps, filled, filled - surprise * variances), variances
