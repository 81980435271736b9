"""The parametric bootstrap."""

from collections.abc import Callable
from functools import partial

import numpy as np

from geomrf.inference.random import stream
from geomrf.inference.tasks import run_tasks

Replicates = Callable[[np.random.Generator, int], np.ndarray]


def bootstrap(
    replicates: Replicates, count: int, seed: int, *, group: int, n_jobs: int | None, show: bool | str
) -> np.ndarray:
    """``count`` rows of ``replicates(rng, n)``, which simulates and refits ``n`` times, NaN where a fit fails.

    A task makes ``group`` replicates, which can share one chain's burn-in.
    """
    tasks = list(enumerate(np.diff([*range(0, count, group), count])))
    run = partial(_run_group, replicates, seed)
    return np.concatenate(run_tasks(run, tasks, n_jobs=n_jobs, show=show, description="Bootstrap"))


def intervals(estimate: np.ndarray, draws: np.ndarray, level: float, kind: str) -> np.ndarray:
    """Percentile limits, or basic ones, which mirror them about the estimate. A row per parameter.

    >>> intervals(np.array([1.0]), np.arange(1.0, 40)[:, None], 0.95, "basic").round(6).tolist()
    [[-37.0, 1.0]]
    """
    # Weibull's positions make the interval cover a further draw with just the stated probability.
    limits = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=0, method="weibull").T
    return limits if kind == "percentile" else 2 * estimate[:, None] - limits[:, ::-1]


def _run_group(replicates: Replicates, seed: int, task: tuple[int, int]) -> np.ndarray:
    return replicates(stream(seed, "bootstrap", task[0]), int(task[1]))
