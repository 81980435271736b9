"""The exact likelihood of a Gaussian field, with any gaps integrated out."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from geomrf.inference.simulation import invert
from geomrf.lattice.gaussian import GaussianField
from geomrf.lattice.spectrum import factorise

MOST_FACTORISED = 500_000


class ExactFit(NamedTuple):
    """The maximum, the inverse of the observed information, and the factorisations that it took."""

    theta: np.ndarray
    cov: np.ndarray
    loglik: float
    n_iter: int


def is_affordable(model: GaussianField) -> bool:
    """Whether the sparse factorisations fit in about a gigabyte."""
    closed = model.spectrum.eigenvalues is not None
    share = 1.0 if not closed else model.gaps.mean()
    return share * max(len(model.lattice), model.lattice.matrix.nnz / 8) <= MOST_FACTORISED


class ExactLikelihood:
    """For a given eta, the likelihood depends on one log-determinant and one small matrix."""

    def __init__(self, model: GaussianField) -> None:
        self.model, self.count = model, int(np.sum(~model.gaps))
        observed = np.column_stack([model.matrix, np.nan_to_num(model.y)]) * ~model.gaps[:, None]
        near = model.lattice.matrix @ observed
        self._own, self._cross, self._at_gaps = observed.T @ observed, observed.T @ near, near[model.gaps]
        self._among_gaps = model.lattice.matrix[model.gaps][:, model.gaps]
        self.parts = cache(self._parts)

    def _parts(self, eta: float) -> tuple[float, np.ndarray]:
        """The log-determinant of the observed sites' precision, and its form in the covariates and response."""
        logdet, form = self.model.spectrum.logdet(eta), self._own - eta * self._cross
        if len(self._at_gaps) and logdet > -np.inf:
            factors, inner = factorise(self._among_gaps, eta)
            logdet, form = logdet - inner, form - eta**2 * self._at_gaps.T @ factors.solve(self._at_gaps)
        return logdet, form

    def value(self, theta: np.ndarray) -> float:
        """The log-likelihood of the response in the user's units."""
        (logdet, form), contrast = self.parts(theta[-2]), np.append(-theta[:-2], 1)
        constant = self.count * (np.log(2 * np.pi * self.model.unit**2) + theta[-1])
        return float(logdet - constant - contrast @ form @ contrast * np.exp(-theta[-1])) / 2

    def profile(self, eta: float) -> np.ndarray:
        """The best ``theta`` with this eta."""
        form = self.parts(eta)[1]
        beta = np.linalg.solve(form[:-1, :-1], form[:-1, -1])
        return np.append(beta, [eta, np.log(max(form[-1, -1] - beta @ form[:-1, -1], 1e-300) / self.count)])

    def maximise(self) -> ExactFit:
        """Search eta on a scale that stretches both ends of its range, where real data often put it."""
        low, high = self.model.spectrum.limits

        def place(stretched: float) -> float:
            return float((high if stretched > 0 else -low) * np.tanh(stretched))

        def loss(stretched: float) -> float:
            eta = place(stretched)
            return -self.value(self.profile(eta)) if self.parts(eta)[0] > -np.inf else 1e30 * abs(stretched)

        def search(span: tuple[float, float]) -> Any:
            return minimize_scalar(loss, bounds=span, method="bounded", options={"xatol": 1e-6})

        # With gaps there can be a maximum for each sign of eta.
        spans = (
            [(0, 10), (-10, 0)]
            if self.model.gaps.any()
            else [(0, 10) if self._cross[-1, -1] > 0 else (-10, 0)]
        )
        best = None
        if len(spans) == 1 and self.count > 10_000:  # So many sites put the pseudo-likelihood's eta close by.
            eta = self.model.pseudo_fit().theta[-2]
            guess = np.arctanh(min(abs(eta / (high if eta > 0 else low)), 0.999)) * np.sign(eta)
            best = search((guess - 0.1, guess + 0.1))
            best = best if abs(best.x - guess) < 0.099 else None
        if best is None:
            best = min(map(search, spans), key=lambda result: round(result.fun, 6))
        theta = self.profile(place(best.x))
        step = 1e-3 * min(high - theta[-2], theta[-2] - low)
        cov = invert(self._information(theta, step))
        return ExactFit(theta, cov, self.value(theta), self.parts.cache_info().misses)

    def _information(self, theta: np.ndarray, step: float) -> np.ndarray:
        """Analytic but for the derivatives by eta, which are central differences."""
        contrast, precision, eta = np.append(-theta[:-2], 1), np.exp(-theta[-1]), theta[-2]
        below, form, above = (self.parts(eta + shift)[1] for shift in (-step, 0.0, step))
        slope = (above - below) @ contrast / (2 * step) * precision
        values = [self.value(np.append(theta[:-2], [eta + shift, theta[-1]])) for shift in (-step, 0.0, step)]
        information = np.zeros((len(theta), len(theta)))
        information[:-2, :-2] = form[:-1, :-1] * precision
        information[-2, :] = information[:, -2] = np.append(
            -slope[:-1], [-np.diff(values, 2)[0] / step**2, -contrast @ slope / 2]
        )
        information[-1, -1] = self.count / 2
        return information
