"""The grid of an xarray raster: its axes and its place on the map."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from geomrf._errors import InputError
from geomrf.geometry.georeferencing.axes import layers, spatial_dims
from geomrf.geometry.georeferencing.placement import Placement, place
from geomrf.geometry.georeferencing.warps import Warp
from geomrf.geometry.shapes import full_turn
from geomrf.geometry.transforms import apply, compose


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays are handed out north up and west first, however the raster was stored."""

    y: Hashable
    x: Hashable
    shape: tuple[int, int]
    crs: CRS | None
    #: From (column, row) of the north-up array to map coordinates. With a `warp` it is only approximate.
    transform: Affine
    #: The slices that turn a stored (y, x) array north up, and back.
    flips: tuple[slice, slice]
    #: The two dimensions in their stored order.
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]
    placement: Placement

    @classmethod
    def of(cls, raster: xr.Dataset | xr.DataArray) -> Self:
        """Read the grid of a raster."""
        y, x = spatial_dims(raster)
        shape = (raster.sizes[y], raster.sizes[x])
        if 0 in shape:
            raise InputError("The raster has no cells. Check the order of the limits in any slice.")
        placement = place(raster, y, x)
        stored = placement.transform
        upright = stored.b == stored.d == 0 and not placement.as_stored
        flip_y, flip_x = upright and stored.e > 0, upright and stored.a < 0
        transform = compose(
            stored,
            Affine.translation(flip_x * shape[1], flip_y * shape[0]),
            Affine.scale(-1 if flip_x else 1, -1 if flip_y else 1),
        )
        flips = (slice(None, None, -1 if flip_y else 1), slice(None, None, -1 if flip_x else 1))
        dims = next((layer.dims for layer in layers(raster).values() if {y, x} <= set(layer.dims)), (y, x))
        coords = {
            name: xr.Variable(coord.dims, _native(coord.values), coord.attrs)
            for name, coord in {**raster.coords.variables, **placement.coords}.items()
            if coord.dims and set(coord.dims) <= {y, x}
        }
        order = tuple(dim for dim in dims if dim in (y, x))
        return cls(y, x, shape, placement.crs, transform, flips, order, coords, placement)

    @classmethod
    def north_up(cls, transform: Affine, shape: tuple[int, int], crs: Any) -> Self:
        """A new grid with the dimensions ``y`` and ``x``."""
        coords: dict[Hashable, xr.Variable] = {
            "y": xr.Variable("y", transform.f + transform.e * (np.arange(shape[0]) + 0.5)),
            "x": xr.Variable("x", transform.c + transform.a * (np.arange(shape[1]) + 0.5)),
        }
        placement = Placement(crs, transform, transform)
        return cls("y", "x", shape, crs, transform, (slice(None), slice(None)), ("y", "x"), coords, placement)

    @property
    def warp(self) -> Warp | None:
        """What places the cells, if no affine transform does."""
        return self.placement.warp

    def as_stated(self) -> Self:
        """The grid without a CRS that its longitudes and latitudes only imply, to go with data that have none."""
        placed = self.placement
        if not placed.implied:
            return self
        transform = compose(placed.recorded, ~placed.transform, self.transform)
        literal = replace(placed, crs=None, transform=placed.recorded, warp=None, implied=False)
        return replace(self, crs=None, transform=transform, placement=literal)

    def array(self, layer: xr.DataArray) -> Any:
        """A layer's values north up, with the two spatial axes last. A chunked layer stays lazy."""
        return _native(layer.transpose(..., self.y, self.x).data[(..., *self.flips)])

    def dataset(self, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
        """North-up arrays as a Dataset stored like the input, with none of the input's encoding."""
        import rioxarray  # noqa: F401  (registers the rio accessor)

        # rioxarray's writers take quadratic time in the variables, so they see only the coordinates.
        frame = xr.Dataset(coords=self.coords).copy(deep=True)
        for name, axis in ((self.y, "Y"), (self.x, "X")):
            if name in frame.coords:  # By this mark rioxarray finds axes with other names than y and x.
                frame[name].attrs["axis"] = axis
        if self.crs is not None:
            frame.rio.write_crs(self.crs, inplace=True)
        frame.rio.write_transform(self.placement.recorded, inplace=True)
        frame["spatial_ref"].attrs.update(self.placement.attrs)
        bands = {
            name: xr.Variable(
                (*leading, self.y, self.x),
                array[(..., *self.flips)],
                encoding={"grid_mapping": "spatial_ref"},
            ).transpose(*leading, *self.dims)
            for name, array in arrays.items()
        }
        return xr.Dataset(bands, frame.coords)

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """The map coordinates of cells, given by their positions in the flattened north-up array."""
        row, column = np.divmod(cells, self.shape[1])
        return self.locate(column + 0.5, row + 0.5)

    def locate(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Map coordinates, along a new last axis, of positions counted from the north-west corner."""
        return self.warp.locate(column, row) if self.warp else apply(self.transform, column, row)

    def position(self, xy: np.ndarray) -> np.ndarray:
        """The inverse of `locate`: the column and row, along the last axis, of coordinates in the grid's CRS."""
        if self.warp:
            raise InputError(
                "This raster is curvilinear or placed by control points, so its value at a place cannot be looked "
                "up. Warp it to an even grid first."
            )
        x, y = np.moveaxis(xy, -1, 0)
        if self.crs is not None and self.crs.is_geographic:
            turn, middle = full_turn(self.crs), apply(self.transform, self.shape[1] / 2, self.shape[0] / 2)[0]
            x = x - turn * np.round((x - middle) / turn)
        return apply(~self.transform, x, y)

    def matches(self, other: "Grid") -> bool:
        """Whether two grids have the same cells, to a hundredth of a cell."""
        if self.shape != other.shape or (self.crs and other.crs and not self.crs.equals(other.crs, True)):
            return False
        corners = np.array([0, self.shape[1], 0]), np.array([0, 0, self.shape[0]])
        apart = np.abs(self.locate(*corners) - other.locate(*corners)).max()
        return bool(apart <= 0.01 * np.sqrt(abs(self.transform.determinant)))

    def places(self, other: "Grid") -> bool:
        """Whether a layer without a CRS has this grid's coordinates, as one that was computed from it has."""
        if other.crs is not None or (other.y, other.x, other.shape) != (self.y, self.x, self.shape):
            return False
        labelled = all((dim in self.coords) == (dim in other.coords) for dim in self.dims)
        return labelled and all(
            self.coords[name].equals(own) for name, own in other.coords.items() if name in self.coords
        )


def _native(values: Any) -> Any:
    """An array in this machine's byte order, which pandas and numba require."""
    return (
        values if getattr(values.dtype, "isnative", True) else values.astype(values.dtype.newbyteorder("="))
    )
