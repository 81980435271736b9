"""The grid of an xarray raster: its axes and its place on the map."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from geomrf._errors import InputError

_Y_NAMES = ("y", "lat", "latitude", "row", "rows", "northing", "north", "rlat")
_X_NAMES = ("x", "lon", "long", "longitude", "col", "cols", "column", "easting", "east", "rlon")


@dataclass(frozen=True, eq=False)
class Grid:
    """Arrays are handed out north up and west first, however the raster was stored."""

    y: Hashable
    x: Hashable
    shape: tuple[int, int]
    crs: CRS | None
    #: From (column, row) of the north-up array to map coordinates.
    transform: Affine
    #: The slices that turn a stored (y, x) array north up, and back.
    flips: tuple[slice, slice]
    #: The two dimensions in their stored order.
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]

    @classmethod
    def of(cls, raster: xr.Dataset | xr.DataArray) -> Self:
        """Read the grid of a raster."""
        import rioxarray  # noqa: F401  (registers the rio accessor)

        y, x = _axis(raster, _Y_NAMES, "Y"), _axis(raster, _X_NAMES, "X")
        shape = (raster.sizes[y], raster.sizes[x])
        if 0 in shape:
            raise InputError("The raster has no cells. Check the order of the limits in any slice.")
        stored = _stored_transform(raster, y, x)
        flip_y, flip_x = (stored.e > 0, stored.a < 0) if stored.b == stored.d == 0 else (False, False)
        if stored.is_identity and y not in raster.coords:
            flip_y = False  # A bare array is a picture, whose first row is its top.
        transform = stored @ Affine.translation(flip_x * shape[1], flip_y * shape[0])
        transform @= Affine.scale(-1 if flip_x else 1, -1 if flip_y else 1)
        flips = (slice(None, None, -1 if flip_y else 1), slice(None, None, -1 if flip_x else 1))
        layers = [raster] if isinstance(raster, xr.DataArray) else list(raster.data_vars.values())
        dims = next((layer.dims for layer in layers if {y, x} <= set(layer.dims)), (y, x))
        coords = {
            name: xr.Variable(coord.dims, coord.values, coord.attrs)
            for name, coord in raster.coords.items()
            if coord.dims and set(coord.dims) <= {y, x}
        }
        return cls(y, x, shape, _crs(raster), transform, flips, tuple(d for d in dims if d in (y, x)), coords)

    @classmethod
    def north_up(cls, transform: Affine, shape: tuple[int, int], crs: Any) -> Self:
        """A new grid with the dimensions ``y`` and ``x``."""
        coords: dict[Hashable, xr.Variable] = {
            "y": xr.Variable("y", transform.f + transform.e * (np.arange(shape[0]) + 0.5)),
            "x": xr.Variable("x", transform.c + transform.a * (np.arange(shape[1]) + 0.5)),
        }
        return cls("y", "x", shape, crs, transform, (slice(None), slice(None)), ("y", "x"), coords)

    def array(self, layer: xr.DataArray) -> Any:
        """A layer's values north up, with the two spatial axes last. A chunked layer stays lazy."""
        return layer.transpose(..., self.y, self.x).data[(..., *self.flips)]

    def dataset(self, arrays: Mapping[str, Any], leading: tuple[str, ...] = ()) -> xr.Dataset:
        """North-up arrays as a Dataset stored like the input, with none of the input's encoding."""
        import rioxarray  # noqa: F401

        flip_y, flip_x = (flip.step == -1 for flip in self.flips)
        stored = self.transform @ Affine.translation(flip_x * self.shape[1], flip_y * self.shape[0])
        stored @= Affine.scale(-1 if flip_x else 1, -1 if flip_y else 1)
        # rioxarray's writers take quadratic time in the variables, so they see only the coordinates.
        frame = xr.Dataset(coords=self.coords).copy(deep=True)
        for name, axis in ((self.y, "Y"), (self.x, "X")):
            if name in frame.coords:  # By this mark rioxarray finds axes with other names than y and x.
                frame[name].attrs["axis"] = axis
        if self.crs is not None:
            frame.rio.write_crs(self.crs, inplace=True)
        frame.rio.write_transform(stored, inplace=True)
        layers = {
            name: xr.Variable(
                (*leading, self.y, self.x),
                array[(..., *self.flips)],
                encoding={"grid_mapping": "spatial_ref"},
            ).transpose(*leading, *self.dims)
            for name, array in arrays.items()
        }
        return xr.Dataset(layers, frame.coords)

    def centres(self, cells: np.ndarray) -> np.ndarray:
        """The map coordinates of cells, given by their positions in the flattened north-up array."""
        row, column = np.divmod(cells, self.shape[1])
        return self.locate(column + 0.5, row + 0.5)

    def locate(self, column: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Map coordinates, along a new last axis, of positions counted from the north-west corner."""
        t = self.transform
        return np.stack([t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row], axis=-1)

    def matches(self, other: "Grid") -> bool:
        """Whether two grids have the same cells, to a hundredth of a cell."""
        if self.shape != other.shape or (self.crs and other.crs and not self.crs.equals(other.crs, True)):
            return False
        corners = np.array([0, self.shape[1], 0]), np.array([0, 0, self.shape[0]])
        apart = np.abs(self.locate(*corners) - other.locate(*corners)).max()
        return bool(apart <= 0.01 * np.sqrt(abs(self.transform.determinant)))


def _axis(raster: xr.Dataset | xr.DataArray, names: tuple[str, ...], axis: str) -> Hashable:
    found = [dim for dim in raster.dims if str(dim).lower() in names]
    found = found or [
        dim for dim in raster.dims if dim in raster.coords and raster[dim].attrs.get("axis") == axis
    ]
    if len(found) > 1:
        raise InputError(
            f"The variables lie on different grids ({found}). Bring them to one with rio.reproject_match."
        )
    if found:
        return found[0]
    if tuple(raster.dims) == ("dim_0", "dim_1"):
        return "dim_0" if axis == "Y" else "dim_1"
    raise InputError(
        f"None of the dimensions {list(raster.dims)} is the {axis.lower()} axis. "
        "Rename the spatial ones to 'y' and 'x'."
    )


def _crs(raster: xr.Dataset | xr.DataArray) -> CRS | None:
    from rioxarray.exceptions import RioXarrayError

    try:
        crs = raster.rio.crs
    except RioXarrayError as error:
        raise InputError(f"The variables differ in CRS ({error}). Use rio.reproject_match.") from None
    if crs is None and isinstance(raster, xr.Dataset) and "spatial_ref" in raster.data_vars:
        crs = raster["spatial_ref"].attrs.get("crs_wkt")  # As xarray.open_dataset leaves it.
    return CRS.from_user_input(crs) if crs else None


def _stored_transform(raster: xr.Dataset | xr.DataArray, y: Hashable, x: Hashable) -> Affine:
    """Coordinates outrank the recorded transform, which slicing and sorting leave stale."""
    name = raster.rio.grid_mapping
    known = raster.variables if isinstance(raster, xr.Dataset) else raster.coords
    text = known[name].attrs.get("GeoTransform") if name in known else None
    recorded = Affine.from_gdal(*map(float, text.split())) if text else Affine.identity()
    if recorded.b or recorded.d:
        if "xc" not in raster.coords or "yc" not in raster.coords:
            return recorded
        centres = np.stack([raster[name].transpose(y, x).values for name in ("xc", "yc")], axis=-1)
        across = centres[0, 1] - centres[0, 0] if centres.shape[1] > 1 else np.array([recorded.a, recorded.d])
        down = centres[1, 0] - centres[0, 0] if centres.shape[0] > 1 else np.array([recorded.b, recorded.e])
        corner = centres[0, 0] - (across + down) / 2
        derived = Affine(across[0], down[0], corner[0], across[1], down[1], corner[1])
    else:
        a, c = _spacing(raster, x, recorded.a, recorded.c)
        e, f = _spacing(raster, y, recorded.e, recorded.f)
        derived = Affine(a, 0, c, 0, e, f)
    close = np.allclose(derived[:6], recorded[:6], rtol=0, atol=1e-7 * np.sqrt(abs(derived.determinant)))
    return recorded if close else derived


def _spacing(
    raster: xr.Dataset | xr.DataArray, dim: Hashable, step: float, edge: float
) -> tuple[float, float]:
    if dim not in raster.coords:
        return step, edge
    stored = raster[dim].values
    if stored.dtype.kind not in "iuf":
        raise InputError(f"The coordinates of {dim!r} must be numbers; they are {stored.dtype}.")
    values = stored.astype(float)
    if len(values) > 1:
        step = (values[-1] - values[0]) / (len(values) - 1)
    rounding = 2 * np.finfo(stored.dtype).eps * np.abs(values).max() if stored.dtype.kind == "f" else 0
    off = np.abs(values - values[0] - step * np.arange(len(values))).max()
    if not step or not off <= max(0.02 * abs(step), rounding):
        raise InputError(
            f"The coordinates of {dim!r} are not evenly spaced. Sort them (sortby), restore absent rows "
            "(reindex), or, if variables from different grids were merged, use rio.reproject_match first."
        )
    return float(step), float(values[0] - step / 2)
