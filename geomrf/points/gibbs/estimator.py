"""The Gibbs point process estimator."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import ndtri

from geomrf._errors import InputError, check_between, check_choice, check_count
from geomrf.base import Estimate, SpatialEstimator, check_params
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.grid import Grid
from geomrf.geometry.pattern import Pattern
from geomrf.geometry.window import Window
from geomrf.inference.random import as_seed, stream
from geomrf.inference.tasks import check_run_options, run_tasks
from geomrf.points.gibbs import fitting, intervals, likelihood, plot, randomness
from geomrf.points.gibbs.chain import simulator
from geomrf.points.gibbs.custom import STORED, function_name
from geomrf.points.gibbs.fitted import Fitted
from geomrf.points.gibbs.pairs import forbidden
from geomrf.points.gibbs.potentials import Core, Strauss
from geomrf.points.gibbs.problem import Problem, check_work, potential_for, read_pattern
from geomrf.points.gibbs.pseudo import log_pseudolikelihood, quadrature


class GibbsProcess(SpatialEstimator):
    """Points that repel each other, by maximum likelihood given their number (Gu & Zhu 2001).

    A pattern's density is proportional to ``exp(-sum of potential(distance))`` over its pairs. Lengths are in
    the units of the CRS, and in metres for longitude and latitude.

    Parameters
    ----------
    potential : {"very_soft_core", "soft_core", "strauss", "strauss_hard_core"} or function
        The parameter is ``tau``, ``sigma``, ``gamma`` and ``gamma`` in turn. A function takes a distance and
        an array of parameters, returns the energy of the pair, and must compile with numba.
    window : polygon, GeoSeries, GeoDataFrame, "hull" or "box", optional
        The study area. By default the points' convex hull, enlarged; on a torus their box.
    boundary : {"free", "torus"}
        A torus joins the opposite sides of a rectangular window.
    method : {"ml", "sa", "mple"}
        Maximum likelihood by stochastic approximation, under either of its names, or pseudo-likelihood.
    radius : float, optional
        The Strauss radius, by default chosen by profile pseudo-likelihood. For a function, the distance
        beyond which it counts as zero, by default where it falls below 0.00001.
    hard_core : float, optional
        The least distance under "strauss_hard_core"; by default just under that of the closest pair.
    kappa : float, optional
        The softness of "soft_core", between 0 and 1; by default 0.5.
    start : float or dict, optional
        First values; by default the pseudo-likelihood estimate. A function needs a dict, whose keys name its
        parameters in order.
    bounds : dict, optional
        ``(lower, upper)`` for a function's parameters, with None for no limit. By default they are positive.
    max_sweeps : int, optional
        The most moves of every point that a fit may take.
    random_state : int or Generator, optional
    n_jobs : int, optional
        Workers for independent simulations. Results do not depend on it.
    progress : bool or "auto"

    Examples
    --------
    >>> from geomrf import GibbsProcess, datasets
    >>> window = datasets.load_window("spanish_towns")
    >>> model = GibbsProcess(window=window, boundary="torus", random_state=0)
    >>> round(model.fit(datasets.load_spanish_towns()).influence_range_)
    3
    """

    _title = "Gibbs point process"

    def __init__(
        self,
        *,
        potential: Any = "very_soft_core",
        window: Any = None,
        boundary: str = "free",
        method: str = "ml",
        radius: float | None = None,
        hard_core: float | None = None,
        kappa: float | None = None,
        start: Any = None,
        bounds: dict[str, tuple[float | None, float | None]] | None = None,
        max_sweeps: int | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.potential = potential
        self.window = window
        self.boundary = boundary
        self.method = method
        self.radius = radius
        self.hard_core = hard_core
        self.kappa = kappa
        self.start = start
        self.bounds = bounds
        self.max_sweeps = max_sweeps
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _prepare(self, X: Any, y: Any) -> Problem:
        check_choice("method", self.method, ("ml", "sa", "mple"))
        if self.max_sweeps is not None:
            check_count("max_sweeps", self.max_sweeps)
        return Problem.of(X, y, self.get_params(deep=False))

    def _fit(self, data: Problem, seed: int) -> Estimate:
        settings = fitting.Settings(
            self.method, self.start, self.max_sweeps, seed, self.n_jobs, self.progress
        )
        return fitting.estimate(data, settings)

    @property
    def _result(self) -> Fitted:
        return self._once("fitted", partial(Fitted, self._data, self._estimate))

    @property
    def window_(self) -> shapely.Geometry:
        """The study window, in the CRS of the fitted points."""
        return self._data.pattern.window.geometry

    @property
    def influence_range_(self) -> float:
        """The largest distance at which the energy of a pair is 0.1 or more."""
        return self._result.influence_range()

    @property
    def radius_(self) -> float | None:
        """The Strauss radius, as given or chosen; None for other potentials."""
        return self._estimate.extras.get("radius")

    @property
    def hard_core_(self) -> float | None:
        """The hard core, as given or estimated; None for potentials without one."""
        return self._estimate.extras.get("hard_core") or None

    def predict(self, X: Any = None) -> pd.Series | xr.DataArray:
        """The conditional intensity, in points per unit area, at the points or on the grid of ``X``."""
        return self.predict_layer(X)["prediction"]

    def predict_layer(self, X: Any = None, *, resolution: float | None = None) -> Any:
        """The conditional intensity ``prediction``, its ``std`` and the interaction ``energy``.

        They are given the fitted pattern, and at one of its points given the others. The places are the
        points or the raster cells of ``X``, by default the fitted points, or with ``resolution`` the cells of
        that size in the window.
        """
        pattern = self._data.pattern
        if resolution is not None:
            if X is not None:
                raise InputError("Give X, for its own places, or resolution, for a new raster; not both.")
            return self._raster(Canvas.over(pattern.window, resolution))
        if isinstance(X, xr.Dataset | xr.DataArray):
            return self._raster(Canvas.on(Grid.of(X), pattern.window))
        pattern = pattern if X is None else Pattern.within(X, pattern.window)
        return pattern.layer(self._result.bands(pattern.xy, own=True))

    def sample(
        self,
        X: Any = None,
        n_samples: int = 1,
        *,
        params: Any = None,
        n_points: int | None = None,
        n_sweeps: int | None = None,
        random_state: Any = None,
    ) -> gpd.GeoDataFrame:
        """Independent patterns, as one layer whose column ``sample`` numbers them.

        They have the number of points and the window of ``X``, by default the fitted pattern; ``n_points``
        gives another number. With ``params``, and either ``X`` or a window and ``n_points``, no fit is needed.
        ``n_sweeps`` replaces the automatic burn-in from a random pattern.
        """
        check_run_options(self.n_jobs, self.progress)
        count = check_count("n_samples", n_samples)
        options = self.get_params(deep=False)
        fitted = self._result if params is None or self.__sklearn_is_fitted__() else None
        pattern = read_pattern(X, None, options) if X is not None else fitted and fitted.problem.pattern
        if pattern is None and n_points is None:
            raise InputError("Without a fit, sample needs X, or n_points and a window.")
        window = pattern.window if pattern else Window.given(self.window)
        n = pattern.n if pattern and n_points is None else check_count("n_points", n_points)
        potential = potential_for(window, n, options)
        if fitted:
            potential = replace(fitted.potential, frame=potential.frame)
        if fitted and params is None:
            source = fitted.source(potential.frame)
        else:
            source = partial(potential.at, potential.theta(check_params(params, potential.names)))
        check_work(source(), potential.frame)
        seed = self._sampling_seed(random_state)
        sweeps = None if n_sweeps is None else check_count("n_sweeps", n_sweeps)
        observed = self._data.xy if X is params is n_points is None else None
        draw = simulator(source, potential.frame, seed, sweeps, observed)
        xy = np.concatenate(run_tasks(draw, range(count), description="Simulating", **self._run))
        return window.points(potential.frame.outward(xy), sample=np.repeat(np.arange(count), n))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log density of each point of the pattern ``X`` given its others, in the fitted window."""
        frame = self._data.frame
        phi = self._result.phis[0]
        xy = frame.inward(Pattern.within(X, self._data.pattern.window).xy)
        if forbidden(xy, frame, phi):
            return -math.inf
        gain = log_pseudolikelihood(xy, frame, phi, quadrature(frame))
        return gain / len(xy) - math.log(self._data.pattern.window.area)

    def loglik_curve(self, values: Any = None, *, parameter: str | None = None) -> pd.Series:
        """The log-likelihood at ``values`` of a parameter, by default across its 99.9% interval.

        ``parameter`` is by default the first; any others stay at their estimates.
        """
        fitted = self._result
        names = list(self.params_.index)
        check_choice("parameter", parameter, [None, *names])
        axis = names.index(parameter) if parameter else 0
        if values is None:
            limits = np.sort([*self._intervals(0.999)[axis], self.params_.iloc[axis]])
            values = np.linspace(limits[0], limits[-1], 41)
        values = [check_between("Each of values", value, -np.inf) for value in np.ravel(values)]
        rows = [np.where(np.arange(len(names)) == axis, value, self.params_) for value in values]
        thetas = np.array([fitted.potential.theta(row)[axis] for row in rows])
        rng = stream(self._estimate.seed, "curve")
        ratios = likelihood.log_ratios_along(
            self._data.xy, fitted.potential, fitted.theta, axis, thetas, rng, self.progress
        )
        return pd.Series(self.loglik_ + ratios, pd.Index(values, name=names[axis]), name="loglik")

    def csr_test(self, n_simulations: int = 999) -> pd.Series:
        """Test complete spatial randomness against repulsion.

        Returns the ``likelihood_ratio`` (twice the gain in log-likelihood) and a Monte Carlo ``p_value``,
        which allows for the search over radii. The chi-square law does not hold here.
        """
        count = check_count("n_simulations", n_simulations)
        data = self._data
        p_value = randomness.p_value(data.xy, data.potential, count, self._estimate.seed, **self._run)
        return pd.Series({"likelihood_ratio": 2 * (self.loglik_ - self._random_loglik()), "p_value": p_value})

    def envelope(self, n_simulations: int = 199, *, csr: bool = False) -> pd.DataFrame:
        """The L function by distance: ``observed``, and its ``mean``, ``lower`` and ``upper`` in simulations.

        The limits are pointwise at 95%. The simulations are from the fit, or with ``csr`` completely random.
        """
        count = check_count("n_simulations", n_simulations, 39)
        frame = self._data.frame
        seed = self._estimate.seed
        pattern: Callable[[int], np.ndarray]
        if csr:
            pattern = partial(randomness.random_pattern, frame, seed)
        else:
            pattern = simulator(
                self._result.source(frame), frame, as_seed(stream(seed, "envelope")), None, self._data.xy
            )
        return randomness.l_envelope(self._data.xy, frame, pattern, count, seed, **self._run)

    def plot(self) -> Any:
        """A Matplotlib figure: the conditional intensity, the envelope, the interaction and the fit's path."""
        envelope = self.envelope(199 if self._data.frame.n <= 1000 else 39)
        return plot.draw(self._result, self._raster(self._canvas()), envelope)

    @property
    def _run(self) -> dict[str, Any]:
        return {"n_jobs": self.n_jobs, "show": self.progress}

    def _canvas(self) -> Canvas:
        """Cells small enough to show the hollow round each point."""
        window = self._data.pattern.window
        unit = self._data.frame.unit
        extent = max(np.ptp(np.reshape(window.shape.bounds, (2, 2)), axis=0))
        return Canvas.over(window, float(np.clip(unit / 10, extent / 3000, extent / 200)))

    def _raster(self, canvas: Canvas) -> xr.Dataset:
        return canvas.dataset(self._result.bands(canvas.xy, own=False))

    def _layers(self, raster: bool) -> dict[str, Any]:
        if raster:
            return {"intensity": self._raster(self._canvas())}
        lengths = {
            "influence_range": self.influence_range_,
            "radius": self.radius_,
            "hard_core": self.hard_core_,
        }
        window = self._data.pattern.window.layer().assign(
            **{k: v for k, v in lengths.items() if v is not None}
        )
        return {"points": self.predict_layer(), "window": window}

    def _random_loglik(self) -> float:
        return -self._data.frame.n * math.log(self._data.pattern.window.area)

    def _loglik(self) -> float:
        data = self._data
        rng = stream(self._estimate.seed, "loglik")
        fitted = self._result
        if isinstance(fitted.potential, Core) and np.isfinite(fitted.theta).all():
            gain = likelihood.core_log_ratio(data.xy, fitted.potential, fitted.theta, rng, self.progress)
        else:
            gain = likelihood.log_ratio(data.xy, data.frame, fitted.phis[0], rng, self.progress)
        return self._random_loglik() + gain

    def _estimated_lengths(self) -> list[str]:
        potential = self._data.potential
        return [
            k
            for k in ("radius", "hard_core")
            if isinstance(potential, Strauss) and getattr(potential, k) is None
        ]

    @property
    def _free_count(self) -> int:
        return len(self.params_) + len(self._estimated_lengths())

    def _intervals(self, level: float) -> np.ndarray:
        fitted = self._result
        z = ndtri(0.5 + level / 2)
        find = partial(
            intervals.limits, self._data.xy, fitted.potential, fitted.theta, pseudo=self.method == "mple"
        )
        below, above = fitted.one_sided_errors()
        return np.column_stack([find(below, z)[:, 0], find(above, z)[:, 1]])

    def _facts(self) -> dict[str, str]:
        how = {
            "radius": "radius by profile pseudo-likelihood",
            "hard_core": "hard core from the closest pair",
        }
        potential = [self._result.potential.description, *(how[name] for name in self._estimated_lengths())]
        return {
            **self._data.pattern.facts(),
            "Boundary": self.boundary,
            "PotentialFamily": "; ".join(potential),
            "Range of influence": f"{self.influence_range_:.4g} (mean spacing {self._data.frame.unit:.4g})",
        }

    def _storable_options(self, options: dict[str, Any]) -> dict[str, Any]:
        stored = super()._storable_options(options)
        if callable(options["potential"]):
            stored["potential"] = STORED + function_name(options["potential"])
        return stored
