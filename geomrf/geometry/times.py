"""A column of dates, durations, numbers or names, read so that equal times compare equal."""

import datetime
import re
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geomrf._errors import InputError, name_some
from geomrf.geometry.calendars import (
    DAY,
    HOUR,
    SECOND,
    STANDARD,
    months_and_days,
)
from geomrf.geometry.clocks import Clock, find_clock, is_regular
from geomrf.geometry.columns import as_numbers, class_key, is_missing_text
from geomrf.geometry.dates import NUMBER_CODES, ORDERS, as_stamp
from geomrf.geometry.edition import FIRST_EDITION, edition, reading_by
from geomrf.geometry.time_columns import (
    Dates,
    calendar_of,
    coded_dates,
    dates_by_order,
    durations_of,
    numbers_of,
)

_SHORTEST_DAY = 23 * HOUR
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?|(18|19|20|21)\d{6}")


class Reading(NamedTuple):
    """Times as keys, and as a local clock shows them."""

    keys: np.ndarray
    local: np.ndarray


@dataclass(frozen=True, eq=False)
class Times:
    """How the fitted times were written. It reads any others into keys that compare with theirs."""

    #: "date", "duration", "number" or "name".
    kind: str
    #: The key of each fitted value. That of a date is its instant.
    keys: np.ndarray
    calendar: str = STANDARD
    #: The order of day, month and year in text, if the fitted text settled it.
    order: str | None = None
    #: The name of the code in which numbers spell dates.
    code: str | None = None
    zone: Any = None
    #: Each fitted date's offset from UTC, or None if they have no zone.
    offsets: np.ndarray | None = None
    #: Keys are multiples of this, which undoes the rounding errors of fractional days.
    resolution: int = 1
    #: The edition of the rules by which the fitted names were read.
    edition: int = field(default_factory=edition)

    def read(self, values: list[Any], name: Hashable) -> list[Reading]:
        """Other values as keys. Dates in another zone have two readings: by instant, and by their own clock."""
        keys: np.ndarray | None
        if self.kind == "date":
            local, offsets = self._dates(values, name)
            naive = np.isnan(offsets)
            by_clock = local - self._offsets_at(local, are_local=True)
            instants = np.where(naive, by_clock, local - np.nan_to_num(offsets).astype(np.int64))
            readings = [(instants, np.where(naive, local, self.local(instants))), (by_clock, local)]
            distinct = readings[: 1 if np.array_equal(readings[0], readings[1]) else 2]
            return [Reading(*_rounded(np.array(reading), self.resolution)) for reading in distinct]
        if self.kind == "name":
            with reading_by(self.edition):
                keys = _names(values)
        elif self.kind == "number":
            keys = as_numbers(pd.Series(values, name=name, dtype=object))
        elif (keys := durations_of(values)) is None:
            raise InputError(
                f"The fitted times are durations, but {name!r} holds {name_some(values, 3)}. "
                "Convert it with pandas.to_timedelta."
            )
        return [Reading(keys, keys)]

    def can_read(self, value: Any) -> bool:
        """Whether a value is of the fitted kind."""
        if self.kind == "duration":
            return durations_of([value]) is not None
        return self.kind != "date" or bool(dates_by_order([value], self.calendar, self.order))

    def local(self, keys: np.ndarray) -> np.ndarray:
        """Keys as the fitted data's own clock shows them."""
        return keys if self.offsets is None else keys + self._offsets_at(keys, are_local=False)

    def clock(self) -> Clock:
        """The equal steps that suit the fitted times best."""
        keys = np.unique(self.keys)
        if self.kind == "date":
            return find_clock(keys, self.local(keys), self.calendar)
        return Clock("number" if self.kind == "number" else "instant").through(keys, keys)

    def steps(self, clock: Clock, keys: np.ndarray) -> np.ndarray:
        """The step of each key on a clock, or -1."""
        return clock.steps(keys, self.local(keys))

    @property
    def are_days(self) -> bool:
        """Whether the fitted times are dates of which no day has two."""
        return self.kind == "date" and bool((np.diff(np.unique(self.keys)) >= _SHORTEST_DAY).all())

    def resemble(self, keys: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Which keys, none of them among the ascending ``known``, may yet be meant as one of those."""
        if self.kind == "name":
            return _names_resemble(keys, known)
        apart = np.abs(keys - known[_nearest(known, keys)])
        shortest = np.diff(known).min(initial=DAY if self.kind != "number" else 1)
        if self.kind == "number" and (known % 1 == 0).all():
            return apart < 1
        if not self.are_days:
            return apart < shortest / 2
        months, days = months_and_days(self.local(known), self.calendar)
        # One day stands for each month or year.
        if len(known) > 2 and np.diff(months).all() and np.ptp(days) < 4:
            period = 1 if (np.diff(months) % 12).any() else 12
            return np.isin(months_and_days(self.local(keys), self.calendar)[0] // period, months // period)
        return (apart < _SHORTEST_DAY) | np.isin(self.local(keys) // DAY, self.local(known) // DAY)

    def _dates(self, values: list[Any], name: Hashable) -> Dates:
        if self.code and (numbers := numbers_of(values)) is not None:
            found = coded_dates(numbers, self.code)
            readings = {} if found is None else {self.code: found}
        else:
            readings = dates_by_order(values, self.calendar, self.order)
        if len(readings) > 1:
            raise _ambiguity(values, name)
        if not readings:
            odd = [value for value in values if not dates_by_order([value], self.calendar)] or values
            calendar = f" of the {self.calendar} calendar" * (self.calendar != STANDARD)
            raise InputError(
                f"The fitted times are dates{calendar}, but {name!r} holds {name_some(odd, 3)}. "
                f"Write it as {self.code or 'year-month-day'}."
            )
        return next(iter(readings.values()))

    def _offsets_at(self, times: np.ndarray, *, are_local: bool) -> np.ndarray:
        if self.offsets is None:
            return np.zeros(len(times), np.int64)
        if self.zone is None:  # Text gives offsets, but not the rule by which they change.
            order = np.argsort(self.keys)
            return self.offsets[order][_nearest((self.keys + are_local * self.offsets)[order], times)]
        index = pd.DatetimeIndex(times.astype("datetime64[us]"))
        if are_local:
            summer = np.ones(len(times), bool)  # An hour that comes twice is taken the first time.
            zoned = index.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
            return times - zoned.asi8
        return index.tz_localize("UTC").tz_convert(self.zone).tz_localize(None).asi8 - times


def read_times(values: list[Any], name: Hashable, *, ordered: bool) -> Times:
    """Read distinct values. Unless they must be ``ordered`` in time, what is not plainly a time is a name."""
    first_edition = edition() == FIRST_EDITION
    calendar = STANDARD if first_edition else calendar_of(values)
    readings = dates_by_order(values, calendar)
    if first_edition and not (
        all(isinstance(value, datetime.date | np.datetime64 | pd.Period) for value in values)
        or all(_ISO_DATE.fullmatch(class_key(value)) for value in values)
    ):
        readings = {}
    numbers = numbers_of(values)
    if numbers is not None and not (readings and all(_ISO_DATE.fullmatch(class_key(v)) for v in values)):
        plain = Times("number", numbers)
        return _decoded(plain, values, name) if ordered and not first_edition else plain
    if len(readings) == 1:
        order, dates = readings.popitem()
        settled = dates_by_order(values, calendar, None, distinct=False).keys() != set(ORDERS)
        times = _from_dates(dates, values, calendar)
        return replace(times, order=order if settled else None)
    if not first_edition and (durations := durations_of(values)) is not None:
        return Times("duration", durations)
    rest = [value for value in values if not is_missing_text(value)]
    if not first_edition and 0 < len(rest) < len(values) and dates_by_order(rest, calendar):
        raise InputError(
            f"{name!r} holds {name_some(list(filter(is_missing_text, values)))} among its dates. Fill in "
            "the date of those rows, or drop them."
        )
    if not ordered:
        return Times("name", _names(values))
    if readings:
        raise _ambiguity(values, name)
    odd = [value for value in values if not dates_by_order([value], calendar)] or values
    raise InputError(
        f"A dynamic model needs times, but {name!r} holds {name_some(odd, 3)}. Convert it to numbers, or to "
        "dates with pandas.to_datetime and the format= in which they are written."
    )


def _ambiguity(values: list[Any], name: Hashable) -> InputError:
    return InputError(
        f"The dates in {name!r} ({name_some(values, 3)}) do not show which number is the day. Convert them "
        "with pandas.to_datetime and dayfirst=True or dayfirst=False, or with format=, such as '%d/%m/%Y'."
    )


def _from_dates(dates: Dates, values: list[Any], calendar: str) -> Times:
    local, offsets = dates
    zoned = ~np.isnan(offsets)
    zones = [value.tzinfo for value in values if getattr(value, "tzinfo", None) is not None]
    if edition() == FIRST_EDITION:
        zone = getattr(values[0], "tzinfo", None)
        times = Times("date", local, zone=zone, offsets=np.zeros_like(local) if zoned.any() else None)
        return replace(times, keys=times.read(values, None)[0].keys)
    if not zoned.any():
        times = Times("date", local, calendar)
    else:
        shifts = offsets[zoned].astype(np.int64)
        zone = zones[0] if len(set(map(str, zones))) == 1 and zones[0].utcoffset(None) is None else None
        times = Times("date", local[zoned] - shifts, calendar, zone=zone, offsets=shifts)
        shifts = np.where(zoned, offsets, times._offsets_at(local, are_local=True)).astype(np.int64)
        times = replace(times, keys=local - shifts, offsets=shifts)
    gaps = np.diff(np.unique(times.keys))
    resolution = SECOND if not len(gaps) or gaps.mean() > 30 * SECOND < np.quantile(gaps, 0.75) else 1
    return replace(times, keys=_rounded(times.keys, resolution), resolution=resolution)


def _decoded(plain: Times, values: list[Any], name: Hashable) -> Times:
    """Numbers as the dates that they spell, if those need fewer steps: 202101 follows 202012."""
    if len(np.unique(plain.keys)) < 3:
        return plain
    best, fewest = plain, _count_steps(plain)
    for code, (_, distinctive) in NUMBER_CODES.items():
        if (dates := coded_dates(plain.keys, code)) is None:
            continue
        times = replace(_from_dates(dates, values, STANDARD), code=code)
        if len(np.unique(times.keys)) < len(np.unique(plain.keys)):
            continue
        count = _count_steps(times)
        if count < fewest or (count == fewest < np.inf and distinctive and best is plain):
            best, fewest = times, count
        elif count == fewest and (best.code, code) == ("DDMMYYYY", "MMDDYYYY"):
            raise _ambiguity(values, name)
    return best


def _count_steps(times: Times) -> float:
    steps = times.steps(times.clock(), np.unique(times.keys))
    return steps[-1] if is_regular(steps) else np.inf


def _names(values: list[Any]) -> np.ndarray:
    return np.array([class_key(value) for value in values], object)


def _names_resemble(names: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Names that may be the same date as a known one, or that differ only in punctuation and zeros."""

    def days(name: str) -> set[Any]:
        return {stamp[:3] for order in ORDERS if (stamp := as_stamp(name, order))}

    def words(name: str) -> tuple[str, ...]:
        return tuple(word.lstrip("0") for word in re.findall(r"\d+|[^\W\d_]+", name))

    def layout(name: str) -> str:
        return re.sub(r"\d+", "0", name)

    known_days = set().union(*map(days, known))
    known_words, known_layouts = set(map(words, known)), set(map(layout, known))
    # Where the known names cannot be read as dates, any date may be one of them.
    return np.array(
        [
            words(name) in known_words
            or (
                layout(name) not in known_layouts
                and bool(days(name) & known_days if known_days else days(name))
            )
            for name in names
        ],
        bool,
    )


def _nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending[:-1] + np.diff(ascending) / 2, values)


def _rounded(keys: np.ndarray, resolution: int) -> np.ndarray:
    return (keys + resolution // 2) // resolution * resolution
