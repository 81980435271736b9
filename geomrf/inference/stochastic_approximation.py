"""Two-stage stochastic approximation (Gu & Zhu 2001).

Stage I takes large Newton steps until their signs balance, their rule (7). Stage II takes shrinking steps and
averages them (8) until the criterion (11) is small. Three things are added so that nothing needs tuning: a
trust region, a number of sweeps per iteration that follows the chain's autocorrelation, and a floor under the
running information.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh

from geomrf.inference.simulation import (
    MonteCarloFit,
    Simulator,
    chain_moments,
    invert,
    mean_covariance,
    move,
    newton_step,
    safeguard,
)
from geomrf.inference.tasks import progress_bar

_WINDOW = 8  # Steps over which the signs must balance.
_MOST_APPROACH_STEPS = 400
_LEAST_AVERAGED = 30
_MOST_AVERAGED = 20_000
# The variance of one iteration's Newton step, in squared standard errors, that the batch length aims for.
# Larger steps would feel the skewness of the likelihood, and bias the average.
_STEP_NOISE = 0.08
# A batch that spans only a few correlation times understates the information, and so overstates the errors.
_MOST_MEMORY = 0.2


class _Batch(NamedTuple):
    score: np.ndarray
    information: np.ndarray
    complete: np.ndarray
    noise: np.ndarray


def maximise(
    model: Simulator,
    start: np.ndarray,
    *,
    precision: float = 0.025,
    max_sweeps: int = 20_000_000,
    least_batch: int = 16,
    show: bool | str = False,
) -> MonteCarloFit:
    """Find the maximum likelihood estimate to within ``precision`` standard errors of Monte Carlo error.

    Raise ``least_batch``, the sweeps per iteration, where a sweep is so cheap that Python's overhead counts.
    """
    with progress_bar(show, "Stochastic approximation", unit=" sweeps") as bar:
        run = Run(model, np.array(start, float), least_batch, max_sweeps, bar)
        # Next to an open limit the information is huge, and can make stage I stop far from the maximum.
        for _ in range(4):
            if not run.approach():
                break
            if fit := run.average(precision):
                return fit
        return run.give_up()


class Run:
    """The state that both stages update. Monte Carlo likelihood starts from its first stage."""

    def __init__(self, model: Simulator, theta: np.ndarray, batch: int, max_sweeps: int, bar: Any) -> None:
        self.model, self.theta, self.batch, self.max_sweeps, self.bar = model, theta, batch, max_sweeps, bar
        self.information = self.complete = self.noise = np.zeros((len(theta), len(theta)))
        self.sweeps = 0
        self.trace: dict[str, list[Any]] = defaultdict(list)

    def observe(self, gain: float) -> _Batch:
        """Simulate at the current point, and move the running matrices by ``gain``."""
        draws = self.model.simulate(self.theta, self.batch)
        expected, complete, model_noise = chain_moments(draws.model)
        observed, missing, data_noise = chain_moments(draws.data)
        batch = _Batch(
            observed - expected, complete - missing + draws.curvature, complete, model_noise + data_noise
        )
        if not np.all(np.isfinite(batch.information)):
            raise FloatingPointError(f"The simulated statistics are not finite at {self.theta}.")
        self.information = self.information + gain * (batch.information - self.information)
        self.complete = self.complete + gain * (batch.complete - self.complete)
        self.noise = self.noise + gain * (batch.noise - self.noise)
        self.sweeps += self.batch
        self.bar.update(self.batch)
        return batch

    def metric(self, gain: float) -> np.ndarray:
        """The running information, no smaller than its own Monte Carlo error."""
        shares = np.diag(self.noise) / np.maximum(np.diag(self.complete), 1e-300)
        floor = np.clip(np.sqrt(2 * gain * shares.mean()), 1e-4, 1.0)
        return safeguard(self.information, self.complete, floor, self.model.space.scale)

    def record(self, stage: int, average: np.ndarray, criterion: float) -> None:
        row = {"stage": stage, "sweeps": self.sweeps, "theta": self.theta, "average": average}
        for key, value in {**row, "criterion": criterion}.items():
            self.trace[key].append(value)

    def approach(self) -> bool:
        """Stage I. Return whether it reached the neighbourhood of a maximum."""
        space, width = self.model.space, len(self.theta)
        radius, step, since_growth = 1.0, np.zeros(width), 0
        signs, pulls, noises = [], [], []
        for k in range(1, _MOST_APPROACH_STEPS + 1):
            gain = 2 / (k**0.3 + 1)
            # While the steps are long the matrices go stale at once; near the top they can be smoothed.
            memory = max(1 / (since_growth + 1), 0.25)
            score = self.observe(memory).score
            metric = self.metric(memory)
            newton, fixed = newton_step(metric, score, self.theta, space)
            distance = newton @ metric @ newton / width
            noise = np.trace(invert(metric, ~fixed) @ self.noise) / width
            self.record(1, np.full(width, np.nan), distance)

            taken = np.max(np.abs(step) / space.scale)
            far = distance > 4 + 9 * noise
            overshot = score @ step < -1 - 3 * np.sqrt(abs(step @ self.noise @ step))
            radius = max(taken / 2, 1e-12) if overshot else min(1.0, 1.5 * radius)
            step = newton_step(metric, gain * score, self.theta, space)[0]
            step *= min(1.0, radius / max(np.max(np.abs(step) / space.scale), 1e-300))
            target = move(self.model, self.theta, step)
            step, self.theta = target - self.theta, target

            since_growth = 0 if far else since_growth + 1
            signs.append(np.sign(step) * ~fixed)
            pulls.append(newton)
            noises.append(noise)
            settled = since_growth >= _WINDOW
            if since_growth >= 3 and np.mean(noises[-3:]) > _STEP_NOISE * 1.5:
                self.lengthen()
                since_growth = 1
            elif settled and np.linalg.norm(np.mean(signs[-_WINDOW:], axis=0)) <= 0.5 * np.sqrt(width):
                pull = np.mean(pulls[-_WINDOW:], axis=0)
                if pull @ metric @ pull / width < 0.25:
                    return True
            elif far and k % 20 == 0:
                self.lengthen()  # A chain that lags behind the parameters makes them circle.
            if self.sweeps > self.max_sweeps:
                break
        return False

    def memory(self, noise: np.ndarray) -> float:
        """The longest correlation time as a share of a batch, given the long-run variance of one's score."""
        complete = safeguard(self.complete, self.complete, 1.0, self.model.space.scale)
        return float(eigh(noise, complete, eigvals_only=True)[-1])

    def lengthen(self) -> None:
        """Double the sweeps per iteration."""
        self.batch *= 2
        self.noise = self.noise / 2

    def average(self, precision: float) -> MonteCarloFit | None:
        """Stage II. It returns None if it finds itself near no maximum."""
        space, width = self.model.space, len(self.theta)
        thetas: list[np.ndarray] = []
        batches: list[_Batch] = []
        criterion, due, total = np.nan, _LEAST_AVERAGED, np.zeros(width)
        while True:
            k = len(thetas) + 1
            metric = self.metric(1 / (k + 4))  # From earlier batches only, so that the step is unbiased.
            thetas.append(self.theta)
            batches.append(self.observe(1 / (k + 4)))
            total += self.theta
            spent = self.sweeps > self.max_sweeps or k >= _MOST_AVERAGED
            if k >= due or spent:
                theta, information, noise, fixed, criterion = self.assess(np.array(thetas), batches)
                due = k + max(k // 16, 2)
                if not spent and criterion < np.inf and self.memory(k * noise) > _MOST_MEMORY:
                    self.lengthen()
                    return self.average(precision)
                self.bar.set_postfix_str(f"error {np.sqrt(criterion):.3f} of {precision:g}", refresh=False)
            self.record(2, total / k, criterion)
            if criterion <= precision**2 or spent:
                return self.result(theta, information, noise, fixed, bool(criterion <= precision**2))
            if criterion == np.inf and k >= 200:
                return None
            step = newton_step(metric, batches[-1].score * 2 / (k**0.7 + 2), self.theta, space)[0]
            step /= max(1.0, np.max(np.abs(step) / space.scale), np.sqrt(step @ metric @ step / width))
            self.theta = move(self.model, self.theta, step)

    def assess(
        self, thetas: np.ndarray, batches: list[_Batch]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float]:
        """The averaged estimate, its information, the covariance of its score, its limits and criterion."""
        space, (count, width) = self.model.space, thetas.shape
        scores, informations, completes, noises = (np.array(part) for part in zip(*batches, strict=True))
        centre, information = thetas.mean(axis=0), informations.mean(axis=0)
        metric = safeguard(information, completes.mean(axis=0), 1e-6, space.scale)
        step, fixed = newton_step(metric, scores.mean(axis=0), centre, space)
        theta = move(self.model, centre, step)

        # What each score holds beyond the pull of its own theta is noise, correlated between iterations.
        residuals = scores + (thetas - centre) @ information
        noise = _autoregressive_noise(residuals, metric)
        inverse = invert(information, ~fixed)
        # Where the maximum lies at infinity, the Newton step stays long however flat the likelihood gets.
        if np.isnan(inverse).any() or np.max(np.abs(step) / space.scale) > 0.25:
            return centre, information, noise, fixed, np.inf
        if fixed.all():
            return theta, information, noise, fixed, 0.0
        # A lagging chain can hide noise from the residuals, so the batches' own estimate is a floor.
        within = noises.mean(axis=0) / count
        if np.trace(inverse @ within) > np.trace(inverse @ noise):
            noise = within
        variances = np.diag(inverse)[~fixed]
        worst = np.max(np.diag(inverse @ noise @ inverse)[~fixed] / variances)
        # The standard errors must be precise too: to twice the precision, in relative terms.
        spread = np.einsum("ij,kjl,li->ki", inverse, informations, inverse)[:, ~fixed] / variances
        errors = np.max(np.diag(mean_covariance(spread))) / 16
        criterion = step @ metric @ step / width + max(np.trace(inverse @ noise) / width, worst, errors)
        return theta, information, noise, fixed, float(criterion)

    def give_up(self) -> MonteCarloFit:
        """The current point, marked as not converged."""
        return self.result(self.theta, self.information, self.noise, np.zeros(len(self.theta), bool), False)

    def result(
        self,
        theta: np.ndarray,
        information: np.ndarray,
        noise: np.ndarray,
        fixed: np.ndarray,
        converged: bool,
    ) -> MonteCarloFit:
        free, cov = invert(information, ~fixed), invert(information)
        if np.isnan(cov).any() and fixed.any():  # On a limit the likelihood need not be concave across it.
            cov = np.where(fixed[:, None] | fixed, np.nan, free)
        trace = {key: np.array(values) for key, values in self.trace.items()}
        return MonteCarloFit(theta, cov, free @ noise @ free, fixed, converged, self.sweeps, trace)


def _autoregressive_noise(residuals: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The covariance of the mean of the rows, inflated for their lag-one correlation in each direction.

    The batches are long, so little correlation is left. With a few dozen rows this is far steadier than
    batch means, and a stopping rule would seize on the downward swings of an unsteady estimate.
    """
    count = len(residuals)
    root = np.linalg.cholesky(metric)
    white = np.linalg.solve(root, (residuals - residuals.mean(axis=0)).T).T
    _, axes = np.linalg.eigh(white.T @ white)
    white = white @ axes
    lagged = np.sum(white[1:] * white[:-1], axis=0) / np.maximum(np.sum(white**2, axis=0), 1e-300)
    lagged = np.clip(lagged, 0.0, 0.95)
    variances = white.var(axis=0) * (1 + lagged) / (1 - lagged) / max(count - 1, 1)
    return (root @ axes * variances) @ (root @ axes).T
