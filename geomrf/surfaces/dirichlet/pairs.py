"""The probability that two places share a surface."""

import numpy as np
from scipy.special import ndtr

from geomrf.inference.random import stream
from geomrf.surfaces.dirichlet.draws import Draw
from geomrf.surfaces.dirichlet.predictive import DirichletPredictor
from geomrf.surfaces.dirichlet.sticks import to_means, to_scores
from geomrf.surfaces.kriging.correlation import kriging_by_range, matern
from geomrf.surfaces.kriging.normal import both_positive

#: Where the means vary, each draw averages over so many pairs of places at each distance.
_PAIRS = 24


def shared_selection(predictor: DirichletPredictor, distances: np.ndarray) -> np.ndarray:
    """For each draw and distance, the probability that two places choose one surface in a new replicate."""
    model = predictor.model
    if model.selection != "local":
        return np.ones((len(predictor.draws), len(distances)))
    rng = stream(predictor.seed, "shared")
    found = []
    for draw in predictor.draws:
        # The axes are distance, pair of places and field.
        first = second = draw.means[None, :, 0]
        if model.varying:
            first, second = _varying_means(predictor, draw, distances, rng)
        rho = matern(distances, draw.selection_range, model.selection_smoothness)
        both_take = both_positive(first, second, rho[:, None, None])
        both_pass = np.maximum(1 - ndtr(first) - ndtr(second) + both_take, 0)
        both_remain = np.cumprod(both_pass, axis=-1)
        on_first = both_take[..., 0]
        on_later = (both_take[..., 1:] * both_remain[..., :-1]).sum(axis=-1)
        on_last = both_remain[..., -1]
        found.append((on_first + on_later + on_last).mean(axis=1))
    return np.clip(found, 0, 1)


def _varying_means(
    predictor: DirichletPredictor, draw: Draw, distances: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The means at some stations, and at each distance from them in the direction of another station."""
    model = predictor.model
    stations = predictor.stations
    origins, towards = rng.integers(len(stations), size=(2, _PAIRS))
    angles = np.arctan2(*(stations[towards] - stations[origins]).T[::-1])
    places = stations[origins] + distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    weights, variance = kriging_by_range(stations, places.reshape(-1, 2), model.selection_smoothness)(
        draw.mean_range
    )
    errors = np.tile(rng.standard_normal((_PAIRS, len(draw.means))), (len(distances), 1))
    scores = weights @ to_scores(draw.means, model.nu).T + np.sqrt(variance)[:, None] * errors
    return draw.means.T[origins], to_means(scores, model.nu).reshape(*places.shape[:2], -1)
