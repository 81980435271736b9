"""The field for a grid: Matérn, with anisotropy, a long-range component and a drift where the data call for them.

An addition is kept if it lowers the Bayesian information criterion.
"""

from dataclasses import replace

import numpy as np

from geomrf.inference.latent.drift import DriftField
from geomrf.inference.latent.fields import Field, FieldSum
from geomrf.inference.latent.fitting import Maximum, maximize, score_gain
from geomrf.inference.latent.matern import GridSites, MaternField
from geomrf.inference.latent.model import LatentModel

LONG = "long_"
# The long-range mesh has about this many nodes a side, and its step is at least this many cells. It then adds
# about half to the cost of a factor.
COARSE_NODES = 64
LEAST_COARSE_STEP = 4
# A grid shorter than this many coarse steps cannot show two scales.
LEAST_COARSE_STEPS = 6
# A drift is tried when the long range is at least this share of the grid's longer side.
DRIFT_RANGE_SHARE = 1 / 8
# Candidates are fitted until a step promises less log-likelihood than this, a small part of their penalty.
ROUGH_GAIN = 0.3


def coarse_step(shape: tuple[int, int]) -> int:
    """The cells between the nodes of the long-range component."""
    return max(LEAST_COARSE_STEP, round(np.sqrt(shape[0] * shape[1]) / COARSE_NODES))


def grid_field(sites: GridSites, long_step: int | None = None, drift: bool = False) -> Field:
    """The Matérn field, plus any long-range one on a mesh of ``long_step`` cells, plus any drift."""
    parts: list[Field] = [MaternField(sites)]
    if long_step is not None:
        parts.append(MaternField(sites, long_step, LONG))
    if drift:
        parts.append(DriftField(sites))
    return FieldSum(parts) if len(parts) > 1 else parts[0]


def select_grid_field(
    model: LatentModel, sites: GridSites, step: int, start: Maximum | None = None
) -> Maximum:
    """Fit ``model``, whose field is ``MaternField(sites)``, with the additions that the data call for.

    ``step`` is that of the long-range mesh, and ``start`` a fit of the same field to a part of the data.
    """
    if start is None:
        found = maximize(model, least_gain=ROUGH_GAIN)
    else:
        found = maximize(model, start.at.theta, start.free, least_gain=ROUGH_GAIN)
    found = with_anisotropy(found)
    if max(sites.shape) >= LEAST_COARSE_STEPS * step:
        found = _with_long_range(found, sites, step)
    if f"{LONG}range" in found.model.names:
        found = with_anisotropy(with_anisotropy(_with_drift(found, sites, step)), LONG)
    return maximize(found.model, found, found.free)


def with_anisotropy(found: Maximum, prefix: str = "") -> Maximum:
    """The better of a fit and one with a component's anisotropy free, which is tried if its score is promising."""
    free = found.free | np.isin(found.model.names, [f"{prefix}anisotropy", f"{prefix}angle"])
    if free.sum() == found.free.sum() or score_gain(found, free) < _penalty(found):
        return found
    return _better(found, maximize(found.model, found, free, least_gain=ROUGH_GAIN))


def _with_long_range(found: Maximum, sites: GridSites, step: int) -> Maximum:
    field = grid_field(sites, step)
    start = dict(zip(found.model.names, found.at.theta, strict=True))
    typical = {parameter.name: parameter.start for parameter in field.parameters}
    start[f"{LONG}sigma2"] = start["sigma2"] - np.log(2)
    start[f"{LONG}range"] = max(start["range"], typical[f"{LONG}range"]) + np.log(2)
    return _extended(found, field, _shortened(start, ""))


def _with_drift(found: Maximum, sites: GridSites, step: int) -> Maximum:
    start = dict(zip(found.model.names, found.at.theta, strict=True))
    if np.exp(start[f"{LONG}range"]) < DRIFT_RANGE_SHARE * max(np.multiply(sites.shape, sites.cell_size)):
        return found
    field = grid_field(sites, step, drift=True)
    start["drift"] = field.parameters[-1].start + min(start[f"{LONG}sigma2"], 0.0)
    return _extended(found, field, _shortened(start, LONG))


def _shortened(start: dict[str, float], prefix: str) -> dict[str, float]:
    """A component gives up its longest waves to a new one, and nearly keeps its roughness, sigma2 / range^2."""
    halved = np.log(2)
    return start | {
        f"{prefix}range": start[f"{prefix}range"] - halved,
        f"{prefix}sigma2": start[f"{prefix}sigma2"] - 1.7 * halved,
    }


def _extended(found: Maximum, field: Field, start: dict[str, float]) -> Maximum:
    found.model.field.release()
    model = replace(found.model, field=field)
    free = dict(zip(found.model.names, found.free, strict=True))
    wider = maximize(
        model,
        np.array([start.get(parameter.name, parameter.start) for parameter in model.parameters]),
        np.array([free.get(parameter.name, not parameter.held) for parameter in model.parameters]),
        terms=found.at.terms,
        least_gain=ROUGH_GAIN,
    )
    return _better(found, wider)


def _penalty(found: Maximum) -> float:
    """The log-likelihood that a parameter must gain."""
    return np.log(len(found.model.observed)) / 2


def _better(found: Maximum, wider: Maximum) -> Maximum:
    added = wider.free.sum() - found.free.sum()
    return wider if wider.at.loglik - found.at.loglik > added * _penalty(found) else found
