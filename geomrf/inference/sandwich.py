"""The variance of a pseudo-score, and the covariance of the estimate that follows from it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri, stdtrit

from geomrf.inference.newton import invert, is_positive_definite, safeguard

_MOST_NEIGHBOURS = 12  # With more, the products over neighbours are mostly noise.
_CONTRADICTION_LEVEL = 0.01  # The chance that blocks contradict a right model.
_LEAST_SHARE_OF_BLOCKS = (
    0.25  # The links that blocks cut may not take away more than the rest of their variance.
)
_LEAST_FREEDOM = 8
_OVERLAP_GAIN = 1.5  # In degrees of freedom, from averaging over overlapping partitions (Bartlett's kernel).


class ScoreSums(NamedTuple):
    """What the sites' scores say about the variance of their total, at the estimate."""

    #: That variance if the model is right.
    by_model: np.ndarray
    #: The sum of each site's own products.
    by_site: np.ndarray
    #: The total and the number of sites of each tile.
    by_tile: np.ndarray
    tile_sizes: np.ndarray
    #: The number of links, each counted from both ends.
    n_links: float


#: Blocks of one size: a row for each block of each partition, which marks its tiles; the number of partitions; and
#: the share of the links that one cuts.
Partitions = tuple[sparse.csr_array, int, float]


def score_covariance(
    scores: np.ndarray, links: sparse.csr_array, share: np.ndarray | None = None
) -> np.ndarray:
    """The variance of the total of the sites' scores, or the part of it that the sites in ``share`` hold.

    By the Markov property the scores of sites that are not neighbours are uncorrelated, so products over
    neighbours estimate all the rest.
    """
    adjacent = sparse.csr_array((np.ones(links.nnz), links.indices, links.indptr), links.shape)
    return (scores if share is None else scores * share[:, None]).T @ (scores + adjacent @ scores)


def sandwich(
    information: np.ndarray, sums: ScoreSums, blocks: Callable[[int], Partitions], *, by_blocks: bool = False
) -> tuple[np.ndarray, bool]:
    """The covariance of the estimate, and whether it rests on the ``blocks``, which come by relative width.

    It does if asked to, if the model's account of the variance is unusable, or if the blocks contradict it.
    """
    scale = 1 / np.sqrt(np.abs(np.diag(information)))
    # On a limit of the parameters the information need not be positive definite.
    bread = invert(safeguard(information, np.diag(scale**-2), 1e-12, scale))
    sums = sums._replace(by_model=(sums.by_model + sums.by_model.T) / 2)
    by_model = bread @ sums.by_model @ bread
    is_usable = sums.n_links <= _MOST_NEIGHBOURS * sums.tile_sizes.sum() and is_positive_definite(
        sums.by_model
    )
    meat, freedom = _block_variance(sums, blocks(1), scale)
    most_ratio = chdtri(freedom, _CONTRADICTION_LEVEL / len(bread)) / freedom
    if np.any(np.diag(bread @ meat @ bread) > most_ratio * np.diag(by_model)):
        # The scores are correlated beyond neighbours, so perhaps beyond these blocks too.
        larger = _block_variance(sums, blocks(2), scale)
        meat, freedom = larger if larger[1] >= _LEAST_FREEDOM else (meat, freedom)
    elif is_usable and not by_blocks:
        return by_model, False
    # The blocks are few, so normal intervals are widened to those of Student's t.
    return bread @ meat @ bread * (stdtrit(freedom, 0.975) / ndtri(0.975)) ** 2, True


def _block_variance(sums: ScoreSums, blocks: Partitions, scale: np.ndarray) -> tuple[np.ndarray, float]:
    """The variance of the total score from the blocks' totals, and its degrees of freedom."""
    members, n_partitions, cut = blocks
    totals, sizes, n_sites = members @ sums.by_tile, members @ sums.tile_sizes, sums.tile_sizes.sum()
    within = totals.T @ totals / n_partitions
    across = cut * (sums.by_model - sums.by_site)  # What neighbours in different blocks add.
    variance = safeguard(within + across, within + 1e-6 * sums.by_site, _LEAST_SHARE_OF_BLOCKS, scale)
    # The scores add up to zero at the estimate, which takes away the share of them that each is multiplied by.
    share = min((sizes @ sizes / n_partitions + cut * sums.n_links) / n_sites**2, 0.5)
    return variance / (1 - share), _OVERLAP_GAIN * (1 / share - 1)
