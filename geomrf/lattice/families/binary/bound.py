"""How strong the dependence of a centred binary field may be before the trend stops describing its mean."""

import numpy as np
from scipy.special import expit, logit

from geomrf._errors import warn

ADVICE = (
    "The dependence is so strong that the trend loses its meaning: do not read the coefficients as effects on "
    "the mean. Covariates that explain the large-scale pattern may help."
)


def standard_bound(trend: np.ndarray | float) -> float:
    """Kaiser's standard bound on eta times the neighbour count, at the site whose trend is nearest to one half.

    Beyond it, neighbours that stray from the trend can push a site further than they strayed themselves.
    It is the least slope of a chord of the logit from the trend.

    >>> round(standard_bound(0.5), 3), round(standard_bound(0.1), 2)
    (4.0, 5.07)
    """
    start = logit(np.clip(np.max(np.minimum(trend, 1 - trend)), 1e-12, 0.5))
    rise = np.linspace(1e-3, 5 - 2 * start, 4000)
    return float(np.min(rise / (expit(start + rise) - expit(start))))


def check_standard_bound(trend: np.ndarray, eta: float, degree: float, name: str = "eta") -> None:
    """Warn if the size of ``eta`` is beyond the bound."""
    bound = standard_bound(trend) / degree
    if abs(eta) > bound:
        warn(f"{name} = {eta:.3g} exceeds Kaiser's standard bound of {np.copysign(bound, eta):.3g}. {ADVICE}")
