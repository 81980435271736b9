"""The Gaussian field behind `AutoNormal`, with mean ``X beta`` and precision ``(I - eta W) / sigma2``.

``theta`` is (beta, eta, log sigma2), for the response less its least-squares fit and in units of the residuals'
spread. That keeps sums of squares accurate whatever the size of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from geomrf._errors import InputError
from geomrf.geometry.design import Design
from geomrf.geometry.lattice import Lattice
from geomrf.inference.pseudolikelihood import Optimum, Terms, maximise
from geomrf.lattice.chain import GaussianChain
from geomrf.lattice.data import LatticeData
from geomrf.lattice.spectrum import Spectrum


@dataclass(frozen=True, eq=False)
class GaussianField:
    """The model on its data: the response is ``matrix @ origin + unit * y``, and ``y`` is NaN in the gaps."""

    lattice: Lattice
    y: np.ndarray
    matrix: np.ndarray
    design: Design
    spectrum: Spectrum
    origin: np.ndarray
    unit: float = 1.0

    @classmethod
    def of(cls, data: LatticeData, origin: np.ndarray | None = None, unit: float = 1.0) -> Self:
        """The field of the last response of ``data``, measured from ``matrix @ origin`` in ``unit``."""
        values, matrix, design, _, _ = data.variables[-1]
        origin = 0 * design.centre if origin is None else origin
        y = (values - matrix @ origin) / unit
        return cls(data.lattice, y, matrix, design, data.spectrum, origin, unit)

    def standardised(self) -> Self:
        """The same model, with the origin and the unit that suit its data."""
        matrix, y = self.matrix[~self.gaps], self.y[~self.gaps]
        origin = np.linalg.lstsq(matrix, y)[0]
        unit = float(np.std(y - matrix @ origin))
        if unit <= 1e-12 * np.abs(y).max():
            cause = "constant" if np.ptp(y) == 0 else "an exact linear function of the covariates"
            raise InputError(f"The response is {cause}, so there is no variation to model.")
        return replace(self, y=(self.y - self.matrix @ origin) / unit, origin=origin, unit=unit)

    @property
    def names(self) -> list[str]:
        """The user's parameters."""
        return [*self.design.names, "eta", "sigma2"]

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which sites are unobserved."""
        return np.isnan(self.y)

    @cached_property
    def counted(self) -> np.ndarray:
        """The sites whose conditional density is known."""
        return self.lattice.surrounded(~self.gaps)

    @property
    def scale(self) -> np.ndarray:
        """A marked change in each parameter."""
        return np.append(np.ones(self.matrix.shape[1]), [0.3 / self.lattice.typical_degree, 1.0])

    def feasible(self, theta: np.ndarray) -> bool:
        """Whether the joint distribution exists."""
        return self.spectrum.contains(theta[-2]) and bool(abs(theta[-1]) < 100)

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's parameters, and their derivatives by ``theta``."""
        change, variance = self.design.to_user, self.unit**2 * np.exp(theta[-1])
        values = np.append(change @ (self.origin + self.unit * theta[:-2]), [theta[-2], variance])
        return values, block_diag(self.unit * change, 1.0, variance)

    def from_user(self, params: np.ndarray) -> np.ndarray:
        """The inverse of `to_user`, refusing values for which there is no distribution."""
        if params[-1] <= 0:
            raise InputError(f"sigma2 must be positive; got {params[-1]:g}.")
        if not self.spectrum.contains(params[-2]):
            low, high = self.spectrum.limits
            raise InputError(
                f"eta = {params[-2]:.6g} gives no joint distribution on these neighbourhoods, where it must lie "
                f"between {low:.6g} and {high:.6g}. Choose another value, or fit the model on these sites."
            )
        beta = (self.design.from_user @ params[:-2] - self.origin) / self.unit
        return np.append(beta, [params[-2], np.log(params[-1] / self.unit**2)])

    def chain(self, eta: float, rng: np.random.Generator, n_jobs: int | None = None) -> GaussianChain:
        """A chain for the deviations from the trend, in units of sigma."""
        chain = GaussianChain(self.lattice, rng, n_jobs)
        chain.aim(0.0, eta, self.spectrum.closeness(eta))
        return chain

    @cached_property
    def columns(self) -> np.ndarray:
        """The covariates and the response (zero in the gaps), then the neighbour sums of each."""
        own = np.column_stack([self.matrix, np.nan_to_num(self.y)])
        return np.column_stack([own, self.lattice.matrix @ own])

    def products(self, counted: np.ndarray | None = None) -> np.ndarray:
        """All that the pseudo-likelihood needs: the cross-products of `columns` over the counted sites."""
        counted = self.counted if counted is None else counted
        columns = self.columns if counted.all() else self.columns[counted]
        return columns.T @ columns

    def terms(self, theta: np.ndarray, counted: np.ndarray | None = None) -> Terms:
        """The log pseudo-likelihood over ``counted``, by default all the sites where it is known."""
        return pseudo_terms(self.products(counted), theta)

    def pseudo_fit(self) -> Optimum:
        """The maximum of the pseudo-likelihood inside the parameter space."""
        return self.search(partial(pseudo_terms, self.products()), 0 * self.scale)

    def search(self, objective: Callable[[np.ndarray], Terms], start: np.ndarray) -> Optimum:
        """The maximum of this or another pseudo-likelihood of the model."""
        return maximise(objective, [start], self.scale, self.feasible)

    def score_variance(self, theta: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
        """The variance of the pseudo-score, or the part of it that some sites hold."""
        slopes = np.column_stack([-self.columns @ _contrast(theta)[1], np.zeros(len(self.y))])
        own = self.counted if share is None else self.counted & share
        return score_variance(self.lattice, slopes, theta, len(theta) - 2, self.counted, own)

    def replicates(self, theta: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulate and refit ``count`` times, with the same gaps."""
        chain, rows = self.chain(theta[-2], rng), np.full((count, len(theta)), np.nan)
        spacing, mean = chain.forgetting_time(), np.where(self.gaps, np.nan, self.matrix @ theta[:-2])
        for row in rows:
            chain.run(spacing, measure=False)
            products = replace(self, y=mean + np.exp(theta[-1] / 2) * chain.values).products(self.counted)
            # Replicates may pass the limit of eta: leaving those out would hide how uncertain it is.
            optimum = maximise(partial(pseudo_terms, products), [theta], self.scale)
            if optimum.converged:
                row[:] = optimum.theta
        return rows


def score_variance(
    lattice: Lattice, slopes: np.ndarray, theta: np.ndarray, at: int, used: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """The variance of the total of Gaussian conditional scores over ``used`` sites, as far as ``own`` hold it.

    ``slopes`` has the derivatives of each conditional mean, and is overwritten. Eta is ``theta[at]``, and the log
    variance follows it. Near the limit of eta, products of neighbours' scores almost cancel their squares, so
    their plain sum is mostly noise; Stein's identity gives their expectations instead.
    """
    eta, weights = theta[at], lattice.matrix
    slopes[~used] = 0.0
    paired = weights @ slopes
    paired *= -eta
    paired += slopes
    paired[~own] = 0.0
    variance = paired.T @ slopes * np.exp(-theta[at + 1])
    squares = own @ (weights.power(2) @ used.astype(float))
    variance[at : at + 2, at : at + 2] += squares * np.array([[1, -eta], [-eta, eta**2 / 2]])
    variance[at + 1, at + 1] += own.sum() / 2
    return variance


def pseudo_terms(products: np.ndarray, theta: np.ndarray) -> Terms:
    """The log pseudo-likelihood from `GaussianField.products`."""
    count, precision, width = products[0, 0], np.exp(-theta[-1]), len(theta) - 2
    contrast, slopes = _contrast(theta)
    pull = products @ contrast * precision
    squares, gradient = contrast @ pull, -slopes.T @ pull
    information = np.empty((width + 2, width + 2))
    information[:-1, :-1] = slopes.T @ products @ slopes * precision
    information[:width, width] = information[width, :width] = (
        information[width, :width] + pull[width + 1 : -1]
    )
    information[-1, :] = information[:, -1] = np.append(gradient, squares / 2)
    value = -(count * (np.log(2 * np.pi) + theta[-1]) + squares) / 2
    return Terms(value, np.append(gradient, (squares - count) / 2), information)


def _contrast(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combination of the columns that is each site's conditional residual, and its derivatives."""
    width, eta, own = len(theta) - 2, theta[-2], np.append(-theta[:-2], 1.0)
    by_beta = -np.eye(width + 1, width)
    slopes = np.column_stack([np.vstack([by_beta, -eta * by_beta]), np.append(0 * own, -own)])
    return np.append(own, -eta * own), slopes
