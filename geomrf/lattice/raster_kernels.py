"""Gibbs sweeps on a grid, for spins (int8) and for a Gaussian field of unit conditional variance (float32).

Each row is stored as two runs, its even columns and its odd ones. The cells of a run are not neighbours of one
another, so a run is updated at once with vector instructions. Rows are taken in order, which also suits a torus
of odd height. They are grouped in blocks whose last rows, the seams, are updated after all the others, so that
blocks can go to threads. Random numbers are hashes of sweep, run and cell: any division of the work gives the
same field.

``values`` is flat, of shape (rows + 2, 2, stride), with a border of zeros. On a torus the border columns mirror
the opposite edge. A cell that is no site holds zero. Indices are unsigned so that numba adds no wrap-around test.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy import float32 as f32
from numpy import uint64

from geomrf._jit import njit
from geomrf.lattice import vector_math
from geomrf.lattice.vector_math import fused

BLOCK_ROWS = 64
LANES = 16


class Layout(NamedTuple):
    """The shape and the neighbourhood of a grid."""

    rows: int
    columns: int
    stride: int
    queen: bool
    wrap_rows: bool
    wrap_columns: bool


@fused
def _offsets(layout: Layout, row: int, parity: int) -> tuple[Any, Any, Any, Any, Any, Any]:
    """Where a run starts, and the runs above, below, to the left, above left and below left of it."""
    above = layout.rows if row == 0 and layout.wrap_rows else row
    below = 1 if row == layout.rows - 1 and layout.wrap_rows else row + 2
    own, left, width = parity * layout.stride + 1, (1 - parity) * layout.stride + parity, 2 * layout.stride
    return (
        uint64((row + 1) * width + own),
        uint64(above * width + own),
        uint64(below * width + own),
        uint64((row + 1) * width + left),
        uint64(above * width + left),
        uint64(below * width + left),
    )


@fused
def _near(values: np.ndarray, vertical: Any, side: Any, diagonal: Any, j: Any, queen: bool) -> Any:
    """Half of a cell's neighbours. A branch on ``queen`` would cost more than the two further loads."""
    straight, slanted = (
        values[vertical + j] + values[side + j],
        values[diagonal + j] + values[diagonal + j + uint64(1)],
    )
    if isinstance(values[0], np.int8):
        return f32(np.int8(np.int8(straight) + (np.int8(slanted) & -np.int8(queen))))
    return f32(straight) + f32(slanted) * f32(queen)


@fused
def _mirror(values: np.ndarray, layout: Layout, row: int) -> None:
    even = (row + 1) * 2 * layout.stride + 1
    odd, last = even + layout.stride, layout.columns - 1
    values[odd - 1] = values[(odd if last % 2 else even) + last // 2]
    values[(even if last % 2 else odd) + layout.columns // 2] = values[even]


@njit
def mirror_edges(values: np.ndarray, layout: Layout) -> None:
    """Fill the border columns of a torus after the field was set from outside."""
    for row in range(layout.rows if layout.wrap_columns else 0):
        _mirror(values, layout, row)


@njit(fastmath={"contract"}, _nrt=False)
def _update_rows(
    values: np.ndarray,
    field: np.ndarray,
    layout: Layout,
    pull: Any,
    sweep: Any,
    first: int,
    last: int,
    step: int,
) -> None:
    """Update rows. ``pull`` is the coupling, and a Gaussian cell's share of its old deviation and of noise."""
    coupling, memory, spread = f32(pull[0]), f32(pull[1]), f32(pull[2])
    # On a torus of odd width the first and last columns are both even, so the last goes on its own.
    split = layout.wrap_columns and layout.columns % 2 == 1
    for row in range(first, last, step):
        for part in range(3 if split else 2):
            parity = part % 2
            begin, end = 0, ((layout.columns + 1) // 2 + LANES - 1) // LANES * LANES
            if split:
                begin = layout.columns // 2 if part == 2 else 0
                end = layout.columns // 2 + part // 2
            own, above, below, left, above_left, below_left = _offsets(layout, row, parity)
            base, right = own if len(field) == len(values) else uint64(0), left + uint64(1)
            key = vector_math.mix(sweep + uint64(2 * row + parity) * uint64(0x9E3779B97F4A7C15))
            for j in range(uint64(begin), uint64(end)):
                total = _near(values, above, left, above_left, j, layout.queen)
                total += _near(values, below, right, below_left, j, layout.queen)
                mean = field[base + j] + coupling * total
                if isinstance(values[0], np.int8):
                    up = vector_math.uniform(key, j) * (f32(1) + vector_math.exp(-mean)) < f32(1)
                    alive = values[own + j] & np.int8(1)
                    values[own + j] = alive if up else -alive
                else:
                    new = mean + memory * (values[own + j] - mean) + spread * vector_math.normal(key, j)
                    values[own + j] = (
                        new if new == new else f32(0)
                    )  # The field is NaN where there is no site.
            if layout.wrap_columns:
                _mirror(values, layout, row)


@njit(fastmath={"contract", "reassoc"}, _nrt=False)
def _measure_rows(
    values: np.ndarray, loadings: np.ndarray, layout: Layout, first: int, last: int, out: np.ndarray
) -> None:
    """Sum products over each cell's links upwards and leftwards, squares, and products with the loadings."""
    for k in range(len(out)):
        out[k] = 0
    for row in range(first, last):
        for parity in range(2):
            own, above, _, left, above_left, _ = _offsets(layout, row, parity)
            count = uint64((layout.columns + 1 - parity) // 2)
            if not layout.wrap_columns:
                count = (count + uint64(LANES - 1)) // uint64(LANES) * uint64(LANES)
            pairs = squares = f32(0)
            for j in range(count):
                value = f32(values[own + j])
                pairs += value * _near(values, above, left, above_left, j, layout.queen)
                squares += value * value
            out[0] += pairs
            out[1] += squares
            for k in range(len(loadings)):
                total = f32(0)
                for j in range(count):
                    total += f32(values[own + j]) * loadings[k, own + j]
                out[2 + k] += total


@njit
def visit_blocks(
    values: np.ndarray,
    field: np.ndarray,
    loadings: np.ndarray,
    layout: Layout,
    pull: Any,
    key: Any,
    first: int,
    last: int,
    measure: bool,
    update: bool,
    out: np.ndarray,
) -> None:
    """For each of a range of blocks, measure the field as the last sweep left it, then update all but the seam."""
    for block in range(first, last):
        top = block * BLOCK_ROWS
        bottom = min(top + BLOCK_ROWS, layout.rows)
        if measure:
            _measure_rows(values, loadings, layout, top, bottom, out[block])
        if update:
            _update_rows(values, field, layout, pull, key, top, bottom - 1, np.int64(1))


@njit
def update_seams(values: np.ndarray, field: np.ndarray, layout: Layout, pull: Any, key: Any) -> None:
    """Finish a sweep."""
    last = layout.rows - 1
    _update_rows(values, field, layout, pull, key, np.int64(BLOCK_ROWS - 1), last, np.int64(BLOCK_ROWS))
    _update_rows(values, field, layout, pull, key, last, last + 1, np.int64(1))


@njit
def sweep(
    values: np.ndarray,
    field: np.ndarray,
    loadings: np.ndarray,
    layout: Layout,
    pull: Any,
    keys: np.ndarray,
    measure: bool,
    out: np.ndarray,
) -> None:
    """A sweep for each key on one thread. ``out`` is by sweep, block and statistic."""
    for number in range(len(keys) + measure):
        update, key = number < len(keys), keys[min(number, len(keys) - 1)]
        due, row = measure and number > 0, out[max(number - 1, 0) * measure]
        visit_blocks(values, field, loadings, layout, pull, key, np.int64(0), len(row), due, update, row)
        if update:
            update_seams(values, field, layout, pull, key)
