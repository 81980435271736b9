"""The joint distribution as a quadratic form, which keeps its shape when some values are given.

A state has a row per site: the spin ``s = 2y - 1`` and the Gaussian ``v = (z - mu) / sigma``. Its log density is
``sum(field * state) + couplings @ quadratics(state)`` and a constant.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice


def quadratics(state: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The weighted sums over pairs of ``s s`` and of ``v v``, and the sums of ``v v`` and ``s v`` over sites.

    ``near`` holds the state's neighbour sums.
    """
    spins, gaussians = state.T
    return np.array(
        [spins @ near[:, 0] / 2, gaussians @ near[:, 1] / 2, gaussians @ gaussians, spins @ gaussians]
    )


def slopes(couplings: np.ndarray, state: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The derivative of ``couplings @ quadratics`` by the state."""
    result = near * couplings[:2] + couplings[3] * state[:, ::-1]
    result[:, 1] += 2 * couplings[2] * state[:, 1]
    return result


@dataclass(frozen=True, eq=False)
class Energy:
    """The distribution of the ``free`` values of a state. The others are zero."""

    lattice: Lattice
    field: np.ndarray
    free: np.ndarray
    #: One for each of the `quadratics`; the third is -1/2.
    couplings: np.ndarray
    #: The Gaussian coupling as a share of its limit.
    closeness: float

    def value(self, state: np.ndarray) -> float:
        """The log density, without its constant."""
        return float(
            np.sum(self.field * state) + self.couplings @ quadratics(state, self.lattice.matrix @ state)
        )

    def around(self, origin: np.ndarray) -> Self:
        """The distribution of the state less ``origin``."""
        return replace(self, field=self.field + slopes(self.couplings, origin, self.lattice.matrix @ origin))

    def given(self, state: np.ndarray, gaps: np.ndarray, inner: Lattice | None = None) -> Self:
        """The distribution of the ``gaps``, where ``state`` is zero, on ``inner``: the sites that have one."""
        sites = gaps[:, 0] | gaps[:, 1]
        inner = self.lattice.subset(sites) if inner is None else inner
        return replace(self, lattice=inner, field=self.around(state).field[sites], free=gaps[sites])

    def precision(self) -> sparse.csr_array:
        """The precision matrix of the free Gaussians given the spins."""
        weights = self.lattice.subset(self.free[:, 1]).matrix
        return sparse.eye_array(weights.shape[0], format="csr") - self.couplings[1] * weights

    def centre(self, tolerance: float = 1e-9) -> np.ndarray:
        """The state with no spins and the Gaussians at their mean. Around it, only the spins feel a field."""
        centre, free = np.zeros_like(self.field), self.free[:, 1]
        if self.field[free, 1].any():
            centre[free, 1] = solve(self.precision(), self.field[free, 1], tolerance)
        return centre


def solve(precision: sparse.csr_array, pull: np.ndarray, tolerance: float) -> np.ndarray:
    """The mean of a Gaussian field, by conjugate gradients."""
    mean, failed = cg(precision, pull, rtol=tolerance)
    if failed:
        warn("The equations for the mean of the Gaussian response were not solved to full precision.")
    return mean
