"""The pseudo-likelihood of a Gaussian field, which needs only the cross-products of a few columns.

The columns are the covariates and the response, then the neighbour sums of each in each class of links.
"""

import numpy as np

from geomrf.geometry.lattice import Lattice
from geomrf.inference.newton import Expansion


def residual_contrast(beta: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The combination of the columns that is ``(I - eta W)(y - X beta)``, and its derivatives by beta and eta."""
    own, near = np.append(-beta, 1.0), np.append(1.0, -eta)
    by_beta = -near[:, None, None] * np.eye(len(own), len(beta))
    by_eta = -own[:, None] * np.eye(len(near), len(eta), -1)[:, None]
    return np.outer(near, own).ravel(), np.concatenate([by_beta, by_eta], axis=2).reshape(
        len(near) * len(own), -1
    )


def expansion(products: np.ndarray, width: int, unit: float, theta: np.ndarray) -> Expansion:
    """The log pseudo-likelihood, for ``width`` covariates and a response measured in ``unit``."""
    count, precision = products[0, 0], np.exp(-theta[-1])
    contrast, slopes = residual_contrast(theta[:width], theta[width:-1])
    with_residuals = products @ contrast * precision
    squares = contrast @ with_residuals
    gradient = -slopes.T @ with_residuals
    information = np.empty((len(theta), len(theta)))
    information[:-1, :-1] = slopes.T @ products @ slopes * precision
    # The residual has the term eta W X beta, which is curved.
    curved = with_residuals.reshape(-1, width + 1)[1:, :width]
    information[width:-1, :width] += curved
    information[:width, width:-1] += curved.T
    information[-1, :] = information[:, -1] = np.append(gradient, squares / 2)
    value = -(count * (np.log(2 * np.pi * unit**2) + theta[-1]) + squares) / 2
    return Expansion(value, np.append(gradient, (squares - count) / 2), information)


def score_variance(
    lattice: Lattice,
    slopes: np.ndarray,
    first_eta: int,
    eta: np.ndarray,
    log_variance: float,
    used: np.ndarray,
    share: np.ndarray | None,
) -> np.ndarray:
    """The variance of the total of Gaussian conditional scores over ``used`` sites, as far as ``share`` holds it.

    ``slopes`` has the derivatives of each conditional mean, and is overwritten. Its columns for eta begin at
    ``first_eta``, and that for the log variance follows them. Near the limit of eta, products of neighbours'
    scores almost cancel their squares, so their plain sum is mostly noise; Stein's identity gives their
    expectations instead.
    """
    own = used if share is None else used & share
    slopes[~used] = 0.0
    paired = lattice.weighted(-eta) @ slopes
    paired += slopes
    paired[~own] = 0.0
    variance = paired.T @ slopes * np.exp(-log_variance)
    last = first_eta + len(eta)
    for at, (weights, value) in enumerate(zip(lattice.class_matrices, eta, strict=True), first_eta):
        squares = own @ (weights.power(2) @ used.astype(float))
        variance[np.ix_([at, last], [at, last])] += squares * np.array([[1, -value], [-value, value**2 / 2]])
    variance[last, last] += own.sum() / 2
    return variance
