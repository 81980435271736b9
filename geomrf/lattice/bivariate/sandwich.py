"""The variance of the bivariate pseudo-score."""

import numpy as np

from geomrf.inference.pseudolikelihood import score_covariance
from geomrf.lattice.bivariate.field import ETA_Z, RHO, BivariateField
from geomrf.lattice.gaussian import score_variance


def score_variances(field: BivariateField, theta: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
    """The variance of the binary scores' total, that of the Gaussian ones, and twice their covariance.

    The three add up to the variance of the pseudo-score. With ``share`` they are the parts that those sites hold.
    """
    own = field.counted if share is None else field.counted & share
    binary = field.scores(theta, field.used & [True, False])
    # A binary score is uncorrelated with the Gaussian scores of other sites.
    cross = binary.T @ field.scores(theta, field.used & [False, True] & own[:, None])
    among_binary = score_covariance(binary, field.lattice.matrix, None if share is None else own)
    del binary
    return np.array([among_binary, _among_gaussians(field, theta, own), cross + cross.T])


def _among_gaussians(field: BivariateField, theta: np.ndarray, own: np.ndarray) -> np.ndarray:
    weights, width, eta, used = field.lattice.matrix, field.width, theta[ETA_Z], field.used[:, 1]
    (trend, mean), x_z, own = field.trends(theta), field.gaussian.matrix, own & used
    slopes = np.zeros((len(trend), len(theta)))  # Of each site's conditional mean.
    slopes[:, :width] = -theta[RHO] * field.binary.matrix * (trend * (1 - trend))[:, None]
    slopes[:, width + 1 : ETA_Z] = x_z - eta * (weights @ x_z)
    slopes[:, ETA_Z] = weights @ np.nan_to_num(field.gaussian.y - mean)
    slopes[:, RHO] = field.binary.y - trend
    return score_variance(field.lattice, slopes, theta, len(theta) + ETA_Z, used, own)
