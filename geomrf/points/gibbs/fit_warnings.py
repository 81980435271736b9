"""The warnings that a doubtful fit gives."""

import numpy as np
import pandas as pd

from geomrf._errors import warn
from geomrf.points.gibbs.custom import Custom
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.likelihood_fit import Optimum
from geomrf.points.gibbs.model import GibbsModel
from geomrf.points.gibbs.problem import Problem
from geomrf.points.gibbs.randomness import p_value

_REMEDIES = "If the density varies, give covariates. For clumps use CoxProcess or BayesianClusterProcess."
# With a border of this share of the range, a very soft core's unseen neighbours have a fifth of their full effect.
_LEAST_BORDER = 0.6
_SEARCH_SIMULATIONS = 99
_SEARCH_LEVEL = 0.05


def warn_of_estimate(model: GibbsModel, found: Optimum, free: np.ndarray, clustered: bool) -> None:
    """Warn of an estimate on a boundary, of clustering and of a fit that did not end."""
    theta = found.theta
    bounds = model.bounds
    at_lower = free & (theta <= bounds.lower + 1e-9 * bounds.scale)
    at_upper = free & (theta >= bounds.upper - 1e-9 * bounds.scale)
    values = pd.Series(model.params(theta), model.names)[at_lower | at_upper]
    limited = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
    if clustered:
        warn(
            "The pattern is clustered, or its density varies: it has far more close pairs than a random one. "
            + f"The estimate lies on the boundary ({limited}). " * bool(limited)
            + _REMEDIES
        )
    elif isinstance(model.family, Custom) and limited:
        warn(f"The estimate lies on the boundary that bounds sets ({limited}), where its errors do not hold.")
    elif at_lower.any():
        warn(
            f"The fit finds no repulsion: the estimate lies on the boundary ({limited}). An uneven density can "
            f"hide it. {_REMEDIES}"
        )
    elif at_upper.any() and np.isinf(theta[0]):
        warn(
            "No pair is closer than the radius, so the estimate lies on the boundary (gamma = 0, a hard core) "
            "and has no standard error. conf_int gives an upper limit."
        )
    elif at_upper.any():
        warn(
            f"The pattern is more regular than this potential can describe: the estimate stopped at its limit "
            f"({limited}), and its standard error does not hold. Were the points laid out on a grid?"
        )
    if not found.converged:
        warn("The fit did not converge. Raise max_sweeps, or try a simpler potential or another start.")
    elif not limited and np.isnan(found.cov).any():
        warn("The parameters cannot be told apart, so they have no standard errors. Use fewer of them.")


def warn_of_border(width: float, influence_range: float, frame: Frame) -> None:
    """Warn if the border is much narrower than the range of influence, both in mean spacings."""
    if width < _LEAST_BORDER * influence_range:
        warn(
            f"The points interact over {influence_range * frame.unit:.3g}, but the border is only "
            f"{width * frame.unit:.3g} wide, since too few lie far from the edge. If the pattern goes on outside "
            "the window, the repulsion is underestimated. If it does not, use boundary='free'."
        )


def warn_of_radius_search(problem: Problem, seed: int) -> None:
    """Warn if a search over radii finds as much repulsion in random patterns."""
    chance = p_value(problem.xy, problem.model.family, problem.random_patterns(seed), _SEARCH_SIMULATIONS)
    if chance > _SEARCH_LEVEL:
        warn(
            f"The repulsion at the chosen radius may be chance: the same search finds as much in {chance:.0%} "
            "of random patterns. Give radius if you know it, and see csr_test."
        )
