"""The choice of a transform from the fitted data alone.

Under each transform, every value is regressed on its covariates, its station's other replicates and its nearest
neighbours. The pseudo-likelihood of that regression, with the Jacobian, scores the transform. Errors are logistic:
that tolerates outliers, lets zeros be censored, and has a single maximum.
"""

from collections.abc import Hashable

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit, log_expit

from geomrf.surfaces.stations.transforms import NAMES, Transform

#: Neighbours enter as the means of the nearest one, the next two, and so on.
_RING_EDGES = (0, 1, 3, 7, 15)
#: Enough values to tell the transforms apart. Of more, evenly spaced replicates are used.
_MOST_VALUES = 30_000
#: The gain in log pseudo-likelihood that a transform needs over the identity, which is the easiest to read.
_LEAST_GAIN = 2.0


def choose_transform(table: np.ndarray, design: np.ndarray, xy: np.ndarray, response: Hashable) -> Transform:
    """The best transform for ``table``, which is replicates by stations with NaN in its gaps."""
    if np.nanmin(table) < 0:
        return Transform()
    values = table[~np.isnan(table)]
    candidates = [Transform.named(name, values, response) for name in NAMES]
    filled = np.flatnonzero(~np.isnan(table).all(axis=1))
    used = filled[:: -(-len(values) // _MOST_VALUES)]
    scores = np.array([_score(candidate, table[used], design[used], xy) for candidate in candidates])
    scores[0] += _LEAST_GAIN
    return candidates[int(np.argmax(scores))]


def _score(transform: Transform, table: np.ndarray, design: np.ndarray, xy: np.ndarray) -> float:
    seen = ~np.isnan(table)
    y = table[seen]
    z = transform.forward(y)
    scale = z.std()
    if not scale > 0:
        return 0.0
    z = (z - z.mean()) / scale
    matrix = design[seen]
    residual = np.zeros(table.shape)
    residual[seen] = z - matrix @ np.linalg.lstsq(matrix, z, rcond=None)[0]
    predictors = np.column_stack([matrix, _surroundings(residual, seen, xy)[seen]])
    log_jacobian = np.log(transform.jacobian(y[y > 0]) / scale).sum()
    return _censored_logistic_fit(z, y == 0, predictors) + log_jacobian


def _surroundings(residual: np.ndarray, seen: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """For each cell: its station's effect in the other replicates, then its neighbours' anomalies by ring."""
    replicate_means = residual.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
    centred = seen * (residual - replicate_means)
    station_effects = (centred.sum(axis=0) - centred) / np.maximum(seen.sum(axis=0), 1)
    anomalies = residual - station_effects
    found = np.zeros((*residual.shape, len(_RING_EDGES)))
    found[..., 0] = station_effects
    for t, row in enumerate(seen):
        stations = np.flatnonzero(row)
        # Residuals sum to zero, so all the others together would give a value away.
        count = min(_RING_EDGES[-1], len(stations) // 2)
        if not count:
            continue
        nearest = KDTree(xy[stations]).query(xy[stations], count + 1)[1]
        is_self = nearest == np.arange(len(stations))[:, None]
        nearest = np.take_along_axis(nearest, np.argsort(is_self, axis=1, kind="stable"), axis=1)[:, :count]
        around = anomalies[t, stations[nearest]]
        for ring, (first, last) in enumerate(zip(_RING_EDGES, _RING_EDGES[1:], strict=False), 1):
            if first < count:
                found[t, stations, ring] = around[:, first:last].mean(axis=1)
    return found


def _censored_logistic_fit(z: np.ndarray, censored: np.ndarray, predictors: np.ndarray) -> float:
    """The maximum log-likelihood of a linear regression with logistic errors."""
    exact = ~censored

    def objective(theta: np.ndarray) -> tuple[float, np.ndarray]:
        log_inverse_scale = theta[-1]
        scaled = np.exp(log_inverse_scale) * z
        error = scaled - predictors @ theta[:-1]
        loglik = log_expit(error).sum() + (log_expit(-error[exact]) + log_inverse_scale).sum()
        slope = expit(-error) - exact * expit(error)
        gradient = np.append(-slope @ predictors, slope @ scaled + exact.sum())
        return -loglik / len(z), -gradient / len(z)

    beta = np.linalg.lstsq(predictors, z, rcond=None)[0]
    inverse_scale = np.pi / np.sqrt(3) / max((z - predictors @ beta).std(), 1e-6)
    start = np.append(inverse_scale * beta, np.log(inverse_scale))
    bounds = [(None, None)] * len(beta) + [(start[-1] - 10, start[-1] + 10)]
    return -len(z) * float(minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds).fun)
