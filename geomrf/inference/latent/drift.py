"""A plane with random slopes, for a map that rises steadily from one side to the other."""

import numpy as np
from scipy import sparse

from geomrf.inference.latent.fields import LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE, Field, Parameter, Prior
from geomrf.inference.latent.matern import GridSites


class DriftField(Field):
    """A plane through zero at the centre of each window. Its two slopes are its nodes.

    They are independent, with standard deviation ``drift`` per unit of distance. Theta is the log variance. Being
    random, the slopes need no origin, so that a fit carries over to a tile or to another grid.
    """

    def __init__(self, sites: GridSites) -> None:
        window, *place = np.unravel_index(sites.cells, (sites.windows, *sites.shape))
        distances = (np.transpose(place) - (np.array(sites.shape) - 1) / 2) * sites.cell_size
        nodes = 2 * window[:, None] + [0, 1]
        self._size = 2 * sites.windows
        self.projection = sparse.csr_array(
            (distances.ravel(), nodes.ravel(), 2 * np.arange(len(window) + 1)), (len(window), self._size)
        )
        self.supports = np.tile([0, 0, np.inf], (self._size, 1))
        # The theta at which the plane's variance over a window is one.
        unit = float(np.log(12 / np.sum(np.multiply(sites.shape, sites.cell_size) ** 2)))
        self.parameters = [Parameter("drift", unit, unit + LEAST_LOG_VARIANCE, unit + MOST_LOG_VARIANCE)]

    def terms(self) -> list[sparse.sparray]:
        return [sparse.eye_array(self._size)]

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(-theta)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta / 2)

    def theta(self, natural: np.ndarray) -> np.ndarray:
        return 2 * np.log(natural)

    def prior(self, theta: np.ndarray) -> Prior:
        return Prior(
            -self._size * theta[0],
            lambda: np.array([-self._size]),
            lambda right: np.exp(theta) * right,
            lambda rng, count: self.natural(theta) * rng.standard_normal((self._size, count)),
        )
