"""Predictive distributions at single places, as normal mixtures, in blocks of bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from geomrf.inference.random import stream
from geomrf.inference.tasks import run_tasks
from geomrf.surfaces.correlation import Factor
from geomrf.surfaces.draws import Draw
from geomrf.surfaces.model import Model, effects
from geomrf.surfaces.predictive_kernels import fill_components
from geomrf.surfaces.sticks import to_means, to_scores

_BLOCK_COMPONENTS, _BLOCK_ROWS = 4_000_000, 1_000


@dataclass(frozen=True, eq=False)
class Predictor:
    """The fitted model in standard units. A row's result does not depend on the other rows."""

    model: Model
    stations: np.ndarray
    draws: list[Draw]
    seed: int

    @property
    def width(self) -> int:
        """The number of components that each draw gives."""
        return 1 if self.model.selection == "independent" else self.model.n_surfaces

    def apply(
        self,
        summarise: Callable[[np.ndarray, np.ndarray], np.ndarray],
        xy: np.ndarray,
        steps: np.ndarray,
        design: np.ndarray,
        values: np.ndarray,
        **run: Any,
    ) -> np.ndarray:
        """``summarise(mixtures, values)`` for each row."""
        order = np.lexsort((steps, xy[:, 1], xy[:, 0])) if np.ptp(steps) else np.arange(len(xy))
        size = min(max(_BLOCK_COMPONENTS // (len(self.draws) * self.width), 1), _BLOCK_ROWS)
        blocks = [order[first : first + size] for first in range(0, len(order), size)]
        items = [(xy[rows], steps[rows], design[rows], values[rows]) for rows in blocks]
        parts = run_tasks(partial(self._block, summarise), items, description="Predicting", **run)
        result = np.empty((len(xy), *parts[0].shape[1:]))
        for rows, part in zip(blocks, parts, strict=True):
            result[rows] = part
        return result

    def _block(self, summarise: Callable[[np.ndarray, np.ndarray], np.ndarray], item: Any) -> np.ndarray:
        xy, steps, design, values = item
        return summarise(self.mixtures(xy, steps, design), values)

    def mixtures(self, xy: np.ndarray, steps: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Weights, means and standard deviations, of the shape (rows, 3, components).

        Successive rows at one place must be in the order of their steps.
        """
        fresh = np.append(True, (xy[1:] != xy[:-1]).any(axis=1))
        place, distance = np.cumsum(fresh) - 1, cdist(xy[fresh], self.stations)
        between, count = cdist(self.stations, self.stations), len(self.draws)
        # Each step's uniforms are stratified over the draws, and all places share them, so maps stay smooth.
        rng, uniforms = stream(self.seed, "past"), np.empty((steps.max() * self.model.dynamic, count))
        for row in uniforms:
            row[:] = (rng.permutation(count) + rng.random()) / count
        noise = stream(self.seed, "means").standard_normal((count, self.width - 1))
        parts, out = np.empty((len(xy), 3, count, self.width), np.float32), np.empty((len(xy), 3, self.width))
        for d, draw in enumerate(self.draws):
            weights, variance = Factor(between, self.model.smoothness, draw.range).krige(distance)
            if self.model.selection == "independent":
                theta, kriged, new = gaussian_terms(draw, steps)
                out[:, 0, 0], out[:, 1, 0] = 1.0, np.einsum("ri,ri->r", weights[place], theta)
                out[:, 2, 0] = np.sqrt(draw.tau2 + draw.sigma2 * (kriged * variance[place] + new))
            else:
                surfaces = weights @ draw.surfaces.T.astype(float), draw.sigma2 * variance, float(draw.tau2)
                past = float(draw.gamma), draw.memory, uniforms[:, d].copy()
                choice = self._choice(
                    draw, between, distance, noise[d], steps.min() - draw.memory < draw.count
                )
                fill_components(out, place, steps, *surfaces, *past, *choice)
            out[:, 0] /= count
            out[:, 1] += (design @ draw.beta)[:, None]
            parts[:, :, d] = out
        return parts.reshape(len(xy), 3, -1)

    def _choice(
        self, draw: Draw, between: np.ndarray, distance: np.ndarray, noise: np.ndarray, fitted: bool
    ) -> tuple[np.ndarray, ...]:
        """What `fill_components` needs to weigh the surfaces."""
        model, nothing = self.model, np.empty((0, 0))
        unused = np.zeros(1, np.int64), nothing, nothing, nothing, np.empty(0)
        if model.selection != "local":
            return np.tile(draw.lengths, (len(distance), 1)), draw.labels, *unused
        means = np.tile(draw.means[:, 0], (len(distance), 1))
        if model.varying:
            weights, variance = Factor(between, model.selection_smoothness, draw.mean_range).krige(distance)
            scores = weights @ to_scores(draw.means, model.nu).T + np.outer(np.sqrt(variance), noise)
            means = to_means(scores, model.nu)
        lengths = ndtr(means) if model.varying else np.tile(ndtr(means[0]), (len(means), 1))
        if not fitted:
            return lengths, draw.labels, *unused
        weights, variance = Factor(between, model.selection_smoothness, draw.selection_range).krige(distance)
        offsets = means - weights @ np.broadcast_to(draw.means, (len(draw.means), len(between))).T
        return (
            lengths,
            draw.labels,
            draw.starts,
            draw.fields.astype(float),
            weights,
            offsets,
            np.sqrt(variance),
        )


def gaussian_terms(draw: Draw, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For independent effects at ``steps``: their expectation at the stations, and two multipliers.

    The covariance at other places is the first times that of kriging, plus the second times that of the prior.
    """
    gamma, last = float(draw.gamma), np.minimum(steps, draw.count - 1)
    labels = np.repeat(draw.labels[:, None].astype(np.int64), draw.surfaces.shape[1], axis=1)
    fading = gamma ** (steps - last)
    theta = effects(labels, draw.surfaces.astype(float), gamma)[last] * fading[:, None]
    return theta, fading**2 * (1 - gamma ** (2 * last + 4)) / (1 - gamma**2), (1 - fading**2) / (1 - gamma**2)
