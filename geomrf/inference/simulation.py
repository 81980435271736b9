"""How the Monte Carlo likelihood engines see a model, and the arithmetic that they share.

A model has the density ``exp(U(x; theta)) / C(theta)``, where part of ``x`` may be latent. Its score is the
mean of the gradient of ``U`` given the data, less that mean under the model. No sufficient statistic is
needed.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import lsq_linear


class Draws(NamedTuple):
    """Gradients of ``U`` along persistent chains at one ``theta``. A term free of ``x`` may be left out."""

    #: A row per sweep under the model.
    model: np.ndarray
    #: A row per sweep of the latent values given the data; one row if nothing is latent.
    data: np.ndarray
    #: The mean Hessian of ``U`` under the model, less that given the data. Zero if ``U`` is linear in theta.
    #: Leaving it out gives the expected information in place of the observed one.
    curvature: np.ndarray | float = 0.0


@dataclass(frozen=True)
class Space:
    """The parameter space. An estimate may lie on ``lower`` or ``upper``."""

    #: For each parameter, a change that alters the model markedly but not wildly. No step is longer.
    scale: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf


class Simulator(Protocol):
    """A model with its data and its chains."""

    space: Space

    def feasible(self, theta: np.ndarray) -> bool:
        """Whether the model exists at ``theta``, for limits that are open or are not a box."""

    def simulate(self, theta: np.ndarray, n_sweeps: int) -> Draws:
        """Continue the chains at ``theta``, returning to Python often enough for Ctrl-C to work."""


class MonteCarloFit(NamedTuple):
    """A Monte Carlo maximum likelihood estimate, in the simulator's parameters."""

    theta: np.ndarray
    #: The inverse of the information; NaN where that is not positive definite.
    cov: np.ndarray
    #: The covariance of the Monte Carlo error of ``theta``.
    mc_cov: np.ndarray
    #: Which parameters lie on a limit of the space.
    on_boundary: np.ndarray
    converged: bool
    n_sweeps: int
    #: A row per iteration, under the keys ``stage``, ``sweeps``, ``theta``, ``average`` and ``criterion``.
    trace: dict[str, np.ndarray]


def mean_covariance(rows: np.ndarray, batches: int | None = None) -> np.ndarray:
    """The covariance of the mean of autocorrelated rows, by batch means. Zero for a single row."""
    count, width = rows.shape
    batches = min(batches or max(int(np.sqrt(count)), 4), count)
    if batches < 2:
        return np.zeros((width, width))
    size = count // batches
    means = rows[count - batches * size :].reshape(batches, size, width).mean(axis=1)
    means = means - means.mean(axis=0)
    return means.T @ means * size / ((batches - 1) * count)


def chain_moments(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A short chain's mean, its stationary covariance and the covariance of that mean."""
    mean = rows.mean(axis=0)
    centred = rows - mean
    noise = mean_covariance(centred, 4)
    # Spread about a chain's own mean falls short of the stationary one by the variance of that mean.
    return mean, centred.T @ centred / len(rows) + noise, noise


def safeguard(information: np.ndarray, complete: np.ndarray, floor: float, scale: np.ndarray) -> np.ndarray:
    """A positive definite stand-in for a noisy information matrix.

    In each direction it is at least the share ``floor`` of ``complete``, the covariance under the model.
    """
    units = np.outer(scale, scale)
    metric = complete * units
    metric = metric + np.diag(1e-9 * np.diag(metric) + 1e-9)  # A frozen chain has no variance at all.
    shares, directions = eigh(information * units, metric, check_finite=False)
    back = metric @ directions
    return (back * np.maximum(np.abs(shares), floor)) @ back.T / units


def newton_step(
    information: np.ndarray, score: np.ndarray, theta: np.ndarray, space: Space
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the top of the quadratic inside the box, and which parameters it leaves on a limit."""
    size = np.sqrt(np.diag(information))
    balanced = information / np.outer(size, size)
    step = np.linalg.solve(balanced, score / size) / size
    low, high = space.lower - theta, space.upper - theta
    if np.all((step >= low) & (step <= high)):
        return step, np.zeros(len(theta), bool)
    root = np.linalg.cholesky(balanced)
    found = lsq_linear(root.T, np.linalg.solve(root, score / size), (low * size, high * size), method="bvls")
    return np.clip(found.x / size, low, high), found.active_mask != 0


def move(model: Simulator, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Take ``step``, halved until it covers no more than half of the way to an open limit."""
    space = model.space
    for _ in range(60):
        if model.feasible(np.clip(theta + 2 * step, space.lower, space.upper)):
            target = np.clip(theta + step, space.lower, space.upper)
            if model.feasible(target):
                return target
        step = step / 2
    return theta


def invert(information: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """The inverse over the ``free`` parameters and zero for the others; NaN if not positive definite."""
    block = np.ix_(*[np.ones(len(information), bool) if free is None else free] * 2)
    inverse, part = np.zeros_like(information), information[block]
    if not (np.all(np.isfinite(part)) and np.all(np.diag(part) > 0)):
        return inverse + np.nan
    units = np.sqrt(np.outer(np.diag(part), np.diag(part)))
    if part.size and np.linalg.eigvalsh(part / units)[0] < 1e-13:
        return inverse + np.nan
    inverse[block] = np.linalg.inv(part / units) / units
    return inverse
