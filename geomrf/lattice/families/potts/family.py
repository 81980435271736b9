"""The Potts field, whose log density is ``sum_i x_i'alpha_(z_i) + beta * sum over pairs of w_ij [z_i = z_j]``.

Alpha is zero for the first class, and there is a beta for each class of links. ``theta`` is the other alphas for
the standardised covariates, class by class, and then beta.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from geomrf._errors import InputError, name_some, warn
from geomrf.geometry.classes import Legend
from geomrf.geometry.lattice import Lattice
from geomrf.inference import newton
from geomrf.inference.fixed import Restriction
from geomrf.inference.newton import Objective, ParameterBounds
from geomrf.inference.sandwich import score_covariance
from geomrf.lattice.data.reading import LatticeData
from geomrf.lattice.driver.pseudolikelihood import maximise
from geomrf.lattice.families.potts.chain import PottsChain
from geomrf.lattice.families.potts.class_maps import class_layers, layer_names
from geomrf.lattice.families.potts.normalizer import log_constant
from geomrf.lattice.families.potts.pseudolikelihood import Conditionals, neighbour_counts, split_parameters
from geomrf.lattice.family import Chain, Gradients, HasPseudolikelihood, Path, Sampler
from geomrf.lattice.samplers.classes import IMPOSSIBLE, ClassEnergy

# Of beta times the neighbour count:
_WILD_STRENGTH = 20  # No place to start a search.
_FROZEN_STRENGTH = 80  # The model exists, but its chains never move.
_PREDICTION_WORK = 3e7  # Conditional probabilities, in a number of draws between these:
_PREDICTION_DRAWS = (100, 4000)
_TOLERATED_ERROR = 0.05


@dataclass(frozen=True, eq=False)
class PottsFamily(HasPseudolikelihood):
    """The model of the first response, which has these ``classes``."""

    data: LatticeData
    classes: list[Any]

    @property
    def lattice(self) -> Lattice:
        """The sites and their links."""
        return self.data.lattice

    @property
    def matrix(self) -> np.ndarray:
        """The standardised covariates."""
        return self.data.variables[0].matrix

    @cached_property
    def codes(self) -> np.ndarray:
        """The class of each site, and -1 in the gaps."""
        return np.nan_to_num(self.data.variables[0].values, nan=-1).astype(np.int8)

    @cached_property
    def known(self) -> np.ndarray:
        """The sites whose conditional distribution is known: they and all their neighbours are observed."""
        return self.lattice.surrounded(self.codes >= 0)

    @property
    def names(self) -> list[str]:
        columns = self.data.variables[0].design.names
        return [
            f"{value}:{name}" for value in self.classes[1:] for name in columns
        ] + self.lattice.class_names("beta")

    @cached_property
    def bounds(self) -> ParameterBounds:
        scale = np.ones(len(self.names))
        scale[-self.lattice.n_classes :] = 2 / self.lattice.typical_degree
        return ParameterBounds(scale)

    @cached_property
    def _change(self) -> np.ndarray:
        blocks = [self.data.variables[0].design.to_user] * (len(self.classes) - 1)
        return block_diag(*blocks, np.eye(self.lattice.n_classes))

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._change @ theta, self._change

    def from_user(self, params: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._change, params)

    def strength(self, theta: np.ndarray) -> float:
        """Beta times the neighbour count, summed over the classes of links."""
        return float(theta[-self.lattice.n_classes :] @ self.lattice.class_degrees)

    def feasible(self, theta: np.ndarray) -> bool:
        return self.strength(np.abs(theta)) < _FROZEN_STRENGTH

    @property
    def sweep_cost(self) -> float:
        per_class = 1.5 if self.lattice.stencil is not None else 5 + self.lattice.typical_count
        return per_class * (len(self.classes) + 2) * len(self.lattice)

    # The joint distribution.

    def energy(self, theta: np.ndarray) -> ClassEnergy:
        """That of the whole map."""
        alpha, beta = split_parameters(theta, len(self.classes), self.matrix.shape[1])
        return ClassEnergy(self.lattice, alpha if alpha.shape[1] == 1 else alpha @ self.matrix.T, beta)

    def gap_energy(self, theta: np.ndarray) -> ClassEnergy:
        """That of the gaps given the data, on the sites that are not `known`. The observed ones cannot move."""
        alpha, beta = split_parameters(theta, len(self.classes), self.matrix.shape[1])
        codes, field = self.codes[~self.known], alpha @ self.matrix[~self.known].T
        field[(codes >= 0) & (codes != np.arange(len(field))[:, None])] = IMPOSSIBLE
        return ClassEnergy(self._around_gaps, field, beta)

    @cached_property
    def _around_gaps(self) -> Lattice:
        return self.lattice.subset(~self.known)

    @cached_property
    def _settled_statistics(self) -> np.ndarray:
        """The part of the sufficient statistics that `gap_energy` leaves out: all of them, if there are no gaps."""
        whole = statistics(self.lattice, self.codes, len(self.classes), self.matrix)
        if self.known.all():
            return whole
        return whole - statistics(
            self._around_gaps, self.codes[~self.known], len(self.classes), self.matrix[~self.known]
        )

    def chain(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None) -> Chain:
        chain = PottsChain(self.energy, self.matrix, theta, rng, n_jobs)
        chain.state = np.where(self.codes < 0, chain.state, self.codes)
        return chain

    def latent_chain(
        self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None
    ) -> Chain | None:
        if self.known.all():
            return None
        return PottsChain(
            self.gap_energy, self.matrix[~self.known], theta, rng, n_jobs, self._settled_statistics
        )

    def observed_gradient(self, theta: np.ndarray) -> Gradients:
        return Gradients(self._settled_statistics[None])

    def path(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None) -> Path:
        whole = log_constant(self.energy(theta), rng, n_jobs)
        gaps = Path(0.0) if self.known.all() else log_constant(self.gap_energy(theta), rng, n_jobs)
        parts = [(sign, part.slope) for sign, part in ((-1, whole), (1, gaps)) if part.slope is not None]

        def slope(share: float, count: int) -> np.ndarray:
            return np.sum([sign * own(share, count) for sign, own in parts], axis=0)

        return Path(
            float(theta @ self._settled_statistics) + gaps.loglik - whole.loglik, slope if parts else None
        )

    def realise(
        self, theta: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return {"sample": state[0]}

    def layers(self, theta: np.ndarray, sample: Sampler) -> dict[str, np.ndarray]:
        _, field, beta = self.energy(theta)
        logits = field + np.tensordot(beta, neighbour_counts(self.lattice, self.codes, len(field)), 1)
        probabilities = softmax(logits, axis=0)
        if not self.known.all():
            probabilities[:, ~self.known] = self._near_gaps(logits[:, ~self.known], beta, sample)
        values, observed = Legend.values_of(self.classes), self.codes >= 0
        layers = dict(zip(layer_names(self.classes), class_layers(probabilities, values), strict=True))
        layers["filled"] = np.where(observed, np.array(values)[self.codes], layers["prediction"])
        own = probabilities[self.codes, np.arange(len(observed))]
        return layers | {"log_score": np.where(observed, np.log(np.maximum(own, 1e-300)), np.nan)}

    def _near_gaps(self, logits: np.ndarray, beta: np.ndarray, sample: Sampler) -> np.ndarray:
        """The probabilities of the sites that are not `known`, each given all observed sites but itself.

        Conditional probabilities vary far less than states. The chain has seen an observed site, and weighting by
        the inverse of its probability takes it out again.
        """
        codes = self.codes[~self.known]
        gaps, seen = codes < 0, np.flatnonzero(codes >= 0)
        links = self._around_gaps.weighted(beta)[:, gaps]

        def terms(block: np.ndarray) -> np.ndarray:
            states = block[0, gaps]
            chances = softmax([row[:, None] + links @ (states == k) for k, row in enumerate(logits)], axis=0)
            chances[:, seen] /= np.maximum(chances[codes[seen], seen], 1e-200)
            return chances

        count = int(np.clip(_PREDICTION_WORK / logits.size, *_PREDICTION_DRAWS))
        mean, error = sample(given_data=True).average(terms, count)
        if np.sum(error[:, gaps] ** 2) > 2 * _TOLERATED_ERROR**2 * gaps.sum():
            warn(
                "The sampler mixes slowly in the gaps, so their probabilities may be off by "
                f"{_TOLERATED_ERROR} or more."
            )
        return mean / mean.sum(axis=0)

    # The pseudo-likelihood.

    def _conditionals(self, codes: np.ndarray, counted: np.ndarray) -> Conditionals:
        return Conditionals(self.lattice, codes, len(self.classes), self.matrix, counted)

    def pseudolikelihood(self, share: np.ndarray | None = None) -> Objective:
        return self._conditionals(self.codes, self.known if share is None else self.known & share).expansion

    def replicate(self, theta: np.ndarray, state: np.ndarray) -> Objective:
        return self._conditionals(state[0], self.known).expansion

    def scores(self, theta: np.ndarray) -> np.ndarray:
        scores = np.zeros((len(self.codes), len(theta)))
        self._conditionals(self.codes, self.known).expansion(theta, scores)
        return scores

    def score_variance(self, theta: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
        return score_covariance(self.scores(theta), self.lattice.matrix, share)

    def check_known(self) -> None:
        counts = np.bincount(self.codes[self.known], minlength=len(self.classes))
        if not self.known.all() and (counts.sum() < 2 * len(self.names) + 2 or not counts.all()):
            raise InputError(
                f"Too few sites of the class {self.classes[counts.argmin()]!r} have all their neighbours observed for "
                "pseudo-likelihood with latent gaps. Use method='ml', which uses every value, or missing='drop'."
            )

    def builder(self) -> Callable[[LatticeData], Self]:
        return partial(type(self), classes=self.classes)

    def independent_fit(self) -> np.ndarray:
        counts = np.bincount(self.codes[self.codes >= 0], minlength=len(self.classes))
        if not counts.all():
            raise InputError(
                f"No site in use has the class {self.classes[counts.argmin()]!r}. Set it to NaN."
            )
        theta, width = np.zeros(len(self.names)), self.matrix.shape[1]
        split = len(theta) - self.lattice.n_classes
        theta[:split:width] = np.log(counts[1:] / counts[0])
        if width == 1:
            return theta
        plane = Restriction.none(len(theta)).holding(dict.fromkeys(range(split, len(theta)), 0.0))
        objective = plane.objective(self._conditionals(self.codes, self.codes >= 0).expansion)
        optimum = newton.maximise(objective, theta[:split], plane.bounds(self.bounds))
        if not optimum.converged:
            size = np.abs(optimum.theta) * (np.arange(split) % width > 0)
            raise InputError(
                f"A covariate separates a class from the others perfectly, at some or all sites, so there is no finite "
                f"estimate of {name_some(np.array(self.names[:split])[size > 0.5 * size.max()])} (separation). Leave "
                "that covariate out, or merge classes."
            )
        return plane.lift(optimum.theta)

    def starts(self) -> list[np.ndarray]:
        """The maximum of the pseudo-likelihood without the gaps, or else independence."""
        independent = self.independent_fit()
        if self.known.all():
            self._check_pairs()
        seen = type(self)(self.data.subset(self.codes >= 0), self.classes)
        best = maximise(seen, seen.pseudolikelihood(), independent)
        return [
            best.theta
            if best.converged and self.strength(np.abs(best.theta)) < _WILD_STRENGTH
            else independent
        ]

    def _check_pairs(self) -> None:
        agreeing = self._settled_statistics[-self.lattice.n_classes :]
        for weights, count in zip(self.lattice.class_matrices, agreeing, strict=True):
            if count == 0 or np.isclose(2 * count, weights.data.sum(), rtol=1e-12):
                raise InputError(
                    f"Every pair of neighbours{' in one direction' * (len(agreeing) > 1)} "
                    f"{'agrees' if count else 'differs'}, so the dependence has no finite estimate (separation). "
                    "Use a wider neighbourhood."
                )


def statistics(lattice: Lattice, codes: np.ndarray, n_classes: int, matrix: np.ndarray) -> np.ndarray:
    """The sufficient statistics of a map, in the order of ``theta``. Sites with the code -1 add nothing."""
    sums = np.array([np.bincount(codes + 1, column, n_classes + 1)[2:] for column in matrix.T]).T
    pairs = []
    for weights in lattice.class_matrices:
        own = np.repeat(codes, np.diff(weights.indptr))
        pairs.append(weights.data @ ((own == codes[weights.indices]) & (own >= 0)) / 2)
    return np.append(sums, pairs)
