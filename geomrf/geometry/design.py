"""Covariates as a standardised design matrix, and coefficients back in the user's units."""

import re
from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import DataWarning, InputError, LimitError, name_some, warn
from geomrf.geometry.columns import as_classes, as_numbers, class_key, holds_numbers, is_missing_text
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.memory import check_design_size
from geomrf.geometry.sentinels import warn_of_sentinels
from geomrf.geometry.tables import plain

MOST_CLASSES = 100
_QUANTITY = re.compile(r"[<>~$€£(]? ?-?[\d.,' ]*\d ?([%‰°$€£)]c?|[kcm]?m[23²³]?|ft|ha|[km]?g(/\w+)?|pp[mb])?")

Columns = Mapping[Hashable, pd.Series]


def complete_rows(columns: Columns, count: int) -> np.ndarray:
    """Which of the ``count`` rows have every covariate. One without any value is refused."""
    complete = np.ones(count, bool)
    for name, column in columns.items():
        present = ~np.isnan(as_numbers(column)) if holds_numbers(column) else as_classes(column)[0] >= 0
        if count and not present.any():
            raise InputError(f"The covariate {name!r} has no values. Check how it was read or joined.")
        complete &= present
    return complete


@dataclass(frozen=True, eq=False)
class Design:
    """An intercept and covariates, centred and scaled so that fits do not depend on their units."""

    #: For each covariate its classes, of which the first is the reference, or None for numbers.
    classes: dict[Hashable, list[Any] | None]
    #: "intercept", then a name for each column of the matrix; dummies are called "soil[clay]".
    names: list[str]
    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(cls, columns: Columns, rows: np.ndarray, *, reserved: Collection[str] = ()) -> Self:
        """The design for the complete ``rows`` (a mask or positions). ``reserved`` names other parameters."""
        classes: dict[Hashable, list[Any] | None] = {}
        names = ["intercept"]
        for name, column in columns.items():
            found = classes[name] = None if holds_numbers(column) else as_classes(plain(column).iloc[rows])[1]
            if found is not None and len(found) > MOST_CLASSES:
                raise LimitError(
                    f"The covariate {name!r} has {len(found):,} classes; the limit is {MOST_CLASSES}. "
                    "Merge some, or leave it out if it is an identifier."
                )
            if found is not None:
                _warn_of_odd_classes(name, found)
            names += (
                [str(name)] if found is None else [f"{name}[{str(level).strip()}]" for level in found[1:]]
            )
        if taken := [name for name in names[1:] if name in reserved or names.count(name) > 1]:
            raise InputError(f"The covariate {taken[0]!r} has the name of another parameter. Rename it.")
        design = cls(classes, names, np.zeros(len(names)), np.ones(len(names)))
        design._check_size(rows)
        for position, values in enumerate(design._raw_columns(columns, rows), 1):
            design.centre[position] = values.mean()
            design.scale[position] = values.std() if np.ptp(values) else 1.0
        return design

    def matrix(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """The standardised matrix for ``rows``, column-major, with NaN where a covariate is missing."""
        self._check_size(rows)
        matrix = np.ones((_count(rows), len(self.names)), order="F")
        measured = {str(name) for name, classes in self.classes.items() if classes is None}
        for position, values in enumerate(self._raw_columns(columns, rows), 1):
            if self.names[position] in measured:
                warn_of_sentinels(self.names[position], values)
            matrix[:, position] = values
        matrix -= self.centre
        matrix /= self.scale
        return matrix

    def _raw_columns(self, columns: Columns, rows: np.ndarray) -> Iterator[np.ndarray]:
        for name, classes in self.classes.items():
            if classes is None:
                yield as_numbers(columns[name])[rows]
                continue
            codes = _recode(plain(columns[name]).iloc[rows], classes)
            for code in range(1, len(classes)):
                yield np.where(codes < 0, np.nan, codes == code)

    def _check_size(self, rows: np.ndarray) -> None:
        # Without covariates the estimators' own limits hold. The first edition's stored models must open.
        if self.classes and edition() != FIRST_EDITION:
            check_design_size(_count(rows), len(self.names))

    def check_rank(self, gram: np.ndarray) -> None:
        """Refuse constant or collinear covariates, given ``matrix.T @ matrix`` over the observed rows."""
        single = [str(name) for name, classes in self.classes.items() if classes and len(classes) == 1]
        values, vectors = np.linalg.eigh(gram / gram[0, 0])
        involved = np.abs(vectors[:, values < 1e-11]).max(axis=1, initial=0) > 1e-4
        names = single or [name for name, used in zip(self.names[1:], involved[1:], strict=True) if used]
        if single or len(names) == 1:
            raise InputError(f"The covariate {names[0]!r} is constant over the sites in use. Leave it out.")
        if names:
            raise InputError(f"The covariates {name_some(names, 10)} are collinear. Leave one of them out.")

    @property
    def to_user(self) -> np.ndarray:
        """The matrix that turns standardised coefficients into those of the covariates as given."""
        change = np.diag(1 / self.scale)
        change[0, 1:] = -self.centre[1:] / self.scale[1:]
        return change

    @property
    def from_user(self) -> np.ndarray:
        """The inverse of `to_user`."""
        change = np.diag(self.scale)
        change[0, 1:] = self.centre[1:]
        return change


def _count(rows: np.ndarray) -> int:
    return int(rows.sum()) if rows.dtype == bool else len(rows)


def _warn_of_odd_classes(name: Hashable, classes: list[Any]) -> None:
    words = [level for level in classes if isinstance(level, str)]
    if gaps := [word for word in words if is_missing_text(word) and class_key(word) != "none"]:
        warn(
            f"The covariate {name!r} has the class {gaps[0]!r}. If that marks missing data, make it NaN.",
            DataWarning,
        )
    texts = [class_key(word) for word in words if word not in gaps]
    if len(texts) > 5 and all(map(_QUANTITY.fullmatch, texts)) and not any(map(str.isdecimal, texts)):
        warn(
            f"The covariate {name!r} is used as {len(classes)} classes, but {name_some(words, 3)} look like "
            "quantities. If they are, take off the units and convert it to numbers.",
            DataWarning,
        )


def _recode(column: pd.Series, classes: list[Any]) -> np.ndarray:
    codes, found = as_classes(column)
    lookup = {class_key(level): code for code, level in enumerate(classes)}
    if unknown := [level for level in found if class_key(level) not in lookup]:
        raise InputError(
            f"The covariate {column.name!r} has the classes {name_some(unknown)}, which the fit did not see. "
            f"Recode them as one of {name_some(classes)}, or set them to NaN."
        )
    return np.array([*(lookup[class_key(level)] for level in found), -1])[codes]
