"""Private copies of a fit's input and options, so that later edits cannot change a fitted model."""

import pickle
from collections.abc import KeysView, Mapping, ValuesView
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geomrf.geometry.bands import is_chunked
from geomrf.geometry.file_masks import with_file_masks

# A smaller raster is cut loose from its file, which may be replaced. A larger one may never be needed whole.
_MOST_LOADED_BYTES = 1e9


def snapshot(value: Any) -> Any:
    """A copy of anything that can be edited in place. Other values, such as functions, are returned as they are."""
    if isinstance(value, xr.Dataset | xr.DataArray):
        own = with_file_masks(value).copy(deep=True)
        return own if is_chunked(own) or own.nbytes > _MOST_LOADED_BYTES else own.load()
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray | set):
        return value.copy()
    if isinstance(value, Mapping):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | KeysView | ValuesView):
        return [item if np.isscalar(item) else snapshot(item) for item in value]
    if isinstance(value, tuple):
        return tuple(map(snapshot, value))
    if any(kind.__module__.startswith("libpysal.weights") for kind in type(value).__mro__):
        return pickle.loads(pickle.dumps(value))  # Several times as fast as deepcopy on its dictionaries.
    return value
