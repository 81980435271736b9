"""The stored states of the chains, from which predictions are made."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from geomrf.inference.chains import Chain

MOST_DRAWS = 400
#: A dynamic model's past is followed until its weight falls below this.
NEGLIGIBLE = 1e-4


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
    def count(self) -> int:
        """The number of fitted replicates."""
        return len(self.depths) + len(self.labels)

    @property
    def starts(self) -> np.ndarray:
        """Where each replicate's rows of ``fields`` begin, and where the last one's end."""
        return np.append(0, np.cumsum(self.depths, dtype=np.int64))

    @property
    def memory(self) -> int:
        """How many earlier steps matter."""
        return int(min(np.log(NEGLIGIBLE) / np.log(abs(self.gamma)), 1e9)) if self.gamma else 0


def stored_draws(chains: list[Chain], most: int = MOST_DRAWS) -> list[Draw]:
    """Up to ``most`` states, evenly spread over the chains, chain by chain."""
    draws = []
    for chain in chains:
        names = [name for name in Draw.__dataclass_fields__ if f"full_{name}" in chain.draws]
        arrays: dict[str, Any] = {name: chain.draws[f"full_{name}"] for name in names}
        if "fields" in arrays:
            arrays["fields"] = np.split(arrays["fields"], np.cumsum(arrays["depths"].sum(axis=1))[:-1])
        count = len(arrays["tau2"])
        for k in np.linspace(count - 1, 0, min(count, max(most // len(chains), 1))).round().astype(int):
            draws.append(Draw(**{name: values[k] for name, values in arrays.items()}))
    return draws
