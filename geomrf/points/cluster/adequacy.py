"""Whether the model fits: discrepancy measures and cross-validation (Castelloe 1998, section 6.3)."""

import numpy as np
import pandas as pd
from scipy.stats import binom

from geomrf.geometry.window_kernels import Region, contains_each
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.draws import Draws
from geomrf.points.cluster.frame import FramedPattern
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.louis import known_parents_covariance
from geomrf.points.cluster.mixture import Mixture
from geomrf.points.cluster.simulation import displaced, offspring

_FEWEST_DRAWS = 30
_REPLICATES = 50  # New points for each draw, against which d3 ranks the observed ones.


def log_density(mixture: Mixture, points: PointGrid, edges: np.ndarray | None) -> np.ndarray:
    """The mixture's log density, confined to the window if its ``edges`` are given."""
    return mixture.log_sum(points) - np.log(len(mixture.centres) if edges is None else mixture.mass(edges))


def log_cpo(mixtures: list[Mixture], points: PointGrid, edges: np.ndarray | None) -> np.ndarray:
    """The log density of each point given the others: the harmonic mean over draws, taken once."""
    total = np.full(len(points.x), -np.inf)
    for mixture in mixtures:
        total = np.logaddexp(total, -log_density(mixture, points, edges))
    return np.log(len(mixtures)) - total


def d3(
    mixtures: list[Mixture],
    points: PointGrid,
    window: Region | None,
    edges: np.ndarray | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """The chance that a new point is less likely than each observed one, had that one been left out."""
    cpo = log_cpo(mixtures, points, edges)
    result = np.zeros(len(points.x))
    for mixture in mixtures:
        observed = log_density(mixture, points, edges)
        new = PointGrid.of(offspring(mixture, _REPLICATES, window, rng)[0])[0]
        result += np.exp(cpo - observed) * np.searchsorted(
            np.sort(log_density(mixture, new, edges)), observed
        )
    return np.minimum(result / (_REPLICATES * len(mixtures)), 1)


def discrepancies(xy: np.ndarray, labels: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The share of points outside their cluster's 50% ellipse, and the distance of the scatter from sigma."""
    sizes = np.maximum(np.bincount(labels), 1)
    residuals = xy - np.column_stack([np.bincount(labels, axis) / sizes for axis in xy.T])[labels]
    scatter = residuals.T @ residuals / (len(xy) - 1)
    distances = np.sum(residuals @ np.linalg.pinv(scatter, hermitian=True) * residuals, axis=1)
    # In whitened units the covariance of the scatter is that for a unit circle.
    root = np.linalg.inv(np.linalg.cholesky(dispersal.matrix(sigma)))
    error = dispersal.entries(root @ scatter @ root.T - np.eye(2))
    return np.array([np.mean(distances >= 2 * np.log(2)), len(xy) * error @ _UNIT_PRECISION @ error])


_UNIT_PRECISION = np.linalg.inv(known_parents_covariance(np.array([1.0, 1.0, 0.0]), 1, False))


def _replicated(
    mixture: Mixture, labels: np.ndarray, window: Region | None, rng: np.random.Generator
) -> np.ndarray:
    """New places for the offspring of the same parents."""
    xy = displaced(mixture.centres[labels], mixture.sigma, rng)
    lost = np.arange(len(xy) if window else 0)
    for _ in range(1000):  # The rare offspring of a parent far outside may stay outside.
        if not len(lost) or not len(lost := lost[~contains_each(window, xy[lost])]):
            break
        xy[lost] = displaced(mixture.centres[labels[lost]], mixture.sigma, rng)
    return xy


def adequacy(draws: Draws, framed: FramedPattern, corrected: bool, rng: np.random.Generator) -> pd.DataFrame:
    """The checks for all draws together, and for each k with enough of them."""
    points = framed.points
    xy = framed.points.xy
    visits = np.bincount(draws.k)
    window, edges = (Region.of(framed.shape), framed.edges(draws.best().sigma)) if corrected else (None, None)
    counts = np.flatnonzero(visits >= _FEWEST_DRAWS).tolist()
    rows = []
    for k in [None, *counts]:
        mixtures = draws.mixtures(
            400 if k is None else int(np.clip(2000 // len(counts), _FEWEST_DRAWS, 400)), k
        )
        larger = np.zeros(2)
        for mixture in mixtures:
            labels = mixture.allocate(points, rng)
            again = discrepancies(_replicated(mixture, labels, window, rng), labels, mixture.sigma)
            larger += (1 + np.sign(again - discrepancies(xy, labels, mixture.sigma))) / 2
        best = draws.best(k)
        outside = round(framed.n * discrepancies(xy, best.allocate(points, rng), best.sigma)[0])
        ranks = d3(mixtures, points, window, edges, rng)
        elpd = np.sum(log_cpo(mixtures, points, edges) + framed.log_jacobian)
        rows.append(
            [
                len(mixtures),
                binom.sf(outside - 1, framed.n, 0.5),
                *larger / len(mixtures),
                elpd,
                ranks.mean(),
                np.mean(ranks < 0.05),
            ]
        )
    columns = [
        "draws",
        "p_ellipse_at_best",
        "p_ellipse",
        "p_covariance",
        "log_cpo",
        "d3_mean",
        "d3_below_5pct",
    ]
    return pd.DataFrame(rows, pd.Index(["all", *counts], name="k"), columns)
