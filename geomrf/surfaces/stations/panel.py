"""Station data and parameters in standard units, as the samplers see them.

In standard units the residuals of least squares have variance one, and the root mean square distance between
stations is one.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geomrf._errors import check_between

#: A column of the design that changes by less than this between replicates belongs to the station.
_UNCHANGED = 1e-9


class Parameter(NamedTuple):
    """The dimension of a parameter and the open interval of its values."""

    response_power: int = 0
    length_power: int = 0
    low: float = 0.0
    high: float = math.inf
    #: Whether a user may give the value ``low`` itself, which switches a term off.
    may_vanish: bool = False

    def checked(self, label: str, value: float) -> float:
        """A user's value, if it is possible."""
        if self.may_vanish and check_between(label, value, -math.inf) == self.low:
            return self.low
        return check_between(label, value, self.low, self.high)


VARIANCE = Parameter(response_power=2)
RANGE = Parameter(length_power=1)


@dataclass(frozen=True, eq=False)
class Panel:
    """Replicates by stations. The arrays hold zeros where nothing was observed."""

    xy: np.ndarray
    #: One where a value was observed, else zero.
    observed: np.ndarray
    y: np.ndarray
    #: Replicates by stations by coefficients.
    design: np.ndarray
    #: The flat positions of the cells whose ``y`` is only an upper limit: the zeros of a non-negative response.
    censored: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    #: The least-squares trend that was taken from each cell, and the value of ``y + origin`` for a zero.
    origin: np.ndarray = field(default_factory=lambda: np.zeros(()))
    zero: float = -math.inf

    @property
    def floor(self) -> np.ndarray:
        """The value of ``y`` at which each cell would be censored."""
        floor = np.full(self.y.shape, self.zero) - self.origin
        floor.flat[self.censored] = self.y.flat[self.censored]
        return floor

    @cached_property
    def n_observed(self) -> int:
        """The number of values."""
        return int(self.observed.sum())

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
    def filled_design(self) -> np.ndarray:
        """Coefficients by replicates by stations, without gaps.

        Any design will do for a missing cell. The station's usual one leaves the trend free to move.
        """
        filled = self.design + (1 - self.observed)[..., None] * self.station_design
        return np.ascontiguousarray(np.moveaxis(filled, -1, 0))

    @cached_property
    def station_level(self) -> np.ndarray:
        """The columns of the design that do not change between replicates."""
        change = self.design - self.observed[..., None] * self.station_design
        return np.flatnonzero(np.abs(change).max(axis=(0, 1)) < _UNCHANGED)

    def detrended(self, beta: np.ndarray) -> np.ndarray:
        """The response less the regression."""
        return self.y - (self.rows @ beta).reshape(self.y.shape)
