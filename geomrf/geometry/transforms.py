"""Affine arithmetic. Version 2 of ``affine`` lacks ``@``, and version 3 deprecates ``*``."""

from typing import Any

import numpy as np
from affine import Affine


def compose(*transforms: Affine) -> Affine:
    """The matrix product: the last transform is applied first."""
    product = np.eye(3)
    for transform in transforms:
        product = product @ np.reshape(tuple(transform), (3, 3))
    return Affine(*product[:2].ravel().tolist())


def apply(t: Affine, column: Any, row: Any) -> np.ndarray:
    """The transformed positions, along a new last axis."""
    return np.stack([t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row], axis=-1)
