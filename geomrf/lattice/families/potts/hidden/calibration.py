"""What held-out labels decide: the two temperatures, the discount of the priors and the strength of the smoothing."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax

from geomrf.geometry.labels import Labels
from geomrf.inference.tasks import run_tasks
from geomrf.lattice.families.potts.hidden.classifiers import PixelClassifier
from geomrf.lattice.families.potts.hidden.scene import Patch, Sampling, Scene
from geomrf.lattice.families.potts.hidden.smoothing import Smoother, floored_log

N_FOLDS = 5
N_BLOCKS = 25
#: Fewer held-out labels cannot pin a temperature down.
LEAST_LABELS = 30
DISCOUNTS = (0.0, 0.25, 0.5, 0.75, 1.0)
#: The shares of the estimate of beta that are tried in turn, for as long as the log loss falls.
STRENGTHS = (0.7, 0.5, 0.3, 0.15, 0.0)
#: Messages from beyond the margin have little effect on a label.
_WINDOWS = Sampling(most=500_000, side=12, margin=6)
_MOST_LABELS = 20_000
_PIXEL_TEMPERATURES = (0.02, 50.0)  # Scores and boosted probabilities can be far too flat.
_TEMPERATURES = (1.0, 50.0)  # Loops and correlated errors only ever add confidence.

#: From features and their codes to a classifier. It can be pickled.
Trainer = Callable[[np.ndarray, np.ndarray], PixelClassifier]


class HeldOut(NamedTuple):
    """The sites around the labels, each classified without the labels of its own block."""

    patch: Patch
    probabilities: np.ndarray
    #: The sites of the patch whose labels are scored, and those labels.
    sites: np.ndarray
    codes: np.ndarray


def hold_out(
    scene: Scene,
    labels: Labels,
    features: np.ndarray,
    classifier: PixelClassifier,
    train: Trainer | None,
    rng: np.random.Generator,
    n_jobs: int | None,
    show: bool | str,
) -> HeldOut:
    """Cross-validate by spatial block. Without ``train``, the ``classifier`` has seen none of the labels."""
    patch = scene.sample(_WINDOWS, rng, labels.positions)
    codes = np.where(patch.core, labels.at(patch.lattice.positions), -1)
    if train is None:
        probabilities = classifier.probabilities(patch.features)
    else:
        positions = np.concatenate([labels.positions, patch.lattice.positions])
        folds = scene.blocks(labels.positions, positions, N_BLOCKS, rng) % N_FOLDS
        label_folds, folds = np.split(folds, [len(labels.positions)])
        tasks = [
            (features[label_folds != fold], labels.codes[label_folds != fold], patch.features[folds == fold])
            for fold in range(N_FOLDS)
        ]
        results = run_tasks(
            partial(_classify, train), tasks, n_jobs=n_jobs, show=show, description="Calibrating"
        )
        probabilities = np.empty((len(labels.classes), len(folds)), np.float32)
        for fold, ((_, taught, own), result) in enumerate(zip(tasks, results, strict=True)):
            probabilities[:, folds == fold] = classifier.probabilities(own) if result is None else result
            # A class that the fold was not taught says nothing about a classifier that knows it.
            codes[(folds == fold) & ~np.isin(codes, [] if result is None else taught)] = -1
    sites = np.sort(rng.permutation(np.flatnonzero(codes >= 0))[:_MOST_LABELS])
    return HeldOut(patch, probabilities, sites, codes[sites])


def _classify(train: Trainer, task: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray | None:
    features, codes, others = task
    if not len(others) or len(np.unique(codes)) < 2:
        return None
    try:
        return train(features, codes).probabilities(others)
    except (
        ValueError,
        np.linalg.LinAlgError,
    ):  # It took all the labels, so this fold has too few of some class.
        return None


def pixel_temperature(held: HeldOut) -> float:
    """The temperature that calibrates the classifier."""
    return _best_temperature(floored_log(held.probabilities[:, held.sites]), held.codes, _PIXEL_TEMPERATURES)[
        0
    ]


class _Trial(NamedTuple):
    loss: float
    smoother: Smoother
    log_beliefs: np.ndarray


def calibrate(smoother: Smoother, held: HeldOut, may_weaken: bool) -> tuple[Smoother, np.ndarray]:
    """The smoother of least log loss, and its probabilities for the labels.

    Patches of correlated errors pass for patches of classes, and inflate the estimate of beta. So the smoothing
    may be weaker than that, but never stronger: labels from inside polygons would reward any amount of it.
    """

    @cache
    def trial(discount: float, strength: float) -> _Trial:
        own = smoother._replace(discount=discount, beta=strength * smoother.beta)
        beliefs = own.log_beliefs(held.patch.lattice, held.probabilities)[:, held.sites]
        temperature, loss = _best_temperature(beliefs, held.codes, _TEMPERATURES)
        return _Trial(loss, own._replace(temperature=temperature), beliefs)

    def best_at(strength: float) -> _Trial:
        return min((trial(discount, strength) for discount in DISCOUNTS), key=lambda one: one.loss)

    best, strength = best_at(1.0), 1.0
    for weaker in STRENGTHS if may_weaken else ():
        if trial(best.smoother.discount, weaker).loss >= trial(best.smoother.discount, strength).loss:
            break
        strength = weaker
    best = best_at(strength)
    return best.smoother, np.exp(log_softmax(best.log_beliefs / best.smoother.temperature, axis=0))


def validation_table(held: HeldOut, smoothed: np.ndarray) -> pd.DataFrame:
    """The accuracy and the log loss on the held-out labels, before and after smoothing."""
    pixel = np.exp(log_softmax(floored_log(held.probabilities[:, held.sites]), axis=0))
    rows = {
        name: {
            "accuracy": float(np.mean(probabilities.argmax(axis=0) == held.codes)),
            "log_loss": float(-np.log(probabilities[held.codes, np.arange(len(held.codes))] + 1e-30).mean()),
            "n_labels": len(held.codes),
        }
        for name, probabilities in (("classifier", pixel), ("smoothed", smoothed))
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _best_temperature(
    scores: np.ndarray, codes: np.ndarray, limits: tuple[float, float]
) -> tuple[float, float]:
    """Temperature scaling (Guo et al. 2017), and its log loss.

    One further label of an unknown class is spread over the sites, as by Platt (1999), so that a few labels
    that are all classified rightly do not claim certainty.
    """
    scores = scores.astype(float)
    doubt = 1 / (len(codes) + 1)

    def loss(log_temperature: float) -> float:
        logs = log_softmax(scores / np.exp(log_temperature), axis=0)
        return -(1 - doubt) * logs[codes, np.arange(len(codes))].mean() - doubt * logs.mean()

    best = minimize_scalar(loss, bounds=np.log(limits), method="bounded", options={"xatol": 1e-3})
    return float(np.exp(best.x)), float(best.fun)
