"""Sites on grids, where each group has the grid to itself or has one of its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from geomrf.geometry import proximity
from geomrf.geometry.groups import Groups
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.proximity import place_numbers
from geomrf.geometry.regular import MOST_CELLS_PER_SITE, Frame, on_grid

#: A grid, and the row and column of each site on it.
Placed = tuple[Frame, np.ndarray]
#: Finds the grid of some rows, and tries the given one first.
Finder = Callable[[np.ndarray, Frame | None], Placed | None]


def find_grids(find: Finder, groups: Groups, known: Frame | None, torus: bool) -> Placed | None:
    """The grid that all sites share, but for groups that it does not suit. None if some group has no grid.

    On a torus each group has its own, which is joined at its own edges.
    """
    shared = find(np.arange(len(groups.codes)), known)
    fitted = (known.others if known else None) or {}
    if len(groups) == 1 and groups.keys[0] not in fitted:
        return shared
    cells = shared[1] if shared else np.empty((len(groups.codes), 2), np.int64)
    frames = {}
    for key, rows in zip(groups.keys, groups.members(), strict=True):
        stays = known is not None and shared is not None and shared[0] is known
        if key not in fitted and shared and not torus and (stays or _fills(cells[rows])):
            continue
        if own := find(rows, fitted.get(key, known)):
            frames[key], cells[rows] = own
        elif shared:
            frames[key] = shared[0]
        else:
            return None
    return (shared[0] if shared else frames[groups.keys[0]])._replace(others=frames), cells


def link_cells(frame: Frame, cells: np.ndarray, groups: Groups, queen: bool, torus: bool) -> Lattice:
    """Link sites by their cells within groups. Sites in one cell are neighbours."""
    if len(groups) == 1 and not frame.others:
        return _linked(frame, cells, queen, torus)
    if torus and frame.others:
        shapes = np.array([frame.others[key].shape for key in groups.keys])
    else:
        by_group = pd.DataFrame(cells).groupby(groups.codes)
        corners = by_group.min().to_numpy()
        shapes = by_group.max().to_numpy() - corners + 1
        cells = cells - corners[groups.codes]
    # One below the other with a blank row between, the grids are one grid, which the fastest samplers need.
    tops = np.cumsum([0, *(shapes[:, 0] + 1)])
    whole = (int(tops[-1]) - 1, int(shapes[:, 1].max()))
    if not torus and whole[0] * whole[1] <= MOST_CELLS_PER_SITE * len(cells):
        cells[:, 0] += tops[groups.codes]
        return replace(_linked(frame._replace(shape=whole), cells, queen, False), frame=frame)

    def of_group(rows: np.ndarray) -> Lattice:
        return _linked(frame._replace(shape=tuple(shapes[groups.codes[rows[0]]])), cells[rows], queen, torus)

    return replace(groups.link(of_group), frame=frame)


def goes_round(frame: Frame, turn: float) -> bool:
    """Whether one grid for all groups spans every longitude, so that the two ends of a row are neighbours."""
    return not frame.angle and not frame.others and abs(frame.shape[1] - turn / frame.step[1]) < 0.01


def link_round(frame: Frame, cells: np.ndarray, groups: Groups, queen: bool) -> Lattice:
    """`link_cells` on a cylinder, which is a torus with a blank row."""
    padded = frame._replace(shape=(frame.shape[0] + 1, frame.shape[1]))
    lattice = link_cells(
        padded._replace(others=dict.fromkeys(groups.keys, padded)), cells, groups, queen, True
    )
    return replace(lattice, frame=frame)


def _linked(frame: Frame, cells: np.ndarray, queen: bool, torus: bool) -> Lattice:
    if lattice := on_grid(frame, cells, queen, torus):
        return lattice
    nodes = place_numbers(cells)
    distinct = on_grid(frame, cells[np.unique(nodes, return_index=True)[1]], queen, torus)
    assert distinct is not None
    order = np.argsort(nodes, kind="stable")
    return Lattice(order, proximity.with_coincident(distinct.matrix, nodes[order]), frame=frame)


def _fills(cells: np.ndarray) -> bool:
    """Whether a group uses adjacent lines of the grid, and so does not lie on a coarser one."""
    return all(len(lines) == 1 or np.diff(lines).min() == 1 for lines in map(np.unique, cells.T))
