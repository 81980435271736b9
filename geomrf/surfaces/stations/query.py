"""A fitted model's predictions for rows, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.inference.random import stream
from geomrf.surfaces.stations.marginals import Marginals, ResponseScale
from geomrf.surfaces.stations.network import Network
from geomrf.surfaces.stations.predictor import Predictor, Summariser, Targets

MOST_AHEAD = 10_000
MOST_DENSITIES = 20_000_000
MOST_JOINT_VALUES = 500
#: A cap on minus the log density, which keeps slow subnormal numbers out of the sum.
_LARGEST_EXPONENT = 600


@dataclass(frozen=True, eq=False)
class Query:
    """Rows to predict. Those that lack a covariate get NaN."""

    network: Network
    predictor: Predictor
    targets: Targets
    #: The least-squares trend of each row, from which the standard units count.
    origin: np.ndarray
    n_jobs: int | None = None
    show: bool | str = False

    def __post_init__(self) -> None:
        ahead = self.targets.steps.max() + 1 - self.network.replicates.count
        if self.network.options.dynamic and ahead > MOST_AHEAD:
            raise LimitError(
                f"That is a forecast {ahead:,} steps ahead, and the limit is {MOST_AHEAD:,}. Check the times."
            )

    @property
    def _response_scale(self) -> ResponseScale:
        return ResponseScale(
            self.network.transform, self.network.scale, float(np.nanmax(self.network.values))
        )

    def marginals(self, probabilities: Sequence[float], values: np.ndarray) -> Marginals:
        """Moments, the quantiles at ``probabilities``, and the chances above and the densities at ``values``."""
        if len(self.origin) * len(values) > MOST_DENSITIES:
            raise LimitError(f"Rows times values may be at most {MOST_DENSITIES:,}. Take fewer of either.")
        describe = partial(self._response_scale.describe, np.array(probabilities, dtype=float), values)
        width = 2 + len(probabilities) + 2 * len(values)
        return Marginals.split(self._apply(describe, self.origin[:, None], width), len(probabilities))

    def crps(self, observed: np.ndarray) -> np.ndarray:
        """The score of each row; NaN where nothing was observed."""
        return self._apply(self._response_scale.crps, np.column_stack([self.origin, observed]), 1)[:, 0]

    def joint_density(self, values: np.ndarray) -> np.ndarray:
        """The density of two rows on the grid of ``values``."""
        steps = self.targets.steps
        if len(steps) != 2 or steps[0] != steps[1] or np.isnan(self.origin).any():
            raise InputError(
                "A joint density needs exactly two rows, of one replicate and with every covariate."
            )
        if len(values) > MOST_JOINT_VALUES:
            raise LimitError(
                f"A joint density takes at most {MOST_JOINT_VALUES} values; got {len(values):,}."
            )
        transform = self.network.transform
        jacobian = transform.jacobian(values) / self.network.scale
        z = np.where(jacobian > 0, transform.forward(values), 0)
        standard = (z - self.origin[:, None]) / self.network.scale
        return np.outer(jacobian, jacobian) * pair_density(self.predictor, self.targets, standard)

    def realise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Joint realisations as rows, each from another posterior draw as far as there are any."""
        draws = self.predictor.draws
        usable = ~np.isnan(self.origin)
        xy, steps, design = self.targets.take(usable)
        values = np.full((count, len(usable)), np.nan)
        if usable.any():
            for row, number in zip(values, np.resize(rng.permutation(len(draws)), count), strict=True):
                row[usable] = design @ draws[number].beta + self.predictor.realise(
                    draws[number], xy, steps, rng
                )
        return self.network.transform.inverse(self.origin + self.network.scale * values)

    def _apply(self, summarise: Summariser, values: np.ndarray, width: int) -> np.ndarray:
        usable = ~np.isnan(values).any(axis=1)
        found = np.full((len(usable), width), np.nan)
        if usable.any():
            found[usable] = self.predictor.apply(
                summarise, self.targets.take(usable), values[usable], n_jobs=self.n_jobs, show=self.show
            )
        return found


def pair_density(predictor: Predictor, pair: Targets, values: np.ndarray) -> np.ndarray:
    """The density of two places in one replicate, on the grid of the two rows of ``values``, in standard units."""
    rng = stream(predictor.seed, "pair")
    density = np.zeros((values.shape[1], values.shape[1]))
    for draw in predictor.draws:
        for weight, mean, covariance in predictor.pair_components(draw, pair.xy, int(pair.steps[0]), rng):
            first, second = values - (mean + pair.design @ draw.beta)[:, None]
            # The density of the first value, times that of the second given the first.
            variance = covariance[0, 0]
            slope = covariance[0, 1] / variance
            residual_variance = covariance[1, 1] - slope * covariance[0, 1]
            squares = (
                first[:, None] ** 2 / variance + (second - slope * first[:, None]) ** 2 / residual_variance
            )
            height = weight / (2 * np.pi * np.sqrt(variance * residual_variance))
            density += height * np.exp(-np.minimum(squares / 2, _LARGEST_EXPONENT))
    return density / len(predictor.draws)
