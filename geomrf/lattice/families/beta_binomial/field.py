"""The latent field of rates, and the counts that are seen through it.

Write ``u = -log(rate)`` and ``v = -log(1 - rate)``. Given the other sites, a rate is beta with the shapes

    a + strength * sum w (same * u + other * v)    and    b + strength * sum w (same * v + other * u),

where the construction fixes ``same`` and ``other``, and the strength is the size of ``eta``. Parameter vectors
in this package are the user's, in the order ``alpha1``, ``alpha2``, the covariates and ``eta``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, gammaln

from geomrf._errors import InputError
from geomrf.geometry.design import Design
from geomrf.geometry.lattice import Lattice


class Construction(NamedTuple):
    """One of the three ways in which Kaiser, Cressie & Lee (2002) let beta conditionals depend on neighbours."""

    name: str
    same: float
    other: float
    #: The sign that ``eta`` must have. With the other one, the field has no joint distribution.
    sign: float
    #: The least that one neighbour can add to a shape, per unit of strength.
    least: float

    def increments(self, u: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a neighbour adds to the two shapes, per unit of strength."""
        return self.same * u + self.other * v, self.same * v + self.other * u


CONSTRUCTIONS = {
    "cross": Construction("cross", 0.0, 1.0, 1.0, 0.0),
    "matched": Construction("matched", 1.0, 0.0, -1.0, 0.0),
    "summed": Construction("summed", 1.0, 1.0, -1.0, float(np.log(4))),
}


class Shapes(NamedTuple):
    """The natural parameters: each site's own two shapes, and the strength of the dependence."""

    a: np.ndarray
    b: np.ndarray
    strength: float


class Loadings(NamedTuple):
    """The derivatives of `Shapes`, with a last axis for the parameters."""

    a: np.ndarray
    b: np.ndarray
    strength: np.ndarray

    def times(self, jacobian: np.ndarray) -> "Loadings":
        """The derivatives by other parameters."""
        return Loadings(self.a @ jacobian, self.b @ jacobian, self.strength @ jacobian)


@dataclass(frozen=True, eq=False)
class BetaField:
    """The model on its data. A site without data has neither successes nor failures."""

    lattice: Lattice
    construction: Construction
    successes: np.ndarray
    failures: np.ndarray
    #: The standardised design matrix, whose first column is ones.
    matrix: np.ndarray
    design: Design
    #: The least that the neighbours add to the shapes of any fitted site, per unit of strength.
    slack: float

    @property
    def names(self) -> list[str]:
        """The keys of ``params_``."""
        return ["alpha1", "alpha2", *self.design.names[1:], "eta"]

    @property
    def trials(self) -> np.ndarray:
        """The trials whose outcome is known."""
        return self.successes + self.failures

    @cached_property
    def log_binomial(self) -> np.ndarray:
        """Each site's log binomial coefficient."""
        return gammaln(self.trials + 1) - gammaln(self.successes + 1) - gammaln(self.failures + 1)

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each site's connected component."""
        return connected_components(self.lattice.matrix, directed=False)[1]

    def least_alpha(self, eta: float) -> float:
        """The open lower limit of both alphas."""
        return -1 - abs(eta) * self.slack

    def is_valid(self, params: np.ndarray) -> bool:
        """Whether the field has a joint distribution on the fitted sites."""
        return bool(
            self.construction.sign * params[-1] >= 0 and params[:2].min() > self.least_alpha(params[-1])
        )

    def check(self, params: np.ndarray) -> None:
        """Refuse parameters for which the field has no joint distribution."""
        name, _, _, sign, least = self.construction
        if sign * params[-1] < 0:
            raise InputError(
                f"construction={name!r} needs eta {'>=' if sign > 0 else '<='} 0; got {params[-1]:g}. "
                "Positive dependence is construction='cross', and negative dependence is 'matched'."
            )
        if not self.is_valid(params):
            raise InputError(
                f"construction={name!r} needs alpha1 and alpha2 above {self.least_alpha(params[-1]):g}; "
                f"got {params[0]:g} and {params[1]:g}."
            )
        a, b, strength = self.shapes(params)
        if (np.minimum(a, b) + strength * least * self.lattice.degree <= 0).any():
            raise InputError(
                "These parameters give the field no distribution on these sites: some have fewer neighbours "
                "than any fitted site, or covariates far outside the fitted range. Leave those sites out."
            )

    def shapes(self, params: np.ndarray, *, given_data: bool = False) -> Shapes:
        """The natural parameters of the field, or of the field given the data."""
        first, second, mean, rest = self._split(params)
        strength, total = abs(float(params[-1])), first + second
        a, b = total * mean - strength * self.slack, total * rest - strength * self.slack
        return Shapes(a + given_data * self.successes, b + given_data * self.failures, strength)

    def conditional_shapes(self, shapes: Shapes, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each site's shapes given the other sites, in a block of states."""
        first, second = (self.lattice.matrix @ added for added in self.construction.increments(*block))
        return shapes.a[:, None] + shapes.strength * first, shapes.b[:, None] + shapes.strength * second

    def loadings(self, params: np.ndarray) -> Loadings:
        """The derivatives of `shapes`, which the data do not change."""
        first, second, mean, rest = self._split(params)
        slope, sign = (first + second) * mean * rest, self.construction.sign
        a, b = np.empty((2, len(mean), len(params)))
        a[:, 0], b[:, 0] = mean + slope / first, rest - slope / first
        a[:, 1], b[:, 1] = mean - slope / second, rest + slope / second
        a[:, 2:-1] = slope[:, None] * self.matrix[:, 1:] * self.design.scale[1:]
        b[:, 2:-1] = -a[:, 2:-1]
        for part in (a, b):
            part[:, -1] = sign * self.slack * (part[:, 0] + part[:, 1] - 1)
        return Loadings(a, b, np.append(np.zeros(len(params) - 1), sign))

    def covariate_gain(self, params: np.ndarray, rate: float) -> float:
        """How much of a coefficient reaches the log odds of a site with the mean number of neighbours at ``rate``."""
        own = params[:2] - self.least_alpha(params[-1])
        added = (
            np.array(self.construction.increments(-np.log(rate), -np.log1p(-rate)))
            * self.lattice.degree.mean()
        )
        return float(np.sum(1 / (params[:2] + 1 + abs(params[-1]) * added)) / np.sum(1 / own))

    def _split(self, params: np.ndarray) -> tuple[float, float, np.ndarray, np.ndarray]:
        """The two shapes at the mean covariates, and the shares of their sum at each site."""
        first, second = params[:2] - self.least_alpha(params[-1])
        odds = np.log(first / second) + self.matrix[:, 1:] @ (params[2:-1] * self.design.scale[1:])
        return first, second, expit(odds), expit(-odds)
