"""A pair potential at fixed parameters, as kernels evaluate it. Distances are in mean spacings."""

import math
from typing import NamedTuple

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.points.gibbs._native import call

VERY_SOFT, SOFT, STRAUSS, FUNCTION, TABLE = range(5)
#: The energy of a forbidden pair. Being finite, it lets a chain work its way out of a forbidden start.
HARD = 1e6
#: The energy that marks the range of influence (Gu & Zhu 2001).
INFLUENCE = 0.1
_REORDER = {"reassoc", "contract", "nsz"}  # Lets sums vectorise, and keeps infinities and NaN.


class PairPotential(NamedTuple):
    """The meaning of ``a``, ``b`` and ``c`` follows ``kind``.

    Very soft core: ``a`` is 1 / tau. Soft core: ``a`` is sigma squared and ``b`` 1 / kappa. For both, ``c`` is
    the energy at which they are cut off. Strauss: ``a`` is -log(gamma) and ``b`` the hard core squared.
    A function or a table: ``a`` is the mean spacing in the user's unit.
    """

    kind: int
    #: Pairs further apart do not interact.
    reach: float
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    #: For a function, a row of parameters and then a row above and below for each. For a table, a row of
    #: distances and a row of energies.
    values: np.ndarray = np.zeros((1, 1))
    #: Where the compiled function lies in this process.
    address: int = 0
    #: If positive, a pair's factor h becomes h + (1 - h) * blend, which at 1 is complete randomness.
    blend: float = 0.0
    #: The standardised coefficients of a trend. A point's own energy is -z'beta.
    beta: np.ndarray = np.zeros(0)

    @property
    def width(self) -> int:
        """The number of statistics: those of the interaction, and then those of the trend."""
        return (self.values.shape[1] if self.kind == FUNCTION and not self.blend else 1) + len(self.beta)


@inlined()
def _function(phi: PairPotential, square: float, row: int) -> float:
    parameters = np.int64(phi.values.ctypes.data) + row * phi.values.strides[0]
    energy = call(phi.address, math.sqrt(square) * phi.a, parameters)
    return HARD if energy > HARD else energy


@inlined()
def _tabulated(phi: PairPotential, square: float) -> float:
    distance = math.sqrt(square) * phi.a
    table = phi.values
    low, high = 0, table.shape[1] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if table[0, middle] <= distance else (low, middle)
    share = min((distance - table[0, low]) / (table[0, high] - table[0, low]), 1.0)
    return table[1, low] + share * (table[1, high] - table[1, low])


@inlined(fastmath={"contract"})
def _decay(value: float) -> float:
    """exp(-value) to 1e-8 of itself for values up to 14, several times as fast as the library's."""
    t = value * (-1 / 64)
    e = 1 + t * (
        1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040))))))
    )
    for _ in range(6):
        e *= e
    return e


@njit(_nrt=False)
def pair_energy(phi: PairPotential, square: float) -> float:
    """The energy of a pair within reach, from its squared distance, before any blending."""
    if phi.kind == VERY_SOFT:
        return min(-math.log(-math.expm1(-square * phi.a)) - phi.c, HARD)
    if phi.kind == SOFT:
        return min((phi.a / square) ** phi.b, HARD) - phi.c
    if phi.kind == STRAUSS:
        return HARD if square < phi.b else phi.a
    return _function(phi, square, 0) if phi.kind == FUNCTION else _tabulated(phi, square)


@inlined()
def local_energy(phi: PairPotential, squares: np.ndarray, count: int) -> tuple[float, float]:
    """The energy of a point with its gathered neighbours, and the derivative of that energy.

    The derivative is by the blend if there is one, and otherwise by a built-in potential's parameter.
    """
    if phi.kind == STRAUSS:
        return _strauss(phi, squares, count)
    if phi.blend == 0:
        if phi.kind == VERY_SOFT:
            return _very_soft(phi, squares, count)
        if phi.kind == SOFT and phi.b == 2:
            return _fourth_power(phi, squares, count)
    return _pair_by_pair(phi, squares, count)


@inlined()
def _blended(phi: PairPotential, energy: float) -> tuple[float, float]:
    lack = 1 - math.exp(-energy) if energy < HARD else 1.0
    factor = 1 - lack + lack * phi.blend
    return -math.log(factor), -lack / factor


@inlined()
def _strauss(phi: PairPotential, squares: np.ndarray, count: int) -> tuple[float, float]:
    close = forbidden = 0
    for k in range(count):
        close += squares[k] <= phi.reach * phi.reach
        forbidden += squares[k] < phi.b
    if phi.blend > 0:
        (energy, slope) = _blended(phi, phi.a)
        (hard_energy, hard_slope) = _blended(phi, HARD)
        close -= forbidden
        return energy * close + hard_energy * forbidden, slope * close + hard_slope * forbidden
    return phi.a * close + HARD * forbidden, float(close)


@inlined(fastmath=_REORDER)
def _very_soft(phi: PairPotential, squares: np.ndarray, count: int) -> tuple[float, float]:
    product = 1.0
    slope = 0.0
    close = 0
    for k in range(count):
        near = squares[k] <= phi.reach * phi.reach
        scaled = max(squares[k] * phi.a, 1e-12) if near else 1.0
        rest = _decay(scaled) * near
        product *= 1 - rest
        slope += scaled * rest / (1 - rest)
        close += near
    if product < 1e-300:
        return _pair_by_pair(phi, squares, count)[0], slope
    return -math.log(product) - close * phi.c, slope


@inlined(fastmath=_REORDER)
def _fourth_power(phi: PairPotential, squares: np.ndarray, count: int) -> tuple[float, float]:
    energy = 0.0
    close = 0
    for k in range(count):
        near = squares[k] <= phi.reach * phi.reach
        ratio = phi.a / squares[k] if near else 0.0
        energy += min(ratio * ratio, HARD)
        close += near
    return energy - close * phi.c, 2 * energy


@njit(_nrt=False)
def _pair_by_pair(phi: PairPotential, squares: np.ndarray, count: int) -> tuple[float, float]:
    energy = slope = 0.0
    for k in range(count):
        if squares[k] <= phi.reach * phi.reach:
            pair = pair_energy(phi, squares[k])
            if phi.blend > 0:
                pair, change = _blended(phi, pair)
                slope += change
            elif phi.kind == SOFT:
                slope += phi.b * (pair + phi.c)
            energy += pair
    return energy, slope


@njit(_nrt=False)
def add_gradient(
    phi: PairPotential, squares: np.ndarray, count: int, weight: float, totals: np.ndarray
) -> None:
    """Add the derivatives of a function's energies by its parameters, from central differences."""
    for j in range(phi.values.shape[1]):
        change = 0.0
        for k in range(count):
            if squares[k] <= phi.reach * phi.reach:
                change += _function(phi, squares[k], 2 * j + 1) - _function(phi, squares[k], 2 * j + 2)
        totals[j] += weight * change / (phi.values[2 * j + 1, j] - phi.values[2 * j + 2, j])


@njit
def energy_curve(phi: PairPotential, distances: np.ndarray) -> np.ndarray:
    """The energy of a pair at each distance."""
    energies = np.zeros(len(distances))
    for k in range(len(distances)):
        if distances[k] <= phi.reach:
            energies[k] = pair_energy(phi, distances[k] ** 2)
    return energies


def influence_range(phi: PairPotential) -> float:
    """The largest distance at which a pair's energy, before its truncation, is `INFLUENCE` or more in size."""
    low, high = 0.0, phi.reach
    for _ in range(3):
        distances = np.linspace(low, high, 4097)[1:]
        strong = np.flatnonzero(np.abs(energy_curve(phi, distances) + phi.c) >= INFLUENCE)
        low = distances[strong[-1]] if len(strong) else low
        high = min(low + distances[1] - distances[0], phi.reach)
    return float(low)
