"""Coincident points, to which a potential with a core gives no likelihood."""

from typing import NamedTuple

import numpy as np

from geomrf._errors import DataWarning, name_some, warn
from geomrf.geometry.pattern import Pattern
from geomrf.inference.random import stream
from geomrf.points.rounding import Rounding

_DECIMALS = 6  # Places that agree to this many decimals of a mean spacing are the same.


class Distinct(NamedTuple):
    """The points to fit."""

    #: The rows of the pattern that count.
    rows: np.ndarray
    #: Their places in the plane, of which no two are the same.
    places: np.ndarray


def first_rows(xy: np.ndarray, spacing: float) -> tuple[np.ndarray, np.ndarray]:
    """The first row at each place, and the place of each row. Places are in a fixed order."""
    keys = np.round((xy - xy.min(axis=0)) / spacing, _DECIMALS)
    _, first, place = np.unique(keys[:, 0] + 1j * keys[:, 1], return_index=True, return_inverse=True)
    return first, place


def without_duplicates(pattern: Pattern, may_move: bool) -> Distinct:
    """Part repeats that rounding explains, if they ``may_move``, and otherwise count each place once."""
    first, place = first_rows(pattern.xy, np.sqrt(pattern.window.area / pattern.n))
    everything = np.arange(pattern.n)
    if len(first) == pattern.n:
        return Distinct(everything, pattern.xy)
    repeats = np.setdiff1d(everything, first)
    shared = (
        f"Rows {name_some(pattern.table.index[np.bincount(place)[place] > 1])} share their place with another"
    )
    rounding = Rounding.of(pattern) if may_move else None
    if rounding is None or not rounding.explains(len(repeats), pattern.n):
        warn(
            f"{shared} point, which this potential forbids. Each place counts once, so {len(repeats):,} "
            "repeats are left out. If they are real neighbours, use potential='strauss', which allows them.",
            DataWarning,
        )
        return Distinct(np.sort(first), pattern.xy[np.sort(first)])
    repeats = repeats[np.argsort(place[repeats], kind="stable")]
    places = pattern.xy.copy()
    places[repeats] = rounding.undo(places[repeats], stream(0, "duplicates"))
    warn(
        f"{shared} point, as the coordinates are rounded to {rounding.steps.max():.3g}. The {len(repeats):,} "
        "repeats were moved within that step. Repulsion over shorter distances cannot be seen.",
        DataWarning,
    )
    return Distinct(everything, places)
