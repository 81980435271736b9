"""What the sweep kernels update: a class for each kind of conditional distribution.

A new kind, such as K classes, is a further named tuple with a kernel in the tables of `raster` and `graph`.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload


class Spins(NamedTuple):
    """Values of -1 and 1, whose log odds are ``2 * (field + couplings @ neighbour sums)``. A zero stays zero."""

    values: np.ndarray
    field: np.ndarray
    #: One for each class of links; on a raster with several classes, one for each direction.
    couplings: tuple[float, ...]


class Gaussians(NamedTuple):
    """Values of variance one about ``field + couplings @ neighbour sums``; zero where the field is NaN."""

    values: np.ndarray
    field: np.ndarray
    couplings: tuple[float, ...]
    #: The share of its deviation from that mean that a value keeps. Over-relaxation makes it negative.
    memory: float


class Pairs(NamedTuple):
    """A spin and a Gaussian at each site, whose product has the coefficient ``link`` in the log density.

    Given the neighbours, the spin and the Gaussian's residual about its conditional mean are independent. So
    the spin is drawn with the Gaussian integrated out, and then the residual is updated.
    """

    spins: Spins
    gaussians: Gaussians
    link: float


Rule = Spins | Gaussians | Pairs
_INLINED: Any = {"forceinline": True, "_nrt": False}


def by_rule(kernels: dict[type, Any]) -> Any:
    """A function, for Python and for compiled code, that calls the kernel of its first argument's class.

    Passing the kernel itself as an argument would defeat numba's cache.
    """

    def call(rule: Rule, *args: Any) -> Any:
        return kernels[type(rule)](rule, *args)

    @overload(call, jit_options=_INLINED)
    def choose(rule, *args):  # type: ignore[no-untyped-def]  # Numba compares it with the lambda's signature.
        kernel = kernels[rule.instance_class]
        return lambda rule, *args: kernel(rule, *args)

    return call
