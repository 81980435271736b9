"""Labels, densities and surfaces, averaged over posterior draws or over the EM fits."""

from typing import NamedTuple

import numpy as np
import shapely
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from geomrf.points.cluster import dispersal
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.mixture import Mixture


class Ensemble(NamedTuple):
    """Mixtures in the frame, with weights that sum to one."""

    mixtures: list[Mixture]
    weights: np.ndarray

    def memberships(self, xy: np.ndarray, reference: Mixture) -> csr_array:
        """The probability that each point's parent is nearer to each reference centre than to the others.

        Labels mean nothing from one mixture to the next, but places do.
        """
        points, order = PointGrid.of(xy)
        tree = cKDTree(dispersal.whitened(reference.centres, reference.sigma))
        total = csr_array((len(xy), len(reference.centres)))
        for mixture, weight in zip(*self, strict=True):
            owner = tree.query(dispersal.whitened(mixture.centres, reference.sigma))[1]
            merge = csr_array(
                (np.full(len(owner), weight), (np.arange(len(owner)), owner)), (len(owner), total.shape[1])
            )
            total += mixture.memberships(points) @ merge
        return csr_array(total)[np.argsort(order)]

    def log_density(self, xy: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """The log density of a new point, given that it lands in the window."""
        points, order = PointGrid.of(xy)
        total = np.full(len(xy), -np.inf)
        for mixture, weight in zip(*self, strict=True):
            total = np.logaddexp(total, mixture.log_sum(points) + np.log(weight / mixture.mass(edges)))
        return total[np.argsort(order)]

    def offspring_surface(
        self, points: PointGrid, edges: np.ndarray, cell: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of that density on cells of side ``cell``."""
        mean, square = np.zeros((2, len(points.x)))
        for mixture, weight in zip(*self, strict=True):
            visible = mixture._replace(sigma=_at_least(mixture.sigma, cell / 2))
            density = visible.surface(points) / visible.mass(edges)
            mean = mean + weight * density
            square = square + weight * density**2
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def parent_surface(self, points: PointGrid, blur: float, cell: float) -> np.ndarray:
        """Parents per unit area, each spread by ``blur`` times the dispersal covariance."""
        total = np.zeros(len(points.x))
        for mixture, weight in zip(*self, strict=True):
            total += weight * Mixture(mixture.centres, _at_least(blur * mixture.sigma, cell / 2)).surface(
                points
            )
        return total


def _at_least(sigma: np.ndarray, deviation: float) -> np.ndarray:
    """Widen a kernel that would slip between the centres of the cells."""
    variances, axes = np.linalg.eigh(dispersal.matrix(sigma))
    return dispersal.entries(axes * np.maximum(variances, deviation**2) @ axes.T)


def radius_for(level: float, heavy_tailed: bool) -> float:
    """The Mahalanobis distance within which a share ``level`` of a parent's offspring lie."""
    return float(np.sqrt(2 * level / (1 - level) if heavy_tailed else -2 * np.log1p(-level)))


def ellipses(centres: np.ndarray, sigma: np.ndarray, radius: float) -> np.ndarray:
    """Polygons around the centres, at a Mahalanobis distance."""
    corners = 72
    angles = np.arange(corners) * 2 * np.pi / corners
    # The polygon gets the area of the ellipse, and not that of one inscribed in it.
    radius *= np.sqrt(angles[1] / np.sin(angles[1]))
    ring = (
        radius
        * np.column_stack([np.cos(angles), np.sin(angles)])
        @ np.linalg.cholesky(dispersal.matrix(sigma)).T
    )
    return shapely.polygons(centres[:, None] + ring)
