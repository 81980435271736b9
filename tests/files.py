"""Rasters as files hold them, built without geomrf. Each takes north-up bands and returns them opened."""

import warnings
from contextlib import contextmanager

import numpy as np
import pyproj
import rasterio
import rioxarray
import xarray as xr
from affine import Affine

from tests.layers import CELL, CRS, NORTH, WEST

UPRIGHT = Affine(CELL, 0, WEST, 0, -CELL, NORTH)
EAST_NORTH = {"X": "projection_x_coordinate", "Y": "projection_y_coordinate"}


def netcdf(path, bands, y, x, mapping=None, dims=("y", "x"), **options):
    """A CF file with these axes, each given as its values and attributes, and a grid mapping called ``projection``."""
    pointer = {} if mapping is None else {"grid_mapping": "projection"}
    variables = {name: ((*band.dims[:-2], *dims), band.values, pointer) for name, band in bands.items()}
    if mapping is not None:
        variables["projection"] = ((), np.int32(0), mapping)
    coords = {dim: (dim, *axis) for dim, axis in zip(dims, (y, x), strict=True)}
    xr.Dataset(variables, coords, {"Conventions": "CF-1.8"}).to_netcdf(path, engine="scipy")
    return xr.load_dataset(path, engine="scipy", **options)


def in_kilometres(path, bands, false_easting=500_000.0, **options):
    """UTM by its CF parameters alone."""
    mapping = {key: value for key, value in pyproj.CRS(CRS).to_cf().items() if key != "crs_wkt"}
    y, x = (
        (bands[dim].values / 1000, {"units": "km", "standard_name": EAST_NORTH[dim.upper()]}) for dim in "yx"
    )
    return netcdf(
        path,
        bands,
        y,
        x,
        {**mapping, "false_easting": false_easting},
        ("northing_km", "easting_km"),
        **options,
    )


def in_degrees(path, bands, west=250.0, step=0.25, digits=12, mapping=None):
    """Longitudes from 0 to 360, as in most climate data."""
    lat, lon = 40 - step * np.arange(bands.sizes["y"]), (west + step * np.arange(bands.sizes["x"])) % 360
    y, x = (lat.round(digits), {"units": "degrees_north"}), (lon.round(digits), {"units": "degrees_east"})
    return netcdf(path, bands, y, x, mapping, ("lat", "lon"))


def curvilinear(bands, west=10.0):
    """Without a file, since GDAL gives such a grid no transform."""
    row, column = np.indices((bands.sizes["y"], bands.sizes["x"]))
    lon = (west + 0.1 * column + 0.002 * row**2 + 180) % 360 - 180
    places = {"nav_lon": (("j", "i"), lon), "nav_lat": (("j", "i"), 50 + 0.1 * row - 0.001 * column**2)}
    return xr.Dataset(
        {name: ((*band.dims[:-2], "j", "i"), band.values) for name, band in bands.items()}, places
    )


def geotiff(path, values, names=None, mask=None, tags=None, roles=None, **profile):
    """Write an array of bands, and return a function that opens it with rioxarray."""
    count, height, width = values.shape
    profile = {"crs": CRS, "transform": UPRIGHT, "dtype": values.dtype, **profile}
    quiet = warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning)
    with quiet, rasterio.open(path, "w", "GTiff", width, height, count, **profile) as file:
        if roles:
            file.colorinterp = roles
        file.write(values)
        file.update_tags(**tags or {})
        if names:
            file.descriptions = tuple(names)
        if mask is not None:
            file.write_mask(mask)

    def opened(**options):
        with warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning):
            return rioxarray.open_rasterio(path, **options)

    return opened


def lon_lat(crs, x, y):
    """Coordinates as an (n, 2) array in WGS 84."""
    return np.column_stack(
        pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(np.ravel(x), np.ravel(y))
    )


def values_at(path, places, band=1):
    """What GDAL finds in a file at these longitudes and latitudes."""
    with rasterio.open(path) as file:
        x, y = pyproj.Transformer.from_crs(4326, file.crs.to_wkt(), always_xy=True).transform(*places.T)
        band = band if isinstance(band, int) else file.descriptions.index(band) + 1
        return np.ravel(list(file.sample(zip(x, y, strict=True), band)))


@contextmanager
def room_for(size):
    """A disk on which no file can grow past this size."""
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
