"""The dispersal covariance in its two parameterisations.

``sigma`` is always an array whose last axis holds sigma11, sigma22 and sigma12.
"""

import numpy as np
from scipy.stats import chi2

NAMES = ("sigma11", "sigma22", "sigma12", "gamma", "phi", "psi")
GAMMA, PHI, PSI = map(NAMES.index, ("gamma", "phi", "psi"))


def matrix(sigma: np.ndarray) -> np.ndarray:
    """The 2 x 2 matrices."""
    return sigma[..., np.array([[0, 2], [2, 1]])]


def entries(matrices: np.ndarray) -> np.ndarray:
    """The inverse of `matrix`."""
    return matrices[..., [0, 1, 0], [0, 1, 1]]


def size(sigma: np.ndarray) -> np.ndarray:
    """psi, the square root of the determinant."""
    return np.sqrt(sigma[..., 0] * sigma[..., 1] - sigma[..., 2] ** 2)


def parameters(sigma: np.ndarray) -> np.ndarray:
    """The six values of `NAMES` along the last axis. A circle has the direction 0.

    >>> parameters(np.array([1.0, 4.0, 0.0])).round(3).tolist()
    [1.0, 4.0, 0.0, 2.0, 1.571, 2.0]
    """
    s11, s22, s12 = np.moveaxis(sigma, -1, 0)
    psi = size(sigma)
    gamma = np.exp(np.arcsinh(np.hypot((s11 - s22) / 2, s12) / psi))
    return np.stack([s11, s22, s12, gamma, wrap(np.arctan2(2 * s12, s11 - s22) / 2), psi], axis=-1)


def from_ellipse(gamma: float, phi: float, psi: float) -> np.ndarray:
    """``sigma`` from the ratio of the axes, the direction of the long one, and the size."""
    mean = psi * (gamma + 1 / gamma) / 2
    half = psi * (gamma - 1 / gamma) / 2
    return np.array([mean + half * np.cos(2 * phi), mean - half * np.cos(2 * phi), half * np.sin(2 * phi)])


def deviations(sigma: np.ndarray) -> np.ndarray:
    """The standard deviations along the short and the long axis."""
    return np.sqrt(np.linalg.eigvalsh(matrix(sigma)))


def whitened(xy: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Coordinates in which the dispersal is standard normal."""
    return xy @ np.linalg.inv(np.linalg.cholesky(matrix(sigma))).T


def wrap(angle: np.ndarray) -> np.ndarray:
    """Axial directions in (-pi/2, pi/2]."""
    return np.pi / 2 - (np.pi / 2 - angle) % np.pi


def azimuth(phi: float) -> float:
    """The direction in degrees clockwise from north, from 0 to 180."""
    return float((90 - np.degrees(phi)) % 180)


def jacobian(sigma: np.ndarray) -> np.ndarray:
    """The derivatives of `parameters`, 6 x 3. Those of gamma and phi are zero for a circle."""
    s11, s22, s12, gamma, phi, psi = parameters(sigma)
    radius = np.hypot((s11 - s22) / 2, s12)
    cos = np.cos(2 * phi)
    sin = np.sin(2 * phi)
    d_psi = np.array([s22, s11, -2 * s12]) / (2 * psi)
    d_gamma = (np.array([1 + cos, 1 - cos, 2 * sin]) / 2 - gamma * d_psi) / psi
    d_phi = np.array([-sin, sin, 2 * cos]) / (4 * (radius or np.inf))
    return np.vstack([np.eye(3), d_gamma * (radius > 0), d_phi, d_psi])


def stretch(sigma: np.ndarray) -> np.ndarray:
    """log gamma times (cos 2 phi, sin 2 phi): zero for a circle, smooth there, and turning with the map."""
    gamma, phi = np.moveaxis(parameters(sigma)[..., [GAMMA, PHI]], -1, 0)
    return np.stack([np.log(gamma) * np.cos(2 * phi), np.log(gamma) * np.sin(2 * phi)], axis=-1)


def stretch_covariance(sigma: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The delta-method covariance of `stretch`, from that of ``sigma``."""
    step = 1e-5 * deviations(sigma)[0] ** 2
    slope = (stretch(sigma + step * np.eye(3)) - stretch(sigma - step * np.eye(3))).T / (2 * step)
    return slope @ covariance @ slope.T


def wald_test(value: np.ndarray, covariance: np.ndarray) -> tuple[float, float]:
    """The statistic and p-value for the hypothesis that `stretch` is zero."""
    statistic = float(value @ np.linalg.solve(covariance, value))
    return statistic, float(chi2.sf(statistic, 2))
