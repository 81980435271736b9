"""The log-Gaussian Cox process estimator."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import block_diag
from scipy.special import ndtr, ndtri

from geomrf._errors import InputError, check_between, warn
from geomrf.base import Estimate
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.covariates import CovariatesOption, Source
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window
from geomrf.points.checks import Advice
from geomrf.points.cox import grid
from geomrf.points.cox.fitting import FIELD_NAMES, CellModel, CoxFit, CoxResults, fit_cox
from geomrf.points.intensity import IntensityEstimator, LogIntensities
from geomrf.points.maps import draw_surface
from geomrf.points.options import Params, Places, Points, Seed, WindowOption
from geomrf.points.trend import Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_POINTS = 10
_LEAST_RANGE = 2.0  # In cells. A shorter one is the grid's as much as the data's.


class _Data(NamedTuple):
    pattern: Pattern
    trend: Trend
    model: CellModel


class CoxProcess(IntensityEstimator):
    """Points whose log intensity is a trend plus a Matérn random field, by maximum marginal likelihood.

    ``sigma2`` is the variance of the field, and ``range`` the distance at which its correlation is about 0.14.

    Parameters
    ----------
    window : polygon, layer of polygons, "hull" or "box", optional
        The study area. By default the enlarged convex hull of the points.
    covariates : Dataset or dict, optional
        Rasters, polygon layers or `DistanceTo` by name, as for `PoissonProcess`.
    offset : raster, polygon layer or DistanceTo, optional
        Added to the log intensity.
    resolution : float, optional
        The side of the cells in which the field is constant. By default the data choose it. Covariates keep
        their own resolution.
    random_state : int or Generator, optional
        The seed of the check and of samples. The estimates do not depend on it.
    n_jobs : int, optional
        Has no effect on this model.
    progress : bool or "auto"

    Examples
    --------
    >>> import geomrf, shapely
    >>> model = geomrf.CoxProcess(window=shapely.box(0, 0, 100, 100), random_state=0)
    >>> points = model.sample(params={"intercept": -3.0, "sigma2": 1.0, "range": 20.0})
    >>> list(model.fit(points).predict_layer(resolution=1))
    ['prediction', 'std', 'exceedance', 'field']
    """

    _title = "Log-Gaussian Cox process"
    _further_names = FIELD_NAMES
    _clumps = True

    def __init__(
        self,
        *,
        window: WindowOption = None,
        covariates: CovariatesOption = None,
        offset: Source | None = None,
        resolution: float | None = None,
        random_state: Seed = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.window = window
        self.covariates = covariates
        self.offset = offset
        self.resolution = resolution
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _given_side(self, window: Window) -> float | None:
        return (
            None
            if self.resolution is None
            else grid.check_side(window, check_between("resolution", self.resolution))
        )

    def _prepare(self, X: Points, y: None) -> _Data:
        pattern = Pattern.of(X, self.window, y=y, least=_FEWEST_POINTS)
        side = self._given_side(pattern.window) or grid.side_from_points(pattern)
        trend = self._trend_over(pattern.window, pattern.xy, side)
        trend.require_finite_estimate()
        return _Data(pattern, trend, CellModel(trend, side))

    def _fit(self, data: _Data, seed: int) -> Estimate:
        pattern, trend, model = data
        found = fit_cox(model, grid.unrounded(pattern, model.side))
        width = len(trend.names)
        field = np.exp(found.theta[width:])
        self._warn(found, field[1], model)
        slopes = block_diag(trend.design.to_user, np.diag(field))
        unknown = np.append(np.zeros(width, bool), found.at_limit | found.at_limit[0])
        return Estimate(
            pd.Series([*trend.design.to_user @ found.theta[:width], *field], [*trend.names, *FIELD_NAMES]),
            np.where(unknown[:, None] | unknown, np.nan, slopes @ found.cov @ slopes.T),
            "maximum marginal likelihood by expectation propagation",
            found.converged,
            found.steps,
            found.loglik,
            found.results.extras,
        )

    def _warn(self, found: CoxFit, distance: float, model: CellModel) -> None:
        side = float(np.sqrt(model.cells.size.prod()))
        if not found.converged:
            warn("The fit did not converge. Try fewer covariates, or another resolution.")
        if found.at_limit[0] and found.theta[-2] < 0:
            warn(
                "The points do not clump beyond the trend: sigma2 is at its lower limit, and the range means "
                "nothing. PoissonProcess is enough, or GibbsProcess if they keep apart."
            )
        elif distance < _LEAST_RANGE * side:
            warn(
                f"The range, {distance:.3g}, is short for cells of {side:.3g}, so it and sigma2 depend on the grid. "
                "Give a finer resolution, or use BayesianClusterProcess for very small clumps."
            )
        elif found.at_limit.any():
            warn(
                "The field's variance or range ended at its limit, and has no standard error: the density varies "
                "over the whole window. Add a covariate for that trend."
            )

    @property
    def _results(self) -> CoxResults:
        return CoxResults.of(self._estimate)

    @property
    def resolution_(self) -> float:
        """The side of the field's cells. With a raster covariate they follow its grid."""
        return float(np.sqrt(self._data.model.cells.size.prod()))

    @property
    def _advice(self) -> Advice:
        clusters = "BayesianClusterProcess(dispersal='t', background=True)"
        return Advice(
            uneven="Add covariates.",
            clumped=f"Try a finer resolution, or {clusters}.",
            regular=f"Points may keep apart within clumps, which no model here has. Otherwise try {clusters}.",
        )

    def _intervals(self, level: float) -> np.ndarray:
        limits = super()._intervals(level)
        z = ndtri(0.5 + level / 2)
        values = self.params_[list(FIELD_NAMES)].to_numpy()
        relative = self.std_errors_[list(FIELD_NAMES)].to_numpy() / values
        limits[-len(FIELD_NAMES) :] = values[:, None] * np.exp(
            np.minimum(z * relative, 300)[:, None] * [-1, 1]
        )
        if self._results.sigma2_error is not None:
            limits[-len(FIELD_NAMES)] = (
                max(values[0] - z * self._results.sigma2_error, 0),
                values[0] + z * self._results.sigma2_error,
            )
        return limits

    def predict_layer(
        self, X: Places | None = None, *, resolution: float | None = None, threshold: float | None = None
    ) -> gpd.GeoDataFrame | xr.Dataset:
        """The intensity per unit area given the data, with its uncertainty.

        Parameters
        ----------
        X : layer of points in the window, or raster, optional
            Where to predict; by default at the fitted points. Cells outside the window get NaN.
        resolution : float, optional
            In place of ``X``, the size of the cells of a new raster over the window.
        threshold : float, optional
            An intensity; by default the mean density of the points.

        Returns
        -------
        GeoDataFrame or Dataset
            The posterior mean ``prediction`` and its ``std``; ``exceedance``, the probability that the intensity
            is above ``threshold``; and ``field``, the posterior mean of what the trend leaves of its logarithm.
        """
        level = None if threshold is None else check_between("threshold", threshold)
        return self._layer(X, resolution, partial(self._bands, threshold=level))

    def _bands(self, xy: np.ndarray, threshold: float | None = None) -> dict[str, np.ndarray]:
        results = self._results
        cell = self._data.model.cells.locate(xy)
        trend = self._trend.at(xy).log_intensity(self._beta)
        mean = np.exp(trend) * results.factor_mean[cell]
        level = np.log(threshold or self._pattern.n / self._pattern.window.area)
        return {
            "prediction": mean,
            "std": mean * results.factor_variation[cell],
            "exceedance": ndtr(
                (trend + results.field_mean[cell] - level) / np.sqrt(results.field_variance[cell])
            ),
            "field": results.field_mean[cell],
        }

    def _total(self) -> float:
        return float(self._data.model.integrals(self._beta)[0] @ self._results.factor_mean)

    def _sampling_side(self, window: Window, params: Params) -> float:
        distance = params.get("range", 1.0) if isinstance(params, Mapping | pd.Series) else 1.0
        return self._given_side(window) or grid.side_from_range(
            window, check_between("params['range']", distance)
        )

    def _log_intensities(self, trend: Trend, params: np.ndarray) -> LogIntensities:
        *coefficients, sigma2, distance = params
        if sigma2 < 0 or distance <= 0:
            raise InputError(
                f"params needs a sigma2 of at least 0 and a positive range; got {sigma2:g} and {distance:g}."
            )
        log_trend = trend.nodes.log_intensity(trend.design.from_user @ coefficients)
        if sigma2 == 0:
            return lambda rng: log_trend
        assert trend.side is not None
        draw = CellModel(trend, trend.side).draw_field(sigma2, distance)
        return lambda rng: log_trend + draw(rng)

    def _facts(self) -> dict[str, str]:
        count = len(self._data.model.cells.used)
        cells = f"Matern of smoothness 1, constant in {count:,} cells of {self.resolution_:.4g}"
        return {**super()._facts(), "Field": cells, "Log-likelihood": f"{self.loglik_:.3f}"}

    def _draw_second_map(self, ax: "Axes", raster: xr.Dataset, canvas: Canvas) -> None:
        draw_surface(
            ax, self._pattern, raster, "field", "Field: the log intensity less the trend", centred=True
        )
