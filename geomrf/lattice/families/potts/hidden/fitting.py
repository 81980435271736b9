"""The fit of `HiddenPotts`: a classifier, then beta, then what the held-out labels decide."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from geomrf._errors import InputError, name_some, warn
from geomrf.base import Estimate
from geomrf.geometry.classes import find_classes
from geomrf.inference.random import stream
from geomrf.lattice.families.potts.hidden import calibration, checks
from geomrf.lattice.families.potts.hidden.calibration import LEAST_LABELS, HeldOut, Trainer
from geomrf.lattice.families.potts.hidden.classifiers import (
    GaussianClasses,
    GivenProbabilities,
    PixelClassifier,
    ScikitClassifier,
    are_probabilities,
    softmax,
)
from geomrf.lattice.families.potts.hidden.dependence import (
    MIXTURE_WINDOWS,
    WINDOWS,
    Dependence,
    estimate_dependence,
)
from geomrf.lattice.families.potts.hidden.problem import Problem, check_bands, classes_of_bands, recoded
from geomrf.lattice.families.potts.hidden.propagation import ROUNDS
from geomrf.lattice.families.potts.hidden.scene import Patch
from geomrf.lattice.families.potts.hidden.smoothing import Smoother

PRECOMPUTED = "precomputed"
_POOLED_SITES = 9  # About as many as decide a site's class once the dependence is strong.
#: Over the number of classes. Divided by their own mean, the tiny probabilities of an absent class would be even odds.
_LEAST_PRIOR = 0.1
_MIXTURE_FLOOR = 1e-30
_CERTAIN = 0.999
# A class has been swallowed if it held this share of the classifier's map, and keeps less than this part of it.
_SIZEABLE_SHARE = 0.05
_SURVIVING_PART = 0.1


class Options(NamedTuple):
    """The estimator's options that a fit uses."""

    classifier: Any
    n_classes: int | None
    beta: float | None
    seed: int
    n_jobs: int | None
    progress: bool | str


class Fitted(NamedTuple):
    """The typed view of ``Estimate.extras``. The names of the fields are part of the file format."""

    #: "classifier", "gaussian", "mixture" or "probabilities".
    use: str
    classes: list[Any]
    #: The fields of the `Smoother`.
    constants: dict[str, Any]
    #: Beta at each iteration.
    path: np.ndarray
    at_limit: bool
    #: The fields of `GaussianClasses`, in the two uses that have them.
    gaussians: tuple[np.ndarray, ...] | None = None
    #: The trained classifier. A file holds None here, and its results on the fitted data in ``probabilities``.
    estimator: Any = None
    probabilities: Any = None
    validation: pd.DataFrame | None = None
    #: The held-out labels as codes, and their smoothed probabilities by class and label.
    held_codes: np.ndarray | None = None
    held_probabilities: np.ndarray | None = None

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        """Those that ``estimate`` holds."""
        return cls(**estimate.extras)

    @property
    def smoother(self) -> Smoother:
        """The constants as one."""
        return Smoother(**self.constants)


class _Trained(NamedTuple):
    use: str
    classifier: PixelClassifier
    classes: list[Any]
    #: What trains it again on other labels, if it has seen these.
    train: Trainer | None = None


def fit(problem: Problem, options: Options) -> Estimate:
    """Fit by the use that the options and the data call for."""
    scene, labels, _ = problem
    is_mixture = options.classifier is None and labels is None and options.n_classes is not None
    patch = scene.sample(MIXTURE_WINDOWS if is_mixture else WINDOWS, stream(options.seed, "windows"))
    check_bands(scene, patch)
    if is_mixture and options.n_classes:
        return _fit_mixture(patch, options.n_classes, options)
    use, classifier, classes, train = _train(problem, patch, options)
    if options.n_classes not in (None, len(classes)):
        raise InputError(
            f"n_classes is {options.n_classes}, but the classes are {name_some(classes)}. Leave it out."
        )
    held = _hold_out(problem, _Trained(use, classifier, classes, train), options)

    probabilities = classifier.probabilities(patch.features)
    smoother = Smoother(
        np.zeros(len(classes)), pixel_temperature=calibration.pixel_temperature(held) if held else 1.0
    )
    log_pixel = smoother.log_pixel(probabilities)
    priors = np.maximum(softmax(log_pixel).mean(axis=1, dtype=float), _LEAST_PRIOR / len(classes))
    smoother = smoother._replace(log_priors=np.log(priors / priors.sum()))
    if options.beta is None:
        found = estimate_dependence(patch, smoother.evidence(log_pixel), None, stream(options.seed, "beta"))
    else:
        found = Dependence(options.beta, 0.0, True, False, np.empty(0), None)
    smoother = smoother._replace(beta=found.beta)

    fitted = Fitted(use, classes, {}, found.path, found.at_limit)
    if isinstance(classifier, GaussianClasses):
        fitted = fitted._replace(gaussians=tuple(classifier))
    if isinstance(classifier, ScikitClassifier):
        fitted = fitted._replace(estimator=classifier.estimator)
    if held is None:
        effect = _design_effect(smoother, patch, probabilities, probabilities.T, options.seed)
        smoother = smoother._replace(temperature=effect, discount=effect**-0.5)
        _review_without_labels(patch, probabilities, smoother, classes)
    else:
        smoother, smoothed = calibration.calibrate(smoother, held, may_weaken=options.beta is None)
        table = calibration.validation_table(held, smoothed)
        _review_validation(held, smoothed)
        fitted = fitted._replace(validation=table, held_codes=held.codes, held_probabilities=smoothed)
    return _as_estimate(fitted._replace(constants=smoother._asdict()), found, options)


def _train(problem: Problem, patch: Patch, options: Options) -> _Trained:
    scene, labels, features = problem
    estimator = options.classifier
    train: Trainer
    if isinstance(estimator, str) or (estimator is None and are_probabilities(patch.features)):
        if len(scene.names) < 2:
            raise InputError("Give a band of probabilities for each class, also where there are only two.")
        return _Trained("probabilities", GivenProbabilities(), classes_of_bands(scene, labels))
    if labels is None and hasattr(estimator, "classes_"):
        classes = find_classes(pd.Series(estimator.classes_, name="classes_"))
        return _Trained("classifier", ScikitClassifier(estimator, scene.names, classes), classes)
    if labels is None:
        raise InputError(
            "Give training labels as y, a classifier that is already trained, or n_classes= to find classes without "
            "labels. Bands are taken as probabilities if they add up to one, or with classifier='precomputed'."
        )
    if estimator is None:
        train = partial(GaussianClasses.fit, n_classes=len(labels.classes))
        return _Trained("gaussian", train(features, labels.codes), labels.classes, train)
    train = partial(ScikitClassifier.fit, estimator, scene.names, labels.classes, seed=options.seed)
    return _Trained("classifier", train(features, labels.codes), labels.classes, train)


def _hold_out(problem: Problem, trained: _Trained, options: Options) -> HeldOut | None:
    scene, labels, features = problem
    if labels is None:
        return None
    held = calibration.hold_out(
        scene,
        recoded(labels, trained.classes),
        features,
        trained.classifier,
        trained.train,
        stream(options.seed, "folds"),
        options.n_jobs,
        options.progress,
    )
    if len(held.codes) >= LEAST_LABELS:
        return held
    warn(
        f"Only {len(held.codes)} labels could be held out, so the probabilities are not calibrated and may be "
        f"overconfident. That takes {LEAST_LABELS} labels, with each class in several separate places."
    )
    return None


def _fit_mixture(patch: Patch, n_classes: int, options: Options) -> Estimate:
    start = GaussianClasses.cluster(patch.features, n_classes, stream(options.seed, "start"))
    found = estimate_dependence(patch, start, options.beta, stream(options.seed, "beta"))
    assert found.mixture is not None
    mixture = found.mixture.reordered(np.argsort(found.mixture.means[:, 0], kind="stable"))
    log_priors = mixture.log_priors - np.logaddexp.reduce(mixture.log_priors)
    smoother = Smoother(log_priors, found.beta, discount=0.0, floor=_MIXTURE_FLOOR)
    probabilities = mixture.probabilities(patch.features)
    smoother = smoother._replace(
        temperature=_design_effect(smoother, patch, probabilities, patch.features, options.seed)
    )
    used = np.unique(smoother.log_beliefs(patch.lattice, probabilities).argmax(axis=0))
    if len(used) < n_classes:
        warn(f"The map uses only {len(used)} of the {n_classes} classes. Lower n_classes.")
    gaussians = tuple(mixture._replace(log_priors=log_priors))
    classes = list(range(1, n_classes + 1))
    return _as_estimate(
        Fitted("mixture", classes, smoother._asdict(), found.path, found.at_limit, gaussians), found, options
    )


def _design_effect(
    smoother: Smoother, patch: Patch, probabilities: np.ndarray, bands: np.ndarray, seed: int
) -> float:
    """How many times over the neighbours' evidence is counted, because their errors are correlated.

    Without labels it stands in for the temperature, and its inverse root for the discount. Both are one if the
    errors are independent, as the model has it.
    """
    rng = stream(seed, "errors")
    correlation = checks.error_correlations(
        smoother.posterior(patch.lattice, probabilities, rng), bands, 0, rng
    )[0]
    pooling = min(smoother.beta * patch.lattice.typical_degree / 4, 1.0)
    return float(1 + pooling * (_POOLED_SITES - 1) * max(correlation, 0))


def _review_without_labels(
    patch: Patch, probabilities: np.ndarray, smoother: Smoother, classes: list[Any]
) -> None:
    if np.mean(probabilities.max(axis=0) > _CERTAIN) > 0.99:
        warn(
            "Nearly all the probabilities are 0 or 1, so neighbours can hardly change a class. Give labels as y, "
            "which calibrates them, or use a classifier that expresses doubt."
        )
    before, after = (
        np.bincount(scores.argmax(axis=0), minlength=len(classes)) / scores.shape[1]
        for scores in (probabilities, smoother.log_beliefs(patch.lattice, probabilities))
    )
    if lost := [
        classes[code]
        for code in np.flatnonzero((before > _SIZEABLE_SHARE) & (after < _SURVIVING_PART * before))
    ]:
        warn(
            f"Smoothing all but removes {name_some(lost)}, which the classifier gives to many sites. If they are "
            "real, fix a smaller beta=, or give labels as y so that the smoothing can be judged."
        )


def _review_validation(held: HeldOut, smoothed: np.ndarray) -> None:
    before = held.probabilities[:, held.sites].argmax(axis=0) == held.codes
    after = smoothed.argmax(axis=0) == held.codes
    # McNemar's statistic. Labels are not independent, so the bar is high.
    if before.sum() - after.sum() > max(3 * np.sqrt(np.sum(before != after)), 0.01 * len(before)):
        warn(
            f"Smoothing lowers the accuracy on held-out labels, from {before.mean():.1%} to {after.mean():.1%}. "
            "The classes may form patches no larger than a site: fix a smaller beta=."
        )
    chance = np.bincount(held.codes, minlength=len(smoothed)) @ smoothed.mean(axis=1) / len(held.codes)
    if after.mean() <= chance + 0.02:
        warn(
            f"Only {after.mean():.1%} of the held-out labels are predicted, which is about what guessing gives. Check "
            "that the labels lie where they belong, and that bands of probabilities are named after their classes."
        )


def _as_estimate(fitted: Fitted, found: Dependence, options: Options) -> Estimate:
    if not found.converged:
        warn(
            f"Stochastic EM was still drifting after {len(found.path)} iterations: the bands hardly tell the classes "
            "apart. Look at plot(), and try fewer classes, further bands or a fixed beta=."
        )
    method = "belief propagation, with beta " + ("fixed" if options.beta is not None else "by stochastic EM")
    params = pd.Series({"beta": float(found.beta)})
    n_iter = len(found.path) or ROUNDS
    return Estimate(
        params, np.array([[found.variance]]), method, found.converged, n_iter, None, fitted._asdict()
    )
