"""A fitted model's predictions for rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.geometry.stations import Rows
from geomrf.surfaces.mixture_kernels import crps, describe
from geomrf.surfaces.network import Network
from geomrf.surfaces.pairs import joint_density
from geomrf.surfaces.predictive import Predictor
from geomrf.surfaces.simulation import Scene, distinct_places

MOST_AHEAD = 10_000
MOST_DENSITIES = 20_000_000


@dataclass(frozen=True, eq=False)
class Query:
    """Rows to predict. Those that lack a covariate get NaN."""

    network: Network
    predictor: Predictor
    xy: np.ndarray
    steps: np.ndarray
    design: np.ndarray
    #: The options for `run_tasks`.
    run: dict[str, Any]

    @classmethod
    def of(cls, network: Network, predictor: Predictor, rows: Rows, replicate: Any, **run: Any) -> "Query":
        """Place the rows in space and among the replicates."""
        steps = network.steps(rows, replicate)
        if predictor.model.dynamic and (ahead := steps.max() + 1 - network.replicates.count) > MOST_AHEAD:
            raise LimitError(
                f"That is a forecast {ahead:,} steps ahead, and the limit is {MOST_AHEAD:,}. Check the times."
            )
        return cls(network, predictor, network.places(rows), steps, network.matrix(rows), run)

    @property
    def trend(self) -> np.ndarray:
        """The least-squares trend, from which the standard units count."""
        return self.design @ self.network.least_squares

    def describe(self, probabilities: list[float], points: np.ndarray) -> list[np.ndarray]:
        """Means, deviations, quantiles, and at ``points`` the chances above and the densities, as columns."""
        count, scale, trend = points.shape[-1], self.network.scale, self.trend[:, None]
        if len(trend) * count > MOST_DENSITIES:
            raise LimitError(f"Rows times values may be at most {MOST_DENSITIES:,}. Take fewer of either.")
        summarise = partial(_describe, np.array(probabilities, dtype=float))
        found = self._apply(summarise, (points - trend) / scale, 2 + len(probabilities) + 2 * count)
        mean, std, quantiles, above, density = np.split(
            found, np.cumsum([1, 1, len(probabilities), count]), axis=1
        )
        return [trend + scale * mean, scale * std, trend + scale * quantiles, above, density / scale]

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The score of each row; NaN where nothing was observed."""
        return (
            self.network.scale
            * self._apply(_crps, ((observed - self.trend) / self.network.scale)[:, None], 1)[:, 0]
        )

    def joint_density(self, values: np.ndarray) -> np.ndarray:
        """The density of two rows on the grid of ``values``."""
        if len(self.xy) != 2 or self.steps[0] != self.steps[1] or np.isnan(self.design).any():
            raise InputError(
                "A joint density needs exactly two rows, of one replicate and with every covariate."
            )
        if len(values) > 500:
            raise LimitError(f"A joint density takes at most 500 values; got {len(values):,}.")
        standard = (values - self.trend[:, None]) / self.network.scale
        return (
            joint_density(self.predictor, self.xy, int(self.steps[0]), self.design, standard)
            / self.network.scale**2
        )

    def realise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint realisations as rows, each from another posterior draw as far as there are any."""
        predictor, usable = self.predictor, ~np.isnan(self.trend)
        values = np.full((count, len(usable)), np.nan)
        if usable.any():
            places, place = distinct_places(self.xy[usable])
            for row, number in zip(
                values, np.resize(rng.permutation(len(predictor.draws)), count), strict=True
            ):
                draw = predictor.draws[number]
                scene = Scene(predictor.model, predictor.stations, draw, places, rng)
                row[usable] = self.design[usable] @ draw.beta + scene.realise(place, self.steps[usable])
        return self.trend + self.network.scale * values

    def _apply(self, summarise: Callable[..., np.ndarray], values: np.ndarray, width: int) -> np.ndarray:
        usable = ~np.isnan(self.trend) & ~np.isnan(values).any(axis=1)
        found = np.full((len(usable), width), np.nan)
        if usable.any():
            arrays = (array[usable] for array in (self.xy, self.steps, self.design, values))
            found[usable] = self.predictor.apply(summarise, *arrays, **self.run)
        return found


def _describe(probabilities: np.ndarray, parts: np.ndarray, points: np.ndarray) -> np.ndarray:
    return describe(parts, probabilities, points)


def _crps(parts: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return crps(parts, observed.ravel())[:, None]
