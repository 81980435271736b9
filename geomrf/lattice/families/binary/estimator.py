"""The Ising and the autologistic estimator."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import ClassifierTags, Tags

from geomrf._errors import DataWarning, check_choice, warn
from geomrf.geometry.columns import check_names, class_key
from geomrf.geometry.sites import RasterSites
from geomrf.geometry.words import negates
from geomrf.lattice.checks import ADVICE, Advice
from geomrf.lattice.data.chunks import ChunkedData
from geomrf.lattice.data.reading import LatticeData, Response
from geomrf.lattice.data.responses import Binary
from geomrf.lattice.estimator import LatticeEstimator
from geomrf.lattice.families.binary.family import CENTRED, BinaryFamily, IsingFamily
from geomrf.lattice.families.pairwise import reserved_names
from geomrf.lattice.family_estimator import FamilyEstimator, PseudolikelihoodOptions


class BinaryClassifier(LatticeEstimator):
    """The members that scikit-learn expects of a classifier."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "classifier"
        tags.classifier_tags = ClassifierTags(multi_class=False)
        return tags

    def _prepare(self, X: Any, y: Any) -> LatticeData | ChunkedData:
        data = super()._prepare(X, y)
        other, event = data.variables[0].classes or (None, None)
        words = isinstance(other, str) and isinstance(event, str)
        if words and str(event) < str(other) and negates(class_key(other), class_key(event)):
            warn(
                f"The event is {event!r}, not {other!r}. As classes_ is sorted, it is the first column of "
                "predict_proba; pass the response as True and False to make it the second.",
                DataWarning,
            )
        return data

    @property
    def _classes(self) -> list[Any]:
        return self._outline.variables[0].classes or []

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
            labels = Binary().as_given(chance > 0.5, self._classes, data)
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


@dataclass(kw_only=True, repr=False, eq=False)
class Ising(PseudolikelihoodOptions, FamilyEstimator, BinaryClassifier):
    """Two classes, as spins of -1 and 1, with density proportional to ``exp(theta sum w s s + field sum s)``.

    Parameters
    ----------
    field : bool
        Whether to estimate ``field``. Without it the two classes are equally likely.
    directional : bool
        On a grid, whether each direction has its own dependence: ``theta_x`` along the rows, ``theta_y`` down the
        columns and, with queen neighbours, ``theta_diagonal``.
    {pseudolikelihood}
    {shared}

    Examples
    --------
    This fit warns that the rows and columns of the field differ, which ``directional=True`` allows for.

    >>> import geomrf
    >>> high = geomrf.datasets.load_mercer_hall_wheat()["yield"] > 3.95
    >>> geomrf.Ising(method="mple").fit(high).params_.round(1).to_dict()
    {'theta': 0.2}
    """

    _title = "Ising model"

    field: bool = False
    directional: bool = False

    def _responses(self) -> list[Response]:
        check_choice("field", self.field, (False, True))
        return [Response(Binary(coding=(-1, 1)), [])]

    def _family(self, data: LatticeData) -> IsingFamily:
        return IsingFamily(data, has_field=bool(self.field))

    @property
    def _advice(self) -> Advice:
        unequal = "Without a field the two classes are equally likely, so theta is too large. Use field=True."
        return ADVICE if self.field else {**ADVICE, "mean": (unequal, unequal)}

    def _maps(self) -> dict[str, str]:
        return {"filled": "Data", "prediction": "Probability given the other sites", "residual": "Residual"}


@dataclass(kw_only=True, repr=False, eq=False)
class Autologistic(PseudolikelihoodOptions, FamilyEstimator, BinaryClassifier):
    """Logistic regression in which each site also depends on its neighbours.

    The log odds of a site are ``x'beta + eta * sum w (y - trend)`` over its neighbours, where the trend is
    ``expit(x'beta)`` (Caragea & Kaiser 2009).

    Parameters
    ----------
    covariates : list of str, optional
        Names in ``X``. Text and categorical ones become dummies.
    centered : bool
        If false, the traditional model, whose sum is of ``w y`` and whose coefficients shift with ``eta``.
    directional : bool
        On a grid, whether each direction has its own dependence: ``eta_x`` along the rows, ``eta_y`` down the
        columns and, with queen neighbours, ``eta_diagonal``.
    {pseudolikelihood}
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> herbs = geomrf.datasets.load_hopkins_savanna()["biomass_class"] > 0
    >>> geomrf.Autologistic(method="mple").fit(herbs).params_.round(4).to_dict()
    {'intercept': -0.4923, 'eta': 0.4334}
    """

    _title = "Autologistic model"

    covariates: Sequence[str] | None = None
    centered: bool = True
    directional: bool = False

    def _responses(self) -> list[Response]:
        check_choice("centered", self.centered, (False, True))
        return [Response(Binary(), check_names(self.covariates), reserved_names(self.directional))]

    def _family(self, data: LatticeData) -> BinaryFamily:
        return BinaryFamily(data, CENTRED if self.centered else 0.0)

    def _facts(self) -> dict[str, str]:
        return {"Form": "centred" if self.centered else "traditional", **super()._facts()}
