"""Neighbourhood rules that take a number."""

from dataclasses import dataclass

from geomrf._errors import check_between, check_count


@dataclass(frozen=True)
class DistanceBand:
    """Sites whose centres are at most ``distance`` apart are neighbours.

    The distance is in the units of the CRS, and in metres for longitude and latitude.
    """

    distance: float

    def __post_init__(self) -> None:
        check_between("distance", self.distance)


@dataclass(frozen=True)
class KNN:
    """Two sites are neighbours if either is among the other's ``k`` nearest. Ties are all included."""

    k: int

    def __post_init__(self) -> None:
        check_count("k", self.k)
