"""The conditional distribution of each site's class given its neighbours, and their product over the sites.

Class k has the log probability ``x_i'alpha_k + sum over c of beta_c n_ick`` and a constant, where ``n_ick`` is the
weight of i's neighbours in class k over the links of class c. ``theta`` is alpha_1, ..., alpha_(K-1), then beta.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from geomrf.geometry.lattice import Lattice
from geomrf.inference.newton import Expansion

_VALUES_AT_ONCE = 100_000  # Arrays of this size stay in the processor's cache.


def neighbour_counts(
    lattice: Lattice, codes: np.ndarray, n_classes: int, rows: slice = slice(None)
) -> np.ndarray:
    """``n`` by class of links, class and site, for a range of the sites. The code -1 counts for no class."""
    first, last, _ = rows.indices(len(lattice))
    size, counts = last - first, []
    for weights in lattice.class_matrices:
        pointers = weights.indptr[first : last + 1]
        links = slice(pointers[0], pointers[-1])
        bins = (codes[weights.indices[links]].astype(np.intp) + 1) * size
        bins += np.repeat(np.arange(size), np.diff(pointers))
        counts.append(np.bincount(bins, weights.data[links], (n_classes + 1) * size)[size:])
    return np.array(counts, float).reshape(-1, n_classes, size)


class _Part(NamedTuple):
    """The conditional distributions of some sites."""

    sites: np.ndarray
    log_likelihood: float
    #: By class and site.
    probabilities: np.ndarray
    #: The counts of neighbours, less their conditional expectation.
    deviations: np.ndarray


class Conditionals(NamedTuple):
    """The pseudo-likelihood of a map over its ``counted`` sites, whose neighbours must all be observed."""

    lattice: Lattice
    codes: np.ndarray
    n_classes: int
    matrix: np.ndarray
    counted: np.ndarray

    def expansion(self, theta: np.ndarray, scores: np.ndarray | None = None) -> Expansion:
        """The log pseudo-likelihood. Any ``scores`` get each counted site's share of the gradient as a row."""
        width = self.matrix.shape[1]
        split = (self.n_classes - 1) * width
        value, gradient, information = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for sites, log_likelihood, probabilities, deviations in self._parts(theta):
            codes, columns, size = self.codes[sites], self.matrix[sites].T, len(sites)
            expected = (probabilities[1:, None] * columns).reshape(split, size)
            observed = ((codes == np.arange(1, self.n_classes)[:, None])[:, None] * columns).reshape(
                split, size
            )
            own = np.concatenate([observed - expected, deviations[:, codes, np.arange(size)]])
            if scores is not None:
                scores[sites] = own.T
            value += log_likelihood
            gradient += own.sum(axis=1)

            # The information is the sum of the conditional covariances of the sites' statistics.
            information[:split, :split] -= expected @ expected.T
            for k, block in enumerate((expected @ columns.T).reshape(-1, width, width)):
                information[k * width : (k + 1) * width, k * width : (k + 1) * width] += block
            weighted = deviations * probabilities
            mixed = (weighted[:, 1:] @ columns.T).reshape(len(deviations), split)
            information[split:, :split] += mixed
            information[:split, split:] += mixed.T
            information[split:, split:] += np.tensordot(weighted, deviations, ((1, 2), (1, 2)))
        return Expansion(value, gradient, information)

    def _parts(self, theta: np.ndarray) -> Iterator[_Part]:
        alpha, beta = split_parameters(theta, self.n_classes, self.matrix.shape[1])
        step = max(_VALUES_AT_ONCE // (self.n_classes * self.matrix.shape[1]), 1000)
        for first in range(0, len(self.codes), step):
            rows = slice(first, first + step)
            counts = neighbour_counts(self.lattice, self.codes, self.n_classes, rows)
            counts = np.compress(self.counted[rows], counts, axis=2)
            sites = first + np.flatnonzero(self.counted[rows])
            logits = alpha @ self.matrix[sites].T + np.tensordot(beta, counts, 1)
            logits -= logits.max(axis=0)
            odds = np.exp(logits)
            totals = odds.sum(axis=0)
            log_likelihood = logits[self.codes[sites], np.arange(len(sites))].sum() - np.log(totals).sum()
            odds /= totals
            counts -= np.einsum("cki,ki->ci", counts, odds)[:, None]
            yield _Part(sites, float(log_likelihood), odds, counts)


def split_parameters(theta: np.ndarray, n_classes: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Alpha, with a row for each class of which the first is zero, and beta."""
    split = (n_classes - 1) * width
    return np.vstack([np.zeros(width), theta[:split].reshape(-1, width)]), theta[split:]
