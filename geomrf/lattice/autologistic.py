"""The autologistic model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geomrf._errors import check_choice
from geomrf.geometry.columns import check_names
from geomrf.lattice.binary import CENTRED, BinaryField
from geomrf.lattice.binary_estimator import BinaryEstimator
from geomrf.lattice.data import LatticeData, Response
from geomrf.lattice.dependence import check_standard_bound


class Autologistic(BinaryEstimator):
    """Logistic regression in which each site also depends on its neighbours.

    The log odds of a site are ``x'beta + eta * sum w (y - trend)`` over its neighbours, where the trend is
    ``expit(x'beta)`` (Caragea & Kaiser 2009).

    Parameters
    ----------
    covariates : list of str, optional
        Names in ``X``. Text and categorical ones become dummies.
    centered : bool
        If false, the traditional model, whose sum is of ``w y`` and whose coefficients shift with ``eta``.
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> herbs = geomrf.datasets.load_hopkins_savanna()["biomass_class"] > 0
    >>> geomrf.Autologistic(method="mple").fit(herbs).params_.round(4).to_dict()
    {'intercept': -0.4923, 'eta': 0.4334}
    """

    _title, _coding = "Autologistic model", (0, 1)

    def __init__(
        self,
        *,
        covariates: Sequence[str] | None = None,
        centered: bool = True,
        method: str = "ml",
        neighbors: Any = "auto",
        boundary: str = "free",
        missing: str = "drop",
        tolerance: float = 0.0,
        study_area: str | None = None,
        precision: float = 0.025,
        errors: str = "sandwich",
        n_bootstrap: int = 500,
        start: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.covariates, self.centered = covariates, centered
        self.method, self.precision, self.start = method, precision, start
        self.neighbors, self.boundary, self.tolerance = neighbors, boundary, tolerance
        self.missing, self.study_area = missing, study_area
        self.errors, self.n_bootstrap = errors, n_bootstrap
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def _responses(self) -> list[Response]:
        check_choice("centered", self.centered, (False, True))
        return [Response(binary=True, covariates=check_names(self.covariates), reserved=("eta",))]

    def _family(self, data: LatticeData) -> BinaryField:
        return BinaryField.of(data, CENTRED if self.centered else 0.0)

    def _check_strength(self, field: BinaryField, theta: np.ndarray) -> None:
        if self.centered:
            check_standard_bound(field.trend(theta), theta[-1], field.lattice.typical_degree)

    def _facts(self) -> dict[str, str]:
        return {"Form": "centred" if self.centered else "traditional", **super()._facts()}
