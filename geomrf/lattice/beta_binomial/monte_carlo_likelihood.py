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
from geomrf.inference.random import stream
from geomrf.inference.simulation import Space, invert, newton_step, safeguard
from geomrf.inference.tasks import progress_bar, run_tasks
from geomrf.lattice.beta_binomial.coordinates import Coordinates
from geomrf.lattice.beta_binomial.field import BetaField
from geomrf.lattice.beta_binomial.independence import exact_terms
from geomrf.lattice.beta_binomial.pseudo_models import BLOCKS, Sample, draw, integrate, match_moments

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


def maximise(
    coordinates: Coordinates,
    theta: np.ndarray,
    *,
    samples: int | None,
    precision: float,
    seed: int,
    n_jobs: int | None,
    show: bool | str,
) -> Estimate:
    """Run cycles of at least ``samples`` draws, raising that number until the errors are small enough."""
    field, start = coordinates.field, coordinates.to_user(theta)[0]
    params, count, rows, width = start, samples or _FIRST_SAMPLES, [], len(start)
    with progress_bar(show, "Monte Carlo likelihood", unit=" cycles") as bar:
        for cycle in range(_MOST_CYCLES):
            likelihood, count, most = _sample(field, params, count, samples, seed, cycle, n_jobs)
            first = likelihood(params)
            top, fixed, steps, reached = _climb(likelihood, first, coordinates)
            del likelihood  # Two cycles' samples are never held at once.
            inverse = invert(top.information, ~fixed)
            mc_cov = inverse @ top.score_noise @ inverse
            trace_ratio = np.trace(mc_cov) / np.trace(inverse)
            # The trace hears only the largest parameter, so each is heard as well, and so are the errors of
            # the standard errors, which may be twice the precision in relative terms.
            variances = np.diag(inverse)[~fixed]
            spread = np.einsum("ij,kjl,li->ki", inverse, top.informations, inverse)[:, ~fixed] / variances
            criterion = np.max(
                [*np.diag(mc_cov)[~fixed] / variances, *spread.var(axis=0, ddof=1) / BLOCKS / 16]
            )
            rows.append(
                {"stage": 1, "samples": count, "effective_size": top.effective_size, "newton_steps": steps}
                | {"loglik_start": first.value, "loglik": top.value, "loglik_error": np.sqrt(top.value_noise)}
                | {"trace_ratio": trace_ratio, "criterion": criterion}
                | dict(zip(field.names, top.params, strict=True))
            )
            bar.update()
            params = top.params
            settled = reached and top.value - first.value <= max(0.005, 2 * width * precision**2)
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
    cov = invert(top.information)
    if np.isnan(cov).any() and fixed.any():
        cov = np.where(fixed[:, None] | fixed, np.nan, inverse)
    origin = {"stage": 1, "samples": 0, "newton_steps": 0} | dict(zip(field.names, start, strict=True))
    extras = {
        "mc_errors": np.sqrt(np.diag(mc_cov)),
        "trace": pd.DataFrame([origin, *rows], columns=list(rows[0])),
        "loglik_error": float(np.sqrt(top.value_noise)),
    }
    words = "maximum likelihood by Monte Carlo likelihood, with independence pseudo-models"
    loglik = float(top.value) if top.effective_size >= _LEAST_EFFECTIVE else None
    return Estimate(pd.Series(params, field.names), cov, words, converged, len(rows), loglik, extras)


def _sample(
    field: BetaField,
    params: np.ndarray,
    count: int,
    asked: int | None,
    seed: int,
    cycle: int,
    n_jobs: int | None,
) -> tuple[_Likelihood, int, int]:
    """One cycle's likelihood, the number of draws behind it, and the most that would be affordable."""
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
    samples = zip([sign for sign, _ in models], run_tasks(draw, tasks, n_jobs=n_jobs), strict=True)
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
    field, point, width = likelihood.field, first, len(first.params)
    lower, upper = np.full(width, -np.inf), np.full(width, np.inf)
    (lower if field.construction.sign > 0 else upper)[-1] = 0.0
    space = Space(
        1 / np.sqrt(np.diag(first.complete) + np.abs(np.diag(first.information)) + 1e-300), lower, upper
    )
    # A degenerate sample would only lead away from a good start, and no sample reaches far from its own.
    least = np.clip(first.effective_size / 4, _LEAST_EFFECTIVE / 5, 10 * _LEAST_EFFECTIVE)
    for steps in range(25):
        metric = safeguard(point.information, point.complete, 1e-3, space.scale)
        step, fixed = newton_step(metric, point.score, point.params, space)
        if point.effective_size < least:
            break
        if point.score @ step <= 2e-6:
            return point, fixed, steps, True
        # Far from the top the information may be singular. Damping turns the step towards that of EM.
        for damping in (0, *np.geomspace(0.03, 100, 8)):
            step = newton_step(metric + damping * point.complete, point.score, point.params, space)[0]
            target = np.clip(point.params + step, lower, upper)
            if field.is_valid(target) and coordinates.covers(coordinates.from_user(target)):
                trial = likelihood(target)
                if trial.value > point.value and trial.effective_size >= least / 2:
                    break
        else:
            break
        point = trial
    return point, fixed, steps, False
