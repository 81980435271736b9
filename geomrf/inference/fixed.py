"""Reduced models, in which some parameters are held fixed."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, check_between
from geomrf.inference.newton import Expansion, Objective, ParameterBounds


def check_fixed(fixed: object, names: list[str]) -> dict[str, float]:
    """The option ``fixed`` as numbers by name."""
    if fixed is not None and not isinstance(fixed, Mapping | pd.Series):
        raise TypeError(f"fixed must be a dict such as {{{names[-1]!r}: 0}}; got {type(fixed).__name__}.")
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
    def none(cls, width: int) -> Self:
        """The whole space of ``width`` parameters."""
        return cls(np.ones(width, bool), np.zeros(width), np.eye(width))

    @classmethod
    def through(cls, theta: np.ndarray, free: np.ndarray, jacobian: np.ndarray) -> Self:
        """The plane through ``theta``, given the derivatives of the user's parameters by it."""
        basis = np.eye(len(free))[:, free]
        basis[~free] = -np.linalg.solve(jacobian[~free][:, ~free], jacobian[~free][:, free])
        basis, triangle = np.linalg.qr(basis)
        basis *= np.sign(np.diag(triangle))
        return cls(free, theta - basis @ (theta @ basis), basis)

    def holding(self, values: Mapping[int, float]) -> Self:
        """The same, with these elements of ``theta`` fixed too. The plane must not be tilted along them."""
        free, offset = self.free.copy(), self.offset.copy()
        free[list(values)] = False
        offset[list(values)] = list(values.values())
        return replace(self, free=free, offset=offset, basis=self.basis[:, free[self.free]])

    def lift(self, point: np.ndarray) -> np.ndarray:
        """The ``theta`` of a point, or of each row."""
        return self.offset + point @ self.basis.T

    def project(self, theta: np.ndarray) -> np.ndarray:
        """The point nearest to ``theta``."""
        return theta @ self.basis

    def form(self, matrix: np.ndarray) -> np.ndarray:
        """An information matrix, or the variance of a score, within the plane."""
        return self.basis.T @ matrix @ self.basis

    def bounds(self, whole: ParameterBounds) -> ParameterBounds:
        """The limits of a point."""
        parts = np.broadcast_arrays(whole.scale, whole.lower, whole.upper)
        return ParameterBounds(*(part[self.free] for part in parts))

    def objective(self, whole: Objective) -> Objective:
        """An objective as a function of the point."""

        def restricted(point: np.ndarray) -> Expansion:
            value, gradient, information = whole(self.lift(point))
            return Expansion(value, gradient @ self.basis, self.form(information))

        return whole if self.free.all() else restricted
