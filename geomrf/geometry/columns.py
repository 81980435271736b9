"""Columns as they come, read as numbers, classes or a binary response."""

import difflib
import re
import unicodedata
from collections.abc import Collection, Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.tables import plain
from geomrf.geometry.words import event_is_first, negates

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "<null>"}
_NUMERAL = re.compile(r"[+-]?(inf(inity)?|[\d.,' ]*\d[.,]?(e[+-]?\d+)?)", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_THOUSANDS_AND_DECIMAL_MARKS = ((",", "."), (".", ","), (" ", ","), (" ", "."), ("'", "."))
#: Full-width letters and digits become ordinary ones, and invisible characters go.
_PLAIN_CHARACTERS = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys(
    (0xAD, 0x200B, 0xFEFF)
)
_SHAPEFILE_LETTERS = 10


def find_name(name: Hashable, names: Collection[Hashable]) -> Hashable:
    """Return ``name`` if it is among ``names`` exactly once; otherwise raise, with the near match."""
    found = sum(bool(name == other) for other in names)
    if found == 1:
        return name
    if found:
        raise InputError(f"{found} columns are called {name!r}. Rename or drop all but one.")
    raise InputError(f"The data have no column or variable {name!r}. {_near_names(name, names)}")


def _near_names(name: Hashable, names: Collection[Hashable]) -> str:
    wanted, folded = _tidy(name), {_tidy(other): other for other in names}
    if wanted in folded:
        return f"Did you mean {folded[wanted]!r}?"
    # GDAL numbers the names that are equal once they are cut.
    cut = re.compile(f"{re.escape(wanted[:_SHAPEFILE_LETTERS])}|{re.escape(wanted[:8])}[_\\d]\\d")
    if len(wanted) > _SHAPEFILE_LETTERS and (short := [folded[key] for key in folded if cut.fullmatch(key)]):
        return f"A shapefile cuts names to {_SHAPEFILE_LETTERS} letters, so it may be {_either(short)}."
    if joined := [
        folded[key]
        for key in folded
        if wanted in re.split(r'"?[;,\t| ]"?', key) and re.search(r"[;,|\t]", str(folded[key]))
    ]:
        return f"It is part of the name {joined[0]!r}: check the separator with which the file was read."
    near = [key for key in folded if key.endswith(f"__{wanted}")]  # As a ColumnTransformer names it.
    if not near and (near := difflib.get_close_matches(wanted, folded)):
        ratios = [difflib.SequenceMatcher(None, key, wanted).ratio() for key in near]
        near = [key for key, ratio in zip(near, ratios, strict=True) if ratio > ratios[0] - 0.1]
    if near:
        return f"Did you mean {_either([folded[key] for key in folded if key in near])}?"
    return f"There are {name_some(list(names), 12)}."


def _either(names: list[Hashable]) -> str:
    return " or ".join(map(repr, names))


def check_names(names: Any, option: str = "covariates") -> list[Hashable]:
    """An option that lists columns, as a list. One name may stand alone."""
    if names is None:
        return []
    listed = [names] if isinstance(names, str) else names
    if not isinstance(listed, list | tuple | pd.Index | np.ndarray) or np.ndim(listed) != 1:
        raise TypeError(f"{option} must be a list of column or variable names; got {type(names).__name__}.")
    if len(set(listed)) < len(listed):
        raise InputError(f"{option} names a column twice: {list(listed)}.")
    return list(listed)


def aligned(values: Any, index: pd.Index, name: str = "y") -> pd.Series:
    """Values given beside a table, on its index. A Series is matched by label, anything else by position."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != len(index):
        raise InputError(f"{name} must have one value for each of the {len(index):,} rows of X.")
    if not isinstance(values, pd.Series):
        return plain(pd.Series(values, index=index, name=name))
    values = plain(values)
    if not values.index.equals(index):
        if not (index.is_unique and index.isin(values.index).all()):
            raise InputError(
                f"The index of {name} is not that of X. Give it the same index, or pass {name}.to_numpy() "
                "to match by position."
            )
        values = values.reindex(index)
    return values if values.name is not None else values.rename(name)


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is meant as numbers. Text is, if any of it reads as one; a categorical never is."""
    column = plain(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    if not _is_text(column):
        return True
    present = [text for text in map(_tidy, column.dropna().unique()) if text not in _MISSING]
    return not present or any(_NUMERAL.fullmatch(text) for text in present)


def as_numbers(column: pd.Series) -> np.ndarray:
    """A column as floats, with NaN where it is missing. Text is converted only if that is unambiguous.

    >>> as_numbers(pd.Series(["1,5", " 2 ", "NA"], name="depth")).tolist()
    [1.5, 2.0, nan]
    """
    column = plain(column)
    if column.dtype.kind in "mMc" or column.dtype.name.startswith(("geometry", "interval", "period")):
        raise InputError(f"Column {column.name!r} holds {column.dtype} values. Convert it to real numbers.")
    if _is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        codes, distinct = pd.factorize(column)
        values = np.append(_parse([_tidy(value) for value in distinct], column.name), np.nan)[codes]
    else:
        values = column.to_numpy(dtype=float, na_value=np.nan)
    if (infinite := np.isinf(values)).any():
        raise InputError(
            f"Column {column.name!r} holds {values[infinite][0]} in rows "
            f"{name_some(column.index[infinite])}. Correct those values, or set them to NaN."
        )
    return values


def as_classes(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes (-1 where missing) and the classes that occur, in order. Case and outer spaces are ignored."""
    column = plain(column)
    codes, distinct = pd.factorize(column, sort=isinstance(column.dtype, pd.CategoricalDtype))
    spellings: dict[str, Any] = {}
    # The commonest spelling stands for its class, whatever the order of the rows.
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    for _, _, position in sorted((-counts[i], str(value), i) for i, value in enumerate(distinct)):
        spellings.setdefault(class_key(distinct[position]), distinct[position])
    spellings.pop("", None)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    keys = (
        [key for key in dict.fromkeys(map(class_key, distinct)) if key] if categorical else sorted(spellings)
    )
    lookup = {key: code for code, key in enumerate(keys)}
    recode = np.array([*(lookup.get(class_key(value), -1) for value in distinct), -1])
    return recode[codes], [spellings[key] for key in keys]


def class_key(value: Any) -> str:
    """What identifies a class: 2 and 2.0 are one, and so are "Oak" and " oak"."""
    if isinstance(value, bool | np.bool_) or (isinstance(value, float | np.floating) and value.is_integer()):
        return str(int(value))
    if isinstance(value, Decimal) and value.is_finite() and edition() != FIRST_EDITION:  # It kept 2.0 apart.
        return class_key(float(value)) if value % 1 else str(int(value))
    return _tidy(value)


def is_missing_text(value: Any) -> bool:
    """Whether a value is blank, or a word such as "NA"."""
    return _tidy(value) in _MISSING


def as_binary(column: pd.Series, classes: list[Any] | None = None) -> tuple[np.ndarray, list[Any]]:
    """A response as 0, 1 and NaN, with its two classes in the user's coding: those given, or those found."""
    column = plain(column)
    if classes is None:
        classes = _two_classes(column)
    codes, distinct = pd.factorize(column)
    lookup = {_binary_key(value): float(code) for code, value in enumerate(classes)}
    keys = [_binary_key(value) for value in distinct]
    if unknown := [v for v, key in zip(distinct, keys, strict=True) if key not in lookup.keys() | _MISSING]:
        raise InputError(
            f"The response {column.name!r} holds {name_some(unknown)}, but the model's classes are "
            f"{name_some(classes)}. Recode those values, or set them to NaN."
        )
    return np.array([*(lookup.get(key, np.nan) for key in keys), np.nan])[codes], classes


def _two_classes(column: pd.Series) -> list[Any]:
    if _is_text(column) or isinstance(column.dtype, pd.CategoricalDtype):
        found = list({_binary_key(value): value for value in as_classes(column)[1]}.values())
        # "none" is a class beside "some", but a gap beside "yes" and "no".
        gaps = _MISSING if len(found) > 2 else _MISSING - {"none"}
        found = [value for value in found if _binary_key(value) not in gaps]
    else:
        as_numbers(column)
        found = sorted(column.dropna().unique())
    if len(found) < 2:
        state = f"is constant ({name_some(found)})" if found else "has no values"
        raise InputError(f"The response {column.name!r} {state}; a binary model needs both classes.")
    if len(found) > 2:
        raise InputError(
            f"The response {column.name!r} has {len(found):,} values ({name_some(found)}), not two. "
            "Recode it, for example with a threshold; if one value marks missing data, declare it as "
            "nodata or make it NaN."
        )
    first, second = map(_binary_key, found)
    if getattr(column.dtype, "ordered", False):
        if negates(class_key(found[1]), class_key(found[0])):
            warn(
                f"The event is {found[1]!r}, as the last of the ordered categories of {column.name!r}. If "
                f"{found[0]!r} is meant, reverse their order.",
                DataWarning,
            )
        return found
    if isinstance(first, float) and isinstance(second, float):
        return found if first < second else found[::-1]
    found = sorted(found, key=class_key)
    return found[::-1] if event_is_first(*map(class_key, found)) else found


def _binary_key(value: Any) -> Any:
    key = class_key(value)
    try:
        return key if key in _MISSING else float(key.replace(",", "."))
    except ValueError:
        return key


def _is_text(column: pd.Series) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype) or column.dtype.kind in "US"


def _tidy(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if edition() != FIRST_EDITION:  # That edition's classes kept bytes and these characters apart.
        value = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        value = value if value.isascii() else value.translate(_PLAIN_CHARACTERS)
    # Text that looks the same is the same, however its accents, spaces and minus signs were encoded.
    return " ".join(unicodedata.normalize("NFC", str(value)).casefold().split()).replace("\u2212", "-")


def _ungrouped(texts: list[str]) -> list[str]:
    """Numbers without their thousands marks, if one of them shows which mark that is and all agree."""
    for mark, point in _THOUSANDS_AND_DECIMAL_MARKS:
        head, group, tail = r"[+-]?[1-9]\d{0,2}", rf"(\{mark}\d{{3}})", rf"(\{point}\d+)"
        telling = re.compile(rf"{head}{group}+({group}|{tail})")
        fitting = re.compile(rf"({head}{group}+|[+-]?\d+){tail}?")
        marked = any(mark in text and telling.fullmatch(text) for text in texts)
        if marked and all(text in _MISSING or fitting.fullmatch(text) for text in texts):
            return [text.replace(mark, "").replace(point, ".") for text in texts]
    return texts


def _parse(texts: list[str], name: Hashable) -> np.ndarray:
    texts = _ungrouped(texts)
    commas = [text for text in texts if "," in text and _NUMERAL.fullmatch(text)]
    if commas and (any("." in text for text in texts) or all(map(_THOUSANDS.fullmatch, commas))):
        raise InputError(
            f"Column {name!r} holds {commas[0]!r}, where the comma may mark decimals or thousands. Convert "
            "the column to numbers, for example with decimal= or thousands= in pandas.read_csv."
        )
    values = np.full(len(texts), np.nan)
    for position, text in enumerate(texts):
        try:
            values[position] = np.nan if text in _MISSING else float(text.replace(",", ".").replace("_", "?"))
        except ValueError:
            raise InputError(
                f"Column {name!r} holds {text!r}, which is not a number. Correct it or set it to NaN; if the "
                "column is a covariate of classes, convert it with astype('category')."
            ) from None
    return values
