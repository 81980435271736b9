"""Models that a release stored from input which is now read otherwise. Never write these files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import geomrf
from geomrf.io.archive import read_archive

FIXTURES = Path(__file__).with_name("first_edition")
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::geomrf.GeomrfWarning")


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_keeps_its_reading_of_the_input(name, tmp_path):
    path, then = FIXTURES / f"{name}.geomrf", EXPECTED[name]
    X = read_archive(path, "model")["X"]
    geomrf.load(path).save(tmp_path / "again")
    for model in (geomrf.load(path), geomrf.load(tmp_path / "again")):
        for layer in (model.predict_layer(), model.predict_layer(X)):
            np.testing.assert_allclose(layer["prediction"], then["prediction"], atol=1e-6)
        if "links" in then:
            assert model.graph_.n_edges == then["links"]


def test_stored_chains_go_on_with_their_order_of_the_replicates(tmp_path):
    stored = read_archive(FIXTURES / "day_first.geomrf", "model")
    extended = geomrf.load(FIXTURES / "day_first.geomrf").extend(4)
    options = {
        **stored["options"],
        "draws": 8,
        "checkpoint": shutil.copy(FIXTURES / "day_first.chains", tmp_path),
    }
    resumed = geomrf.SpatialDirichletProcess(**options).fit(stored["X"], stored["y"])
    extended.save(tmp_path / "again")
    for model in (extended, resumed, geomrf.load(tmp_path / "again")):
        assert model._data.replicates.known[0] == "01/01/2021"
        np.testing.assert_allclose(model.predict(stored["X"]), extended.predict(stored["X"]))
