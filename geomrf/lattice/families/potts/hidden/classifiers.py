"""What gives each site its class probabilities from its own bands. Results are by class and site."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from geomrf._errors import InputError, name_some
from geomrf.geometry.classes import label_key

_ROWS_AT_ONCE = 32_768
_RIDGE = 1e-6  # Of each band's variance. It lets bands be collinear, or constant within classes.
_MIXTURE_STARTS = 4
_MOST_MIXTURE_ROWS = 10_000
#: The totals of probabilities, of percentages, and of both as scaled integers.
_TOTALS = (1, 100, 255, 1000, 10_000)
_TOTAL_TOLERANCE = 0.05  # Rounding to whole percentages stays well inside it.


class PixelClassifier(Protocol):
    """A trained classifier. It can be pickled, and used by several threads at once."""

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        """In single precision, for features with a row for each site."""


def softmax(scores: np.ndarray) -> np.ndarray:
    """Probabilities from log scores. Unlike SciPy's, it makes one copy."""
    result = scores - scores.max(axis=0)
    np.exp(result, out=result)
    result /= result.sum(axis=0)
    return result


class GivenProbabilities(NamedTuple):
    """The bands are the probabilities, in any unit."""

    #: Whether to divide by their total. Stored results are left as they are, to the last bit.
    rescale: bool = True

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        values = np.array(features.T, np.float32, order="C")
        totals = values.sum(axis=0)
        if len(totals) and (values.min() < 0 or totals.min() <= 0):
            raise InputError(
                "Probabilities cannot be negative, or all zero at a site. If such a value marks missing data, "
                "declare it as nodata or make it NaN."
            )
        return values / totals if self.rescale else values


def are_probabilities(features: np.ndarray) -> bool:
    """Whether the bands add up to one, or to a usual multiple of it, wherever they are not blank."""
    totals = features.sum(axis=1)
    totals = totals[(totals > 0) & (features.min(axis=1) >= 0)]
    return (
        features.shape[1] > 1
        and len(totals) > 0
        and any(np.all(np.abs(totals / total - 1) < _TOTAL_TOLERANCE) for total in _TOTALS)
    )


class GaussianClasses(NamedTuple):
    """A normal distribution of the bands for each class: remote sensing's maximum likelihood classifier."""

    log_priors: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def fit(cls, features: np.ndarray, codes: np.ndarray, n_classes: int) -> Self:
        """Each covariance is shrunk to the pooled one with the weight of a few sites, so rare classes have one."""
        features = np.asarray(features, float)
        width = features.shape[1]
        counts = np.bincount(codes, minlength=n_classes)
        means, scatters = np.empty((n_classes, width)), np.empty((n_classes, width, width))
        for code in range(n_classes):
            own = features[codes == code]
            means[code] = (own if len(own) else features).mean(axis=0)
            centred = own - means[code]
            scatters[code] = centred.T @ centred
        pooled = scatters.sum(axis=0) / len(codes)
        variances = np.diag(pooled) + counts @ (means - counts @ means / len(codes)) ** 2 / len(codes)
        prior_weight = width + 2
        covariances = (scatters + prior_weight * pooled) / (counts + prior_weight)[:, None, None]
        covariances += np.diag(_RIDGE * np.where(variances > 0, variances, 1))
        return cls(np.log(np.maximum(counts / len(codes), 1e-30)), means, covariances)

    @classmethod
    def cluster(cls, features: np.ndarray, n_classes: int, rng: np.random.Generator) -> Self:
        """The Gaussian mixture that ignores space, from the best of a few starts."""
        from sklearn.mixture import GaussianMixture

        rows = np.asarray(features[rng.permutation(len(features))[:_MOST_MIXTURE_ROWS]], float)
        if len(np.unique(rows, axis=0)) < n_classes:
            raise InputError(f"The bands take fewer than n_classes={n_classes} different values.")
        standard = (rows - rows.mean(axis=0)) / np.where(np.ptp(rows, axis=0) > 0, rows.std(axis=0), 1)
        mixture = GaussianMixture(
            n_classes, n_init=_MIXTURE_STARTS, reg_covar=1e-3, tol=3e-3, random_state=rng.integers(2**31)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # It is only a start.
            return cls.fit(rows, mixture.fit_predict(standard), n_classes)

    def log_densities(self, features: np.ndarray) -> np.ndarray:
        """The log density of each site's bands in each class."""
        width = features.shape[1]
        result = np.empty((len(self.means), len(features)))
        for row, mean, root in zip(result, self.means, np.linalg.cholesky(self.covariances), strict=True):
            whitening = solve_triangular(root, np.eye(width), lower=True)
            constant = -np.log(np.diag(root)).sum() - width / 2 * np.log(2 * np.pi)
            for first in range(0, len(features), _ROWS_AT_ONCE):
                white = whitening @ (features[first : first + _ROWS_AT_ONCE] - mean).T
                row[first : first + _ROWS_AT_ONCE] = constant - np.einsum("ij,ij->j", white, white) / 2
        return result

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        return softmax(self.log_densities(features) + self.log_priors[:, None]).astype(np.float32)

    def reordered(self, order: np.ndarray) -> Self:
        """The same classes in another order."""
        return type(self)(*(part[order] for part in self))


class ScikitClassifier(NamedTuple):
    """Any classifier with scikit-learn's interface. Scores or bare classes stand in where it has no probabilities."""

    estimator: Any
    bands: list[Hashable]
    classes: list[Any]

    @classmethod
    def fit(
        cls,
        estimator: Any,
        bands: list[Hashable],
        classes: list[Any],
        features: np.ndarray,
        codes: np.ndarray,
        seed: int,
    ) -> Self:
        """Train a copy on the user's own labels, to which options such as ``class_weight`` refer."""
        estimator = clone(estimator)
        options = estimator.get_params()
        unseeded = [
            name for name in options if name.split("__")[-1] == "random_state" and options[name] is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        estimator.fit(pd.DataFrame(features, columns=list(map(str, bands))), np.array(classes)[codes])
        return cls(estimator, bands, classes)

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        rows = {label_key(value): row for row, value in enumerate(self.classes)}
        known = self.estimator.classes_
        if unknown := [value for value in known if label_key(value) not in rows]:
            raise InputError(f"The classifier has the classes {name_some(unknown)}, which no label has.")
        result = np.zeros((len(self.classes), len(features)), np.float32)
        for first in range(0, len(features), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            result[[rows[label_key(value)] for value in known], part] = self._predict(features[part])
        if not np.isfinite(result).all():
            raise InputError("The classifier gave probabilities that are not finite. Check it on its own.")
        return result

    def _predict(self, features: np.ndarray) -> np.ndarray:
        estimator = self.estimator
        named = hasattr(estimator, "feature_names_in_")
        table = pd.DataFrame(features, columns=list(map(str, self.bands))) if named else features
        if hasattr(estimator, "predict_proba"):
            return np.transpose(estimator.predict_proba(table))
        if hasattr(estimator, "decision_function"):
            scores = np.transpose(estimator.decision_function(table)).astype(float)
            scores = np.stack([0 * scores, scores]) if scores.ndim == 1 else scores
            if len(scores) == len(estimator.classes_):  # Not so where there is a score for each pair.
                return softmax(scores)
        return np.asarray(estimator.classes_)[:, None] == estimator.predict(table)
