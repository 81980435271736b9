"""Rasters, gaps, graphs and checkpoints as a release stored them. Never write these files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geomrf
from geomrf.io.archive import read_archive

FIXTURES = Path(__file__).with_name("format1")
EXPECTED = json.loads((FIXTURES / "expected_layers.json").read_text())

# These predictions average simulations. A probability from 1,000 independent draws has an error of at most 0.016,
# so the difference of two has 0.022.
SIMULATED = {"latent_binary": 0.1, "latent_counts": 0.1}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_stored_model_gives_what_it_gave(name, tmp_path):
    model, then = geomrf.load(FIXTURES / f"{name}.geomrf"), EXPECTED[name]
    assert model.params_.to_dict() == then["params"] and model.std_errors_.tolist() == then["std_errors"]
    assert model.graph_.n_edges == then["links"]
    if name != "latent_counts":  # The release had two Wald intervals for this model, which disagreed.
        assert model.conf_int().to_numpy() == pytest.approx(np.array(then["intervals"]))
    predicted = np.asarray(model.predict_layer()["prediction"], float).ravel()[:48]
    np.testing.assert_allclose(predicted, np.array(then["prediction"], float), atol=SIMULATED.get(name, 1e-6))
    assert len(model.sample(random_state=0)) > 0 and type(model)._title in str(model.summary())
    if name != "weights":  # It has no geometry.
        model.to_file(tmp_path / "out.gpkg")


@pytest.mark.skipif(
    pd.__version__ < "3", reason="format 1 hashed the types of pandas 3, which wrote these files"
)
@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("BayesianClusterProcess", {}),
        ("SpatialDirichletProcess", {}),
        ("SpatialDirichletProcess_local", {"selection": "local", "n_surfaces": 4}),
    ],
)
def test_a_stored_checkpoint_resumes(file, options, tmp_path):
    """Each checkpoint holds six draws, from the input and the options of that estimator's stored model."""
    name = file.partition("_")[0]
    stored = read_archive(FIXTURES / f"{name}.geomrf", "model")
    path = shutil.copy(FIXTURES / f"{file}.chains", tmp_path)
    before = read_archive(path, "checkpoint")["chains"]
    options = {**stored["options"], **options, "draws": 10, "warmup": 10, "checkpoint": path}
    model = getattr(geomrf, name)(**options).fit(stored["X"], stored["y"])
    assert model.posterior_.sizes["draw"] == 10
    for old, new in zip(before, read_archive(path, "checkpoint")["chains"], strict=True):
        assert new["iteration"] > old["iteration"]
        for key, draws in old["draws"].items():
            np.testing.assert_array_equal(new["draws"][key][: len(draws)], draws)
