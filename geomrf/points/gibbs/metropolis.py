"""The Metropolis kernel: points move one at a time, by a short step or by a jump to anywhere."""

import math

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.geometry.window_kernels import Region, contains, uniform_point
from geomrf.points.gibbs.cells import NOWHERE, CellList, gather, insert, prefetch_cells, release_group
from geomrf.points.gibbs.pair_potential import FUNCTION, PairPotential, add_gradient, local_energy
from geomrf.points.trend_kernels import TrendGrid, linear_predictor, row_at

#: Jumps cross between the parts of a window, and even out density faster than steps could.
JUMP_SHARE = 0.25
# Places are proposed a block ahead. In a large pattern their cells can then be fetched before they are needed.
_BLOCK = 128
_LEAD = 3
_FITS_IN_CACHE = 10_000


def scratch_for(cells: CellList) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Working space for `propose`, which is compiled without memory management."""
    return np.empty(len(cells.slots) // 2), np.empty(len(cells.slots) // 2), np.empty((_BLOCK, 2))


@njit(_nrt=False)
def propose(
    xy: np.ndarray,
    cells: CellList,
    region: Region,
    grid: TrendGrid | None,
    phi: PairPotential,
    step: float,
    first: int,
    uniforms: np.ndarray,
    exponentials: np.ndarray,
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
    n = len(xy)
    done = 0
    before, after, ahead = scratch
    differenced = phi.kind == FUNCTION and phi.blend == 0
    while done < len(uniforms):
        sweep, start = divmod(first + done, n)
        size = min(_BLOCK, n - start, len(uniforms) - done)
        for k in range(size):
            choice = uniforms[done + k, 0]
            u = uniforms[done + k, 1]
            v = uniforms[done + k, 2]
            ahead[k, 0], ahead[k, 1] = _proposed_place(
                xy[start + k, 0], xy[start + k, 1], cells, region, step, choice, u, v
            )
        for k in range(-_LEAD, size):
            if n > _FITS_IN_CACHE and k + _LEAD < size and ahead[k + _LEAD, 0] != NOWHERE:
                prefetch_cells(cells, xy[start + k + _LEAD, 0], xy[start + k + _LEAD, 1], phi.reach)
                prefetch_cells(cells, ahead[k + _LEAD, 0], ahead[k + _LEAD, 1], phi.reach)
            if k < 0:
                continue
            i = start + k
            new_x = ahead[k, 0]
            new_y = ahead[k, 1]
            if new_x == NOWHERE:
                continue
            x = xy[i, 0]
            y = xy[i, 1]
            slot = cells.homes[i]
            cells.slots[slot] = NOWHERE
            old_count = gather(cells, x, y, phi.reach, before, None)
            new_count = gather(cells, new_x, new_y, phi.reach, after, None)
            old_energy, old_slope = local_energy(phi, before, old_count)
            new_energy, new_slope = local_energy(phi, after, new_count)
            if grid is not None:
                old_row = row_at(grid, x, y)
                new_row = row_at(grid, new_x, new_y)
                old_energy -= linear_predictor(grid.matrix, old_row, phi.beta)
                new_energy -= linear_predictor(grid.matrix, new_row, phi.beta)
            if new_energy - old_energy <= exponentials[done + k]:
                if grid is not None:
                    for j in range(len(phi.beta)):
                        totals[j - len(phi.beta)] -= grid.matrix[new_row, j] - grid.matrix[old_row, j]
                release_group(cells, slot, x, y)
                xy[i, 0] = new_x
                xy[i, 1] = new_y
                cells.homes[i] = insert(cells, new_x, new_y)
                accepted[int(uniforms[done + k, 0] < JUMP_SHARE)] += 1
                totals[0] += new_slope - old_slope
                if differenced:
                    add_gradient(phi, before, old_count, -1.0, totals)
                    add_gradient(phi, after, new_count, 1.0, totals)
            else:
                cells.slots[slot] = x
        for j in range(len(totals)):
            draws[sweep, j] = totals[j]
        done += size


@inlined()
def _proposed_place(
    x: float, y: float, cells: CellList, region: Region, step: float, choice: float, u: float, v: float
) -> tuple[float, float]:
    """The proposed place, which is nowhere if it leaves the window."""
    if choice < JUMP_SHARE:
        return uniform_point(region, choice / JUMP_SHARE, u, v)
    x, y = x + step * (2 * u - 1), y + step * (2 * v - 1)
    if math.isfinite(cells.width):
        return x - cells.width * np.floor(x / cells.width), y - cells.height * np.floor(y / cells.height)
    return (x, y) if contains(region, x, y) else (NOWHERE, NOWHERE)
