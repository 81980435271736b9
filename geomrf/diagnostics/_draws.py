"""The check that diagnostics make of their input."""

import numpy as np
from numpy.typing import ArrayLike

from geomrf._errors import InputError


def finite(name: str, values: ArrayLike, least: int = 1) -> np.ndarray:
    """An array of at least ``least`` finite numbers."""
    array = np.asarray(values, dtype=float)
    if array.size < least:
        raise InputError(f"{name} must hold at least {least} value{'s' * (least > 1)}; got {array.size}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but {np.sum(~np.isfinite(array))} values are not.")
    return array
