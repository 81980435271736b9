"""The spatial beta-binomial model."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.special import chdtrc, chdtri

from geomrf._errors import InputError, LimitError, check_between, check_choice, check_count, name_some
from geomrf.base import Estimate, check_params
from geomrf.geometry.columns import check_names
from geomrf.inference.random import stream
from geomrf.lattice.beta_binomial import counts, fitting, prediction
from geomrf.lattice.beta_binomial.chain import BetaChain
from geomrf.lattice.beta_binomial.field import CONSTRUCTIONS, BetaField
from geomrf.lattice.beta_binomial.independence import Independence, fit_independence
from geomrf.lattice.beta_binomial.monte_carlo_likelihood import LEAST_SAMPLES
from geomrf.lattice.data import LatticeData, Response
from geomrf.lattice.estimator import LatticeEstimator

MOST_SITES = 4_000_000
_SITES_WITH_TEST = 20_000  # Up to here the log-likelihood is cheap enough for every summary.


class SpatialBetaBinomial(LatticeEstimator):
    """Smoothed rates from counts out of totals, with a latent beta field (Kaiser, Cressie & Lee 2002).

    A count is binomial given its site's rate. Given the other rates, that rate is beta with the shapes
    ``alpha1 + 1 - eta * sum w log(1 - rate)`` and ``alpha2 + 1 - eta * sum w log(rate)`` over its neighbours.

    Parameters
    ----------
    trials : str or int
        The column or variable that holds the totals, or one total for all sites.
    covariates : list of str, optional
        Names in ``X``; text and categorical ones become dummies. They shift the log odds of the mean of a
        site's own shapes, and the alphas hold at their means.
    construction : {"cross", "matched", "summed"}
        How neighbours enter the shapes. Only "cross" gives positive dependence; the others need ``eta <= 0``.
    method : {"ml", "sa", "mcml"}
        Maximum likelihood by the best route, by stochastic approximation, or by the paper's importance
        sampling, which suits only graphs whose connected parts are small.
    neighbors : "auto", "rook", "queen", "delaunay", DistanceBand, KNN, or libpysal Graph or W
    boundary : {"free", "torus"}
    missing : {"drop", "latent"}
        Whether sites without a count are removed, or kept and predicted. A count of 0 out of 0 is always kept.
    tolerance : float
        The widest gap across which polygons still touch.
    study_area : str, optional
        A column or variable that is non-zero inside the study area, or "all".
    precision : float
        The Monte Carlo error at which a fit stops, in standard errors.
    mc_samples : int, optional
        The draws in the first cycle of ``method="mcml"``. Later cycles take more if they need to.
    start : dict, optional
        Starting values, under the keys of ``params_``.
    random_state : int or Generator, optional
    n_jobs : int, optional
        Workers for the two chains of a large fit and for importance sampling. The result does not depend on it.
    progress : "auto" or bool
        Whether to show a bar; "auto" does after a few seconds.

    Examples
    --------
    >>> import geomrf
    >>> plots, graph = geomrf.datasets.load_forest_health(), geomrf.datasets.load_forest_health_graph()
    >>> model = geomrf.SpatialBetaBinomial(trials="trees", neighbors=graph, random_state=0).fit(plots, "damaged")
    >>> model.params_.round().to_dict()
    {'alpha1': 3.0, 'alpha2': 5.0, 'eta': 4.0}
    """

    _title = "Spatial beta-binomial model"

    def __init__(
        self,
        *,
        trials: Hashable = None,
        covariates: Sequence[str] | None = None,
        construction: str = "cross",
        method: str = "ml",
        neighbors: Any = "auto",
        boundary: str = "free",
        missing: str = "drop",
        tolerance: float = 0.0,
        study_area: str | None = None,
        precision: float = 0.025,
        mc_samples: int | None = None,
        start: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.trials, self.covariates, self.construction = trials, covariates, construction
        self.method, self.precision, self.mc_samples, self.start = method, precision, mc_samples, start
        self.neighbors, self.boundary, self.tolerance = neighbors, boundary, tolerance
        self.missing, self.study_area = missing, study_area
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def _responses(self) -> list[Response]:
        check_choice("construction", self.construction, tuple(CONSTRUCTIONS))
        reserved = ("alpha1", "alpha2", "eta")
        return [Response(binary=False, covariates=check_names(self.covariates), reserved=reserved)]

    def _names(self, data: LatticeData) -> list[str]:
        return self._field(data, counted=False).names

    def _prepare(self, X: Any, y: Any) -> LatticeData:
        check_choice("method", self.method, ("ml", "sa", "mcml"))
        check_between("precision", self.precision, 0, 1)
        if self.mc_samples is not None:
            check_count("mc_samples", self.mc_samples, LEAST_SAMPLES)
        return counts.without_orphans(super()._prepare(X, y), self.trials, self.missing)

    def _read(self, X: Any, y: Any = None) -> LatticeData:
        data = super()._read(X, y)
        return data if data is self._data else counts.without_orphans(data, self.trials, self.missing)

    def _field(
        self, data: LatticeData, fitted: LatticeData | None = None, *, counted: bool = True
    ) -> BetaField:
        """The model on ``data``, in the parameters that belong to the sites of ``fitted``."""
        if len(data.lattice) > MOST_SITES:
            raise LimitError(
                f"There are {len(data.lattice):,} sites; SpatialBetaBinomial takes at most {MOST_SITES:,}. Sum the "
                "counts and the trials over larger cells, or analyse a part."
            )
        construction, (_, matrix, design, _, _) = CONSTRUCTIONS[self.construction], data.variables[0]
        successes = failures = np.zeros(len(data.lattice))
        if counted:
            trials = counts.read_trials(data, self.trials, needed=False)
            seen = counts.read_counts(data, trials)
            successes, failures = np.nan_to_num(seen), np.nan_to_num(trials - seen)
        slack = construction.least * float((fitted or data).lattice.degree.min())
        return BetaField(data.lattice, construction, successes, failures, matrix, design, slack)

    def _model(self, data: LatticeData) -> tuple[BetaField, np.ndarray]:
        field, params = self._field(data, self._data), self.params_.to_numpy()
        field.check(params)
        return field, params

    def _settings(self, seed: int, start: np.ndarray | None = None) -> fitting.Settings:
        return fitting.Settings(
            self.method, start, self.precision, self.mc_samples, seed, self.n_jobs, self.progress
        )

    def _fit(self, data: LatticeData, seed: int) -> Estimate:
        field = self._field(data)
        counts.check_informative(field.successes, field.failures, data)
        start = None if self.start is None else check_params(self.start, field.names)
        if start is not None:
            field.check(start)
        return fitting.fit(field, self._settings(seed, start))

    @property
    def _independent(self) -> Independence:
        return self._once("independent", lambda: fit_independence(self._field(self._data)))

    def _loglik_and_error(self) -> tuple[float, float]:
        if self._estimate.loglik is not None:
            return self._estimate.loglik, self._estimate.extras["loglik_error"]
        (field, params), settings = self._model(self._data), self._settings(self._estimate.seed)
        return self._once("path", lambda: fitting.log_likelihood(field, self._independent, params, settings))

    def _loglik(self) -> float:
        return self._loglik_and_error()[0]

    @property
    def loglik_error_(self) -> float:
        """The Monte Carlo standard error of ``loglik_``."""
        return self._loglik_and_error()[1]

    def _scores(self) -> dict[str, float]:
        return {**super()._scores(), "loglik_error": self.loglik_error_}

    @property
    def independence_(self) -> pd.DataFrame:
        """The ordinary beta-binomial fit, with ``eta = 0``: an ``estimate`` and a ``std_error`` for each parameter."""
        params, cov, _, _ = self._independent
        return pd.DataFrame(
            {"estimate": params[:-1], "std_error": np.sqrt(np.diag(cov))}, self.params_.index[:-1]
        )

    def independence_test(self) -> pd.Series:
        """The likelihood ratio test of ``eta = 0``.

        That value is on the boundary, so the ``p_value`` is half of the usual chi-square one. ``mc_error`` is the
        Monte Carlo standard error of the ``statistic``.
        """
        simple = self._independent.loglik
        statistic = max(2 * (self.loglik_ - simple), 0.0) if self.params_["eta"] else 0.0
        values = {"statistic": statistic, "p_value": chdtrc(1, statistic) / 2 if statistic else 1.0}
        values |= {"mc_error": 2 * self.loglik_error_, "loglik": self.loglik_, "loglik_independence": simple}
        return pd.Series(values, name="independence_test")

    def _intervals(self, level: float) -> np.ndarray:
        limits, construction = super()._intervals(level), CONSTRUCTIONS[self.construction]
        limits[-1] = np.maximum(limits[-1], 0) if construction.sign > 0 else np.minimum(limits[-1], 0)
        limits[:2] = np.maximum(limits[:2], self._field(self._data).least_alpha(np.nan_to_num(limits[-1, 0])))
        return limits

    def wald_region(self, first: str, second: str, level: float = 0.95) -> shapely.Polygon:
        """The joint confidence ellipse of two parameters, with ``first`` as x. It is not cut to their range."""
        for name in (first, second):
            check_choice("A parameter's name", name, list(self.params_.index))
        cov = self.cov_params_.loc[[first, second], [first, second]].to_numpy()
        if first == second or np.isnan(cov).any():
            raise InputError("A region needs two different parameters that both have standard errors.")
        angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
        radius = np.sqrt(chdtri(2, 1 - check_between("level", level, 0, 1)))
        spread = np.sqrt(np.diag(cov))
        lag = np.arccos(np.clip(cov[0, 1] / spread.prod(), -1, 1))
        outline = radius * spread[:, None] * np.cos([angles, angles + lag])
        return shapely.Polygon(outline.T + self.params_[[first, second]].to_numpy())

    def implied_correlations(self, pairs: Any = None) -> pd.DataFrame:
        """The fitted model's correlations between the ``rate`` at two sites, and between their ``count``.

        ``pairs`` is a list of pairs of ids of ``graph_``; by default all pairs of neighbours.
        """
        data = self._data
        (field, params), positions, index = self._model(data), data.lattice.positions, data.sites.index
        ids = index.to_flat_index()[positions] if index.is_unique else pd.Index(positions)
        if pairs is None:
            order = np.argsort(positions)
            sites = order[np.array(sparse.triu(data.lattice.matrix[order][:, order], format="csr").nonzero())]
        else:
            sites = _find_pairs(list(pairs), ids)
        trials, rng = (
            counts.read_trials(data, self.trials, needed=True),
            stream(self._estimate.seed, "correlations"),
        )
        rate, count = prediction.correlations(field, params, sites, trials, rng, self.progress)
        return pd.DataFrame({"first": ids[sites[0]], "second": ids[sites[1]], "rate": rate, "count": count})

    def _posterior(
        self, data: LatticeData, level: float = 0.95, threshold: float | None = None
    ) -> dict[str, Any]:
        level = check_between("level", level, 0, 1)
        threshold = self._overall_rate if threshold is None else check_between("threshold", threshold, 0, 1)
        rng = stream(self._estimate.seed, "predict")
        return prediction.posterior(*self._model(data), level, threshold, rng, self.progress)

    @property
    def _overall_rate(self) -> float:
        field = self._field(self._data)
        return float(field.successes.sum() / field.trials.sum())

    def predict(self, X: Any = None) -> Any:
        """The posterior mean of the rate at each site, given all the counts that ``X`` holds.

        With no counts in ``X`` it is the marginal mean. The result is a Series on the index of ``X``, or a
        DataArray on its grid.
        """
        data = self._read(X)
        return data.sites.variable(data.spread(self._posterior(data)["prediction"]), "prediction")

    def predict_layer(self, X: Any = None, *, level: float = 0.95, threshold: float | None = None) -> Any:
        """The rates and the counts with their uncertainty, georeferenced like ``X``; by default the fitted data.

        ``lower`` and ``upper`` hold the rate with probability ``level``. ``exceedance`` is the probability that
        it is above ``threshold``, by default the overall rate of the fitted data.
        """
        data = self._read(X)
        results, (field, params) = self._posterior(data, level, threshold), self._model(data)
        rate, variance = results["prediction"], results["std"] ** 2
        trials = counts.read_trials(data, self.trials, needed=False)
        observed = field.successes / np.where(field.trials > 0, field.trials, np.nan)
        results |= {
            "trend": prediction.marginal_mean(
                field, params, stream(self._estimate.seed, "trend"), self.progress
            ),
            "observed": observed,
            "residual": observed - rate,
            "predicted_count": trials * rate,
            "predicted_count_std": np.sqrt(trials * (rate * (1 - rate) + (trials - 1) * variance)),
        }
        return data.layer(results)

    def _results(self, data: LatticeData, rng: np.random.Generator) -> dict[str, np.ndarray]:
        # Only `score` comes this way: the layers take options of their own.
        field, params = self._model(data)
        return {
            "log_score": np.where(
                field.trials > 0, prediction.log_scores(field, params, rng, self.progress), np.nan
            )
        }

    def _draws(
        self, data: LatticeData, params: np.ndarray, rng: np.random.Generator, n_sweeps: int | None
    ) -> Iterator[dict[str, np.ndarray]]:
        field = self._field(data, self._data if self.__sklearn_is_fitted__() else None, counted=False)
        field.check(params)
        trials, shapes = counts.read_trials(data, self.trials, needed=True), field.shapes(params)
        if n_sweeps is None:  # Timed on a chain of its own, since stopping on a chain's state would bias it.
            n_sweeps = int(25 * BetaChain(field, shapes, rng).burn_in()) if params[-1] else 1
        while True:
            chain = BetaChain(field, shapes, rng)
            chain.run(n_sweeps)
            rate = np.exp(-chain.state[:, 0])
            drawn = rng.binomial(np.nan_to_num(trials).astype(np.int64), rate)
            yield {
                "sample": np.where(np.isnan(trials), np.nan, drawn) if np.isnan(trials).any() else drawn,
                "rate": rate,
            }

    def _facts(self) -> dict[str, str]:
        facts, field = {"Construction": self.construction, **super()._facts()}, self._field(self._data)
        source = self.trials if self.trials in self._data.sites.names else f"{self.trials} at each site"
        facts["Response"] += f"; trials: {source}; overall rate {self._overall_rate:.4g}"
        if empty := np.count_nonzero(field.trials == 0):
            facts["Sites"] += f"; {empty:,} without a trial"
        if len(self.params_) > 3 and self.params_["eta"]:
            gain = field.covariate_gain(self.params_.to_numpy(), self._overall_rate)
            facts["Coefficients"] = (
                f"multiply by {gain:.2f} for the effect on a typical site's log odds, given its neighbours"
            )
        if self._estimate.loglik is not None or (self.converged_ and len(field.lattice) <= _SITES_WITH_TEST):
            facts["Log-likelihood"] = f"{self.loglik_:.3f} ± {self.loglik_error_:.2g} (AIC {self.aic_:.3f})"
            statistic, chance = self.independence_test()[["statistic", "p_value"]]
            facts["Test of eta = 0"] = f"likelihood ratio {statistic:.2f}, p = {chance:.3g}"
            facts["Test of eta = 0"] += "" if self.params_["eta"] else "; the estimate is on that boundary"
        if self.method == "mcml" and len(self.trace_):
            last = self.trace_.iloc[-1]
            facts["Importance sampling"] = (
                f"at least {last['effective_size']:,.0f} of {last['samples']:,.0f} draws effective; log-likelihood "
                f"error {last['loglik_error']:.2g}; trace ratio {last['trace_ratio']:.2g}"
            )
        return facts

    def _maps(self) -> dict[str, str]:
        return {
            "observed": "Observed rate",
            "prediction": "Smoothed rate",
            "std": "Standard deviation",
            "exceedance": f"Probability of a rate above {self._overall_rate:.3g}",
            "trend": "Trend",
        }


def _find_pairs(pairs: list[Any], ids: pd.Index) -> np.ndarray:
    """The sites of pairs of ids, as two rows."""
    if not pairs or any(np.isscalar(pair) or len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
        raise InputError("pairs must be a list of pairs of different ids, such as [(20, 22), (29, 30)].")
    wanted = pd.Index([one for pair in pairs for one in pair], tupleize_cols=False)
    if ((found := ids.get_indexer(wanted)) < 0).any():
        raise InputError(f"The fit has no sites with the ids {name_some(wanted[found < 0].unique())}.")
    return found.reshape(-1, 2).T
