"""The Bayesian model as kernels take it, and the table of parents that they change.

With the edge ignored, parents are uniform in the window and the likelihood is the mixture's. With the edge
corrected, parents fill a larger domain, and the mixture is divided by its mass in the window. The prior is
then that of k, the number inside, times a Poisson number outside at the density that k suggests (a flat prior
on that density). For K parents in all, this is p(k) / area(domain)^K, so both cases share their ratios.
"""

import math
from typing import NamedTuple

import numpy as np

from geomrf._jit import inlined
from geomrf.geometry.window_kernels import Region, contains, uniform_point
from geomrf.points.cluster.extension import Extension, background_mass, is_heavy_tailed, parent_mass

#: The columns of the table of parents, after x and y: the mass in the window, and 1 if inside it.
MASS = 2
INSIDE = 3
#: The degrees of freedom of the Wishart prior.
PRIOR_DEGREES = 2.0
#: The last two belong to an `Extension`.
MOVES = ("split", "combine", "birth", "death", "relocate", "center", "dispersal", "background", "trend")
SPLIT, COMBINE, BIRTH, DEATH, RELOCATE, CENTER, DISPERSAL, BACKGROUND, TREND = range(len(MOVES))


class Model(NamedTuple):
    """Everything fixed, but the points."""

    window: Region
    #: Where parents may lie.
    domain: Region
    edges: np.ndarray
    corrected: bool
    isotropic: bool
    #: The log prior of k by k, with minus infinity outside its range and in the last two entries.
    log_prior: np.ndarray
    #: The prior's guess at the dispersal variance.
    variance: float
    #: The prior's limit on the trace of the dispersal.
    largest_trace: float
    #: Only with the edge corrected.
    extension: Extension | None = None


@inlined()
def place(model: Model, sigma: np.ndarray, x: float, y: float, table: np.ndarray, row: int) -> bool:
    """Write a parent into a row, unless it lies outside the domain. Return whether it was written."""
    if not contains(model.domain, x, y):
        return False
    table[row, 0] = x
    table[row, 1] = y
    table[row, MASS] = 1.0
    table[row, INSIDE] = 1.0
    if model.corrected:
        table[row, MASS] = parent_mass(model.extension, model.edges, sigma, x, y)
        table[row, INSIDE] = contains(model.window, x, y)
    return True


@inlined()
def totals(model: Model, parents: np.ndarray) -> tuple[float, int]:
    """The mass in the window, with that of any background, and the number of parents inside it."""
    mass = background_mass(model.extension)
    inside = 0.0
    for i in range(len(parents)):
        mass += parents[i, MASS]
        inside += parents[i, INSIDE]
    return mass, int(inside)


@inlined()
def copy_row(source: np.ndarray, i: int, target: np.ndarray, j: int) -> None:
    """``target[j] = source[i]``, without the cost of slices."""
    for column in range(4):
        target[j, column] = source[i, column]


@inlined()
def uniform_parent(domain: Region, rng: np.random.Generator) -> tuple[float, float]:
    """A uniform point. Rejection comes first because rounding can change a triangulation, and so a fit."""
    for _ in range(8):
        x = domain.west + rng.random() * (domain.east - domain.west)
        y = domain.south + rng.random() * (domain.north - domain.south)
        if contains(domain, x, y):
            return x, y
    return uniform_point(domain, rng.random(), rng.random(), rng.random())


@inlined()
def offspring_offset(model: Model, sigma: np.ndarray, rng: np.random.Generator) -> tuple[float, float]:
    """A draw from the dispersal."""
    return offset(
        sigma, 1 / math.sqrt(rng.standard_exponential()) if is_heavy_tailed(model.extension) else 1.0, rng
    )


@inlined()
def offset(sigma: np.ndarray, scale: float, rng: np.random.Generator) -> tuple[float, float]:
    """A draw from N(0, scale² sigma)."""
    dx = scale * math.sqrt(sigma[0]) * rng.standard_normal()
    rest = scale * math.sqrt(sigma[1] - sigma[2] ** 2 / sigma[0]) * rng.standard_normal()
    return dx, dx * sigma[2] / sigma[0] + rest
