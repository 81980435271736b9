"""A block of variances and ranges, as a function of their logarithms: its curvature and Newton's step."""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations

import numpy as np

from geomrf.surfaces.mixture.model import Priors

#: The step of finite differences in the logarithms.
_STEP = 0.02
#: Newton's step changes no logarithm by more than this, and is halved at most so often.
_LONGEST_STEP = 1.5
_MOST_HALVINGS = 6


class Block:
    """The conditional posterior of the parameters ``names``, with the others as in ``params``."""

    def __init__(
        self,
        names: Sequence[str],
        params: Mapping[str, float],
        log_likelihood: Callable[[Mapping[str, float]], float],
        priors: Priors,
    ) -> None:
        self.names = names
        self.params = params
        self.log_likelihood = log_likelihood
        self.prior_mean, self.prior_std = np.transpose([priors.of_logarithm(name) for name in names])
        self.start = np.log([params[name] for name in names])

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The parameters at a point of logarithms."""
        return dict(zip(self.names, np.exp(point).tolist(), strict=True))

    def log_posterior(self, point: np.ndarray) -> float:
        """The log density of the logarithms, up to a constant."""
        standard = (point - self.prior_mean) / self.prior_std
        try:
            return self.log_likelihood({**self.params, **self.values(point)}) - 0.5 * float(
                standard @ standard
            )
        except np.linalg.LinAlgError:
            return -np.inf

    def derivatives(self) -> tuple[float, np.ndarray, np.ndarray]:
        """The log posterior at the start, its gradient, and minus its Hessian, made at least that of the prior."""
        steps = _STEP * np.eye(len(self.names))
        centre = self.log_posterior(self.start)
        up = np.array([self.log_posterior(self.start + step) for step in steps])
        down = np.array([self.log_posterior(self.start - step) for step in steps])
        second = np.diag(up + down - 2 * centre)
        for a, b in combinations(range(len(steps)), 2):
            # Along a ridge the third derivatives are large, and only a symmetric difference is free of them.
            both = self.log_posterior(self.start + steps[a] + steps[b])
            both += self.log_posterior(self.start - steps[a] - steps[b])
            second[a, b] = second[b, a] = (both - 2 * centre - second[a, a] - second[b, b]) / 2
        if not np.isfinite(second).all():
            return centre, np.zeros(len(steps)), np.diag(self.prior_std**-2)
        eigenvalues, vectors = np.linalg.eigh(-second / _STEP**2)
        eigenvalues = np.maximum(np.abs(eigenvalues), self.prior_std.max() ** -2)
        return centre, (up - down) / (2 * _STEP), vectors * eigenvalues @ vectors.T

    def newton_step(self) -> dict[str, float]:
        """Parameters with a posterior density at least that of the start."""
        density, gradient, information = self.derivatives()
        eigenvalues, vectors = np.linalg.eigh(information)
        step = vectors @ np.clip(gradient @ vectors / eigenvalues, -_LONGEST_STEP, _LONGEST_STEP)
        for _ in range(_MOST_HALVINGS):
            if self.log_posterior(self.start + step) > density:
                return self.values(self.start + step)
            step /= 2
        return self.values(self.start)
