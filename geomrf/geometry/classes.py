"""Maps of several classes: reading their labels, and the legend that a class raster carries."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, LimitError, name_some
from geomrf.geometry.columns import as_classes, class_key, is_missing_text
from geomrf.geometry.design import MOST_CLASSES
from geomrf.geometry.tables import plain

#: The largest value that a class raster of 16 bits can hold beside its nodata.
HIGHEST_VALUE = 65_534


def read_classes(column: pd.Series, classes: list[Any] | None = None) -> tuple[np.ndarray, list[Any]]:
    """Labels as the codes 0, 1, ... with NaN for a gap, and their classes: those given, or those found.

    Classes come in the order of a categorical's categories, or else by value or alphabet.

    >>> read_classes(pd.Series([10.0, None, 2.0], name="cover"))
    (array([ 1., nan,  0.]), [2, 10])
    """
    if classes is None:
        classes = find_classes(column)
    codes, distinct = pd.factorize(plain(column))
    lookup = {label_key(value): float(code) for code, value in enumerate(classes)}
    if len(distinct) > 10 * MOST_CLASSES:
        _refuse_measurements(column.name, distinct)
    if unknown := [value for value in distinct if label_key(value) not in lookup and not _is_gap(value)]:
        raise InputError(
            f"{column.name!r} holds {name_some(unknown)}, but the model's classes are {name_some(classes)}. "
            "Recode those values, or set them to NaN."
        )
    return np.array([*(lookup.get(label_key(value), np.nan) for value in distinct), np.nan])[codes], classes


def find_classes(column: pd.Series) -> list[Any]:
    """The classes that occur. Measurements are refused before any work is spent on their many values."""
    column = plain(column)
    distinct = column.dropna().unique()
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    floats = np.asarray(distinct if column.dtype.kind == "f" else [], float)
    if np.any(floats != np.rint(floats)) or len(distinct) > 10 * MOST_CLASSES or column.dtype.kind in "mMc":
        _refuse_measurements(column.name, distinct)
    if np.isinf(floats).any():
        raise InputError(f"{column.name!r} holds inf. Correct it, or set it to NaN.")
    spellings = as_classes(pd.Series(distinct) if column.dtype.kind in "biuf" else column)[1]
    found = {label_key(value): _as_python(value) for value in reversed(spellings) if not _is_gap(value)}
    keys = list(found)[::-1]
    if not categorical and all(isinstance(key, float) for key in keys):
        keys.sort()
    if len(keys) > MOST_CLASSES:
        _refuse_measurements(column.name, keys)
    return [found[key] for key in keys]


def label_key(value: Any) -> float | str:
    """What identifies a class: 2, 2.0 and "2" are one, and so are "Oak" and " oak"."""
    key = class_key(value)
    try:
        return key if key.isalpha() else float(key)
    except ValueError:
        return key


def _is_gap(value: Any) -> bool:
    return is_missing_text(value) and class_key(value) != "none"  # A class beside "low" and "high".


def _as_python(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip() if isinstance(value, str) else value


def _refuse_measurements(name: Any, distinct: Any) -> None:
    kind = LimitError if len(distinct) > MOST_CLASSES else InputError
    raise kind(
        f"{name!r} has {len(distinct):,} values ({name_some(distinct, 3)}), so it looks continuous. Classes are "
        f"whole numbers, text or a categorical, at most {MOST_CLASSES} of them. Classify bands with HiddenPotts "
        "by naming them as covariates, or merge the values into fewer classes."
    )


class Legend(NamedTuple):
    """The value, the name and the colour of each class in a raster."""

    values: list[int]
    names: list[str]
    #: As "#rrggbb".
    colours: list[str]

    @classmethod
    def of(cls, classes: list[Any], source: Self | None = None) -> Self:
        """Classes that keep their values also keep what ``source`` says of them."""
        values = cls.values_of(classes)
        if source is not None and values == classes and set(values) <= set(source.values):
            rows = [source.values.index(value) for value in values]
            return cls(values, [source.names[row] for row in rows], [source.colours[row] for row in rows])
        return cls(values, [str(value) for value in classes], _palette(len(classes)))

    @staticmethod
    def values_of(classes: list[Any]) -> list[int]:
        """Whole numbers keep their values. Other classes count from one."""
        whole = all(isinstance(value, int) and 0 <= value <= HIGHEST_VALUE for value in classes)
        return [int(value) for value in classes] if whole else list(range(1, len(classes) + 1))

    @classmethod
    def read(cls, attrs: Mapping[Any, Any]) -> Self | None:
        """The legend in a band's attributes, if they hold a whole one. The inverse of `attrs`."""
        if "flag_values" not in attrs or "flag_meanings" not in attrs:
            return None
        try:
            values = [int(value) for value in np.ravel(attrs["flag_values"])]
        except ValueError:
            return None
        names, colours = str(attrs["flag_meanings"]).split(), str(attrs.get("flag_colors", "")).split()
        if len(names) != len(values) or min(values, default=-1) < 0 or max(values) > HIGHEST_VALUE:
            return None
        spelt = [str(name) for name in np.ravel(attrs.get("flag_names", []))]
        return cls(
            values,
            spelt if list(map(_word, spelt)) == names else names,
            colours if len(colours) == len(values) else _palette(len(values)),
        )

    @property
    def attrs(self) -> dict[str, Any]:
        """The legend by the CF conventions, whose names hold no spaces, and the names as they are spelt."""
        return {
            "flag_values": list(self.values),
            "flag_meanings": " ".join(map(_word, self.names)),
            "flag_colors": " ".join(self.colours),
            "flag_names": list(self.names),
        }


def _word(name: str) -> str:
    return "_".join(name.split())


def _palette(count: int) -> list[str]:
    from matplotlib import colormaps, colors

    paired = colormaps["tab20"](np.arange(20))
    further = [colormaps[name](np.arange(20)) for name in ("tab20b", "tab20c")]
    table = np.concatenate([paired[::2], paired[1::2], *further])
    if count > len(table):
        table = colormaps["turbo"](np.linspace(0, 1, count))
    return [colors.to_hex(colour) for colour in table[:count]]
