"""Data sets simulated from given parameters, without a fit."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from geomrf._errors import check_between
from geomrf.base import check_params
from geomrf.geometry.crs import Plane
from geomrf.geometry.design import Design, complete_rows
from geomrf.geometry.stations import Rows
from geomrf.surfaces.draws import Draw
from geomrf.surfaces.model import Model
from geomrf.surfaces.network import RESERVED
from geomrf.surfaces.replicates import Replicates
from geomrf.surfaces.simulation import Scene, distinct_places
from geomrf.surfaces.sticks import to_means


def simulate(
    model: Model, rows: Rows, covariates: list[Hashable], params: Any, count: int, rng: np.random.Generator
) -> np.ndarray:
    """``count`` data sets as rows, each with surfaces and sticks of its own."""
    columns, every = {name: rows.column(name) for name in covariates}, np.ones(len(rows.xy), bool)
    design = Design.learn(columns, complete_rows(columns, len(every)), reserved=RESERVED)
    beta, rest = np.split(check_params(params, [*design.names, *model.names]), [len(design.names)])
    given: dict[str, Any] = {
        name: check_between(f"params[{name!r}]", value, *((-1, 1) if name == "gamma" else ()))
        for name, value in zip(model.names, rest.tolist(), strict=True)
    }
    steps = np.zeros(len(every), np.int64)
    if rows.replicates is not None:
        steps = Replicates.learn(rows.replicates, every, model.dynamic).steps(rows.replicates)
    places, place = distinct_places(rows.xy)
    places = Plane.around(places, rows.crs).project(places, None)
    values, sticks = np.empty((count, len(every))), model.n_surfaces - 1
    for row in values:
        if model.selection == "local":
            given["means"] = to_means(rng.standard_normal((sticks, 1 - model.varying)), model.nu)
        else:
            given["lengths"] = rng.beta(1, model.nu, sticks)
        draw = Draw(beta=beta, surfaces=np.empty((model.n_surfaces + model.dynamic, 0)), **given)
        row[:] = Scene(model, np.empty((0, 2)), draw, places, rng).realise(place, steps)
    return values + design.matrix(columns, every) @ design.from_user @ beta
