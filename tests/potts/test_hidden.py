"""`HiddenPotts` in its three uses."""

import pickle
import zipfile
from functools import cache

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import RandomForestClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import geomrf
from geomrf.geometry.labels import read_labels
from geomrf.geometry.sites import as_sites
from geomrf.lattice.families.potts.hidden import calibration, scene
from tests.layers import CELL, CRS, NORTH, WEST, cells, raster

BETA, SIDE = 0.9, 90
MEANS = np.array([[0.0, 0.0], [1.5, 1.5], [3.0, -0.5]])
NAMES = np.array(["crops", "forest", "open water"])


@cache
def hidden():
    """The classes, and two bands with independent errors."""
    params = {"1:intercept": 0, "2:intercept": 0, "beta": BETA}
    blank = raster(cover=np.zeros((SIDE, SIDE)))
    truth = geomrf.Potts().sample(blank, params=params, random_state=0)["sample_0"].values.astype(int)
    return truth, MEANS[truth] + np.random.default_rng(0).normal(size=(SIDE, SIDE, 2))


def image(share=0.1):
    truth, bands = hidden()
    labelled = np.random.default_rng(1).random(truth.shape) < share
    return raster(
        red=bands[..., 0].copy(), green=bands[..., 1].copy(), training=np.where(labelled, truth, np.nan)
    )


def exact_probabilities():
    chances = softmax(-0.5 * np.sum((hidden()[1][..., None, :] - MEANS) ** 2, axis=-1), axis=-1)
    return raster(**dict(zip(NAMES, np.moveaxis(chances, -1, 0), strict=True)))


def fit(X, y=None, **options):
    return geomrf.HiddenPotts(**{"random_state": 0, "progress": False, **options}).fit(X, y)


def accuracy(model, first=0):
    return np.mean(model.predict().values == hidden()[0] + first)


def best_by_pixel():
    return np.mean(exact_probabilities().to_dataarray().values.argmax(axis=0) == hidden()[0])


@cache
def forest():
    return fit(image(), "training", classifier=RandomForestClassifier(15, min_samples_leaf=5))


@pytest.mark.parametrize("use", ["probabilities", "mixture", "gaussian"])
def test_beta_is_recovered_and_the_map_improves(use):
    model = {
        "probabilities": lambda: fit(exact_probabilities()),
        "mixture": lambda: fit(image()[["red", "green"]], n_classes=3),
        "gaussian": lambda: fit(image(0.3), "training"),
    }[use]()
    assert model.converged_ and abs(model.params_["beta"] - BETA) < 3.5 * model.std_errors_["beta"] < 0.15
    assert accuracy(model, first=use != "gaussian") > best_by_pixel() + 0.03
    assert model.check(39).passed
    if use != "probabilities":  # Each class has at least 700 sites.
        assert model.means_.to_numpy() == pytest.approx(MEANS, abs=4 / np.sqrt(700))


def test_without_dependence_the_classifier_keeps_its_probabilities_and_priors():
    X = exact_probabilities().clip(0.01, None)
    X["forest"] *= 9
    X = X / X.to_dataarray().sum("variable")
    smoothed = fit(X, beta=0).predict_proba()
    assert smoothed.values == pytest.approx(X.to_dataarray().transpose(..., "variable").values, abs=2e-3)


def test_unequal_shares_are_not_taken_for_dependence():
    rng = np.random.default_rng(0)
    band = 3 * (rng.random((70, 70)) < 0.2) + rng.normal(size=(70, 70))
    model = fit(raster(band=band), n_classes=2)
    assert model.params_["beta"] < 3.5 * model.std_errors_["beta"] < 0.2
    assert model.predict_layer()["probability_2"].mean() == pytest.approx(0.2, abs=4 * 0.5 / 70)


@pytest.mark.parametrize(
    "classifier",
    [make_pipeline(StandardScaler(), KNeighborsClassifier(1)), RidgeClassifier()],
    ids=["certain", "scores"],
)
def test_any_classifier_is_calibrated_on_labels_that_it_has_not_seen(classifier):
    model, truth = fit(image(), "training", classifier=classifier), hidden()[0]
    pixel = (
        model.classifier_.predict(image()[["red", "green"]].to_dataframe()[["red", "green"]]) == truth.ravel()
    )
    table, error = model.validation_, 4 * 0.5 / np.sqrt(model.validation_["n_labels"].max())
    assert table["accuracy"].tolist() == pytest.approx([pixel.mean(), accuracy(model)], abs=error)
    assert (
        accuracy(model) > pixel.mean() + 2 * 0.5 / SIDE
        and -model.score(image(), truth) < table["log_loss"].max()
    )
    assert model.predict_proba().max("class").mean() == pytest.approx(accuracy(model), abs=error)
    assert not hasattr(classifier, "classes_")


def test_labels_are_held_out_by_block():
    """From its place alone, a site's class is plain beside a label and a guess far from any."""
    row, column = np.indices((60, 60))
    squares = np.random.default_rng(0).integers(2, size=(20, 20))[row // 3, column // 3]
    X = raster(row=row, column=column, training=squares)
    model = fit(X, "training", classifier=KNeighborsClassifier(1), beta=0)
    assert model.validation_.loc["classifier", "accuracy"] < 0.7


def test_a_trained_classifier_needs_no_labels():
    truth, bands = hidden()
    trained = LinearDiscriminantAnalysis().fit(bands.reshape(-1, 2), NAMES[truth.ravel()])
    model = fit(image()[["red", "green"]], classifier=trained, beta=BETA)
    assert model.classes_.tolist() == NAMES.tolist() and accuracy(model, 1) > best_by_pixel() + 0.03


def test_bands_of_probabilities_are_matched_to_labels_by_name_or_in_order():
    truth = hidden()[0]
    percent = (100 * exact_probabilities()[list(NAMES[::-1])]).round()
    named = fit(percent, np.where(truth < 2, np.char.upper(NAMES)[truth], None), beta=BETA)
    assert named.classes_.tolist() == ["CROPS", "FOREST", "open water"]
    cube = exact_probabilities().to_dataarray("band").assign_coords(band=[1, 2, 3])
    assert accuracy(fit(cube, image()["training"], beta=BETA)) > best_by_pixel()
    with pytest.raises(ValueError, match="Name each band after its class"):
        fit(percent, np.where(truth, "forest", "town"))


@pytest.mark.parametrize("neighbors", ["rook", "queen"])
@pytest.mark.filterwarnings("ignore::geomrf.FitWarning")  # A large beta carries any seam further.
def test_tiles_threads_chunks_and_tables_give_the_same_map(neighbors, monkeypatch):
    X = image()
    X["red"][:30, :35] = X["green"][:30, :35] = np.nan  # Some tiles are blank.
    model = fit(X, "training", neighbors=neighbors, beta=2.5)
    whole = model.predict_layer()
    assert whole["prediction"].isnull().equals(X["red"].isnull())
    monkeypatch.setattr(scene, "_TILE", 13)
    lazy = model.set_params(n_jobs=2).predict_layer(X.chunk(25))
    assert lazy["entropy"].chunks
    for other in (model.predict_layer(X), lazy):
        xr.testing.assert_allclose(other, whole, rtol=0, atol=1e-5)
    table = model.predict_layer(cells(X))
    assert table["entropy"].to_numpy() == pytest.approx(
        whole["entropy"].values.ravel(), abs=1e-5, nan_ok=True
    )
    assert model.score(X.chunk(25)) == pytest.approx(model.score(X))


def test_a_large_raster_is_fitted_on_windows_that_miss_its_nodata(monkeypatch):
    monkeypatch.setattr(calibration, "_WINDOWS", calibration._WINDOWS._replace(most=20_000))
    padded = {
        name: np.pad(band, ((70, 200), (300, 3)), constant_values=np.nan) for name, band in image().items()
    }
    model, chunked, small = (
        fit(X, "training") for X in (raster(**padded), raster(**padded).chunk(150), image())
    )
    assert model.params_.equals(chunked.params_) and model.validation_.equals(chunked.validation_)
    assert abs(model.params_["beta"] - small.params_["beta"]) < 2 * small.std_errors_["beta"]
    assert model.validation_.loc["smoothed", "accuracy"] == pytest.approx(
        accuracy(small), abs=4 * 0.4 / np.sqrt(400)
    )


def test_labels_that_share_a_name_with_a_band_do_not_remove_it():
    X = image()
    for bands, y in ((X, X["training"]), (X[["red", "green"]], X["training"].rename("red"))):
        assert fit(bands, y, beta=0).means_.columns.tolist() == ["red", "green"]


def test_a_class_with_one_label_is_kept():
    X = image()
    X["red"][40:46, 40:46] = 20 + X["red"][40:46, 40:46] / 4
    X["training"][40:46, 40:46] = np.nan
    X["training"][42, 42] = 9
    predicted = fit(X, "training", beta=BETA).predict()
    assert (predicted[40:46, 40:46] == 9).all() and (predicted == 9).sum() == 36


def box(column, row, width, height):
    return shapely.box(
        WEST + column * CELL,
        NORTH - (row + height) * CELL,
        WEST + (column + width) * CELL,
        NORTH - row * CELL,
    )


@pytest.mark.parametrize("table", [False, True])
def test_labels_from_shapes_in_another_crs(table):
    X = raster(band=np.zeros((6, 8)))
    shapes = [
        box(-2, -1, 4, 3),
        box(1, 1, 2, 1),
        box(5.1, 3.1, 0.2, 0.2),
        box(7, 5, 1, 1).centroid,
        box(20, 0, 1, 1),
    ]
    layer = gpd.GeoDataFrame({"cover": ["a", "b", "b", "c", "c"]}, geometry=shapes, crs=CRS).to_crs(4326)
    sites = as_sites(cells(X) if table else X.sortby("y"))
    with (
        pytest.warns(geomrf.DataWarning, match="shapes 4 of y lie on none"),
        pytest.warns(match="1 .* different classes"),
    ):
        labels = read_labels(sites, layer)
    assert dict(zip(labels.positions, labels.codes, strict=True)) == {0: 0, 1: 0, 8: 0, 10: 1, 29: 1, 47: 2}
    with pytest.raises(ValueError, match="one column"):
        read_labels(sites, layer.assign(id=0))
    with pytest.raises(ValueError, match="Check the CRS"):
        read_labels(sites, layer.iloc[4:])


def test_text_labels_reach_the_file_and_the_legend(tmp_path):
    points = cells(image(), points=True).dropna()
    labels = gpd.GeoDataFrame(
        {"cover": NAMES[points["training"].astype(int)]}, geometry=points.geometry.array
    )
    model = fit(image()[["red", "green"]], labels, beta=BETA)
    assert accuracy(model, 1) > best_by_pixel() and "probability_open water" in model.predict_layer()
    model.to_file(tmp_path / "cover.tif")
    with rasterio.open(tmp_path / "cover.tif") as file:
        assert file.dtypes == ("uint8",) and np.array_equal(file.read(1), model.predict()) and file.crs == CRS
    assert [text.get_text() for text in model.plot().axes[1].get_legend().get_texts()] == NAMES.tolist()


@pytest.mark.parametrize("chunks", [None, 50])
def test_a_saved_model_keeps_its_layers_but_not_its_classifier(chunks, tmp_path):
    X = image().chunk(chunks) if chunks else image()
    model = fit(X, "training", classifier=RandomForestClassifier(5), beta=BETA) if chunks else forest()
    model.save(tmp_path / "first")
    geomrf.load(tmp_path / "first").save(tmp_path / "again")
    loaded = geomrf.load(tmp_path / "again")
    assert all(name.endswith((".json", ".npy")) for name in zipfile.ZipFile(tmp_path / "again").namelist())
    xr.testing.assert_identical(loaded.predict_layer(X).compute(), model.predict_layer().compute())
    xr.testing.assert_identical(loaded.sample(n_sweeps=5), model.sample(n_sweeps=5))
    assert str(loaded.summary()) == str(model.summary()) and "RandomForest" in str(loaded.summary())
    with pytest.raises(ValueError, match="cannot classify other data"):
        loaded.predict(X + 1)
    with pytest.raises(ValueError, match="only the description"):
        loaded.fit(X, "training")
    assert pickle.loads(pickle.dumps(model)).predict(X + 1).notnull().all()


def test_the_seed_reaches_the_classifier():
    again = fit(image(), "training", classifier=RandomForestClassifier(15, min_samples_leaf=5), n_jobs=2)
    xr.testing.assert_identical(again.predict_layer(), forest().predict_layer())


def test_samples_follow_the_probabilities():
    model = fit(exact_probabilities(), beta=0.5)
    draws = model.sample(n_samples=60, n_sweeps=15).to_dataarray()
    chance = model.predict_layer()["probability_forest"]
    # Twice the binomial variance leaves room for the loops that belief propagation ignores, and for little else.
    assert (((draws == 2).mean("variable") - chance) ** 2).mean() < 2 * (chance * (1 - chance)).mean() / 60


def test_correlated_errors_are_noticed_and_labels_mend_them():
    truth, bands = hidden()
    errors = (bands - MEANS[truth])[:30, :30].repeat(3, axis=0).repeat(3, axis=1)
    X = raster(red=MEANS[truth, 0] + errors[..., 0], green=MEANS[truth, 1] + errors[..., 1])
    trained = LinearDiscriminantAnalysis().fit(bands.reshape(-1, 2), truth.ravel())
    with pytest.warns(geomrf.FitWarning, match="correlation of neighbours' errors"):
        model = fit(X, classifier=trained)
    assert not model.check(19).passed
    own = trained.predict_log_proba((MEANS[truth] + errors).reshape(-1, 2))[
        np.arange(truth.size), truth.ravel()
    ]
    labelled = fit(X, image()["training"], classifier=FrozenEstimator(trained))
    assert (
        labelled.params_["beta"] > labelled._details.smoother.beta
    )  # Patches of errors inflate the estimate.
    assert labelled.score(X, truth) > own.mean()


@pytest.mark.filterwarnings("ignore:The model does not fit")
def test_doubtful_fits_warn():
    X, truth = image(), hidden()[0]
    few = np.where(np.arange(truth.size).reshape(truth.shape) % 401 == 0, truth, np.nan)
    certain = exact_probabilities() == exact_probabilities().to_dataarray().max("variable")
    specks = np.random.default_rng(0).permutation(truth.size).reshape(truth.shape)
    for words, bands, y, beta in [
        ("could be held out", X[["red", "green"]], few, 1),
        ("are 0 or 1", certain.astype(float), None, 1),
        ("what guessing gives", exact_probabilities(), (X["training"] + 1) % 3, 0),
        (
            "lowers the accuracy",
            raster(**{name: X[name].values.ravel()[specks] for name in X}),
            "training",
            3,
        ),
        (
            "lack some band",
            X.assign(red=X["red"].where(truth > 0), training=X["training"].where(truth > 0)),
            "training",
            1,
        ),
        ("Most cells have the label 0", X.fillna(0), "training", 0),
    ]:
        with pytest.warns(geomrf.GeomrfWarning) as caught:
            fit(bands, y, beta=beta)
        assert any(words in str(one.message) for one in caught), words


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (None, {"covariates": ["red", "green"]}, "Give training labels"),
        ("red", {}, "looks continuous"),
        ("training", {"covariates": ["red", "training"]}, "holds the labels"),
        ("training", {"n_classes": 4}, "n_classes is 4"),
        ("training", {"beta": -1}, "beta"),
        ("training", {"classifier": LinearRegression()}, "scikit-learn classifier"),
        ("training", {"classifier": RandomForestClassifier}, "an instance"),
        (None, {"covariates": ["red", "green"], "classifier": "precomputed"}, "negative"),
    ],
)
def test_bad_input_is_refused(y, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fit(image(), y, **options)
