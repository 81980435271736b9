"""Running summaries of each site's rate along a chain."""

import numpy as np
from scipy.special import expit, ndtri


class Moments:
    """The mean and variance of a mixture of betas at each site."""

    def __init__(self, size: int) -> None:
        self.count, self.origin, self.sums = 0, np.zeros(size), np.zeros((2, size))

    def add(self, a: np.ndarray, b: np.ndarray) -> None:
        """Take in shapes, with a row per site and a column per sweep."""
        mean = a / (a + b)
        if not self.count:
            self.origin = mean[:, 0].copy()
        away = mean - self.origin[:, None]
        self.sums += [away.sum(axis=1), np.sum(away**2 + mean * b / ((a + b) * (a + b + 1)), axis=1)]
        self.count += mean.shape[1]

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and the variances."""
        away, square = self.sums / self.count
        return self.origin + away, square - away**2


class Histogram:
    """Each site's log odds in bins that widen away from its centre, so that memory does not grow with the draws."""

    def __init__(self, centre: np.ndarray, spread: np.ndarray) -> None:
        self.centre, self.spread, self.reach = centre, spread, 3.5
        self.counts = np.zeros((len(centre), 200 if len(centre) <= 20_000 else 48), np.uint32)

    def add(self, logits: np.ndarray) -> None:
        """Take in log odds, with a row per site and a column per sweep."""
        (size, bins), place = (
            self.counts.shape,
            np.arcsinh((logits - self.centre[:, None]) / self.spread[:, None]),
        )
        found = np.clip((place / self.reach + 1) * (bins / 2), 0, bins - 1).astype(np.intp)
        np.add.at(self.counts.reshape(-1), (found + bins * np.arange(size)[:, None]).ravel(), np.uint32(1))

    def quantile(self, chance: float) -> np.ndarray:
        """The rate below which each site lies with this probability."""
        below = np.cumsum(self.counts, axis=1, dtype=np.uint32)
        sites, total = np.arange(len(below)), float(below[0, -1])
        found = np.argmax(below >= chance * total, axis=1)
        # On the scale of normal scores the distribution function is nearly straight within a bin.
        ends = np.array([below[sites, found] - self.counts[sites, found], below[sites, found]])
        low, high = ndtri(np.clip(ends, 0.25, total - 0.25) / total)
        within = np.clip((ndtri(chance) - low) / (high - low), 0, 1)
        place = ((found + within) / (below.shape[1] / 2) - 1) * self.reach
        return expit(self.centre + self.spread * np.sinh(place))
