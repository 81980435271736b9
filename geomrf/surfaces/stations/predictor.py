"""What a station model supplies for predictions, in standard units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from geomrf.inference.tasks import run_tasks

#: A block of rows has at most so many mixture components, which bounds the memory, and so many rows.
BLOCK_COMPONENTS = 4_000_000
_BLOCK_ROWS = 1_000

#: Turns the mixtures of some rows, and a row of values for each, into a row of results for each.
Summariser = Callable[[np.ndarray, np.ndarray], np.ndarray]


class PosteriorDraw(Protocol):
    """One state of a chain."""

    @property
    def beta(self) -> np.ndarray:
        """The coefficients."""

    def at_stations(self, kept: np.ndarray) -> Self:
        """The state without what it holds for the other stations."""


DrawT = TypeVar("DrawT", bound=PosteriorDraw)


class Targets(NamedTuple):
    """Rows to predict."""

    xy: np.ndarray
    steps: np.ndarray
    design: np.ndarray

    def take(self, rows: np.ndarray) -> "Targets":
        """Some of the rows."""
        return Targets(self.xy[rows], self.steps[rows], self.design[rows])

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The place of each run of rows with equal coordinates, and the run of each row."""
        is_first = np.append(True, (self.xy[1:] != self.xy[:-1]).any(axis=1))
        return self.xy[is_first], np.cumsum(is_first) - 1


class PairComponent(NamedTuple):
    """A bivariate normal with its weight."""

    weight: float
    mean: np.ndarray
    covariance: np.ndarray


@dataclass(frozen=True, eq=False)
class Predictor(Generic[DrawT]):
    """Predictive distributions, as normal mixtures over posterior draws. A row's does not depend on other rows."""

    stations: np.ndarray
    draws: list[DrawT]
    seed: int

    @property
    def width(self) -> int:
        """The number of components that each draw gives."""
        raise NotImplementedError

    @property
    def repeats(self) -> int:
        """How often one draw must be repeated to give its whole predictive distribution."""
        return 1

    def mixtures(self, targets: Targets) -> np.ndarray:
        """Weights, means and standard deviations, of the shape (rows, 3, components), draw by draw.

        Successive rows at one place must be in the order of their steps.
        """
        raise NotImplementedError

    def pair_components(
        self, draw: DrawT, xy: np.ndarray, step: int, rng: np.random.Generator
    ) -> Iterator[PairComponent]:
        """The distribution of the observations at two places in one replicate, less their trend."""
        raise NotImplementedError

    def realise(self, draw: DrawT, xy: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One joint realisation of the observations in these rows, less their trend."""
        raise NotImplementedError

    def simulate(self, draw: DrawT, rng: np.random.Generator) -> tuple[DrawT, np.ndarray]:
        """A state with the same parameters and new latent values, and its complete data less their trend."""
        raise NotImplementedError

    def at_stations(self, kept: np.ndarray) -> Self:
        """The predictor that knows only the ``kept`` stations."""
        return replace(
            self, stations=self.stations[kept], draws=[draw.at_stations(kept) for draw in self.draws]
        )

    def apply(
        self,
        summarise: Summariser,
        targets: Targets,
        values: np.ndarray,
        *,
        n_jobs: int | None = None,
        show: bool | str = False,
    ) -> np.ndarray:
        """``summarise(mixtures, values)`` for each row, in blocks of bounded memory."""
        xy, steps, _ = targets
        order = np.lexsort((steps, xy[:, 1], xy[:, 0])) if np.ptp(steps) else np.arange(len(xy))
        size = min(max(BLOCK_COMPONENTS // (len(self.draws) * self.width), 1), _BLOCK_ROWS)
        blocks = [order[first : first + size] for first in range(0, len(order), size)]
        items = [(targets.take(rows), values[rows]) for rows in blocks]
        task = partial(self._summarise_block, summarise)
        parts = run_tasks(task, items, n_jobs=n_jobs, show=show, description="Predicting")
        result = np.empty((len(xy), *parts[0].shape[1:]))
        for rows, part in zip(blocks, parts, strict=True):
            result[rows] = part
        return result

    def _summarise_block(self, summarise: Summariser, item: tuple[Targets, np.ndarray]) -> np.ndarray:
        targets, values = item
        return summarise(self.mixtures(targets), values)
