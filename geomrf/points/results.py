"""Typed views of what a fit stores in `Estimate.extras`."""

from dataclasses import dataclass, fields
from typing import Self

from geomrf.base import Estimate


@dataclass(frozen=True, eq=False)
class StoredResults:
    """The names of a subclass's fields are keys of the file format. One with a default may be absent."""

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        """Read the stored keys."""
        extras = estimate.extras
        return cls(**{item.name: extras[item.name] for item in fields(cls) if item.name in extras})

    @property
    def extras(self) -> dict[str, object]:
        """The keys to store."""
        return {name: value for name, value in vars(self).items() if value is not None}
