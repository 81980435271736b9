"""The field for a grid: Matérn, with anisotropy and a long-range component where the data call for them.

Each addition has two parameters, and is kept if it lowers the Bayesian information criterion.
"""

from dataclasses import replace

import numpy as np

from geomrf.inference.latent.fields import Field, FieldSum
from geomrf.inference.latent.fitting import Maximum, maximize, score_gain
from geomrf.inference.latent.matern import GridSites, MaternField
from geomrf.inference.latent.model import LatentModel

LONG = "long_"
# The long-range mesh has about this many nodes a side, and its step is at least this many cells. It then adds
# about half to the cost of a factor.
COARSE_NODES = 32
LEAST_COARSE_STEP = 4
# A grid shorter than this many coarse steps cannot show two scales.
LEAST_COARSE_STEPS = 6
# Candidates are fitted until a step promises less log-likelihood than this, a small part of their penalty.
ROUGH_GAIN = 0.3


def coarse_step(shape: tuple[int, int]) -> int:
    """The cells between the nodes of the long-range component."""
    return max(LEAST_COARSE_STEP, round(np.sqrt(shape[0] * shape[1]) / COARSE_NODES))


def grid_field(sites: GridSites, long_step: int | None = None) -> Field:
    """The Matérn field, plus a long-range one on a mesh of ``long_step`` cells if that is given."""
    fine = MaternField(sites)
    return fine if long_step is None else FieldSum([fine, MaternField(sites, long_step, LONG)])


def select_grid_field(model: LatentModel, sites: GridSites, start: Maximum | None = None) -> Maximum:
    """Fit ``model``, whose field is ``MaternField(sites)``, with the additions that the data call for.

    ``start`` is a fit of the same field to a part of the data.
    """
    penalty = np.log(len(model.observed))
    if start is None:
        found = maximize(model, least_gain=ROUGH_GAIN)
    else:
        found = maximize(model, start.at.theta, start.free, least_gain=ROUGH_GAIN)
    found = with_anisotropy(found, "", penalty)
    step = coarse_step(sites.shape)
    if max(sites.shape) >= LEAST_COARSE_STEPS * step:
        both = _with_long_range(found, sites, step)
        if both.at.loglik - found.at.loglik > penalty:
            found = with_anisotropy(with_anisotropy(both, "", penalty), LONG, penalty)
    return maximize(found.model, found, found.free)


def with_anisotropy(found: Maximum, prefix: str, penalty: float) -> Maximum:
    """Free a component's anisotropy if the score test promises more than ``penalty``, and the fit then gains it."""
    names = [parameter.name for parameter in found.model.parameters]
    free = found.free | np.isin(names, [f"{prefix}anisotropy", f"{prefix}angle"])
    if free.sum() == found.free.sum() or score_gain(found, free) < penalty / 2:
        return found
    wider = maximize(found.model, found, free, least_gain=ROUGH_GAIN)
    return wider if wider.at.loglik - found.at.loglik > penalty else found


def _with_long_range(single: Maximum, sites: GridSites, step: int) -> Maximum:
    long = MaternField(sites, step, LONG)
    model = replace(single.model, field=FieldSum([single.model.field, long]))
    fine, dispersion = np.split(single.at.theta, [len(long.parameters)])
    # The fine field gives up its longest waves and keeps its roughness, sigma2 / range^2.
    shortened = np.log(1.5)
    long_range = max(fine[1] + np.log(2), long.parameters[1].start + np.log(2))
    start = [*(fine - [1.5 * shortened, shortened, 0, 0]), fine[0] - np.log(2), long_range, 0, 0, *dispersion]
    free = np.insert(single.free, len(fine), [True, True, False, False])
    return maximize(model, np.array(start), free, terms=single.at.terms, least_gain=ROUGH_GAIN)
