"""The user's names for replicates, or their times, as step numbers."""

import datetime
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, name_some
from geomrf.geometry.columns import as_numbers, class_key

_ISO_DATE = re.compile(r"\s*\d{4}-\d\d(-\d\d.*)?\s*")
_DAY = 86_400_000_000


@dataclass(frozen=True, eq=False)
class Replicates:
    """Steps below ``count`` were fitted. Later ones are new replicates, or in a dynamic model forecasts."""

    #: "time", "number" or "name".
    kind: str
    zone: Any
    #: The distinct replicates with an observation, in order.
    known: pd.Index
    count: int
    #: For a dynamic model: the clock ("number", "month", "wall" or "absolute"), its first tick and its step.
    clock: tuple[str, float, float] | None

    @classmethod
    def learn(cls, column: pd.Series, observed: np.ndarray, dynamic: bool) -> Self:
        """Read the replicates of the fitted data, of which the ``observed`` rows have a value."""
        if (lacking := column.isna().to_numpy()).any():
            raise InputError(
                f"Rows {name_some(column.index[lacking])} have no {column.name!r}. Fill it in, or drop them."
            )
        codes, distinct = pd.factorize(column)
        kind = _kind(distinct)
        zone = getattr(distinct[0], "tzinfo", None)
        keys = _keys(distinct, kind, zone, column.name)
        known = keys[np.unique(codes[observed])].unique().sort_values()
        if not dynamic:
            return cls(kind, zone, known, len(known), None)
        if kind == "name":
            raise InputError(
                f"A dynamic model needs times, but {column.name!r} holds {name_some(distinct, 3)}. "
                "Convert it to numbers, or to dates with pandas.to_datetime."
            )
        clock = _clock(keys.unique().sort_values(), column.name)
        return cls(kind, zone, known, int(_count_steps(known, clock).max()) + 1, clock)

    def steps(self, column: pd.Series) -> np.ndarray:
        """The step of each row. Rows without a replicate share a new one, or the next time."""
        codes, distinct = pd.factorize(column)
        keys = _keys(distinct, self.kind, self.zone, column.name)
        if self.clock is not None:
            return np.append(_count_steps(keys, self.clock), self.count)[codes]
        steps = self.known.get_indexer(keys)
        steps[steps < 0] = self.count + 1 + pd.factorize(keys[steps < 0], sort=True)[0]
        return np.append(steps, self.count)[codes]

    def step(self, value: Any) -> int:
        """The step of one replicate that the user asked for by name."""
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"replicate must be one replicate's name or time; got {value!r}.")
        step = int(self.steps(pd.Series([value], name="replicate"))[0])
        if self.clock is None and step >= self.count:
            raise InputError(
                f"The fit has no replicate {value!r}; it has {name_some(self.known.astype(str), 3)}. "
                "Leave out replicate= to predict a new one."
            )
        return step

    @property
    def description(self) -> str:
        """A line for a summary."""
        if self.clock is None:
            return f"{self.count:,}"
        name, _, step = self.clock
        length = {"number": f"{step:g}", "month": f"{step:g} month(s)"}.get(name) or pd.Timedelta(step, "us")
        return (
            f"{len(self.known):,} among {self.count:,} time steps of {str(length).removesuffix(' 00:00:00')}"
        )


def _kind(distinct: pd.Index) -> str:
    values = list(distinct)
    if all(isinstance(v, datetime.date | np.datetime64 | pd.Period) for v in values):
        return "time"
    texts = pd.Index([_text(value) for value in values])
    if all(map(_ISO_DATE.fullmatch, texts)):
        return (
            "time"
            if pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).notna().all()
            else "name"
        )
    return "number" if np.isfinite(pd.to_numeric(texts, errors="coerce")).all() else "name"


def _text(value: Any) -> str:
    """A value as text. A number such as 19870630 is a date, whose next day is not 19870631."""
    return re.sub(
        r"^((?:18|19|20|21)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$", r"\1-\2-\3", class_key(value)
    ).upper()


def _keys(distinct: pd.Index, kind: str, zone: Any, name: Any) -> pd.Index:
    """Values in a form in which equal replicates compare equal."""
    if kind == "name":
        return pd.Index([class_key(value) for value in distinct], dtype=object)
    if kind == "number":
        return pd.Index(as_numbers(pd.Series(list(distinct), name=name, dtype=object)))
    times = []
    for value in distinct:
        try:
            text = _text(value.start_time if isinstance(value, pd.Period) else value)
            time = pd.Timestamp(text) if _ISO_DATE.fullmatch(text) else None
        except ValueError:
            time = None
        if time is None:
            raise InputError(
                f"The replicates are times, but {name!r} holds {value!r}. Write it as year-month-day."
            )
        times.append(time.tz_localize(zone) if time.tzinfo is None else time.tz_convert(zone))
    return pd.DatetimeIndex(times, tz=zone).as_unit("us")


def _ticks(keys: Any, clock: str) -> np.ndarray:
    if clock == "number":
        return keys.to_numpy()
    if clock == "month":
        return np.asarray(12 * keys.year + keys.month)
    return (keys.tz_localize(None) if clock == "wall" else keys).asi8


def _clock(keys: Any, name: Any) -> tuple[str, float, float]:
    """The longest step of which all gaps between the times are multiples."""
    if len(keys) < 3:
        raise InputError(f"A dynamic model needs at least 3 times; {name!r} has {len(keys)}.")
    clock = "number"
    if isinstance(keys, pd.DatetimeIndex):
        gaps = np.diff(_ticks(keys, "wall"))
        # Days stay whole when the clocks change, and months count as equal.
        clock = "absolute" if (gaps % _DAY).any() or not gaps.all() else "wall"
        if gaps.min() >= 28 * _DAY and np.diff(_ticks(keys, "month")).all():
            dated = keys.day.nunique() == 1 or keys.is_month_end.all()
            clock = "month" if dated or np.gcd.reduce(gaps) < 7 * _DAY and np.ptp(keys.day) < 4 else clock
    ticks = _ticks(keys, clock)
    gaps = np.diff(ticks)
    if (gaps == np.round(gaps)).all():
        step = float(np.gcd.reduce(gaps.astype(np.int64)))
    else:
        step = float(gaps.sum() / np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).sum())
    if np.median(gaps) > 10 * step:
        raise InputError(
            f"The times in {name!r} are irregular ({name_some(keys.astype(str), 3)}). A dynamic model needs "
            "equal steps, with gaps if need be: round the times, for example with dt.floor('D')."
        )
    return clock, float(ticks[0]), step


def _count_steps(keys: pd.Index, clock: tuple[str, float, float]) -> np.ndarray:
    exact = (_ticks(keys, clock[0]) - clock[1]) / clock[2]
    steps = np.round(exact)
    if (wrong := ~(np.abs(exact - steps) < 0.02) | (steps < 0)).any():
        raise InputError(
            f"The times {name_some(keys[wrong].astype(str))} fall between the model's equal steps, or before "
            "the first. Round them to the steps, or drop them."
        )
    return steps.astype(np.int64)
