"""Reading labels of several classes, and writing them as class rasters."""

import json
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st

import geomrf
from geomrf.geometry.classes import Legend, read_classes
from tests.layers import raster

NAMES = ["open water", 'forêt "<b>"', "town"]


def class_map(legend):
    values = np.random.default_rng(0).choice([*legend.values, np.nan], (9, 11)).astype(np.float32)
    return raster(cover=values)["cover"].assign_attrs(legend.attrs)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.one_of(st.none(), st.integers(-3, 120)), min_size=1, max_size=30),
    st.sampled_from([float, "Int64", str]),
)
def test_whole_numbers_are_classes_in_their_own_order(values, dtype):
    column = pd.Series(values, dtype="Int64")
    codes, classes = read_classes(column.astype("string" if dtype is str else dtype))
    assert list(map(int, classes)) == sorted(set(values) - {None})
    assert [None if np.isnan(code) else int(classes[int(code)]) for code in codes] == values


def test_text_ignores_case_and_a_categorical_keeps_its_order():
    codes, classes = read_classes(pd.Series(["oak", " Oak", "oak", "NA", "none", "ash", ""]))
    assert classes == ["ash", "none", "oak"]
    assert np.array_equal(codes, [2, 2, 2, np.nan, 1, 0, np.nan], equal_nan=True)
    assert read_classes(pd.Series(pd.Categorical([1, 3], categories=[3, 2, 1])))[1] == [3, 1]
    with pytest.raises(ValueError, match="'elm'.*classes are 'ash'"):
        read_classes(pd.Series(["elm"]), classes)


@pytest.mark.parametrize("values", [[0.5, 1.5], np.arange(256), np.arange(100_000)])
def test_measurements_are_refused(values):
    with pytest.raises(ValueError, match="'red' has .* looks continuous"):
        read_classes(pd.Series(values, name="red"))


@pytest.mark.parametrize(("classes", "dtype"), [(NAMES, "uint8"), ([0, 41, 255], "uint16")])
@pytest.mark.parametrize("chunks", [None, 4])
def test_a_class_map_is_written_as_integers_with_colours(classes, dtype, chunks, tmp_path):
    legend = Legend.of(classes)
    cover = class_map(legend)
    geomrf.write(cover.chunk(chunks) if chunks else cover, tmp_path / "cover.tif")
    with rasterio.open(tmp_path / "cover.tif") as file:
        assert file.dtypes == (dtype,)
        assert np.array_equal(file.read(1, masked=True).astype(float).filled(np.nan), cover, equal_nan=True)
        assert ["#" + bytes(file.colormap(1)[value][:3]).hex() for value in legend.values] == legend.colours
        assert list(json.loads(file.tags()["geomrf_classes_cover"]).values()) == list(map(str, classes))


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs (Debian: gdal-bin)")
def test_gdal_reads_the_names(tmp_path):
    geomrf.write(class_map(Legend.of(NAMES)), tmp_path / "cover.tif")
    done = subprocess.run(["gdalinfo", "-json", tmp_path / "cover.tif"], capture_output=True, check=True)
    assert json.loads(done.stdout)["bands"][0]["categories"] == ["", *NAMES] and not done.stderr


def test_a_legend_that_no_longer_fits_never_rounds_values(tmp_path):
    cover = class_map(Legend.of(NAMES))
    halved = cover.copy(data=cover.values / 2)
    geomrf.write(halved, tmp_path / "half.tif")
    with rasterio.open(tmp_path / "half.tif") as file:
        assert np.array_equal(file.read(1), halved, equal_nan=True)
    with pytest.raises(ValueError, match="legend lacks"):
        geomrf.write(halved.chunk(4), tmp_path / "lazy.tif")


def test_cells_in_a_geopackage_get_their_names(tmp_path):
    geomrf.write(class_map(Legend.of(NAMES)), tmp_path / "cover.gpkg")
    read = gpd.read_file(tmp_path / "cover.gpkg")
    assert read["cover_name"].tolist() == [NAMES[int(value) - 1] for value in read["cover"]]
