"""The means of the selection fields, whose normal probabilities are the Beta(1, nu) stick lengths."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from geomrf.surfaces.correlation import Factor


def to_means(scores: np.ndarray, nu: float) -> np.ndarray:
    """Standard normal scores as means with the prior's distribution. With ``nu`` 1 they are the same."""
    return scores if nu == 1 else -ndtri_exp(log_ndtr(-scores) / nu)


def to_scores(means: np.ndarray, nu: float) -> np.ndarray:
    """The inverse of `to_means`."""
    return means if nu == 1 else -ndtri_exp(np.minimum(log_ndtr(-means) * nu, -1e-300))


def log_prior(means: np.ndarray, nu: float, factor: Factor) -> np.ndarray:
    """The log density of each row of means, whose scores have the correlation of ``factor``."""
    scores = to_scores(means, nu)
    density = -0.5 * (((scores @ factor.whitener.T) ** 2).sum(axis=1) + factor.log_det)
    if nu != 1:
        density += ((nu - 1) * log_ndtr(-means) + 0.5 * (scores**2 - means**2)).sum(axis=1)
    return density


def stick_weights(lengths: np.ndarray) -> np.ndarray:
    """The weights of the surfaces from the stick lengths along the last axis; the last takes the rest.

    >>> stick_weights(np.array([0.5, 0.5])).tolist()
    [0.5, 0.25, 0.25]
    """
    one = np.ones((*lengths.shape[:-1], 1))
    return np.concatenate([lengths, one], -1) * np.concatenate([one, np.cumprod(1 - lengths, -1)], -1)


def exchanged(pair: np.ndarray) -> tuple[np.ndarray, float]:
    """The means under which two successive surfaces keep their weights in reverse order, and the log Jacobian."""
    take, leave = log_ndtr(pair), log_ndtr(-pair)
    neither = leave[0] + leave[1]
    passed = np.logaddexp(take[0], neither)
    new_take, new_leave = (
        np.array([leave[0] + take[1], take[0] - passed]),
        np.array([passed, neither - passed]),
    )
    means = np.where(new_take < new_leave, 1, -1) * ndtri_exp(np.minimum(new_take, new_leave))
    return means, float((leave[0] - passed).sum() + (means**2 - pair**2).sum() / 2)
