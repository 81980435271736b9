"""`HiddenPotts` against a random forest and its majority filters, on the North Carolina sample data of GRASS GIS.

The forest is trained on 5% of the cells in one half of the Landsat scene, and scored on all of the other half.
"""

import warnings

import numpy as np
from scipy import ndimage
from sklearn.ensemble import RandomForestClassifier

import geomrf
from geomrf.lattice.families.potts.hidden.smoothing import floored_log
from tests.benchmarks.field_cases import bands

WINDOWS = (3, 5, 7, 9, 11, 15, 21)
HALVES = {"west": slice(None, 244), "east": slice(244, None)}


def compare(trained, scored):
    scene, truth = bands("nc_landsat2000"), bands("nc_landclass96")["band_1"].values
    present = scene.to_dataarray().notnull().all("variable").values
    rng, training = np.random.default_rng(0), np.full(truth.shape, np.nan)
    training[:, HALVES[trained]] = np.where(rng.random(truth.shape) < 0.05, truth, np.nan)[:, HALVES[trained]]
    model = geomrf.HiddenPotts(classifier=RandomForestClassifier(), random_state=0, progress=False)
    model.fit(scene, training)

    tested = np.zeros(truth.shape, bool)
    tested[:, HALVES[scored]] = (present & np.isfinite(truth))[:, HALVES[scored]]
    own = np.full((len(model.classes_), *truth.shape), np.nan, np.float32)
    own[:, present] = model.classifier_.predict_proba(scene.to_dataframe(["y", "x"])[list(scene)].dropna()).T
    cube = model.predict_proba().transpose("class", ...).copy(data=own)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", geomrf.FitWarning)
        unlabelled = geomrf.HiddenPotts(random_state=0, progress=False).fit(cube)

    def accuracy(scores):
        return np.mean(model.classes_[scores[:, tested].argmax(axis=0)] == truth[tested])

    def log_loss(probabilities):
        """Over the classes that the training half has. No method is charged more than the floor for a zero."""
        known = tested & np.isin(truth, model.classes_)
        logs = floored_log(probabilities[:, known])
        return -logs[np.searchsorted(model.classes_, truth[known]), np.arange(known.sum())].mean()

    votes = (own == own.max(axis=0)) * 1.0
    filters = {
        size: accuracy(ndimage.uniform_filter(votes, (0, size, size)) + 1e-4 * own) for size in WINDOWS
    }
    best = max(filters, key=filters.get)
    yield "The forest", accuracy(own), log_loss(own)
    yield f"Its best majority filter, {best} x {best}", filters[best], np.nan
    for words, one in (
        ("`HiddenPotts`", model),
        ("The same from the probabilities, without labels", unlabelled),
    ):
        smoothed = one.predict_proba().transpose("class", ...).values
        yield f"{words} (beta {one.params_['beta']:.1f})", accuracy(smoothed), log_loss(smoothed)


if __name__ == "__main__":
    print("| Trained, scored | Method | Accuracy, % | Log loss |\n" + "| --- " * 4 + "|")
    for halves in (("west", "east"), ("east", "west")):
        for method, share, loss in compare(*halves):
            print(f"| {', '.join(halves)} | {method} | {100 * share:.1f} | {loss:.3f} |", flush=True)
