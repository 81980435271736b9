"""Observations whose linear predictor is a trend plus a Gaussian Markov field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geomrf.inference.latent.fields import Field, Parameter
from geomrf.inference.latent.likelihoods import LogDensity, Normal, Tilted, tilt


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Independent observations given ``eta = design @ beta + field``. Theta is the field's, then the dispersion.

    Parameters
    ----------
    field : Field
    log_density : callable
        A function of `geomrf.inference.latent.likelihoods`, or one like them.
    y : ndarray
        The response at each site, NaN where there is none.
    size : ndarray
        The exposure or the number of trials. A site of size zero counts as unobserved.
    design : ndarray
        A row for each site; best standardised.
    dispersion : Parameter, optional
        The logarithm of the dispersion, if ``log_density`` has one.
    on_evaluation : callable, optional
        Called after each evaluation of the likelihood, to show progress.
    """

    field: Field
    log_density: LogDensity
    y: np.ndarray
    size: np.ndarray
    design: np.ndarray
    dispersion: Parameter | None = None
    on_evaluation: Callable[[], object] | None = None

    @cached_property
    def observed(self) -> np.ndarray:
        """The numbers of the sites that have data."""
        return np.flatnonzero(~np.isnan(self.y) & (self.size > 0))

    @property
    def parameters(self) -> list[Parameter]:
        """The coordinates of theta."""
        return self.field.parameters + ([self.dispersion] if self.dispersion else [])

    @property
    def names(self) -> list[str]:
        """Theirs."""
        return [parameter.name for parameter in self.parameters]

    @property
    def limits(self) -> np.ndarray:
        """Their lower and their upper limits, as two rows."""
        return np.array([(parameter.lower, parameter.upper) for parameter in self.parameters]).T

    def split(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The field's theta, and the dispersion."""
        return (theta[:-1], float(np.exp(theta[-1]))) if self.dispersion else (theta, 1.0)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """The parameters as they are reported."""
        count = len(self.field.parameters)
        return np.append(self.field.natural(theta[:count]), np.exp(theta[count:]))

    def theta(self, natural: np.ndarray) -> np.ndarray:
        """The inverse of `natural`."""
        count = len(self.field.parameters)
        return np.append(self.field.theta(natural[:count]), np.log(natural[count:]))

    def straightened(self, theta: np.ndarray) -> np.ndarray:
        """Theta plus `Field.bend`."""
        count = len(self.field.parameters)
        return np.append(theta[:count] + self.field.bend(theta[:count]), theta[count:])

    def tilt(self, dispersion: float, cavity: Normal, guess: Normal | None = None) -> Tilted:
        """The tilted laws of the observed sites."""
        y = self.y[self.observed].astype(float)
        return tilt(self.log_density, y, self.size[self.observed], dispersion, cavity, guess)
