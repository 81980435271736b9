"""What the checks of `HiddenPotts` compare: held-out labels if there are any, and otherwise the errors of the bands."""

import numpy as np

from geomrf.diagnostics.misfit import Statistic
from geomrf.lattice.samplers.classes import ClassSampler

#: One temperature leaves up to this much in the least sure fifth of the labels, however good the classifier.
NEGLIGIBLE_ACCURACY = 0.2
NEGLIGIBLE_SHARE = 0.1
#: At this correlation, a site and its four neighbours say as much as three independent sites.
NEGLIGIBLE_CORRELATION = 0.2

_MOST_GROUPS = 5
_LEAST_IN_GROUP = 30
_MOST_PAIRS = 5000
_SWEEPS_TO_DRAW = 16  # From the smoothed map, which is already typical but for its specks.
_SPREAD_LABELS = "Spread the training labels over more of the scene, or try another classifier."
_SHARE = "Do not estimate its area from the map. " + _SPREAD_LABELS


def label_statistics(
    codes: np.ndarray, probabilities: np.ndarray, names: list[str], count: int, rng: np.random.Generator
) -> list[Statistic]:
    """Compare held-out labels with labels drawn from their probabilities: first the accuracy, then the shares."""
    n_groups = int(np.clip(len(codes) // _LEAST_IN_GROUP, 1, _MOST_GROUPS))
    confidence, predicted = probabilities.max(axis=0), probabilities.argmax(axis=0)
    groups = np.argsort(np.argsort(confidence, kind="stable")) * n_groups // len(codes)
    sizes, cumulative = np.bincount(groups), probabilities.cumsum(axis=0)[:-1]
    maps = [codes, *(np.sum(cumulative < rng.random(len(codes)), axis=0) for _ in range(count))]
    accuracies = np.array([np.bincount(groups, labels == predicted) / sizes for labels in maps])
    shares = np.array([np.bincount(labels, minlength=len(names)) / len(codes) for labels in maps])
    return [
        Statistic(
            "held-out accuracy",
            accuracies[0],
            accuracies[1:],
            NEGLIGIBLE_ACCURACY,
            "Such probabilities are overconfident. " + _SPREAD_LABELS,
            "Such probabilities are too cautious. " + _SPREAD_LABELS,
            np.bincount(groups, confidence) / sizes,
            "probability",
        ),
        Statistic("held-out share", shares[0], shares[1:], NEGLIGIBLE_SHARE, _SHARE, _SHARE, names, "class"),
    ]


def error_correlations(
    chain: ClassSampler, features: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The mean correlation of the bands between neighbours of one class, then that of ``count`` random pairings.

    Given a map from the posterior ``chain``, neighbours should be no more alike than other sites of their class.
    """
    chain.advance(_SWEEPS_TO_DRAW)
    lattice, codes = chain.energy.lattice, chain.state[0]
    first, second = lattice.matrix.nonzero()
    pairs = rng.permutation(np.flatnonzero((first < second) & (codes[first] == codes[second])))[:_MOST_PAIRS]
    if not len(pairs):
        return np.zeros(count + 1)
    first, second = first[pairs], second[pairs]
    residuals = np.zeros(features.shape)
    for code in np.unique(codes):
        own = features[codes == code]
        spread = np.where(np.ptp(own, axis=0) > 0, own.std(axis=0, dtype=float), np.inf)
        residuals[codes == code] = (own - own.mean(axis=0, dtype=float)) / spread
    members, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = (np.cumsum(sizes) - sizes)[codes[first]]
    partners = [second, *(members[starts + rng.integers(sizes[codes[first]])] for _ in range(count))]
    own = residuals[first]
    return np.array([np.vdot(own, residuals[others]) / own.size for others in partners])


def error_statistics(correlations: np.ndarray) -> list[Statistic]:
    """From `error_correlations`."""
    return [
        Statistic(
            "correlation of neighbours' errors",
            correlations[0],
            correlations[1:],
            NEGLIGIBLE_CORRELATION,
            "Look for stripes or a chessboard pattern in the bands.",
            "The map may serve, but its probabilities allow for this only roughly: use them to rank sites, or give "
            "labels as y to calibrate them.",
        )
    ]
