"""The user's names for replicates, or their times, as step numbers."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.clocks import Clock, is_regular, is_supported
from geomrf.geometry.times import Reading, Times, read_times

#: The numbers of steps for each fitted time at which most steps look invented. No model takes more.
_SUSPECT_STEPS_PER_TIME = (6, 50_000)


@dataclass(frozen=True, eq=False)
class Replicates:
    """Steps below ``count`` were fitted. Later ones are new replicates, or in a dynamic model forecasts."""

    times: Times
    #: The distinct replicates with an observation, in order, as the user wrote them.
    known: pd.Index
    #: Their keys in ``times``.
    keys: np.ndarray
    count: int
    #: That of a dynamic model.
    clock: Clock | None

    @classmethod
    def learn(cls, column: pd.Series, observed: np.ndarray, dynamic: bool) -> Self:
        """Read the replicates of the fitted data, of which the ``observed`` rows have a value."""
        if (lacking := column.isna().to_numpy()).any():
            raise InputError(
                f"Rows {name_some(column.index[lacking])} have no {column.name!r}. Fill it in, or drop them."
            )
        codes, distinct = pd.factorize(column)
        times = read_times(list(distinct), column.name, ordered=dynamic)
        seen = np.unique(codes[observed])
        keys, first = np.unique(times.keys[seen], return_index=True)
        known = distinct[seen[first]]
        if not dynamic:
            return cls(times, known, keys, len(keys), None)
        clock = _checked_clock(times, distinct, column.name)
        return cls(times, known, keys, int(times.steps(clock, keys).max()) + 1, clock)

    def steps(self, column: pd.Series) -> np.ndarray:
        """The step of each row. Rows without a replicate share a new one, or the next time."""
        codes, distinct = pd.factorize(column)
        if self.clock is None and isinstance(self.known[0], str):
            # Where times are text, so may be the name of a new replicate.
            named = np.array([not self.times.can_read(value) for value in distinct], bool)
            if named.any():
                return self._with_names(column, np.append(named, False)[codes])
        keys, steps = self._locate(distinct, column.name)
        if (new := steps < 0).any():
            if self.clock is not None:
                raise InputError(
                    f"The times {name_some(distinct[new])} fall between the model's equal steps, or before "
                    "the first. Round them to the steps, or drop them."
                )
            if (alike := self.times.resemble(keys[new], self.keys)).any():
                warn(
                    f"{name_some(distinct[new][alike], 3)} in {column.name!r} may be meant as fitted replicates "
                    f"({name_some(self.known, 3)}), but differ from them and are predicted as new ones. To "
                    "interpolate, write them as in the fit, with the same time of day and zone.",
                    DataWarning,
                )
            steps[new] = self.count + 1 + np.unique(keys[new], return_inverse=True)[1]
        return np.append(steps, self.count)[codes]

    def step(self, value: Any) -> int:
        """The step of one replicate that the user asked for by name."""
        if np.ndim(value) or pd.isna(value):
            raise InputError(f"replicate must be one replicate's name or time; got {value!r}.")
        if self.clock is None and self._locate(pd.Index([value]), "replicate")[1][0] < 0:
            raise InputError(
                f"The fit has no replicate {value!r}; it has {name_some(self.known.astype(str), 3)}. "
                "Leave out replicate= to predict a new one."
            )
        return int(self.steps(pd.Series([value], name="replicate"))[0])

    @property
    def description(self) -> str:
        """A line for a summary."""
        if self.clock is None:
            return f"{self.count:,}"
        code = f" (numbers read as {self.times.code})" if self.times.code else ""
        return f"{len(self.known):,} among {self.count:,} time steps of {self.clock.description}{code}"

    def _with_names(self, column: pd.Series, named: np.ndarray) -> np.ndarray:
        codes, names = pd.factorize(column[named].astype(str), sort=True)
        warn(
            f"The fitted replicates are times, but {column.name!r} holds {name_some(names, 3)}. Those rows are "
            "predicted as new replicates.",
            DataWarning,
        )
        steps = self.steps(column.mask(named))
        steps[named] = max(steps.max(), self.count) + 1 + codes
        return steps

    def _locate(self, distinct: pd.Index, name: Hashable) -> tuple[np.ndarray, np.ndarray]:
        """The keys of values, and their steps or -1."""
        if not len(distinct):
            return self.keys[:0], np.empty(0, np.int64)
        first, *others = self.times.read(list(distinct), name)
        keys, steps = first.keys, self._steps_of(first)
        if not others:
            return keys, steps
        by_clock = self._steps_of(others[0])
        if self.times.offsets is not None:
            # A day keeps its date in another zone, and a local hour its step after the clocks change.
            local = self.times.are_days or (self.clock is not None and self.clock.scale == "local")
            monthly = self.clock is not None and self.clock.scale in ("month", "composite")
            return keys, np.where(local & ((steps < 0) | monthly), by_clock, steps)
        if self.times.are_days and np.sum(by_clock >= 0) >= np.sum(steps >= 0):
            return others[0].keys, by_clock
        local = bool(np.sum(by_clock >= 0) > np.sum(steps >= 0))
        warn(
            f"The times in {name!r} have a zone and the fitted ones have none, which are taken to be in "
            f"{'the same zone' if local else 'UTC'}. To say which is meant, remove the zone with dt.tz_localize(None) "
            "or dt.tz_convert(None).",
            DataWarning,
        )
        return (others[0].keys, by_clock) if local else (keys, steps)

    def _steps_of(self, reading: Reading) -> np.ndarray:
        if self.clock is None:
            return pd.Index(self.keys).get_indexer(reading.keys)
        return self.clock.steps(*reading)


def _checked_clock(times: Times, distinct: pd.Index, name: Hashable) -> Clock:
    keys, first = np.unique(times.keys, return_index=True)
    if len(keys) < 3:
        raise InputError(f"A dynamic model needs at least 3 times; {name!r} has {len(keys)}.")
    clock, shown = times.clock(), name_some(distinct[first], 3)
    steps = times.steps(clock, keys)
    if not is_regular(steps):
        raise InputError(
            f"The times in {name!r} are irregular ({shown}). A dynamic model needs equal steps, with gaps if "
            "need be: round the times, for example with dt.floor('D'), or number the steps yourself."
        )
    few, many = _SUSPECT_STEPS_PER_TIME
    if not is_supported(steps) or few < (steps[-1] + 1) / len(keys) < many:
        warn(
            f"The {len(keys):,} times in {name!r} ({shown}) lie among {steps[-1] + 1:,} equal steps of "
            f"{clock.description}, and gamma is the correlation over one such step. If that is not their "
            "rhythm, round the times to it, for example with dt.floor('D'), or number the steps yourself.",
            DataWarning,
        )
    return clock
