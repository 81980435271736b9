"""The model's predictive distributions, given each posterior draw."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from geomrf.inference.random import stream
from geomrf.surfaces.dirichlet.draws import Draw
from geomrf.surfaces.dirichlet.model import Model
from geomrf.surfaces.dirichlet.predictive_kernels import fill_components
from geomrf.surfaces.dirichlet.simulation import ConditionalSimulator, simulate_panel
from geomrf.surfaces.dirichlet.sticks import to_means, to_scores
from geomrf.surfaces.dirichlet.surface_kernels import spatial_effects
from geomrf.surfaces.kriging.conditional import distinct_places
from geomrf.surfaces.kriging.correlation import (
    Correlation,
    Kriging,
    cached,
    correlation_by_range,
    kriging_by_range,
)
from geomrf.surfaces.kriging.normal_mixtures import MEAN, STD, WEIGHT
from geomrf.surfaces.stations.predictor import PairComponent, Predictor, Targets

#: A joint density simulates so many choices of surface, over all draws.
_PAIR_CHOICES = 16_000
#: How often a draw is repeated where its prediction simulates past choices or varying means.
_REPEATS = 6


class _Selection(NamedTuple):
    """What `fill_components` needs to weigh the surfaces at some places."""

    #: The prior's stick lengths, places by sticks.
    lengths: np.ndarray
    #: The surface of each fitted replicate, unless selection is local.
    labels: np.ndarray
    #: Under local selection, the fitted fields and where each replicate's begin.
    starts: np.ndarray = np.zeros(1, np.int64)
    fields: np.ndarray = np.empty((0, 0))
    #: A field's conditional mean is ``offsets + weights @ field``, and its standard deviation ``std``.
    weights: np.ndarray = np.empty((0, 0))
    offsets: np.ndarray = np.empty((0, 0))
    std: np.ndarray = np.empty(0)


class _GaussianForecast(NamedTuple):
    """The effect at some steps when each replicate has its own surface."""

    #: Its expectation at the stations.
    mean: np.ndarray
    #: Its covariance at other places is the first times that of kriging, plus the second times that of the prior.
    kriged: np.ndarray
    new: np.ndarray


@dataclass(frozen=True, eq=False)
class DirichletPredictor(Predictor[Draw]):
    """Each draw gives a component for each surface that a place may choose."""

    model: Model

    @property
    def width(self) -> int:
        """The number of components that each draw gives."""
        return 1 if self.model.selection == "independent" else self.model.n_surfaces

    @property
    def repeats(self) -> int:
        """How often one draw must be repeated to give its whole predictive distribution."""
        model = self.model
        return _REPEATS if model.selection == "local" and (model.dynamic or model.varying) else 1

    def mixtures(self, targets: Targets) -> np.ndarray:
        """Weights, means and standard deviations, of the shape (rows, 3, components), draw by draw."""
        model = self.model
        steps = targets.steps
        places, place = targets.places()
        count = len(self.draws)
        krige_surface = kriging_by_range(self.stations, places, model.smoothness)
        krige_field = kriging_by_range(self.stations, places, model.selection_smoothness)
        # Each step's uniforms are stratified over the draws, and all places share them, so maps stay smooth.
        rng = stream(self.seed, "past")
        uniforms = np.empty((steps.max() * model.dynamic, count))
        for row in uniforms:
            row[:] = (rng.permutation(count) + rng.random()) / count
        mean_errors = stream(self.seed, "means").standard_normal((count, self.width - 1))
        mixtures = np.empty((len(steps), 3, count, self.width), np.float32)
        out = np.empty((len(steps), 3, self.width))
        for d, draw in enumerate(self.draws):
            weights, variance = krige_surface(draw.range)
            if model.selection == "independent":
                forecast = _gaussian_forecast(draw, steps)
                out[:, WEIGHT, 0] = 1.0
                out[:, MEAN, 0] = np.einsum("ri,ri->r", weights[place], forecast.mean)
                out[:, STD, 0] = np.sqrt(
                    draw.tau2 + draw.sigma2 * (forecast.kriged * variance[place] + forecast.new)
                )
            else:
                surfaces = (weights @ draw.surfaces.T.astype(float), draw.sigma2 * variance, float(draw.tau2))
                past = (float(draw.gamma), draw.memory, uniforms[:, d].copy())
                needs_fields = steps.min() - draw.memory < draw.n_steps
                selection = self._selection(draw, len(places), krige_field, mean_errors[d], needs_fields)
                fill_components(out, place, steps, *surfaces, *past, *selection)
            out[:, WEIGHT] /= count
            out[:, MEAN] += (targets.design @ draw.beta)[:, None]
            mixtures[:, :, d] = out
        return mixtures.reshape(len(steps), 3, -1)

    def _selection(
        self,
        draw: Draw,
        n_places: int,
        krige: Callable[[float], Kriging],
        mean_errors: np.ndarray,
        needs_fields: bool,
    ) -> _Selection:
        model = self.model
        if model.selection != "local":
            return _Selection(np.tile(draw.lengths, (n_places, 1)), draw.labels)
        if model.varying:
            weights, variance = krige(draw.mean_range)
            scores = weights @ to_scores(draw.means, model.nu).T + np.outer(np.sqrt(variance), mean_errors)
            means = to_means(scores, model.nu)
            lengths = ndtr(means)
        else:
            means = np.tile(draw.means[:, 0], (n_places, 1))
            lengths = np.tile(ndtr(draw.means[:, 0]), (n_places, 1))
        if not needs_fields:
            return _Selection(lengths, draw.labels)
        weights, variance = krige(draw.selection_range)
        offsets = means - weights @ np.broadcast_to(draw.means, (len(draw.means), len(self.stations))).T
        fields = draw.fields.astype(float)
        return _Selection(lengths, draw.labels, draw.starts, fields, weights, offsets, np.sqrt(variance))

    def pair_components(
        self, draw: Draw, xy: np.ndarray, step: int, rng: np.random.Generator
    ) -> Iterator[PairComponent]:
        """The choices of surface are simulated. Given those, the pair is bivariate normal."""
        simulator = ConditionalSimulator(self.model, self.stations, draw, xy, rng)
        surface = simulator.surface
        kriged = draw.sigma2 * surface.covariance(given=True)
        noise = draw.tau2 * np.eye(2)
        if self.model.selection == "independent":
            forecast = _gaussian_forecast(draw, np.array([step]))
            covariance = forecast.kriged * kriged + forecast.new * draw.sigma2 * surface.covariance(
                given=False
            )
            yield PairComponent(1.0, surface.mean(forecast.mean)[0], covariance + noise)
            return
        count = -(-_PAIR_CHOICES // len(self.draws))
        loadings = np.zeros((count, 2, len(draw.surfaces)))
        loadings[..., -1] = draw.gamma ** (step + 1)
        for earlier in simulator.history(np.array([step])):
            labels = simulator.labels(earlier, count)
            loadings[np.arange(count)[:, None], [0, 1], labels] += draw.gamma ** (step - earlier)
        surfaces = surface.mean(draw.surfaces).T
        for loading, times in zip(*np.unique(loadings, axis=0, return_counts=True), strict=True):
            yield PairComponent(
                times / count, (loading * surfaces).sum(axis=1), loading @ loading.T * kriged + noise
            )

    def realise(self, draw: Draw, xy: np.ndarray, steps: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One joint realisation of the observations in these rows, less their trend."""
        places, place = distinct_places(xy)
        return ConditionalSimulator(self.model, self.stations, draw, places, rng).realise(place, steps)

    def simulate(self, draw: Draw, rng: np.random.Generator) -> tuple[Draw, np.ndarray]:
        """A state with the same parameters and new latent values, and its complete data less their trend."""
        return simulate_panel(self.model, draw, self._surface_correlation, self._field_correlation, rng)

    @cached
    def _surface_correlation(self) -> Callable[[float], Correlation]:
        return correlation_by_range(self.stations, self.model.smoothness)

    @cached
    def _field_correlation(self) -> Callable[[float], Correlation]:
        return correlation_by_range(self.stations, self.model.selection_smoothness)


def _gaussian_forecast(draw: Draw, steps: np.ndarray) -> _GaussianForecast:
    """theta(t + h) = gamma^h theta(t) + new surfaces, where t is the last fitted step up to each of ``steps``."""
    gamma = float(draw.gamma)
    fitted = np.minimum(steps, draw.n_steps - 1)
    labels = np.repeat(draw.labels[:, None].astype(np.int64), draw.surfaces.shape[1], axis=1)
    theta = spatial_effects(labels, draw.surfaces.astype(float), gamma)[fitted]
    decay = gamma ** (steps - fitted)
    # theta(t) sums t + 2 surfaces with the weights 1, gamma, ...: one for each step, and the initial state.
    squared_weights = (1 - gamma ** (2 * (fitted + 2))) / (1 - gamma**2)
    return _GaussianForecast(
        theta * decay[:, None], decay**2 * squared_weights, (1 - decay**2) / (1 - gamma**2)
    )
