"""The types of what users pass to the point models."""

from collections.abc import Mapping
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr

Points: TypeAlias = gpd.GeoDataFrame | gpd.GeoSeries
#: Where to predict.
Places: TypeAlias = Points | xr.Dataset | xr.DataArray
WindowOption: TypeAlias = shapely.Geometry | gpd.GeoDataFrame | gpd.GeoSeries | str | None
Params: TypeAlias = Mapping[str, float] | pd.Series
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
