"""The warnings that both estimators give."""

import numpy as np
import shapely

from geomrf._errors import DataWarning, warn
from geomrf.points.cluster.frame import Framed
from geomrf.points.cluster.mixture import Mixture

UNCLUSTERED = (
    "Points scattered uniformly over the window fit as well as clusters do, so the number, size and "
    "direction of the clusters mean little."
)


def check_repeats(framed: Framed) -> None:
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


def check_clustered(framed: Framed, loglik: float) -> None:
    """Warn if a fair score of the model, in the frame, is no better than that of uniform points."""
    if loglik < 1 - framed.n * np.log(framed.shape.area):
        warn(UNCLUSTERED)


def lost_share(framed: Framed, mixtures: list[Mixture]) -> float:
    """The share of the fitted parents' offspring that falls outside the window."""
    edges = framed.edges(mixtures[0].sigma)
    return 1 - float(np.mean([mixture.mass(edges) / len(mixture.centres) for mixture in mixtures]))


def check_edge(framed: Framed, lost: float, relative_error: float) -> None:
    """Warn if ignoring the edge is likely to shrink psi by more than its standard error."""
    # A window drawn around whole clusters cuts off about one point's worth for each corner of their hull.
    harmless = (
        len(shapely.multipoints(framed.cloud.xy).convex_hull.exterior.coords) / framed.n
        if framed.window.derived
        else 0
    )
    if 2 * (lost - harmless) > max(relative_error, 0.02):
        warn(
            f"About {lost:.0%} of the fitted clusters' offspring would fall outside the window. Ignoring that "
            "makes clusters look smaller, and aligned with the edge. BayesianClusterProcess(edge='correct') "
            "allows for it."
        )
