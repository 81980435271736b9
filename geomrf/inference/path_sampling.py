"""Differences of log normalising constants, by integrating their derivative along a path."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from geomrf.inference.simulation import mean_covariance
from geomrf.inference.tasks import progress_bar


class PathIntegral(NamedTuple):
    """The integral from 0 to each node, and the error of the whole from sampling and from the spacing."""

    nodes: np.ndarray
    values: np.ndarray
    error: float


def integrate_path(
    derivative: Callable[[float, int], np.ndarray],
    *,
    tolerance: float = 0.05,
    max_sweeps: int = 2_000_000,
    show: bool | str = False,
) -> PathIntegral:
    """Integrate over [0, 1] the mean of ``derivative(t, n)``, which gives ``n`` successive draws at ``t``.

    Nodes are visited in rising order, so one persistent chain can serve them all. The first fifth of each
    visit is burn-in. Nodes or draws are added until the error is below ``tolerance`` or the sweeps are spent.
    """
    visits: dict[float, list[np.ndarray]] = {}
    intervals, length, spent = 16, 128, 0
    with progress_bar(show, "Path sampling", unit=" sweeps") as bar:
        while True:
            nodes = np.linspace(0, 1, intervals + 1)
            for node in nodes:
                runs = visits.setdefault(float(node), [])
                if (wanted := length - sum(map(len, runs))) > 0:
                    runs.append(derivative(float(node), wanted + wanted // 4)[-wanted:])
                    spent += wanted + wanted // 4
                    bar.update(spent - bar.n)
            draws = np.column_stack([np.concatenate(visits[float(node)]) for node in nodes])
            means, variances = draws.mean(axis=0), np.diag(mean_covariance(draws))
            weights = _weights(nodes)
            contrast = weights.copy()
            contrast[::2] -= _weights(nodes[::2])
            noise = np.sqrt(weights**2 @ variances)
            # Halving the spacing cuts the error at least fourfold, even across a phase transition.
            spacing = max(abs(contrast @ means) - 2 * np.sqrt(contrast**2 @ variances), 0) / 3
            error = float(np.hypot(noise, spacing))
            if error <= tolerance or 2 * spent > max_sweeps:
                return PathIntegral(nodes, CubicSpline(nodes, means).antiderivative()(nodes), error)
            if spacing > noise / 2 and intervals < 256:
                intervals *= 2
            else:
                affordable = max_sweeps / spent
                length = int(length * np.clip(1.1 * (error / tolerance) ** 2, 1.5, min(affordable, 16)))


def _weights(nodes: np.ndarray) -> np.ndarray:
    return CubicSpline(nodes, np.eye(len(nodes))).integrate(0, 1)
