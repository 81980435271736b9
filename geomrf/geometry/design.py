"""Covariates as a standardised design matrix, and coefficients back in the user's units."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, LimitError, name_some
from geomrf.geometry.columns import as_classes, as_numbers, class_key, holds_numbers

MOST_CLASSES = 100

Columns = Mapping[Hashable, pd.Series]


def complete_rows(columns: Columns, count: int) -> np.ndarray:
    """Which of the ``count`` rows have every covariate."""
    complete = np.ones(count, bool)
    for column in columns.values():
        complete &= ~np.isnan(as_numbers(column)) if holds_numbers(column) else as_classes(column)[0] >= 0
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
            found = classes[name] = None if holds_numbers(column) else as_classes(column.iloc[rows])[1]
            if found is not None and len(found) > MOST_CLASSES:
                raise LimitError(
                    f"The covariate {name!r} has {len(found):,} classes; the limit is {MOST_CLASSES}. "
                    "Merge some, or leave it out if it is an identifier."
                )
            names += (
                [str(name)] if found is None else [f"{name}[{str(level).strip()}]" for level in found[1:]]
            )
        if taken := [name for name in names[1:] if name in reserved or names.count(name) > 1]:
            raise InputError(f"The covariate {taken[0]!r} has the name of another parameter. Rename it.")
        design = cls(classes, names, np.zeros(len(names)), np.ones(len(names)))
        raw = design.matrix(columns, rows)
        centre, scale = raw.mean(axis=0), raw.std(axis=0)
        scale[np.ptp(raw, axis=0) == 0] = 1.0
        centre[0] = 0.0
        return replace(design, centre=centre, scale=scale)

    def matrix(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """The standardised matrix for ``rows``, column-major, with NaN where a covariate is missing."""
        count = int(rows.sum()) if rows.dtype == bool else len(rows)
        matrix, position = np.ones((count, len(self.names)), order="F"), 1
        for name, classes in self.classes.items():
            if classes is None:
                matrix[:, position] = as_numbers(columns[name])[rows]
                position += 1
                continue
            codes = _recode(columns[name].iloc[rows], classes)
            for code in range(1, len(classes)):
                matrix[:, position] = np.where(codes < 0, np.nan, codes == code)
                position += 1
        matrix -= self.centre
        matrix /= self.scale
        return matrix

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


def _recode(column: pd.Series, classes: list[Any]) -> np.ndarray:
    codes, found = as_classes(column)
    lookup = {class_key(level): code for code, level in enumerate(classes)}
    if unknown := [level for level in found if class_key(level) not in lookup]:
        raise InputError(
            f"The covariate {column.name!r} has the classes {name_some(unknown)}, which the fit did not see. "
            f"Recode them as one of {name_some(classes)}, or set them to NaN."
        )
    return np.array([*(lookup[class_key(level)] for level in found), -1])[codes]
