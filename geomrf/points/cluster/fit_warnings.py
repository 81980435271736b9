"""The warnings that both estimators give."""

import numpy as np
import shapely

from geomrf._errors import DataWarning, warn
from geomrf.inference.random import stream
from geomrf.points.checks import CLEAR_EXCESS, pair_excess
from geomrf.points.cluster.extension import parent_masses
from geomrf.points.cluster.frame import FramedPattern
from geomrf.points.cluster.resolution import Unresolved

UNCLUSTERED = (
    "Points scattered uniformly over the window fit as well as clusters do, so the number, size and "
    "direction of the clusters mean little."
)


_PAIR_RADII = np.array([0.05, 0.1, 0.25, 0.5, 1.0, 2.0])  # In mean spacings.
_LEAST_DISTINCT = 0.8
_PILED = 0.1  # The probability at a limit of k that matters, as a share of the largest.
_EDGE_BIAS = 4  # The bias of log psi is up to about this times the share of points with parents outside.
_NEGLIGIBLE_BIAS = 0.02
# A bias of half a standard error lowers the coverage of a 95% interval to 92%.
_TOLERATED_BIAS = 0.5


def check_repeats(framed: FramedPattern) -> None:
    """Points at one place look like a very tight cluster."""
    if framed.places < _LEAST_DISTINCT * framed.n:
        warn(
            f"The {framed.n:,} points lie at only {framed.places:,} distinct places, and repeats count as tight "
            "clusters. Drop duplicate records, or give coordinates with more digits.",
            DataWarning,
        )


def check_limits(counts: np.ndarray, probabilities: np.ndarray, low: int, high: int, remedy: str) -> None:
    """Warn if much of the probability of k lies at a limit that the model could pass."""
    for name, limit in (("upper", high), ("lower", low)):
        share = probabilities[counts == limit].sum()
        if low < high and limit > 1 and share > _PILED * probabilities.max():
            warn(
                f"The probability of k piles against its {name} limit ({share:.0%} at k = {limit}), so that limit "
                f"shapes the estimates. {remedy}"
            )


def check_clustered(framed: FramedPattern, loglik: float) -> None:
    """Warn if a fair score of the model, in the frame, is no better than that of Poisson points."""
    trend = framed.trend
    poisson = trend.points.log_intensity(trend.poisson_fit.theta) - np.log(framed.n) - framed.log_jacobian
    if loglik >= 1 + poisson.sum():
        return
    if pair_excess(trend, framed.pattern.xy, _PAIR_RADII, stream(0, "clustering")).max() < CLEAR_EXCESS:
        warn(UNCLUSTERED)
    else:
        warn(
            "The points clump, but not in a way that this fit describes, so its estimates mean little. Clusters "
            "may be very small, or of several sizes: try BayesianClusterProcess(dispersal='t', background=True) "
            "or CoxProcess."
        )


def check_resolution(unresolved: Unresolved, relative_error: float) -> None:
    """Warn if merged clusters can move psi by a fair part of its standard error, or if many overlap."""
    if unresolved.crowded or unresolved.bias > max(_TOLERATED_BIAS * relative_error, _NEGLIGIBLE_BIAS):
        warn(
            "The clusters are too small or too close for this method to tell apart, so k is probably too low, and "
            "the dispersal, its errors and the test of isotropy may be wrong. Use BayesianClusterProcess."
        )


def edge_share(framed: FramedPattern, sigma: np.ndarray) -> float:
    """The share of the points whose parents would lie outside the window, if parents could be anywhere.

    The fitted parents cannot tell this: a fit that ignores the edge moves them inwards, and adds more.
    """
    return 1 - float(
        parent_masses(
            None, framed.edges(sigma), sigma, framed.points.xy[:: 1 + framed.n // 5000].copy()
        ).mean()
    )


def check_edge(framed: FramedPattern, share: float, relative_error: float) -> None:
    """Warn if ignoring the edge can move psi by its standard error."""
    harmless = 0.0
    if framed.window.derived:  # A window drawn around whole clusters always has points at its corners.
        harmless = len(shapely.multipoints(framed.points.xy).convex_hull.exterior.coords) / framed.n
    if _EDGE_BIAS * (share - harmless) > max(relative_error, _NEGLIGIBLE_BIAS):
        warn(
            f"Clusters reach the edge of the window: about {share:.0%} of the points may have parents outside it. "
            "Ignoring that makes clusters look smaller, more numerous and aligned with the edge. "
            "BayesianClusterProcess allows for it, with edge='correct'."
        )
