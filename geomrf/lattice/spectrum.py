"""Where ``I - eta W`` is positive definite, and its log-determinant."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import splu

from geomrf.geometry.lattice import Lattice

_MOST_DENSE = 600


class Spectrum:
    """Eigenvalues in closed form on a full grid and by brute force on a small graph; otherwise sparse LU."""

    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice

    @cached_property
    def eigenvalues(self) -> np.ndarray | None:
        """All eigenvalues of the weights, where they come cheaply."""
        stencil = self.lattice.stencil
        if stencil is not None and len(self.lattice) == stencil.mask.size:
            down, across = (
                2
                * np.cos(
                    2 * np.pi * np.arange(size) / size
                    if wraps
                    else np.pi * np.arange(1, size + 1) / (size + 1)
                )
                for size, wraps in zip(stencil.mask.shape, stencil.wraps, strict=True)
            )
            return (down[:, None] + across + stencil.queen * np.outer(down, across)).ravel()
        return np.linalg.eigvalsh(self.lattice.matrix.toarray()) if len(self.lattice) <= _MOST_DENSE else None

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The open interval of valid ``eta``."""
        if not self.lattice.matrix.nnz:
            return -np.inf, np.inf
        values = _extreme_eigenvalues(self.lattice.matrix) if self.eigenvalues is None else self.eigenvalues
        return float(1 / values.min()), float(1 / values.max())

    @cached_property
    def _largest_degree(self) -> float:
        return float(self.lattice.degree.max())

    def contains(self, eta: float) -> bool:
        """Whether ``eta`` is valid. No eigenvalue exceeds the largest degree, which settles most cases."""
        return bool(abs(eta) * self._largest_degree < 1 or self.limits[0] < eta < self.limits[1])

    def closeness(self, eta: float) -> float:
        """``eta`` as a share of its limit; below 0.99 it may be an upper bound."""
        rough = abs(eta) * self._largest_degree
        return rough if rough < 0.99 else eta / self.limits[int(eta > 0)]

    def logdet(self, eta: float) -> float:
        """The log-determinant of ``I - eta W``, for a valid ``eta``."""
        if self.eigenvalues is not None:
            return float(np.log1p(-eta * self.eigenvalues).sum())
        if self._two_steps is not None:
            return factorise(self._two_steps, eta**2)[1]
        return factorise(self.lattice.matrix, eta)[1]

    @cached_property
    def _two_steps(self) -> sparse.csr_array | None:
        """On a chessboard, eliminating the white cells leaves a determinant of half the size."""
        stencil = self.lattice.stencil
        if stencil is None or stencil.queen or stencil.torus:
            return None
        black = np.add(*np.nonzero(stencil.mask)) % 2 == 0
        half = self.lattice.matrix[black][:, ~black]
        return half @ half.T if black.any() else None


def factorise(weights: sparse.csr_array, eta: float) -> tuple[Any, float]:
    """The LU factors of ``I - eta W`` and its log-determinant, which is -inf if it is not positive definite."""
    matrix = sparse.csc_array(sparse.eye_array(weights.shape[0]) - eta * weights)
    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None, -np.inf
    pivots = factors.U.diagonal()
    return factors, float(np.log(pivots).sum()) if pivots.min() > 0 else -np.inf


def _extreme_eigenvalues(weights: sparse.csr_array) -> np.ndarray:
    """By Lanczos's recurrence. The ends of the spectrum need none of the reorthogonalising that slows ARPACK."""
    vector = 1 + np.random.default_rng(0).standard_normal(weights.shape[0])
    vector, before = vector / np.linalg.norm(vector), np.zeros(len(vector))
    diagonal, beside, ends = [], [0.0], np.zeros(2)
    for step in range(1, 3001):
        following = weights @ vector
        following -= beside[-1] * before
        diagonal.append(following @ vector)
        following -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(following)))
        exhausted = beside[-1] < 1e-10 * max(beside)
        if step % 50 == 0 or exhausted:
            earlier, ends = ends, eigvalsh_tridiagonal(diagonal, beside[1:-1])[[0, -1]]
            if exhausted or np.allclose(ends, earlier, rtol=1e-9, atol=0):
                break
        before, vector = vector, following / beside[-1]
    return ends
