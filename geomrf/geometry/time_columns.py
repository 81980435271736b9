"""A whole column as dates, durations or numbers, where its values together settle how each is read."""

import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geomrf._errors import InputError
from geomrf.geometry.calendars import (
    DAY,
    MODEL_CALENDARS,
    STANDARD,
    first_days,
    month_lengths,
)
from geomrf.geometry.columns import as_numbers, class_key
from geomrf.geometry.dates import NUMBER_CODES, ORDERS, SEASONS, Stamp, as_stamp, is_date
from geomrf.geometry.edition import FIRST_EDITION, edition

_DURATION = re.compile(r"[+-]? ?([\d.]+ ?(w|d|h|min|s)[a-z\d :.+]*|\d+:\d\d(:[\d.]+)?)")


class Dates(NamedTuple):
    """Dates as the local clock shows them, with their offsets from UTC or NaN, in microseconds."""

    local: np.ndarray
    offsets: np.ndarray


def dates_by_order(
    values: list[Any], calendar: str, preferred: str | None = None, *, distinct: bool = True
) -> dict[str, Dates]:
    """The dates by each order of day, month and year that makes dates of all the values."""
    # The first edition took 2010-11 for a month, also after 2009-10.
    if preferred == SEASONS or (preferred is None and len(values) > 2 and edition() != FIRST_EDITION):
        seasons = _joined((as_stamp(value, SEASONS) for value in values), calendar)
        if seasons is not None:
            return {SEASONS: seasons}
    found: dict[str, Dates] = {}
    for order in sorted(ORDERS, key=lambda order: order != preferred):
        dates = _joined((as_stamp(value, order) for value in values), calendar)
        if dates is None:
            continue
        if order == preferred:
            return {order: dates}
        same = any(np.array_equal(dates.local, other.local) for other in found.values())
        # A year of two digits is seldom written first, so that reading counts only if it is the more compact.
        far = order == "ymd" and any(np.ptp(other.local) <= np.ptp(dates.local) for other in found.values())
        if not (distinct if same else far):
            found[order] = dates
    return found


def coded_dates(numbers: np.ndarray, code: str) -> Dates | None:
    """The dates that numbers spell in one of `NUMBER_CODES`, if all of them spell one."""
    return _joined(map(NUMBER_CODES[code].decode, numbers.tolist()), STANDARD)


def _joined(stamps: Iterator[Stamp | None], calendar: str) -> Dates | None:
    """Stamps as dates, if the calendar has every one of them."""
    listed = []
    for stamp in stamps:
        if stamp is None:
            return None
        listed.append(stamp)
    table = np.array(listed, float).reshape(-1, len(Stamp._fields))
    year, month, day, time = table[:, :4].T.astype(np.int64)
    months = 12 * (year - 1970) + month - 1
    if (day > month_lengths(months, calendar)).any():
        return None
    return Dates((first_days(months, calendar) + day - 1) * DAY + time, table[:, 4])


def calendar_of(values: list[Any]) -> str:
    """That of cftime's dates. Text is in the 360-day calendar if it holds both 29 and 30 February."""
    if (calendar := getattr(values[0], "calendar", None)) in MODEL_CALENDARS:
        return calendar
    endings = {
        found[1] for value in values if isinstance(value, str) and (found := re.search(r"-02-(29|30)", value))
    }
    return "360_day" if len(endings) == 2 else STANDARD


def numbers_of(values: list[Any]) -> np.ndarray | None:
    """The values as finite numbers, if they all are."""
    if any(is_date(value) or isinstance(value, np.timedelta64) for value in values):
        return None
    column = pd.Series(values, dtype=object)
    if (
        edition() == FIRST_EDITION
        and not np.isfinite(pd.to_numeric(column.map(class_key), errors="coerce")).all()
    ):
        return None
    try:
        numbers = as_numbers(column)
    except InputError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def durations_of(values: list[Any]) -> np.ndarray | None:
    """Lead times or times of day in microseconds. A bare number has no unit, and so is none."""
    durations = []
    for value in values:
        if not isinstance(value, datetime.timedelta | np.timedelta64):
            text = class_key(value).removeprefix("t")
            if re.fullmatch(r"p(\d+[wd])?(t[\d.hms]+)?", text):  # ISO 8601
                text = text[1:].replace("t", " ").replace("m", "min").strip()
            if not _DURATION.fullmatch(text):
                return None
            text = re.sub(r"(?<=[\d ])([dw])\b", lambda unit: unit[1].upper(), text) + ":00" * (
                text.count(":") == 1
            )
            value = text
        try:
            durations.append(pd.Timedelta(value) // pd.Timedelta(1, "us"))
        except ValueError:
            return None
    return np.array(durations, np.int64)
