"""Reduced models, in which the user holds some parameters fixed."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, check_between
from geomrf.base import Estimate
from geomrf.inference.pseudolikelihood import Terms
from geomrf.lattice.bivariate.field import BivariateField


def check_fixed(fixed: Any, names: list[str]) -> dict[str, float]:
    """The option ``fixed`` as numbers by name."""
    if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
        raise TypeError(f"fixed must be a dict such as {{'rho': 0}}; got {type(fixed).__name__}.")
    given = {} if fixed is None else dict(fixed.items())
    for name in given:
        if name not in names:
            near = [other for other in names if other.endswith(f":{name}")]
            near = near or difflib.get_close_matches(str(name).lower(), names, n=1)
            hint = f"Did you mean {' or '.join(map(repr, near))}?" if near else f"They are {names}."
            raise InputError(f"fixed names {name!r}, which is not among the model's parameters. {hint}")
    return {name: check_between(f"fixed[{name!r}]", value, -np.inf) for name, value in given.items()}


@dataclass(frozen=True, eq=False)
class Restriction:
    """The plane ``theta = offset + basis @ point`` on which the fixed parameters have their values.

    A point has an element for each ``free`` parameter, and the basis is orthonormal. Fixing an intercept in the
    user's units tilts the plane, because the covariates in ``theta`` are centred.
    """

    free: np.ndarray
    offset: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, field: BivariateField, fixed: Mapping[str, float]) -> Self:
        """The restriction of a field. Only its designs, origin and unit matter, and the limits of its eta."""
        free = np.array([name not in fixed for name in field.names])
        params, jacobian = field.to_user(np.zeros(len(free)))
        params[~free] = [fixed[name] for name in field.names if name in fixed]
        theta, basis = field.from_user(params), np.eye(len(free))[:, free]
        basis[~free] = -np.linalg.solve(jacobian[~free][:, ~free], jacobian[~free][:, free])
        basis, triangle = np.linalg.qr(basis)
        basis *= np.sign(np.diag(triangle))
        return cls(free, theta - basis @ (theta @ basis), basis)

    def holding(self, position: int, value: float) -> Self:
        """The same, with an element of ``theta`` that is not a coefficient fixed too."""
        free, offset = self.free.copy(), self.offset.copy()
        free[position], offset[position] = False, value
        return replace(self, free=free, offset=offset, basis=self.basis[:, free[self.free]])

    def lift(self, point: np.ndarray) -> np.ndarray:
        """The ``theta`` of a point."""
        return self.offset + self.basis @ point

    def project(self, theta: np.ndarray) -> np.ndarray:
        """The point nearest to ``theta``."""
        return theta @ self.basis

    def restrict(self, terms: Terms) -> Terms:
        """An objective's terms as a function of the point."""
        return Terms(terms.value, terms.gradient @ self.basis, self.basis.T @ terms.information @ self.basis)


def with_fixed(estimate: Estimate, names: list[str], fixed: Mapping[str, float]) -> Estimate:
    """An estimate of the free parameters as one of all ``names``, in which the fixed ones have no error."""
    params = pd.Series({**estimate.params, **fixed}, dtype=float)[names]
    free, extras = np.array([name not in fixed for name in names]), dict(estimate.extras)
    cov = np.zeros((len(names), len(names)))
    cov[np.ix_(free, free)] = estimate.cov
    if "bootstrap" in extras:
        extras["bootstrap"] = np.tile(params.to_numpy(), (len(extras["bootstrap"]), 1))
        extras["bootstrap"][:, free] = estimate.extras["bootstrap"]
    if "trace" in extras:
        extras["mc_errors"] = np.zeros(len(names))
        extras["mc_errors"][free] = estimate.extras["mc_errors"]
        extras["trace"] = extras["trace"].assign(**fixed)
    return replace(estimate, params=params, cov=cov, extras=extras)
