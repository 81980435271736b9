"""A user's own potential: compiled for the kernels, checked, and tabulated so that a fit can be stored."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, TypeAlias

import numba
import numpy as np
import pandas as pd
from numba import types
from numba.core.errors import NumbaError

from geomrf._errors import InputError, check_between
from geomrf.inference.newton import ParameterBounds
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import FUNCTION, HARD, TABLE, PairPotential, energy_curve
from geomrf.points.gibbs.potentials import TIE, PotentialFamily
from geomrf.points.options import Params

Bounds: TypeAlias = Mapping[str, Sequence[float | None]]
#: A saved model has this before the function's name, in place of the function.
STORED = "function:"
_TRUNCATION = 1e-5
_TABLE_ERROR = 1e-5
_MOST_KNOTS = 200_000


@dataclass(frozen=True, eq=False)
class Custom(PotentialFamily):
    """``function(distance, params)`` in the user's units. ``theta`` is the parameters themselves."""

    #: The function, or in a loaded model only its name.
    function: Callable[..., float] | str
    start: dict[str, float]
    #: A row of lower limits and a row of upper ones.
    limits: np.ndarray
    radius: float | None

    @classmethod
    def of(
        cls,
        frame: Frame,
        function: Callable[..., float] | str,
        start: Params | float | None,
        bounds: Bounds | None,
        radius: float | None,
    ) -> Self:
        """Check the options that describe the parameters."""
        if not isinstance(start, Mapping | pd.Series) or not len(start):
            raise InputError(
                "A potential of your own needs start, a dict with a first value for each parameter in the "
                "order in which the function reads them, such as start={'strength': 1.0, 'scale': 50.0}."
            )
        start = {name: check_between(f"start[{name!r}]", value, -np.inf) for name, value in start.items()}
        if bounds is not None and not (isinstance(bounds, Mapping) and set(bounds) <= set(start)):
            raise InputError(f"bounds must be a dict whose keys are among those of start, {list(start)}.")
        limits = np.array([_limits(name, (bounds or {}).get(name, (0, None))) for name in start]).T
        for (name, value), (low, high) in zip(start.items(), limits.T, strict=True):
            if not low < value < high:
                raise InputError(
                    f"start[{name!r}] must lie strictly between {low:g} and {high:g}; got {value:g}. "
                    "Parameters are positive unless bounds says otherwise."
                )
        return cls(frame, function, start, limits, radius)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.start)

    @property
    def name(self) -> str:
        """The function's name."""
        return function_name(self.function)

    @property
    def description(self) -> str:
        return f"your function {self.name}" + (f", radius {self.radius:.6g}" if self.radius else "")

    @property
    def first(self) -> np.ndarray:
        """The starting values."""
        return np.array(list(self.start.values()))

    @property
    def bounds(self) -> ParameterBounds:
        low, high = self.limits
        scale = np.minimum(np.where(self.first == 0, 1.0, np.abs(self.first)), (high - low) / 2)
        return ParameterBounds(
            scale, low + 1e-6 * scale, high - 1e-6 * scale
        )  # Many formulas fail on a limit itself.

    def at(self, theta: np.ndarray) -> PairPotential:
        if isinstance(self.function, str):
            raise InputError(
                f"This needs the potential {self.name!r} itself, and a saved model holds only its values at "
                "the estimate. Pass the function with set_params(potential=...) and fit again."
            )
        shifts = np.diag(self.small_steps(theta) / 1000)
        rows = [theta, *(theta + sign * shift for shift in shifts for sign in (1, -1))]
        values = np.ascontiguousarray(np.clip(rows, *self.limits), dtype=float)
        unit = self.frame.unit
        address = _compiled(self.function, len(theta)).address
        phi = PairPotential(FUNCTION, self.frame.diameter, unit, values=values, address=address)
        if self.radius:
            phi = phi._replace(reach=min(self.radius * (1 + TIE) / unit, phi.reach))
        distances = phi.reach * np.geomspace(1e-6, 1, 1024)
        energies = energy_curve(phi, distances)
        if not (energies > -np.inf).all():
            raise InputError(
                f"The potential {self.name!r} fails, or gives NaN or minus infinity, at distance "
                f"{distances[np.argmin(energies > -np.inf)] * unit:.3g} with the parameters "
                f"{dict(zip(self.names, theta.tolist(), strict=True))}. Check it, and start and bounds."
            )
        if self.radius:
            return phi
        last = int(np.flatnonzero(np.abs(energies) > _TRUNCATION).max(initial=0))
        return phi._replace(reach=float(distances[min(last + 1, len(distances) - 1)]))

    def theta(self, params: np.ndarray) -> np.ndarray:
        for name, value, (low, high) in zip(self.names, params, self.limits.T, strict=True):
            if not low <= value <= high:
                raise InputError(f"{name} must lie from {low:g} to {high:g}; got {value:g}. See bounds.")
        return np.array(params, float)

    def params(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return np.ones_like(theta)

    def small_steps(self, theta: np.ndarray) -> np.ndarray:
        scale = self.bounds.scale
        return np.minimum(0.02 * np.maximum(np.abs(theta), 0.02 * scale), np.ptp(self.limits, axis=0) / 50)

    def check_smooth(self, theta: np.ndarray) -> None:
        """Refuse a parameter that does nothing or that moves a jump, where the score would be wrong."""
        phi = self.at(theta)
        distances = phi.reach * np.linspace(1e-6, 1, 20_000)

        def factors(at: np.ndarray) -> np.ndarray:
            return np.exp(-energy_curve(self.at(at)._replace(reach=phi.reach), distances))

        for name, step in zip(self.names, np.diag(self.small_steps(theta)), strict=True):
            # A jump moves across grid points in a long step, and across none or one in a minute one.
            rates = []
            for shift in (step, step * 1e-5):
                low, high = np.clip([theta - shift, theta + shift], self.bounds.lower, self.bounds.upper)
                rates.append(np.abs(factors(high) - factors(low)) @ distances / np.sum(high - low))
            if not rates[0]:
                raise InputError(f"The parameter {name!r} has no effect on the potential {self.name!r}.")
            if abs(rates[0] - rates[1]) > 0.1 * rates[0]:
                raise InputError(
                    f"The parameter {name!r} moves a jump in the potential {self.name!r}, so the likelihood "
                    "has no derivative by it. Fix it inside the function, and compare fits by loglik_."
                )

    def table(self, theta: np.ndarray) -> np.ndarray:
        """Distances and energies, between which straight lines follow the function, jumps included."""
        phi = self.at(theta)
        knots = phi.reach * np.linspace(1e-9, 1, 1025)
        energies = energy_curve(phi, knots)
        while len(knots) < _MOST_KNOTS:
            middles = (knots[1:] + knots[:-1]) / 2
            true = energy_curve(phi, middles)
            rough = np.abs((energies[1:] + energies[:-1]) / 2 - true) > _TABLE_ERROR * (1 + np.abs(true))
            rough &= np.diff(knots) > 1e-11 * phi.reach
            if not rough.any():
                break
            at = np.flatnonzero(rough) + 1
            knots = np.insert(knots, at, middles[rough])
            energies = np.insert(energies, at, true[rough])
        return np.array(
            [np.append(0, knots * self.frame.unit), np.append(energies[0], np.minimum(energies, HARD))]
        )


def tabulated_potential(table: np.ndarray, frame: Frame, beta: np.ndarray) -> PairPotential:
    """The potential of a `Custom.table`, with a trend."""
    reach = min(float(table[0, -1]) / frame.unit, frame.diameter)
    return PairPotential(TABLE, reach, frame.unit, values=np.array(table), beta=np.array(beta, float))


def function_name(function: Callable[..., float] | str) -> str:
    """The name of a function, or of the one that a saved model had."""
    return function.removeprefix(STORED) if isinstance(function, str) else getattr(function, "__name__", "")


def _limits(name: str, pair: Sequence[float | None]) -> tuple[float, float]:
    try:
        low, high = pair
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise InputError(f"bounds[{name!r}] must be a pair of numbers or None; got {pair!r}.") from None


@cache
def _compiled(function: Callable[..., float], count: int) -> Any:
    """A C function of a distance and a pointer. It is kept for good, as potentials hold only its address."""
    try:
        inner = numba.njit(getattr(function, "py_func", function), error_model="numpy", boundscheck=True)

        @numba.cfunc(types.float64(types.float64, types.CPointer(types.float64)))
        def energy(distance: float, pointer: Any) -> float:
            try:
                return inner(distance, numba.carray(pointer, count))
            except Exception:  # C cannot raise, and would return a silent zero.
                return np.nan

    except (NumbaError, TypeError) as error:
        raise TypeError(
            "numba cannot compile the potential. It must take a distance and an array of parameters, and "
            "return the energy of a pair as one number."
        ) from error
    return energy
