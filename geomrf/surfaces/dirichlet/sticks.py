"""The means of the selection fields, whose normal probabilities are the Beta(1, nu) stick lengths."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from geomrf.surfaces.kriging.correlation import Correlation

#: Keeps a log probability below zero, where its normal quantile is finite.
_BELOW_ZERO = -1e-300


def to_means(scores: np.ndarray, nu: float) -> np.ndarray:
    """Standard normal scores as means with the prior's distribution. With ``nu`` 1 they are the same."""
    return scores if nu == 1 else -ndtri_exp(log_ndtr(-scores) / nu)


def to_scores(means: np.ndarray, nu: float) -> np.ndarray:
    """The inverse of `to_means`."""
    return means if nu == 1 else -ndtri_exp(np.minimum(log_ndtr(-means) * nu, _BELOW_ZERO))


def log_prior(means: np.ndarray, nu: float, correlation: Correlation) -> np.ndarray:
    """The log density of each row of means, whose scores have this ``correlation``."""
    scores = to_scores(means, nu)
    density = -0.5 * (((scores @ correlation.inverse_root.T) ** 2).sum(axis=1) + correlation.log_det)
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
    log_take = log_ndtr(pair)
    log_pass = log_ndtr(-pair)
    log_neither = log_pass[0] + log_pass[1]
    log_pass_second = np.logaddexp(log_take[0], log_neither)
    new_log_take = np.array([log_pass[0] + log_take[1], log_take[0] - log_pass_second])
    new_log_pass = np.array([log_pass_second, log_neither - log_pass_second])
    means = np.where(new_log_take < new_log_pass, 1, -1) * ndtri_exp(np.minimum(new_log_take, new_log_pass))
    return means, float((log_pass[0] - log_pass_second).sum() + (means**2 - pair**2).sum() / 2)
