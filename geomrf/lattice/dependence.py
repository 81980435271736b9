"""How strong dependence may be before the trend stops describing the mean."""

import numpy as np
from scipy.special import expit, logit

from geomrf._errors import warn


def standard_bound(trend: float) -> float:
    """Kaiser's standard bound for a centred binary field with this trend, on eta times the neighbour count.

    Beyond it, neighbours that stray from the trend can push a site further than they strayed themselves.
    It is the least slope of a chord of the logit from the trend.

    >>> round(standard_bound(0.5), 3), round(standard_bound(0.1), 2)
    (4.0, 5.38)
    """
    start = logit(np.clip(min(trend, 1 - trend), 1e-12, 0.5))
    rise = np.linspace(1e-3, 5 - 2 * start, 4000)
    return float(np.min(rise / (expit(start + rise) - expit(start))))


def check_standard_bound(trend: np.ndarray, eta: float, degree: float, name: str = "eta") -> None:
    """Warn if ``eta`` is beyond the bound at the site whose trend is nearest to one half."""
    bound = standard_bound(trend[np.argmin(np.abs(trend - 0.5))]) / degree
    if eta > bound:
        warn(
            f"{name} = {eta:.3g} exceeds Kaiser's standard bound of {bound:.3g}. The dependence is so strong that "
            "the trend loses its meaning: do not read the coefficients as effects on the mean. Predictions "
            "given the neighbours still hold. Covariates that explain the large-scale pattern may help."
        )
