"""Real data sets that ship with geomrf. ``sample_data/README.md`` gives each one's credit and licence."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely
import xarray as xr

from geomrf._errors import check_choice

__all__ = [
    "load_bei_covariates",
    "load_bei_trees",
    "load_forest_health",
    "load_forest_health_graph",
    "load_hopkins_savanna",
    "load_irish_wind",
    "load_mercer_hall_wheat",
    "load_meuse_grid",
    "load_meuse_points",
    "load_nc_sids",
    "load_ozone",
    "load_redwood",
    "load_redwood_ripley",
    "load_spanish_towns",
    "load_window",
]


def load_forest_health() -> pd.DataFrame:
    """``damaged`` out of ``trees`` sweet birches on 36 plots (Kaiser, Cressie & Lee 2002). No coordinates."""
    return pd.read_csv(_path("forest_health.csv"), index_col="site").drop(columns="neighbours")


def load_forest_health_graph() -> Any:
    """The forest health plots within 48 km of each other, as a libpysal ``Graph``."""
    from libpysal.graph import Graph

    table = pd.read_csv(_path("forest_health.csv"), index_col="site", dtype={"neighbours": str})
    lists = table["neighbours"].fillna("").str.split()
    return Graph.from_dicts({site: [int(other) for other in others] for site, others in lists.items()})


def load_mercer_hall_wheat() -> xr.Dataset:
    """Grain ``yield`` in pounds on 20 x 25 plots (Mercer & Hall 1911). Coordinates count plots."""
    return _plots("mercer_hall_wheat.csv")


def load_hopkins_savanna() -> xr.Dataset:
    """``biomass_class``, 0 to 4, of herb remains on 40 x 40 quadrats (Hopkins 1965)."""
    return _plots("hopkins_savanna.csv")


def load_meuse_grid() -> xr.Dataset:
    """The Meuse flood plain in cells of 40 m: ``dist`` to the river, flood class ``ffreq`` and ``soil``."""
    return _raster("meuse_grid.tif")


def load_meuse_points() -> gpd.GeoDataFrame:
    """The 3,103 cells of `load_meuse_grid` as points."""
    return _points(pd.read_csv(_path("meuse_grid.csv")), crs=28992)


def load_nc_sids() -> gpd.GeoDataFrame:
    """Births (``BIR74``) and sudden infant deaths (``SID74``) in North Carolina's counties (Cressie 1991)."""
    return gpd.read_file(_path("nc_sids.gpkg"))


def load_spanish_towns() -> gpd.GeoDataFrame:
    """69 towns in a square of 40 miles (Ripley 1977)."""
    return _points(pd.read_csv(_path("spanish_towns.csv")))


def load_redwood() -> gpd.GeoDataFrame:
    """195 redwood seedlings in the unit square, with their ``region``, "I" or "II" (Strauss 1975)."""
    return _points(pd.read_csv(_path("redwood_full.csv")))


def load_redwood_ripley() -> gpd.GeoDataFrame:
    """The 62 redwood seedlings of Ripley (1977)."""
    return _points(pd.read_csv(_path("redwood_ripley.csv")))


def load_bei_trees() -> gpd.GeoDataFrame:
    """3,604 *Beilschmiedia* trees in a plot of 1000 x 500 m (Hubbell & Foster 1983)."""
    return _points(pd.read_csv(_path("bei_trees.csv")))


def load_bei_covariates() -> xr.Dataset:
    """Elevation ``elev`` and slope ``grad`` of the plot of `load_bei_trees`, in cells of 5 m."""
    return _raster("bei_covariates.tif")


def load_window(name: str) -> shapely.Polygon:
    """The study window of a point pattern.

    ``name`` is "spanish_towns", "redwood_full", "redwood_full_region_I", "redwood_full_region_II",
    "redwood_ripley" or "bei_trees".
    """
    windows = pd.read_csv(_path("windows.csv"), index_col="name")["wkt"]
    check_choice("name", name, list(windows.index))
    return shapely.from_wkt(windows[name])


def load_ozone() -> gpd.GeoDataFrame:
    """``ozone`` in ppb by ``station`` and ``date`` in the US Midwest (Nychka, Cox & Piegorsch 1998).

    The source states no datum; WGS 84 is assumed.
    """
    return _points(pd.read_csv(_path("ozone_midwest_1987.csv"), parse_dates=["date"]), "lon", "lat", 4326)


def load_irish_wind() -> gpd.GeoDataFrame:
    """Daily ``wind`` in knots by ``station`` and ``date``, 1961 to 1978 (Haslett & Raftery 1989).

    The source states no datum; WGS 84 is assumed.
    """
    wide = pd.read_csv(_path("irish_wind.csv"), parse_dates=["date"])
    long = wide.melt("date", var_name="station", value_name="wind")
    return _points(long.merge(pd.read_csv(_path("irish_wind_stations.csv"))), "lon", "lat", 4326)


def _path(name: str) -> Path:
    package = Path(__file__).parent
    installed = package / "sample_data" / name
    return installed if installed.exists() else package.parent / "sample_data" / name


def _points(table: pd.DataFrame, x: str = "x", y: str = "y", crs: int | None = None) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(
        table.drop(columns=[x, y]), geometry=gpd.points_from_xy(table[x], table[y]), crs=crs
    )


def _plots(name: str) -> xr.Dataset:
    table = pd.read_csv(_path(name))
    table = table.assign(y=table["row"].max() + 1 - table["row"], x=table["col"])
    return table.drop(columns=["row", "col"]).set_index(["y", "x"]).to_xarray().sortby("y", ascending=False)


def _raster(name: str) -> xr.Dataset:
    import rioxarray

    opened: Any = rioxarray.open_rasterio(_path(name), masked=True, band_as_variable=True)
    with opened as raster:
        return raster.load().rename({band: raster[band].attrs["long_name"] for band in raster.data_vars})
