"""The distribution of each value given all the other observed values of both responses."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from geomrf._errors import warn
from geomrf.lattice.bivariate.chain import JointChain
from geomrf.lattice.bivariate.energy import Energy, solve
from geomrf.lattice.gaussian_exact import MOST_FACTORISED
from geomrf.lattice.gaussian_simulation import conditionals
from geomrf.lattice.spectrum import factorise


class Forecast(NamedTuple):
    """By site, in the units of an `Energy`."""

    chance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    #: Of the observed Gaussians; meaningless in the gaps.
    log_density: np.ndarray


def forecast(energy: Energy, state: np.ndarray, gaps: np.ndarray, rng: np.random.Generator) -> Forecast:
    """Exact away from the gaps, and by averaging conditionals over a chain of the gaps near them."""
    lattice, (_, eta, _, link) = energy.lattice, energy.couplings
    pull = energy.around(state).field
    mean, variance = pull[:, 1] + state[:, 1], np.ones(len(lattice))
    result = Forecast(expit(2 * pull[:, 0]), mean, variance, -(np.log(2 * np.pi) + pull[:, 1] ** 2) / 2)
    if not gaps.any():
        return result
    variance[:] = conditionals(lattice, np.where(gaps[:, 1], np.nan, 0.0), eta, energy.closeness, rng)[1]
    inner, sites = energy.given(state, gaps), gaps[:, 0] | gaps[:, 1]
    touched = ~lattice.surrounded(~sites)
    links, own = lattice.matrix[touched][:, sites], sites[touched]
    pull, latent, spread = pull[touched], gaps[touched, 1], variance[touched]
    (spins, seen), smooth = state[touched].T, _smoother(inner)

    chain = JointChain(inner, rng)
    pace = chain.burn_in()
    count = 2 * int(np.clip(1e7 / len(spins), 100, 2000))
    halves, moments, first = np.zeros((2, len(spins))), np.zeros((3, len(spins))), None
    for half, (s, v) in _batches(chain, count, int(np.clip(pace.time, 1, 16)), len(spins)):
        # A site's own Gaussian, if it is a gap, is integrated out of its log odds.
        through = link * latent * (pull[:, 1] - link * spins + eta * (links @ v).T)
        logits = 2 * (pull[:, 0] + energy.couplings[0] * (links @ s).T + through)
        # The chain has seen an observed value. Weighting by the inverse of its density takes it out again.
        halves[half] += np.where(spins == 0, expit(logits), np.exp(np.minimum(-spins * logits, 600))).sum(
            axis=0
        )
        # Given all the spins the Gaussians are exactly normal, which keeps their weights bounded.
        shift = pull[:, 1] + eta * (links @ smooth(s)).T + np.zeros_like(logits)
        shift[:, own] += link * s.T
        shift *= np.where(latent, 1.0, spread)
        first = shift[0] if first is None else first
        weights = np.exp(np.clip(~latent * (shift**2 - first**2) / (2 * spread), -600, 600))
        moments += [np.sum(weights * (shift - first) ** power, axis=0) for power in range(3)]
    assert first is not None

    apart = np.diff(halves[:, spins == 0], axis=0) / (count / 2)
    if not pace.settled or np.sum(apart**2) > 0.01 * apart.size:
        warn("The sampler mixes slowly in the gaps, so their probabilities may be off by 0.05 or more.")
    odds = halves.sum(axis=0) / count
    result.chance[touched] = np.where(spins == 0, odds, np.where(spins > 0, 1.0, odds) / (1 + odds))
    moved = moments[1] / moments[0]
    mean[touched] = seen + first + moved
    variance[touched] += np.maximum(moments[2] / moments[0] - moved**2, 0)
    result.log_density[touched] = -(np.log(2 * np.pi * spread) + first**2 / spread) / 2 - np.log(
        moments[0] / count
    )
    return result


def _batches(chain: JointChain, count: int, spacing: int, width: int) -> Iterator[tuple[int, np.ndarray]]:
    """Which half of the run each batch is from, and its draws by response, site and draw."""
    size = max(50_000 // width, 1)
    for half in range(2):
        for done in range(0, count // 2, size):
            draws = np.empty((min(size, count // 2 - done), *chain.values.shape))
            for draw in draws:
                chain.run(spacing)
                draw[:] = chain.values
            yield half, draws.T


def _smoother(energy: Energy) -> Callable[[np.ndarray], np.ndarray]:
    """From columns of spins to the mean of the Gaussians given each."""
    free, link = energy.free[:, 1], energy.couplings[3]
    centre = energy.centre()[:, 1:]
    if not (link and energy.free.all(axis=1).any()):
        return lambda _: centre
    precision, weights = energy.precision(), energy.lattice.subset(free).matrix
    factors = factorise(weights, energy.couplings[1])[0] if free.sum() <= MOST_FACTORISED else None

    def smooth(spins: np.ndarray) -> np.ndarray:
        means, pulls = np.repeat(centre, spins.shape[1], axis=1), link * spins[free]
        if factors is None:
            means[free] += np.column_stack([solve(precision, column, 1e-3) for column in pulls.T])
        else:
            means[free] += factors.solve(pulls)
        return means

    return smooth
