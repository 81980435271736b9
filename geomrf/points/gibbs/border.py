"""The border correction: the points near the edge are given, and only the others are modelled.

By the Markov property, the points further from the edge than the potential reaches do not depend on the
unseen ones outside, once those in the border are known.
"""

from dataclasses import replace

import numpy as np

from geomrf.geometry.window_kernels import Region, contains_each
from geomrf.points.gibbs.frame import Frame

# However far the potential reaches, this many points, and this share of them, stay inside the border.
_FEWEST_INSIDE = 12
_LEAST_SHARE_INSIDE = 0.4
_NARROWING = 0.9
_ATTEMPTS = 25
_DETAIL = 0.02  # The inner edge follows the window's to this share of the border's width.


def with_border(frame: Frame, xy: np.ndarray, width: float) -> tuple[Frame, np.ndarray]:
    """The frame with a border of this width in mean spacings, and the points inside that border."""
    if width == 0:
        return frame, xy
    interior = frame.shape.simplify(_DETAIL * width).buffer(-width, quad_segs=8)
    if interior.is_empty:
        return replace(frame, torus=False, border=xy), xy[:0]
    inside = contains_each(Region.of(interior), xy)
    return replace(frame, torus=False, interior=interior, border=xy[~inside]), xy[inside]


def affordable_width(frame: Frame, xy: np.ndarray, wanted: float) -> float:
    """The ``wanted`` width, or a lesser one that leaves enough points to fit.

    The lesser ones are fixed powers, so that the choice among them does not follow the noise of a pilot fit.
    """
    needed = max(_FEWEST_INSIDE, _LEAST_SHARE_INSIDE * len(xy))
    if len(xy) <= needed or wanted == 0:
        return 0.0
    first = np.floor(np.log(wanted) / np.log(_NARROWING)) + 1
    for width in [wanted, *(_NARROWING ** (first + np.arange(_ATTEMPTS))).tolist()]:
        if len(with_border(frame, xy, width)[1]) >= needed:
            return width
    return 0.0
