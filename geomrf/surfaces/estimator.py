"""The spatial Dirichlet process for repeated station data."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import pdist

from geomrf._bayesian import BayesianEstimator
from geomrf._errors import InputError, LimitError, check_between, check_choice, check_count
from geomrf.base import Estimate
from geomrf.geometry.canvas import Canvas
from geomrf.geometry.columns import as_numbers, check_names
from geomrf.geometry.stations import MOST_VALUES, CanvasRows, CubeRows, Rows, TableRows, read_rows
from geomrf.geometry.window import Window
from geomrf.inference.chains import Chain, Schedule
from geomrf.inference.random import stream
from geomrf.surfaces import pairs, plots, prior, report
from geomrf.surfaces.chain import SurfaceSampler
from geomrf.surfaces.draws import stored_draws
from geomrf.surfaces.local import LocalMoves
from geomrf.surfaces.model import Model
from geomrf.surfaces.network import Network
from geomrf.surfaces.predictive import Predictor
from geomrf.surfaces.query import Query
from geomrf.surfaces.whole import WholeMoves

MOST_SURFACES = 500
_SELECTIONS = {
    "local": "generalised spatial Dirichlet process",
    "global": "spatial Dirichlet process",
    "independent": "Gaussian process, independent between replicates",
    "common": "Gaussian process, common to all replicates",
}


class SpatialDirichletProcess(BayesianEstimator):
    """Non-Gaussian, non-stationary surfaces from repeated station data (Duan, Guindani and Gelfand 2007).

    A value is a regression, plus one of several random surfaces, plus noise.

    Parameters
    ----------
    replicate : name
        The column, or the cube's dimension, that tells replicates apart. A cube with one such dimension needs
        no name.
    covariates : list of names, optional
    selection : {"local", "global", "independent", "common"}
        Who chooses a surface: each place in each replicate, or each replicate as a whole. The last two are
        Gaussian processes, with a surface for each replicate or one for all.
    dynamic : bool
        Whether the spatial effect is autoregressive in time. Replicates are then dates or numbers.
    n_surfaces : int
        Where the stick-breaking is truncated.
    nu : float
        The precision of the Dirichlet process. A larger one favours more surfaces.
    selection_mean : {"constant", "varying"}
        Whether the weights of the surfaces vary in space, under local selection.
    correlation, selection_correlation : {"exponential", "matern"}
        The correlation of the surfaces, and of the fields that choose among them.
    smoothness : float
        That of a Matérn correlation, from 0.1 to 5.
    chains, draws : int
    warmup, thin : int, optional
        By default they depend on the model and the size of the data.
    checkpoint : path, optional
        A file in which the chains are kept as they run, and from which an interrupted fit resumes.
    random_state, n_jobs, progress
        As for every estimator.
    """

    _title = "Spatial Dirichlet process"
    draws: int

    def __init__(
        self,
        *,
        replicate: Hashable | None = None,
        covariates: Sequence[Hashable] | None = None,
        selection: str = "local",
        dynamic: bool = False,
        n_surfaces: int = 20,
        nu: float = 1.0,
        selection_mean: str = "constant",
        correlation: str = "exponential",
        selection_correlation: str = "exponential",
        smoothness: float = 1.5,
        chains: int = 4,
        draws: int = 500,
        warmup: int | None = None,
        thin: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.replicate = replicate
        self.covariates = covariates
        self.selection = selection
        self.dynamic = dynamic
        self.n_surfaces = n_surfaces
        self.nu = nu
        self.selection_mean = selection_mean
        self.correlation = correlation
        self.selection_correlation = selection_correlation
        self.smoothness = smoothness
        self.chains = chains
        self.draws = draws
        self.warmup = warmup
        self.thin = thin
        self.checkpoint = checkpoint
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress

    def _model(self, data: Network | None = None) -> Model:
        check_choice("selection", self.selection, _SELECTIONS)
        check_choice("dynamic", self.dynamic, (False, True))
        check_choice("selection_mean", self.selection_mean, ("constant", "varying"))
        check_choice("correlation", self.correlation, ("exponential", "matern"))
        check_choice("selection_correlation", self.selection_correlation, ("exponential", "matern"))
        if not 0.1 <= (smoothness := check_between("smoothness", self.smoothness)) <= 5:
            raise InputError(f"smoothness must lie between 0.1 and 5; got {smoothness:g}.")
        if (count := check_count("n_surfaces", self.n_surfaces, 2)) > MOST_SURFACES:
            raise LimitError(
                f"n_surfaces may be at most {MOST_SURFACES}; for more use selection='independent'."
            )
        if self.selection != "local" and self.selection_mean == "varying":
            raise InputError("selection_mean='varying' needs selection='local'.")
        if self.selection == "common" and self.dynamic:
            raise InputError(
                "A surface that is common to all replicates cannot be dynamic. Choose another selection."
            )
        if not isinstance(self.replicate, Hashable):
            raise TypeError("replicate must be the name of one column or dimension.")
        fixed = {"common": 1, "independent": 1 if data is None else data.replicates.count}
        return Model(
            selection=self.selection,
            n_surfaces=fixed.get(self.selection, count),
            dynamic=bool(self.dynamic),
            nu=check_between("nu", self.nu),
            varying=self.selection_mean == "varying",
            smoothness=smoothness if self.correlation == "matern" else 0.5,
            selection_smoothness=smoothness if self.selection_correlation == "matern" else 0.5,
        )

    def _prepare(self, X: Any, y: Any) -> Network:
        model = self._model()
        return Network.of(read_rows(X, self.replicate, required=True), y, check_names(self.covariates), model)

    def _schedule(self, data: Network) -> Schedule:
        # On small data long chains are cheap, and they can travel between the modes.
        size = data.panel.y.size
        local = (4000, 30) if size <= 1000 else (2000, 10) if size <= 5000 else (1000, 4)
        warmup, thin = {"local": local, "global": (500, 2)}.get(self.selection, (300, 2))
        return Schedule(
            self.chains,
            self.draws,
            warmup if self.warmup is None else self.warmup,
            thin if self.thin is None else self.thin,
        )

    def _sampler(self, data: Network) -> SurfaceSampler:
        model, size = self._model(data), data.panel.y.size
        if model.selection == "local":
            return SurfaceSampler(LocalMoves, model, data.panel, min(1 + size // 500, 10))
        return SurfaceSampler(WholeMoves, model, data.panel, min(1 + size // 500, 5))

    def _summarise(self, data: Network, chains: list[Chain], seed: int) -> Estimate:
        return report.summarise(data, self._model(data), chains, seed)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(
            self._model(self._data), self._data.panel.xy, stored_draws(self._chains), self._estimate.seed
        )

    def _rows(self, X: Any, resolution: Any = None, window: Any = None) -> Rows:
        data = self._data
        if resolution is None and window is None:
            return data.rows if X is None else read_rows(X, data.rows.replicates.name)
        if X is not None:
            raise InputError(
                "Give either the places X, or resolution= and window= for a new raster, not both."
            )
        canvas = Canvas.over(
            Window.around(data.stations, data.plane, window), resolution, most_cells=MOST_VALUES
        )
        return CanvasRows(canvas.xy, data.plane.metric, None, canvas)

    def _query(self, rows: Rows, replicate: Any = None) -> Query:
        return Query.of(self._data, self._predictor, rows, replicate, n_jobs=self.n_jobs, show=self.progress)

    def _results(
        self, rows: Rows, replicate: Any = None, quantiles: Any = (0.05, 0.95), threshold: Any = None
    ) -> dict[str, np.ndarray]:
        levels = [check_between("A quantile", p, 1e-6, 1 - 1e-6) for p in _listed(quantiles)]
        limits = [check_between("threshold", value, -np.inf) for value in _listed(threshold)]
        mean, std, quantile, above, _ = self._query(rows, replicate).describe(levels, np.array(limits))
        results = {"prediction": mean[:, 0], "std": std[:, 0]}
        results |= {
            f"q{100 * p:02g}".replace(".", "_"): column for p, column in zip(levels, quantile.T, strict=True)
        }
        names = (
            [f"exceedance_{value:.12g}".replace(".", "_") for value in limits]
            if np.ndim(threshold)
            else ["exceedance"]
        )
        return results | dict(zip(names, above.T, strict=False))

    def predict(self, X: Any) -> Any:
        """The predictive mean in each row of ``X``, given the fitted data. A response in ``X`` is not used.

        A row of a fitted replicate is interpolated. Any other belongs to a new replicate, or in a dynamic
        model is a forecast: without a time, for the next step.
        """
        rows = self._rows(X)
        return rows.layer(self._results(rows, quantiles=None))["prediction"]

    def predict_layer(
        self,
        X: Any = None,
        *,
        replicate: Any = None,
        resolution: float | None = None,
        window: Any = None,
        quantiles: Sequence[float] | None = (0.05, 0.95),
        threshold: float | Sequence[float] | None = None,
    ) -> Any:
        """The predictive distribution of an observation, noise included, georeferenced like ``X``.

        Parameters
        ----------
        X : GeoDataFrame, GeoSeries, Dataset or DataArray, optional
            The places, with any covariates; by default the fitted data.
        replicate : optional
            One fitted replicate, or in a dynamic model any time, for all rows. See `predict` for the default.
        resolution, window : optional
            In place of ``X``: a raster with cells of this size (metres for longitude and latitude) over a
            polygon, by default ``window_``.
        quantiles : list of float
            They are named ``q05``, ``q97_5`` and so on, beside ``prediction`` and ``std``.
        threshold : float or list of float, optional
            Adds ``exceedance``, the probability of a higher value; for a list, ``exceedance_80`` and so on.
        """
        rows = self._rows(X, resolution, window)
        return rows.layer(self._results(rows, replicate, quantiles, threshold))

    def predict_density(
        self, X: Any, values: Any, *, replicate: Any = None, joint: bool = False
    ) -> pd.DataFrame:
        """Predictive densities: a row for each point of ``X`` and a column for each of ``values``.

        With ``joint``, ``X`` has two points, and the result is their bivariate density: a row for each value
        at the first point and a column for each at the second.
        """
        rows, grid = self._rows(X), np.array([check_between("A value", v, -np.inf) for v in _listed(values)])
        if not isinstance(rows, TableRows):
            raise TypeError("Densities are for points: X must be a GeoDataFrame or a GeoSeries.")
        query, axis = self._query(rows, replicate), pd.Index(grid, name=self._data.response)
        if joint:
            return pd.DataFrame(query.joint_density(grid), axis, axis)
        return pd.DataFrame(query.describe([], grid)[-1], rows.table.index, axis)

    def shared_selection(self, distances: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The ``probability`` that two places lie on one surface, with ``lower`` and ``upper``, by distance.

        By default the distances run up to the largest between stations.
        """
        data, level = self._data, check_between("level", level, 0, 1)
        if distances is None:
            distances = pdist(data.stations).max() * np.linspace(0, 1, 31) ** 2
        apart = np.array([check_between("A distance", value, -np.inf) for value in _listed(distances)])
        if (apart < 0).any():
            raise InputError("A distance cannot be negative.")
        draws = pairs.shared_selection(self._predictor, apart / data.length)
        lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0)
        columns = {"probability": draws.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(apart, name="distance"))

    def score(self, X: Any, y: Any = None) -> float:
        """Minus the mean continuous ranked probability score of rows that the fit did not see.

        ``y`` is by default the column with the fitted response's name. Rows without a value are left out.
        """
        rows = self._rows(X)
        y = self._data.response if y is None and not isinstance(X, xr.DataArray) else y
        scores = self._query(rows).crps(as_numbers(rows.response(y)))
        if np.isnan(scores).all():
            raise InputError(
                "No row has a value of the response and of every covariate, so none can be scored."
            )
        return -float(np.nanmean(scores))

    def sample(
        self,
        X: Any = None,
        n_samples: int = 1,
        *,
        params: Any = None,
        n_sweeps: int | None = None,
        random_state: Any = None,
        replicate: Any = None,
        resolution: float | None = None,
        window: Any = None,
    ) -> Any:
        """Joint realisations of the predictive distribution, named ``sample_0``, ``sample_1`` and so on.

        The places and replicates are those of `predict_layer`. With ``params`` no fit is needed or used: each
        realisation is a whole data set with new surfaces. Draws are direct, so ``n_sweeps`` has no effect.
        """
        count, rng = check_count("n_samples", n_samples), stream(self._sampling_seed(random_state), "sample")
        unfitted = params is not None and X is not None and resolution is None and window is None
        rows = read_rows(X, self.replicate) if unfitted else self._rows(X, resolution, window)
        if params is None:
            values = self._query(rows, replicate).realise(count, rng)
        elif replicate is not None:
            raise InputError("With params there are no fitted replicates. Leave out replicate=.")
        else:
            values = prior.simulate(self._model(), rows, check_names(self.covariates), params, count, rng)
        return rows.layer({f"sample_{number}": row for number, row in enumerate(values)})

    @property
    def window_(self) -> Any:
        """The polygon that rasters cover by default: the stations' convex hull, slightly enlarged."""
        return Window.around(self._data.stations, self._data.plane).geometry

    def plot(self) -> Any:
        """A figure: a map, one station's density, shared selection against distance, and traces."""
        data, panel = self._data, self._data.panel
        query = self._query(data.rows)
        shown = int(np.argmax(panel.observed.sum(axis=0)))
        observed = data.values[(query.xy == panel.xy[shown]).all(axis=1) & ~np.isnan(data.values)]
        # A dynamic model's climate is its distant forecast.
        steps = np.full(len(panel.xy), len(panel.y) + 50 * self.dynamic)
        query = replace(query, xy=panel.xy, steps=steps, design=panel.station_design)
        margin = 0.2 * np.ptp(observed) + 0.5 * data.scale
        grid = np.linspace(observed.min() - margin, observed.max() + margin, 100)
        mean, *_, density = query.describe([], grid)
        stations = gpd.GeoDataFrame(
            {"prediction": mean[:, 0], "shown": np.arange(len(mean)) == shown},
            geometry=gpd.points_from_xy(*data.plane.restore(data.stations).T),
            crs=data.plane.source,
        )
        curve, units = (
            pd.Series(density[shown], grid, name=data.response),
            data.plane.units.partition(" (")[0],
        )
        return plots.overview(stations, curve, observed, self.shared_selection(), self.posterior_, units)

    def _layers(self, raster: bool) -> dict[str, Any]:
        data = self._data
        rows = data.rows
        if not raster:
            return {"prediction": rows.points(self._results(rows))}
        if isinstance(rows, CubeRows) and rows.grid is not None:
            layer = self.predict_layer()
            names = {dim: layer.get_index(dim).astype(str) for dim in list(rows.sizes)[2:]}
            return {"prediction": layer.assign_coords({dim: np.array(list(v)) for dim, v in names.items()})}
        return {"prediction": self.predict_layer(resolution=np.ptp(data.stations, axis=0).max() / 80)}

    def _table(self) -> pd.DataFrame:
        return (
            super()._table().join(self.diagnostics_[["r_hat", "ess_bulk"]].round({"r_hat": 3, "ess_bulk": 0}))
        )

    def _scores(self) -> dict[str, float]:
        """Gelfand and Ghosh's (1998) loss, since a likelihood given the surfaces would reward overfitting."""
        results = self._results(self._data.rows, quantiles=None)
        loss = (self._data.values - results["prediction"]) ** 2 + results["std"] ** 2
        return {"predictive_loss": float(np.nanmean(loss))}

    def _facts(self) -> dict[str, str]:
        data, schedule = self._data, self._schedule(self._data)
        count, used = int(data.panel.observed.sum()), self._estimate.extras["posterior"]["n_surfaces"].values
        facts = {
            "Model": "dynamic " * bool(self.dynamic) + _SELECTIONS[self.selection],
            "Response": f"{data.response}: {count:,} values",
            "Stations": f"{len(data.stations):,}",
            "Replicates": data.replicates.description,
            "Missing": f"{data.panel.y.size - count:,} station-replicates; {len(data.values) - count:,} rows lack "
            "the response or a covariate",
            "Units": data.plane.units,
            "Correlation": f"Matérn, smoothness {self.smoothness:g}"
            if self.correlation == "matern"
            else "exponential",
        }
        if self.selection in ("local", "global"):
            low, middle, high = np.quantile(used, [0.025, 0.5, 0.975], method="nearest")
            facts["Surfaces"] = f"{middle} in use (95%: {low} to {high}) of {self.n_surfaces}; nu {self.nu:g}"
        facts["Chains"] = (
            f"{schedule.chains} of {schedule.draws:,} draws (warm-up {schedule.warmup:,}, thin {schedule.thin}); "
            f"predictions use {len(self._predictor.draws)} draws"
        )
        return facts


def _listed(values: Any) -> list[Any]:
    return [] if values is None else np.ravel(np.asarray(values, dtype=object)).tolist()
