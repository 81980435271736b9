"""A raster's CRS and transform, resolved from its coordinates, grid mapping and attributes."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS

from geomrf._errors import DataWarning, warn
from geomrf.geometry.crs import is_rotated, reproject
from geomrf.geometry.edition import FIRST_EDITION, edition
from geomrf.geometry.georeferencing import axes, mappings
from geomrf.geometry.georeferencing.axes import Raster
from geomrf.geometry.georeferencing.warps import ControlPoints, Curvilinear, Warp, nearest_affine, nodes
from geomrf.geometry.shapes import full_turn
from geomrf.geometry.transforms import apply, compose

_RADIANS = {"rad": 1.0, "radian": 1.0, "radians": 1.0, "microradian": 1e-6}


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the cells lie, in the order in which they are stored."""

    crs: CRS | None
    #: From (column, row) to map coordinates. With a warp it is only the nearest affine transform.
    transform: Affine
    #: The same in the terms of the raster's own coordinates, as rioxarray records it.
    recorded: Affine
    #: Whether the first row is the top, whichever way the coordinates run.
    as_stored: bool = False
    warp: Warp | None = None
    #: Whether the CRS is WGS 84 only because the raster has longitudes and latitudes.
    implied: bool = False
    #: The variables and grid-mapping attributes by which a result is placed in the same way.
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)


def place(raster: Raster, y: Hashable, x: Hashable) -> Placement:
    """Place a raster as GDAL would place its file, and warn of anything that cannot be used."""
    if edition() == FIRST_EDITION:
        return _by_first_edition(raster, y, x)
    raster = axes.with_unpacked_coords(raster)
    mapping = mappings.grid_mapping(raster, (y, x))
    crs = mappings.declared_crs(raster, (y, x))
    known = axes.variables(raster)
    names = (axes.axis_name(raster, y, "Y"), axes.axis_name(raster, x, "X"))
    along = {name: known[name] for name in names if name is not None}
    lat, lon = names
    in_degrees = (
        len(along) == 2 and axes.is_degrees(lat, along[lat], "Y") and axes.is_degrees(lon, along[lon], "X")
    )
    stated = _stated_transform(raster, mapping)
    recorded = _geotransform(mapping) or stated or Affine.identity()

    # Rasters without axes that place them.
    by_points = "gcps" in mapping and not along and recorded.is_identity
    if by_points and (found := _by_control_points(mapping, crs, (raster.sizes[y], raster.sizes[x]))):
        return found
    counted = not in_degrees and all(map(axes.is_counter, along.values())) and "xc" not in known
    if counted and (found := _by_geolocation(raster, y, x, crs)):
        return replace(found, implied=crs is None)

    noted = len(along) == 2 and not recorded.is_identity and axes.gdal_notes_degrees(raster)
    if implied := crs is None and (in_degrees or noted):
        crs = implied_crs(along[lon].values, along[lat].values)
    turn = full_turn(crs) if crs is not None and crs.is_geographic else None
    recorded = _by_coordinates(raster, (y, x), names, recorded, turn)
    placed = Placement(crs, recorded, recorded, implied=implied, coords=along)
    if stated and len(along) == 2 and _at_corners(recorded, stated):
        moved = compose(Affine.translation(stated.a / 2, stated.e / 2), recorded)
        placed = replace(placed, transform=moved, attrs={"transform": tuple(stated)[:6]})
    if crs is None:
        _warn_of_what_is_unused(raster, y, x, mapping, counted)
    if _is_picture(placed, mapping):
        return replace(placed, recorded=Affine.identity(), as_stored=True)
    if crs is not None and crs.is_projected and len(along) == 2:
        return _in_units_of_crs(placed, raster, mapping)
    if crs is not None and turn and in_degrees and not is_rotated(crs):
        return _west_of_180(placed, raster, mapping, raster.sizes[x], turn)
    return placed


def implied_crs(lon: np.ndarray, lat: np.ndarray) -> CRS | None:
    """NetCDF files seldom state a CRS beside longitudes and latitudes."""
    return mappings.WGS84 if np.all(np.abs(lon) <= 360) and np.all(np.abs(lat) <= 90) else None


def _geotransform(mapping: Mapping[Any, Any]) -> Affine | None:
    """GDAL's six numbers, if the grid mapping has them."""
    given = mapping.get("GeoTransform", ())
    try:
        numbers = given.replace(",", " ").split() if isinstance(given, str) else given
        return _regular(Affine.from_gdal(*map(float, numbers)))
    except (TypeError, ValueError):
        return None


def _stated_transform(raster: Raster, mapping: Mapping[Any, Any]) -> Affine | None:
    """A ``transform`` attribute, as stackstac and xarray's former reader leave it."""
    for attrs in (mapping, raster.attrs, *(layer.attrs for layer in axes.layers(raster).values())):
        given = attrs.get("transform")
        try:
            if given is not None and not isinstance(given, str) and len(numbers := tuple(given)) in (6, 9):
                return _regular(Affine(*map(float, numbers[:6])))
        except (TypeError, ValueError):
            continue
    return None


def _regular(transform: Affine) -> Affine | None:
    return transform if np.isfinite(transform[:6]).all() and transform.determinant else None


def _by_coordinates(
    raster: Raster,
    dims: tuple[Hashable, Hashable],
    names: tuple[Hashable, Hashable],
    recorded: Affine,
    turn: float | None,
) -> Affine:
    """Coordinates outrank the recorded transform, which slicing and sorting leave stale."""
    known = axes.variables(raster)
    if recorded.b or recorded.d:
        if "xc" not in known or "yc" not in known:
            return recorded
        centres = np.stack([known[name].transpose(*dims).values for name in ("xc", "yc")], axis=-1)
        across = centres[0, 1] - centres[0, 0] if centres.shape[1] > 1 else np.array([recorded.a, recorded.d])
        down = centres[1, 0] - centres[0, 0] if centres.shape[0] > 1 else np.array([recorded.b, recorded.e])
        corner = centres[0, 0] - (across + down) / 2
        derived = Affine(across[0], down[0], corner[0], across[1], down[1], corner[1])
    else:
        y, x = names
        a, c = axes.spacing(x, known[x], recorded.a, turn) if x in known else (recorded.a, recorded.c)
        e, f = axes.spacing(y, known[y], recorded.e) if y in known else (recorded.e, recorded.f)
        derived = Affine(a, 0, c, 0, e, f)
    close = np.allclose(derived[:6], recorded[:6], rtol=0, atol=1e-7 * np.sqrt(abs(derived.determinant)))
    return recorded if close else derived


def _at_corners(by_centres: Affine, stated: Affine) -> bool:
    """Whether the coordinates, taken for centres, lie on the corners of the stated transform's cells."""
    if stated.b or stated.d:
        return False
    same_cells = np.allclose(np.abs([by_centres.a / stated.a, by_centres.e / stated.e]), 1, atol=1e-3)
    position = apply(compose(~stated, by_centres), 0.5, 0.5)
    return bool(same_cells and np.abs(position - position.round()).max() < axes.SLACK)


def _is_picture(placed: Placement, mapping: Mapping[Any, Any]) -> bool:
    """GDAL gives an image without georeferencing the identity, and rioxarray numbers its cells by that."""
    t, unplaced = placed.transform, _geotransform(mapping) == Affine.identity()
    if placed.crs is None:
        return t.is_identity or (unplaced and t.a > 0 and t.e > 0)
    return t.is_identity and (not placed.coords or (unplaced and not placed.crs.is_geographic))


def _in_units_of_crs(placed: Placement, raster: Raster, mapping: Mapping[Any, Any]) -> Placement:
    """Axes in kilometres or in a satellite's scanning angles, as lengths of the projection."""
    crs: Any = placed.crs
    y, x = placed.coords.values()
    unit, metres = crs.axis_info[0].unit_conversion_factor, axes.metres_per_unit(x)
    if angle := _RADIANS.get(axes.text(x.attrs, "units")):
        parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
        metres = next(
            (angle * height.value for height in parameters if "satellite" in height.name.lower()), None
        )
    if metres is None or metres == 1 or np.isclose(metres, unit, rtol=1e-3):
        return placed
    reach = max(np.abs(axis.values).max() for axis in (y, x)) * metres
    # GDAL converts the coordinates of a file that it opens, and leaves their attributes as they were.
    if reach > mappings.MOST_METRES or axes.is_from_gdal(raster):
        plain = {name: axis.to_base_variable().copy() for name, axis in placed.coords.items()}
        for axis in plain.values():
            axis.attrs.pop("units", None)
        return replace(placed, coords=plain)
    crs = crs if angle else mappings.mapping_crs(mapping, metres) or crs
    return replace(placed, crs=crs, transform=compose(Affine.scale(metres / unit), placed.transform))


def _west_of_180(
    placed: Placement, raster: Raster, mapping: Mapping[Any, Any], width: int, turn: float
) -> Placement:
    """GDAL moves a netCDF file whose longitudes all lie beyond 180 degrees, and leaves a GeoTIFF where it is."""
    if apply(placed.transform, np.array([0.5, width - 0.5]), 0)[:, 0].min() <= turn / 2:
        return placed
    if axes.is_from_gdal(raster) or mapping.get("longitudes") == "as given":
        return replace(placed, attrs={**placed.attrs, "longitudes": "as given"})
    return replace(placed, transform=compose(Affine.translation(-turn, 0), placed.transform))


def _by_control_points(
    mapping: Mapping[Any, Any], crs: CRS | None, shape: tuple[int, int]
) -> Placement | None:
    warp = ControlPoints.of(mapping["gcps"])
    if not warp.span_a_plane:
        warn("The raster's ground control points are too few to place it, and are not used.", DataWarning)
        return None
    if np.any(warp.table[:, :2].max(axis=0) > np.add(shape, 1)):
        warn(
            "Some ground control points lie beyond the raster. If it was cut from a larger one, they no longer "
            "place it: warp it first (rio.reproject), and cut it then.",
            DataWarning,
        )
    return _warped(warp, crs, shape, attrs={"gcps": mapping["gcps"]})


def _by_geolocation(raster: Raster, y: Hashable, x: Hashable, crs: CRS | None) -> Placement | None:
    """Two-dimensional longitudes and latitudes, which often lie on an even grid in some CRS."""
    names, known = axes.geolocation_names(raster, (y, x)), axes.variables(raster)
    if not names:
        return None
    marked = names[0] in raster.coords or {"units", "standard_name"} & set(known[names[0]].attrs)
    if y in known and not marked:  # They may be covariates, on any scale.
        return None
    coords = {
        name: known[name].isel({dim: 0 for dim in known[name].dims if dim not in (y, x)}) for name in names
    }
    lon, lat = (variable.transpose(y, x).values.astype(float) for variable in coords.values())
    if min(lon.shape) < 2 or not implied_crs(lon, lat) or not (np.ptp(lon) and np.ptp(lat)):
        warn(
            f"{names[0]!r} and {names[1]!r} do not place every cell on a grid, and are not used: distances and "
            "exports are in cells. Cut the raster to the part that they cover.",
            DataWarning,
        )
        return None
    warp = Curvilinear.of(lon, lat)
    degrees = np.column_stack([warp.middle + (lon.ravel() - warp.middle + 180) % 360 - 180, lat.ravel()])
    own = crs if crs is not None and crs.is_geographic and not is_rotated(crs) else mappings.WGS84
    for target in dict.fromkeys([crs or own, own]):
        if transform := _even_grid(reproject(degrees, own, target), lon.shape):
            return Placement(target, transform, transform, coords=coords)
    return _warped(warp, own, lon.shape, coords=coords)


def _even_grid(xy: np.ndarray, shape: tuple[int, ...]) -> Affine | None:
    """The transform that gives these centres, row by row, if one does."""
    row, column = np.indices(shape).reshape(2, -1) + 0.5
    general = nearest_affine(column, row, xy)
    middle = apply(general, shape[1] / 2, shape[0] / 2).tolist()
    upright = Affine(
        general.a, 0, middle[0] - general.a * shape[1] / 2, 0, general.e, middle[1] - general.e * shape[0] / 2
    )
    for transform in filter(_regular, (upright, general)):
        if np.abs(apply(~transform, *xy.T) - np.column_stack([column, row])).max() <= axes.SLACK:
            return transform
    return None


def _warped(warp: Warp, crs: CRS | None, shape: tuple[int, ...], **kept: Any) -> Placement:
    column, row = nodes(shape)
    nearest = nearest_affine(column, row, warp.locate(column, row))
    return Placement(crs, nearest, Affine.identity(), as_stored=True, warp=warp, **kept)


def _warn_of_what_is_unused(
    raster: Raster, y: Hashable, x: Hashable, mapping: Mapping[Any, Any], counted: bool
) -> None:
    """Say why a raster that seems to be georeferenced has no CRS."""
    lost = [
        layer.attrs["grid_mapping"] for layer in axes.layers(raster).values() if "grid_mapping" in layer.attrs
    ]
    names = axes.geolocation_names(raster, (y, x))
    if lost and not mapping:
        warn(
            f"The grid mapping {lost[0]!r} is not with the raster, so its CRS is unknown. Pass the whole Dataset, "
            "or open the file with decode_coords='all'.",
            DataWarning,
        )
    elif names and names[0] in raster.coords and not counted:
        warn(
            f"The raster has no CRS, so distances and exports follow {x!r} and {y!r}, not {names[0]!r} and "
            f"{names[1]!r}. Set one with rio.write_crs, or drop the former with drop_vars to use the latter.",
            DataWarning,
        )


def _by_first_edition(raster: Raster, y: Hashable, x: Hashable) -> Placement:
    """Stored models of that edition were fitted with rioxarray's CRS, and with the coordinates as they stand."""
    import rioxarray  # noqa: F401  (registers the rio accessor)

    known, name = axes.variables(raster), raster.rio.grid_mapping
    crs = raster.rio.crs or (known["spatial_ref"].attrs.get("crs_wkt") if "spatial_ref" in known else None)
    recorded = _geotransform(known[name].attrs if name in known else {}) or Affine.identity()
    transform = _by_coordinates(raster, (y, x), (y, x), recorded, None)
    as_stored = transform.is_identity and y not in known
    return Placement(CRS.from_user_input(crs) if crs else None, transform, transform, as_stored)
