"""What every lattice sampler can do, and averages over its settled states."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from geomrf._errors import warn
from geomrf.inference.burn_in import Mixing, burn_in
from geomrf.inference.tasks import progress_bar

_VALUES_PER_BLOCK = 100_000  # Enough to hide Python's overhead, and few enough for the processor's cache.
_MOST_THINNING = 16


class MarkovChain(Protocol):
    """A persistent chain. Subclass it to get the methods that follow from the first three members."""

    #: The present values, by layer and site. It may be read and set.
    state: np.ndarray

    def advance(self, n_sweeps: int) -> None:
        """Sweep, returning to Python often enough for Ctrl-C to work."""

    def restart(self) -> None:
        """Start afresh, from a state that owes nothing to the data or to the past."""

    def record(self, count: int, spacing: int = 1) -> np.ndarray:
        """States ``spacing`` sweeps apart, along a further, last axis."""
        states = []
        for _ in range(count):
            self.advance(spacing)
            states.append(self.state.copy())
        return np.stack(states, axis=-1)

    def monitor(self, n_sweeps: int) -> np.ndarray:
        """Sweep, with a row for each of statistics that show whether the chain has settled."""
        return np.array([self.record(1).mean(axis=(1, 2)) for _ in range(n_sweeps)])

    def burn_in(self) -> Mixing:
        """Sweep until the start is forgotten."""
        return burn_in(self.monitor)


def settle(chain: MarkovChain, advice: str = "") -> Mixing:
    """Burn a chain in, and warn if that fails."""
    mixing = chain.burn_in()
    if not mixing.settled:
        warn(
            f"The sampler mixes so slowly at these parameters that it may not have forgotten its start.{advice}"
        )
    return mixing


def independent_states(chain: MarkovChain, n_sweeps: int | None) -> Iterator[np.ndarray]:
    """States without end, each ``n_sweeps`` from its own start; by default as many as a burn-in finds needed."""
    chain.restart()
    if n_sweeps is None:
        mixing = settle(chain, " Ask for a longer burn-in with n_sweeps.")
        n_sweeps = mixing.length + mixing.spacing
        chain.advance(mixing.spacing)  # The state at which a rule stopped is not quite typical.
    else:
        chain.advance(n_sweeps)
    while True:
        yield chain.state
        chain.restart()
        chain.advance(n_sweeps)


class Sample:
    """The states of a settled chain, in blocks whose axes are the layers, the sites and the draws."""

    def __init__(self, chain: MarkovChain, show: bool | str = False) -> None:
        self.chain = chain
        self.show = show
        self.mixing = settle(chain)

    def blocks(self, count: int, *, thinned: bool = True) -> Iterator[np.ndarray]:
        """``count`` states. Thinning pays where a sweep costs less than what is done with its state."""
        spacing = int(np.clip(self.mixing.time, 1, _MOST_THINNING)) if thinned else 1
        size = max(_VALUES_PER_BLOCK // self.chain.state.shape[1], 1)
        with progress_bar(self.show, "Averaging over simulations", count, unit=" draws") as bar:
            for done in range(0, count, size):
                yield self.chain.record(min(size, count - done), spacing)
                bar.update(min(size, count - done))

    def average(
        self, function: Callable[[np.ndarray], np.ndarray], count: int, *, thinned: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean of ``function(block)``, whose last axis is the draws, and its rough Monte Carlo error."""
        half = max(count // 2, 1)
        first, second = (
            np.asarray(sum(function(block).sum(axis=-1) for block in self.blocks(half, thinned=thinned)))
            / half
            for _ in range(2)
        )
        return (first + second) / 2, (first - second) / 2
