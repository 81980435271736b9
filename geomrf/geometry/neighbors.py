"""From the ``neighbors`` option and the geometry to a lattice."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geomrf._errors import InputError, check_between, check_choice, name_some
from geomrf.geometry import proximity
from geomrf.geometry.contiguity import touching_pairs
from geomrf.geometry.crs import Plane, reproject
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.grouped_grids import Placed, find_grids, goes_round, link_cells, link_round
from geomrf.geometry.groups import Groups, check_crowding, warn_of_repeats
from geomrf.geometry.lattice import Lattice, Stencil
from geomrf.geometry.proximity import place_numbers
from geomrf.geometry.regular import Frame, box_frame, on_grid, point_frame, stencil_of
from geomrf.geometry.rules import KNN, DistanceBand
from geomrf.geometry.shapes import moved_east, read_shapes, seam_shifts, seam_turn
from geomrf.geometry.sites import RasterSites, Sites, TableSites
from geomrf.geometry.weights import from_graph, is_graph

_CONTIGUITY = ("auto", "rook", "queen")

#: The sites and the lattice of a fit, when other data are read for it.
Fitted = tuple[Sites, Lattice] | None


def check_neighbor_options(neighbors: Any, boundary: Any, tolerance: Any) -> None:
    """Refuse options that mean nothing."""
    check_choice("boundary", boundary, ("free", "torus"))
    if tolerance != 0:
        check_between("tolerance", tolerance)
    named = isinstance(neighbors, str) and neighbors in (*_CONTIGUITY, "delaunay")
    if not (named or is_graph(neighbors) or isinstance(neighbors, DistanceBand | KNN)):
        raise InputError(
            "neighbors must be 'auto', 'rook', 'queen', 'delaunay', geomrf.DistanceBand(d), geomrf.KNN(k), or a "
            f"libpysal Graph or W; got {neighbors!r}."
        )


def build_lattice(
    sites: Sites,
    keep: np.ndarray,
    neighbors: Any,
    boundary: str,
    tolerance: float,
    fitted: Fitted = None,
    *,
    groups: pd.Series | None = None,
) -> Lattice:
    """The lattice of the rows or cells in ``keep``. New data are read as the ``fitted`` ones were.

    ``groups`` has a value for each row or cell. Sites whose values differ are never linked.
    """
    check_neighbor_options(neighbors, boundary, tolerance)
    torus, grouping = boundary == "torus", Groups.of(groups, keep)
    if is_graph(neighbors) or isinstance(sites, RasterSites):
        rows = np.flatnonzero(keep)
        grouping = grouping.take(rows)
        if is_graph(neighbors):
            _refuse_torus(torus)
            lattice = from_graph(neighbors, sites, rows, grouping)
        else:
            assert isinstance(sites, RasterSites)
            lattice = _from_raster(sites, keep, rows, neighbors, torus, grouping, fitted)
    else:
        lattice = _from_table(sites, keep, neighbors, torus, tolerance, grouping, fitted)
        lattice = lattice.subset(keep[lattice.positions])
    if groups is None:
        return lattice
    count = len(set(grouping.keys) - {""})
    words = f"{lattice.description}, within {count:,} group{'s' * (count != 1)} of {grouping.name!r}"
    return replace(lattice, description=words)


def _refuse_torus(torus: bool) -> None:
    if torus:
        raise InputError(
            "boundary='torus' needs a raster, or cells or points on a regular grid, with rook or queen "
            "neighbours. Use boundary='free'; a graph of your own can hold the links across the edges."
        )


def _from_raster(
    sites: RasterSites,
    keep: np.ndarray,
    rows: np.ndarray,
    neighbors: Any,
    torus: bool,
    groups: Groups,
    fitted: Fitted,
) -> Lattice:
    grid = sites.grid
    if neighbors in _CONTIGUITY:
        stencil = stencil_of(keep.reshape(grid.shape), neighbors == "queen", torus)
        whole = Lattice(rows, stencil, grid_words(stencil))
        if len(groups) == 1:
            return whole
        if torus:
            return replace(groups.cut(replace(whole, positions=np.arange(len(rows)))), positions=rows)
        frame = Frame(0.0, np.zeros(2), np.ones(2), grid.shape)
        cells = np.column_stack(np.divmod(rows, grid.shape[1]))
        lattice = link_cells(frame, cells, groups, neighbors == "queen", False)
        lattice = replace(lattice, description=whole.description, frame=None)
    else:
        _refuse_torus(torus)
        xy = grid.centres(rows)
        plane, note = _plane(xy, grid.crs, fitted)
        xy = plane.project(xy, grid.crs)
        lattice = groups.link(lambda own: _by_distance(xy[own], neighbors, note))
    return replace(lattice, positions=rows[lattice.positions])


def _from_table(
    sites: TableSites,
    keep: np.ndarray,
    neighbors: Any,
    torus: bool,
    tolerance: float,
    groups: Groups,
    fitted: Fitted,
) -> Lattice:
    shapes, crs = read_shapes(sites.table), sites.table.crs
    dimensions = shapely.get_dimensions(shapes)
    polygons = np.mean(dimensions == 2) >= np.mean(dimensions == 0)
    if neighbors in _CONTIGUITY and (odd := dimensions != 2 * polygons).any():
        raise InputError(
            f"The geometry in rows {name_some(sites.index[odd])} is not a {'polygon' if polygons else 'point'}"
            ". Contiguity needs all polygons or all points; to link the centres of mixed types or of lines, "
            "use neighbors='delaunay', geomrf.KNN(k) or geomrf.DistanceBand(d)."
        )
    xy = shapely.get_coordinates(shapely.centroid(shapes))
    places = place_numbers(
        groups.codes, _fingerprints(shapes, xy) if polygons else proximity.rounded_shares(xy)
    )
    if edition() != FIRST_EDITION:  # Its stored models must open, however crowded.
        check_crowding(places, sites.table)
    if neighbors in _CONTIGUITY and polygons:
        lattice = _from_polygons(sites, shapes, xy, neighbors == "queen", torus, tolerance, groups, fitted)
    elif neighbors in _CONTIGUITY and (placed := _grid_of_points(xy, crs, neighbors, torus, groups, fitted)):
        lattice = _from_cells(placed, groups, neighbors == "queen", torus, seam_turn(crs))
    elif neighbors in ("rook", "queen"):
        raise InputError(
            f"neighbors={neighbors!r} needs polygons or points on a regular grid, and these points are not on "
            "one. Use 'auto', 'delaunay', geomrf.KNN(k) or geomrf.DistanceBand(d)."
        )
    else:
        _refuse_torus(torus)
        plane, note = _plane(shapely.get_coordinates(shapely.point_on_surface(shapes)), crs, fitted)
        # Centroids are taken after projecting, which keeps a shape that is split at 180 degrees in one place.
        xy = shapely.get_coordinates(shapely.centroid(plane.project_shapes(shapes, crs)))
        lattice = groups.link(lambda own: _by_distance(xy[own], neighbors, note))
    if places.max() + 1 < len(places):
        warn_of_repeats(places[keep], sites.table[keep], polygons=bool(polygons))
    return lattice


def _fingerprints(shapes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Rows that are equal for equal polygons. Single precision hides the order of their vertices."""
    bounds = shapely.bounds(shapes)
    return np.hstack(
        [bounds, np.column_stack([shapely.area(shapes), centres - bounds[:, :2]]).astype(np.float32)]
    )


def _from_cells(placed: Placed, groups: Groups, queen: bool, torus: bool, turn: float) -> Lattice:
    frame = placed[0]
    if not torus and goes_round(frame, turn):
        words = grid_words(stencil_of(np.broadcast_to(True, frame.shape), queen, False))
        return replace(link_round(*placed, groups, queen), description=f"{words} round the globe")
    lattice = link_cells(*placed, groups, queen, torus)
    _refuse_torus(torus and len(groups) == 1 and lattice.stencil is None)
    stencil = stencil_of(np.broadcast_to(True, frame.shape), queen, torus)
    words = f"{'queen' if queen else 'rook'} on separate grids" if frame.others else grid_words(stencil)
    return replace(lattice, description=words)


def _from_polygons(
    sites: TableSites,
    shapes: np.ndarray,
    xy: np.ndarray,
    queen: bool,
    torus: bool,
    tolerance: float,
    groups: Groups,
    fitted: Fitted,
) -> Lattice:
    crs, turn = sites.table.crs, seam_turn(sites.table.crs)
    if not tolerance and (placed := _grid_of_boxes(shapes, xy, turn, torus, groups, fitted)):
        return _from_cells(placed, groups, queen, torus, turn)
    _refuse_torus(torus)
    description = f"{'queen' if queen else 'rook'} contiguity of polygons"
    if tolerance:
        plane, note = _plane(xy, crs, fitted)
        shapes, turn = shapely.make_valid(plane.project_shapes(shapes, crs)), 0.0
        description += f", across gaps up to {tolerance:g}{note}"

    def of_group(rows: np.ndarray) -> Lattice:
        order = _reading_order(xy[rows])
        pairs = touching_pairs(shapes[rows[order]], queen, tolerance, sites.index[rows[order]], turn)
        return Lattice(order, proximity.as_matrix(pairs, len(order)), description)

    return groups.link(of_group)


def _grid_of_boxes(
    shapes: np.ndarray, xy: np.ndarray, turn: float, torus: bool, groups: Groups, fitted: Fitted
) -> Placed | None:
    shifts = seam_shifts(xy[:, 0].round(9), turn)
    shapes, xy = moved_east(shapes, shifts), xy + np.outer(shifts, [1, 0])

    def find(rows: np.ndarray, known: Frame | None) -> Placed | None:
        found = box_frame(shapes[rows])
        same = (
            known.cells(xy[rows], 1e-4)
            if found and known and np.allclose(known.step, found[0].step)
            else None
        )
        return found if same is None or known is None else (known, same)

    placed = find_grids(find, groups, fitted[1].frame if fitted else None, torus)
    return placed if placed and place_numbers(groups.codes, placed[1]).max() + 1 == len(xy) else None


def _grid_of_points(
    xy: np.ndarray, crs: Any, neighbors: str, torus: bool, groups: Groups, fitted: Fitted
) -> Placed | None:
    if fitted and neighbors == "auto" and fitted[1].frame is None and isinstance(fitted[0], TableSites):
        return None  # The fitted points were triangulated, so these are too.
    xy = reproject(xy, crs, _crs_of(fitted[0]) if fitted else None)
    crs = _crs_of(fitted[0]) if fitted else crs
    # A grid may be regular in longitude and latitude, or only on the ground.
    views = [xy + np.outer(seam_shifts(xy[:, 0], seam_turn(crs)), [1, 0])]
    if crs is not None and crs.is_geographic:
        anchor = _anchor(fitted[0]) if fitted else xy
        views.append(Plane.around(anchor, crs, quiet=True).project(xy, crs))

    def find(rows: np.ndarray, known: Frame | None) -> Placed | None:
        places = place_numbers(xy[rows])
        first = rows[np.unique(places, return_index=True)[1]]
        for is_known in (True, False):
            for view in views:
                frame = known if is_known else point_frame(view[first], sparse=neighbors != "auto")
                cells = None if frame is None else frame.cells(view[first])
                if frame is not None and cells is not None and on_grid(frame, cells, False, False):
                    return frame, cells[places]
        return None

    return find_grids(find, groups, fitted[1].frame if fitted else None, torus)


def _by_distance(xy: np.ndarray, neighbors: Any, note: str) -> Lattice:
    order = _reading_order(xy)
    xy = xy[order]
    if isinstance(neighbors, DistanceBand):
        pairs, words = proximity.within(xy, neighbors.distance), f"centres within {neighbors.distance:g}"
    elif isinstance(neighbors, KNN):
        pairs, words = proximity.nearest(xy, neighbors.k), f"{neighbors.k} nearest, symmetrised"
    else:
        places = place_numbers(xy)
        distinct = xy[np.unique(places, return_index=True)[1]]
        matrix = proximity.as_matrix(
            proximity.triangulate(distinct, prune=neighbors == "auto"), len(distinct)
        )
        words = (
            "pruned Delaunay triangulation (Gabriel graph)"
            if neighbors == "auto"
            else "Delaunay triangulation"
        )
        return Lattice(order, proximity.with_coincident(matrix, places), words + note)
    return Lattice(order, proximity.as_matrix(pairs, len(xy)), words + note)


def _plane(xy: np.ndarray, crs: Any, fitted: Fitted) -> tuple[Plane, str]:
    """The plane of the fitted data if they have a CRS, so that a distance keeps its unit."""
    if fitted and _crs_of(fitted[0]) is not None:
        plane = Plane.around(_anchor(fitted[0]), _crs_of(fitted[0]), quiet=True)
    else:
        plane = Plane.around(xy, crs)
    return plane, f"; distances in {plane.units}"


def _crs_of(sites: Sites) -> Any:
    return sites.grid.crs if isinstance(sites, RasterSites) else getattr(sites.table, "crs", None)


def _anchor(sites: Sites) -> np.ndarray:
    if isinstance(sites, RasterSites):
        return sites.grid.centres(np.linspace(0, len(sites.index) - 1, 1000).astype(int))
    return shapely.get_coordinates(shapely.point_on_surface(read_shapes(sites.table)))


def _reading_order(xy: np.ndarray) -> np.ndarray:
    """North to south, then west to east, ignoring differences that are only rounding."""
    scaled = proximity.rounded_shares(xy)
    return np.lexsort([xy[:, 1], xy[:, 0], scaled[:, 0], -scaled[:, 1]])


def grid_words(stencil: Stencil) -> str:
    """A stencil, for a summary."""
    rows, columns = stencil.mask.shape
    return f"{stencil.neighborhood.name} on a {rows} x {columns} {'torus' if stencil.torus else 'grid'}"
