"""Maximising a sum of log conditional densities, and its sandwich covariance."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geomrf.inference.simulation import invert

_MOST_STEPS = 60


class Terms(NamedTuple):
    """An objective at one point. Terms of disjoint sets of sites add up."""

    value: float
    gradient: np.ndarray
    #: The negative Hessian.
    information: np.ndarray


class Optimum(NamedTuple):
    """Where Newton's method ended. It has not converged if the maximum lies at infinity or on a limit."""

    theta: np.ndarray
    terms: Terms
    converged: bool
    n_iter: int


def maximise(
    objective: Callable[[np.ndarray], Terms],
    starts: Iterable[np.ndarray],
    scale: np.ndarray,
    feasible: Callable[[np.ndarray], bool] | None = None,
    best: Optimum | None = None,
) -> Optimum:
    """The highest maximum that Newton's method finds from ``starts``, if it beats ``best``; of equals, the first.

    ``scale`` is a marked change in each parameter. No step is longer than four times that.
    """
    found = [_newton(objective, np.array(start, float), scale, feasible) for start in starts]
    best, *others = found if best is None else [best, *found]
    for other in others:
        if other.terms.value > best.terms.value + 1e-7:
            best = other
    return best


def _newton(
    objective: Callable[[np.ndarray], Terms],
    theta: np.ndarray,
    scale: np.ndarray,
    feasible: Callable[[np.ndarray], bool] | None,
) -> Optimum:
    terms, units = objective(theta), np.outer(scale, scale)
    for count in range(1, _MOST_STEPS + 1):
        # Turning negative curvature round makes every step go uphill.
        values, vectors = np.linalg.eigh(terms.information * units)
        step = vectors @ (terms.gradient * scale @ vectors / np.maximum(np.abs(values), 1e-12))
        length = np.abs(step).max(initial=0)
        if length < 1e-6 and (feasible is None or feasible(theta + step * scale)):
            theta = theta + step * scale
            terms = objective(theta) if length > 1e-8 else terms
            return Optimum(theta, terms, bool(np.all(values > 1e-7)), count)
        step *= scale / max(1.0, length / 4)
        for _ in range(40):
            if feasible is None or feasible(theta + step):
                trial = objective(theta + step)
                if trial.value >= terms.value - 1e-12 * abs(terms.value):
                    break
            step /= 2
        else:
            break
        theta, terms = theta + step, trial
    return Optimum(theta, terms, False, count)


def score_covariance(
    scores: np.ndarray, links: sparse.csr_array, counted: np.ndarray | None = None
) -> np.ndarray:
    """The variance of the total of the sites' scores, or the share of it that the ``counted`` sites hold.

    By the Markov property the scores of sites that are not neighbours are uncorrelated, so products over
    neighbours estimate all the rest.
    """
    adjacent = sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)
    return (scores if counted is None else scores * counted[:, None]).T @ (scores + adjacent @ scores)


def sandwich(information: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The covariance of the estimate; NaN where either matrix is not positive definite."""
    inverse = invert(information)
    return inverse @ ((variance + variance.T) / 2) @ inverse + 0 * invert(variance)
