"""Which sites are away from the edge of the study area."""

import numpy as np
import shapely

from geomrf._errors import InputError
from geomrf.geometry.columns import as_numbers
from geomrf.geometry.lattice import QUEEN
from geomrf.lattice.data.reading import LatticeData


def interior_sites(data: LatticeData, option: bool | str) -> np.ndarray | None:
    """The sites that the option ``interior`` chooses; None for all."""
    lattice = data.lattice
    if isinstance(option, str):
        return np.nan_to_num(as_numbers(data.sites.column(option)))[lattice.positions] != 0
    if not isinstance(option, bool | np.bool_):
        raise TypeError("interior must be True, False, or the name of a column or variable of X.")
    if not option:
        return None
    if (stencil := lattice.stencil) is not None:
        transect = min(stencil.mask.shape) == 1
        return lattice.degree == (2 if transect else 8 if stencil.neighborhood == QUEEN else 4)
    geometry = getattr(getattr(data.sites, "table", None), "geometry", None)
    shapes = None if geometry is None else np.asarray(geometry)[lattice.positions]
    if shapes is None or not (
        shapely.is_geometry(shapes).all() and np.all(shapely.get_dimensions(shapes) == 2)
    ):
        raise InputError(
            "interior=True needs a grid with rook or queen neighbours, or polygons: other sites have no plain "
            "edge. Give interior= the name of a column that is non-zero at the interior sites."
        )
    shapes = shapely.make_valid(shapes, method="structure")
    outline = shapely.boundary(shapely.union_all(shapes))
    shapely.prepare(outline)
    return ~shapely.intersects(outline, shapes)
