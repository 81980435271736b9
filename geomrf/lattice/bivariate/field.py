"""The bivariate field on its data.

``theta`` is that of the `BinaryField`, then that of the `GaussianField`, then rho in the Gaussian field's unit:
(beta_y, eta_y, beta_z, eta_z, log sigma2, rho).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from geomrf.geometry.lattice import Lattice
from geomrf.inference.pseudolikelihood import Terms
from geomrf.lattice.binary import BinaryField
from geomrf.lattice.bivariate.energy import Energy
from geomrf.lattice.bivariate.pseudo_kernel import pseudo_terms
from geomrf.lattice.data import LatticeData
from geomrf.lattice.gaussian import GaussianField

# Positions in theta, and among the user's parameters.
ETA_Z, VARIANCE, RHO = -3, -2, -1


@dataclass(frozen=True, eq=False)
class BivariateField:
    """Two fields on one lattice, linked site by site. Only ``chosen`` sites enter the pseudo-likelihood."""

    binary: BinaryField
    gaussian: GaussianField
    chosen: np.ndarray | None = None

    @classmethod
    def of(cls, data: LatticeData, origin: np.ndarray | None = None, unit: float = 1.0) -> Self:
        """The field of ``data``, whose Gaussian response is measured from ``matrix @ origin`` in ``unit``."""
        return cls(BinaryField.of(data), GaussianField.of(data, origin, unit))

    def standardised(self) -> Self:
        """The same model, with the origin and the unit that suit its data."""
        return replace(self, gaussian=self.gaussian.standardised())

    @property
    def lattice(self) -> Lattice:
        """The sites and their weights."""
        return self.binary.lattice

    @property
    def names(self) -> list[str]:
        """The user's parameters."""
        binary, gaussian = self.binary.names, self.gaussian.names
        return [*(f"binary:{name}" for name in binary), *(f"gaussian:{name}" for name in gaussian), "rho"]

    @property
    def width(self) -> int:
        """The number of binary coefficients, which is the position of the binary eta."""
        return self.binary.matrix.shape[1]

    @property
    def scale(self) -> np.ndarray:
        """A marked change in each parameter."""
        return np.concatenate([self.binary.scale, self.gaussian.scale, [1.0]])

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The binary and the Gaussian field's parts of ``theta``."""
        return theta[: self.width + 1], theta[self.width + 1 : RHO]

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's parameters, and their derivatives by ``theta``."""
        (binary, gaussian), unit, cut = self.split(theta), self.gaussian.unit, self.width + 1
        values, jacobian = np.full(len(theta), unit * theta[RHO]), unit * np.eye(len(theta))
        values[:cut], jacobian[:cut, :cut] = self.binary.to_user(binary)
        values[cut:RHO], jacobian[cut:RHO, cut:RHO] = self.gaussian.to_user(gaussian)
        return values, jacobian

    def from_user(self, params: np.ndarray, *, joint: bool = True) -> np.ndarray:
        """The inverse of `to_user`. With ``joint``, values that give no joint distribution are refused."""
        binary, gaussian = self.split(params.copy())
        gaussian[-2] *= joint
        theta = np.concatenate([self.binary.from_user(binary), self.gaussian.from_user(gaussian), [0.0]])
        theta[ETA_Z], theta[RHO] = params[ETA_Z], params[RHO] / self.gaussian.unit
        return theta

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which values are unobserved, with a column for each response."""
        return np.column_stack([self.binary.gaps, self.gaussian.gaps])

    @cached_property
    def known(self) -> np.ndarray:
        """The values whose conditional density is known: they, their neighbours and their partner are observed."""
        return np.column_stack([self.binary.counted, self.gaussian.counted]) & ~self.gaps[:, ::-1]

    @cached_property
    def counted(self) -> np.ndarray:
        """The sites that add to the pseudo-likelihood."""
        return (self.known[:, 0] | self.known[:, 1]) & (True if self.chosen is None else self.chosen)

    @cached_property
    def used(self) -> np.ndarray:
        """The values that add to the pseudo-likelihood."""
        return self.known & self.counted[:, None]

    def terms(self, theta: np.ndarray, counted: np.ndarray | None = None) -> Terms:
        """The log pseudo-likelihood over the ``counted`` sites, with the Gaussian response in its ``unit``."""
        return self.evaluate(
            *self._responses, theta, None if counted is None else self.known & counted[:, None]
        )

    def scores(self, theta: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
        """Each site's share of the pseudo-score, over the same values unless ``used`` names others."""
        scores, used = np.zeros((len(self.lattice), len(theta))), self.used if used is None else used
        pseudo_terms(*self._responses, *self._columns, self.lattice.lists, theta, used, scores)
        return scores

    def evaluate(
        self, y: np.ndarray, z: np.ndarray, theta: np.ndarray, used: np.ndarray | None = None
    ) -> Terms:
        """The log pseudo-likelihood of other responses, over the same values unless ``used`` names others."""
        used = self.used if used is None else used
        return Terms(*pseudo_terms(y, z, *self._columns, self.lattice.lists, theta, used, np.empty((0, 0))))

    @cached_property
    def _responses(self) -> tuple[np.ndarray, np.ndarray]:
        return np.nan_to_num(self.binary.y), np.nan_to_num(self.gaussian.y)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        return np.ascontiguousarray(self.binary.matrix.T), np.ascontiguousarray(self.gaussian.matrix.T)

    def trends(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probability and the mean that the covariates alone would give."""
        binary, gaussian = self.split(theta)
        return self.binary.trend(binary), self.gaussian.matrix @ gaussian[:-2]

    def state(self, theta: np.ndarray) -> np.ndarray:
        """The data as a state of `energy`, with zero in the gaps."""
        deviations = (self.gaussian.y - self.trends(theta)[1]) * np.exp(-theta[VARIANCE] / 2)
        return np.column_stack([self.binary.spins, np.nan_to_num(deviations)])

    def energy(self, theta: np.ndarray, *, joint: bool = True) -> Energy:
        """The joint distribution. Without ``joint`` it serves for conditionals only, and needs no eigenvalues."""
        binary, link = self.split(theta)[0], theta[RHO] * np.exp(-theta[VARIANCE] / 2)
        field = np.column_stack([self.binary.field(binary) / 2, link * (0.5 - self.binary.trend(binary))])
        couplings = np.array([binary[-1] / 4, theta[ETA_Z], -0.5, link / 2])
        closeness = self.gaussian.spectrum.closeness(theta[ETA_Z]) if joint else 0.0
        return Energy(self.lattice, field, np.ones(field.shape, bool), couplings, closeness)
