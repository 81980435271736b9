"""The binary pairwise field behind `Ising` and `Autologistic`.

The log odds of site i are ``x_i'beta + eta * sum_j w_ij (y_j - c_j)``, and ``theta`` is (beta, eta). The centre
``c`` is 0 in the traditional model, 1/2 in Ising's and the trend ``expit(x'beta)`` in the centred one. Chains
work on spins ``s = 2y - 1``, whose log density is ``field's / 2 + eta * (sum of w s s over pairs) / 4``.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit

from geomrf._errors import InputError, name_some
from geomrf.geometry.lattice import Lattice
from geomrf.inference.pseudolikelihood import Optimum, Terms, maximise, score_covariance
from geomrf.lattice.binary_pseudo import pseudo_terms
from geomrf.lattice.chain import SpinChain, correlation_time
from geomrf.lattice.data import LatticeData

CENTRED = np.nan


@dataclass(frozen=True, eq=False)
class BinaryField:
    """The model on its data. ``y`` is NaN where unobserved, and the user's parameters are ``change @ theta``."""

    lattice: Lattice
    y: np.ndarray
    matrix: np.ndarray
    centre: float
    names: list[str]
    change: np.ndarray

    @classmethod
    def of(cls, data: LatticeData, centre: float = CENTRED) -> Self:
        """The autologistic field of the first response of ``data``."""
        values, matrix, design, _, _ = data.variables[0]
        return cls(
            data.lattice, values, matrix, centre, [*design.names, "eta"], block_diag(design.to_user, 1.0)
        )

    @property
    def centred(self) -> bool:
        """Whether neighbours are measured from the trend."""
        return bool(np.isnan(self.centre))

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which sites are unobserved."""
        return np.isnan(self.y)

    @cached_property
    def spins(self) -> np.ndarray:
        """The data as -1 and 1, and 0 in the gaps."""
        return np.nan_to_num(2 * self.y - 1)

    @cached_property
    def counted(self) -> np.ndarray:
        """The sites whose conditional density is known: they and all their neighbours are observed."""
        return self.lattice.surrounded(~self.gaps)

    @property
    def scale(self) -> np.ndarray:
        """A marked change in each parameter."""
        return np.append(np.ones(self.matrix.shape[1]), 2 / self.lattice.typical_degree)

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's parameters, and their derivatives by ``theta``."""
        return self.change @ theta, self.change

    def from_user(self, params: np.ndarray) -> np.ndarray:
        """The inverse of `to_user`."""
        return np.linalg.solve(self.change, params)

    def trend(self, theta: np.ndarray) -> np.ndarray:
        """The probabilities that the covariates alone would give."""
        return expit(self.matrix @ theta[:-1])

    def field(self, theta: np.ndarray) -> np.ndarray | float:
        """The log odds of each site when its neighbours' spins cancel; one number if that serves all."""
        if self.centre == 0.5 and self.matrix.shape[1] <= 1:
            return float(theta[:-1].sum())
        return self.matrix @ theta[:-1] + theta[-1] * self.imbalance(theta)

    def imbalance(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of `field` by eta."""
        if self.centred:
            return self.lattice.matrix @ (0.5 - self.trend(theta))
        return self.lattice.degree * (0.5 - self.centre)

    def chain(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None) -> SpinChain:
        """A chain for the whole field, from a random start."""
        chain = SpinChain(self.lattice, rng, n_jobs)
        chain.aim(self.field(theta), theta[-1] / 2)
        return chain

    def gap_field(self, field: np.ndarray | float, eta: float) -> np.ndarray:
        """Given the data, the gaps are a field of the same kind, with this pull from outside."""
        return (field + eta / 2 * (self.lattice.matrix @ self.spins))[self.gaps]

    def terms(self, theta: np.ndarray, counted: np.ndarray | None = None) -> Terms:
        """The log pseudo-likelihood over ``counted``, by default all the sites where it is known."""
        return self._evaluate(self.y, theta, self.counted if counted is None else counted, np.empty((0, 0)))

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Each site's share of the pseudo-score."""
        scores = np.zeros((len(self.y), len(theta)))
        self._evaluate(self.y, theta, self.counted, scores)
        return scores

    def _evaluate(self, y: np.ndarray, theta: np.ndarray, counted: np.ndarray, scores: np.ndarray) -> Terms:
        return Terms(*pseudo_terms(y, self._rows, self.lattice.lists, self.centre, theta, counted, scores))

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.ascontiguousarray(self.matrix)

    def score_variance(self, theta: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
        """The variance of the pseudo-score, or the part of it that some sites hold, estimated from the data."""
        return score_covariance(self.scores(theta), self.lattice.matrix, share)

    def independent_fit(self) -> np.ndarray:
        """The maximum at eta = 0. Where that is infinite, so is every other estimate."""
        width, observed = self.matrix.shape[1], ~self.gaps
        filled, plain = np.nan_to_num(self.y), replace(self, centre=0.5)

        def objective(beta: np.ndarray) -> Terms:
            terms = plain._evaluate(filled, np.append(beta, 0.0), observed, np.empty((0, 0)))
            return Terms(terms.value, terms.gradient[:width], terms.information[:width, :width])

        optimum = maximise(objective, [np.zeros(width)], np.ones(width))
        if not optimum.converged:
            size = np.abs(optimum.theta[1:])
            raise InputError(
                f"The classes of the response are separated perfectly, at some or all sites, by "
                f"{name_some(np.array(self.names[1:width])[size > 0.2 * size.max()])}, so no finite estimate "
                "exists (separation). Leave that covariate out, or merge its classes."
            )
        return np.append(optimum.theta, 0.0)

    def pseudo_fit(self, independent: np.ndarray | None = None) -> Optimum:
        """The highest maximum of the pseudo-likelihood."""
        return self.search(self.terms, self.independent_fit() if independent is None else independent)

    def search(self, objective: Callable[[np.ndarray], Terms], start: np.ndarray) -> Optimum:
        """The highest maximum of this or another pseudo-likelihood of the model."""
        optimum = maximise(objective, [start], self.scale)
        return maximise(objective, self.rivals(optimum.theta), self.scale, best=optimum)

    def rivals(self, theta: np.ndarray) -> list[np.ndarray]:
        """Further starts, where the centring is strong enough for several trends to give the same log odds."""
        if not self.centred or theta[-1] * self.lattice.typical_degree < 3.5:
            return []
        slopes = theta[1:-1]
        starts = [[intercept, *slopes, theta[-1]] for intercept in (-3.0, 3.0)]
        return list(np.array([*starts, [0.0, *-slopes, theta[-1]]]))

    def replicates(self, theta: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulate and refit ``count`` times, with the same gaps."""
        chain = self.chain(theta, rng)
        chain.watch(np.ones((len(self.y), 1)))
        spacing = int(5 * correlation_time(chain.burn_in())) + 1
        rows = np.full((count, len(theta)), np.nan)
        for row in rows:
            chain.run(spacing, measure=False)
            y = np.where(self.gaps, np.nan, chain.values > 0)
            optimum = self.search(
                partial(self._evaluate, y, counted=self.counted, scores=np.empty((0, 0))), theta
            )
            if optimum.converged:
                row[:] = optimum.theta
        return rows
