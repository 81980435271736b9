"""The variance of a pseudo-score, and the covariance of the estimate that follows from it."""

import numpy as np
from scipy import sparse

from geomrf.inference.newton import invert, is_positive_definite


def score_covariance(
    scores: np.ndarray, links: sparse.csr_array, share: np.ndarray | None = None
) -> np.ndarray:
    """The variance of the total of the sites' scores, or the part of it that the sites in ``share`` hold.

    By the Markov property the scores of sites that are not neighbours are uncorrelated, so products over
    neighbours estimate all the rest.
    """
    adjacent = sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)
    return (scores if share is None else scores * share[:, None]).T @ (scores + adjacent @ scores)


def sandwich(information: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The covariance of the estimate; NaN where either matrix is not positive definite."""
    meat = (variance + variance.T) / 2
    if not is_positive_definite(meat):
        return np.full_like(meat, np.nan)
    bread = invert(information)
    return bread @ meat @ bread
