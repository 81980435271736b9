"""Rasters are placed as GDAL places their files, and results overlay them."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from rasterio.control import GroundControlPoint

import geomrf
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.geometry.grid import Grid
from tests import files
from tests.files import EAST_NORTH, UPRIGHT
from tests.layers import CELL, CRS, NORTH, WEST, survey

pytestmark = pytest.mark.filterwarnings(
    "ignore::geomrf.FitWarning", "ignore::rasterio.errors.NotGeoreferencedWarning"
)

BANDS = survey(10, 12)[["cover"]]
VALUES = BANDS["cover"].values
POLE = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary", "perspective_point_height": 35786023.0, "sweep_angle_axis": "x",
    "longitude_of_projection_origin": -75.0, "latitude_of_projection_origin": 0.0, "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257222,
}  # fmt: skip


def axes(first, step, **attrs):
    """A falling y and a rising x."""
    y, x = first[0] - step * np.arange(10), first[1] + step * np.arange(12)
    return (y, {"standard_name": EAST_NORTH["Y"], **attrs}), (x, {"standard_name": EAST_NORTH["X"], **attrs})


def rotated_pole(path):
    y, x = (
        (5 - 0.11 * np.arange(10), {"standard_name": "grid_latitude", "axis": "Y", "units": "degrees"}),
        (0.11 * np.arange(12), {"standard_name": "grid_longitude", "axis": "X", "units": "degrees"}),
    )
    return files.netcdf(path, BANDS, y, x, {**POLE, "earth_radius": 6371229.0}, ("rlat", "rlon"))


FILES = {
    "grid mapping": lambda path: files.netcdf(
        path, BANDS, *axes((NORTH, WEST), 30, units="m"), pyproj.CRS(CRS).to_cf()
    ),
    "kilometres": lambda path: files.in_kilometres(path, BANDS),
    "kilometres, as coordinates": lambda path: files.in_kilometres(path, BANDS, decode_coords="all"),
    "scanning angles": lambda path: files.netcdf(
        path, BANDS, *axes((0.05, 0.01), 5.6e-5, units="rad"), SATELLITE
    ),
    "west of Greenwich": lambda path: files.in_degrees(path, BANDS),
    "across 180": lambda path: files.in_degrees(path, BANDS, 179.0),
    "CF's own degrees": lambda path: files.in_degrees(
        path, BANDS, mapping={"grid_mapping_name": "latitude_longitude"}
    ),
    "rotated pole": rotated_pole,
}


def fit(X, **options):
    return geomrf.AutoNormal(progress=False, **options).fit(X, "cover" if isinstance(X, xr.Dataset) else None)


def written(X, path):
    """A file of the observations as the fit's layer holds them."""
    geomrf.write(fit(X).predict_layer()["filled"], path, overwrite=True)
    return path


@pytest.mark.filterwarnings("ignore:The CRS .* cannot be stored")
@pytest.mark.parametrize("kind", FILES)
def test_results_overlay_the_file_as_gdal_places_it(kind, tmp_path):
    X = FILES[kind](tmp_path / "in.nc")
    with rasterio.open(f"netcdf:{tmp_path / 'in.nc'}:cover") as file:
        crs, bounds, values = pyproj.CRS(file.crs or 4326), file.bounds, file.read(1).ravel()
        places = files.lon_lat(crs, *file.xy(*np.indices(file.shape).reshape(2, -1)))
    turned = X.isel({X["cover"].dims[0]: slice(None, None, -1)}).transpose(*X["cover"].dims[::-1])
    for raster in (X, turned, rioxarray.open_rasterio(tmp_path / "in.nc")):
        assert files.values_at(written(raster, tmp_path / "out.tif"), places) == pytest.approx(values)
        with rasterio.open(tmp_path / "out.tif") as file:
            assert not crs.is_geographic or file.bounds == pytest.approx(bounds)
    cells = gpd.read_file(written(X, tmp_path / "out.gpkg"))
    points = gpd.GeoDataFrame(geometry=shapely.points(places), crs=4326).to_crs(cells.crs)
    assert points.sjoin(cells)["filled"].sort_index().to_numpy() == pytest.approx(values)


def centres(X):
    grid = Grid.of(X)
    return files.lon_lat(grid.crs, *grid.centres(np.arange(120)).T)


@pytest.mark.parametrize(
    "declare",
    [
        lambda z: z.assign_attrs(crs="+init=epsg:32633"),
        lambda z: z.assign_attrs(esri_pe_string=pyproj.CRS(CRS).to_wkt("WKT1_ESRI"), grid_mapping="lost"),
        lambda z: z.assign_coords(epsg=CRS),
        lambda z: z.assign_coords(Lambert=((), 0, {"epsg_code": "EPSG:32633"})),
        lambda z: z.to_dataset().assign_attrs(proj4="+proj=utm +zone=33 +datum=WGS84"),
        lambda z: z.assign_coords(
            a=((), 0, pyproj.CRS(4326).to_cf()), b=((), 0, pyproj.CRS(CRS).to_cf())
        ).assign_attrs(grid_mapping="a: lat lon b: x y"),
        lambda z: z.rio.write_crs(CRS).assign_coords(x=z["x"].assign_attrs(units="km")),
    ],
)
def test_every_way_to_state_a_crs(declare):
    bare = BANDS["cover"].drop_vars("spatial_ref").drop_encoding()
    assert centres(declare(bare)) == pytest.approx(centres(BANDS), abs=1e-9)


def test_packed_axes_that_the_reader_left_packed():
    y = ("y", np.arange(10), {"scale_factor": -CELL, "add_offset": NORTH - CELL / 2})
    x = ("x", np.arange(12), {"scale_factor": CELL, "add_offset": WEST + CELL / 2})
    assert centres(fit(BANDS.assign_coords(y=y, x=x)).predict_layer()) == pytest.approx(centres(BANDS))


def test_a_geotiff_beyond_180_degrees_stays_there(tmp_path):
    transform = Affine(0.25, 0, 250, 0, -0.25, 40)
    X = files.geotiff(tmp_path / "in.tif", VALUES[None], crs=4326, transform=transform)()
    with rasterio.open(written(X.rio.write_coordinate_system(), tmp_path / "out.tif")) as file:
        assert file.transform == transform


def test_rpcs_are_reported(tmp_path):
    one, row, column = (np.eye(20)[term].tolist() for term in (0, 2, 1))
    rpcs = rasterio.rpc.RPC(0, 1, 40, 0.1, one, row, 5, 5, 10, 0.1, one, column, 6, 6)
    with pytest.warns(geomrf.DataWarning, match="RPCs"):
        fit(files.geotiff(tmp_path / "in.tif", VALUES[None], crs=None, transform=None, rpcs=rpcs)())


def test_a_false_easting_in_kilometres(tmp_path):
    with pytest.warns(geomrf.DataWarning, match="false easting"):
        assert centres(files.in_kilometres(tmp_path / "in.nc", BANDS, 500.0)) == pytest.approx(centres(BANDS))


def test_a_crs_that_cannot_be_used_is_reported(tmp_path):
    X = files.in_kilometres(tmp_path / "in.nc", BANDS)
    with pytest.warns(geomrf.DataWarning, match="decode_coords='all'"):
        fit(X["cover"])
    assert geomrf.AutoNormal().fit(X, 2 * X["cover"]).params_["intercept"] == pytest.approx(
        2 * fit(X).params_["intercept"]
    )
    X["projection"].attrs = {"grid_mapping_name": "unheard_of"}
    with pytest.warns(geomrf.DataWarning, match="cannot be read"):
        fit(X)
    with pytest.raises(geomrf.InputError, match="differ in CRS"):
        Grid.of(
            BANDS.assign(
                other=BANDS["cover"].drop_vars("spatial_ref").rio.write_crs(4326, grid_mapping_name="crs")
            )
        )


@given(
    st.floats(-180, 360),
    st.sampled_from([-180, 0]),
    st.sampled_from([1 / 120, 1 / 24, 0.25, -0.5]),
    st.sampled_from([3, 4, 12]),
    st.booleans(),
)
def test_longitudes_may_wrap_and_be_rounded(west, convention, step, digits, single):
    exact = west + step * np.arange(12)
    lon = ((exact - convention) % 360 + convention).round(digits).astype("f4" if single else "f8")
    grid = Grid.of(xr.DataArray(VALUES, {"lat": 40 - abs(step) * np.arange(10), "lon": lon}))
    column = grid.position(np.column_stack([exact, np.full(12, 40.0)]))[:, 0]
    assert grid.crs == 4326 and np.sort(column) == pytest.approx(np.arange(12) + 0.5, abs=0.07)
    assert abs(grid.transform.c) <= 180.3


@given(st.integers(1, 11), st.sampled_from([1, 1 / 24, 1 / 120]), st.integers(0, 4))
def test_rounding_never_hides_an_absent_column(absent, step, digits):
    lon = np.delete((10 + step * np.arange(13)).round(digits), absent)
    with pytest.raises(geomrf.InputError, match="not evenly spaced"):
        Grid.of(xr.DataArray(VALUES, {"lat": np.arange(10), "lon": lon}))


def test_longitudes_in_two_parts_get_advice_that_works(tmp_path):
    X = files.in_degrees(tmp_path / "in.nc", BANDS, 359.0)
    with pytest.raises(geomrf.InputError, match=r"\(X\['lon'\] \+ 180\) % 360 - 180"):
        fit(X.sortby("lon"))
    assert fit(X.assign_coords(lon=(X["lon"] + 180) % 360 - 180).sortby("lon")).params_.equals(fit(X).params_)


@pytest.mark.parametrize("west", [10.0, 179.5])
def test_a_curvilinear_grid(west, tmp_path):
    X = files.curvilinear(BANDS, west)
    lon, lat = X["nav_lon"].values.ravel(), X["nav_lat"].values.ravel()
    apart = pyproj.Geod(ellps="WGS84").inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    assert fit(X, neighbors=geomrf.DistanceBand(9000)).graph_.n_edges == np.sum(apart <= 9000) - 120 > 0
    cells = gpd.read_file(written(X, tmp_path / "out.gpkg"))
    near = lon + 360 * np.round((shapely.bounds(cells.geometry)[:, 0] - lon) / 360)
    assert shapely.contains_xy(cells.geometry, near, lat).all() and np.ptp(cells.total_bounds[::2]) < 2
    with (
        pytest.warns(geomrf.DataWarning, match="curvilinear"),
        rasterio.open(written(X, tmp_path / "out.tif")) as file,
    ):
        assert file.read(1) == pytest.approx(VALUES) and file.gcps[1] == 4326
        found = rasterio.transform.GCPTransformer(file.gcps[0]).xy(*np.indices((10, 12)).reshape(2, -1))
    assert np.column_stack(found) == pytest.approx(np.column_stack([near, lat]), abs=0.005)
    X["nav_lon"][0, 0] = np.nan
    with pytest.warns(geomrf.DataWarning, match="not used"):
        fit(X)


def test_longitudes_and_latitudes_of_an_even_projected_grid(tmp_path):
    lon, lat = centres(BANDS).T.reshape(2, 10, 12)
    X = BANDS.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat))
    with rasterio.open(written(X.drop_vars(["x", "y"]), tmp_path / "out.tif")) as file:
        assert file.crs == CRS and file.transform.almost_equals(UPRIGHT)
    with pytest.warns(geomrf.DataWarning, match="not 'lon' and 'lat'"):
        fit(X.drop_vars("spatial_ref"))


@pytest.mark.parametrize("crs", [CRS, rasterio.CRS()])
def test_control_points_are_kept(crs, tmp_path):
    gcps = [
        GroundControlPoint(row, column, WEST + 30 * column + row, NORTH - 30 * row)
        for row in (0, 10)
        for column in (0, 12)
    ]
    X = files.geotiff(tmp_path / "in.tif", VALUES[None], transform=None, gcps=gcps, crs=crs)()
    with rasterio.open(written(X, tmp_path / "out.tif")) as file:
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == [(p.row, p.col, p.x, p.y) for p in gcps]
        assert file.read(1) == pytest.approx(VALUES) and file.gcps[1] == (crs or None)
    assert gpd.read_file(written(X, tmp_path / "out.gpkg")).total_bounds == pytest.approx(
        [WEST, NORTH - 300, WEST + 370, NORTH]
    )
    with pytest.warns(geomrf.DataWarning, match="cut from a larger one"):
        fit(X[:, 3:])


@pytest.mark.parametrize("shift", [0, CELL / 2], ids=["centres", "corners"])
def test_coordinates_at_the_corners_of_a_stated_transform(shift, tmp_path):
    X = (
        BANDS["cover"]
        .assign_coords(x=BANDS["x"] - shift, y=BANDS["y"] + shift)
        .assign_attrs(transform=UPRIGHT)
    )
    for raster, top in ((X, NORTH), (X[2:].sortby("y"), NORTH - 2 * CELL)):
        fit(raster).save(tmp_path / "model")
        geomrf.load(tmp_path / "model").to_file(tmp_path / "out.tif", overwrite=True)
        with rasterio.open(tmp_path / "out.tif") as file:
            assert file.transform == Affine(CELL, 0, WEST, 0, -CELL, top)


@pytest.mark.parametrize("part", [np.s_[:, :], np.s_[2:, 1:], np.s_[::2, :]])
def test_a_plain_image_keeps_its_rows(part, tmp_path):
    X = files.geotiff(tmp_path / "in.tif", VALUES[None], crs=None, transform=None)()[0][part]
    with rasterio.open(written(X, tmp_path / "out.tif")) as file:
        assert file.read(1) == pytest.approx(VALUES[part]) and file.crs is None
        assert file.xy(0, 0) == (X["x"][0], X["y"][0])


def test_the_first_edition_places_rasters_as_it_did(tmp_path):
    picture = files.geotiff(tmp_path / "in.tif", VALUES[None], crs=None, transform=None)()
    with reading_by(FIRST_EDITION):
        degrees, upside_down = Grid.of(files.in_degrees(tmp_path / "in.nc", BANDS)), Grid.of(picture)
    assert (degrees.crs, degrees.transform.c) == (None, 249.875)
    assert np.array_equal(upside_down.array(picture)[0], VALUES[::-1])


def test_every_slice_of_a_raster_is_written(tmp_path):
    layer = BANDS["cover"].expand_dims(
        time=np.array(["2020-01-01"] * 2, "M8[ns]"), depth=[5, 10]
    ) * xr.DataArray([1, 2], dims="time")
    geomrf.write(layer, tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert file.descriptions[:2] == ("2020-01-01_depth_5", "2020-01-01_depth_10")
        assert np.array_equal(file.read(), layer.values.reshape(4, 10, 12))
