"""The average of the EM fits over the number of clusters, and its intervals."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, softmax

from geomrf.points.cluster import dispersal
from geomrf.points.cluster.em import Solution
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.louis import dispersal_covariance, known_parents_covariance
from geomrf.points.cluster.mixture import Mixture
from geomrf.points.cluster.resolution import Unresolved, unresolved_pairs
from geomrf.points.cluster.search import bic

NEGLIGIBLE = 1e-6


class Composite(NamedTuple):
    """The averaged dispersal, and what went into it, in the order of the solutions."""

    sigma: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    sigmas: np.ndarray
    #: The weight of the solutions whose information was not positive.
    flat: float
    unresolved: Unresolved


def average(points: PointGrid, solutions: list[Solution], area: float, isotropic: bool) -> Composite:
    """Weigh the solutions by BIC.

    The covariance adds to that within each the spread between them, and the effect of clusters that all merge.
    """
    n = len(points.x)
    weights = softmax([bic(solution, n, isotropic) / 2 for solution in solutions])
    # k fitted centres use up k of the n offsets, as in an analysis of variance.
    counts = np.array([len(solution.centres) for solution in solutions])
    factors = n / (n - counts)
    sigmas = factors[:, None] * [solution.sigma for solution in solutions]
    sigma = (weights[:, None] * sigmas).sum(axis=0)
    known = np.zeros((3, 3))
    parentage = (weights * (sigmas - sigma).T) @ (sigmas - sigma)
    flat = 0.0
    for solution, weight, factor in zip(solutions, weights, factors, strict=True):
        if weight > NEGLIGIBLE:
            least = known_parents_covariance(solution.sigma, n, isotropic)
            known += weight * factor**3 * least
            within = dispersal_covariance(points, Mixture(solution.centres, solution.sigma), isotropic)
            if within is None:
                flat += weight
            else:
                parentage += weight * factor**3 * (within - least)
    unresolved = unresolved_pairs(sigma, float(weights @ counts), n, area, isotropic)
    return Composite(sigma, known + parentage + unresolved.covariance, weights, sigmas, flat, unresolved)


def intervals(values: np.ndarray, errors: np.ndarray, level: float) -> np.ndarray:
    """Delta-method limits for the six parameters, on the log scale for those that are positive."""
    reach = np.array([-1, 1]) * ndtri(0.5 + level / 2) * errors[:, None]
    limits = values[:, None] + reach
    positive = [0, 1, 3, 5]
    (gamma, phi) = (dispersal.NAMES.index(name) for name in ("gamma", "phi"))
    limits[positive] = values[positive, None] * np.exp(
        np.minimum(reach[positive] / values[positive, None], 300)
    )
    limits[gamma] = np.maximum(limits[gamma], 1)
    # Fieller's limits for the doubled angle: wider than Wald's where the stretch is weak, and then everything.
    known = 2 * reach[phi, 1] < 1
    limits[phi] = values[phi] + np.arcsin(2 * reach[phi]) / 2 if known else [-np.pi / 2, np.pi / 2]
    return limits
