"""Ways out of a local maximum: merge or drop clusters where they are spare, split or add them elsewhere."""

from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import cKDTree

from geomrf._jit import njit
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.em import Solution, climb, moments
from geomrf.points.cluster.field import Cloud, Field, Kernel, change, new_field, reset, settle


class Edits(NamedTuple):
    """Candidate edits of the centres, each with what it alone adds to the sum of log densities."""

    #: The centres that each edit touches, two a row, and how many of those it removes.
    touched: np.ndarray
    removed: np.ndarray
    #: The places that it adds, two a row, with NaN for none.
    added: np.ndarray
    gains: np.ndarray


class Menu(NamedTuple):
    """The edits of a solution that take away a cluster, and those that add one."""

    centres: np.ndarray
    fewer: Edits
    more: Edits

    @classmethod
    def of(cls, cloud: Cloud, solution: Solution, rng: np.random.Generator) -> Self:
        """Drop each centre, merge it with its neighbour, split it, or add one at a badly fitted point."""
        centres, sigma, field = solution.centres, solution.sigma, new_field(len(cloud.x))
        kernel, own = reset(cloud, sigma, centres, field), np.arange(len(centres))
        white = dispersal.whitened(centres, sigma)
        tree, none = cKDTree(white), np.full_like(centres, np.nan)
        other = tree.query(white, 2)[1].sum(axis=1) - own if len(own) > 1 else own
        other = np.clip(other, 0, len(own) - 1)

        sums, root = moments(cloud, kernel, centres, field.total), np.linalg.cholesky(dispersal.matrix(sigma))
        inverse = np.linalg.inv(root)
        scatter = inverse @ dispersal.matrix(sums[:, 3:] / (sums[:, :1] + 1e-200)) @ inverse.T
        variances, axes = np.linalg.eigh(scatter)
        step = (axes[:, :, 1] * np.sqrt(np.maximum(variances[:, 1:] - 1, 0.1))) @ root.T
        step *= np.where(step[:, :1] < 0, -1, 1)

        urge = np.log(field.total) - rng.gumbel(size=len(cloud.x))
        lonely = np.argsort(urge)[: len(own)]
        places = np.column_stack([cloud.x[lonely], cloud.y[lonely]])
        hosts = tree.query(dispersal.whitened(places, sigma))[1]

        def edits(*kinds: tuple[np.ndarray, np.ndarray, int, np.ndarray, np.ndarray]) -> Edits:
            touched = np.concatenate([np.column_stack(kind[:2]) for kind in kinds])
            removed = np.repeat([kind[2] for kind in kinds], len(own))
            added = np.concatenate([np.stack(kind[3:], axis=1) for kind in kinds])
            gains = _gains(cloud, kernel, field, centres, touched, removed, added)
            # Two neighbours propose one merge; rounding must not decide which comes first.
            return Edits(touched, removed, added, gains + 1e-6 * rng.random(len(gains)))

        fewer = edits((own, other, 1, none, none), (own, other, 2, (centres + centres[other]) / 2, none))
        more = edits((own, own, 1, centres - step, centres + step), (hosts, hosts, 0, places, none))
        return cls(centres, fewer, more)

    def promising(self) -> int:
        """How many pairs of an edit of each kind gain even before EM adjusts the rest."""
        net = np.sort(self.fewer.gains)[::-3] + np.sort(self.more.gains)[::-3]
        return int(np.sum(net > 0))

    def edited(self, fewer: int, more: int, noise: float, rng: np.random.Generator) -> np.ndarray | None:
        """The centres after the best edits that do not clash, ranked with ``noise``; None if too few."""
        used: set[int] = set()
        kept, places = np.ones(len(self.centres), bool), []
        for edits, count in ((self.fewer, fewer), (self.more, more)):
            ranked = np.argsort(-edits.gains)
            for edit in ranked[np.argsort(np.arange(len(ranked)) - noise * rng.gumbel(size=len(ranked)))]:
                if count == 0:
                    break
                if used.isdisjoint(touched := edits.touched[edit].tolist()):
                    used.update(touched)
                    kept[touched[: edits.removed[edit]]] = False
                    places.append(edits.added[edit])
                    count -= 1
            if count:
                return None
        centres = np.concatenate([self.centres[kept], *places])
        return centres[~np.isnan(centres[:, 0])]


def repair(
    cloud: Cloud, best: Solution, isotropic: bool, tolerance: float, patience: int, rng: np.random.Generator
) -> Solution:
    """Try pairs of edits, each followed by EM, until ``patience`` in a row bring nothing."""
    failures, menu = 0, None
    while failures < patience and len(best.centres) > 2 and np.isfinite(best.loglik):
        menu = menu or Menu.of(cloud, best, rng)
        count = max(menu.promising() >> (2 * failures), 1)
        centres, failures = menu.edited(count, count, float(failures), rng), failures + 1
        if centres is not None:
            trial = climb(cloud, centres, best.sigma, isotropic, tolerance, best.loglik)
            if trial.loglik > best.loglik + 10 * tolerance:
                best, failures, menu = trial._replace(steps=best.steps + trial.steps), 0, None
    return best


@njit
def _gains(
    cloud: Cloud,
    kernel: Kernel,
    field: Field,
    centres: np.ndarray,
    touched: np.ndarray,
    removed: np.ndarray,
    added: np.ndarray,
) -> np.ndarray:
    gains = np.zeros(len(touched))
    for e in range(len(touched)):
        for undo in range(2):
            for part in range(2 + removed[e]):
                if part < 2:
                    x, y, sign = added[e, part, 0], added[e, part, 1], 1.0
                else:
                    x, y, sign = centres[touched[e, part - 2], 0], centres[touched[e, part - 2], 1], -1.0
                if np.isnan(x):
                    continue
                if undo:
                    settle(cloud, kernel, field, x, y, False)
                else:
                    gains[e] += min(change(cloud, kernel, field, x, y, sign)[0], 1e6)
    return gains
