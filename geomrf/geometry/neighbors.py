"""From the ``neighbors`` option and the geometry to a lattice."""

from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geomrf._errors import InputError, check_between, check_choice, name_some
from geomrf.geometry import proximity
from geomrf.geometry.contiguity import touching_pairs
from geomrf.geometry.crs import Plane, reproject
from geomrf.geometry.lattice import Lattice, Stencil
from geomrf.geometry.regular import Frame, box_frame, on_grid, point_frame
from geomrf.geometry.rules import KNN, DistanceBand
from geomrf.geometry.sites import RasterSites, Sites, TableSites
from geomrf.geometry.weights import from_graph, is_graph

_CONTIGUITY = ("auto", "rook", "queen")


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
    fitted: tuple[Sites, Lattice] | None = None,
) -> Lattice:
    """The lattice of the rows or cells in ``keep``. New data are read as the ``fitted`` ones were."""
    check_neighbor_options(neighbors, boundary, tolerance)
    torus = boundary == "torus"
    if is_graph(neighbors):
        rows = np.flatnonzero(keep)
        lattice = from_graph(neighbors, sites.index[rows])
        lattice = replace(lattice, positions=rows[lattice.positions])
    elif isinstance(sites, TableSites):
        lattice = _from_table(sites, neighbors, torus, tolerance, fitted)
        lattice = lattice.subset(keep[lattice.positions])
    elif neighbors in _CONTIGUITY:
        stencil = Stencil(keep.reshape(sites.grid.shape), neighbors == "queen", torus)
        lattice = Lattice(np.flatnonzero(keep), stencil, grid_words(stencil))
    else:
        cells = np.flatnonzero(keep)
        xy = sites.grid.centres(cells)
        plane, note = _plane(xy, sites.grid.crs, fitted)
        lattice = _by_distance(plane.project(xy, sites.grid.crs), neighbors, note)
        lattice = replace(lattice, positions=cells[lattice.positions])
    if torus and lattice.stencil is None:
        raise InputError(
            "boundary='torus' needs a raster, or cells or points on a regular grid, with rook or queen "
            "neighbours. Use boundary='free'; a graph of your own can hold the links across the edges."
        )
    return lattice


def _from_table(
    sites: TableSites, neighbors: Any, torus: bool, tolerance: float, fitted: tuple[Sites, Lattice] | None
) -> Lattice:
    shapes, crs = _shapes(sites.table), sites.table.crs
    dimensions = shapely.get_dimensions(shapes)
    if neighbors in _CONTIGUITY:
        commonest = 2 if np.mean(dimensions == 2) >= np.mean(dimensions == 0) else 0
        if (odd := dimensions != commonest).any():
            raise InputError(
                f"The geometry in rows {name_some(sites.index[odd])} is not a {'polygon' if commonest else 'point'}"
                ". Contiguity needs all polygons or all points; to link the centres of mixed types or of lines, "
                "use neighbors='delaunay', geomrf.KNN(k) or geomrf.DistanceBand(d)."
            )
        if commonest == 2:
            return _from_polygons(shapes, crs, neighbors == "queen", torus, tolerance, sites.index, fitted)
    xy = shapely.get_coordinates(shapely.centroid(shapes))
    if neighbors in _CONTIGUITY and (lattice := _from_grid_points(xy, crs, neighbors, torus, fitted)):
        return lattice
    if neighbors in ("rook", "queen"):
        raise InputError(
            f"neighbors={neighbors!r} needs polygons or points on a regular grid, and these points are not on "
            "one. Use 'auto', 'delaunay', geomrf.KNN(k) or geomrf.DistanceBand(d)."
        )
    plane, note = _plane(shapely.get_coordinates(shapely.point_on_surface(shapes)), crs, fitted)
    # Centroids are taken after projecting, which keeps a shape that is split at 180 degrees in one place.
    xy = shapely.get_coordinates(shapely.centroid(plane.project_shapes(shapes, crs)))
    return _by_distance(xy, neighbors, note)


def _shapes(table: pd.DataFrame) -> np.ndarray:
    """Valid two-dimensional geometries, one for each row."""
    if not isinstance(table, gpd.GeoDataFrame) or table.active_geometry_name not in table.columns:
        raise TypeError(
            "X has no geometry to find neighbours from. Pass a GeoDataFrame (see geopandas.points_from_xy), "
            "or give a libpysal Graph as neighbors."
        )
    shapes = shapely.force_2d(np.asarray(table.geometry.array))
    finite = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    broken = finite & ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    if (absent := ~finite | shapely.is_empty(shapes)).any():
        raise InputError(
            f"The geometry in rows {name_some(table.index[absent])} is missing, empty or without extent. "
            "Repair or drop those rows."
        )
    dimensions = shapely.get_dimensions(shapes)
    if (several := (dimensions == 0) & (shapely.get_num_coordinates(shapes) > 1)).any():
        raise InputError(
            f"The rows {name_some(table.index[several])} are MultiPoints with several points, but a site has "
            "one place. Use explode() for a site per point, or their centroids."
        )
    collections = (shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION) & (dimensions == 2)
    shapes[collections] = shapely.buffer(shapes[collections], 0)
    return shapes


def _from_polygons(
    shapes: np.ndarray,
    crs: Any,
    queen: bool,
    torus: bool,
    tolerance: float,
    labels: pd.Index,
    fitted: tuple[Sites, Lattice] | None,
) -> Lattice:
    xy = shapely.get_coordinates(shapely.centroid(shapes))
    if not tolerance and (found := box_frame(shapes)):
        frame, cells = found
        if fitted and fitted[1].frame and (same := fitted[1].frame.cells(xy, 1e-4)) is not None:
            frame, cells = (fitted[1].frame, same) if np.allclose(fitted[1].frame.step, frame.step) else found
        if lattice := on_grid(frame, cells, queen, torus):
            return replace(lattice, description=grid_words(lattice.links))
    description = f"{'queen' if queen else 'rook'} contiguity of polygons"
    if tolerance:
        plane, note = _plane(xy, crs, fitted)
        shapes = shapely.make_valid(plane.project_shapes(shapes, crs))
        description += f", across gaps up to {tolerance:g}{note}"
    order = _reading_order(xy)
    pairs = touching_pairs(shapes[order], queen, tolerance, labels[order])
    return Lattice(order, proximity.as_matrix(pairs, len(order)), description)


def _from_grid_points(
    xy: np.ndarray, crs: Any, neighbors: str, torus: bool, fitted: tuple[Sites, Lattice] | None
) -> Lattice | None:
    if fitted and neighbors == "auto" and fitted[1].frame is None and isinstance(fitted[0], TableSites):
        return None  # The fitted points were triangulated, so these are too.
    xy = reproject(xy, crs, _crs_of(fitted[0]) if fitted else None)
    crs = _crs_of(fitted[0]) if fitted else crs
    frame: Frame | None = fitted[1].frame if fitted else None
    # A grid may be regular in longitude and latitude, or only on the ground.
    views = [xy]
    if crs is not None and crs.is_geographic:
        anchor = _anchor(fitted[0]) if fitted else xy
        views.append(Plane.around(anchor, crs, quiet=True).project(xy, crs))
    distinct, first, places = np.unique(xy, axis=0, return_index=True, return_inverse=True)
    for known in (True, False):
        for view in views:
            found = frame if known else point_frame(view[first], sparse=neighbors != "auto")
            if found is None or (cells := found.cells(view[first])) is None:
                continue
            if (lattice := on_grid(found, cells, neighbors == "queen", torus)) is None:
                continue
            words = grid_words(lattice.links)
            if len(distinct) == len(xy):
                return replace(lattice, positions=first[lattice.positions], description=words)
            nodes = np.argsort(lattice.positions)[places]
            order = np.argsort(nodes, kind="stable")
            return Lattice(order, proximity.with_coincident(lattice.matrix, nodes[order]), words, found)
    return None


def _by_distance(xy: np.ndarray, neighbors: Any, note: str) -> Lattice:
    order = _reading_order(xy)
    xy = xy[order]
    if isinstance(neighbors, DistanceBand):
        pairs, words = proximity.within(xy, neighbors.distance), f"centres within {neighbors.distance:g}"
    elif isinstance(neighbors, KNN):
        pairs, words = proximity.nearest(xy, neighbors.k), f"{neighbors.k} nearest, symmetrised"
    else:
        distinct, places = np.unique(xy, axis=0, return_inverse=True)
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


def _plane(xy: np.ndarray, crs: Any, fitted: tuple[Sites, Lattice] | None) -> tuple[Plane, str]:
    """The plane of the fitted data if both have a CRS, so that a distance keeps its unit."""
    if fitted and crs is not None and _crs_of(fitted[0]) is not None:
        plane = Plane.around(_anchor(fitted[0]), _crs_of(fitted[0]), quiet=True)
    else:
        plane = Plane.around(xy, crs)
    return plane, f"; distances in {plane.units}"


def _crs_of(sites: Sites) -> Any:
    return sites.grid.crs if isinstance(sites, RasterSites) else getattr(sites.table, "crs", None)


def _anchor(sites: Sites) -> np.ndarray:
    if isinstance(sites, RasterSites):
        return sites.grid.centres(np.linspace(0, len(sites.index) - 1, 1000).astype(int))
    return shapely.get_coordinates(shapely.point_on_surface(_shapes(sites.table)))


def _reading_order(xy: np.ndarray) -> np.ndarray:
    """North to south, then west to east, ignoring differences that are only rounding."""
    scaled = ((xy - xy.min(axis=0)) / max(np.ptp(xy, axis=0).max(), 1e-300)).round(7)
    return np.lexsort([xy[:, 1], xy[:, 0], scaled[:, 0], -scaled[:, 1]])


def grid_words(stencil: Stencil) -> str:
    """A stencil, for a summary."""
    rows, columns = stencil.mask.shape
    return f"{'queen' if stencil.queen else 'rook'} on a {rows} x {columns} {'torus' if stencil.torus else 'grid'}"
