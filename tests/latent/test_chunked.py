"""Chunked rasters give what the same rasters give in memory, and are never loaded."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import geomrf
from geomrf.inference.latent import rasters
from geomrf.lattice.families.glm import chunked
from tests.latent.test_estimator import glm, simulated

dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    sizes = rasters.Sizes(whole=900, window=18, tile=28, overlap=12)
    monkeypatch.setattr(rasters, "GAUSSIAN_SIZES", sizes)
    monkeypatch.setattr(rasters, "OTHER_SIZES", sizes)
    monkeypatch.setattr(chunked, "BLOCK_SIDE", 16)
    with dask.config.set(scheduler="synchronous"):
        yield


def cloudy(family):
    X = simulated(family, (36, 40))
    X["response"][14:20, 15:24] = np.nan
    X["response"][:10, :12] = np.nan  # A coast.
    return X


@pytest.mark.parametrize(("family", "options"), [("gaussian", {}), ("binomial", {"missing": "drop"})])
def test_the_fit_and_its_file_are_those_of_the_raster_in_memory(family, options, tmp_path):
    X = cloudy(family)
    whole = glm(family, **options).fit(X, "response")
    model = glm(family, **options).fit(X.chunk(13), "response")
    assert "4 tiles" in " ".join(str(model.summary()).split())
    assert ((model.params_ - whole.params_).abs() < 1e-3 * whole.std_errors_).all()
    assert model.loglik_ == pytest.approx(whole.loglik_) and model.predict_layer().chunks
    model.save(tmp_path / "fit.geomrf")
    geomrf.load(tmp_path / "fit.geomrf").to_file(tmp_path / "fit.tif")
    with rasterio.open(tmp_path / "fit.tif") as file:
        np.testing.assert_allclose(file.read(), whole.predict_layer().to_dataarray(), atol=1e-4)
        assert np.isnan(file.read(1)[:8, :10]).all()
    assert "whole" not in model._memo


def test_new_chunked_data_are_predicted_lazily():
    X = cloudy("poisson")
    model = glm("poisson").fit(X.isel(y=slice(20, None)), "response")
    for new in X, X.drop_vars(["response", "size"]):
        lazy = model.predict_layer(new.chunk(20))
        assert lazy.chunks
        xr.testing.assert_allclose(lazy.compute(), model.predict_layer(new))
    assert model.score(X.chunk(20)) == pytest.approx(model.score(X))


@pytest.mark.parametrize(
    ("value", "message"), [(-1, "must hold counts"), (2.5, "must hold counts"), (9, "more succ")]
)
def test_one_bad_cell_is_found_though_few_are_sampled(value, message, monkeypatch):
    monkeypatch.setattr(chunked, "SAMPLED_CELLS", 30)
    X = cloudy("binomial")
    X["response"][30, 30] = value
    with pytest.raises(geomrf.InputError, match=message):
        glm("binomial").fit(X.chunk(20), "response")
