"""A cell list: the points near a place, at a cost that does not grow with the pattern.

Cell numbers wrap round. That joins the sides of a torus, and it folds a window that is mostly empty bounds,
such as a river or scattered islands, onto a grid whose size follows the number of points.

Each cell is a group of slots that the processor reads at once, the empty ones too, which hold a point far
away. A crowded cell links to further groups.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.points.gibbs._native import LANES, first_equal, group_squares, prefetch
from geomrf.points.gibbs.frame import Frame

#: The squared distance, in mean spacings, below which two places are one.
SAME_PLACE = 1e-14
NOWHERE = 1e150
#: The numbers that a group takes up in ``slots``.
GROUP = 2 * LANES


class CellList(NamedTuple):
    """Points stored cell by cell. Group ``c`` is the first of cell ``c``."""

    columns: int
    rows: int
    per_x: float
    per_y: float
    #: The sides of a torus; infinite for a free boundary.
    width: float
    height: float
    slots: np.ndarray
    #: The group that follows each, or 0. Spare groups are linked too, starting from the last element.
    links: np.ndarray
    #: Where in ``slots`` each point's x is.
    homes: np.ndarray

    @classmethod
    def of(cls, xy: np.ndarray, frame: Frame, reach: float) -> Self:
        """Sort points, and after them the frame's border, into cells that suit searches out to ``reach``."""
        xy = np.concatenate([xy, frame.border]) if len(frame.border) else xy
        least = 1.9 * math.sqrt(frame.n / len(xy))
        # A search covers one more cell each way than its diameter spans.
        side = max(least, 2.0001 * reach / max(round(2 * reach / (1.3 * least)), 1))
        width, height = map(float, frame.sides)
        columns = max(int(width / side), 1)
        rows = max(int(height / side), 1)
        per_x, per_y = columns / width, rows / height
        if not frame.torus:
            width = height = math.inf
            if columns * rows > (most := int(4 * frame.n / side**2) + 64):
                columns = min(columns, max(math.isqrt(most), most // rows))
                rows = min(rows, most // columns - 1 or 1)
        groups = columns * rows + len(xy) + 1  # Enough for any pattern; those never used are never touched.
        slots = np.empty(groups * GROUP + LANES)
        slots = slots[-slots.ctypes.data % 64 // 8 :][: groups * GROUP]  # Whole lines of the cache.
        slots[: columns * rows * GROUP] = NOWHERE
        links = np.append(np.arange(1, groups + 1), columns * rows).astype(np.int32)
        links[: columns * rows] = 0
        cells = cls(columns, rows, per_x, per_y, width, height, slots, links, np.empty(len(xy), np.int32))
        _fill(cells, xy)
        return cells


@njit
def _fill(cells: CellList, xy: np.ndarray) -> None:
    for i in range(len(xy)):
        cells.homes[i] = insert(cells, xy[i, 0], xy[i, 1])


@inlined()
def _wrapped(position: float, count: int) -> int:
    index = math.floor(position)
    index += count * (index < 0)
    return index if 0 <= index < count else index % count


@inlined()
def _cell_at(cells: CellList, x: float, y: float) -> int:
    return _wrapped(y * cells.per_y, cells.rows) * cells.columns + _wrapped(x * cells.per_x, cells.columns)


@inlined()
def gather(
    cells: CellList, x: float, y: float, reach: float, squares: np.ndarray, groups: np.ndarray | None
) -> int:
    """Write the squared distances to the slots round a place, and their groups if asked. Return how many.

    They include every point within reach, and others: giving those no weight in a vectorised sum is faster
    than sifting them.
    """
    across = min(int(2 * reach * cells.per_x) + 2, cells.columns)
    west = _wrapped((x - reach) * cells.per_x, cells.columns)
    row = _wrapped((y - reach) * cells.per_y, cells.rows)
    count = 0
    for _ in range(min(int(2 * reach * cells.per_y) + 2, cells.rows)):
        column = west
        for _ in range(across):
            group = row * cells.columns + column
            while True:
                group_squares(cells.slots, group * GROUP, (x, y), (cells.width, cells.height), squares, count)
                if groups is not None:
                    groups[count // LANES] = group
                count += LANES
                group = cells.links[np.uint64(group)]
                if not group:
                    break
            column = column + 1 if column + 1 < cells.columns else 0
        row = row + 1 if row + 1 < cells.rows else 0
    return count


@inlined()
def prefetch_cells(cells: CellList, x: float, y: float, reach: float) -> None:
    """Ask for the cells that `gather` will read. Where they wrap round it may ask for others, harmlessly."""
    first = _cell_at(cells, x - reach, y - reach)
    last = cells.rows * cells.columns - 1
    for up in range(min(int(2 * reach * cells.per_y) + 2, 4)):
        for across in range(min(int(2 * reach * cells.per_x) + 2, 4)):
            cell = min(first + up * cells.columns + across, last)
            prefetch(cells.slots, cell * GROUP)
            prefetch(cells.slots, cells.links[np.uint64(cell)] * GROUP)


@inlined()
def drop_self(squares: np.ndarray, count: int) -> None:
    """Drop from gathered distances one point that lies at the place itself."""
    for k in range(count):
        if squares[k] <= SAME_PLACE:
            squares[k] = NOWHERE
            return


@inlined()
def insert(cells: CellList, x: float, y: float) -> int:
    """Put a point in, and return its slot."""
    group = _cell_at(cells, x, y)
    while True:
        lane = first_equal(cells.slots, group * GROUP, NOWHERE)
        if lane < LANES:
            break
        if not cells.links[group]:
            spare = cells.links[-1]
            cells.links[group], cells.links[-1], cells.links[spare] = spare, cells.links[spare], 0
            for k in range(GROUP):
                cells.slots[spare * GROUP + k] = NOWHERE
        group = cells.links[group]
    slot = group * GROUP + lane
    cells.slots[slot] = x
    cells.slots[slot + LANES] = y
    return slot


@inlined()
def release_group(cells: CellList, slot: int, x: float, y: float) -> None:
    """After a point has left this slot and place, give back a further group that is now empty."""
    group = slot // GROUP
    if group < cells.rows * cells.columns:
        return
    for lane in range(LANES):
        if cells.slots[group * GROUP + lane] != NOWHERE:
            return
    previous = _cell_at(cells, x, y)
    while cells.links[previous] != group:
        previous = cells.links[previous]
    cells.links[previous], cells.links[group], cells.links[-1] = cells.links[group], cells.links[-1], group
