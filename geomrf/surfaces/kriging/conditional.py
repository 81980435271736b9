"""Joint simulation of a Gaussian field at new places."""

from typing import Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from geomrf._errors import LimitError
from geomrf.surfaces.kriging.correlation import Correlation, Covariance

MOST_PLACES = 6_000


def distinct_places(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and the place of each row."""
    places, place = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    if len(places) > MOST_PLACES:
        raise LimitError(
            f"A joint realisation takes at most {MOST_PLACES:,} places; got {len(places):,}. Use a coarser "
            "resolution, or predict_layer, which takes far more."
        )
    return np.column_stack([places.real, places.imag]), place


class ConditionalField:
    """A Gaussian field at places, given its values at the stations or not.

    ``joint`` is its covariance at the ``n_stations`` stations followed by the places.
    """

    def __init__(self, joint: Covariance, n_stations: int) -> None:
        self.root = joint.root
        self.n_stations = n_stations

    @classmethod
    def matern(cls, stations: np.ndarray, places: np.ndarray, smoothness: float, range_: float) -> Self:
        """A field of variance one."""
        both = np.vstack([stations, places])
        return cls(Correlation(cdist(both, both), smoothness, range_), len(stations))

    def mean(self, known: np.ndarray) -> np.ndarray:
        """The expectation at the places of each row of values at the stations."""
        n = self.n_stations
        white = solve_triangular(self.root[:n, :n], known.T.astype(float), lower=True)
        return (self.root[n:, :n] @ white).T

    def error_root(self, *, given: bool) -> np.ndarray:
        """A matrix that turns white noise into the field's deviations from its expectation."""
        n = self.n_stations
        return self.root[n:, n:] if given else self.root[n:]

    def covariance(self, *, given: bool) -> np.ndarray:
        """The covariance matrix of those deviations."""
        root = self.error_root(given=given)
        return root @ root.T

    def errors(self, count: int, rng: np.random.Generator, *, given: bool) -> np.ndarray:
        """Independent draws of those deviations, as rows."""
        root = self.error_root(given=given)
        return rng.standard_normal((count, root.shape[1])) @ root.T
