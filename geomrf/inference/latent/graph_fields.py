"""Fields on any graph, given by its symmetric weights."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geomrf.inference.latent.constrained import ConstrainedFactor, Constraints
from geomrf.inference.latent.fields import (
    LEAST_LOG_VARIANCE,
    MOST_LOG_VARIANCE,
    Field,
    Parameter,
    Prior,
    jacobian,
)
from geomrf.inference.latent.pattern import Pattern

LOG_SIGMA2 = Parameter("sigma2", float(np.log(0.5)), LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE)
# How near rho may come to a value at which the precision is singular or infinite.
RHO_MARGIN = 1e-6
# Added to the diagonal of the scaled intrinsic precision, so that it can be factorised before it is constrained.
INTRINSIC_JITTER = 1e-8


def laplacian(weights: sparse.csr_array) -> sparse.csr_array:
    """The matrix D - W."""
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


class LerouxField(Field):
    """The field of Leroux et al. (2000), with precision ``(rho (D - W) + (1 - rho) I) / sigma2``.

    Theta is log(sigma2) and -log(1 - rho).
    """

    def __init__(self, weights: sparse.csr_array) -> None:
        self._laplacian = laplacian(weights)
        self.projection = sparse.eye_array(weights.shape[0], format="csr")
        self.parameters = [LOG_SIGMA2, Parameter("rho", 1.0, 0.0, -np.log(RHO_MARGIN))]

    def terms(self) -> list[sparse.sparray]:
        return [self._laplacian, self.projection]

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        independent = np.exp(-theta[1])
        return np.array([1 - independent, independent]) * np.exp(-theta[0])

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return np.array([np.exp(theta[0]), -np.expm1(-theta[1])])

    def theta(self, natural: np.ndarray) -> np.ndarray:
        return np.array([np.log(natural[0]), -np.log(max(1 - natural[1], RHO_MARGIN))])

    def prior(self, theta: np.ndarray) -> Prior:
        pattern = self.pattern
        factor = pattern.factor(pattern.basis @ self.coefficients(theta))

        def gradient() -> np.ndarray:
            return (
                pattern.folded(factor.selected_inverse()) @ pattern.basis @ jacobian(self.coefficients, theta)
            )

        return Prior(
            factor.log_determinant,
            gradient,
            factor.solve,
            lambda rng, count: factor.correlate(rng.standard_normal((pattern.size, count))),
        )


class BYM2Field(Field):
    """The scaled field of Riebler et al. (2016): ``sqrt(sigma2) (sqrt(1 - rho) v + sqrt(rho) s)``.

    v is white noise. In each component, s is an intrinsic autoregression that sums to zero and whose variances
    have a geometric mean of one; on an island it is standard normal (Freni-Sterrantino et al. 2018). The nodes
    are the two scaled parts, and theta is log(sigma2) and rho. With ``intrinsic``, rho is held at one.
    """

    def __init__(self, weights: sparse.csr_array, *, intrinsic: bool = False) -> None:
        self._size = size = weights.shape[0]
        identity = sparse.eye_array(size, format="csr")
        labels = connected_components(weights != 0, directed=False)[1]
        sizes = np.bincount(labels)
        members = sparse.csr_array((np.ones(size), (np.arange(size), labels)))[:, np.flatnonzero(sizes > 1)]
        own = Constraints(sparse.csr_array(members.T), members)
        links = laplacian(weights / (weights.data.mean() if weights.nnz else 1.0))
        diagonal = sparse.diags_array(np.where(sizes[labels] > 1, INTRINSIC_JITTER, 1.0))
        pattern = Pattern([links + diagonal])
        variances = ConstrainedFactor(pattern, pattern.basis @ np.ones(1), own).selected_inverse()
        scales = np.exp(np.bincount(labels, np.log(variances[pattern.diagonal])) / sizes)[labels]
        self._structure = sparse.diags_array(scales) @ links + diagonal
        pattern = Pattern([self._structure], pattern.analysis.order)
        self._factor = ConstrainedFactor(pattern, pattern.basis @ np.ones(1), own)
        self._ranks = np.array([size, size - members.shape[1]])
        self.projection = sparse.hstack([identity, identity], format="csr")
        self.constraints = Constraints(
            sparse.hstack([0 * own.sums, own.sums], format="csr"),
            sparse.vstack([members, members], format="csr"),
        )
        most = 1 - RHO_MARGIN
        self.parameters = [
            LOG_SIGMA2,
            Parameter("rho", most if intrinsic else 0.5, RHO_MARGIN, most, intrinsic),
        ]

    def terms(self) -> list[sparse.sparray]:
        nothing = sparse.csr_array((self._size, self._size))
        noise = sparse.eye_array(self._size)
        return [sparse.block_diag([noise, nothing]), sparse.block_diag([nothing, self._structure])]

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(-theta[0]) / np.array([1 - theta[1], theta[1]])

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return np.array([np.exp(theta[0]), theta[1]])

    def theta(self, natural: np.ndarray) -> np.ndarray:
        return np.array([np.log(natural[0]), np.clip(natural[1], RHO_MARGIN, 1 - RHO_MARGIN)])

    def prior(self, theta: np.ndarray) -> Prior:
        precisions = self.coefficients(theta)
        size = self._size

        def solve(right: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [right[:size] / precisions[0], self._factor.solve(right[size:]) / precisions[1]]
            )

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            noise, structured = rng.standard_normal((2, size, count)) / np.sqrt(precisions)[:, None, None]
            return np.concatenate([noise, self._factor.correlate(structured)])

        return Prior(
            self._factor.log_determinant + self._ranks @ np.log(precisions),
            lambda: self._ranks / precisions @ jacobian(self.coefficients, theta),
            solve,
            draw,
        )
