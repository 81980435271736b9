"""Groups of sites that are never linked to each other, and places that repeat for want of them."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from geomrf._errors import DataWarning, InputError, LimitError, name_some, recording, warn
from geomrf.geometry.columns import as_classes, class_key
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.proximity import is_crowded

#: A few points coincide by chance or by rounding. This share of the rows does not.
_SYSTEMATIC_SHARE = 0.1
#: A row is linked to those at its own place and at about four others.
_PLACES_LINKED = 5
#: Links between equal places need no overlay, so more are allowed than between overlapping polygons.
_CHEAP_PAIRS = 400_000
_MOST_GROUP_WARNINGS = 3


@dataclass(frozen=True, eq=False)
class Groups:
    """The group of each row."""

    #: Positions in ``keys``.
    codes: np.ndarray
    keys: list[str]
    name: Hashable = None

    @classmethod
    def of(cls, column: pd.Series | None, keep: np.ndarray) -> Self:
        """Read a column. Rows in ``keep`` need a group; without a column all rows are one."""
        if column is None:
            return cls(np.broadcast_to(0, len(keep)), [""])
        codes, classes = as_classes(column)
        if (lacking := (codes < 0) & keep).any():
            raise InputError(
                f"The sites {name_some(column.index[lacking])} have no value of {column.name!r}, which holds "
                "the groups. Fill it in, or drop them."
            )
        keys = [class_key(value) for value in classes] + [""] * bool((codes < 0).any())
        return cls(np.where(codes < 0, len(classes), codes), keys, column.name)

    def __len__(self) -> int:
        return len(self.keys)

    def take(self, rows: np.ndarray) -> Self:
        """The groups of some rows."""
        if len(self) == 1:
            return replace(self, codes=np.broadcast_to(0, len(rows)))
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return replace(self, codes=codes, keys=[self.keys[code] for code in used])

    def members(self) -> Iterator[np.ndarray]:
        """The rows of each group."""
        return iter(np.split(np.argsort(self.codes, kind="stable"), np.cumsum(np.bincount(self.codes))[:-1]))

    def link(self, build: Callable[[np.ndarray], Lattice]) -> Lattice:
        """One lattice from those that ``build`` makes of each group's rows."""
        if len(self) == 1:
            return build(np.arange(len(self.codes)))
        with recording(silent=True) as messages:
            parts = [(rows, build(rows)) for rows in self.members()]
        for message in messages[:_MOST_GROUP_WARNINGS]:
            warn(message, DataWarning)
        positions = np.concatenate([rows[part.positions] for rows, part in parts])
        weights = sparse.csr_array(sparse.block_diag([part.matrix for _, part in parts], "csr"))
        return Lattice(positions, weights, parts[0][1].description)

    def cut(self, lattice: Lattice) -> Lattice:
        """A lattice without its links between groups."""
        if len(self) == 1:
            return lattice
        links, codes = lattice.matrix.tocoo(), self.codes[lattice.positions]
        own = codes[links.row] == codes[links.col]
        return replace(
            lattice, links=sparse.csr_array((links.data[own], (links.row[own], links.col[own])), links.shape)
        )


def check_crowding(places: np.ndarray, table: pd.DataFrame) -> None:
    """Refuse so many rows at the same places that the links among them would swamp the lattice."""
    crowd = np.bincount(places).astype(float)
    if is_crowded(_PLACES_LINKED * crowd @ (crowd - 1) / 2 - _CHEAP_PAIRS, len(places)):
        raise LimitError(
            f"The {len(places):,} rows lie at only {len(crowd):,} place{'s' * (len(crowd) > 1)}, up to "
            f"{crowd.max():,.0f} at one, and rows at one place are all neighbours. {_remedy(places, table)}"
        )


def warn_of_repeats(places: np.ndarray, table: pd.DataFrame, *, polygons: bool) -> None:
    """Point out places that occur more than once in a group, unless they are only a few points."""
    repeats = pd.Index(places).duplicated()
    if repeats.sum() > (0 if polygons else max(2, _SYSTEMATIC_SHARE * len(places))):
        warn(
            f"{repeats.sum():,} of the {len(places):,} rows ({name_some(table.index[repeats], 3)}) repeat the place "
            f"of another, and are linked to it and to its neighbours as one map. {_remedy(places, table)}",
            DataWarning,
        )


def _remedy(places: np.ndarray, table: pd.DataFrame) -> str:
    """Advice that names the column, if there is one, that takes the repeats apart with few groups."""
    most = 2 * np.bincount(places).max()
    levels = [table.index.get_level_values(name) for name in table.index.names if name is not None]
    choices: list[tuple[int, Any]] = []
    for column in [*(column for _, column in table.items()), *levels]:
        try:
            codes, distinct = pd.factorize(column[: len(places) * (column.dtype.name != "geometry")])
        except (TypeError, NotImplementedError):  # Lists and the like name no group.
            continue
        few = 1 < len(distinct) <= min(most, len(places) / 2)
        if few and pd.Index(places * (len(distinct) + 1) + codes).is_unique:
            choices.append((len(distinct), column.name))
    option = (
        f"groups={min(choices, key=lambda choice: choice[0])[1]!r}" if choices else "groups= to their column"
    )
    return f"If they are separate maps, such as years or fields, set {option}; otherwise merge each place's rows."
