"""The Cox likelihood, as that of the counts in cells times that of the places within them.

With the field constant in each cell, the counts are a Poisson model over a latent field, which the engine fits.
Given the counts, the places depend on the trend alone. So covariates keep their own resolution, however coarse
the field's grid is.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from geomrf.geometry.tiling import Tiling
from geomrf.inference import latent
from geomrf.inference.latent.information import errors_at_limits
from geomrf.inference.latent.likelihoods import tilt
from geomrf.inference.newton import Expansion, ParameterBounds, invert, maximise
from geomrf.points.results import StoredResults
from geomrf.points.trend import Trend

FIELD_NAMES = ("sigma2", "range")
_ROUND_FIELD = (1.0, 0.0)  # The anisotropy and its angle.
_MOST_ROUNDS = 5
_SETTLED = 0.005  # Twice the relative error of the cells' linearised integrals.
_LEAST_GAIN = 1e-3  # A search stops within 0.045 standard errors of the top.


@dataclass(frozen=True, eq=False)
class CoxResults(StoredResults):
    """The field u in each cell, given the data, with the uncertainty of the coefficients."""

    field_mean: np.ndarray
    field_variance: np.ndarray
    #: The mean of exp(u), and its standard deviation over that mean.
    factor_mean: np.ndarray
    factor_variation: np.ndarray
    #: If sigma2 is at its lower limit, the standard error that says how far from it the truth may be.
    sigma2_error: float | None = None


class CoxFit(NamedTuple):
    """The standardised coefficients and then the logarithms of sigma2 and the range."""

    theta: np.ndarray
    cov: np.ndarray
    #: Whether sigma2 and the range ended at a limit.
    at_limit: np.ndarray
    loglik: float
    converged: bool
    steps: int
    results: CoxResults


@dataclass(frozen=True, eq=False)
class CellModel:
    """The trend, with its nodes grouped into the cells of the field."""

    trend: Trend
    side: float

    @cached_property
    def _blocks(self) -> tuple[Tiling, np.ndarray]:
        return self.trend.tiling.blocks(self.side)

    @property
    def cells(self) -> Tiling:
        """The cells of the field."""
        return self._blocks[0]

    @property
    def owner(self) -> np.ndarray:
        """The cell of each of the trend's nodes."""
        return self._blocks[1]

    def field(self) -> latent.MaternField:
        """The Matérn field. It is round, so it does not matter that the rows run northwards."""
        width, height = self.cells.size
        return latent.MaternField(latent.GridSites(self.cells.shape, self.cells.used, (height, width)))

    def draw_field(self, sigma2: float, distance: float) -> Callable[[np.random.Generator], np.ndarray]:
        """How to draw the field from its prior, at the trend's nodes."""
        field = self.field()
        prior = field.prior(field.theta(np.array([sigma2, distance, *_ROUND_FIELD])))
        return lambda rng: (field.projection @ prior.draw(rng, 1))[self.owner, 0]

    def integrals(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The integral of the trend over each cell, and the mean of the covariates under it."""
        expected = self.trend.expected(beta)
        totals = np.bincount(self.owner, expected)
        sums = np.column_stack(
            [np.bincount(self.owner, expected * column) for column in self.trend.nodes.matrix.T]
        )
        return totals, sums / np.maximum(totals, np.finfo(float).tiny)[:, None]

    def within_cells(self, counts: np.ndarray, beta: np.ndarray) -> Expansion:
        """The log density of the places, given the counts."""
        trend = self.trend
        totals, means = self.integrals(beta)
        held = counts > 0
        weights = trend.expected(beta) * (counts / np.where(held, totals, 1))[self.owner]
        centred = trend.nodes.matrix - means[self.owner]
        value = trend.points.log_intensity(beta).sum() - counts[held] @ np.log(totals[held])
        return Expansion(
            value, trend.points.matrix.sum(axis=0) - counts @ means, (centred.T * weights) @ centred
        )


def fit_cox(model: CellModel, xy: np.ndarray) -> CoxFit:
    """Maximise the marginal likelihood of the points ``xy``."""
    counts = _counts(model, xy)
    field = model.field()
    beta = model.trend.poisson_fit.theta
    width = len(beta)
    found = None
    steps = 0
    for _ in range(_MOST_ROUNDS):
        # The logarithm of each cell's integral is linearised at beta, and the engine finds the change from there.
        exposure, design = model.integrals(beta)
        cell_model = latent.LatentModel(field, latent.poisson, counts, exposure, design)
        found = latent.maximize(cell_model, None if found is None else found.at.theta, least_gain=_LEAST_GAIN)
        steps += found.steps
        change = _joint_change(model, counts, beta, found)
        beta = beta + change
        # The engine's step used the covariates' means under the former beta. It holds if those have not moved.
        moved = (model.integrals(beta)[1] - design) @ change
        settled = np.sqrt(counts @ moved**2 / counts.sum()) < _SETTLED
        if settled:
            break
    assert found is not None

    # The places add their information to that of the coefficients, and the field's parameters follow those.
    size = width + len(FIELD_NAMES)
    cov = latent.covariance(found)[:size, :size]
    within = model.within_cells(counts, beta)
    regression = cov[:, :width] @ invert(cov[:width, :width])
    narrowed = invert(invert(cov[:width, :width]) + within.information)
    cov = cov - regression @ (cov[:width, :width] - narrowed) @ regression.T

    exposure, design = model.integrals(beta)
    cell_model = latent.LatentModel(field, latent.poisson, counts, exposure, design)
    final = latent.propagate(cell_model, found.at.theta, beta=np.zeros(width))
    loglik = found.at.loglik - _drop(found, change) + gammaln(counts + 1).sum() + within.value
    at_limit = found.at_limit[: len(FIELD_NAMES)]
    error = float(errors_at_limits(found)[0]) if at_limit[0] else None
    results = _field_results(final.posterior, narrowed, error)
    theta = np.append(beta, found.at.theta[: len(FIELD_NAMES)])
    return CoxFit(
        theta, cov, at_limit, float(loglik), bool(found.converged and settled), max(steps, 1), results
    )


def _counts(model: CellModel, xy: np.ndarray) -> np.ndarray:
    """The points in each cell. One in a sliver that the offset rules out at every node joins the nearest other."""
    cells = model.cells
    possible = np.bincount(model.owner, np.isfinite(model.trend.nodes.offset)) > 0
    counts = np.zeros(len(possible))
    counts[possible] = replace(cells, grid_areas=cells.on_grid(cells.areas * possible)).totals(xy)
    return counts


def _drop(found: latent.Maximum, change: np.ndarray) -> float:
    """How far the log-likelihood of the counts lies below its top, to second order."""
    offset = change - found.at.beta
    return float(offset @ np.linalg.solve(found.at.beta_covariance, offset) / 2)


def _joint_change(
    model: CellModel, counts: np.ndarray, beta: np.ndarray, found: latent.Maximum
) -> np.ndarray:
    """The change of beta that suits the counts and the places together."""
    precision = invert(found.at.beta_covariance)

    def objective(change: np.ndarray) -> Expansion:
        value, gradient, information = model.within_cells(counts, beta + change)
        score = precision @ (found.at.beta - change)
        return Expansion(value - _drop(found, change), gradient + score, information + precision)

    return maximise(objective, found.at.beta, ParameterBounds(np.ones(len(beta)))).theta


def _field_results(
    posterior: latent.Posterior, beta_cov: np.ndarray, sigma2_error: float | None
) -> CoxResults:
    """The moments of exp(u) come from the exact likelihood of each cell's own count.

    A normal posterior would have too heavy an upper tail in an empty cell. The j-th moment is the chance of j
    further points there, over that of the count, times (count + j)! / (count! exposure^j).
    """
    model = posterior.model
    total_variance = posterior.total_variance(beta_cov)
    counts = model.y[model.observed]
    exposure = model.size[model.observed]
    cavities = posterior.cavities()
    logs = [
        tilt(latent.poisson, counts + j, exposure, 1.0, cavities).log_integral
        + gammaln(counts + j + 1)
        - j * np.log(exposure)
        for j in range(3)
    ]
    log_mean = posterior.mean + posterior.variance / 2
    log_mean[model.observed] = logs[1] - logs[0]
    log_ratio = posterior.variance.copy()  # Of the second moment to the squared mean.
    log_ratio[model.observed] = logs[2] + logs[0] - 2 * logs[1]
    variation = np.sqrt(np.expm1(np.maximum(log_ratio, 0) + total_variance - posterior.variance))
    return CoxResults(posterior.mean, total_variance, np.exp(log_mean), variation, sigma2_error)
