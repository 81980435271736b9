"""The model and its data in standard units, as the samplers see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geomrf._jit import njit


@dataclass(frozen=True)
class Priors:
    """For a response of variance one, and stations whose root mean square distance apart is one."""

    beta_std: float = 10.0
    #: The shape and the scale of inverse gamma distributions.
    tau2: tuple[float, float] = (0.5, 0.001)
    sigma2: tuple[float, float] = (1.0, 0.1)
    #: The mean and the standard deviation of the logarithm of each range.
    log_range: tuple[float, float] = (-0.5, 1.5)

    def range_density(self, reach: float) -> float:
        """The log density of the logarithm of a range, up to a constant."""
        return -0.5 * ((np.log(reach) - self.log_range[0]) / self.log_range[1]) ** 2


@dataclass(frozen=True)
class Model:
    """The choices that define the model."""

    selection: str = "local"
    n_surfaces: int = 20
    dynamic: bool = False
    nu: float = 1.0
    varying: bool = False
    smoothness: float = 0.5
    selection_smoothness: float = 0.5
    priors: Priors = Priors()

    @property
    def names(self) -> list[str]:
        """The parameters other than coefficients."""
        local = self.selection == "local"
        optional = {"selection_range": local, "mean_range": local and self.varying, "gamma": self.dynamic}
        return ["tau2", "sigma2", "range", *(name for name, present in optional.items() if present)]


@dataclass(frozen=True, eq=False)
class Panel:
    """Replicates by stations. Both arrays hold zeros where nothing was observed."""

    xy: np.ndarray
    #: One where a value was observed, else zero.
    observed: np.ndarray
    y: np.ndarray
    #: Replicates by stations by coefficients.
    design: np.ndarray

    @cached_property
    def rows(self) -> np.ndarray:
        """The design with a row for each cell."""
        return self.design.reshape(-1, self.design.shape[-1])

    @cached_property
    def gram(self) -> np.ndarray:
        """The cross-products of the design."""
        return self.rows.T @ self.rows

    @cached_property
    def station_design(self) -> np.ndarray:
        """Each station's mean row of the design."""
        return self.design.sum(axis=0) / np.maximum(self.observed.sum(axis=0), 1)[:, None]

    @cached_property
    def station_level(self) -> np.ndarray:
        """The columns of the design that do not change between replicates."""
        change = self.design - self.observed[..., None] * self.station_design
        return np.flatnonzero(np.abs(change).max(axis=(0, 1)) < 1e-9)

    def detrended(self, beta: np.ndarray) -> np.ndarray:
        """The response less the regression."""
        return self.y - (self.rows @ beta).reshape(self.y.shape)


@njit
def effects(labels: np.ndarray, surfaces: np.ndarray, gamma: float) -> np.ndarray:
    """The spatial effect in each cell. In a dynamic model the last surface is the state before the start."""
    theta = np.empty(labels.shape)
    for t in range(labels.shape[0]):
        for i in range(labels.shape[1]):
            before = theta[t - 1, i] if t else surfaces[-1, i]
            theta[t, i] = gamma * before + surfaces[labels[t, i], i]
    return theta
