"""What composite EM gets wrong because it fits two close parents as one.

Distances d are Mahalanobis's, so parents have the density k psi / area. Merging two clusters of m points each
saves log n in BIC / 2. It loses m (2 log 2 - 1), since all weights are equal, and 2 m times the divergence of
the pair's mixture from one normal. That loss is a log likelihood ratio, with a variance of about twice its
mean, which gives the chance of a merge. Each merged pair adds d^2 / 2k to the covariance along its own axis.
The pairs form a Poisson process, so Campbell's theorem gives the mean and the variance of their total.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from geomrf.points.cluster import dispersal

_DISTANCES, _STEP = np.linspace(0.05, 7.95, 80, retstep=True)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_HALVES = _DISTANCES[:, None] / 2
#: The Kullback-Leibler divergence of an even mixture of N(-d/2, 1) and N(d/2, 1) from N(0, 1).
_DIVERGENCES = (np.log(np.cosh(_HALVES * (_HALVES + _NODES))) - _HALVES**2 / 2) @ _WEIGHTS / _WEIGHTS.sum()
#: The mean of the products of the entries of e e', for a unit vector e in a uniform direction.
_DIRECTIONS = np.array([[3, 1, 0], [1, 3, 0], [0, 0, 1]]) / 8


# Two clusters overlap if a point's nearer parent is the wrong one over 7% of the time. A fit is crowded if a
# quarter of its clusters do, in more than a handful of pairs.
_OVERLAP = 3.0
_OVERLAPS_PER_CLUSTER = 1 / 8
_FEWEST_OVERLAPS = 5
_RARE = 0.05  # So unlikely a merge widens the tails of the error, but not a 95% interval.


class Unresolved(NamedTuple):
    """The effect of the pairs of parents that the fit is expected to have merged."""

    pairs: float
    #: The relative excess of psi.
    bias: float
    #: What they add to the covariance of sigma.
    covariance: np.ndarray
    #: Whether so many clusters overlap that the fit has many maxima, and the curvature at one says little.
    crowded: bool


def unresolved_pairs(sigma: np.ndarray, k: float, n: int, area: float, isotropic: bool) -> Unresolved:
    """For a fit with ``k`` clusters of ``n`` points in a window of this ``area``."""
    loss = n / k * (2 * np.log(2) - 1 + 2 * _DIVERGENCES)
    merged = ndtr((np.log(n) - loss) / np.sqrt(2 * loss))
    density = k * (k - 1) / 2 * dispersal.size(sigma) / area  # Of pairs, by the offset between them.
    crowded = bool(density * np.pi * _OVERLAP**2 > max(_FEWEST_OVERLAPS, _OVERLAPS_PER_CLUSTER * k))
    pairs = density * 2 * np.pi * _DISTANCES * _STEP * merged
    if pairs.sum() < _RARE:
        return Unresolved(0.0, 0.0, np.zeros((3, 3)), crowded)
    excess = _DISTANCES**2 / (2 * k)
    whitened = pairs @ excess**2 * (np.outer([1, 1, 0], [1, 1, 0]) / 4 if isotropic else _DIRECTIONS)
    root = np.linalg.cholesky(dispersal.matrix(sigma))
    slope = dispersal.entries(root @ dispersal.matrix(np.eye(3)) @ root.T).T
    return Unresolved(float(pairs.sum()), float(pairs @ excess / 2), slope @ whitened @ slope.T, crowded)
