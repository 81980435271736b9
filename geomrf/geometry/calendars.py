"""Dates as microseconds since 1970, in the ordinary calendar or in that of a climate model."""

import numpy as np

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR
STANDARD = "standard"

_COMMON_YEAR = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
#: The days in each month, for the calendars of the CF conventions in which all years are alike.
MODEL_CALENDARS = {
    "noleap": _COMMON_YEAR,
    "all_leap": _COMMON_YEAR + (np.arange(12) == 1),
    "360_day": np.full(12, 30),
}


def first_days(months: np.ndarray, calendar: str) -> np.ndarray:
    """The day on which each month starts. Both are counted from January 1970.

    >>> first_days(np.array([2, 12]), "360_day").tolist()
    [60, 360]
    """
    if calendar == STANDARD:
        return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    starts = np.cumsum([0, *MODEL_CALENDARS[calendar]])
    return months // 12 * starts[-1] + starts[months % 12]


def month_lengths(months: np.ndarray, calendar: str) -> np.ndarray:
    """The number of days in each month."""
    return first_days(months + 1, calendar) - first_days(months, calendar)


def months_and_days(times: np.ndarray, calendar: str) -> tuple[np.ndarray, np.ndarray]:
    """The month of each time, counted from January 1970, and its day in that month, counted from 1."""
    days = times // DAY
    if calendar == STANDARD:
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    else:
        ends = np.cumsum(MODEL_CALENDARS[calendar])
        months = days // ends[-1] * 12 + np.searchsorted(ends, days % ends[-1], side="right")
    return months, days - first_days(months, calendar) + 1
