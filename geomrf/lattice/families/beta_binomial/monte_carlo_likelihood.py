"""The algorithm of Kaiser, Cressie & Lee (2002, appendix A): cycles of importance sampling and Newton-Raphson.

Without covariates the stored statistics are sufficient, and a cycle's likelihood is exact in the parameters.
With them it is that of the shapes' first-order expansion, and the cycles go on until the step is negligible.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomrf._errors import LimitError, warn
from geomrf.base import Estimate
from geomrf.inference import newton
from geomrf.inference.random import stream
from geomrf.inference.simulation import monte_carlo_error
from geomrf.inference.tasks import progress_bar, run_tasks
from geomrf.lattice.families.beta_binomial.coordinates import Coordinates
from geomrf.lattice.families.beta_binomial.field import BetaField
from geomrf.lattice.families.beta_binomial.independence import exact_terms
from geomrf.lattice.families.beta_binomial.pseudo_models import BLOCKS, Sample, draw, integrate, match_moments
from geomrf.lattice.family import FitOptions
from geomrf.lattice.results import Details

MOST_SITES = 5000
LEAST_SAMPLES = 1000
_FIRST_SAMPLES = 40_000
_MOST_STORED = 100_000_000  # Numbers in single precision.
_MOST_DRAWN = 150_000_000  # Rates in one cycle, for each integral.
_MOST_CYCLES = 15
_LEAST_EFFECTIVE = 1000  # With fewer, a run is degenerate, and its own error estimates mean little.


class _Point(NamedTuple):
    """The Monte Carlo log-likelihood at some parameters."""

    params: np.ndarray
    value: float
    score: np.ndarray
    information: np.ndarray
    #: The covariance of the statistics under the model.
    complete: np.ndarray
    value_noise: float
    score_noise: np.ndarray
    informations: np.ndarray
    #: That of the worst sample.
    effective_size: float


@dataclass(frozen=True)
class _Likelihood:
    """The paper's (18), with the sites that have no neighbours in closed form."""

    field: BetaField
    reference: np.ndarray
    #: Each with 1 if it is given the data, and -1 if not.
    samples: list[tuple[int, Sample]]

    def __call__(self, params: np.ndarray) -> _Point:
        islands = self.field.lattice.degree == 0
        value, score, information = exact_terms(self.field, params, islands)
        signs = np.array([sign for sign, _ in self.samples], float)
        parts = [integrate(sample, params - self.reference) for _, sample in self.samples]
        values, means, covariances, value_noise, score_noise, blocks, sizes = map(
            np.array, zip(*parts, strict=True)
        )
        return _Point(
            params,
            value + self.field.log_binomial[~islands].sum() + signs @ values,
            score + signs @ means,
            information - np.tensordot(signs, covariances, 1),
            covariances[signs < 0].sum(axis=0),
            value_noise.sum(),
            score_noise.sum(axis=0),
            -np.tensordot(signs, blocks, 1),
            sizes.min(),
        )


def check_size(field: BetaField) -> None:
    """Refuse a graph on which importance sampling has no hope."""
    if len(field.lattice) > MOST_SITES:
        raise LimitError(
            f"method='mcml' takes at most {MOST_SITES:,} sites; there are {len(field.lattice):,}. Use method='sa'."
        )


def maximise(coordinates: Coordinates, theta: np.ndarray, options: FitOptions) -> Estimate:
    """Run cycles of at least ``mc_samples`` draws, raising that number until the errors are small enough."""
    field, start = coordinates.field, coordinates.to_user(theta)[0]
    params, precision = start, options.precision
    count = options.mc_samples or _FIRST_SAMPLES
    rows = []
    with progress_bar(options.progress, "Monte Carlo likelihood", unit=" cycles") as bar:
        for cycle in range(_MOST_CYCLES):
            likelihood, count, most = _sample(field, params, count, cycle, options)
            first = likelihood(params)
            top, fixed, steps, reached = _climb(likelihood, first, coordinates)
            del likelihood  # Two cycles' samples are never held at once.
            inverse = newton.invert(top.information, ~fixed)
            mc_cov = inverse @ top.score_noise @ inverse
            trace_ratio = np.trace(mc_cov) / np.trace(inverse)
            # The paper's ratio of traces hears only the largest parameter, so each is heard instead.
            criterion = monte_carlo_error(inverse, top.score_noise, top.informations, fixed)
            rows.append(
                {"stage": 1, "samples": count, "effective_size": top.effective_size, "newton_steps": steps}
                | {"loglik_start": first.value, "loglik": top.value, "loglik_error": np.sqrt(top.value_noise)}
                | {"trace_ratio": trace_ratio, "criterion": criterion}
                | dict(zip(field.names, top.params, strict=True))
            )
            bar.update()
            params = top.params
            settled = reached and top.value - first.value <= max(0.005, 2 * len(start) * precision**2)
            shortfall = max(
                np.nan_to_num(criterion / precision**2, nan=4), _LEAST_EFFECTIVE / top.effective_size
            )
            # Degenerate weights overstate their own effective size, which then grows slower than the sample.
            hopeless = (
                max(first.effective_size, top.effective_size) * np.sqrt(most / count) < _LEAST_EFFECTIVE
            )
            stuck = not reached and top.value - first.value < 0.005 and top.effective_size >= _LEAST_EFFECTIVE
            unaffordable = reached and shortfall > (2 if count == most else 20 * most / count)
            if (converged := bool(settled and shortfall <= 1)) or hopeless or stuck or unaffordable:
                break
            if shortfall > 1 and (reached or first.effective_size < _LEAST_EFFECTIVE):
                count = int(count * np.clip(1.4 * shortfall, 1.5, 12))
    if top.effective_size < _LEAST_EFFECTIVE:
        warn(
            f"The importance weights are degenerate: {top.effective_size:,.0f} of {count:,} draws are effective, "
            "so the fit has not converged. The connected parts of the graph are too large; use method='sa'."
        )
    elif not converged:
        warn(
            f"The fit has not converged after {len(rows)} cycles of up to {count:,} draws. Use method='sa' or a "
            "coarser precision=. If that fails too, there may be no finite estimate."
        )
    origin = {"stage": 1, "samples": 0, "newton_steps": 0} | dict(zip(field.names, start, strict=True))
    trace = pd.DataFrame([origin, *rows], columns=list(rows[0]))
    details = Details(np.sqrt(np.diag(mc_cov)), trace, loglik_error=float(np.sqrt(top.value_noise)))
    words = "maximum likelihood by Monte Carlo likelihood, with independence pseudo-models"
    loglik = float(top.value) if top.effective_size >= _LEAST_EFFECTIVE else None
    cov = newton.covariance(top.information, fixed)
    return details.added_to(
        Estimate(pd.Series(params, field.names), cov, words, converged, len(rows), loglik)
    )


def _sample(
    field: BetaField, params: np.ndarray, count: int, cycle: int, options: FitOptions
) -> tuple[_Likelihood, int, int]:
    """One cycle's likelihood, the number of draws behind it, and the most that would be affordable."""
    asked, seed = options.mc_samples, options.seed
    _most_stored(2, len(params), asked)
    pilot = min(count // 4, 8_000_000 // len(field.lattice))
    models = [
        (sign, model)
        for sign in (-1, 1)
        for model in match_moments(field, params, sign > 0, pilot, stream(seed, "pilot", cycle, sign + 1))
    ]
    stored = _most_stored(len(models), len(params), asked)
    most = (
        min(stored, max(_MOST_DRAWN // int(np.sum(field.lattice.degree > 0)), asked or 0)) // BLOCKS * BLOCKS
    )
    count = min(-(-count // BLOCKS) * BLOCKS, most)
    tasks = [(model, count, seed, ("importance", cycle, k)) for k, (_, model) in enumerate(models)]
    samples = zip([sign for sign, _ in models], run_tasks(draw, tasks, n_jobs=options.n_jobs), strict=True)
    return _Likelihood(field, params, list(samples)), count, most


def _most_stored(samples: int, width: int, asked: int | None) -> int:
    most = _MOST_STORED // (samples * (width + 1))
    if asked is not None and asked > most:
        raise LimitError(f"mc_samples={asked:,} needs too much memory here. Lower it to {most:,} or less.")
    return most


def _climb(
    likelihood: _Likelihood, first: _Point, coordinates: Coordinates
) -> tuple[_Point, np.ndarray, int, bool]:
    """Newton-Raphson. Return its end, the parameters on a limit, its steps and whether that end is the top."""
    field, width = likelihood.field, len(first.params)
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    (lower if field.construction.sign > 0 else upper)[-1] = 0.0
    unit = 1 / np.sqrt(np.diag(first.complete) + np.abs(np.diag(first.information)) + 1e-300)
    complete = newton.safeguard(first.complete, first.complete, 1.0, unit)
    bounds = newton.ParameterBounds(np.sqrt(np.diag(np.linalg.inv(complete))), lower, upper)
    # A degenerate sample would only lead away from a good start, and no sample reaches far from its own.
    least = np.clip(first.effective_size / 4, _LEAST_EFFECTIVE / 5, 10 * _LEAST_EFFECTIVE)
    if first.effective_size < least:
        return first, np.zeros(width, bool), 0, False
    points = {first.params.tobytes(): first}

    def objective(params: np.ndarray) -> newton.Expansion:
        key, params = params.tobytes(), np.clip(params, lower, upper)
        if key not in points and field.is_valid(params) and coordinates.covers(coordinates.from_user(params)):
            points[key] = likelihood(params)
        if key not in points or (point := points[key]).effective_size < least / 2:
            return newton.out_of_reach(width)
        return newton.Expansion(
            point.value, point.score, newton.safeguard(point.information, point.complete, 1e-3, unit)
        )

    top = newton.maximise(objective, first.params, bounds, least_gain=2e-6)
    return points[top.theta.tobytes()], top.on_boundary, top.n_iter - 1, top.converged
