"""Monte Carlo likelihood (Geyer & Thompson 1992), from stored statistics rather than stored samples.

Each cycle simulates at one point and maximises the likelihood ratio that importance sampling estimates from
those draws. Where ``U`` is not linear in theta, the ratio is that of its second-order expansion; cycles go on
until the step is so short that the remainder is negligible.
"""

import numpy as np
from scipy.special import softmax

from geomrf.inference.simulation import (
    Draws,
    MonteCarloFit,
    Simulator,
    invert,
    mean_covariance,
    move,
    newton_step,
    safeguard,
)
from geomrf.inference.stochastic_approximation import Run
from geomrf.inference.tasks import progress_bar

_MOST_CYCLES = 30
_LEAST_EFFECTIVE_SHARE = 0.3  # No step may leave a smaller share of the sample effective.


def maximise(
    model: Simulator,
    start: np.ndarray,
    *,
    precision: float = 0.025,
    max_sweeps: int = 20_000_000,
    least_batch: int = 16,
    show: bool | str = False,
) -> MonteCarloFit:
    """Find the maximum likelihood estimate to within ``precision`` standard errors of Monte Carlo error."""
    with progress_bar(show, "Monte Carlo likelihood", unit=" sweeps") as bar:
        # Importance sampling reaches about one standard error, so something else must bring it that close.
        run = Run(model, np.array(start, float), least_batch, max_sweeps, bar)
        if not run.approach():
            return run.give_up()
        batches, converged = 8, False
        for _ in range(_MOST_CYCLES):
            parts = []
            for _ in range(batches):
                parts.append(model.simulate(run.theta, run.batch))
                bar.update(run.batch)
            run.sweeps += batches * run.batch
            chains, given, curvatures = zip(*parts, strict=True)
            data = given[0] if len(given[0]) == 1 else np.concatenate(given)
            draws = Draws(np.concatenate(chains), data, np.mean(curvatures, axis=0))
            theta, information, noise, fixed, share = _climb(model, run.theta, draws)
            inverse = invert(information, ~fixed)
            errors = np.diag(inverse @ noise @ inverse)[~fixed] / np.diag(inverse)[~fixed]
            criterion = float(np.max(errors, initial=0))
            # Where the maximum lies at infinity, the step stays long however flat the likelihood gets.
            near = share > 0.9 and bool(np.max(np.abs(theta - run.theta) / model.space.scale) <= 0.25)
            run.theta = theta
            run.record(2, theta, criterion)
            converged = near and criterion <= precision**2
            if converged or run.sweeps > max_sweeps:
                break
            if share > 0.6:
                batches = int(batches * np.clip(np.nan_to_num(1.3 * criterion / precision**2), 1, 30))
                batches = min(batches, max_sweeps // run.batch + 1)
        return run.result(theta, information, noise, fixed, converged)


def _climb(
    model: Simulator, reference: np.ndarray, draws: Draws
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
    """The maximum within reach, its information, score noise and limits, and the effective share there."""
    theta = reference
    curvature = draws.curvature + np.zeros((len(theta), len(theta)))
    for _ in range(50):
        expected, complete, model_noise, share = _tilt(draws.model, theta - reference)
        observed, missing, data_noise, data_share = _tilt(draws.data, theta - reference)
        information, share = complete - missing + curvature, min(share, data_share)
        metric = safeguard(information, complete, 1e-3, model.space.scale)
        score = observed - expected - curvature @ (theta - reference)
        step, fixed = newton_step(metric, score, theta, model.space)
        length = np.sqrt(step @ complete @ step)
        if length < 1e-6 or share < _LEAST_EFFECTIVE_SHARE:
            break
        theta = move(model, theta, step / max(1, 2 * length, np.max(np.abs(step) / model.space.scale)))
    else:
        share = 0.0
    return theta, information, model_noise + data_noise, fixed, share


def _tilt(rows: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The importance-weighted mean and covariance, the noise of that mean, and the effective share."""
    origin, rows = rows[0], rows - rows[0]  # So that a frozen chain has a variance of exactly zero.
    weights = softmax(rows @ shift)
    mean = weights @ rows
    weighted = (rows - mean) * weights[:, None]
    share = 1 / (len(rows) * weights @ weights)
    return origin + mean, weighted.T @ (rows - mean), mean_covariance(weighted * len(rows)), float(share)
