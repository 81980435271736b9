"""The probability of each binary value given all the observed ones but itself."""

import numpy as np

from geomrf._errors import warn

_MOST_ERROR = 0.05


def leave_one_out_terms(log_odds: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """What to average over a chain of the gaps, from each site's log odds (rows) given each state (columns).

    In a gap it is the conditional probability, which varies far less than the state. The chain has seen an
    observed site, and weighting by the inverse of its probability takes it out again: that leaves the odds
    against its value.
    """
    spins = spins[:, None]
    against = np.exp(np.minimum(np.where(spins == 0, -log_odds, -spins * log_odds), 600))
    return np.where(spins == 0, 1 / (1 + against), against)


def leave_one_out_chance(mean: np.ndarray, error: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """Each site's probability given all observed sites but itself, from the mean of `leave_one_out_terms`."""
    if np.sum(error[spins == 0] ** 2) > _MOST_ERROR**2 * np.sum(spins == 0):
        warn(
            f"The sampler mixes slowly in the gaps, so their probabilities may be off by {_MOST_ERROR} or more."
        )
    return np.where(spins == 0, mean, np.where(spins > 0, 1.0, mean) / (1 + mean))


def log_probability(residual: np.ndarray) -> np.ndarray:
    """That of a binary value, from its difference from its forecast."""
    return np.log(np.maximum(1 - np.abs(residual), 1e-16))
