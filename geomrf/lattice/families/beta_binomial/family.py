"""The beta field as a family. ``theta`` is the user's parameters, or in a fit their `Coordinates`."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.base import Estimate
from geomrf.inference.newton import ParameterBounds
from geomrf.lattice.data.reading import LatticeData
from geomrf.lattice.data.responses import BinomialCounts
from geomrf.lattice.driver.simulation import straight_path
from geomrf.lattice.families.beta_binomial import fitting, prediction
from geomrf.lattice.families.beta_binomial.chain import BetaChain
from geomrf.lattice.families.beta_binomial.coordinates import Coordinates
from geomrf.lattice.families.beta_binomial.field import BetaField, Construction
from geomrf.lattice.families.beta_binomial.independence import exact_terms, fit_independence
from geomrf.lattice.family import Chain, Family, FitOptions, Gradients, Path, Sampler

MOST_SITES = 4_000_000
_SETTLING_SWEEPS = 2


@dataclass(frozen=True, eq=False)
class BetaFamily(Family):
    """``least_degree`` is that of the fitted sites, on which the range of the alphas depends."""

    data: LatticeData
    construction: Construction
    least_degree: float
    coordinates: Coordinates | None = None

    @property
    def kind(self) -> BinomialCounts:
        """What reads the counts and their trials."""
        return cast(BinomialCounts, self.data.variables[0].kind)

    @cached_property
    def prior(self) -> BetaField:
        """The field before any count is seen."""
        lattice, variable = self.data.lattice, self.data.variables[0]
        if len(lattice) > MOST_SITES:
            raise LimitError(
                f"There are {len(lattice):,} sites; SpatialBetaBinomial takes at most {MOST_SITES:,}. Sum the "
                "counts and the trials over larger cells, or analyse a part."
            )
        none, slack = np.zeros(len(lattice)), self.construction.least * self.least_degree
        return BetaField(lattice, self.construction, none, none, variable.matrix, variable.design, slack)

    @cached_property
    def field(self) -> BetaField:
        """The field with its counts."""
        counts, trials = self.kind.counts(self.data)
        return replace(self.prior, successes=np.nan_to_num(counts), failures=np.nan_to_num(trials - counts))

    def for_fitting(self) -> Self:
        _check_informative(self.field)
        return (
            self
            if self.coordinates
            else replace(self, coordinates=Coordinates(self.field, fit_independence(self.field)))
        )

    @property
    def names(self) -> list[str]:
        return self.prior.names

    @property
    def bounds(self) -> ParameterBounds:
        return self.coordinates.bounds if self.coordinates else ParameterBounds(np.ones(len(self.names)))

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.coordinates.to_user(theta) if self.coordinates else (theta, np.eye(len(theta)))

    def from_user(self, params: np.ndarray) -> np.ndarray:
        self.prior.check(params)
        return self.coordinates.from_user(params) if self.coordinates else params

    def feasible(self, theta: np.ndarray) -> bool:
        return self.coordinates.feasible(theta) if self.coordinates else self.prior.is_valid(theta)

    @property
    def sweep_cost(self) -> float:
        return 300.0 * len(self.data.lattice)

    @property
    def least_batch(self) -> int:
        return int(np.clip(30_000 // len(self.data.lattice), 8, 512))

    def starts(self) -> list[np.ndarray]:
        assert self.coordinates is not None
        return [self.coordinates.start()]

    def fit(self, options: FitOptions) -> Estimate:
        """By the routes of `fitting`."""
        assert self.coordinates is not None
        return fitting.fit(self, self.coordinates, options)

    def chain(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None) -> Chain:
        return _FamilyChain(self, theta, rng, given_data=False)

    def latent_chain(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None) -> Chain:
        return _FamilyChain(self, theta, rng, given_data=True)

    def path(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None) -> Path:
        """The line from the fit without dependence, which keeps the mean and the spread near the data's."""
        family = self.for_fitting()
        assert family.coordinates is not None
        end, independent = family.from_user(self.to_user(theta)[0]), family.coordinates.independent
        # If the alphas of that fit are infinite, the path needs an end of moderate size.
        origin = np.append(end[:-1], 0.0) if independent.binomial else family.from_user(independent.params)
        loglik = exact_terms(self.field, family.to_user(origin)[0], slice(None)).value
        path = straight_path(family, origin, loglik, end, rng, n_jobs)
        return path._replace(tolerance=max(0.002 * np.sqrt(len(self.data.lattice)), 0.005))

    def layers(self, theta: np.ndarray, sample: Sampler) -> dict[str, np.ndarray]:
        """Only the scores: the maps take options of their own."""
        scores = prediction.log_scores(self.field, self.to_user(theta)[0], sample)
        return {"log_score": np.where(self.field.trials > 0, scores, np.nan)}

    def realise(
        self, theta: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        rate, unknown = np.exp(-state[0]), np.isnan(self._trials)
        counts = rng.binomial(np.nan_to_num(self._trials).astype(np.int64), rate)
        return {"sample": np.where(unknown, np.nan, counts) if unknown.any() else counts, "rate": rate}

    @cached_property
    def _trials(self) -> np.ndarray:
        return self.kind.sizes(self.data, needed=True)


class _FamilyChain(BetaChain, Chain):
    def __init__(
        self, family: BetaFamily, theta: np.ndarray, rng: np.random.Generator, *, given_data: bool
    ) -> None:
        self.family = family
        self.field = family.field if given_data else family.prior
        super().__init__(self.field, self.field.shapes(family.to_user(theta)[0], given_data=True), rng)
        self.advance(10)

    def gradients(self, theta: np.ndarray, n_sweeps: int) -> Gradients:
        params, jacobian = self.family.to_user(theta)
        self.shapes = self.field.shapes(params, given_data=True)
        self.advance(_SETTLING_SWEEPS)
        return Gradients(*self.measure(self.field.loadings(params).times(jacobian), n_sweeps))

    def distant_states(self) -> list[np.ndarray]:
        return [self.initial_state()]


def _check_informative(field: BetaField) -> None:
    """Refuse counts from which no estimate can come."""
    trials, matrix = field.trials, field.matrix
    if (seen := np.count_nonzero(trials)) < matrix.shape[1] + 3:
        raise InputError(f"Only {seen} sites have trials: too few for this model.")
    if not (field.successes.any() and field.failures.any()):
        raise InputError(
            f"The response is constant: {'every' if field.successes.any() else 'no'} trial is a success, so the rate "
            "has no estimate between 0 and 1."
        )
    if trials.max() < 2:
        raise InputError(
            "No site has more than one trial, so the spread of the rates cannot be estimated. Use Autologistic "
            "for a binary response."
        )
    if not field.lattice.matrix.nnz:
        raise InputError("No site with trials has a neighbour, so dependence cannot be estimated.")
    field.design.check_rank(matrix[trials > 0].T @ matrix[trials > 0])
