"""The options and the points, checked and brought into the frame."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from geomrf._errors import InputError, LimitError, check_between, check_choice, name_some
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window
from geomrf.points.gibbs.cells import SAME_PLACE
from geomrf.points.gibbs.custom import STORED, Custom
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import HARD, PairPotential, energy_curve
from geomrf.points.gibbs.pairs import nearest_distances
from geomrf.points.gibbs.potentials import TIE, Core, PotentialFamily, SoftCore, Strauss, VerySoftCore

MOST_POINTS = 1_000_000
MOST_PAIRS = 50_000_000
_OPTIONS = {
    "very_soft_core": (),
    "soft_core": ("kappa",),
    "strauss": ("radius",),
    "strauss_hard_core": ("radius", "hard_core"),
}


@dataclass(frozen=True, eq=False)
class Problem:
    """A pattern and the family of potentials to fit to it."""

    pattern: Pattern
    potential: PotentialFamily
    #: The points in the frame, sorted, so that the order of the rows cannot change a fit.
    xy: np.ndarray
    #: The distance from each row's point to the closest other, in mean spacings.
    nearest: np.ndarray

    @classmethod
    def of(cls, X: Any, y: Any, options: dict[str, Any]) -> Self:
        """Read the points, and refuse those that the potential gives no likelihood."""
        pattern = read_pattern(X, y, options)
        potential = potential_for(pattern.window, pattern.n, options)
        xy = potential.frame.inward(pattern.xy)
        order = np.lexsort(np.round(xy, 6).T)
        problem = cls(pattern, potential, xy[order], nearest_distances(xy, potential.frame))
        problem._check_closest()
        return problem

    @property
    def frame(self) -> Frame:
        """The coordinates of ``xy``."""
        return self.potential.frame

    def _check_closest(self) -> None:
        potential = self.potential
        rows = self.pattern.table.index
        same = self.nearest**2 <= SAME_PLACE
        if same.any() and (isinstance(potential, Core) or getattr(potential, "hard_core", 0) != 0):
            raise InputError(
                f"Rows {name_some(rows[same])} share their place with another point, which this potential "
                "forbids. Drop the repeats, or use potential='strauss', which allows them."
            )
        if isinstance(potential, Strauss) and potential.hard_core:
            close = self.nearest * self.frame.unit < potential.hard_core * (1 - TIE)
            if close.any():
                raise InputError(
                    f"Rows {name_some(rows[close])} have a neighbour inside hard_core={potential.hard_core:g}; "
                    f"the closest pair is {self.nearest.min() * self.frame.unit:.6g} apart. Lower hard_core, "
                    "or leave it out to have it estimated."
                )
        if isinstance(potential, Custom) and not isinstance(potential.function, str):
            phi = potential.at(potential.first)
            check_work(phi, self.frame)
            if (close := ~(energy_curve(phi, self.nearest) < HARD)).any():
                raise InputError(
                    f"Rows {name_some(rows[close])} are so close to another point that the potential "
                    "forbids them at start. Drop repeated points, or change the potential or start."
                )


def read_pattern(X: Any, y: Any, options: dict[str, Any]) -> Pattern:
    """The points in their window. A torus without a window gets a box."""
    check_choice("boundary", options["boundary"], ("free", "torus"))
    if hasattr(X, "geometry"):
        _check_points(len(X))
    boxed = options["window"] is None and options["boundary"] == "torus"
    return Pattern.of(X, "box" if boxed else options["window"], y=y, least=2)


def potential_for(window: Window, n: int, options: dict[str, Any]) -> PotentialFamily:
    """The potential that the options describe, for ``n`` points in the window."""
    check_choice("boundary", options["boundary"], ("free", "torus"))
    _check_points(n)
    frame = Frame.of(window.shape, n, options["boundary"] == "torus")
    kind = options["potential"]
    own = callable(kind) or (isinstance(kind, str) and kind.startswith(STORED))
    if not own:
        check_choice("potential, unless it is a function,", kind, _OPTIONS)
    for name in ("radius", "hard_core", "kappa", "bounds"):
        if options[name] is not None and name not in (("radius", "bounds") if own else _OPTIONS[kind]):
            raise InputError(f"{name} does not apply to {'a function' if own else repr(kind)}: leave it out.")
    radius, core = (
        None if options[k] is None else check_between(k, options[k]) for k in ("radius", "hard_core")
    )
    if own:
        return Custom.of(frame, kind, options["start"], options["bounds"], radius)
    if kind == "very_soft_core":
        return VerySoftCore(frame)
    if kind == "soft_core":
        return SoftCore(
            frame, 0.5 if options["kappa"] is None else check_between("kappa", options["kappa"], 0, 1)
        )
    if radius and radius >= frame.diameter * frame.unit:
        raise InputError(
            f"radius={radius:g} spans the whole window, so every pattern has the same close pairs. "
            f"Its unit is the {window.plane.units}, in which the points are about {frame.unit:.3g} apart."
        )
    if radius and core and core >= radius:
        raise InputError(f"hard_core={core:g} must be less than radius={radius:g}.")
    return Strauss(frame, radius, 0.0 if kind == "strauss" else core)


def check_work(phi: PairPotential, frame: Frame) -> None:
    """Refuse a potential that reaches so far that a sweep would take too long."""
    if (pairs := frame.n * min(math.pi * phi.reach**2, frame.n) / 2) > MOST_PAIRS:
        raise LimitError(
            f"The potential reaches {phi.reach * frame.unit:.4g}, which links about {pairs:,.0f} pairs; the "
            f"limit is {MOST_PAIRS:,}. The points are about {frame.unit:.3g} apart: use a shorter radius."
        )


def _check_points(n: int) -> None:
    if n > MOST_POINTS:
        raise LimitError(
            f"GibbsProcess takes up to {MOST_POINTS:,} points; got {n:,}. Fit parts of the window."
        )
