"""A pairwise field of spins, Gaussians or both, as a quadratic form that keeps its shape when values are given.

A state has a row for each layer and a column for each site: spins ``s`` of -1 and 1, then Gaussians ``v`` of
conditional variance one. Its log density is ``sum(field * state) + coefficients @ statistics`` and a constant,
where the statistics are each layer's sums of ``w x x`` over the pairs of each class, then ``v @ v`` and ``s @ v``.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice, Links, as_links

#: The rows of a state. A field of one kind has one row.
SPINS, GAUSSIANS = 0, -1
#: The last two of the statistics.
SQUARES, CROSS = -2, -1


@dataclass(frozen=True, eq=False)
class Energy:
    """The distribution of the ``free`` values of a state. The others are zero."""

    lattice: Lattice
    #: By layer and site. One column may serve all sites.
    field: np.ndarray
    #: By layer and class of links.
    couplings: np.ndarray
    has_spins: bool = False
    has_gaussians: bool = False
    #: The coefficient of ``s @ v``.
    link: float = 0.0
    #: The Gaussians' couplings as a share of their limit.
    closeness: float = 0.0
    #: By layer and site; by default all values.
    free: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """That of a state."""
        return len(self.couplings), len(self.lattice)

    @property
    def is_free(self) -> np.ndarray:
        """`free` in full."""
        return np.broadcast_to(True, self.shape) if self.free is None else self.free

    @property
    def coefficients(self) -> np.ndarray:
        """Those of the statistics."""
        return np.append(self.couplings, [-0.5 * self.has_gaussians, self.link])

    def value(self, state: np.ndarray) -> float:
        """The log density, without its constant."""
        return float(np.sum(state * (self.field + self.around(state).field)) / 2)

    def around(self, origin: np.ndarray) -> Self:
        """The distribution of the state less ``origin``, whose field is the slope of the log density there."""
        field = self.field + self.link * origin[::-1]
        for layer, couplings in enumerate(self.couplings):
            field[layer] += couplings @ self.lattice.neighbour_sums(origin[layer])
        if self.has_gaussians:
            field[GAUSSIANS] -= origin[GAUSSIANS]
        return replace(self, field=field)

    def given(self, state: np.ndarray, gaps: np.ndarray, inner: Lattice | None = None) -> Self:
        """The distribution of the ``gaps``, where ``state`` is zero, on ``inner``: the sites that have one."""
        sites = np.logical_or.reduce(gaps)
        inner = self.lattice.subset(sites) if inner is None else inner
        return replace(self, lattice=inner, field=self.around(state).field[:, sites], free=gaps[:, sites])

    def bonds(self) -> tuple[Links, float]:
        """The coefficients of all products of two values of the flattened state, as weights and a factor."""
        if self.couplings.size == 1:
            return self.lattice.lists, float(self.couplings.item())
        layers = sparse.block_diag([self.lattice.weighted(row) for row in self.couplings], format="csr")
        if len(self.couplings) > 1:
            size = len(self.lattice)
            layers = layers + sparse.diags_array([self.link] * 2, offsets=[-size, size], shape=layers.shape)
        return as_links(sparse.csr_array(layers)), 1.0

    def precision(self) -> sparse.csr_array:
        """The precision matrix of the free Gaussians given the spins."""
        return precision_matrix(self.lattice.subset(self.is_free[GAUSSIANS]), self.couplings[GAUSSIANS])

    def centre(self, tolerance: float = 1e-9) -> np.ndarray:
        """The state with no spins and the Gaussians at their mean. Around it, only the spins feel a field."""
        centre = np.zeros(self.shape)
        free = self.is_free[GAUSSIANS]
        if self.has_gaussians and (field := (self.field + centre)[GAUSSIANS, free]).any():
            centre[GAUSSIANS, free] = solve(self.precision(), field, tolerance)
        return centre


def precision_matrix(lattice: Lattice, eta: np.ndarray) -> sparse.csr_array:
    """``I - sum of eta W`` over the classes of links."""
    return sparse.eye_array(len(lattice), format="csr") - lattice.weighted(eta)


def solve(precision: sparse.csr_array, field: np.ndarray, tolerance: float) -> np.ndarray:
    """The mean of a Gaussian field, by conjugate gradients."""
    mean, failed = cg(precision, field, rtol=tolerance)
    if failed:
        warn("The equations for the mean of the Gaussian response were not solved to full precision.")
    return mean
