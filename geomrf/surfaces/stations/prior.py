"""Data sets simulated from given parameters, without a fit."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from geomrf.base import check_params
from geomrf.geometry.crs import Plane
from geomrf.geometry.design import Design, complete_rows
from geomrf.geometry.stations import Rows
from geomrf.surfaces.stations.network import NetworkOptions
from geomrf.surfaces.stations.replicates import Replicates

#: Takes the parameters other than coefficients, the rows' coordinates and steps, and a generator. Returns one
#: data set less its trend.
PriorSimulator = Callable[[dict[str, float], np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def simulate(
    simulator: PriorSimulator,
    rows: Rows,
    options: NetworkOptions,
    params: Mapping[str, float] | pd.Series,
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """``count`` independent data sets as rows, on the scale of the transform."""
    columns = {name: rows.column(name) for name in options.covariates}
    every = np.ones(len(rows.xy), bool)
    design = Design.learn(columns, complete_rows(columns, len(every)), reserved=options.reserved)
    beta, rest = np.split(check_params(params, [*design.names, *options.parameters]), [len(design.names)])
    given = {
        name: parameter.checked(f"params[{name!r}]", value)
        for (name, parameter), value in zip(options.parameters.items(), rest.tolist(), strict=True)
    }
    steps = np.zeros(len(every), np.int64)
    if rows.replicates is not None:
        steps = Replicates.learn(rows.replicates, every, options.dynamic).steps(rows.replicates)
    xy = Plane.around(np.unique(rows.xy, axis=0), rows.crs).project(rows.xy, None)
    trend = design.matrix(columns, every) @ design.from_user @ beta
    return trend + np.array([simulator(given, xy, steps, rng) for _ in range(count)])
