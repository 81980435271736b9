"""The reversible jump chain: its starts and its sweeps."""

from dataclasses import dataclass

import numpy as np

from geomrf._jit import njit
from geomrf.geometry.window_kernels import contains_each, uniform_points
from geomrf.inference.chains import Arrays, Schedule
from geomrf.points.cluster.em import Solution
from geomrf.points.cluster.gibbs import allocate, update_centres, update_dispersal
from geomrf.points.cluster.jumps import jump
from geomrf.points.cluster.kernel_sums import KernelSums, PointGrid, log_likelihood, new_sums, reset
from geomrf.points.cluster.mass import masses
from geomrf.points.cluster.model import MOVES, Model, totals

_FEWEST_JUMPS = 8
# A split or combine searches all parents for the nearest, so their number in a sweep is capped.
_MOST_SPLITS = 100


@dataclass(frozen=True, eq=False)
class ClusterSampler:
    """Draws are ``k``, ``sigma``, ``loglik``, the ``count`` of all parents, and their ``centres`` end to end."""

    model: Model
    points: PointGrid
    pilot: Solution

    def initial(self, chain: int, rng: np.random.Generator) -> Arrays:
        """The pilot fit with clusters taken away and a wider dispersal, or the reverse, by turns.

        Where clusters are large, a start far from the mode can be a trap, such as two parents in every
        cluster. The spread narrows accordingly, and stays wider than the posterior.
        """
        model = self.model
        centres = self.pilot.centres
        allowed = np.flatnonzero(np.isfinite(model.log_prior))
        spread = min(3 * np.sqrt(len(centres) / len(self.points.x)), 0.9)
        factor = np.exp(spread * (-1) ** chain / (1 + chain // 2))
        k = allowed[np.argmin(np.abs(allowed - factor * len(centres)))]
        pool = np.concatenate([rng.permutation(centres), rng.permutation(self.points.xy)])
        pool = pool[contains_each(model.window, pool)][:k]
        pool = np.concatenate([pool, uniform_points(model.window, rng.random((k - len(pool), 3)))])
        sigma = self.pilot.sigma / factor
        sigma *= min(0.5 * model.largest_trace / (sigma[0] + sigma[1]), 1)
        mass = masses(model.edges, sigma, np.column_stack([pool, pool])) if model.corrected else np.ones(k)
        return {
            "parents": np.column_stack([pool, mass, np.ones(k)]),
            "sigma": sigma,
            "jumps": np.array(max(k, _FEWEST_JUMPS)),
            "tally": np.zeros((len(MOVES), 2), np.int64),
        }

    def advance(
        self, state: Arrays, rng: np.random.Generator, first: int, last: int, schedule: Schedule
    ) -> Arrays:
        """Run sweeps ``range(first, last)``."""
        model = self.model
        kept = schedule.kept(first, last)
        count = len(state["parents"])
        room = len(model.log_prior) * model.domain.area / model.window.area
        parents = np.empty((int(2 * room) + 50, 4))
        parents[:count] = state["parents"]
        scalars = np.empty((kept.sum(), 6))
        sums = new_sums(len(self.points.x))
        warming = schedule.warmup - first
        count, jumps, centres = _sweeps(
            model,
            self.points,
            sums,
            state["sigma"],
            parents,
            count,
            int(state["jumps"]),
            warming,
            kept,
            scalars,
            state["tally"],
            rng,
        )
        state.update(parents=parents[:count].copy(), jumps=np.array(jumps))
        k, count = scalars[:, :2].T.astype(np.int64)
        return {"k": k, "count": count, "loglik": scalars[:, 2], "sigma": scalars[:, 3:], "centres": centres}


@njit
def _sweeps(
    model: Model,
    points: PointGrid,
    sums: KernelSums,
    sigma: np.ndarray,
    parents: np.ndarray,
    count: int,
    jumps: int,
    warming: int,
    kept: np.ndarray,
    scalars: np.ndarray,
    move_counts: np.ndarray,
    rng: np.random.Generator,
) -> tuple[int, int, np.ndarray]:
    labels = np.zeros(len(points.x), np.int64)
    centres = np.empty((count + 8, 2))
    draw = used = 0
    for sweep in range(len(kept)):
        if sweep < warming:  # A number of jumps that went on following the state would bias the chain.
            jumps = max(count, _FEWEST_JUMPS)
        splits = min(0.4, _MOST_SPLITS / jumps)
        kernel = reset(points, sigma, parents[:count], sums)
        count, kernel = jump(
            model,
            points,
            sums,
            kernel,
            sigma,
            parents,
            count,
            jumps,
            (splits, 0.85 - splits),
            1.0,
            move_counts,
            rng,
        )
        alive = parents[:count]
        if kept[sweep]:
            mass, k = totals(alive)
            scalars[draw, 0] = k
            scalars[draw, 1] = count
            scalars[draw, 2] = log_likelihood(sums.total, sigma, mass)
            scalars[draw, 3] = sigma[0]
            scalars[draw, 4] = sigma[1]
            scalars[draw, 5] = sigma[2]
            if used + count > len(centres):
                centres = _grown(centres, 2 * (used + count))
            for i in range(count):
                centres[used + i, 0] = alive[i, 0]
                centres[used + i, 1] = alive[i, 1]
            draw = draw + 1
            used = used + count
        allocate(points, kernel, alive, sums.total, labels, rng)
        update_centres(model, points, kernel, sigma, alive, labels, move_counts, rng)
        update_dispersal(model, points, sigma, alive, labels, move_counts, rng)
        if sweep == warming - 1:
            for move in range(len(move_counts)):
                move_counts[move, 0] = move_counts[move, 1] = 0
    return count, jumps, centres[:used].copy()


@njit
def _grown(centres: np.ndarray, rows: int) -> np.ndarray:
    larger = np.empty((rows, 2))
    for i in range(len(centres)):
        larger[i, 0] = centres[i, 0]
        larger[i, 1] = centres[i, 1]
    return larger
