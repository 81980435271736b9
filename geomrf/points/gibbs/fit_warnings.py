"""The warnings that a doubtful fit gives."""

import numpy as np

from geomrf._errors import warn
from geomrf.points.gibbs.custom import Custom
from geomrf.points.gibbs.potentials import PotentialFamily
from geomrf.points.gibbs.randomness import p_value

_CLUSTER_MODELS = "ClusterProcess or BayesianClusterProcess"


def warn_of_estimate(
    potential: PotentialFamily, theta: np.ndarray, cov: np.ndarray, *, converged: bool, clustered: bool
) -> None:
    """Warn of an estimate on a boundary, of clustering and of a fit that did not end."""
    space = potential.space
    at_lower = theta <= space.lower + 1e-9 * space.scale
    at_upper = theta >= space.upper - 1e-9 * space.scale
    values = dict(zip(potential.names, potential.params(theta), strict=True))
    limited = ", ".join(
        f"{name} = {values[name]:.3g}" for name in np.array(potential.names)[at_lower | at_upper]
    )
    if clustered:
        warn(
            "The pattern is clustered, or its density varies: it has far more close pairs than a random one. "
            + f"The estimate lies on the boundary ({limited}). " * bool(limited)
            + f"GibbsProcess describes repulsion at an even density; use {_CLUSTER_MODELS}."
        )
    elif isinstance(potential, Custom) and limited:
        warn(f"The estimate lies on the boundary that bounds sets ({limited}), where its errors do not hold.")
    elif at_lower.any():
        warn(
            f"The points show no repulsion: the estimate lies on the boundary ({limited}). If they are "
            f"clustered, use {_CLUSTER_MODELS}."
        )
    elif np.isinf(theta).any():
        warn(
            "No pair is closer than the radius, so the estimate lies on the boundary (gamma = 0, a hard core) "
            "and has no standard error. conf_int gives an upper limit."
        )
    elif at_upper.any():
        warn(
            f"The pattern is more regular than this potential can describe: the estimate stopped at its limit "
            f"({limited}), and its standard error does not hold. Were the points laid out on a grid?"
        )
    if not converged:
        warn("The fit did not converge. Raise max_sweeps, or try a simpler potential or another start.")
    elif not limited and np.isnan(cov).any():
        warn("The parameters cannot be told apart, so they have no standard errors. Use fewer of them.")


def warn_of_radius_search(xy: np.ndarray, potential: PotentialFamily, seed: int) -> None:
    """Warn if a search over radii finds as much repulsion in random patterns."""
    if (chance := p_value(xy, potential, 99, seed)) > 0.05:
        warn(
            f"The repulsion at the chosen radius may be chance: the same search finds as much in {chance:.0%} "
            "of random patterns. Give radius if you know it, and see csr_test."
        )
