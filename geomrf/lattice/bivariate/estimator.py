"""The estimator for a binary and a continuous response on one lattice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geomrf._errors import InputError, LimitError, warn
from geomrf.base import Estimate, check_params
from geomrf.geometry.columns import check_names
from geomrf.geometry.sites import RasterSites
from geomrf.inference.pseudolikelihood import Optimum
from geomrf.inference.random import stream
from geomrf.inference.tasks import progress_bar
from geomrf.lattice.binary_estimator import as_labels
from geomrf.lattice.bivariate import fitting
from geomrf.lattice.bivariate.chain import UNSETTLED, JointChain
from geomrf.lattice.bivariate.field import ETA_Z, VARIANCE, BivariateField
from geomrf.lattice.bivariate.interior import interior_sites
from geomrf.lattice.bivariate.likelihood import BivariateSimulator, log_likelihood
from geomrf.lattice.bivariate.prediction import forecast
from geomrf.lattice.bivariate.reduced import ReducedField
from geomrf.lattice.bivariate.restriction import Restriction, check_fixed, with_fixed
from geomrf.lattice.bivariate.sandwich import score_variances
from geomrf.lattice.chunked import ChunkedData
from geomrf.lattice.chunked_fitting import BlockSums, Summed
from geomrf.lattice.data import LatticeData, Response
from geomrf.lattice.estimator import LatticeEstimator
from geomrf.lattice.fitting import check_fit_options, fit_by_pseudolikelihood, fit_by_simulation
from geomrf.lattice.skill import skill_scores
from geomrf.lattice.univariate import SHARED_OPTIONS


class BivariateMRF(LatticeEstimator):
    """A binary and a Gaussian response that depend on their neighbours and on each other (Harms 2019).

    With the trends ``kappa = expit(x'beta_y)`` and ``mu = x'beta_z``, the log odds of ``y`` at a site are
    ``x'beta_y + eta_y * sum w (y - kappa) + rho * (z - mu) / sigma2``, and ``z`` is normal with the mean
    ``mu + eta_z * sum w (z - mu) + rho * (y - kappa)`` and the variance ``sigma2``. Fit it with
    ``fit(X, (binary, gaussian))``.

    Parameters
    ----------
    binary_covariates, gaussian_covariates : list of str, optional
        Names in ``X``, for each trend. Text and categorical ones become dummies.
    fixed : dict, optional
        Values to hold, under keys of ``params_``: ``{"rho": 0}`` gives two separate models.
    interior : bool or str
        Whether the pseudo-likelihood leaves out the sites at the edge, which then serve only as neighbours.
        A name is a column or variable that is non-zero at the sites to use.
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> counties = geomrf.datasets.load_nc_sids()
    >>> high = counties["SID79"] / counties["BIR79"] > 0.002
    >>> before = (1000 * counties["SID74"] / counties["BIR74"]) ** 0.5
    >>> list(geomrf.BivariateMRF().fit(counties, (high, before)).params_.index)
    ['binary:intercept', 'binary:eta', 'gaussian:intercept', 'gaussian:eta', 'gaussian:sigma2', 'rho']
    """

    __doc__ = __doc__ and __doc__.replace("{shared}", SHARED_OPTIONS)
    _title, _local = "Bivariate binary-Gaussian model", True

    def __init__(
        self,
        *,
        binary_covariates: Sequence[str] | None = None,
        gaussian_covariates: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        interior: bool | str = False,
        method: str = "mple",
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
        self.binary_covariates, self.gaussian_covariates = binary_covariates, gaussian_covariates
        self.fixed, self.interior = fixed, interior
        self.method, self.precision, self.start = method, precision, start
        self.neighbors, self.boundary, self.tolerance = neighbors, boundary, tolerance
        self.missing, self.study_area = missing, study_area
        self.errors, self.n_bootstrap = errors, n_bootstrap
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def _responses(self) -> list[Response]:
        return [
            Response(True, check_names(self.binary_covariates, "binary_covariates"), ("eta",)),
            Response(False, check_names(self.gaussian_covariates, "gaussian_covariates"), ("eta", "sigma2")),
        ]

    def _names(self, data: LatticeData) -> list[str]:
        return BivariateField.of(data).names

    def _fits_by_blocks(self) -> bool:
        return self.method == "mple" and self.errors == "sandwich" and self.interior is False

    def _prepare(self, X: Any, y: Any) -> Any:
        check_fit_options(self)
        return super()._prepare(X, y)

    def _crossed(self, data: LatticeData) -> list[bool]:
        """Whether each response has the other among its covariates."""
        aliases = data.sites.aliases if isinstance(data.sites, RasterSites) else {}
        return [
            aliases.get(other.name, other.name) in [aliases.get(name, name) for name in own.design.classes]
            for own, other in (data.variables, data.variables[::-1])
        ]

    def _fit(self, source: LatticeData | ChunkedData, seed: int) -> Estimate:
        data = source.pilot if isinstance(source, ChunkedData) else source
        raw = replace(BivariateField.of(data), chosen=interior_sites(data, self.interior))
        field, fixed = raw.standardised(), check_fixed(self.fixed, raw.names)
        if np.isin(z := raw.gaussian.y[~raw.gaussian.gaps], [z.min(), z.max()]).all():
            raise InputError("The second response has only two values, but it must be continuous.")
        if field.chosen is not None and self.method != "mple":
            raise InputError("interior applies only to method='mple': the likelihood is that of all sites.")
        if any(self._crossed(data)) and fixed.get("rho") != 0:
            raise InputError(
                "One response is a covariate of the other, which counts their link twice. Take it out of the "
                "covariates, since rho is that link, or add fixed={'rho': 0}."
            )
        field = replace(field, gaussian=replace(field.gaussian, spectrum=source.spectrum))
        model = ReducedField(field, Restriction.of(field, fixed))
        independent = 0 * field.scale if isinstance(source, ChunkedData) else fitting.independent_fit(field)
        if "rho" not in fixed:
            fitting.check_overlap(raw)
        if not model.names:
            estimate = Estimate(pd.Series(dtype=float), np.empty((0, 0)), "all parameters fixed")
        elif isinstance(source, ChunkedData):
            estimate = self._chunked_estimate(model, source, seed)
        elif self.method == "mple":
            fitting.check_used(field)
            optimum = model.pseudo_fit(field.terms, independent)
            estimate = self._pseudo_estimate(
                model, optimum, field.gaussian.unit, field.used[:, 1].sum(), seed
            )
        else:
            estimate = self._simulated_estimate(model, independent, fixed, seed)
        estimate = with_fixed(estimate, field.names, fixed)
        fitting.check_strength(field, estimate.params.to_numpy())
        return replace(estimate, extras={**estimate.extras, "fixed": list(fixed)})

    def _chunked_estimate(self, model: ReducedField, data: ChunkedData, seed: int) -> Estimate:
        field, plane = model.field, model.restriction
        build = partial(BivariateField.of, origin=field.gaussian.origin, unit=field.gaussian.unit)
        with progress_bar(self.progress, "Reading the raster", unit=" passes") as bar:
            sums = BlockSums(data, build, bar)
            start = sums.start(lambda: model.pseudo_fit(field.terms, fitting.independent_fit(field)))
            optimum = model.pseudo_fit(sums.terms, 0 * field.scale if start is None else plane.lift(start))

            def variance(point: np.ndarray) -> np.ndarray:
                return model.total_variance(sums.total(score_variances, plane.lift(point)), bounded=True)

            return self._pseudo_estimate(
                Summed(model, variance), optimum, field.gaussian.unit, data.count, seed
            )

    def _pseudo_estimate(self, model: Any, optimum: Optimum, unit: float, count: int, seed: int) -> Estimate:
        """For a pseudo-likelihood that holds ``count`` Gaussian values, measured in ``unit``."""
        estimate = fit_by_pseudolikelihood(
            model,
            optimum,
            errors=self.errors,
            n_bootstrap=self.n_bootstrap,
            size=count,
            seed=seed,
            n_jobs=self.n_jobs,
            show=self.progress,
        )
        value = optimum.terms.value - count * np.log(unit)
        return replace(estimate, extras={**estimate.extras, "pseudo_loglik": float(value)})

    def _simulated_estimate(
        self, model: ReducedField, independent: np.ndarray, fixed: dict[str, float], seed: int
    ) -> Estimate:
        field = model.field
        if self.start is None:
            start = fitting.likelihood_start(model, independent)
        else:
            given = {**self.start, **fixed} if isinstance(self.start, Mapping | pd.Series) else self.start
            start = model.restriction.project(field.from_user(check_params(given, field.names)))
        return fit_by_simulation(
            model,
            BivariateSimulator(model, start, stream(seed, "fit")),
            start,
            method="mcml" if self.method == "mcml" else "sa",
            size=5 * len(field.lattice),  # A sweep of both responses costs about five of one on a raster.
            precision=self.precision,
            show=self.progress,
        )

    def conf_int(self, level: float = 0.95, *, kind: str | None = None) -> pd.DataFrame:
        """Intervals for the parameters, in the columns ``lower`` and ``upper``, cut to the valid range.

        ``kind`` is "wald", or after a bootstrap "basic" or "percentile", which is then the default.
        """
        limits = super().conf_int(level, kind=kind)
        eta, spectrum = limits.iloc[ETA_Z], self._outline.spectrum
        if not all(map(spectrum.contains, eta.dropna())):
            limits.iloc[ETA_Z] = eta.clip(*spectrum.limits)
        limits.iloc[VARIANCE] = limits.iloc[VARIANCE].clip(lower=0)
        return limits

    def _path_sampled(self) -> tuple[float, float]:
        if all(self._crossed(self._data)):
            raise InputError("Each response is a covariate of the other, so the pair has no likelihood.")
        field, rng = BivariateField.of(self._data), stream(self._estimate.seed, "loglik")
        theta = field.from_user(self.params_.to_numpy())
        return self._once("path", lambda: log_likelihood(field, theta, rng, self.progress))

    def _loglik(self) -> float:
        return self._path_sampled()[0]

    @property
    def loglik_error_(self) -> float:
        """The Monte Carlo standard error of ``loglik_``."""
        return self._path_sampled()[1]

    @property
    def _free_count(self) -> int:
        return len(self.params_) - len(self._estimate.extras["fixed"])

    def _scores(self) -> dict[str, float]:
        scores = {"n_params": self._free_count, "loglik": np.nan, "aic": np.nan, "loglik_error": np.nan}
        try:
            if not all(self._crossed(self._data)):
                scores |= {"loglik": self.loglik_, "aic": self.aic_, "loglik_error": self.loglik_error_}
        except LimitError:
            pass  # The forecasts can still be compared.
        data = self._data
        results = self._results(data, stream(self._estimate.seed, "predict"))
        for prefix, variable in zip(("binary_", "gaussian_"), data.variables, strict=True):
            found = skill_scores(variable, results[prefix + "prediction"], results[prefix + "std"])
            scores |= {prefix + key: value for key, value in found.items()}
        return scores

    def _results(self, data: LatticeData, rng: np.random.Generator) -> dict[str, np.ndarray]:
        field = BivariateField.of(data)
        # Conditionals make sense on any sites, but gaps have a distribution only if the whole field has one.
        joint = bool(field.gaps.any())
        theta = field.from_user(self.params_.to_numpy(), joint=joint)
        found = forecast(field.energy(theta, joint=joint), field.state(theta), field.gaps, rng)
        (kappa, mu), sigma = field.trends(theta), np.exp(theta[VARIANCE] / 2)
        results: dict[str, np.ndarray] = {}
        for prefix, values, prediction, variance, trend in (
            ("binary", field.binary.y, found.chance, found.chance * (1 - found.chance), kappa),
            ("gaussian", field.gaussian.y, mu + sigma * found.mean, sigma**2 * found.variance, mu),
        ):
            results |= {
                f"{prefix}_prediction": prediction,
                f"{prefix}_std": np.sqrt(variance),
                f"{prefix}_trend": trend,
                f"{prefix}_residual": values - prediction,
                f"{prefix}_filled": np.where(np.isnan(values), prediction, values),
            }
        binary = np.log(np.maximum(1 - np.abs(results["binary_residual"]), 1e-16))
        both = np.column_stack([binary, found.log_density - np.log(sigma)])
        return {**results, "log_score": np.where(field.gaps, np.nan, both)}

    def predict(self, X: Any = None) -> Any:
        """Each response's expectation given all the other values that ``X`` holds, the other response included.

        The result is a DataFrame on the index of ``X`` or a Dataset on its grid, with ``binary_prediction``,
        the probability of the event, and ``gaussian_prediction``. With no response in ``X`` they are the
        marginal means.
        """
        data, results = self._predicted(X)
        names = ("binary_prediction", "gaussian_prediction")
        return data.sites.variables({name: data.spread(results[name]) for name in names})

    def _draws(
        self, data: LatticeData, params: np.ndarray, rng: np.random.Generator, n_sweeps: int | None
    ) -> Iterator[dict[str, np.ndarray]]:
        field = BivariateField.of(data)
        theta, classes = field.from_user(params), data.variables[0].classes or [0, 1]
        chain, mu = JointChain(field.energy(theta), rng), field.trends(theta)[1]
        if n_sweeps is None:
            pace = chain.burn_in()
            if not pace.settled:
                warn(f"{UNSETTLED} Ask for a longer burn-in with n_sweeps.")
            # A state at which a rule stopped is not quite typical, so the first draw is a later one.
            n_sweeps, first = pace.length, int(3 * pace.time) + 1
        else:
            first = n_sweeps
        chain.run(first)
        while True:
            yield {
                "binary_sample": as_labels(data, classes, chain.values[:, 0] > 0),
                "gaussian_sample": mu + np.sqrt(params[VARIANCE]) * chain.values[:, 1],
            }
            chain.scramble()
            chain.run(n_sweeps)

    def _facts(self) -> dict[str, str]:
        labels = {"Response": "Binary response", "Second response": "Gaussian response"}
        facts, extras = (
            {labels.get(key, key): text for key, text in super()._facts().items()},
            self._estimate.extras,
        )
        if extras["fixed"]:
            facts["Fixed"] = ", ".join(extras["fixed"])
        if "pseudo_loglik" in extras:
            where = "" if self.interior is False else ", over the interior sites"
            facts["Log pseudo-likelihood"] = f"{extras['pseudo_loglik']:.3f}{where}"
        return facts

    def _maps(self) -> dict[str, str]:
        return {
            "binary_prediction": "Probability given the other values",
            "gaussian_prediction": "Mean given the other values",
            "binary_trend": "Binary trend",
            "gaussian_trend": "Gaussian trend",
            "gaussian_residual": "Gaussian residual",
        }
