"""The choices and the priors that define the model."""

from dataclasses import dataclass

import numpy as np

from geomrf.surfaces.kriging.correlation import EXPONENTIAL
from geomrf.surfaces.stations.panel import RANGE, VARIANCE, Parameter

_AUTOREGRESSION = Parameter(low=-1, high=1)


@dataclass(frozen=True)
class Priors:
    """In standard units."""

    beta_std: float = 10.0
    #: The shape and the scale of inverse gamma distributions.
    tau2: tuple[float, float] = (0.5, 0.001)
    sigma2: tuple[float, float] = (1.0, 0.1)
    #: The mean and the standard deviation of the logarithm of each range.
    log_range: tuple[float, float] = (-0.5, 1.5)

    def range_density(self, range_: float) -> float:
        """The log density of the logarithm of a range, up to a constant."""
        mean, std = self.log_range
        return -0.5 * ((np.log(range_) - mean) / std) ** 2


@dataclass(frozen=True)
class Model:
    """The options of the estimator, checked."""

    selection: str = "local"
    n_surfaces: int = 20
    dynamic: bool = False
    nu: float = 1.0
    #: Whether the means of the selection fields vary in space.
    varying: bool = False
    smoothness: float = EXPONENTIAL
    selection_smoothness: float = EXPONENTIAL
    priors: Priors = Priors()

    @property
    def is_mixture(self) -> bool:
        """Whether surfaces are chosen at random."""
        return self.selection in ("local", "global")

    @property
    def parameters(self) -> dict[str, Parameter]:
        """The parameters other than coefficients."""
        parameters = {"tau2": VARIANCE, "sigma2": VARIANCE, "range": RANGE}
        if self.selection == "local":
            parameters["selection_range"] = RANGE
            if self.varying:
                parameters["mean_range"] = RANGE
        if self.dynamic:
            parameters["gamma"] = _AUTOREGRESSION
        return parameters
