"""The stored states of the chains, from which predictions are made."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from geomrf.inference.chains import Chain
from geomrf.surfaces.stations.chain import evenly_spaced, full_states

#: A dynamic model's past is followed until its weight falls below this, and for at most so many steps.
_NEGLIGIBLE_WEIGHT = 1e-4
_LONGEST_MEMORY = 1e9


@dataclass(frozen=True, eq=False)
class Draw:
    """One state. The arrays that a model does not have are empty."""

    beta: np.ndarray
    tau2: float
    sigma2: float
    range: float
    #: Surfaces by stations; in a dynamic model the last is the state before the first step.
    surfaces: np.ndarray
    gamma: float = 0.0
    selection_range: float = 1.0
    mean_range: float = 1.0
    #: Local selection: the means of the fields, how many fields each replicate has, and those fields.
    means: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    depths: np.ndarray = field(default_factory=lambda: np.empty(0, np.int16))
    fields: np.ndarray = field(default_factory=lambda: np.empty((0, 0), np.float16))
    #: Otherwise: each replicate's surface, and the stick lengths.
    labels: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    lengths: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def n_steps(self) -> int:
        """The number of fitted replicates."""
        return len(self.depths) + len(self.labels)

    @property
    def starts(self) -> np.ndarray:
        """Where each replicate's rows of ``fields`` begin, and where the last one's end."""
        return np.append(0, np.cumsum(self.depths, dtype=np.int64))

    @property
    def memory(self) -> int:
        """How many earlier steps matter."""
        if not self.gamma:
            return 0
        return int(min(np.log(_NEGLIGIBLE_WEIGHT) / np.log(abs(self.gamma)), _LONGEST_MEMORY))

    def at_stations(self, kept: np.ndarray) -> Self:
        """The state without what it holds for the other stations."""
        return replace(
            self,
            surfaces=self.surfaces.take(kept, axis=1),
            means=self.means.take(kept, axis=1) if self.means.shape[1] > 1 else self.means,
            fields=self.fields.take(kept, axis=1) if self.fields.size else self.fields,
        )


def stored_draws(chains: list[Chain], most: int) -> list[Draw]:
    """Up to ``most`` states, evenly spread over the chains, chain by chain."""
    draws = []
    for chain in chains:
        stored: dict[str, Any] = {
            k: v for k, v in full_states(chain).items() if k in Draw.__dataclass_fields__
        }
        if "fields" in stored:
            stored["fields"] = np.split(stored["fields"], np.cumsum(stored["depths"].sum(axis=1))[:-1])
        for k in evenly_spaced(len(stored["tau2"]), most // len(chains)):
            draws.append(Draw(**{name: values[k] for name, values in stored.items()}))
    return draws
