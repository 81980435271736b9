"""A persistent Metropolis chain that tunes its own step, and independent patterns from it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from geomrf._errors import InputError, warn
from geomrf.inference.random import stream
from geomrf.inference.simulation import mean_covariance
from geomrf.points.gibbs.cells import CellList
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.metropolis import JUMP_SHARE, propose, scratch_for
from geomrf.points.gibbs.pair_potential import PairPotential
from geomrf.points.gibbs.pairs import energy_gradient, forbidden, places_per_call

_LONGEST_STEP = 2.0  # In mean spacings. Beyond this a step is as good as a jump.
_TUNING_PROPOSALS = 2000
_LEAST_ACCEPTANCE = 0.2
_AIMED_ACCEPTANCE = 0.3
_MOST_ACCEPTANCE = 0.45
_STAND_MARGIN = 3.0  # In mean spacings.
_MOST_PROPOSALS = 4096  # For one call of the kernel, so that their random numbers stay in the cache.


class _PackingError(InputError):
    """The points could not be packed round their hard cores."""


class Chain:
    """A pattern that moves. The step changes only between runs, and only while its acceptance is poor."""

    def __init__(self, xy: np.ndarray, frame: Frame, rng: np.random.Generator, step: float = _LONGEST_STEP):
        self.xy = xy.copy()
        self.frame = frame
        self.rng = rng
        self.step = step
        #: Accepted jumps per point and sweep, in the last run.
        self.jump_rate = 1.0
        self._steps = np.zeros(2)  # Proposed and accepted since the last look.

    def run(self, phi: PairPotential, n_sweeps: int) -> np.ndarray:
        """Return the derivatives of the energy after each sweep."""
        n = len(self.xy)
        frame = self.frame
        cells = CellList.of(self.xy, frame, phi.reach)
        totals = energy_gradient(self.xy, frame, phi, cells)
        draws = np.empty((n_sweeps, phi.width))
        accepted = np.zeros(2, np.int64)
        count = n * n_sweeps
        size = min(places_per_call(phi.reach, frame.n), _MOST_PROPOSALS)
        outputs = (totals, draws, accepted, scratch_for(cells))
        for first in range(0, count, size):
            uniforms = self.rng.random((min(size, count - first), 3))
            noise = (uniforms, self.rng.standard_exponential(len(uniforms)))
            propose(self.xy, cells, frame.region, frame.grid, phi, self.step, first, *noise, *outputs)
        self.jump_rate = accepted[1] / count
        self._steps += (1 - JUMP_SHARE) * count, accepted[0]
        self._tune()
        return draws

    def burn_in(self, phi: PairPotential, n_sweeps: int) -> np.ndarray:
        """`run` in a few parts, between which the step can adapt."""
        parts = np.diff(np.unique(np.linspace(0, n_sweeps, 5).astype(int)))
        return np.concatenate([self.run(phi, int(part)) for part in parts])

    def _tune(self) -> None:
        proposed, accepted = self._steps
        if proposed >= _TUNING_PROPOSALS:
            if not _LEAST_ACCEPTANCE <= (rate := accepted / proposed) <= _MOST_ACCEPTANCE:
                self.step = float(
                    np.clip(self.step * np.clip(rate / _AIMED_ACCEPTANCE, 0.3, 2), 1e-6, _LONGEST_STEP)
                )
            self._steps[:] = 0


def simulator(
    source: Callable[[], PairPotential],
    frame: Frame,
    seed: int,
    n_sweeps: int | None = None,
    observed: np.ndarray | None = None,
) -> Callable[[int], np.ndarray]:
    """A picklable function from a number to an independent pattern. A pilot run sets the burn-in.

    ``source`` gives the potential, which may hold an address that is valid in one process only. Chains start from
    random patterns, or from the ``observed`` one if those cannot be packed round a hard core.
    """
    step = _LONGEST_STEP
    start = None
    if n_sweeps is None:
        try:
            n_sweeps, step = _burn_in_length(source(), frame, stream(seed, "pilot"))
        except _PackingError:
            if observed is None:
                raise
            n_sweeps = 1000
            step = 0.1
            start = observed
            warn(
                "The hard core is packed so tightly that simulations start from the data, and may resemble them."
            )
    return partial(_pattern, source, frame, seed, n_sweeps, step, start)


def plot_simulator(
    source: Callable[[], PairPotential],
    frame: Frame,
    seed: int,
    n_sweeps: int | None,
    observed: np.ndarray | None,
) -> Callable[[int], np.ndarray]:
    """`simulator` for a window cut from a larger stand, whose points outside are drawn first and then given."""
    stand = frame.stand(_STAND_MARGIN)
    step = _LONGEST_STEP
    if n_sweeps is None:
        try:
            n_sweeps, step = _burn_in_length(source(), stand, stream(seed, "pilot"))
        except _PackingError:
            return simulator(source, frame, seed, None, observed)
    return partial(_plot, source, frame, stand, seed, n_sweeps, step)


def _plot(
    source: Callable[[], PairPotential],
    frame: Frame,
    stand: Frame,
    seed: int,
    n_sweeps: int,
    step: float,
    number: int,
) -> np.ndarray:
    around = _pattern(source, stand, seed, n_sweeps, step, None, 2 * number) - _STAND_MARGIN
    return _pattern(source, frame.among(around), seed, n_sweeps, step, None, 2 * number + 1)


def _pattern(
    source: Callable[[], PairPotential],
    frame: Frame,
    seed: int,
    n_sweeps: int,
    step: float,
    start: np.ndarray | None,
    number: int,
) -> np.ndarray:
    phi = source()
    rng = stream(seed, "pattern", number)
    chain = Chain(frame.uniform(frame.n_free, rng) if start is None else start, frame, rng, step)
    chain.burn_in(phi, n_sweeps)
    if _remove_overlaps(chain, phi, patience=20):  # The pilot has found room, so this chain should.
        chain.burn_in(phi, n_sweeps)
    return chain.xy


def _remove_overlaps(chain: Chain, phi: PairPotential, patience: int = 1) -> int:
    """Run until no pair is forbidden, and return the sweeps that it took."""
    spent = 0
    least = np.inf
    stalled = 0
    while count := forbidden(chain.xy, chain.frame, phi):
        least, stalled = (count, 0) if count < 0.95 * least else (least, stalled + 1)
        if stalled > patience * (4 + min(4000 // len(chain.xy), 100)):
            raise _PackingError(
                f"No room was found for {len(chain.xy):,} points in the window with so large a hard core. "
                "Use fewer points, a smaller core or a larger window."
            )
        chain.burn_in(phi, 200)
        spent += 200
    return spent


def _burn_in_length(phi: PairPotential, frame: Frame, rng: np.random.Generator) -> tuple[int, float]:
    """Sweeps that span 15 autocorrelation times and, where jumps succeed at all, five jumps of each point."""
    chain = Chain(frame.uniform(frame.n_free, rng), frame, rng)
    chain.burn_in(phi, 20)
    spent = _remove_overlaps(chain, phi)
    length = 64
    most = max(2000, min(50_000, 50_000_000 // frame.n))
    while True:
        draws = chain.burn_in(phi, length)
        if not np.isfinite(draws).all():
            raise InputError("The potential is not a number at some distance. Check it at these parameters.")
        spread = np.maximum(draws.var(axis=0), 1e-12)
        memory = np.max(length * np.diag(mean_covariance(draws, 8)) / spread)
        # With eight batches, a chain that still drifts shows a memory of an eighth of its length.
        if length >= 25 * memory or length >= most:
            break
        spent += length // 2
        length *= 2
    if length < 25 * memory:
        warn(
            "The points are so tightly packed that the sampler moves slowly, and simulated patterns may be "
            "less regular than the model's. Compare with those from a much larger n_sweeps."
        )
    return int(spent + max(30, 15 * memory, min(5 / (chain.jump_rate + 1e-9), 1000))), chain.step
