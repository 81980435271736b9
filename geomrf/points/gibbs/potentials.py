"""The built-in pair potentials.

Each maps the user's parameters to ``theta``, in which the likelihood is closer to quadratic and free of the
unit of length, and ``theta`` to a `PairPotential` for the kernels.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geomrf._errors import InputError
from geomrf.inference.newton import ParameterBounds
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import HARD, SOFT, STRAUSS, VERY_SOFT, PairPotential

#: Gridded coordinates put many pairs at exactly a round distance, and rounding must not split them.
TIE = 1e-7
RANDOM = PairPotential(STRAUSS, 0.0)


@dataclass(frozen=True, eq=False)
class PotentialFamily:
    """A family of potentials for one frame."""

    frame: Frame

    @property
    def names(self) -> tuple[str, ...]:
        """The keys of ``params_``."""
        raise NotImplementedError

    @property
    def bounds(self) -> ParameterBounds:
        """Where a fit looks for ``theta``."""
        raise NotImplementedError

    @property
    def description(self) -> str:
        """A line for the summary."""
        raise NotImplementedError

    def at(self, theta: np.ndarray) -> PairPotential:
        """The potential at ``theta``."""
        raise NotImplementedError

    def theta(self, params: np.ndarray) -> np.ndarray:
        """The user's parameters as ``theta``. Refuses those for which there is no model."""
        raise NotImplementedError

    def params(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`."""
        raise NotImplementedError

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of each parameter by its element of ``theta``."""
        raise NotImplementedError

    def small_steps(self, theta: np.ndarray) -> np.ndarray:
        """Steps for finite differences."""
        return 0.05 * self.bounds.scale


@dataclass(frozen=True, eq=False)
class Core(PotentialFamily):
    """A potential that falls smoothly from infinity, with one parameter for its size.

    It is lowered by ``truncation`` and ends where it reaches zero, so that it stays continuous and no pair's
    energy is wrong by more than that.
    """

    truncation: ClassVar[float]

    def _limits(self, excluded_area: float, largest: float, scale: float) -> ParameterBounds:
        # At the lower limit the core takes a quarter of a pair from a random pattern, so the log-likelihood
        # of any smaller core exceeds that of no core by at most a quarter.
        lower = math.log(0.5 / (excluded_area * max(self.frame.n - 1, 10)))
        return ParameterBounds(np.array([scale]), np.array([lower]), np.array([math.log(largest)]))

    def _log(self, value: float) -> np.ndarray:
        if value < 0:
            raise InputError(f"{self.names[0]} cannot be negative; got {value:g}.")
        return np.array([math.log(value) if value else -np.inf])


@dataclass(frozen=True, eq=False)
class VerySoftCore(Core):
    """-log(1 - exp(-d² rho / tau)), where rho is the number of points per unit area. ``theta`` is log tau."""

    names = ("tau",)
    description = "very soft core"
    truncation = 1e-5

    @property
    def bounds(self) -> ParameterBounds:
        return self._limits(math.pi, 5.0, 1.0)

    def at(self, theta: np.ndarray) -> PairPotential:
        if (tau := math.exp(theta[0])) == 0:
            return RANDOM
        reach = math.sqrt(-tau * math.log(-math.expm1(-self.truncation)))
        return PairPotential(VERY_SOFT, min(reach, self.frame.diameter), 1 / tau, 0.0, self.truncation)

    def theta(self, params: np.ndarray) -> np.ndarray:
        return self._log(params[0])

    def params(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta)


@dataclass(frozen=True, eq=False)
class SoftCore(Core):
    """(sigma / d) ** (2 / kappa). ``theta`` is the log of sigma squared, in mean spacings."""

    kappa: float
    names = ("sigma",)
    truncation = 1e-3

    @property
    def description(self) -> str:
        return f"soft core, kappa {self.kappa:g}"

    @property
    def bounds(self) -> ParameterBounds:
        return self._limits(math.pi * math.gamma(1 - self.kappa), 2.25, self.kappa)

    def at(self, theta: np.ndarray) -> PairPotential:
        if (square := math.exp(theta[0])) == 0:
            return RANDOM
        reach = math.sqrt(square / self.truncation**self.kappa)
        return PairPotential(SOFT, min(reach, self.frame.diameter), square, 1 / self.kappa, self.truncation)

    def theta(self, params: np.ndarray) -> np.ndarray:
        return 2 * (self._log(params[0]) - math.log(self.frame.unit))

    def params(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta / 2) * self.frame.unit

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return self.params(theta) / 2


@dataclass(frozen=True, eq=False)
class Strauss(PotentialFamily):
    """A factor gamma for each pair within ``radius``, and 0 inside ``hard_core``. ``theta`` is -log gamma."""

    #: Both in the plane's unit of length; None until they are estimated.
    radius: float | None
    hard_core: float | None
    names = ("gamma",)
    bounds = ParameterBounds(np.ones(1), np.zeros(1), np.full(1, 20.0))

    @property
    def description(self) -> str:
        return f"Strauss, radius {self.radius:.6g}" + f", hard core {self.hard_core:.6g}" * bool(
            self.hard_core
        )

    def at(self, theta: np.ndarray) -> PairPotential:
        if self.radius is None or self.hard_core is None:
            name = "radius" if self.radius is None else "hard_core"
            raise InputError(f"Without a fit there is nothing to estimate {name} from: give it as an option.")
        reach = self.radius * (1 + TIE) / self.frame.unit
        core = self.hard_core * (1 - TIE) / self.frame.unit
        return PairPotential(STRAUSS, min(reach, self.frame.diameter), min(float(theta[0]), HARD), core**2)

    def theta(self, params: np.ndarray) -> np.ndarray:
        if not 0 <= params[0] <= 1:
            raise InputError(
                f"gamma must lie from 0 to 1; got {params[0]:g}. For points that attract, use ClusterProcess."
            )
        return np.array([abs(math.log(params[0])) if params[0] else np.inf])

    def params(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(-theta)

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        return -np.exp(-theta)
