"""Seeds, and streams keyed by their purpose so that results never depend on the order of the work."""

import numbers
import zlib
from typing import Any

import numpy as np

from geomrf._errors import InputError


def as_seed(random_state: Any) -> int:
    """One integer from ``None`` (fresh entropy), an integer, a ``Generator`` or a ``RandomState``."""
    if random_state is None:
        random_state = np.random.default_rng()
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(8), "little") >> 1
    if isinstance(random_state, numbers.Integral) and int(random_state) >= 0:
        return int(random_state)
    raise InputError(
        f"random_state must be None, a non-negative integer or a NumPy generator; got {random_state!r}."
    )


def stream(seed: int, *keys: int | str) -> np.random.Generator:
    """An independent generator for each seed and sequence of keys.

    >>> stream(1, "chain", 0).random() == stream(1, "chain", 0).random() != stream(1, "chain", 1).random()
    True
    """
    spawn_key = [zlib.crc32(key.encode()) if isinstance(key, str) else int(key) for key in keys]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=spawn_key))
