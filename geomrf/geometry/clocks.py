"""The equal steps on which a set of times lies."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from geomrf.geometry.calendars import DAY, HOUR, STANDARD, first_days, month_lengths, months_and_days
from geomrf.geometry.edition import FIRST_EDITION, edition

#: How far, in steps, a rounded time may lie from its step.
_ROUNDING = 0.02
#: Times are irregular if their median gap is more steps than this.
_MOST_STEPS_PER_GAP = 10
#: The days on which the halves, dekads and pentads of a month start.
_MONTH_PARTS = ((1, 16), (1, 15), (1, 11, 21), (1, 6, 11, 16, 21, 26))
#: The lengths in days of satellite composites, which start afresh each January.
_COMPOSITES = (16, 8)
_SHORTEST_SEASON = 90 * DAY  # Between two changes of the clocks.


@dataclass(frozen=True)
class Clock:
    """Equal steps on one scale. Times come twice: as instants, and as the local clock shows them."""

    #: "number", "instant", "local", "month" or "composite".
    scale: str
    calendar: str = STANDARD
    #: The first days of the parts of a month, or the length of a composite.
    days: tuple[int, ...] = (1,)
    origin: float = 0.0
    step: float = 1.0
    #: How far from its step a time may lie, on the scale.
    slack: float = 0.0

    def steps(self, instants: np.ndarray, local: np.ndarray) -> np.ndarray:
        """The step of each time, or -1 for one between two steps or before the first."""
        exact = (self._ticks(instants, local) - self.origin) / self.step
        steps = np.round(exact)
        fits = (np.abs(exact - steps) < _ROUNDING + self.slack / self.step) & (steps >= 0)
        return np.where(fits, np.minimum(steps, 2.0**62), -1).astype(np.int64)

    @property
    def description(self) -> str:
        """The length of a step."""
        if self.scale == "number":
            return f"{self.step:g}"
        if self.scale == "composite":
            return f"{self.step * self.days[0]:g} days, afresh each year"
        if self.scale == "month":
            return (
                f"{self.step:g} month(s)" if len(self.days) == 1 else f"{self.step:g}/{len(self.days)} month"
            )
        return str(pd.Timedelta(self.step, "us")).removesuffix(" 00:00:00")

    def through(self, instants: np.ndarray, local: np.ndarray) -> "Clock":
        """This scale with the longest step that divides all gaps between these ascending times."""
        ticks = self._ticks(instants, local)
        gaps = np.diff(ticks)
        if (gaps == np.round(gaps)).all() and gaps.max() < 2.0**63:
            step = float(np.gcd.reduce(gaps.astype(np.int64)))
        else:
            step = float(gaps.sum() / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum())
        return replace(self, origin=float(ticks[0]), step=step)

    def _ticks(self, instants: np.ndarray, local: np.ndarray) -> np.ndarray:
        if self.scale in ("number", "instant", "local"):
            return local if self.scale == "local" else instants
        months, days = months_and_days(local, self.calendar)
        if self.scale == "month":
            return months * len(self.days) + np.searchsorted(self.days, days, side="right")
        per_year = -(-365 // self.days[0])
        return months // 12 * per_year + _days_into_year(local, self.calendar) // self.days[0]


def find_clock(instants: np.ndarray, local: np.ndarray, calendar: str) -> Clock:
    """The clock of three or more ascending dates. Days stay whole when the clocks change; months are equal."""
    gaps = np.diff(local)
    months, days = months_and_days(local, calendar)
    monthly = gaps.min() >= 28 * DAY and np.diff(months).all()
    by_month = Clock("month", calendar)
    if monthly and (np.ptp(days) == 0 or (days == month_lengths(months, calendar)).all()):
        return by_month.through(instants, local)
    whole_days = gaps.min() > 0 and not (gaps % DAY).any()
    even = Clock("local" if whole_days else "instant", calendar).through(instants, local)
    if edition() == FIRST_EDITION:
        monthly &= np.gcd.reduce(gaps) < 7 * DAY and np.ptp(days) < 4
        return by_month.through(instants, local) if monthly else even
    if is_supported(even.steps(instants, local)):
        return even
    clocks = [even, *(clock.through(instants, local) for clock in _uneven_scales(local, calendar))]
    clocks += _across_clock_changes(instants)
    return min(clocks, key=lambda clock: clock.steps(instants, local)[-1])


def is_regular(steps: np.ndarray) -> bool:
    """Whether ascending times lie on their clock, and fill enough of it to be modelled."""
    return bool(steps.min() >= 0 and np.median(np.diff(steps)) <= _MOST_STEPS_PER_GAP)


def is_supported(steps: np.ndarray) -> bool:
    """Whether the step is seen in the data, and is not only a divisor of their gaps or of a stray time's."""
    lengths, counts = np.unique(np.diff(steps), return_counts=True)
    single = counts[lengths == 1].sum()
    return bool(single == counts.max() or single >= max(3, counts.sum() / 5))


def _uneven_scales(local: np.ndarray, calendar: str) -> Iterator[Clock]:
    """Scales whose steps differ a little in length, and on each of which the times keep their place."""
    if np.diff(local).min() <= 0:
        return
    yield Clock("local", calendar)
    months, days = months_and_days(local, calendar)
    if np.diff(months).all() and np.ptp(days) < 7:  # Such as mid-month, or the first Monday.
        yield Clock("month", calendar)
    if not np.diff(local // DAY).all():
        return
    for starts in _MONTH_PARTS:
        part = np.searchsorted(starts, days, side="right") - 1
        ends = np.minimum(np.array([*starts, 32])[part + 1] - 1, month_lengths(months, calendar))
        if np.ptp(days - np.array(starts)[part]) == 0 or (days == ends).all():
            yield Clock("month", calendar, starts)
    for length in _COMPOSITES:
        if np.ptp(_days_into_year(local, calendar) % length) == 0:
            yield Clock("composite", calendar, (length,))


def _across_clock_changes(instants: np.ndarray) -> list[Clock]:
    """Steps that are equal but for summer time, in times that have lost their zone."""
    gaps = np.diff(instants)
    lengths, counts = np.unique(gaps, return_counts=True)
    step = int(lengths[counts.argmax()])
    if step < 3 * HOUR:
        return []
    shifts = (instants - instants[0] + step // 2) % step - step // 2
    changes = instants[1:][np.diff(shifts) != 0]
    seasonal = not (shifts % HOUR).any() and np.ptp(shifts) == HOUR and gaps.min() > HOUR
    if seasonal and (np.diff(changes) > _SHORTEST_SEASON).all():
        return [Clock("instant", origin=float(instants[0]), step=float(step), slack=HOUR)]
    return []


def _days_into_year(local: np.ndarray, calendar: str) -> np.ndarray:
    return local // DAY - first_days(months_and_days(local, calendar)[0] // 12 * 12, calendar)
