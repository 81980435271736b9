"""The auto-normal, or conditional autoregressive, model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import RegressorTags

from geomrf._errors import LimitError, warn
from geomrf.base import Estimate
from geomrf.geometry.columns import check_names
from geomrf.inference.random import stream
from geomrf.lattice.chunked import ChunkedData
from geomrf.lattice.data import LatticeData, Response
from geomrf.lattice.fitting import transform
from geomrf.lattice.gaussian import GaussianField
from geomrf.lattice.gaussian_exact import MOST_FACTORISED, ExactLikelihood, is_affordable
from geomrf.lattice.gaussian_simulation import GaussianSimulator, conditionals
from geomrf.lattice.univariate import UnivariateEstimator


class AutoNormal(UnivariateEstimator):
    """Linear regression in which each site also depends on its neighbours (Besag 1974).

    Given the others, a site is normal with mean ``x'beta + eta * sum w (y - x'beta)`` and variance ``sigma2``.

    Parameters
    ----------
    covariates : list of str, optional
        Names in ``X``. Text and categorical ones become dummies.
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> wheat = geomrf.datasets.load_mercer_hall_wheat()
    >>> geomrf.AutoNormal().fit(wheat, "yield").params_.round(4).to_dict()
    {'intercept': 3.937, 'eta': 0.2385, 'sigma2': 0.1321}
    """

    _title = "Auto-normal model"

    def __init__(
        self,
        *,
        covariates: Sequence[str] | None = None,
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
        self.covariates = covariates
        self.method, self.precision, self.start = method, precision, start
        self.neighbors, self.boundary, self.tolerance = neighbors, boundary, tolerance
        self.missing, self.study_area = missing, study_area
        self.errors, self.n_bootstrap = errors, n_bootstrap
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags()
        return tags

    def _responses(self) -> list[Response]:
        return [Response(binary=False, covariates=check_names(self.covariates), reserved=("eta", "sigma2"))]

    def _family(self, data: LatticeData) -> GaussianField:
        return GaussianField.of(data)

    def _fit(self, data: LatticeData | ChunkedData, seed: int) -> Estimate:
        field = self._family(data.pilot if isinstance(data, ChunkedData) else data).standardised()
        if isinstance(data, ChunkedData):
            field = replace(field, spectrum=data.spectrum)
            build = partial(GaussianField.of, origin=field.origin, unit=field.unit)
            estimate = self._chunked_estimate(data, field, build, seed)
        elif self.method == "mple":
            self._check_counted(field)
            estimate = self._pseudo_estimate(field, field.pseudo_fit(), len(field.lattice), seed)
        elif self.method == "ml" and is_affordable(field):
            estimate = _exact_estimate(field)
        else:
            start = self._given_start(field)
            simulator = GaussianSimulator(field, stream(seed, "fit"), self.n_jobs)
            estimate = self._simulated_estimate(field, simulator, _start(field) if start is None else start)
        if field.spectrum.closeness(eta := estimate.params["eta"]) > 0.999:
            warn(
                f"eta = {eta:.6g} is within 0.1% of its limit. The dependence is so strong that the trend loses "
                "its meaning, and the interval for eta is rough. Predictions given the neighbours still hold. "
                "Covariates that explain the large-scale pattern may help."
            )
        return estimate

    def _loglik(self) -> float:
        field = self._family(self._data).standardised()
        if not is_affordable(field):
            raise LimitError(
                f"The log-likelihood needs a sparse factorisation, which is limited to {MOST_FACTORISED:,} sites "
                "unless they fill a grid. Compare models with score() instead."
            )
        return ExactLikelihood(field).value(field.from_user(self.params_.to_numpy()))

    def _results(self, data: LatticeData, rng: np.random.Generator) -> dict[str, np.ndarray]:
        field, params = self._family(data), self.params_.to_numpy()
        trend, eta = field.matrix @ field.design.from_user @ params[:-2], params[-2]
        if field.gaps.any():
            field.from_user(params)  # Gaps have a distribution only if the whole field has one.
        closeness = field.spectrum.closeness(eta) if field.gaps.any() else 0.0
        means, variances = conditionals(data.lattice, field.y - trend, eta, closeness, rng)
        prediction, variances = trend + means, variances * params[-1]
        residual = field.y - prediction
        return {
            "prediction": prediction,
            "std": np.sqrt(variances),
            "trend": trend,
            "residual": residual,
            "filled": np.where(field.gaps, prediction, field.y),
            "log_score": -(np.log(2 * np.pi * variances) + residual**2 / variances) / 2,
        }

    def _draws(
        self, data: LatticeData, params: np.ndarray, rng: np.random.Generator, n_sweeps: int | None
    ) -> Iterator[dict[str, np.ndarray]]:
        field = self._family(data)
        theta = field.from_user(params)
        chain, trend = field.chain(theta[-2], rng, self.n_jobs), field.matrix @ theta[:-2]
        n_sweeps = n_sweeps or chain.forgetting_time()
        while True:
            chain.values = rng.standard_normal(len(trend))
            chain.run(n_sweeps, measure=False)
            yield {"sample": trend + np.sqrt(params[-1]) * chain.values}


def _exact_estimate(field: GaussianField) -> Estimate:
    fit = ExactLikelihood(field).maximise()
    values, jacobian = field.to_user(fit.theta)
    if not (converged := bool(np.isfinite(fit.cov).all())):
        warn(
            "The likelihood has no clear maximum inside the parameter space, so there are no standard errors."
        )
    params, cov = pd.Series(values, field.names), transform(fit.cov, jacobian)
    return Estimate(params, cov, "exact maximum likelihood", converged, fit.n_iter, fit.loglik)


def _start(field: GaussianField) -> np.ndarray:
    """The pseudo-likelihood estimate with the gaps at the trend, drawn back from the limit of eta."""
    theta = replace(field, y=np.nan_to_num(field.y)).pseudo_fit().theta
    if field.spectrum.closeness(theta[-2]) > 0.99:
        theta = np.append(0 * theta[:-2], [0.99 * theta[-2], theta[-1]])
    return theta
