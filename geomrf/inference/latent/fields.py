"""What the engine asks of a Gaussian Markov field, and the sum of independent ones."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geomrf.inference.latent.constrained import Constraints
from geomrf.inference.latent.ordering import nested_dissection
from geomrf.inference.latent.pattern import Pattern

# Variances are sought between these limits, so Gaussian data should be scaled to a variance near one.
LEAST_LOG_VARIANCE = float(np.log(1e-6))
MOST_LOG_VARIANCE = float(np.log(1e3))


class Parameter(NamedTuple):
    """One coordinate of theta, on the scale on which the likelihood is maximised."""

    name: str
    start: float
    lower: float
    upper: float
    #: Whether it stays at its start unless a fit is told to estimate it.
    held: bool = False


class Prior(NamedTuple):
    """A field at one value of theta."""

    log_determinant: float
    #: The derivatives of ``log_determinant`` in theta.
    gradient: Callable[[], np.ndarray]
    #: The covariance matrix times columns.
    solve: Callable[[np.ndarray], np.ndarray]
    #: A given number of draws of the nodes, as columns.
    draw: Callable[[np.random.Generator, int], np.ndarray]


class Field:
    """Nodes with precision ``sum(coefficients(theta) * terms)``, seen at the sites through ``projection``."""

    parameters: list[Parameter]
    projection: sparse.csr_array
    #: On a grid, the argument of `nested_dissection`.
    supports: np.ndarray | None = None
    constraints: Constraints | None = None

    def terms(self) -> list[sparse.sparray]:
        """The fixed matrices of which the precision is a weighted sum."""
        raise NotImplementedError

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        """The weights of the terms. It must accept complex theta, through which it is differentiated."""
        raise NotImplementedError

    def prior(self, theta: np.ndarray) -> Prior:
        """The field at theta."""
        raise NotImplementedError

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """The parameters as they are reported."""
        raise NotImplementedError

    def theta(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        raise NotImplementedError

    def bend(self, theta: np.ndarray) -> np.ndarray:
        """What is added to theta for coordinates in which the likelihood's ridges are straight.

        No coordinate that it changes may enter it, and it must accept complex theta.
        """
        return np.zeros_like(theta)

    @cached_property
    def pattern(self) -> Pattern:
        """That of the precision given data at the sites."""
        order = None if self.supports is None else nested_dissection(self.supports)
        return Pattern(self.terms(), order, self.projection.T @ self.projection)

    @cached_property
    def site_products(self) -> sparse.csc_array:
        """For each site, as a column on `pattern`, the outer product of its row of ``projection``."""
        matrix = self.projection.sorted_indices()
        lengths = np.diff(matrix.indptr)
        starts = np.concatenate([[0], np.cumsum(lengths * (lengths + 1) // 2)])
        entries = np.empty(starts[-1], np.int32)
        values = np.empty(starts[-1])
        for slot, (later, earlier) in enumerate(zip(*np.tril_indices(lengths.max()), strict=True)):
            sites = np.flatnonzero(lengths > later)
            one = matrix.indptr[sites] + later
            other = matrix.indptr[sites] + earlier
            entries[starts[sites] + slot] = self.pattern.locate(matrix.indices[one], matrix.indices[other])
            values[starts[sites] + slot] = matrix.data[one] * matrix.data[other]
        return sparse.csc_array((values, entries, starts), (len(self.pattern.rows), len(lengths)))

    def release(self) -> None:
        """Free the memory of `pattern` and `site_products`, which are made again when next needed."""
        for name in ("pattern", "site_products"):
            vars(self).pop(name, None)

    def draw(self, theta: np.ndarray, rng: np.random.Generator, count: int = 1) -> np.ndarray:
        """Realisations at the sites, a row each."""
        return (self.projection @ self.prior(theta).draw(rng, count)).T


def jacobian(function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray) -> np.ndarray:
    """Derivatives by a complex step, which are exact to rounding; a column for each coordinate."""
    step = 1e-30
    return np.column_stack([function(theta + 1j * step * unit).imag / step for unit in np.eye(len(theta))])


class FieldSum(Field):
    """Independent fields on one grid, added at the sites."""

    def __init__(self, parts: Sequence[Field]) -> None:
        self.parts = parts
        self.parameters = [parameter for part in parts for parameter in part.parameters]
        self.projection = sparse.hstack([part.projection for part in parts], format="csr")
        self.supports = np.vstack([np.asarray(part.supports) for part in parts])
        self._node_starts = np.cumsum([0] + [part.projection.shape[1] for part in parts])

    def terms(self) -> list[sparse.sparray]:
        shape = (self._node_starts[-1],) * 2
        return [
            sparse.coo_array((term.data, (term.row + start, term.col + start)), shape)
            for part, start in zip(self.parts, self._node_starts.tolist(), strict=False)
            for term in map(sparse.coo_array, part.terms())
        ]

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([part.coefficients(own) for part, own in self._split(theta)])

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([part.natural(own) for part, own in self._split(theta)])

    def theta(self, natural: np.ndarray) -> np.ndarray:
        return np.concatenate([part.theta(own) for part, own in self._split(natural)])

    def bend(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([part.bend(own) for part, own in self._split(theta)])

    def prior(self, theta: np.ndarray) -> Prior:
        priors = [part.prior(own) for part, own in self._split(theta)]

        def solve(right: np.ndarray) -> np.ndarray:
            blocks = np.split(right, self._node_starts[1:-1])
            return np.concatenate([prior.solve(block) for prior, block in zip(priors, blocks, strict=True)])

        return Prior(
            sum(prior.log_determinant for prior in priors),
            lambda: np.concatenate([prior.gradient() for prior in priors]),
            solve,
            lambda rng, count: np.concatenate([prior.draw(rng, count) for prior in priors]),
        )

    def _split(self, theta: np.ndarray) -> list[tuple[Field, np.ndarray]]:
        ends = np.cumsum([len(part.parameters) for part in self.parts])
        return list(zip(self.parts, np.split(theta, ends[:-1]), strict=True))
