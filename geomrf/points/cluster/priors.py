"""The options that say how many clusters there may be."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from geomrf._errors import InputError, LimitError, check_count

KRange = int | Sequence[int] | np.ndarray | None
#: "uniform", or a frozen SciPy distribution, for which SciPy has no public type.
KPrior = Any


def check_k_range(k_range: KRange, default: int, limit: int) -> tuple[int, int]:
    """The least and the greatest number of clusters. One number fixes it."""
    if k_range is None:
        return 1, max(min(default, limit), 1)
    if isinstance(k_range, range) and k_range.step == 1 and len(k_range):
        k_range = (k_range[0], k_range[-1])
    pair: object = (k_range, k_range) if np.isscalar(k_range) else k_range
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        raise InputError(f"k_range must be a pair (least, greatest) or one whole number; got {k_range!r}.")
    low, high = (check_count("each end of k_range", end) for end in pair)
    if low > high:
        raise InputError(f"k_range must be (least, greatest), in that order; got {k_range!r}.")
    if high > limit:
        raise LimitError(
            f"k_range reaches {high:,}, and the limit is {limit:,} clusters. Lower it, or fit a part of the area."
        )
    return low, high


def log_prior_by_k(prior: KPrior, low: int, high: int) -> np.ndarray:
    """The log prior, up to a constant, for k from 0 to ``high`` + 2; minus infinity outside the range."""
    values = np.full(high + 3, -np.inf)
    counts = np.arange(low, high + 1)
    if isinstance(prior, str) and prior == "uniform":
        values[counts] = 0.0
        return values
    density = getattr(prior, "logpmf", None) or getattr(prior, "logpdf", None)
    expected = 'k_prior must be "uniform" or a SciPy distribution with its parameters, such as poisson(10)'
    if density is None:
        raise InputError(f"{expected}; got {prior!r}.")
    try:
        values[counts] = density(counts)
    except TypeError as error:
        raise InputError(f"{expected}.") from error
    if not (values < np.inf).all() or not np.isfinite(values).any():
        raise InputError(
            f"k_prior gives no usable probability to k from {low} to {high}. Check its parameters and k_range."
        )
    return values


def describe(prior: KPrior) -> str:
    """A prior's name for a summary."""
    if isinstance(prior, str):
        return prior
    family = getattr(getattr(prior, "dist", prior), "name", None) or type(prior).__name__
    keywords = [f"{name}={value}" for name, value in getattr(prior, "kwds", {}).items()]
    return f"{family}({', '.join([*map(str, getattr(prior, 'args', ())), *keywords])})"
