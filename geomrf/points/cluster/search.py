"""The best EM solution for each number of clusters, and the search for the numbers worth fitting."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geomrf._errors import InputError
from geomrf.inference.random import stream
from geomrf.inference.tasks import run_tasks
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.agglomeration import Tree
from geomrf.points.cluster.em import Solution, run_em
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.split_merge import EditCandidates, split_and_merge

MOST_CLUSTERS = 5_000
_ROUND = np.array([1.0, 1.0, 0.0])
_NEGLIGIBLE = 20.0  # A BIC this far below the best has a weight under 5e-5.
_ALL_UP_TO = 45


def bic(solution: Solution, n: int, isotropic: bool) -> float:
    """Twice the log-likelihood less log n for each parameter: higher is better."""
    return 2 * solution.loglik - (solution.centres.size + (1 if isotropic else 3)) * float(np.log(n))


def pilot(
    points: PointGrid, low: int, high: int, isotropic: bool, log_prior: Callable[[int], float] | None = None
) -> Solution:
    """A quick, repeatable fit with the best BIC among a ladder of counts from ``low`` to ``high``."""
    n = len(points.x)
    rng = stream(0, "pilot")
    tree = Tree.of(points.xy, _ROUND, high)
    tolerance = 1e-4 * n
    found = dict[int, Solution]()

    def best_of(counts: np.ndarray) -> int:
        for k in sorted(set(counts.round().astype(int).tolist()) - set(found)):
            rough = run_em(points, *tree.cut(k), isotropic, tolerance, most=12)
            found[k] = split_and_merge(points, rough, isotropic, tolerance, 1, rng)
        return max(found, key=lambda k: bic(found[k], n, isotropic) + (2 * log_prior(k) if log_prior else 0))

    # BIC can fall for a long way before it rises to its peak, so the whole ladder is needed.
    best = best_of(np.geomspace(low, high, int(np.log(high / low) / np.log(1.5)) + 2))
    for ratio in (1.2, 1.1, 1.05, 1.02):
        best = best_of(np.clip(best * np.array([1 / ratio, ratio]), low, high))
    if not np.isfinite(found[best].loglik):
        raise collapse_error(low)
    return found[best]


def collapse_error(low: int) -> InputError:
    """The refusal for when no number of clusters has a maximum."""
    return InputError(
        f"With {low} or more clusters the dispersal collapses to a line or a point, because the points "
        "repeat or lie in rows. Lower k_range, or give coordinates with more digits."
    )


def resized(points: PointGrid, solution: Solution, k: int, rng: np.random.Generator) -> np.ndarray:
    """``k`` centres made from those of a solution by its best merges or splits."""
    while (surplus := len(solution.centres) - k) != 0:
        candidates = EditCandidates.of(points, solution, rng)
        count = min(abs(surplus), max(len(solution.centres) // 5, 1))
        while (centres := candidates.edited(count * (surplus > 0), count * (surplus < 0), 0.0, rng)) is None:
            count //= 2
        solution = solution._replace(centres=centres)
    return solution.centres


class _Job(NamedTuple):
    k: int
    round: int
    best: Solution | None
    #: Solutions for other counts to start from.
    others: tuple[Solution, ...]


@dataclass(frozen=True, eq=False)
class _Fitter:
    points: PointGrid
    trees: tuple[Tree, ...]
    isotropic: bool
    restarts: int
    seed: int

    @property
    def tolerance(self) -> float:
        return 5e-6 * len(self.points.x)

    def __call__(self, job: _Job) -> Solution:
        points = self.points
        rng = stream(self.seed, "em", job.k, job.round)
        best = job.best
        starts = [(resized(points, other, job.k, rng), other.sigma) for other in job.others]
        if best is None:
            starts += [tree.cut(job.k) for tree in self.trees]
            starts += [self._random_start(job.k, starts[-1][1], rng) for _ in range(self.restarts)]
        for centres, sigma in starts:
            trial = run_em(
                points, centres, sigma, self.isotropic, self.tolerance, best.loglik if best else -np.inf
            )
            if best is None or trial.loglik > best.loglik + 10 * self.tolerance:
                best = trial
        assert best is not None
        if best is job.best:
            return best
        return split_and_merge(points, best, self.isotropic, self.tolerance, 3 + self.restarts, rng)

    def _random_start(
        self, k: int, sigma: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        chosen = rng.choice(len(self.points.x), k, replace=False)
        shape = dispersal.from_ellipse(np.exp(rng.random()), rng.uniform(0, np.pi), 2 * dispersal.size(sigma))
        return np.column_stack(
            [self.points.x[chosen], self.points.y[chosen]]
        ), 2 * sigma if self.isotropic else shape

    def polish(self, solution: Solution) -> Solution:
        if not np.isfinite(solution.loglik):
            return solution
        final = run_em(self.points, solution.centres, solution.sigma, self.isotropic, 1e-4 * self.tolerance)
        return final._replace(steps=solution.steps + final.steps)


def fit_counts(
    points: PointGrid,
    low: int,
    high: int,
    *,
    every: bool,
    isotropic: bool,
    restarts: int,
    seed: int,
    n_jobs: int | None,
    show: bool | str,
) -> dict[int, Solution]:
    """Solutions for ``every`` count from ``low`` to ``high``, or else for a run around the best."""
    n = len(points.x)
    guess = pilot(points, low, high, isotropic)
    middle = len(guess.centres)
    every = every or high <= _ALL_UP_TO
    # The criterion of a common covariance is Ward's, in the metric of that covariance.
    metrics = [guess.sigma] if isotropic or not restarts else [guess.sigma, _ROUND]
    trees = tuple(Tree.of(points.xy, metric, high if every else 2 * middle) for metric in metrics)
    fitter = _Fitter(points, trees, isotropic, restarts, seed)
    found = dict[int, Solution]()

    def run(jobs: list[_Job]) -> list[int]:
        results = run_tasks(fitter, jobs, n_jobs=n_jobs, show=show, description="EM")
        before = {k: solution.loglik for k, solution in found.items()}
        found.update({job.k: result for job, result in zip(jobs, results, strict=True)})
        return [job.k for job in jobs if found[job.k].loglik > before.get(job.k, -np.inf)]

    def lacking() -> Iterable[int]:
        scores = {k: bic(solution, n, isotropic) for k, solution in found.items()}
        weighty = [k for k, score in scores.items() if score >= max(scores.values()) - _NEGLIGIBLE]
        reach = 4 + middle // 50
        return set(range(max(min(weighty) - reach, low), min(max(weighty) + reach, high) + 1)) - set(found)

    counts: Iterable[int] = range(low, high + 1) if every else [middle]
    changed = list[int]()
    number = 0
    while counts or changed:
        changed += run([_Job(k, 0, None, (guess,) * (k == middle)) for k in sorted(counts)])
        # A good solution is one edit away from a good one for the next count, so improvements spread.
        sources = {k: tuple(found[j] for j in (k - 1, k + 1) if j in changed) for k in found}
        number += 1
        changed = run([_Job(k, number, found[k], others) for k, others in sorted(sources.items()) if others])
        counts = lacking()
    ordered = sorted(found)
    return dict(
        zip(ordered, run_tasks(fitter.polish, [found[k] for k in ordered], n_jobs=n_jobs), strict=True)
    )
