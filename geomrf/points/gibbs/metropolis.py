"""The Metropolis kernel: points move one at a time, by a short step or by a jump to anywhere."""

import math

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.geometry.window_kernels import Region, contains, uniform_point
from geomrf.points.gibbs.cells import NOWHERE, Cells, fetch, gather, insert, tidy
from geomrf.points.gibbs.law import FUNCTION, Law, add_slopes, local_energy

#: Jumps cross between the parts of a window, and even out density faster than steps could.
JUMP_SHARE = 0.25
# Places are proposed a block ahead. In a large pattern their cells can then be fetched before they are needed.
_BLOCK = 128
_LEAD = 3
_FITS_IN_CACHE = 10_000


def scratch_for(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Working space for `propose`, which is compiled without memory management."""
    return np.empty(len(cells.slots) // 2), np.empty(len(cells.slots) // 2), np.empty((_BLOCK, 2))


@njit(_nrt=False)
def propose(
    xy: np.ndarray,
    cells: Cells,
    region: Region,
    law: Law,
    step: float,
    first: int,
    uniforms: np.ndarray,
    allowances: np.ndarray,
    totals: np.ndarray,
    draws: np.ndarray,
    accepted: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Make a proposal for each row of three ``uniforms``, visiting the points in turn from visit ``first``.

    Both kinds of move are symmetric, so one is accepted if the energy rises by less than its standard
    exponential allowance. ``totals`` follows the derivatives of the energy, and each sweep leaves them in
    its row of ``draws``. ``accepted`` counts steps and jumps.
    """
    n, done = len(xy), 0
    before, after, ahead = scratch
    differenced = law.kind == FUNCTION and law.blend == 0
    while done < len(uniforms):
        sweep, start = divmod(first + done, n)
        size = min(_BLOCK, n - start, len(uniforms) - done)
        for k in range(size):
            choice, u, v = uniforms[done + k, 0], uniforms[done + k, 1], uniforms[done + k, 2]
            ahead[k, 0], ahead[k, 1] = _place(
                xy[start + k, 0], xy[start + k, 1], cells, region, step, choice, u, v
            )
        for k in range(-_LEAD, size):
            if n > _FITS_IN_CACHE and k + _LEAD < size and ahead[k + _LEAD, 0] != NOWHERE:
                fetch(cells, xy[start + k + _LEAD, 0], xy[start + k + _LEAD, 1], law.reach)
                fetch(cells, ahead[k + _LEAD, 0], ahead[k + _LEAD, 1], law.reach)
            if k < 0:
                continue
            i, new_x, new_y = start + k, ahead[k, 0], ahead[k, 1]
            if new_x == NOWHERE:
                continue
            x, y, slot = xy[i, 0], xy[i, 1], cells.homes[i]
            cells.slots[slot] = NOWHERE
            old_count = gather(cells, x, y, law.reach, before, None)
            new_count = gather(cells, new_x, new_y, law.reach, after, None)
            old_energy, old_slope = local_energy(law, before, old_count)
            new_energy, new_slope = local_energy(law, after, new_count)
            if new_energy - old_energy <= allowances[done + k]:
                tidy(cells, slot, x, y)
                xy[i, 0], xy[i, 1], cells.homes[i] = new_x, new_y, insert(cells, new_x, new_y)
                accepted[int(uniforms[done + k, 0] < JUMP_SHARE)] += 1
                totals[0] += new_slope - old_slope
                if differenced:
                    add_slopes(law, before, old_count, -1.0, totals)
                    add_slopes(law, after, new_count, 1.0, totals)
            else:
                cells.slots[slot] = x
        for j in range(len(totals)):
            draws[sweep, j] = totals[j]
        done += size


@inlined()
def _place(
    x: float, y: float, cells: Cells, region: Region, step: float, choice: float, u: float, v: float
) -> tuple[float, float]:
    """The proposed place, which is nowhere if it leaves the window."""
    if choice < JUMP_SHARE:
        return uniform_point(region, choice / JUMP_SHARE, u, v)
    x, y = x + step * (2 * u - 1), y + step * (2 * v - 1)
    if math.isfinite(cells.width):
        return x - cells.width * np.floor(x / cells.width), y - cells.height * np.floor(y / cells.height)
    return (x, y) if contains(region, x, y) else (NOWHERE, NOWHERE)
