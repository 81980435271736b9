"""What the model says about two places together: their joint density, and whether they share a surface."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from geomrf.inference.random import stream
from geomrf.surfaces.correlation import Factor, correlate
from geomrf.surfaces.draws import Draw
from geomrf.surfaces.predictive import Predictor, gaussian_terms
from geomrf.surfaces.simulation import Scene
from geomrf.surfaces.sticks import to_means, to_scores

_CHOICES, _ANCHORS = 16_000, 24
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)


def joint_density(
    predictor: Predictor, xy: np.ndarray, step: int, design: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """The density of two places in one replicate, on the grid of the two rows of ``values``.

    The choices of surface are simulated. Given those, the pair is bivariate normal.
    """
    rng, density = stream(predictor.seed, "pair"), np.zeros((values.shape[1],) * 2)
    for draw in predictor.draws:
        scene = Scene(predictor.model, predictor.stations, draw, xy, rng)
        for weight, mean, covariance in _components(scene, step, -(-_CHOICES // len(predictor.draws))):
            (a, b), (_, c) = draw.sigma2 * covariance + draw.tau2 * np.eye(2)
            u, v = values - (mean + design @ draw.beta)[:, None]
            squares = u[:, None] ** 2 / a + (v - b / a * u[:, None]) ** 2 / (c - b * b / a)
            density += weight * np.exp(-np.minimum(squares / 2, 600)) / (2 * np.pi * np.sqrt(a * c - b * b))
    return density / len(predictor.draws)


def _components(scene: Scene, step: int, count: int) -> list[tuple[float, np.ndarray, np.ndarray]]:
    """The weights, means and covariances (over sigma2) of the pair's spatial effects."""
    draw, given, free = scene.draw, scene.surface.spread(True), scene.surface.spread(False)
    if scene.model.selection == "independent":
        theta, kriged, new = gaussian_terms(draw, np.array([step]))
        return [(1.0, scene.surface.mean(theta)[0], kriged * given @ given.T + new * free @ free.T)]
    loadings = np.zeros((count, 2, len(draw.surfaces)))
    loadings[..., -1] = draw.gamma ** (step + 1)
    for earlier in scene.history(np.array([step])):
        loadings[np.arange(count)[:, None], [0, 1], scene.labels(earlier, count)] += draw.gamma ** (
            step - earlier
        )
    surfaces = scene.surface.mean(draw.surfaces).T
    return [
        (times / count, (loading * surfaces).sum(axis=1), loading @ loading.T * (given @ given.T))
        for loading, times in zip(*np.unique(loadings, axis=0, return_counts=True), strict=True)
    ]


def shared_selection(predictor: Predictor, distances: np.ndarray) -> np.ndarray:
    """For each draw and distance, the probability that two places choose one surface in a new replicate."""
    model, rng = predictor.model, stream(predictor.seed, "shared")
    if model.selection != "local":
        return np.ones((len(predictor.draws), len(distances)))
    found = []
    for draw in predictor.draws:
        h, k = (
            _varying_means(predictor, draw, distances, rng)
            if model.varying
            else (draw.means[None, :, 0],) * 2
        )
        rho = correlate(distances, draw.selection_range, model.selection_smoothness)
        both = both_positive(h, k, rho[:, None, None])
        neither = np.cumprod(np.maximum(1 - ndtr(h) - ndtr(k) + both, 0), axis=-1)
        found.append(
            (both[..., 0] + (both[..., 1:] * neither[..., :-1]).sum(axis=-1) + neither[..., -1]).mean(axis=1)
        )
    return np.clip(found, 0, 1)


def both_positive(h: np.ndarray, k: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The probability that two unit normals with the means h and k are positive, by Plackett's integral."""
    top = np.arcsin(rho)
    sine, h1, k1 = np.sin(top[..., None] * (_NODES + 1) / 2), h[..., None], k[..., None]
    heights = np.exp(-(h1 * h1 + k1 * k1 - 2 * h1 * k1 * sine) / (2 * (1 - sine * sine)))
    return ndtr(h) * ndtr(k) + top * (heights @ _NODE_WEIGHTS) / (4 * np.pi)


def _varying_means(
    predictor: Predictor, draw: Draw, distances: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The means at some stations, and at each distance from them in the direction of another station."""
    model, stations = predictor.model, predictor.stations
    anchors, targets = rng.integers(len(stations), size=(2, _ANCHORS))
    angles = np.arctan2(*(stations[targets] - stations[anchors]).T[::-1])
    places = stations[anchors] + distances[:, None, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    factor = Factor(cdist(stations, stations), model.selection_smoothness, draw.mean_range)
    weights, variance = factor.krige(cdist(places.reshape(-1, 2), stations))
    scores = weights @ to_scores(draw.means, model.nu).T
    scores += np.sqrt(variance)[:, None] * np.tile(
        rng.standard_normal((_ANCHORS, len(draw.means))), (len(distances), 1)
    )
    return draw.means.T[anchors], to_means(scores, model.nu).reshape(*places.shape[:2], -1)
