"""Every way in which CF and GDAL declare that a cell has no value, as every reader hands it on."""

import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.enums import ColorInterp

import geomrf
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.geometry.sites import RasterSites
from tests import files
from tests.layers import raster

LEVELS = 20 + np.random.default_rng(0).integers(0, 100, (10, 12))
HOLES = np.zeros((10, 12), bool)
HOLES[:2, :3] = True
EXPECTED = np.where(HOLES, np.nan, LEVELS)
DEFAULT = 9.969209968386869e36


def read(X, name=None):
    sites = RasterSites(X)
    return np.asarray(sites.band(name or next(iter(sites.bands))), float)


def packed(dtype, codes, factor=1):
    values = (LEVELS * factor).astype(dtype)
    values[HOLES] = np.resize(np.array(codes).astype(dtype), HOLES.sum())
    return values


HALVES = {"scale_factor": np.float32(0.5), "add_offset": np.float32(0)}
DECLARATIONS = {
    "several missing values": (packed("i2", [-1, -2]), {"missing_value": np.int16([-1, -2])}),
    "fill and missing value": (
        packed("f4", [-1, -2]),
        {"_FillValue": np.float32(-1), "missing_value": np.float32(-2)},
    ),
    "default float": (packed("f4", [DEFAULT]), {}),
    "default double": (packed("f8", [DEFAULT]), {}),
    "default short": (packed("i2", [-32767]), {}),
    "default short, packed": (packed("i2", [-32767], 2), HALVES),
    "valid range": (packed("f4", [250, -3]), {"valid_range": np.float32([0, 200])}),
    "valid minimum": (packed("i2", [3]), {"valid_min": np.int16(LEVELS.min())}),
    "valid range, packed": (packed("i2", [401], 2), {**HALVES, "valid_range": np.int16([0, 400])}),
    "valid range of unpacked values": (
        packed("i2", [401], 2),
        {**HALVES, "valid_range": np.float32([0, 150.5])},
    ),
    "unsigned": (
        packed("u1", [255, 251], 2).view("i1"),
        {**HALVES, "_Unsigned": "true", "_FillValue": np.int8(-1), "valid_range": np.int8([0, -6])},
    ),
}
READERS = {
    "decoded": lambda path: xr.open_dataset(path, engine="scipy"),
    "raw": lambda path: xr.open_dataset(path, engine="scipy", mask_and_scale=False),
    "chunked": lambda path: xr.open_dataset(path, engine="scipy", chunks=4),
}


@pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")
@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("declaration", DECLARATIONS)
def test_what_netcdf_declares(declaration, reader, tmp_path):
    from scipy.io import netcdf_file

    values, attrs = DECLARATIONS[declaration]
    with netcdf_file(tmp_path / "in.nc", "w") as file:
        for dim, size in zip("yx", values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("z", values.dtype, ("y", "x"))
        variable[:] = values
        variable._attributes.update(attrs)
    with READERS[reader](tmp_path / "in.nc") as X:
        np.testing.assert_array_equal(read(X), EXPECTED)
        geomrf.AutoNormal(method="mple").fit(X, "z").save(tmp_path / "model")
    np.testing.assert_array_equal(geomrf.load(tmp_path / "model").predict_layer()["filled"], EXPECTED)


@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (packed(">f4", [-1]), {"_FillValue": "-1"}),
        (packed(">i2", [-1]), {"nodata": -1}),
        (packed("f4", [-999.9]).astype(float), {"missing_value": -999.9}),
        (packed("f4", [np.finfo("f4").min]), {"_FillValue": -3.4e38}),
        (packed("f4", [np.finfo("f4").min]), {"_FillValue": np.finfo("f8").min}),
        (packed("f4", [250]), {"valid_range": "0, 200"}),
    ],
)
def test_attributes_in_loose_forms(values, attrs):
    np.testing.assert_array_equal(read(xr.DataArray(values, dims=("y", "x"), attrs=attrs)), EXPECTED)


def test_a_valid_range_that_outlived_arithmetic():
    kelvin = {"valid_range": [200, 400]}
    with pytest.warns(geomrf.DataWarning, match="used all the same"):
        assert np.array_equal(read(xr.DataArray(LEVELS, dims=("y", "x"), attrs=kelvin)), LEVELS)
    with pytest.warns(geomrf.DataWarning, match="left out"):
        assert np.nanmin(read(xr.DataArray(LEVELS + 150, dims=("y", "x"), attrs=kelvin))) >= 200
    threshold = 1.0 * (LEVELS > 70)
    assert np.array_equal(read(xr.DataArray(threshold, dims=("y", "x"), attrs={"valid_min": 1})), threshold)


def masked_file(kind, path):
    values, shown = packed("u1", [0]), np.uint8(255 * ~HOLES)
    if kind in ("inside", "beside"):
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == "inside"):
            return files.geotiff(path, values[None], mask=shown)
    if kind == "together":
        return files.geotiff(path, np.stack([values] * 2), tags={"NODATA_VALUES": "0 0"})
    bands = np.stack([values, shown]).astype("f4" if kind == "float alpha" else "u1")
    return files.geotiff(path, bands, roles=[ColorInterp.gray, ColorInterp.alpha])


@pytest.mark.parametrize(
    "options", [{}, {"masked": True}, {"band_as_variable": True}, {"chunks": 4}], ids=str
)
@pytest.mark.parametrize("kind", ["inside", "beside", "together", "alpha", "float alpha"])
def test_mask_and_alpha_bands(kind, options, tmp_path):
    X = masked_file(kind, tmp_path / "in.tif")(**options)
    np.testing.assert_array_equal(read(X), EXPECTED)
    np.testing.assert_array_equal(read(X.isel(x=slice(1, None)).sortby("y").rename(x="lon")), EXPECTED[:, 1:])
    geomrf.write(X, tmp_path / "out.tif")
    np.testing.assert_array_equal(rioxarray.open_rasterio(tmp_path / "out.tif")[0], EXPECTED)


def test_a_fit_needs_the_masks_file_no_more(tmp_path):
    X = masked_file("inside", tmp_path / "in.tif")()
    model = geomrf.AutoNormal().fit(X)
    assert X.dtype == "uint8" and "source" in X.encoding
    with pytest.warns(geomrf.DataWarning, match="masked=True"):
        read(X.assign_coords(x=X["x"] + 7))
    with reading_by(FIRST_EDITION):
        assert not np.isnan(read(X)).any()
    (tmp_path / "in.tif").unlink()
    model.save(tmp_path / "model")
    assert geomrf.load(tmp_path / "model").graph_.n == model.graph_.n == np.sum(~HOLES)


def test_the_other_byte_order_in_values_and_axes(tmp_path):
    X = raster(z=LEVELS.astype(float))
    swapped = X.assign(z=X["z"].astype(">f8")).assign_coords(x=X["x"].values.astype(">f8"))
    model = geomrf.AutoNormal().fit(swapped, "z")
    assert model.params_.equals(geomrf.AutoNormal().fit(X, "z").params_)
    geomrf.write(swapped, tmp_path / "out.gpkg")
    assert model.predict().sel(x=X["x"][3]).size == 10
