"""Exported files, read back with GDAL's own programs."""

import json
import shutil
import subprocess

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rioxarray
import shapely

import geomrf
from tests.contract.cases import each
from tests.layers import survey

NAME = 'pente "é" <b>$x^$ 土'
gdal = pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs GDAL's programs (Debian: gdal-bin)")


def run(*command, text=None):
    done = subprocess.run(
        list(map(str, command)), input=text, capture_output=True, encoding="utf-8", check=True
    )
    assert not done.stderr
    return done.stdout


@gdal
@each(where=lambda case: not case.has_classes)
def test_a_geotiff_has_its_values_at_the_right_places(case, tmp_path):
    path = tmp_path / "a map é.tif"
    model = case.fit(
        survey(10, 12).sortby("y").transpose("x", "y") if case.kind == "lattice" else None, covariates=[]
    )
    model.to_file(path)
    info = json.loads(run("gdalinfo", "-json", path))
    assert (
        info["stac"]["proj:epsg"] == 32633 and info["metadata"]["IMAGE_STRUCTURE"]["COMPRESSION"] == "DEFLATE"
    )
    assert json.loads(info["metadata"][""]["geomrf_params"]) == model.params_.to_dict()
    assert info["metadata"][""]["geomrf_version"] == geomrf.__version__
    assert all(
        b["block"] == [256, 256] and b["noDataValue"] == "NaN" and "Float" in b["type"] for b in info["bands"]
    )

    layer = model.predict_layer(**({} if case.kind == "lattice" else {"resolution": info["geoTransform"][1]}))
    places = layer[case.main].to_dataframe().dropna().reset_index().sample(30, random_state=0)
    band = [b["description"] for b in info["bands"]].index(case.main) + 1
    text = "".join(f"{x} {y}\n" for x, y in zip(places["x"], places["y"], strict=True))
    found = run("gdallocationinfo", "-valonly", "-geoloc", "-b", band, path, text=text)
    assert np.array(found.split(), float) == pytest.approx(places[case.main], rel=1e-6)


@gdal
@each()
def test_a_geopackage_keeps_every_column_and_id_at_the_right_place(case, tmp_path):
    X = case.data().sample(frac=1, random_state=0)
    X = X.assign(fid=7, geom=NAME, Note="upper", note="lower", PREDICTION=-1.0)
    model, path = case.fit(X), tmp_path / "a map é.gpkg"
    model.to_file(path, layer=NAME)
    report = run("ogrinfo", "-so", path, NAME)
    assert (
        f"Feature Count: {len(X)}" in report and 'ID["EPSG",32633]' in report and "geomrf_params=" in report
    )
    features = json.loads(run("ogr2ogr", "-f", "GeoJSON", "/vsistdout/", path, NAME))
    read, layer = gpd.GeoDataFrame.from_features(features), model.predict_layer()
    assert read["index"].tolist() == X.index.tolist()
    assert shapely.equals_exact(read.geometry.to_numpy(), X.geometry.to_numpy(), 1e-6).all()
    assert read[case.main].to_numpy() == pytest.approx(layer[case.main])
    assert {7, NAME, "upper", "lower", -1.0} <= set(read.iloc[0])


@each()
def test_existing_files_and_layers_are_kept(case, tmp_path):
    path, model = tmp_path / "out.gpkg", case.fitted
    case.data().to_file(path, layer="mine")
    for options in ({}, {"layer": "MINE"}):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            model.to_file(path, **options)
    model.to_file(path, layer="fit")
    model.to_file(path, layer="fit", overwrite=True)
    assert gpd.read_file(path, layer="mine").equals(case.data())
    assert len(gpd.read_file(path, layer="fit")) == len(case.data())
    with pytest.raises(ValueError, match="gpkg"):
        model.to_file(tmp_path / "out.shp")
    assert [file.name for file in tmp_path.iterdir()] == ["out.gpkg"]


@each(where=lambda case: case.covariates)
@pytest.mark.filterwarnings("ignore:Glyph")
def test_names_are_text(case, tmp_path):
    model = case.fit(case.data().rename(columns={"slope": NAME}), covariates=[NAME])
    assert NAME in str(model.summary()) and "<b>$" not in model.summary()._repr_html_()
    model.plot().savefig(tmp_path / "plot.png", dpi=20)
    model.save(tmp_path / "model")
    assert geomrf.load(tmp_path / "model").params_.equals(model.params_)


@each("lattice")
def test_a_raster_goes_into_a_geopackage_as_cells(case, tmp_path):
    case.fit(survey(10, 12)).to_file(tmp_path / "cells.gpkg")
    read = gpd.read_file(tmp_path / "cells.gpkg")
    assert read.geom_equals(case.data()).all()
    assert read[case.main].to_numpy() == pytest.approx(case.fitted.predict_layer()[case.main])


def test_a_failed_write_leaves_the_old_file_whole(tmp_path):
    path, data = tmp_path / "out.tif", survey()
    geomrf.write(data, path)
    with pytest.raises(FileExistsError):
        geomrf.write(data, path)

    def fail(block):
        raise OSError("The disk is full.")

    broken = data["slope"].chunk(5).map_blocks(fail, template=data["slope"].chunk(5))
    with pytest.raises(OSError, match="full"):
        geomrf.write(broken, path, overwrite=True)
    assert np.array_equal(rioxarray.open_rasterio(path), data.to_dataarray())


def test_awkward_columns_are_written(tmp_path):
    table = gpd.GeoDataFrame(geometry=shapely.points([0, 1], 0), crs=4326).assign(
        known=pd.array([True, None], "boolean"),
        half=np.float16(0.5),
        binned=pd.cut([1, 3], [0, 2, 4]),
        soil=pd.Categorical(["clay", None]),
        index=[7, 8],
    )
    geomrf.write(table.set_axis(["a", "b"]), tmp_path / "out.gpkg")
    read = gpd.read_file(tmp_path / "out.gpkg").drop(columns="geometry")
    assert read.iloc[0].to_dict() == {
        "index_2": "a",
        "known": 1,
        "half": 0.5,
        "binned": "(0, 2]",
        "soil": "clay",
        "index": 7,
    }
    assert read.loc[1, ["known", "soil"]].isna().all()
