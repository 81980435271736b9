"""The warnings that both estimators give."""

import numpy as np
import shapely

from geomrf._errors import DataWarning, warn
from geomrf.points.cluster.frame import FramedPattern
from geomrf.points.cluster.mass import masses

UNCLUSTERED = (
    "Points scattered uniformly over the window fit as well as clusters do, so the number, size and "
    "direction of the clusters mean little."
)


def check_repeats(framed: FramedPattern) -> None:
    """Points at one place look like a very tight cluster."""
    if framed.places < 0.8 * framed.n:
        warn(
            f"The {framed.n:,} points lie at only {framed.places:,} distinct places, and repeats count as tight "
            "clusters. Drop duplicate records, or give coordinates with more digits.",
            DataWarning,
        )


def check_limits(counts: np.ndarray, probabilities: np.ndarray, low: int, high: int, remedy: str) -> None:
    """Warn if much of the probability of k lies at a limit that the model could pass."""
    for name, limit in (("upper", high), ("lower", low)):
        share = probabilities[counts == limit].sum()
        if low < high and limit > 1 and share > 0.1 * probabilities.max():
            warn(
                f"The probability of k piles against its {name} limit ({share:.0%} at k = {limit}), so that limit "
                f"shapes the estimates. {remedy}"
            )


def check_clustered(framed: FramedPattern, loglik: float) -> None:
    """Warn if a fair score of the model, in the frame, is no better than that of uniform points."""
    if loglik < 1 - framed.n * np.log(framed.shape.area):
        warn(UNCLUSTERED)


def edge_share(framed: FramedPattern, sigma: np.ndarray) -> float:
    """The share of the points whose parents would lie outside the window, if parents could be anywhere.

    The fitted parents cannot tell this: a fit that ignores the edge moves them inwards, and adds more.
    """
    return 1 - float(
        masses(framed.edges(sigma), sigma, framed.points.xy[:: 1 + framed.n // 5000].copy()).mean()
    )


def check_edge(framed: FramedPattern, share: float, relative_error: float) -> None:
    """Warn if ignoring the edge can move psi by its standard error. The bias is up to about 4 ``share``."""
    harmless = 0.0
    if framed.window.derived:  # A window drawn around whole clusters always has points at its corners.
        harmless = len(shapely.multipoints(framed.points.xy).convex_hull.exterior.coords) / framed.n
    if 4 * (share - harmless) > max(relative_error, 0.02):
        warn(
            f"Clusters reach the edge of the window: about {share:.0%} of the points may have parents outside it. "
            "Ignoring that makes clusters look smaller, more numerous and aligned with the edge. "
            "BayesianClusterProcess(edge='correct') allows for it."
        )
