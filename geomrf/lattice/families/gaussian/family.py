"""The Gaussian field with mean ``X beta`` and precision ``(I - eta W) / sigma2``, summed over the classes of links.

``theta`` is (beta, eta, log sigma2). A fit measures the response from its least-squares fit, in units of the
residuals' spread, which keeps sums of squares accurate whatever the size of the data. Chains work on
``v = (y - X beta) / sigma``.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from geomrf._errors import InputError, warn
from geomrf.base import Estimate
from geomrf.inference.newton import Objective, ParameterBounds, delta_method
from geomrf.lattice.data.spectrum import can_factorise
from geomrf.lattice.driver.pseudolikelihood import maximise
from geomrf.lattice.families.gaussian import pseudolikelihood
from geomrf.lattice.families.gaussian.exact import ExactLikelihood
from geomrf.lattice.families.gaussian.prediction import conditional_means, conditional_variances
from geomrf.lattice.families.pairwise import Derivatives, PairwiseFamily, remember_last, response_layers
from geomrf.lattice.family import FitOptions, Path, Sampler
from geomrf.lattice.samplers.energy import GAUSSIANS, Energy

# Shares of the limit of eta:
EDGE = 0.999  # Where a pseudo-likelihood that rises to the limit is held, and beyond which a fit warns.
SAFE_START = 0.99
_NEAR_LIMIT = 0.9
_MOST_LOG_VARIANCE = 100
_SITES_FOR_GUESS = 10_000  # So many put the pseudo-likelihood's eta close to the likelihood's.


@dataclass(frozen=True, eq=False)
class GaussianFamily(PairwiseFamily):
    """The auto-normal model of the last response, which is ``matrix @ origin + unit * y``."""

    origin: np.ndarray | float = 0.0
    unit: float = 1.0

    @property
    def matrix(self) -> np.ndarray:
        """The standardised covariates."""
        return self.data.variables[-1].matrix

    @cached_property
    def y(self) -> np.ndarray:
        """The response in the family's own units, NaN where unobserved."""
        origin = np.broadcast_to(self.origin, self.matrix.shape[1])
        return (self.data.variables[-1].values - self.matrix @ origin) / self.unit

    def for_fitting(self) -> Self:
        seen = ~self.gaps[GAUSSIANS] if self.has_gaps else slice(None)
        matrix, y = self.matrix[seen], self.data.variables[-1].values[seen]
        origin = np.linalg.lstsq(matrix, y)[0]
        unit = float(np.std(y - matrix @ origin))
        if unit <= 1e-12 * np.abs(y).max():
            cause = "constant" if np.ptp(y) == 0 else "an exact linear function of the covariates"
            raise InputError(f"The response is {cause}, so there is no variation to model.")
        return replace(self, origin=origin, unit=unit)

    @property
    def names(self) -> list[str]:
        return [*self.data.variables[-1].design.names, *self.lattice.class_names("eta"), "sigma2"]

    @cached_property
    def bounds(self) -> ParameterBounds:
        eta = np.full(self.lattice.n_classes, 0.3 / self.lattice.typical_degree)
        return ParameterBounds(np.concatenate([np.ones(self.matrix.shape[1]), eta, [1.0]]))

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """beta, eta and log sigma2; of the user's parameters, the last is sigma2."""
        width = self.matrix.shape[1]
        return theta[:width], theta[width:-1], theta[-1]

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        beta, eta, log_variance = self.split(theta)
        change, variance = self.data.variables[-1].design.to_user, self.unit**2 * np.exp(log_variance)
        values = np.concatenate([change @ (self.origin + self.unit * beta), eta, [variance]])
        return values, block_diag(self.unit * change, np.eye(len(eta)), variance)

    def from_user(self, params: np.ndarray) -> np.ndarray:
        coefficients, eta, variance = self.split(params)
        if variance <= 0:
            raise InputError(f"sigma2 must be positive; got {variance:g}.")
        beta = (self.data.variables[-1].design.from_user @ coefficients - self.origin) / self.unit
        return np.concatenate([beta, eta, [np.log(variance / self.unit**2)]])

    @remember_last
    def closeness(self, theta: np.ndarray) -> float:
        """eta as a share of its limit; well inside it, an upper bound."""
        return self.data.spectrum.closeness(self.split(theta)[1])

    def feasible(self, theta: np.ndarray) -> bool:
        return self.closeness(theta) < 1 and bool(abs(theta[-1]) < _MOST_LOG_VARIANCE)

    def _eta_words(self, theta: np.ndarray, name: str = "eta") -> str:
        pairs = zip(self.lattice.class_names(name), self.split(theta)[1], strict=True)
        return " with ".join(f"{key} = {value:.6g}" for key, value in pairs)

    def check(self, theta: np.ndarray) -> None:
        if (closeness := self.closeness(theta)) >= 1:
            low, high = self.data.spectrum.limits
            valid = f"it must lie between {low:.6g} and {high:.6g}"
            valid = valid if self.lattice.n_classes == 1 else f"they are {closeness:.4g} times their limit"
            raise InputError(
                f"{self._eta_words(theta)} gives no joint distribution on these neighbourhoods, where {valid}. "
                "Choose another value, or fit the model on these sites."
            )

    def review(self, theta: np.ndarray, name: str = "eta") -> None:
        if self.closeness(theta) > EDGE - 1e-9:
            warn(
                f"{self._eta_words(theta, name)} is within 0.1% of its limit: the map is smoother than this model "
                "can describe. The trend loses its meaning, and the errors are rough. A site that lacks neighbours, "
                "at a coast or an edge, is pulled towards the trend, so its prediction can be far off. Use "
                "SpatialGLM, or add covariates that explain the large-scale pattern."
            )

    def trend(self, theta: np.ndarray) -> np.ndarray:
        """``X beta`` in the user's units."""
        return self.matrix @ (self.origin + self.unit * self.split(theta)[0])

    def trends(self, theta: np.ndarray) -> list[np.ndarray]:
        return [self.trend(theta)]

    def sigma(self, theta: np.ndarray) -> float:
        """The conditional standard deviation in the user's units."""
        return self.unit * np.exp(theta[-1] / 2)

    # The joint distribution.

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.data.variables[-1].values)[None]

    @remember_last
    def observed_state(self, theta: np.ndarray) -> np.ndarray:
        beta, _, log_variance = self.split(theta)
        return np.where(self.gaps, 0.0, (self.y - self.matrix @ beta) * np.exp(-log_variance / 2))

    def log_jacobian(self, theta: np.ndarray) -> float:
        return -np.sum(~self.gaps) * np.log(self.sigma(theta))

    def energy(self, theta: np.ndarray) -> Energy:
        eta = self.split(theta)[1]
        return Energy(
            self.lattice, np.zeros((1, 1)), eta[None], has_gaussians=True, closeness=self.closeness(theta)
        )

    @cached_property
    def _loadings(self) -> np.ndarray:
        """The covariates, then their neighbour sums in each class."""
        return np.ascontiguousarray(np.hstack([self.matrix, *self.lattice.neighbour_sums(self.matrix)]).T)[
            :, None
        ]

    def derivatives(self, theta: np.ndarray) -> Derivatives:
        beta, eta, log_variance = self.split(theta)
        by_beta = np.kron([1, *-eta], np.eye(len(beta))) * np.exp(
            -log_variance / 2
        )  # X'(I - eta W) v / sigma.
        by_eta = np.eye(len(eta), len(eta) + 2)
        by_log_variance = [*-eta, 0.5, 0.0]  # v'(I - eta W) v / 2.
        jacobian = block_diag(np.vstack([by_eta, by_log_variance]), by_beta)
        return Derivatives(np.roll(jacobian, len(beta), axis=0), self._loadings)

    def hessian(self, theta: np.ndarray, statistics: np.ndarray, state: np.ndarray | None) -> np.ndarray:
        beta, eta, log_variance = self.split(theta)
        near_products = statistics[-len(eta) * len(beta) :].reshape(len(eta), len(beta))
        hessian = np.zeros((len(theta), len(theta)))
        hessian[len(beta) : -1, : len(beta)] = -near_products * np.exp(-log_variance / 2)
        return hessian + hessian.T

    def realise(
        self, theta: np.ndarray, state: np.ndarray, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return {"sample": self.trend(theta) + self.sigma(theta) * state[GAUSSIANS]}

    def layers(self, theta: np.ndarray, sample: Sampler) -> dict[str, np.ndarray]:
        if self.has_gaps:  # Conditionals make sense on any sites, but gaps need a joint distribution.
            self.check(theta)
        eta, gaps, sigma, trend = (
            self.split(theta)[1],
            self.gaps[GAUSSIANS],
            self.sigma(theta),
            self.trend(theta),
        )
        variances = conditional_variances(self.lattice, gaps, eta)
        means = conditional_means(self.lattice, gaps, eta, self.observed_state(theta)[GAUSSIANS], variances)
        variances *= sigma**2
        layers = response_layers(self.data.variables[-1].values, trend + sigma * means, variances, trend)
        return layers | {
            "log_score": -(np.log(2 * np.pi * variances) + layers["residual"] ** 2 / variances) / 2
        }

    # The exact likelihood.

    def _exact(self) -> ExactLikelihood:
        return ExactLikelihood(self.data.spectrum, self.matrix, self.y, self.unit)

    def path(self, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None) -> Path:
        self.check_factorisable()
        scaled = self.for_fitting()
        return Path(scaled._exact().value(*self.split(scaled.from_user(self.to_user(theta)[0]))))

    def fit(self, options: FitOptions) -> Estimate | None:
        """The exact maximum likelihood estimate, where that is asked for and affordable."""
        if options.method != "ml" or not can_factorise(self.data.spectrum, self.gaps[GAUSSIANS]):
            return None
        guess = None
        if self.data.spectrum.eigenvalues is None and not self.has_gaps and len(self.y) > _SITES_FOR_GUESS:
            guess = self.split(maximise(self, self.pseudolikelihood(), self.independent_fit()).theta)[1]
        found = self._exact().maximise(guess)
        values, jacobian = self.to_user(found.theta)
        if not (converged := bool(np.isfinite(found.cov).all())):
            warn(
                "The likelihood has no clear maximum inside the parameter space, so there are no standard errors."
            )
        params, cov = pd.Series(values, self.names), delta_method(found.cov, jacobian)
        return Estimate(params, cov, "exact maximum likelihood", converged, found.n_iter, found.loglik)

    # The pseudo-likelihood.

    def _columns(self, y: np.ndarray) -> np.ndarray:
        """The covariates and the response, then the neighbour sums of each in each class."""
        own = np.column_stack([self.matrix, np.nan_to_num(y)])
        return np.hstack([own, *self.lattice.neighbour_sums(own)])

    @cached_property
    def _observed_columns(self) -> np.ndarray:
        return self._columns(self.y)

    def _objective(self, columns: np.ndarray, counted: np.ndarray) -> Objective:
        columns = columns if counted.all() else columns[counted]
        return partial(pseudolikelihood.expansion, columns.T @ columns, self.matrix.shape[1], self.unit)

    def pseudolikelihood(self, share: np.ndarray | None = None) -> Objective:
        known = self.known[GAUSSIANS]
        return self._objective(self._observed_columns, known if share is None else known & share)

    def replicate(self, theta: np.ndarray, state: np.ndarray) -> Objective:
        beta, _, log_variance = self.split(theta)
        y = self.matrix @ beta + np.exp(log_variance / 2) * state[GAUSSIANS]
        return self._objective(self._columns(y), self.known[GAUSSIANS])

    def scores(self, theta: np.ndarray) -> np.ndarray:
        contrast, slopes = pseudolikelihood.residual_contrast(*self.split(theta)[:2])
        residuals = self._observed_columns @ contrast
        weighted = residuals * np.exp(-theta[-1])
        scores = np.column_stack(
            [self._observed_columns @ -slopes * weighted[:, None], (weighted * residuals - 1) / 2]
        )
        return scores * self.known[GAUSSIANS, :, None]

    def score_variance(self, theta: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
        beta, eta, log_variance = self.split(theta)
        slopes = np.pad(
            self._observed_columns @ -pseudolikelihood.residual_contrast(beta, eta)[1], ((0, 0), (0, 1))
        )
        known = self.known[GAUSSIANS]
        return pseudolikelihood.score_variance(
            self.lattice, slopes, len(beta), eta, log_variance, known, share
        )

    def independent_fit(self) -> np.ndarray:
        return np.zeros(len(self.names))

    def edge(self, theta: np.ndarray) -> dict[int, float]:
        if self.closeness(theta) < _NEAR_LIMIT:
            return {}
        beta, eta, _ = self.split(theta)
        closeness = self.data.spectrum.exact_closeness(eta)
        return dict(enumerate(eta * EDGE / closeness, len(beta)))

    def starts(self) -> list[np.ndarray]:
        """The pseudo-likelihood estimate with the gaps at the trend, drawn back from the limit of eta."""
        objective = self._objective(self._observed_columns, np.ones(len(self.y), bool))
        theta = maximise(self, objective, self.independent_fit()).theta
        if (closeness := self.closeness(theta)) > SAFE_START:
            beta, eta, log_variance = self.split(theta)
            theta = np.concatenate([0 * beta, eta * SAFE_START / closeness, [log_variance]])
        return [theta]
