"""The estimator that `Ising` and `Autologistic` share."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils import ClassifierTags

from geomrf._errors import InputError, warn
from geomrf.base import Estimate
from geomrf.geometry.sites import RasterSites
from geomrf.inference.pseudolikelihood import maximise
from geomrf.inference.random import stream
from geomrf.lattice.binary import BinaryField
from geomrf.lattice.binary_simulation import BinarySimulator, best_start, log_likelihood, probabilities
from geomrf.lattice.chunked import ChunkedData
from geomrf.lattice.data import LatticeData
from geomrf.lattice.univariate import UnivariateEstimator


def as_labels(data: LatticeData, classes: list[Any], events: np.ndarray) -> np.ndarray:
    """True and false by site in the user's coding."""
    labels = pd.Series(classes).to_numpy()
    if (
        labels.dtype == bool
        and not isinstance(data.sites, RasterSites)
        and len(data.lattice) < len(data.sites.index)
    ):
        labels = labels.astype(object)  # Beside NaN, True stays True.
    return labels[events.astype(np.intp)]


class BinaryEstimator(UnivariateEstimator):
    """Fitting, predicting and sampling a `BinaryField`."""

    #: The values that an unfitted model samples.
    _coding: ClassVar[tuple[int, int]]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags(multi_class=False)
        return tags

    def _fit(self, data: LatticeData | ChunkedData, seed: int) -> Estimate:
        field: BinaryField = self._family(data.pilot if isinstance(data, ChunkedData) else data)
        if isinstance(data, ChunkedData):
            estimate = self._chunked_estimate(data, field, clone(self)._family, seed)
        elif self.method == "mple":
            self._check_counted(field)
            estimate = self._pseudo_estimate(field, field.pseudo_fit(), len(field.lattice), seed)
        else:
            estimate = self._likelihood_estimate(field, field.independent_fit(), seed)
        self._check_strength(field, field.from_user(estimate.params.to_numpy()))
        return estimate

    def _likelihood_estimate(self, field: BinaryField, independent: np.ndarray, seed: int) -> Estimate:
        _check_pairs(field)
        starts, given = _starts(field, independent), self._given_start(field)
        if given is not None:
            starts = [given, *starts] if field.centred else [given]
        start = best_start(field, starts, stream(seed, "starts"), self.n_jobs, self.progress)
        simulator = BinarySimulator(field, stream(seed, "fit"), self.n_jobs)
        estimate = self._simulated_estimate(field, simulator, start)
        if estimate.converged and not simulator.mixes(field.from_user(estimate.params.to_numpy())):
            warn(
                "The dependence is so strong that chains from different starts do not meet, so the estimate "
                "and its errors may be wrong. Try covariates that explain the large-scale pattern."
            )
            return replace(estimate, converged=False)
        return estimate

    def _check_strength(self, field: BinaryField, theta: np.ndarray) -> None:
        """Warn if the dependence robs the other parameters of their meaning."""

    def _theta(self, field: BinaryField) -> np.ndarray:
        return field.from_user(self.params_.to_numpy())

    def _path_sampled(self) -> tuple[float, float]:
        field, rng = self._family(self._data), stream(self._estimate.seed, "loglik")
        return self._once(
            "path", lambda: log_likelihood(field, self._theta(field), rng, self.n_jobs, self.progress)
        )

    def _loglik(self) -> float:
        return self._path_sampled()[0]

    @property
    def loglik_error_(self) -> float:
        """The Monte Carlo standard error of ``loglik_``."""
        return self._path_sampled()[1]

    def _scores(self) -> dict[str, float]:
        return {**super()._scores(), "loglik_error": self.loglik_error_}

    def _results(self, data: LatticeData, rng: np.random.Generator) -> dict[str, np.ndarray]:
        field = self._family(data)
        theta = self._theta(field)
        chance = probabilities(field, theta, rng, self.n_jobs)
        residual = field.y - chance
        return {
            "prediction": chance,
            "std": np.sqrt(chance * (1 - chance)),
            "trend": field.trend(theta),
            "residual": residual,
            "filled": np.where(field.gaps, chance, field.y),
            "log_score": np.log(np.maximum(1 - np.abs(residual), 1e-16)),
        }

    def _draws(
        self, data: LatticeData, params: np.ndarray, rng: np.random.Generator, n_sweeps: int | None
    ) -> Iterator[dict[str, np.ndarray]]:
        field = self._family(data)
        chain = field.chain(field.from_user(params), rng, self.n_jobs)
        while True:
            chain.scramble()
            if n_sweeps is None:
                chain.burn_in()
            else:
                chain.run(n_sweeps, measure=False)
            yield {
                "sample": as_labels(data, data.variables[0].classes or list(self._coding), chain.values > 0)
            }

    @property
    def _classes(self) -> Any:
        return self._outline.variables[0].classes

    @property
    def classes_(self) -> np.ndarray:
        """The two classes in sorted order, as scikit-learn expects. ``summary()`` names the event."""
        return pd.Series(self._classes).to_numpy()[self._class_order]

    @property
    def _class_order(self) -> list[int]:
        first, second = self._classes
        comparable = isinstance(first, str) == isinstance(second, str)
        return [1, 0] if comparable and second < first else [0, 1]

    def predict(self, X: Any = None) -> Any:
        """The likelier class at each site given the responses that ``X`` holds at the others, in your coding."""
        data, results = self._predicted(X)
        chance = results["prediction"]
        if isinstance(data, LatticeData):
            labels = as_labels(data, self._classes, chance > 0.5)
        else:
            labels = np.where(np.isnan(chance), np.nan, np.where(chance > 0.5, *self._classes[::-1]))
        return data.sites.variable(data.spread(labels), "prediction")

    def predict_proba(self, X: Any = None) -> Any:
        """The probability of each of ``classes_``, along the last axis.

        For a table it is an array, as scikit-learn's scorers require. For a raster it is a DataArray with
        the dimension ``class``.
        """
        data, results = self._predicted(X)
        chance = data.spread(results["prediction"])
        both = [(1 - chance, chance)[position] for position in self._class_order]
        if not isinstance(data.sites, RasterSites):
            return np.column_stack(both)
        stacked = data.sites.layer({"first": both[0], "second": both[1]}).to_dataarray("class", "probability")
        return stacked.assign_coords({"class": self.classes_}).transpose(..., "class")


def _starts(field: BinaryField, independent: np.ndarray) -> list[np.ndarray]:
    """The maxima of the pseudo-likelihood without the gaps, the highest first, or else independence."""
    if field.gaps.any():
        seen = ~field.gaps
        field = replace(field, lattice=field.lattice.subset(seen), y=field.y[seen], matrix=field.matrix[seen])
    best = field.pseudo_fit(independent)
    starts: list[np.ndarray] = []
    for optimum in [
        best,
        *(maximise(field.terms, [rival], field.scale) for rival in field.rivals(best.theta)),
    ]:
        sane = optimum.converged and abs(optimum.theta[-1]) < 10 * field.scale[-1]
        if sane and not any(np.allclose(optimum.theta, other, atol=1e-4) for other in starts):
            starts.append(optimum.theta)
    return starts or [independent]


def _check_pairs(field: BinaryField) -> None:
    """Some patterns are the most extreme that the model can give, and so send the dependence to infinity."""
    if field.gaps.any():
        return
    weights = field.lattice.matrix
    agreement = field.spins @ (weights @ field.spins)
    if np.isclose(abs(agreement), field.lattice.degree.sum(), rtol=1e-12):
        raise InputError(
            f"Every pair of neighbours {'agrees' if agreement > 0 else 'differs'}, so the dependence has no "
            "finite estimate (separation). Use a wider neighbourhood."
        )
    if field.matrix.shape[1] and not all(member @ (weights @ member) for member in (field.y, 1 - field.y)):
        warn(
            "No two neighbours both have the rarer class, so the dependence may have no finite estimate, and its "
            "standard error means little. Use a wider neighbourhood or larger cells."
        )
