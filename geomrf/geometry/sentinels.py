"""Codes for missing data that nobody declared, such as -9999."""

import re
from collections.abc import Hashable

import numpy as np

from geomrf._errors import DataWarning, warn

#: These stand for nodata in many files, and for a measurement in hardly any.
_CERTAIN = (-999, -9999, -32767, -32768, -99999, 32767, 65535, 2**31 - 1, -(2**31))
_HUGE = 1e20  # CMIP's fill value. Those of netCDF and GDAL are larger.
_CODES = (99, 127, 128, 254, 255, 9_999_999, 99_999_999, 999_999_999)
#: The digits of longer codes and of the ends of integer types, whatever scale factor was applied.
_DIGITS = re.compile(r"9{3,}8?|8{3,}|7{3,}|3276[678]|6553[45]|2147484|4294967")
_SMALLEST_CODE = 9
_MOST_CODES = 3  # At each end. Surveys have one for each reason why a value is missing.
#: Any repeated value this many ranges away from all others is a code, such as 0 among temperatures in kelvin.
_REMOTE = 10
_ENOUGH_VALUES = 10


def is_sentinel(value: float) -> bool:
    """Whether a value is nodata, whatever the other values are."""
    return abs(value) >= _HUGE * (1 - 1e-6) or bool(np.isclose(value, _CERTAIN, rtol=0, atol=1e-6).any())


def find_sentinels(values: np.ndarray) -> list[float]:
    """The extremes that look like codes and lie apart from the rest. NaN is ignored.

    >>> find_sentinels(np.array([3, 255, 80, 41.0])), find_sentinels(np.array([3, 255, 180, 41.0]))
    ([255.0], [])
    """
    rest = values[~np.isnan(values)]
    if not len(rest):
        return []
    codes = []
    for extreme in (np.min, np.max):
        for _ in range(_MOST_CODES):
            if not len(rest) or not _looks_like_code(value := float(extreme(rest))):
                break
            codes.append(value)
            rest = rest[rest != value]
    if len(rest) and np.abs(rest).max() > _HUGE / 1e6:  # The units are small, so that all values are huge.
        return []
    low, high = (rest.min(), rest.max()) if len(rest) else (0, 0)
    found = [
        code
        for code in codes
        if is_sentinel(code) or 0 < high - low < max(low - code, code - high) * _repeats(values, code)
    ]
    return found or _remote_repeats(rest)


def warn_of_sentinels(name: Hashable, values: np.ndarray) -> None:
    """Point out undeclared nodata among the values that a model uses."""
    if found := find_sentinels(values):
        codes = " and ".join(f"{code:.7g}" for code in found)
        warn(
            f"{name!r} holds {codes}, which looks like undeclared nodata but is used as a value. If it marks "
            "missing data, declare it or make it NaN.",
            DataWarning,
        )


def _looks_like_code(value: float) -> bool:
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    # 999,000 is a round measurement, but 99.9 is a scaled code.
    plausible = _SMALLEST_CODE <= abs(value) < 10 ** len(digits) or abs(value) > 1e9
    return is_sentinel(value) or abs(value) in _CODES or (plausible and bool(_DIGITS.fullmatch(digits)))


def _repeats(values: np.ndarray, code: float) -> int:
    """The weight of the evidence: a code that occurs several times need not lie as far out."""
    return min(int(np.count_nonzero(values == code)), 3)


def _remote_repeats(values: np.ndarray) -> list[float]:
    if len(values) <= _ENOUGH_VALUES:
        return []
    low, high = values.min(), values.max()
    # A sample settles most columns, in which some value lies well between the extremes.
    sample = values[:: max(len(values) // 1000, 1)]
    margin = (high - low) / (_REMOTE + 1)
    if ((sample > low + margin) & (sample < high - margin)).any():
        return []
    for code in (low, high):
        rest = values[values != code]
        repeated = len(values) - len(rest) > 1 and len(np.unique(rest[:10_000])) >= _ENOUGH_VALUES
        if repeated and np.ptp(rest) < margin:
            return [float(code)]
    return []
