"""A Gaussian vector given that groups of its nodes sum to zero (Rue and Held 2005, section 2.3.3)."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from geomrf.inference.latent.pattern import Pattern


class Constraints(NamedTuple):
    """Sums of nodes that are zero, each in its own connected component, so that one solve serves them all."""

    #: A row for each sum.
    sums: sparse.csr_array
    #: A column for each sum, which marks all the nodes of its component.
    components: sparse.csr_array


class ConstrainedFactor:
    """The members of `Cholesky`, for the covariance given the constraints."""

    def __init__(self, pattern: Pattern, values: np.ndarray, constraints: Constraints) -> None:
        self._pattern = pattern
        self._factor = pattern.factor(values)
        self._sums = constraints.sums
        self._covariances = self._factor.solve(constraints.sums.sum(axis=0))
        variances = constraints.sums @ self._covariances
        self._regression = sparse.csr_array(
            constraints.components * self._covariances[:, None] * (1 / variances)
        )
        self.log_determinant = self._factor.log_determinant + float(np.log(variances).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The covariance times a vector, or times columns."""
        return self._corrected(self._factor.solve(right))

    def correlate(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal columns into draws."""
        return self._corrected(self._factor.correlate(noise))

    def selected_inverse(self) -> np.ndarray:
        """The covariance on the pattern."""
        explained = (
            self._regression.sum(axis=1)[self._pattern.rows] * self._covariances[self._pattern.columns]
        )
        return self._factor.selected_inverse() - explained

    def _corrected(self, nodes: np.ndarray) -> np.ndarray:
        return nodes - self._regression @ (self._sums @ nodes)
