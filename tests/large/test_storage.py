"""The file format of saved models."""

import datetime
import decimal
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from libpysal.weights import lat2W

import geomrf
from geomrf.io.archive import read_archive, write_archive
from tests.contract.cases import BY_NAME, assert_identical, each

FIXTURES = Path(__file__).with_name("format1")


def round_trip(value, folder):
    write_archive(folder / "file", "model", {"value": value})
    return read_archive(folder / "file", "model")["value"]


@each()
def test_files_of_format_1_still_open(case, tmp_path):
    """The files and what they gave when they were written. Never write them again."""
    model = geomrf.load(FIXTURES / f"{case.name}.geomrf")
    then = json.loads((FIXTURES / "expected.json").read_text())[case.name]
    assert model.params_.to_dict() == then["params"] and model.std_errors_.tolist() == then["std_errors"]
    predicted = model.predict_layer()[case.main].to_numpy(float)[:10]
    assert predicted == pytest.approx(then["prediction"], rel=1e-6 + 0.2 * case.noise)
    model.to_file(tmp_path / "out.gpkg")
    assert len(model.sample(random_state=0)) > 0 and model._title in str(model.summary())


scalars = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats(allow_nan=False)
    | st.text()
    | st.binary()
    | st.dates()
)


@given(
    st.recursive(scalars, lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(scalars, inner))
)
def test_plain_values_round_trip(tmp_path_factory, value):
    assert round_trip(value, tmp_path_factory.mktemp("plain")) == value


def test_awkward_columns_round_trip(tmp_path):
    table = BY_NAME["Ising"].data().iloc[:3].rename_geometry("shape")
    table = table.assign(
        nullable=pd.array([1, None, 3], "Int64"),
        text=pd.array(["é", None, "'"], "string"),
        mixed=[decimal.Decimal("1.5"), datetime.date(2020, 1, 2), [1, "a"]],
        zoned=pd.date_range("2020", periods=3, tz="Europe/Paris"),
        binned=pd.cut([1, 5, np.nan], 2),
        month=pd.period_range("2020", periods=3, freq="M"),
        wait=pd.to_timedelta([1, 2, None], "D"),
        centre=table.centroid.to_crs(4326),
    ).set_index(["month", "text"])
    back = round_trip(table, tmp_path)
    assert_identical(back, table)
    assert back.geometry.name == "shape" and back.crs == table.crs and back["centre"].crs == 4326


def test_options_round_trip(tmp_path):
    weights, prior, band = round_trip(
        [lat2W(3, 3), scipy.stats.poisson(4), geomrf.DistanceBand(2.5)], tmp_path
    )
    assert np.array_equal(weights.full()[0], lat2W(3, 3).full()[0])
    assert prior.mean() == 4 and band == geomrf.DistanceBand(2.5)


def test_a_value_that_cannot_be_stored_leaves_the_old_file(tmp_path):
    case, path = BY_NAME["Ising"], tmp_path / "model"
    case.fitted.save(path)
    with pytest.raises(ValueError, match="cannot be stored without pickle"):
        case.fit(case.data().assign(odd=object())).save(path)
    assert geomrf.load(path).params_.equals(case.fitted.params_)


def test_truncated_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "model"
    BY_NAME["Ising"].fitted.save(path)
    whole = path.read_bytes()
    flipped = bytes([*whole[:200], whole[200] ^ 255, *whole[201:]])
    for content in (b"", whole[:100], whole[:-30], flipped, b"x,y\n1,2\n"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="not a geomrf model file, or is truncated"):
            geomrf.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "geomrf", "kind": "model", "version": 2}))
    with pytest.raises(ValueError, match="format 2, from a newer geomrf"):
        geomrf.load(path)
    write_archive(path, "checkpoint", {})
    with pytest.raises(ValueError, match="but a checkpoint"):
        geomrf.load(path)
