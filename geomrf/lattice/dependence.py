"""How strong dependence is, and how strong it may be before the trend stops describing the mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from geomrf._errors import InputError, warn
from geomrf.geometry.columns import as_numbers, check_names, holds_numbers
from geomrf.geometry.sites import RasterSites, as_sites
from geomrf.lattice.binary import CENTRED, BinaryField
from geomrf.lattice.data import Response, Spec, read_for_fit
from geomrf.lattice.gaussian import GaussianField
from geomrf.lattice.spectrum import Spectrum

_ADVICE = (
    "The dependence is so strong that the trend loses its meaning: do not read the coefficients as effects on "
    "the mean. Predictions given the neighbours still hold. Covariates that explain the large-scale pattern may "
    "help."
)


def standard_bound(trend: float) -> float:
    """Kaiser's standard bound for a centred binary field with this trend, on eta times the neighbour count.

    Beyond it, neighbours that stray from the trend can push a site further than they strayed themselves.
    It is the least slope of a chord of the logit from the trend.

    >>> round(standard_bound(0.5), 3), round(standard_bound(0.1), 2)
    (4.0, 5.07)
    """
    start = logit(np.clip(min(trend, 1 - trend), 1e-12, 0.5))
    rise = np.linspace(1e-3, 5 - 2 * start, 4000)
    return float(np.min(rise / (expit(start + rise) - expit(start))))


def check_standard_bound(trend: np.ndarray, eta: float, degree: float, name: str = "eta") -> None:
    """Warn if the size of ``eta`` is beyond the bound at the site whose trend is nearest to one half."""
    bound = standard_bound(_most_even(trend)) / degree
    if abs(eta) > bound:
        warn(
            f"{name} = {eta:.3g} exceeds Kaiser's standard bound of {np.copysign(bound, eta):.3g}. {_ADVICE}"
        )


def rho_bound(trend: float, binary: float, gaussian: float, sigma2: float) -> float:
    """The bound on the size of rho, equation (22) of Harms (2019); zero where an eta is beyond its own.

    ``binary`` is that eta times the neighbour count, and ``gaussian`` is that eta as a share of its limit.

    >>> round(rho_bound(0.5, 1.0, 0.25, 4.0), 3)
    3.0
    """
    return float(np.sqrt(sigma2 * max(1 - gaussian, 0) * max(standard_bound(trend) - binary, 0)))


def check_rho_bound(trend: np.ndarray, binary: float, gaussian: float, sigma2: float, rho: float) -> None:
    """Warn if ``rho`` is beyond its bound. A bound of zero is left to the warning about that eta."""
    bound = rho_bound(_most_even(trend), binary, gaussian, sigma2)
    if abs(rho) > bound > 0:
        warn(
            f"rho = {rho:.3g} exceeds Harms's bound of {np.copysign(bound, rho):.3g} at these etas. {_ADVICE}"
        )


def s_value(
    X: Any,
    y: Any = None,
    *,
    covariates: Sequence[str] | None = None,
    neighbors: Any = "auto",
    boundary: str = "free",
    tolerance: float = 0.0,
) -> pd.Series:
    """A quick measure of the spatial dependence of one response, to look at before fitting a model.

    Sites are grouped by how far their neighbours lie from the trend. The S-value is the slope of a group's own
    departure from the trend on that of its average neighbour, in log odds if the response has two values.
    The arguments are those of the lattice models and of their ``fit``.

    Returns
    -------
    Series
        ``s_value``; its standard ``bound``, near which dependence is strong; and the ``eta`` that it suggests
        for `Autologistic` or `AutoNormal`, which is the S-value over the typical number of neighbours.

    Examples
    --------
    >>> import geomrf
    >>> geomrf.s_value(geomrf.datasets.load_mercer_hall_wheat(), "yield").round(2).to_dict()
    {'s_value': 0.94, 'bound': 0.96, 'eta': 0.25}
    """
    binary = _is_binary(X, y)
    spec = Spec([Response(binary, check_names(covariates))], neighbors, boundary, "drop", tolerance, None)
    data = read_for_fit(X, y, spec)
    lattice, (values, matrix, design, _, _) = data.lattice, data.variables[0]
    degree = lattice.typical_degree
    if binary:
        field = BinaryField(lattice, values, matrix, CENTRED, [*design.names, "eta"], np.empty(0))
        trend = field.trend(field.independent_fit())
        bound = standard_bound(_most_even(trend))
    else:
        spectrum = Spectrum(lattice)
        values = GaussianField(lattice, values, matrix, design, spectrum, 0 * design.centre).standardised().y
        trend = np.zeros(len(values))
        bound = degree * spectrum.limits[1]
    linked = lattice.degree > 0
    around = (lattice.matrix @ (values - trend))[linked] / degree
    values, trend = values[linked], trend[linked]

    # Groups of about 25 sites or more. A trend that varies takes a share of them.
    count = int(np.clip(len(values) // 25, 3, 200))
    strata = int(np.clip(count // 8, 1, 10)) if np.ptp(trend) > 0 else 1
    groups = _bins(trend, strata) * 21 + _bins(around, min(count // strata, 20))
    table = pd.DataFrame({"own": values, "trend": trend, "around": around}).groupby(groups)
    size, (own, trend, around) = table.size().to_numpy(), table.mean().to_numpy().T
    if len(size) < 2:
        raise InputError("The neighbours look alike at every site, so there is no S-value.")
    # Half a site at the trend keeps the log odds of a pure group finite.
    departure = logit((size * own + trend / 2) / (size + 0.5)) - logit(trend) if binary else own
    slope = float(np.sum(size * departure * around) / np.sum(size * around**2))
    return pd.Series({"s_value": slope, "bound": bound, "eta": slope / degree})


def _most_even(trend: np.ndarray) -> float:
    return float(trend[np.argmin(np.abs(trend - 0.5))])


def _bins(values: np.ndarray, count: int) -> np.ndarray:
    """Numbers from 0 to ``count`` of bins of about equal size. Few distinct values each have their own."""
    values = values.round(9)
    distinct = np.unique(values)
    edges = distinct if len(distinct) <= count else np.quantile(values, np.arange(1, count) / count)
    return np.searchsorted(edges, values)


def _is_binary(X: Any, y: Any) -> bool:
    sites = as_sites(X)
    if y is None and not (isinstance(sites, RasterSites) and len(sites.bands) == 1):
        raise InputError("Name the response: s_value(X, y).")
    y = sites.names[0] if y is None else y
    column = sites.column(y) if np.isscalar(y) else sites.align(y)
    return not holds_numbers(column) or pd.Series(as_numbers(column)).nunique() == 2
