"""One date as a person or a program wrote it, taken apart.

pandas and dateutil settle the order of day and month for each value alone, fill absent parts from today's
date and know one calendar. Here the caller states the order, and what is not a whole date is None.
"""

import datetime
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geomrf.geometry.calendars import DAY, HOUR, SECOND
from geomrf.geometry.columns import class_key

#: The orders in which three short numbers may stand.
ORDERS = ("dmy", "mdy", "ymd")
#: In place of an order: text such as 2010/11 is a season, which counts as its first year.
SEASONS = "seasons"

# English, German, French, Spanish, Italian, Portuguese and Dutch. Three letters or more stand for a name.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(
    r"st|nd|rd|th|er|of|de|at|[年月日]|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?"
)
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"mez": 1, "mesz": 2, "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8},
    **{"pdt": -7, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_HALF_AND_ZONE = (
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{'|'.join(_ZONE_HOURS)})? ?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
)
_TIMES_OF_DAY = [
    re.compile(clock + _HALF_AND_ZONE + end)
    for clock, end in (
        (
            r"(?:^|(?<=\d)t|[ _:])(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?",
            "(?= |$)",
        ),
        (r"(?<=\d)[t _](?P<hour>\d\d?)(?P<minute>\d\d)?(?P<second>\d\d)?h?", "$"),
    )
]
_YEAR = r"((?:18|19|20|21)\d\d)"
_CENTURY_PIVOT = 69  # As in POSIX: 68 is 2068, and 69 is 1969.


class Stamp(NamedTuple):
    """A date in no particular calendar, so 30 February is one. Times are in microseconds."""

    year: int
    month: int
    day: int
    time: int = 0
    #: Local time minus UTC, or NaN without a zone.
    offset: float = np.nan


def is_date(value: Any) -> bool:
    """Whether a value is a date by its type, of which cftime's are known by their calendar."""
    return isinstance(value, datetime.date | np.datetime64 | pd.Period) or hasattr(value, "calendar")


def as_stamp(value: Any, order: str) -> Stamp | None:
    """A date, or text that spells one. ``order`` applies only where the text leaves it open.

    >>> as_stamp("3/4/21 6 PM", "mdy")[:4] == as_stamp("4. März 2021, 18:00", "mdy")[:4]
    True
    """
    if is_date(value):
        return _from_object(value)
    text = re.sub(r" ?(\[.*]|\(.*\))$", "", class_key(value))  # The name of a zone may follow its offset.
    if order == SEASONS:
        years = re.fullmatch(rf"{_YEAR} ?[-/–] ?(?:\d\d)?(\d\d)", text)
        return Stamp(int(years[1]), 1, 1) if years and (int(years[1]) + 1) % 100 == int(years[2]) else None
    if ":" not in text and (stamp := _from_text(text, order)):
        return stamp
    for pattern in _TIMES_OF_DAY:
        if found := pattern.search(text):
            stamp = _from_text(f"{text[: found.start()]} {text[found.end() :]}", order)
            return stamp and _with_time(stamp, found)
    return None


def _from_object(value: Any) -> Stamp:
    if isinstance(value, pd.Period):
        value = value.start_time
    elif isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if not hasattr(value, "hour"):
        return Stamp(value.year, value.month, value.day)
    time = ((value.hour * 60 + value.minute) * 60 + value.second) * SECOND + value.microsecond
    offset = value.utcoffset().total_seconds() * SECOND if getattr(value, "tzinfo", None) else np.nan
    return Stamp(value.year, value.month, value.day, time, offset)


def _from_text(text: str, order: str) -> Stamp | None:
    if compact := re.fullmatch(rf"\s*{_YEAR}(\d\d)(\d\d)\s*", text):
        text = "-".join(compact.groups())
    if re.search(r"[^\w\s,./'-]", text):
        return None
    words = [word for word in re.findall(r"\d+|[^\W\d_]+", text) if not _FILLERS.fullmatch(word)]
    numbers = [int(word) for word in words if word.isdecimal()]
    letters = [word for word in words if not word.isdecimal()]
    if len(letters) > 1:
        return None
    month = _month(letters[0]) if letters else 0
    # In the layout Y is a year, D a day of the year, n a short number and B the name of a month.
    codes = {1: "n", 2: "n", 3: "D", 4: "Y"}
    layout = "".join(codes.get(len(w), "?") if w.isdecimal() else "B" if month else f"<{w}>" for w in words)
    if layout == "nnY":
        # Nobody writes the month first between dots.
        month_first = order == "mdy" and "." not in text
        return _checked(numbers[2], *(numbers[:2] if month_first else numbers[1::-1]))
    if layout == "nnn":
        order = "dmy" if order == "mdy" and "." in text else order
        year, month, day = (numbers[order.index(part)] for part in "ymd")
        return _checked(_full_year(year), month, day)
    if layout in ("nBn", "Bnn"):
        return _checked(_full_year(numbers[1]), month, numbers[0])
    if layout.count("Y") != 1:
        return None
    year = int(next(word for word in words if word.isdecimal() and len(word) == 4))
    numbers.remove(year)
    if layout in ("Ynn", "Yn", "nY", "Y<m>n"):
        return _checked(year, *numbers)
    if layout in ("nBY", "BnY", "YBn", "BY", "YB"):
        return _checked(year, month, *numbers)
    if layout in ("Y<q>n", "<q>nY", "n<q>Y"):
        return _checked(year, 3 * numbers[0] - 2)
    try:
        if layout in ("Y<w>n", "Y<w>nn", "<w>nY"):
            return _from_object(datetime.date.fromisocalendar(year, *[*numbers, 1][:2]))
        if layout == "YD":
            date = datetime.date(year, 1, 1) + datetime.timedelta(numbers[0] - 1)
            return _from_object(date) if date.year == year else None
    except (ValueError, OverflowError):
        pass
    return None


def _checked(year: int, month: int, day: int = 1) -> Stamp | None:
    return Stamp(year, month, day) if 1 <= month <= 12 and 1 <= day <= 31 else None


def _full_year(year: int) -> int:
    return year + (1900 if year >= _CENTURY_PIVOT else 2000)


def _month(word: str) -> int:
    """The number of the one month whose name starts so, or 0."""
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else 0


def _with_time(stamp: Stamp, found: re.Match[str]) -> Stamp | None:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    second = float((found["second"] or "0").replace(",", "."))
    if hour > (12 if found["half"] else 24) or minute > 59 or second > 60:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    hours = _ZONE_HOURS.get(found["zone"], np.nan)
    if found["sign"]:
        hours = int(f"{found['sign']}1") * (int(found["zone_hour"]) + int(found["zone_minute"] or 0) / 60)
    return stamp._replace(time=round(((hour * 60 + minute) * 60 + second) * SECOND), offset=hours * HOUR)


class NumberCode(NamedTuple):
    """A way to write a date as one number."""

    decode: Callable[[float], Stamp | None]
    #: Whether a plain count is unlikely to look like this by chance.
    distinctive: bool


def _digits(layout: str, pattern: str, template: str, distinctive: bool = True) -> tuple[str, NumberCode]:
    def decode(number: float) -> Stamp | None:
        # A number loses its leading and trailing zeros.
        text = f"{number:0{len(layout)}.{len(layout.partition('.')[2])}f}"
        found = re.fullmatch(pattern, text) if abs(float(text) - number) < 1e-3 else None
        return as_stamp(found.expand(template), "ymd") if found else None

    return layout, NumberCode(decode, distinctive)


def _elapsed(epoch: str, unit: float, least: float, most: float) -> NumberCode:
    def decode(number: float) -> Stamp | None:
        since = np.timedelta64(round(number * unit), "us") if least < number < most else None
        return None if since is None else _from_object(np.datetime64(epoch, "us") + since)

    return NumberCode(decode, False)


def _decimal_year(number: float) -> Stamp | None:
    if not 1800 <= number < 2200:
        return None
    start, end = (datetime.date(int(number) + ahead, 1, 1) for ahead in (0, 1))
    # The quarter keeps both midnight and noon in their day when the number was rounded.
    return _from_object(start + datetime.timedelta(int(number % 1 * (end - start).days + 0.25)))


_PAIR = r"(\d\d)"
#: The likelier of two codes comes first.
NUMBER_CODES = dict(
    [
        _digits("YYYYMM", _YEAR + _PAIR, r"\1-\2"),
        _digits("YYYYWW", _YEAR + _PAIR, r"\1-w\2"),
        _digits("YYYYDDD", _YEAR + r"(\d\d\d)", r"\1-\2"),
        _digits("YYYYMMDDhh", _YEAR + _PAIR * 3, r"\1-\2-\3 \4:00"),
        _digits("YYYYMMDDhhmm", _YEAR + _PAIR * 4, r"\1-\2-\3 \4:\5"),
        _digits("YYYYMMDDhhmmss", _YEAR + _PAIR * 5, r"\1-\2-\3 \4:\5:\6"),
        _digits("YYMMDD", r"([1-9]\d)" + _PAIR * 2, r"\1-\2-\3"),
        _digits("0YMMDD", r"(0[1-9])" + _PAIR * 2, r"\1-\2-\3", False),
        _digits("DDMMYYYY", _PAIR * 2 + _YEAR, r"\3-\2-\1", False),
        _digits("MMDDYYYY", _PAIR * 2 + _YEAR, r"\3-\1-\2", False),
        _digits("YYYYQ", _YEAR + r"(\d)", r"\1-q\2", False),
        _digits("YYYY.MM", _YEAR + r"\." + _PAIR, r"\1-\2", False),
        ("decimal years", NumberCode(_decimal_year, False)),
        ("spreadsheet days", _elapsed("1899-12-30", DAY, 1e4, 1e5)),
        ("seconds since 1970", _elapsed("1970", SECOND, 1e8, 5e9)),
        ("milliseconds since 1970", _elapsed("1970", SECOND / 1000, 1e11, 5e12)),
    ]
)
