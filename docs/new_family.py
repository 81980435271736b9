"""A new lattice family in one file: the auto-binomial model of Besag (1974), for counts y out of m trials.

With ``d = (y - m / 2) / sqrt(m)``, the log density is ``U = y'X beta + eta d'W d / 2`` beside the binomial
coefficients. So given the rest, a count is binomial with the log odds ``x'beta + eta (W d) / sqrt(m)``.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray as Array
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.special import expit, logit
from scipy.stats import binom

from geomrf._errors import InputError
from geomrf._jit import njit
from geomrf.geometry.columns import check_names
from geomrf.geometry.lattice import Links
from geomrf.inference.newton import ParameterBounds
from geomrf.lattice.data.reading import LatticeData, Response
from geomrf.lattice.data.responses import BinomialCounts
from geomrf.lattice.driver.simulation import straight_path
from geomrf.lattice.families.pairwise import response_layers
from geomrf.lattice.family import Chain, Family, Gradients, Path, Sampler
from geomrf.lattice.family_estimator import FamilyEstimator


@njit(cache=False)
def sweep(
    y: Array,
    free: Array,
    m: Array,
    root: Array,
    linear: Array,
    eta: float,
    links: Links,
    rng: Generator,
    out: Array,
) -> None:
    pointers, indices, weights = links
    for number in range(out.shape[1]):
        for i in free:
            near = 0.0
            for link in range(pointers[i], pointers[i + 1]):
                j = indices[link]
                near += weights[link] * (y[j] - m[j] / 2) / root[j]
            y[i] = rng.binomial(int(m[i]), 1 / (1 + np.exp(-linear[i] - eta * near / root[i])))
        for i in range(len(y)):
            out[i, number] = y[i]


class AutoBinomialChain(Chain):
    """Gibbs sweeps over the ``free`` sites, from the data."""

    def __init__(self, family: "AutoBinomialFamily", theta: Array, rng: Generator, free: Array) -> None:
        self.family, self.theta, self.rng, self.free = family, theta, rng, np.flatnonzero(free)
        self.state = np.where(family.gaps, family.m // 2, family.y)[None]

    def restart(self) -> None:
        self.state = self.rng.binomial(self.family.m.astype(int), 0.5)[None].astype(float)

    def advance(self, n_sweeps: int) -> None:
        self.record(1, n_sweeps)

    def record(self, count: int, spacing: int = 1) -> Array:
        family, states = self.family, np.empty((len(self.family.y), count * spacing))
        model = (
            family.m,
            family.root,
            family.matrix @ self.theta[:-1],
            self.theta[-1],
            family.data.lattice.lists,
        )
        sweep(self.state[0].copy(), self.free, *model, self.rng, states)
        self.state = states[None, :, -1].copy()
        return states[None, :, spacing - 1 :: spacing]

    def gradients(self, theta: Array, n_sweeps: int) -> Gradients:
        self.theta = theta
        y = self.record(4 + n_sweeps)[0, :, 4:]
        d = self.family.deviations(y)
        return Gradients(
            np.column_stack([y.T @ self.family.matrix, np.sum(d * (self.family.weights @ d), axis=0) / 2])
        )


class AutoBinomialFamily(Family):
    """``theta`` is the coefficients of the standardised covariates, then eta."""

    def __init__(self, data: LatticeData) -> None:
        variable = data.variables[0]
        self.data, self.matrix, self.weights = data, variable.matrix, data.lattice.matrix
        self.y, self.m = variable.kind.counts(data)[0], np.nan_to_num(variable.kind.sizes(data, needed=True))
        self.gaps, self.root = np.isnan(self.y), np.sqrt(np.maximum(self.m, 1))
        self.change = block_diag(variable.design.to_user, 1.0)

    names = property(lambda self: [*self.data.variables[0].design.names, "eta"])
    bounds = property(lambda self: ParameterBounds(np.full(len(self.names), 0.5)))

    def to_user(self, theta: Array) -> tuple[Array, Array]:
        return self.change @ theta, self.change

    def from_user(self, params: Array) -> Array:
        return np.linalg.solve(self.change, params)

    def starts(self) -> list[Array]:
        share = np.nansum(self.y) / self.m[~self.gaps].sum()
        if not 0 < share < 1:
            raise InputError("The response is constant: every trial has the same outcome.")
        return [logit(share) * np.eye(len(self.names))[0]]

    def deviations(self, y: Array) -> Array:
        return (y - self.m[:, None] / 2) / self.root[:, None]

    def chain(self, theta: Array, rng: Generator, n_jobs: int | None = None) -> Chain:
        return AutoBinomialChain(self, theta, rng, np.ones(len(self.y), bool))

    def latent_chain(self, theta: Array, rng: Generator, n_jobs: int | None = None) -> Chain:
        return AutoBinomialChain(self, theta, rng, self.gaps)

    def path(self, theta: Array, rng: Generator, n_jobs: int | None) -> Path:
        independent = np.nansum(binom.logpmf(self.y, self.m, expit(self.matrix @ theta[:-1])))
        return straight_path(self, np.append(theta[:-1], 0.0), independent, theta, rng, n_jobs)

    def realise(self, theta: Array, state: Array, rng: Generator) -> dict[str, Array]:
        return {"sample": state[0].copy()}

    def layers(self, theta: Array, sample: Sampler) -> dict[str, Array]:
        linear, m = self.matrix @ theta[:-1], self.m[:, None]

        def terms(block: Array) -> Array:
            chance = expit(
                linear[:, None] + theta[-1] * (self.weights @ self.deviations(block[0])) / self.root[:, None]
            )
            # The chain has seen an observed count. Weighting by the inverse of its probability takes it out again.
            weight = np.where(self.gaps[:, None], 1.0, 1 / binom.pmf(block[0], m, chance))
            return weight * np.array(
                [np.ones_like(chance), m * chance, m * chance * (1 - chance + m * chance)]
            )

        weight, mean, square = sample(given_data=True).average(terms, 1000 if self.gaps.any() else 2)[0]
        layers = response_layers(
            self.y, mean / weight, square / weight - (mean / weight) ** 2, self.m * expit(linear)
        )
        return layers | {"log_score": np.where(self.gaps, np.nan, -np.log(weight))}


@dataclass(kw_only=True, repr=False, eq=False)
class AutoBinomial(FamilyEstimator):
    """Counts out of ``trials`` that depend on their neighbours."""

    _title = "Auto-binomial model"

    trials: Hashable = None
    covariates: Sequence[str] | None = None

    def _responses(self) -> list[Response]:
        return [Response(BinomialCounts(self.trials), check_names(self.covariates), reserved=["eta"])]

    def _family(self, data: LatticeData) -> Family:
        return AutoBinomialFamily(data)
