"""The family that the fitting engines see: the field in its free parameters, and the search for its maximum."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from geomrf._errors import warn
from geomrf.inference.pseudolikelihood import Optimum, Terms, maximise
from geomrf.inference.simulation import invert
from geomrf.lattice.bivariate.chain import JointChain
from geomrf.lattice.bivariate.field import ETA_Z, RHO, VARIANCE, BivariateField
from geomrf.lattice.bivariate.restriction import Restriction
from geomrf.lattice.bivariate.sandwich import score_variances

#: Where the pseudo-likelihood rises to the open limit of the Gaussian eta, the estimate is this share of it.
EDGE = 0.999
_MOST_RESAMPLED = 5000  # Up to this many sites, a bootstrap is quick enough to replace a sandwich that fails.

Objective = Callable[[np.ndarray], Terms]


class ReducedField:
    """A field under a restriction. Its methods take and give points of the restriction."""

    def __init__(self, field: BivariateField, restriction: Restriction) -> None:
        self.field, self.restriction = field, restriction
        self.names = [name for name, free in zip(field.names, restriction.free, strict=True) if free]

    def to_user(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's free parameters, and their derivatives by the point."""
        plane = self.restriction
        values, jacobian = self.field.to_user(plane.lift(point))
        return values[plane.free], jacobian[plane.free] @ plane.basis

    def score_variance(self, point: np.ndarray) -> np.ndarray:
        """The variance of the pseudo-score, estimated from the data."""
        parts = score_variances(self.field, self.restriction.lift(point))
        return self.total_variance(parts, bounded=len(self.field.lattice) > _MOST_RESAMPLED)

    def total_variance(self, parts: np.ndarray, *, bounded: bool) -> np.ndarray:
        """The sum of `score_variances`. With ``bounded``, an upper bound replaces one that is not positive."""
        binary, gaussian, cross = self.restriction.basis.T @ parts @ self.restriction.basis
        total = binary + gaussian + cross
        if bounded and np.isnan(invert((total + total.T) / 2)).any():
            warn(
                "The data contradict the model's own account of its errors, as happens when the dependence is "
                "too strong for it. The standard errors are a cautious stand-in: read them as rough."
            )
            return 2 * (binary + gaussian)
        return total

    def pseudo_fit(self, objective: Objective, start: np.ndarray) -> Optimum:
        """The highest valid maximum of ``objective``, a function of the whole ``theta``, as ``start`` is."""
        best = self._climb(objective, start)
        for rival in self._rivals(self.restriction.lift(best.theta)):
            other = self._climb(objective, rival)
            if other.terms.value > best.terms.value + 1e-7:
                best = other
        return best

    def _climb(self, objective: Objective, start: np.ndarray) -> Optimum:
        """The nearest maximum, or the best point at the `EDGE` if that lies beyond the limit."""
        plane, spectrum = self.restriction, self.field.gaussian.spectrum
        found = self._newton(objective, plane, start)
        eta = plane.lift(found.theta)[ETA_Z]
        inside = spectrum.contains(eta)
        if not plane.free[ETA_Z] or (inside and (found.converged or spectrum.closeness(eta) < 0.9)):
            return found
        edge = plane.holding(ETA_Z, EDGE * spectrum.limits[int(eta > 0)])
        held = self._newton(objective, edge, plane.lift(found.theta) if found.converged else start)
        if inside and spectrum.closeness(eta) < EDGE and held.terms.value < found.terms.value:
            return found
        theta = edge.lift(held.theta)
        terms = plane.restrict(objective(theta))
        return Optimum(plane.project(theta), terms, held.converged, found.n_iter + held.n_iter)

    def _newton(self, objective: Objective, plane: Restriction, start: np.ndarray) -> Optimum:
        scale = self.field.scale[plane.free]
        if plane.free.all():
            return maximise(objective, [start], scale)
        return maximise(lambda at: plane.restrict(objective(plane.lift(at))), [plane.project(start)], scale)

    def _rivals(self, theta: np.ndarray) -> list[np.ndarray]:
        """Further starts, where the centring is strong enough for several trends to give the same conditionals.

        Raising the trend lowers the log odds through the neighbours and, by way of the Gaussian mean that must
        rise with it, through rho. Once that ``gain`` outweighs the logit's least slope of 4, the map folds.
        """
        width, degree = self.field.width, self.field.lattice.typical_degree
        slack = max(1 - theta[ETA_Z] * degree, 0.02)
        gain = theta[width] * degree + theta[RHO] ** 2 * np.exp(-theta[VARIANCE]) / slack
        if gain < 3:
            return []
        starts: list[np.ndarray] = []
        for intercept, factor in ((-3.0, 1.0), (3.0, 1.0), (0.0, -1.0), (0.0, 1.0)):
            start = theta.copy()
            start[:width] = [intercept, *(factor * theta[1:width])]
            start[width + 1] += theta[RHO] * (expit(intercept) - expit(theta[0])) / slack
            if not any(np.array_equal(start, other) for other in starts):
                starts.append(start)
        return starts

    def replicates(self, point: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """Simulate and refit ``count`` times, with the same gaps and the same chosen sites."""
        field, theta = self.field, self.restriction.lift(point)
        chain, rows = JointChain(field.energy(theta), rng), np.full((count, len(point)), np.nan)
        spacing = int(4 * chain.burn_in().time) + 1
        mean, sigma = field.trends(theta)[1], np.exp(theta[VARIANCE] / 2)
        for row in rows:
            chain.run(spacing)
            y, z = (chain.values[:, 0] + 1) / 2, mean + sigma * chain.values[:, 1]
            optimum = self.pseudo_fit(partial(field.evaluate, y, z), theta)
            if optimum.converged:
                row[:] = optimum.theta
        return rows
