"""How well Markov chains have mixed, after Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes the draws of one quantity as an array of shape ``(chains, draws)``, or one chain as a
vector. Chains are split in halves, so that a drift within one chain shows as well.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri
from scipy.stats import rankdata

from geomrf._errors import InputError, check_choice


def rhat(draws: ArrayLike) -> float:
    """Rank-normalised split R-hat: the larger of those for location and for spread.

    It is near 1 when the chains agree, infinite when each is stuck at a value of its own, and NaN when all
    draws are equal.

    >>> rng = np.random.default_rng(0)
    >>> rhat(rng.normal(size=(4, 500))) < 1.01 < rhat(rng.normal([[0], [0], [0], [1]], size=(4, 500)))
    True
    """
    halves = _halves(draws)
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax(_ratio(_normal_scores(halves)), _ratio(_normal_scores(folded))))


def effective_sample_size(draws: ArrayLike, kind: str = "bulk") -> float:
    """The number of independent draws that would be as informative; NaN when all draws are equal.

    ``kind`` says about what: ``"bulk"`` (the centre, by ranks), ``"tail"`` (the worse of the 5% and 95%
    quantiles) or ``"mean"`` (the mean, whose Monte Carlo variance is the variance divided by the result).
    """
    check_choice("kind", kind, ("bulk", "tail", "mean"))
    halves = _halves(draws)
    if kind == "tail":
        limits = np.quantile(np.asarray(draws, dtype=float), [0.05, 0.95])
        return float(np.fmin(_size(1.0 * (halves <= limits[0])), _size(1.0 * (halves <= limits[1]))))
    return _size(_normal_scores(halves) if kind == "bulk" else halves)


def _halves(draws: ArrayLike) -> np.ndarray:
    values = np.atleast_2d(np.asarray(draws, dtype=float))
    if values.ndim != 2 or values.shape[0] < 1 or values.shape[1] < 4:
        raise InputError(
            f"draws must have the shape (chains, draws), with 4 draws or more; got {values.shape}."
        )
    if not np.isfinite(values).all():
        raise InputError("draws must be finite.")
    half = values.shape[1] // 2
    return np.concatenate([values[:, :half], values[:, -half:]])


def _normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri((rankdata(values).reshape(values.shape) - 0.375) / (values.size + 0.25))


def _ratio(halves: np.ndarray) -> float:
    if not np.ptp(halves, axis=1).any():
        return np.inf if np.ptp(halves) else np.nan
    length, within = halves.shape[1], halves.var(axis=1, ddof=1).mean()
    return float(np.sqrt((length - 1) / length + halves.mean(axis=1).var(ddof=1) / within))


def _size(halves: np.ndarray) -> float:
    if not np.ptp(halves):
        return np.nan
    length = halves.shape[1]
    padded = next_fast_len(2 * length, real=True)
    spectrum = rfft(halves - halves.mean(axis=1, keepdims=True), padded)
    covariance = irfft(np.abs(spectrum) ** 2, padded)[:, :length].mean(axis=0) / length
    total = covariance[0] + halves.mean(axis=1).var(ddof=1)
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / total
    correlation[0] = 1
    # Geyer's rule: sums of successive pairs are positive and falling, so all after a negative one is noise.
    pairs = correlation[: length - length % 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else len(pairs) - 1
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return float(halves.size / max(time, 1 / np.log10(halves.size)))
