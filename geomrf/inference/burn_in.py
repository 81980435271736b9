"""How long a chain takes to forget its start, and how far apart its independent draws lie."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LEAST_SWEEPS = 45
_MOST_SWEEPS = 10_000
_CORRELATION_TIMES = 12  # The last stretch of a burn-in spans this many.
_SPACING = 4  # Correlation times between draws that count as independent.


class Mixing(NamedTuple):
    """What a burn-in found out."""

    #: The sweeps that it took.
    length: int
    #: Roughly the sweeps for one effective draw.
    time: float
    settled: bool

    @property
    def spacing(self) -> int:
        """The sweeps between draws that count as independent."""
        return int(_SPACING * self.time) + 1


def correlation_times(rows: np.ndarray, most: float = np.inf) -> np.ndarray:
    """The integrated autocorrelation time of each column, as if it were autoregressive of order one."""
    centred = rows - rows[0]  # So that a constant column is exactly zero, and not a constant rounding error.
    centred = centred - centred.mean(axis=0)
    lagged = np.sum(centred[1:] * centred[:-1], axis=0) / np.maximum(np.sum(centred**2, axis=0), 1e-300)
    lagged = np.maximum(lagged, 0)
    return np.minimum((1 + lagged) / (1 - lagged), most)


def burn_in(monitor: Callable[[int], np.ndarray], least_time: float = 0.0, extra_sweeps: int = 0) -> Mixing:
    """Run stretches of doubling length until one spans many correlation times. A drift counts as a long one.

    ``monitor(n)`` sweeps ``n`` times, and returns a row of statistics for each. The other arguments are
    what theory says of the chain: a lag-one correlation misses slow patterns that oscillate or that are faint.
    """
    length = int(min(_LEAST_SWEEPS + extra_sweeps + _CORRELATION_TIMES * least_time, _MOST_SWEEPS))
    total = 0
    while True:
        time = max(correlation_times(monitor(length)[length // 3 :]).max(), least_time)
        total += length
        settled = bool(length >= _CORRELATION_TIMES * time)
        if settled or length >= _MOST_SWEEPS:
            return Mixing(total, float(time), settled)
        length = min(2 * length, _MOST_SWEEPS)
