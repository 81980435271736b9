"""What the samplers share: the loop, the draws that are kept, and self-tuning Metropolis steps."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import lapack

from geomrf.inference.chains import Arrays, Schedule
from geomrf.surfaces.correlation import cholesky, factors
from geomrf.surfaces.model import Model, Panel


@dataclass(frozen=True, eq=False)
class SurfaceSampler:
    """A `geomrf.inference.chains.Sampler` that runs a subclass of `Moves`."""

    moves: type["Moves"]
    model: Model
    panel: Panel
    #: Predictions need large arrays, which are kept with every ``stride``-th draw only.
    stride: int = 1

    def initial(self, chain: int, rng: np.random.Generator) -> Arrays:
        """An over-dispersed starting state."""
        moves = self.moves(self.model, self.panel, {}, rng)
        moves.start(chain)
        return moves.state

    def advance(
        self, state: Arrays, rng: np.random.Generator, first: int, last: int, schedule: Schedule
    ) -> Arrays:
        """Run iterations ``range(first, last)`` and return their draws."""
        moves, kept = self.moves(self.model, self.panel, state, rng), defaultdict(list)
        for iteration, keep in enumerate(schedule.kept(first, last), first):
            moves.gain = (1 + iteration / 10) ** -0.6 if iteration < schedule.warmup else 0.0
            moves.settling = iteration < min(schedule.warmup // 2, 150)
            moves.iterate()
            if keep:
                record = {name: np.array(value)[None] for name, value in moves.summaries().items()}
                for name, value in record.items():
                    kept[name].append(value)
                full = (iteration - schedule.warmup) // schedule.thin % self.stride == 0
                # Every leg with a draw must have every key, if only with no rows.
                if full or "full_tau2" not in kept:
                    for name, value in (record | moves.snapshot()).items():
                        kept[f"full_{name}"].append(value if full else value[:0])
        for name, value in state.items():
            state[name] = np.asarray(value)
        return {name: np.concatenate(values) for name, values in kept.items()}


class Moves:
    """The updates of one chain. All that lasts between iterations is in ``state``."""

    def __init__(self, model: Model, panel: Panel, state: dict[str, Any], rng: np.random.Generator) -> None:
        self.model, self.panel, self.state, self.rng = model, panel, state, rng
        self.priors = model.priors
        self.surface_factor = factors(panel.xy, model.smoothness)
        #: How fast the steps adapt; zero after the warm-up.
        self.gain = 0.0
        #: Whether the warm-up has only just begun.
        self.settling = False

    def start(self, chain: int) -> None:
        """Fill the state with starting values."""
        panel, spread = self.panel, np.exp(self.rng.uniform(-1, 1, 3))
        beta = np.linalg.solve(panel.gram + 1e-6 * np.eye(len(panel.gram)), panel.rows.T @ panel.y.ravel())
        self.state.update(beta=beta, tau2=0.1 * spread[0], sigma2=spread[1], range=0.6 * spread[2])
        self.state["gamma"] = self.rng.uniform(0.1, 0.6) if self.model.dynamic else 0.0

    def iterate(self) -> None:
        """Make one transition."""
        raise NotImplementedError

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The spatial effect and the label of each cell."""
        raise NotImplementedError

    def snapshot(self) -> Arrays:
        """What a prediction needs besides the parameters, to be joined along the first axis."""
        raise NotImplementedError

    def summaries(self) -> dict[str, Any]:
        """The parameters, and quantities that do not depend on the numbering of the surfaces."""
        state, seen = self.state, self.panel.observed > 0
        theta, labels = self.fitted()
        squares = ((self.panel.detrended(state["beta"]) - theta)[seen] ** 2).sum()
        counts = np.bincount(labels[seen], minlength=self.model.n_surfaces)
        return {
            **{name: state[name] for name in ("beta", *self.model.names)},
            "loglik": -0.5 * (squares / state["tau2"] + seen.sum() * np.log(2 * np.pi * state["tau2"])),
            "n_surfaces": np.count_nonzero(counts),
            "last_share": counts[-1] / seen.sum(),
        }

    def jump(self, name: str) -> float:
        """A random-walk step of the size that ``name`` has been tuned to."""
        return float(np.exp(self.state.setdefault(f"step_{name}", -2.0)) * self.rng.standard_normal())

    def accept(self, log_ratio: float, name: str | None = None) -> bool:
        """The Metropolis decision. During the warm-up it steers the step of ``name`` to a rate of 40%."""
        chance = float(np.exp(min(log_ratio, 0.0)))
        if name and self.gain:
            self.state[f"step_{name}"] = min(self.state[f"step_{name}"] + self.gain * (chance - 0.4), 1.0)
        return bool(self.rng.random() < chance)

    def normal(self, precision: np.ndarray, right: np.ndarray) -> np.ndarray:
        """A normal draw with this precision and the mean ``precision⁻¹ right``."""
        upper = cholesky(precision)
        return lapack.dpotrs(upper, right + self.rng.standard_normal(len(right)) @ upper)[0]
