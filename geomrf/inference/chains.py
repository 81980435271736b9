"""Parallel Markov chains, advanced in short legs so that they can be interrupted, stored and resumed."""

import copy
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from geomrf._errors import check_count
from geomrf.inference.random import stream
from geomrf.inference.tasks import progress_bar, run_tasks

Arrays = dict[str, np.ndarray]

_LEG_SECONDS = 0.5
_KEEP_SECONDS = 5.0
_KEEP_PAUSE = 20  # However large the draws grow, storing them takes at most a twentieth of the time.


@dataclass(frozen=True)
class Schedule:
    """Each chain runs ``warmup`` iterations, then keeps every ``thin``-th until it has ``draws``."""

    chains: int
    draws: int
    warmup: int
    thin: int

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", 4), ("warmup", 0), ("thin", 1)):
            check_count(name, getattr(self, name), least)

    @property
    def iterations(self) -> int:
        """The length of one chain."""
        return self.warmup + self.draws * self.thin

    def kept(self, first: int, last: int) -> np.ndarray:
        """For each iteration in ``range(first, last)``, whether its state is a draw."""
        done = np.arange(first, last) + 1 - self.warmup
        return (done > 0) & (done % self.thin == 0)


class Sampler(Protocol):
    """A picklable transition kernel. All that changes, tuning and counters too, is in the state."""

    def initial(self, chain: int, rng: np.random.Generator) -> Arrays:
        """An over-dispersed starting state."""

    def advance(
        self, state: Arrays, rng: np.random.Generator, first: int, last: int, schedule: Schedule
    ) -> Arrays:
        """Run iterations ``range(first, last)``, changing ``state`` in place, and return the kept draws.

        The draws of successive legs are joined along their first axis. The result must not depend on where
        the legs are cut, nor on ``schedule.draws``.
        """


class Chain(NamedTuple):
    """A chain so far: enough to report on it and to continue it."""

    state: Arrays
    generator: dict[str, Any]
    iteration: int
    draws: Arrays


def run_chains(
    sampler: Sampler,
    schedule: Schedule,
    seed: int,
    *,
    start: list[Chain] | None = None,
    keep: Callable[[list[Chain]], None] | None = None,
    n_jobs: int | None = None,
    show: bool | str = False,
) -> list[Chain]:
    """Run or continue the chains. ``keep`` gets them every few seconds, on Ctrl-C and at the end."""
    chains = start or [_begin(sampler, seed, number) for number in range(schedule.chains)]
    legs = [chains]
    length, due = 1, 0.0
    with progress_bar(show, "Sampling", schedule.iterations) as bar:
        try:
            while (first := legs[-1][0].iteration) < schedule.iterations:
                began, last = time.monotonic(), min(first + length, schedule.iterations)
                heads = [chain._replace(draws={}) for chain in legs[-1]]
                legs.append(run_tasks(partial(_advance, sampler, schedule, last), heads, n_jobs=n_jobs))
                legs[-2] = [chain._replace(state={}) for chain in legs[-2]]  # Only the last state is needed.
                now = time.monotonic()
                length = int(np.clip(length * _LEG_SECONDS / max(now - began, 1e-6), 1, 4 * length))
                bar.update(last - bar.n)
                if keep and now > due:
                    legs = [_join(legs)]
                    keep(legs[0])
                    due = now + max(_KEEP_SECONDS, _KEEP_PAUSE * (time.monotonic() - now))
            legs = [_join(legs)]
            if keep:
                keep(legs[0])
        except KeyboardInterrupt:
            if keep:
                keep(_join(legs))
            raise
    return legs[0]


def _begin(sampler: Sampler, seed: int, number: int) -> Chain:
    rng = stream(seed, "chain", number)
    state = sampler.initial(number, rng)
    return Chain(state, dict(rng.bit_generator.state), 0, {})


def _advance(sampler: Sampler, schedule: Schedule, last: int, chain: Chain) -> Chain:
    state, rng = copy.deepcopy(chain.state), np.random.default_rng(0)
    rng.bit_generator.state = chain.generator
    draws = sampler.advance(state, rng, chain.iteration, last, schedule)
    return Chain(state, dict(rng.bit_generator.state), last, draws)


def _join(legs: list[list[Chain]]) -> list[Chain]:
    joined = []
    for parts in zip(*legs, strict=True):
        filled = [part.draws for part in parts if part.draws]
        draws = {key: np.concatenate([part[key] for part in filled]) for key in (filled[0] if filled else ())}
        joined.append(parts[-1]._replace(draws=draws))
    return joined
