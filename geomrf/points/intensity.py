"""What the Poisson and Cox models share: an intensity at every place, its layers, scores and samples."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr

from geomrf._check import draw_envelope
from geomrf._errors import check_count
from geomrf._plotting import draw_estimates, panels
from geomrf.base import check_params
from geomrf.diagnostics.misfit import rank_envelopes
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.covariates import CovariatesOption, Source
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window
from geomrf.inference.random import stream
from geomrf.points.estimator import PointEstimator, check_sample_size
from geomrf.points.maps import draw_surface
from geomrf.points.options import Params, Places, Points, Seed
from geomrf.points.trend import Trend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PLOT_SIMULATIONS = 39

#: From a generator to the log intensity in each cell of a trend's tiling.
LogIntensities = Callable[[np.random.Generator], np.ndarray]


class IntensityEstimator(PointEstimator):
    """Given its log intensity, the points are Poisson. Subclasses say what that intensity is."""

    covariates: CovariatesOption
    offset: Source | None
    #: The parameters that follow those of the trend.
    _further_names: ClassVar[tuple[str, ...]] = ()
    _given_n = False

    def _bands(self, xy: np.ndarray) -> dict[str, np.ndarray]:
        """``prediction`` and the other layers at places of the plane."""
        raise NotImplementedError

    def _total(self) -> float:
        """The integral of ``prediction`` over the window."""
        raise NotImplementedError

    def _log_intensities(self, trend: Trend, params: np.ndarray) -> LogIntensities:
        """How to draw the log intensity under parameters in the user's units."""
        raise NotImplementedError

    def _draw_second_map(self, ax: "Axes", raster: xr.Dataset, canvas: Canvas) -> None:
        raise NotImplementedError

    def _sampling_side(self, window: Window, params: Params) -> float | None:
        """The side of the cells of a random field with these parameters, if there is one."""
        return None

    def _trend_over(self, window: Window, xy: np.ndarray, side: float | None = None) -> Trend:
        options = self._options
        return Trend.of(
            window, xy, options["covariates"], options["offset"], reserved=self._further_names, side=side
        )

    @property
    def _pattern(self) -> Pattern:
        return self._data.pattern

    @property
    def _trend(self) -> Trend:
        return self._data.trend

    @property
    def aic_(self) -> float:
        """Akaike's criterion, from ``loglik_`` and the number of parameters."""
        return self._aic

    def predict(self, X: Places | None = None) -> pd.Series | xr.DataArray:
        """The intensity, in points per unit area, at the points or on the grid of ``X``."""
        return self.predict_layer(X)["prediction"]

    def predict_layer(
        self, X: Places | None = None, *, resolution: float | None = None
    ) -> gpd.GeoDataFrame | xr.Dataset:
        """The intensity per unit area as ``prediction``, with its ``std``.

        Parameters
        ----------
        X : layer of points in the window, or raster, optional
            Where to predict; by default at the fitted points. Cells outside the window get NaN.
        resolution : float, optional
            In place of ``X``, the size of the cells of a new raster over the window.
        """
        return self._layer(X, resolution, self._bands)

    def _layer(
        self, X: Places | None, resolution: float | None, bands: Callable[[np.ndarray], dict[str, np.ndarray]]
    ) -> gpd.GeoDataFrame | xr.Dataset:
        if canvas := self._canvas_for(X, resolution):
            return canvas.dataset(bands(canvas.xy))
        pattern = self._pattern if X is None else Pattern.within(X, self._pattern.window)
        return pattern.layer(bands(pattern.xy))

    def score(self, X: Points, y: None = None) -> float:
        """The mean log density of the points of ``X`` under the intensity, scaled to integrate to one."""
        xy = Pattern.within(X, self._pattern.window, check=False).xy
        with np.errstate(divide="ignore"):
            return float(np.log(self._bands(xy)["prediction"] / self._total()).mean())

    def sample(
        self,
        X: Points | None = None,
        n_samples: int = 1,
        *,
        params: Params | None = None,
        n_points: int | None = None,
        n_sweeps: int | None = None,
        random_state: Seed = None,
    ) -> gpd.GeoDataFrame:
        """Independent patterns, as one layer whose column ``sample`` numbers them.

        Parameters
        ----------
        X : layer of points, optional
            Gives the CRS, and the window if that is derived from points. By default the fitted pattern.
        n_samples : int
        params : dict, optional
            Values for the keys of ``params_``. With them and a window, no fit is needed.
        n_points : int, optional
            The number of points in each pattern. By default it is random, as the model says.
        n_sweeps : int, optional
            Has no effect, since the simulation is exact.
        random_state : int or Generator, optional
            By default the estimator's.
        """
        check_count("n_samples", n_samples)
        check_count("n_sweeps", 1 if n_sweeps is None else n_sweeps, 0)
        params = self.params_ if params is None else params
        if X is not None:
            pattern = Pattern.of(X, self._options["window"])
            trend = self._trend_over(pattern.window, pattern.xy, self._sampling_side(pattern.window, params))
        elif self.__sklearn_is_fitted__():
            trend = self._trend
        else:
            window = Window.given(self.window)
            trend = self._trend_over(window, np.empty((0, 2)), self._sampling_side(window, params))
        draw = self._log_intensities(trend, check_params(params, [*trend.names, *self._further_names]))
        seed = self._sampling_seed(random_state)
        parts = []
        for number in range(n_samples):
            rng = stream(seed, "sample", number)
            log_intensity = draw(rng)
            with np.errstate(over="ignore"):
                mean = trend.tiling.areas @ np.exp(log_intensity)
            check_sample_size(n_samples * (mean if n_points is None else check_count("n_points", n_points)))
            parts.append(trend.sample(log_intensity, n_points or rng.poisson(mean), rng))
        numbers = np.repeat(np.arange(n_samples), [len(part) for part in parts])
        return trend.tiling.window.points(np.concatenate(parts), sample=numbers)

    def _simulations(self, count: int, n_points: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        draw = self._log_intensities(self._trend, self._estimate.params.to_numpy())
        return (self._trend.sample(draw(rng), n_points, rng) for _ in range(count))

    def _layers(self, raster: bool) -> dict[str, gpd.GeoDataFrame | xr.Dataset]:
        if raster:
            canvas = Canvas.over(self._pattern.window)
            return {"intensity": canvas.dataset(self._bands(canvas.xy))}
        return {"points": self.predict_layer(), "window": self._pattern.window.layer()}

    def _facts(self) -> dict[str, str]:
        return {**self._pattern.facts(), "Trend": self._trend.description}

    def plot(self) -> "Figure":
        """Draw the intensity, what the trend leaves unexplained, the estimates and the L function."""
        canvas = Canvas.over(self._pattern.window)
        raster = canvas.dataset(self._bands(canvas.xy))
        figure, axes = panels(4)
        draw_surface(axes[0], self._pattern, raster, "prediction", "Intensity")
        self._draw_second_map(axes[1], raster, canvas)
        draw_estimates(axes[2], self.params_, self.std_errors_, self.conf_int())
        *_, L, _ = self._check_statistics(_PLOT_SIMULATIONS, stream(self._estimate.seed, "plot"))
        draw_envelope(axes[3], rank_envelopes([L])[0])
        axes[3].legend(fontsize="small")
        return figure
