"""The kinds of response. Each knows how it is read, described, sampled and scored."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from geomrf._errors import DataWarning, InputError, check_between, check_count, name_some, warn
from geomrf.diagnostics.scores import brier_score, crps_normal
from geomrf.geometry.classes import read_classes
from geomrf.geometry.columns import as_binary, as_numbers
from geomrf.geometry.design import MOST_CLASSES
from geomrf.geometry.sentinels import warn_of_sentinels
from geomrf.geometry.sites import RasterSites

if TYPE_CHECKING:
    from geomrf.lattice.data.reading import LatticeData, Variable

_CHECKED_CLASSES = 3


class ResponseKind:
    """What shared code may ask of a response. By default it is a column of numbers."""

    #: With its article, for messages.
    adjective: ClassVar[str]
    #: The most distinct values that it may take; zero for numbers.
    most_classes: ClassVar[int] = 0
    is_continuous: ClassVar[bool] = False

    def read(
        self, column: pd.Series, classes: list[Any] | None = None
    ) -> tuple[np.ndarray, list[Any] | None]:
        """The values, NaN where unobserved, and any classes that they stand for: those given, or those found."""
        return as_numbers(column), None

    def complete(self, data: "LatticeData", missing: str) -> "LatticeData":
        """The data after any checks that need other columns of the layer."""
        return data

    def describe(self, classes: list[Any] | None) -> str:
        """What a summary adds to the response's name."""
        return ""

    def as_given(self, values: np.ndarray, classes: list[Any] | None, data: "LatticeData") -> np.ndarray:
        """Values by site in the user's coding."""
        return values

    def companions(self, data: "LatticeData") -> list[np.ndarray]:
        """Further values by site that belong to an observation."""
        return []

    def crps(self, values: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray | None:
        """The continuous ranked probability scores of forecasts, if their mean and spread determine them."""
        return None

    def for_checks(
        self, values: np.ndarray, variable: "Variable", data: "LatticeData"
    ) -> dict[str, np.ndarray]:
        """The maps of numbers that stand for ``values`` in a check, by the words that tell them apart."""
        return {"": values}

    def check_scale(self, data: "LatticeData") -> np.ndarray | None:
        """Roughly proportional to the standard deviation of those numbers, if it differs between sites."""
        return None


class Continuous(ResponseKind):
    """Measurements."""

    adjective = "a continuous"
    is_continuous = True

    def crps(self, values: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        return crps_normal(values, mean, std)


class Classes(ResponseKind):
    """Any number of classes, coded from 0 in their order."""

    adjective = "a categorical"
    most_classes: ClassVar[int] = MOST_CLASSES

    def read(
        self, column: pd.Series, classes: list[Any] | None = None
    ) -> tuple[np.ndarray, list[Any] | None]:
        return read_classes(column, classes)

    def as_given(self, values: np.ndarray, classes: list[Any] | None, data: "LatticeData") -> np.ndarray:
        if classes is None:
            return values.astype(np.intp)
        labels = pd.Series(classes).to_numpy()
        has_blank_rows = not isinstance(data.sites, RasterSites) and len(data.lattice) < len(data.sites.index)
        if labels.dtype == bool and has_blank_rows:
            labels = labels.astype(object)  # Beside NaN, True stays True.
        return labels[values.astype(np.intp)]

    def for_checks(
        self, values: np.ndarray, variable: "Variable", data: "LatticeData"
    ) -> dict[str, np.ndarray]:
        """Where each of the commonest classes is. Of two, either says all."""
        if variable.classes is None or len(variable.classes) <= 2:
            return {"": values}
        counts = np.bincount(variable.values[~np.isnan(variable.values)].astype(np.intp))
        return {
            f" of class {variable.classes[code]!r}": np.where(np.isnan(values), np.nan, values == code)
            for code in np.argsort(-counts, kind="stable")[:_CHECKED_CLASSES]
        }


@dataclass(frozen=True)
class Binary(Classes):
    """Two classes, of which the second is the event."""

    adjective = "a binary"
    most_classes = 2
    #: The values that an unfitted model samples.
    coding: tuple[int, int] = (0, 1)

    def read(
        self, column: pd.Series, classes: list[Any] | None = None
    ) -> tuple[np.ndarray, list[Any] | None]:
        return as_binary(column, classes)

    def describe(self, classes: list[Any] | None) -> str:
        return f"; the event is {name_some(classes[1:])}, not {name_some(classes[:1])}" if classes else ""

    def as_given(self, values: np.ndarray, classes: list[Any] | None, data: "LatticeData") -> np.ndarray:
        return super().as_given(values, classes or list(self.coding), data)

    def crps(self, values: np.ndarray, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        return brier_score(values, mean)


@dataclass(frozen=True)
class Counts(ResponseKind):
    """Counts with a size at each site. ``source`` is a column or variable, or one number for all sites."""

    adjective = "a count"
    #: The name of the option that gives the sizes.
    option: ClassVar[str]
    _most_size: ClassVar[float] = 1e10  # Beyond it, differences of log gamma functions lose their digits.
    source: Hashable

    def sizes(self, data: "LatticeData", *, needed: bool = False) -> np.ndarray:
        """The size at each site, NaN where unknown. Unless they are ``needed``, the layer may lack them."""
        source = self.source
        if source is None or not np.isscalar(source):
            raise InputError(
                f"{self.option} must name the column or variable that holds the totals, as in {self.option}="
                f"'births', or be one number for all sites; got {None if source is None else type(source).__name__}."
            )
        if source not in data.sites.names:
            if isinstance(source, numbers.Number):
                return np.full(len(data.lattice), self._constant())
            if not needed:
                return np.full(len(data.lattice), np.nan)
        sizes = as_numbers(data.sites.column(source))[data.lattice.positions]
        if (bad := (sizes < 0) | (sizes > self._most_size)).any():
            raise InputError(
                f"The {self.option} {source!r} hold {sizes[bad][0]:g} in {data.sites.noun} {data.labels(bad)}; they "
                f"must lie between 0 and {self._most_size:g}. If that value marks missing data, declare it as nodata "
                "or make it NaN."
            )
        return sizes

    def _constant(self) -> float:
        return check_between(self.option, self.source)

    def counts(self, data: "LatticeData") -> tuple[np.ndarray, np.ndarray]:
        """The checked counts, NaN where they or their sizes are unknown, and the sizes."""
        values, sizes = data.variables[0].values, self.sizes(data)
        if (bad := (values < 0) | _fractional(values)).any():
            raise InputError(
                f"{_title(data)} must hold counts, but has {values[bad][0]:g} in {data.sites.noun} "
                f"{data.labels(bad)}. Multiply a proportion by its {self.option} and round it; make a code for "
                "missing data NaN."
            )
        values = np.where(np.isnan(sizes), np.nan, np.round(values))
        self._check_possible(values, sizes, data)
        return values, sizes

    def _check_possible(self, counts: np.ndarray, sizes: np.ndarray, data: "LatticeData") -> None:
        raise NotImplementedError

    def complete(self, data: "LatticeData", missing: str) -> "LatticeData":
        """Treat a count whose size is unknown as missing, which removes its site under ``missing="drop"``."""
        variable = data.variables[0]
        held = ~np.isnan(variable.values)
        sizes = self.sizes(data, needed=bool(held.any()))
        warn_of_sentinels(self.source, sizes)
        orphans = held & np.isnan(sizes)
        if not orphans.any():
            return data
        where = f"{data.sites.noun} {data.labels(orphans)}"
        warn(f"The counts in {where} have no {self.option}, so they count as missing.", DataWarning)
        keep = ~orphans | (missing != "drop")
        if not keep.any():
            raise InputError(f"The {self.option} {self.source!r} are missing wherever there is a count.")
        return data.with_values(np.where(orphans, np.nan, variable.values)).subset(keep)

    def companions(self, data: "LatticeData") -> list[np.ndarray]:
        return [self.sizes(data)]

    def for_checks(
        self, values: np.ndarray, variable: "Variable", data: "LatticeData"
    ) -> dict[str, np.ndarray]:
        """The rates."""
        return {"": values / self._positive_sizes(data)}

    def check_scale(self, data: "LatticeData") -> np.ndarray:
        """As if the true rates varied as much as sampling does at a site of the mean size."""
        sizes = self._positive_sizes(data)
        return np.sqrt(1 / sizes + 1 / np.nanmean(sizes))

    def _positive_sizes(self, data: "LatticeData") -> np.ndarray:
        sizes = self.sizes(data)
        return np.where(sizes > 0, sizes, np.nan)


class PoissonCounts(Counts):
    """Counts over an exposure, such as a population or an expected count."""

    option = "exposure"
    _most_size = 1e30

    def _check_possible(self, counts: np.ndarray, sizes: np.ndarray, data: "LatticeData") -> None:
        if (bad := (counts > 0) & (sizes == 0)).any():
            raise InputError(
                f"{_title(data)} has cases without any exposure in {data.sites.noun} {data.labels(bad)}."
            )


class BinomialCounts(Counts):
    """Successes out of a whole number of trials."""

    option = "trials"

    def sizes(self, data: "LatticeData", *, needed: bool = False) -> np.ndarray:
        return np.round(super().sizes(data, needed=needed))

    def _constant(self) -> float:
        return float(check_count(self.option, self.source))

    def complete(self, data: "LatticeData", missing: str) -> "LatticeData":
        if _fractional(super().sizes(data)).any():
            warn(f"The trials {self.source!r} are not all whole numbers, and were rounded.", DataWarning)
        return super().complete(data, missing)

    def _check_possible(self, counts: np.ndarray, sizes: np.ndarray, data: "LatticeData") -> None:
        if (bad := counts > sizes).any():
            raise InputError(
                f"{_title(data)} has more successes than trials in {data.sites.noun} {data.labels(bad)}, such as "
                f"{counts[bad][0]:g} out of {sizes[bad][0]:g}. If {self.source!r} holds expected counts or another "
                "exposure, they need a Poisson model: SpatialGLM(exposure=). Otherwise correct them, and check "
                "that the two columns are not swapped."
            )


def _title(data: "LatticeData") -> str:
    name = data.variables[0].name
    return "The response" if name is None else f"The response {name!r}"


def _fractional(values: np.ndarray) -> np.ndarray:
    # Single precision, or a proportion times its trials, leaves a trace in the last digits.
    return np.abs(values - np.round(values)) > 1e-6 * np.maximum(np.abs(values), 1)
