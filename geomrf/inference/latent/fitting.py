"""Maximum marginal likelihood: Newton steps on the average information, corrected by secants."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from geomrf.inference.latent.fields import jacobian
from geomrf.inference.latent.likelihoods import probit
from geomrf.inference.latent.marginal import Evaluation, evaluate
from geomrf.inference.latent.model import LatentModel
from geomrf.inference.latent.posterior import Posterior, SiteTerms

MOST_STEPS = 100
# The longest step in any coordinate of theta, and the shortest that is still worth trying.
LONGEST_STEP = 2.0
SHORTEST_STEP = 1e-4
# The search ends when a step promises less log-likelihood than this for each site, within these limits.
# A gain of g is a distance of sqrt(2 g) standard errors.
LEAST_GAIN_PER_SITE = 1e-6
LEAST_GAIN_LIMITS = (2e-5, 0.05)
# A smaller gain is better read from the gradients than from two rounded log-likelihoods.
LEAST_RESOLVED_GAIN = 0.01
# Expectation propagation is run to this share of the gain that the next step promises.
SWEEP_SHARE = 0.003
# The latest steps whose change of gradient corrects the average information. That of a step which promised more
# than the second number spans too wide a stretch to tell the curvature.
SECANTS = 6
MOST_SECANT_GAIN = 30.0
# The search ends only if the uncorrected information promises less than this many times the least gain.
SECANT_TRUST = 3.0
# Keeps the information positive definite in directions that the data do not determine.
LEAST_INFORMATION = 1e-8


class Maximum(NamedTuple):
    """Where a search ended."""

    model: LatentModel
    at: Evaluation
    #: Which coordinates of theta were estimated.
    free: np.ndarray
    converged: bool
    steps: int
    #: The curvature that the search had reached, for the free coordinates.
    curvature: np.ndarray
    #: Its last steps and their changes of gradient, in the straightened coordinates.
    secants: list[tuple[np.ndarray, np.ndarray]]

    @property
    def at_limit(self) -> np.ndarray:
        """Which coordinates ended at a limit, or on a slope that rises ever more gently to their lower one."""
        lower, upper = self.model.limits
        reached = (self.at.theta <= lower + SHORTEST_STEP) | (self.at.theta >= upper - SHORTEST_STEP)
        return self.free & (reached | _vanishing(self.at))

    def posterior(self) -> Posterior:
        """The field given the data, at the estimates."""
        return Posterior(self.model, self.at.theta, self.at.terms, self.at.beta)


def maximize(
    model: LatentModel,
    start: np.ndarray | Maximum | None = None,
    free: np.ndarray | None = None,
    *,
    terms: SiteTerms | None = None,
    least_gain: float = 0.0,
) -> Maximum:
    """Maximise the marginal likelihood over beta and the ``free`` coordinates of theta.

    By default the start and the free coordinates are those of ``model.parameters``. ``terms`` start expectation
    propagation, and ``least_gain`` ends the search early, for a rough fit.
    """
    lower, upper = model.limits
    free = np.array([not parameter.held for parameter in model.parameters]) if free is None else free
    least_gain = max(least_gain, np.clip(LEAST_GAIN_PER_SITE * len(model.observed), *LEAST_GAIN_LIMITS))
    loosest = 1e-3 * len(model.observed)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    earlier = 0
    if isinstance(start, Maximum):
        current = start.at
        earlier = start.steps
        secants = start.secants if np.array_equal(free, start.free) else []
    else:
        theta = np.array([parameter.start for parameter in model.parameters]) if start is None else start
        current = evaluate(model, np.clip(theta, lower, upper), terms, loosest)
    radius = LONGEST_STEP
    steps = 0
    while True:
        # Secants would creep down the exponential tail of a vanishing variance, which plain steps descend fast.
        kept = ~_vanishing(current)[free]
        slopes = jacobian(model.straightened, current.theta)[np.ix_(free, free)]
        usable = [
            (np.linalg.solve(slopes, step), change @ slopes)
            for step, change in secants
            if not step[~kept].any()
        ]
        curvature = _corrected(current.information[np.ix_(free, free)], usable)
        room = np.array([lower - current.theta, upper - current.theta])[:, free]
        gain = _newton_step(current.gradient[free], curvature, np.clip(room, -LONGEST_STEP, LONGEST_STEP))[1]
        # A tiny variance gains little from one step, however much the data call for it; its score shows that.
        rising = (current.gradient[free] > 0) & (room[1] > LONGEST_STEP)
        gain = np.max(current.gradient[free] ** 2 / np.diag(curvature) / 2, where=rising, initial=gain)
        wanted = SWEEP_SHARE * max(gain, least_gain)
        if current.converged and current.mismatch > max(gain, least_gain) / 5:
            current = evaluate(model, current.theta, current.terms, wanted)
            continue
        converged = gain < least_gain
        if converged and usable and score_gain(model, current, free) > SECANT_TRUST * least_gain:
            secants = []  # A misleading secant must not end the search.
            continue
        if converged or steps == MOST_STEPS or radius < SHORTEST_STEP:
            return Maximum(
                model, current, free, converged and current.converged, earlier + steps, curvature, secants
            )
        steps += 1
        step, promised = _newton_step(current.gradient[free], curvature, np.clip(room, -radius, radius))
        theta = _moved(model, current.theta, free, step)
        try:
            trial = evaluate(model, theta, _carried(model, current, theta), min(wanted, loosest))
        except np.linalg.LinAlgError:
            radius = np.abs(step).max() / 4
            continue
        (before, gradient), (after, next_gradient) = (
            _straightened(model, at, free) for at in (current, trial)
        )
        if promised < MOST_SECANT_GAIN and np.abs(current.gradient[free] * step)[~kept].sum() < promised / 10:
            secants = [*secants, ((after - before) * kept, (gradient - next_gradient) * kept)][-SECANTS:]
        gained = trial.loglik - current.loglik
        if promised < LEAST_RESOLVED_GAIN:
            gained = (after - before) @ (gradient + next_gradient) / 2
        if gained > 0:
            current = trial
        if not gained > promised / 4:
            radius = np.abs(step).max() / 2
        elif gained > promised / 2:
            radius = min(2 * radius, LONGEST_STEP)


def score_gain(model: LatentModel, at: Evaluation, free: np.ndarray) -> float:
    """Half the score statistic: what a step in the ``free`` coordinates promises to add to the log-likelihood."""
    room = np.clip(model.limits - at.theta, -LONGEST_STEP, LONGEST_STEP)[:, free]
    return _newton_step(at.gradient[free], positive_definite(at.information[np.ix_(free, free)]), room)[1]


def _moved(model: LatentModel, theta: np.ndarray, free: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Theta after a step that is straight in the straightened coordinates, as far as the limits allow."""
    lower, upper = model.limits
    moved = theta.copy()
    moved[free] += step
    aim = model.straightened(theta) + jacobian(model.straightened, theta) @ (moved - theta)
    inside = free & (lower + SHORTEST_STEP < moved) & (moved < upper - SHORTEST_STEP)
    return np.clip(moved + inside * (aim - model.straightened(moved)), lower, upper)


def _carried(model: LatentModel, at: Evaluation, theta: np.ndarray) -> SiteTerms:
    """The terms from which to start at a new theta.

    Presence shows only the sign of the field plus noise, so its terms follow the scale of that sum between sites.
    """
    if model.log_density is not probit:
        return at.terms
    before, after = (1 + np.exp(model.straightened(point)[0]) for point in (at.theta, theta))
    return SiteTerms(at.terms.precision * before / after, at.terms.shift * np.sqrt(before / after))


def _straightened(model: LatentModel, at: Evaluation, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The free straightened coordinates, and the gradient in them."""
    slopes = jacobian(model.straightened, at.theta)[np.ix_(free, free)]
    return model.straightened(at.theta)[free], np.linalg.solve(slopes.T, at.gradient[free])


def _vanishing(at: Evaluation) -> np.ndarray:
    """Which log variances a Newton step on the variance itself would take below zero."""
    return np.diag(at.information) < -at.gradient


def positive_definite(information: np.ndarray) -> np.ndarray:
    """The matrix with a floor under its eigenvalues."""
    values, axes = np.linalg.eigh(information)
    return axes * np.maximum(values, LEAST_INFORMATION * max(1, values.max(initial=0) * 1e-4)) @ axes.T


def _corrected(information: np.ndarray, secants: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The information after a damped BFGS update for each step and its change of gradient."""
    matrix = positive_definite(information)
    for step, change in secants:
        expected = matrix @ step
        curvature = step @ expected
        if step @ change < 0.1 * curvature:  # Powell's (1978) damping.
            change = expected + (change - expected) * 0.9 * curvature / (curvature - step @ change)
        matrix = (
            matrix + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature
        )
    return positive_definite(matrix)


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float]:
    """The maximum of a quadratic between two rows of limits, and its height."""
    if not len(gradient):
        return gradient, 0.0
    root = np.linalg.cholesky(curvature)
    step = lsq_linear(root.T, np.linalg.solve(root, gradient), room, method="bvls", tol=1e-14).x
    return step, float(step @ gradient - step @ curvature @ step / 2)
