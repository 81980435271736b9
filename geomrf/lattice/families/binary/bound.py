"""How strong the dependence of a centred binary field may be before the trend stops describing its mean."""

import numpy as np
from scipy.special import expit, logit

from geomrf._errors import warn

_MARKED_LOG_ODDS = 0.5  # Such as 20% for 29%.
_BINOMIAL_ERRORS = 5  # Dependence makes the true error of a share about twice the binomial one.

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


def check_standard_bound(trend: np.ndarray, eta: float, degree: float, name: str = "eta") -> bool:
    """Warn if the size of ``eta`` is beyond the bound, and return whether it is."""
    bound = standard_bound(trend) / degree
    if beyond := bool(abs(eta) > bound):
        warn(f"{name} = {eta:.3g} exceeds Kaiser's standard bound of {np.copysign(bound, eta):.3g}. {ADVICE}")
    return beyond


def check_prevalence(trend: np.ndarray, y: np.ndarray) -> None:
    """Warn if the trend is far from the share of events. The bound is loose for a low or a high trend."""
    seen = ~np.isnan(y)
    expected, found = trend[seen].mean(), y[seen].mean()
    is_clear = abs(found - expected) > _BINOMIAL_ERRORS * np.sqrt(found * (1 - found) / seen.sum())
    if is_clear and abs(logit(found) - logit(expected)) > _MARKED_LOG_ODDS:
        warn(f"The trend averages {expected:.3g}, but the event is at {found:.1%} of the sites. {ADVICE}")
