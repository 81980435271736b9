"""A map of classes as the response of a lattice model."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, name_some
from geomrf.geometry.classes import Legend, find_classes
from geomrf.geometry.sites import RasterSites
from geomrf.lattice.data.reading import LatticeData
from geomrf.lattice.data.responses import Classes

# Whole numbers are measurements if they take more values than this, and fewer of their neighbours agree.
_MANY_VALUES = 20
_LEAST_AGREEMENT = 0.4


@dataclass(frozen=True)
class ClassMap(Classes):
    """Classes that a raster holds as the values of their legend."""

    #: The user's own list of them.
    given: list[Any] | None = None

    @classmethod
    def of(cls, classes: Any) -> Self:
        """From the option ``classes``."""
        if classes is None:
            return cls()
        if (
            np.ndim(classes) != 1
            or len(classes) < 2
            or len(set(classes)) < len(classes)
            or pd.isna(list(classes)).any()
        ):
            raise InputError(f"classes must be a list of two or more different classes; got {classes!r}.")
        return cls(find_classes(pd.Series(pd.Categorical(classes, list(classes)), name="classes")))

    def read(
        self, column: pd.Series, classes: list[Any] | None = None
    ) -> tuple[np.ndarray, list[Any] | None]:
        return super().read(column, classes or self.given)

    def describe(self, classes: list[Any] | None) -> str:
        return f"; {len(classes)} classes, with {name_some(classes[:1])} as the reference" if classes else ""

    def as_given(self, values: np.ndarray, classes: list[Any] | None, data: LatticeData) -> np.ndarray:
        classes = classes or self.given or []
        if isinstance(data.sites, RasterSites):
            return np.array(Legend.values_of(classes), np.float32)[values.astype(np.intp)]
        return super().as_given(values, classes, data)


def for_fitting(data: LatticeData) -> LatticeData:
    """Refuse measurements, and forget classes that occur only at sites that are left out."""
    variable, weights = data.variables[0], data.lattice.matrix
    kind, classes, values = variable.kind, variable.classes or [], variable.values
    assert isinstance(kind, ClassMap)
    if (
        kind.given is None
        and len(classes) > _MANY_VALUES
        and all(isinstance(value, int) for value in classes)
    ):
        differences = np.repeat(values, np.diff(weights.indptr)) - values[weights.indices]
        if np.sum(differences == 0) < _LEAST_AGREEMENT * np.sum(~np.isnan(differences)):
            raise InputError(
                f"The response has {len(classes)} values and most neighbours differ, so it looks continuous. Classify "
                "it with HiddenPotts, or model it with AutoNormal. If these are classes, list them in classes=."
            )
    present = np.unique(values[~np.isnan(values)])
    if len(present) == len(classes):
        return data
    values = np.where(np.isnan(values), np.nan, np.searchsorted(present, values))
    return replace(
        data, variables=[variable._replace(values=values, classes=[classes[int(code)] for code in present])]
    )


def classes_in(keys: list[Any]) -> list[Any]:
    """The classes that the keys of ``params`` name, after a reference class."""
    words = [str(key).removesuffix(":intercept") for key in keys if str(key).endswith(":intercept")]
    if not words:
        raise InputError("params needs a key '<class>:intercept' for each class but the first.")
    if all(re.fullmatch(r"-?\d+", word) for word in words):
        numbers = list(map(int, words))
        return [min(numbers) - 1, *numbers]
    return ["reference", *words]
