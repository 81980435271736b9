"""Pseudo-likelihood summed over the blocks of a chunked raster."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from geomrf._errors import InputError
from geomrf.inference.pseudolikelihood import Optimum, Terms
from geomrf.lattice.chunked import ChunkedData
from geomrf.lattice.data import LatticeData

_LEAST_PILOT_SITES = 2000


class BlockSums:
    """What a family needs of its data, as sums over blocks.

    ``build`` makes the family of one block, in the same parameters for all. It must be picklable.
    """

    def __init__(self, data: ChunkedData, build: Callable[[LatticeData], Any], bar: Any) -> None:
        self.data, self.build, self.bar = data, build, bar

    def total(self, function: Callable[[Any, np.ndarray, np.ndarray], Any], theta: np.ndarray) -> Any:
        """The sum of ``function(family, theta, core)`` over the blocks, item by item, in one pass."""
        self.bar.update()
        return self.data.total(partial(_call, self.build, function, theta))

    def terms(self, theta: np.ndarray) -> Terms:
        """The log pseudo-likelihood."""
        return Terms(*self.total(_terms, theta))

    def score_variance(self, theta: np.ndarray) -> np.ndarray:
        """The variance of the pseudo-score."""
        return np.array(self.total(_score_variance, theta))

    def start(self, fit_pilot: Callable[[], Optimum]) -> np.ndarray | None:
        """The estimate of one large block, if it has one. That saves about half of the passes."""
        try:
            optimum = fit_pilot() if len(self.data.pilot.lattice) >= _LEAST_PILOT_SITES else None
        except InputError:  # One block may be separated where the whole is not.
            return None
        return optimum.theta if optimum and optimum.converged else None


class Summed:
    """A family whose errors come from all the blocks."""

    def __init__(self, family: Any, score_variance: Callable[[np.ndarray], np.ndarray]) -> None:
        self.names, self.to_user, self.score_variance = family.names, family.to_user, score_variance

    def replicates(self, theta: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        """The bootstrap stands in for a sandwich that fails, but cannot run here."""
        raise InputError("The sandwich errors failed, and a bootstrap needs the whole raster. Use X.load().")


def _call(build: Any, function: Any, theta: np.ndarray, data: LatticeData, core: np.ndarray) -> Any:
    return function(build(data), theta, core)


def _terms(family: Any, theta: np.ndarray, core: np.ndarray) -> Terms:
    return family.terms(theta, core)


def _score_variance(family: Any, theta: np.ndarray, core: np.ndarray) -> np.ndarray:
    return family.score_variance(theta, core)
