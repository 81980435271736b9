"""Matérn correlation, and the factors of a correlation matrix."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import lapack
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

#: The share of a field's variance that is white noise. It keeps smooth fields and coincident stations regular.
JITTER = 1e-6


def correlate(distance: np.ndarray, reach: float, smoothness: float) -> np.ndarray:
    """The correlation between distinct places. ``reach`` is the range; smoothness 0.5 is exponential.

    >>> correlate(np.array([0.0, 2.0]), 2.0, 0.5).round(3).tolist()
    [1.0, 0.368]
    """
    # The cap keeps subnormal numbers, which are slow, out of the linear algebra.
    x = np.minimum(distance * (np.sqrt(2 * smoothness) / reach), 50.0)
    if smoothness not in (0.5, 1.5, 2.5):
        return (1 - JITTER) * np.where(x > 0, _tabulated(smoothness)(np.log(np.maximum(x, 1e-17))), 1.0)
    value = np.exp(np.log1p(-JITTER) - x)
    if smoothness > 0.5:
        value *= 1 + x if smoothness == 1.5 else 1 + x + x * x / 3
    return value


@lru_cache(maxsize=8)
def _tabulated(smoothness: float) -> CubicSpline:
    """The Bessel function is slow; this spline in log distance is within 1e-10 of it."""
    x = np.exp(knots := np.linspace(-40, 4, 8001))
    return CubicSpline(knots, 2 * (x / 2) ** smoothness * kv(smoothness, x) / gamma(smoothness))


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The upper Cholesky factor, without the checks that cost more than a small matrix does."""
    upper, failed = lapack.dpotrf(matrix)
    if failed:
        raise np.linalg.LinAlgError("A covariance matrix is not positive definite.")
    return upper


class _Lazy:
    """`functools.cached_property` without the lock by which Python 3.11 would make parallel chains take turns."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self.compute = compute

    def __get__(self, owner: Any, _: Any = None) -> Any:
        if owner is None:
            return self
        value = vars(owner)[self.compute.__name__] = self.compute(owner)
        return value


class Factor:
    """The correlation matrix of some places, with its factors computed on first use."""

    def __init__(self, distance: np.ndarray, smoothness: float, reach: float) -> None:
        self.reach, self.smoothness = float(reach), smoothness
        self.matrix = correlate(distance, self.reach, smoothness)
        np.fill_diagonal(self.matrix, 1.0)

    @_Lazy
    def root(self) -> np.ndarray:
        """The lower Cholesky factor."""
        return cholesky(self.matrix).T

    @_Lazy
    def log_det(self) -> float:
        """The log-determinant."""
        return 2 * float(np.log(self.root.diagonal()).sum())

    @_Lazy
    def whitener(self) -> np.ndarray:
        """The inverse of `root`."""
        return lapack.dtrtri(self.root.T)[0].T

    @_Lazy
    def inverse(self) -> np.ndarray:
        """The precision matrix."""
        return self.whitener.T @ self.whitener

    @_Lazy
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues, and the eigenvectors as columns."""
        return np.linalg.eigh(self.matrix)

    def squares(self, fields: np.ndarray) -> np.ndarray:
        """``x' R⁻¹ x`` for each row ``x``."""
        return (lapack.dtrtrs(self.root.T, fields.T, trans=1)[0] ** 2).sum(axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent standard fields, as rows."""
        return rng.standard_normal((count, len(self.matrix))) @ self.root.T

    def krige(self, distance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Simple kriging weights and variances for places at these distances (a row each)."""
        half = correlate(distance, self.reach, self.smoothness) @ self.whitener.T
        return half @ self.whitener, np.maximum(1 - np.einsum("ij,ij->i", half, half), JITTER)


Factors = Callable[[float], Factor]


def factors(xy: np.ndarray, smoothness: float) -> Factors:
    """`Factor` as a function of the range, remembering the current and the proposed values."""
    distance = cdist(xy, xy)
    cached = lru_cache(maxsize=3)(lambda reach: Factor(distance, smoothness, reach))
    return lambda reach: cached(float(reach))
