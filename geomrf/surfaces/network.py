"""The user's rows as a panel in standard units, and the way back."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from geomrf._errors import DataWarning, InputError, LimitError, name_some, warn
from geomrf.geometry.columns import as_numbers
from geomrf.geometry.crs import Plane
from geomrf.geometry.design import Design, complete_rows
from geomrf.geometry.stations import CubeRows, Rows
from geomrf.surfaces.model import Model, Panel
from geomrf.surfaces.replicates import Replicates

MOST_STATIONS = 1_000
#: Stations x replicates x surfaces.
MOST_LATENT = 10_000_000
MOST_INDEPENDENT_STEPS = 1_000
RESERVED = (
    "tau2",
    "sigma2",
    "range",
    "selection_range",
    "mean_range",
    "gamma",
    "n_surfaces",
    "loglik",
    "chain",
    "draw",
)


@dataclass(frozen=True, eq=False)
class Network:
    """The fitted data. The samplers see the residuals of least squares, scaled to variance one."""

    rows: Rows
    #: The response in each row, NaN where it or a covariate is missing.
    values: np.ndarray
    response: Hashable
    plane: Plane
    #: The stations in the plane. A place with several values in one replicate stands several times.
    stations: np.ndarray
    replicates: Replicates
    design: Design
    least_squares: np.ndarray
    #: The user's units in one standard unit, of the response and of length.
    scale: float
    length: float
    panel: Panel

    @classmethod
    def of(cls, rows: Rows, y: Any, covariates: list[Hashable], model: Model) -> Self:
        """Check the rows and arrange them."""
        assert rows.replicates is not None
        response, columns = rows.response(y), {name: rows.column(name) for name in covariates}
        if np.ndim(y) == 0 and y in columns:
            raise InputError(f"{y!r} is the response, so it cannot be a covariate too.")
        values = np.where(complete_rows(columns, len(rows.xy)), as_numbers(response), np.nan)
        seen = ~np.isnan(values)
        if not seen.any():
            raise InputError(f"No row has a value of {response.name!r} and of every covariate.")
        replicates = Replicates.learn(rows.replicates, seen, model.dynamic)
        steps = replicates.steps(rows.replicates[seen])
        places, station = _stations(rows.xy[seen], steps, values[seen])
        _check_size(places, replicates.count, model)
        plane = Plane.around(places, rows.crs)
        design = Design.learn(columns, seen, reserved=RESERVED)
        matrix = design.matrix(columns, seen)
        design.check_rank(matrix.T @ matrix)
        beta = np.linalg.lstsq(matrix, values[seen], rcond=None)[0]
        residual = values[seen] - matrix @ beta
        _check_response(values[seen], residual, response.name, model)
        if (copies := pd.DataFrame(places).duplicated().to_numpy()).any():
            warn(
                f"Rows {name_some(response.index[seen][copies[station]])} repeat the place and the replicate of "
                "another row. They count as further measurements; drop them if they are duplicates.",
                DataWarning,
            )
        stations, scale = plane.project(places, None), float(residual.std())
        length = float(np.sqrt(2 * stations.var(axis=0).sum()))
        observed = np.zeros((replicates.count, len(places)))
        table, cube = observed.copy(), np.zeros((*observed.shape, len(beta)))
        observed[steps, station] = 1
        table[steps, station], cube[steps, station] = _rounded(residual / scale), _rounded(matrix)
        panel = Panel(_rounded((stations - stations.mean(axis=0)) / length), observed, table, cube)
        return cls(
            rows, values, response.name, plane, stations, replicates, design, beta, scale, length, panel
        )

    def places(self, rows: Rows) -> np.ndarray:
        """The standard coordinates of rows in any CRS."""
        unplaced = isinstance(rows, CubeRows) and self.plane.source is None and rows.cube.rio.crs is None
        xy = self.plane.project(rows.xy, None if unplaced else rows.crs)
        return _rounded((xy - self.stations.mean(axis=0)) / self.length)

    def matrix(self, rows: Rows) -> np.ndarray:
        """The design of rows, with NaN where a covariate is missing."""
        columns = {name: rows.column(name) for name in self.design.classes}
        return self.design.matrix(columns, np.ones(len(rows.xy), bool))

    def steps(self, rows: Rows, replicate: Any) -> np.ndarray:
        """The step of each row: that of ``replicate``, or else its own, or else a new one."""
        if replicate is not None:
            return np.full(len(rows.xy), self.replicates.step(replicate))
        if rows.replicates is None:
            return np.full(len(rows.xy), self.replicates.count)
        return self.replicates.steps(rows.replicates)

    def to_user(self, name: str, values: np.ndarray) -> np.ndarray:
        """Draws of a quantity in the user's units."""
        if name == "beta":
            return (self.least_squares + self.scale * values) @ self.design.to_user.T
        if name == "loglik":
            return values - self.panel.observed.sum() * np.log(self.scale)
        return values * (self.length if "range" in name else self.scale**2 if name.endswith("2") else 1)


def _rounded(values: np.ndarray) -> np.ndarray:
    """Rounding removes the last digits in which other units or row orders differ, and a chain would magnify."""
    return np.round(values * 2.0**22) / 2.0**22


def _stations(xy: np.ndarray, steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The stations' coordinates in sorted order, and each row's station."""
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "step": steps})
    table["copy"] = table.iloc[np.argsort(values)].groupby(["x", "y", "step"]).cumcount()
    station = table.groupby(["x", "y", "copy"]).ngroup().to_numpy()
    return xy[np.unique(station, return_index=True)[1]], station


def _check_size(places: np.ndarray, steps: int, model: Model) -> None:
    count, distinct = len(places), len(np.unique(places, axis=0))
    if count > MOST_STATIONS:
        repeats = " (a place counts once for each value that it has in one replicate)" * (distinct < count)
        raise LimitError(
            f"The data have {count:,} stations{repeats}, and the limit is {MOST_STATIONS:,}. Fit smaller regions, "
            "or average stations in cells. Check that a station has the same coordinates in all of its rows."
        )
    if distinct < 3:
        raise InputError(f"The model needs values at 3 places or more; the data have {distinct}.")
    mixture = model.selection in ("local", "global")
    if mixture and steps < 2:
        raise InputError(
            "A Dirichlet process needs at least 2 replicates. For one, use selection='independent'."
        )
    most = MOST_LATENT // (count * (max(model.n_surfaces, 20) if model.selection == "local" else 20))
    if model.selection == "independent" and model.dynamic:
        most = min(most, MOST_INDEPENDENT_STEPS)
    if steps > most:
        raise LimitError(
            f"The data have {steps:,} {'time steps, gaps included' if model.dynamic else 'replicates'}, and the "
            f"limit for this model on {count:,} stations is {most:,}. Fit shorter periods, or fewer stations."
        )


def _check_response(values: np.ndarray, residual: np.ndarray, name: Hashable, model: Model) -> None:
    if not residual.std() > 1e-11 * np.abs(values).max():
        cause = "is an exact function of the covariates" if np.ptp(values) else f"is constant ({values[0]:g})"
        raise InputError(f"The response {name!r} {cause}, so there is nothing to model.")
    distinct, counts = np.unique(values, return_counts=True)
    if len(values) >= 50 and (
        counts.max() > 0.2 * len(values) or len(distinct) <= min(model.n_surfaces, len(values) / 5)
    ):
        warn(
            f"The response {name!r} has {len(distinct):,} distinct values, and {counts.max() / len(values):.0%} of "
            f"them are {distinct[counts.argmax()]:g}. The model is for continuous values: ties make tau2 too "
            "small. If that value marks missing data, set it to NaN.",
            DataWarning,
        )
