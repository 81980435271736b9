"""An exponential function for sums over many points."""

from geomrf._jit import njit

#: Reordering lets sums vectorise; infinities keep their meaning.
FAST = {"reassoc", "contract", "arcp", "nsz"}
#: exp(-DEEPEST) is near the least positive float.
DEEPEST = 690.0


@njit(fastmath=FAST)
def decay(value: float) -> float:
    """``exp(-value)`` by a series and ten squarings, which vectorises as the library's does not.

    The relative error is below 1e-12 up to 50, and 1e-3 at 690, beyond which the result stays constant.
    """
    t = -min(value, DEEPEST) / 1024
    p = 1 / 24 + t * (1 / 120 + t * (1 / 720 + t * (1 / 5040 + t * (1 / 40320))))
    p = 1 + t * (1 + t * (0.5 + t * (1 / 6 + t * p)))
    for _ in range(10):
        p *= p
    return p
