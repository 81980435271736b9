"""Tables as GDAL can write them, with every column, id and type kept."""

import datetime
import decimal
import numbers

import geopandas as gpd
import numpy as np
import pandas as pd

#: Beyond this a float does not hold every whole number.
_EXACT_INTEGERS = 2**53
_INTEGERS = range(-(2**63), 2**63)


def attribute_table(layer: pd.DataFrame) -> pd.DataFrame:
    """The index as columns, column names that differ in more than case as SQLite requires, and plain types."""
    active = layer.active_geometry_name if isinstance(layer, gpd.GeoDataFrame) else None
    if active not in layer.columns:
        active = None
    items = [(str(name), column) for name, column in layer.items() if active is None or name != active]
    ids = _index_columns(layer.index)
    columns: dict[str, pd.Series] = {}
    reserved = {name.lower() for name, _ in items + ids}
    taken = set()
    for name, column in items + ids:
        if name.lower() in taken:
            name = unused(name, reserved)
            reserved.add(name.lower())
        taken.add(name.lower())
        columns[name] = _plain(column.reset_index(drop=True))
    names = list(columns)
    table = pd.DataFrame(columns, index=range(len(layer)))[names[len(items) :] + names[: len(items)]]
    if active is None:
        return table
    geometry = unused("geometry", reserved)
    return gpd.GeoDataFrame(table.assign(**{geometry: layer.geometry.array}), geometry=geometry)


def unused(name: str, used: set[str]) -> str:
    """The first of ``name``, ``name_2``, ... whose lower case is not in ``used``."""
    candidates = (name if number == 1 else f"{name}_{number}" for number in range(1, len(used) + 2))
    return next(candidate for candidate in candidates if candidate.lower() not in used)


def _index_columns(index: pd.Index) -> list[tuple[str, pd.Series]]:
    if index.names == [None] and index.equals(pd.RangeIndex(len(index))):
        return []
    unnamed = ["index"] if index.nlevels == 1 else [f"level_{level}" for level in range(index.nlevels)]
    return [
        (unnamed[level] if name is None else str(name), index.get_level_values(level).to_series())
        for level, name in enumerate(index.names)
    ]


def _plain(column: pd.Series) -> pd.Series:
    """A column of a NumPy or nullable type. pyogrio writes any other as text."""
    dtype = column.dtype
    if isinstance(dtype, gpd.array.GeometryDtype):
        return gpd.GeoSeries(column).to_wkt(rounding_precision=-1)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return _plain(column.astype(dtype.newbyteorder("=")))
    if isinstance(dtype, pd.SparseDtype):
        return _plain(column.sparse.to_dense())
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "biuf":
        name = {"b": "boolean", "i": "Int64", "u": "UInt64", "f": "Float64"}[dtype.kind]
        return _plain(pd.Series(column.to_numpy(object, na_value=None), dtype=name))
    if isinstance(dtype, pd.CategoricalDtype | pd.ArrowDtype) or dtype == np.dtype(object):
        return _by_values(column)
    if dtype.kind == "u" and dtype.itemsize == 8:  # SQLite's integers are signed.
        return _by_values(column) if (column >= _INTEGERS.stop).any() else column.astype("Int64")
    if isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize not in (4, 8):
        return column.astype("float32" if dtype.itemsize < 4 else "float64")
    if dtype.kind in "mc" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column.astype(str).where(column.notna())
    return column


def _by_values(column: pd.Series) -> pd.Series:
    """Python objects in the one type that holds them all, or else as text."""
    if isinstance(column.dtype, pd.CategoricalDtype):  # Integers with gaps would pass through floats.
        column = pd.Series(
            np.append(column.cat.categories.to_numpy(object), np.array([None]))[column.cat.codes],
            dtype=object,
        )
    absent = column.isna().to_numpy()
    values = [None if gap else value for value, gap in zip(column, absent, strict=True)]
    present = [value for value in values if value is not None]
    kinds = set(map(type, present))

    def all_are(*accepted: type) -> bool:
        return bool(kinds) and all(issubclass(kind, accepted) for kind in kinds)

    if all_are(bool, np.bool_):
        return pd.Series(values, dtype="boolean")
    if all_are(numbers.Real, decimal.Decimal):
        large = any(abs(value) > _EXACT_INTEGERS for value in present)
        whole = all_are(numbers.Integral) or (
            large
            and all_are(numbers.Integral, decimal.Decimal)
            and all(_is_whole(value) for value in present)
        )
        if not whole:
            return pd.Series([np.nan if value is None else float(value) for value in values])
        if all(int(value) in _INTEGERS for value in present):
            return pd.Series([None if value is None else int(value) for value in values], dtype="Int64")
    if all_are(datetime.datetime) and len(zones := {str(value.tzinfo) for value in present}) == 1:
        return pd.Series(values)
    if all_are(datetime.datetime) and "None" not in zones:
        return pd.to_datetime(pd.Series(values, dtype=object), utc=True)
    if kinds == {datetime.date}:
        return pd.Series(np.array(values, "datetime64[ms]"))
    return pd.Series([None if value is None else _text(value) for value in values], dtype=object)


def _is_whole(value: decimal.Decimal | int) -> bool:
    return not isinstance(value, decimal.Decimal) or (
        value.is_finite() and value == value.to_integral_value()
    )


def _text(value: object) -> str:
    # NumPy abbreviates a long array.
    return str(value.tolist() if isinstance(value, np.ndarray) else value)
