"""The distribution of each site of a Gaussian field given all observed sites but itself, in units of sigma."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice
from geomrf.inference.latent.pattern import Pattern
from geomrf.inference.markov_chain import Sample
from geomrf.lattice.data.spectrum import Spectrum, factorise
from geomrf.lattice.samplers.chain import FieldSampler
from geomrf.lattice.samplers.energy import GAUSSIANS, Energy, precision_matrix, solve

_MOST_DENSE_WORK = (
    3_000_000  # Gaps times the sites that they touch. Up to here, plain solves need no compiling.
)
_COLUMNS_PER_SOLVE = 500
_SMALL_PATCH = 1000  # Patches of gaps up to this size cost next to nothing to factorise.
_MOST_IN_LARGE_PATCHES = 1_000_000
_VARIANCE_DRAWS = 400


def conditional_means(
    lattice: Lattice, gaps: np.ndarray, eta: np.ndarray, deviations: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """The mean deviations from the trend, from the observed ones (zero in the gaps) and `conditional_variances`."""
    filled = deviations.copy()
    if gaps.any():
        from_observed = eta @ lattice.neighbour_sums(deviations)
        filled[gaps] = solve(precision_matrix(lattice.subset(gaps), eta), from_observed[gaps], 1e-12)
    surprise = filled - eta @ lattice.neighbour_sums(filled)
    return np.where(gaps, filled, filled - surprise * variances)


def conditional_variances(lattice: Lattice, gaps: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """The variances. They follow from that of each site's weighted sum over its unobserved neighbours."""
    variances = np.ones(len(lattice))
    if not gaps.any():
        return variances
    inner, touched = lattice.subset(gaps), ~lattice.surrounded(~gaps)
    links = lattice.weighted(eta)[touched][:, gaps]
    if links.shape[0] * links.shape[1] <= _MOST_DENSE_WORK:
        of_sums = _by_solves(inner, eta, links)
    elif _in_large_patches(inner) <= _MOST_IN_LARGE_PATCHES:
        of_sums = _by_selected_inverse(inner, eta, links, gaps[touched])
    else:
        of_sums = np.minimum(_by_simulation(inner, eta, links), np.where(gaps[touched], np.inf, 0.99))
        if not gaps[touched].all():
            warn(
                f"Over {_MOST_IN_LARGE_PATCHES:,} gaps lie in large patches, so variances are simulated. The "
                "predictions at observed sites beside those gaps carry that noise; those in the gaps are exact."
            )
    # For an observed site this is a diagonal element of the observed sites' own precision.
    variances[touched] = np.where(gaps[touched], 1 + of_sums, 1 / np.maximum(1 - of_sums, 1e-12))
    return variances


def _in_large_patches(inner: Lattice) -> int:
    sizes = np.bincount(connected_components(inner.matrix, directed=False)[1])
    return int(sizes[sizes > _SMALL_PATCH].sum())


def _by_solves(inner: Lattice, eta: np.ndarray, links: sparse.csr_array) -> np.ndarray:
    factors = factorise(inner.weighted(eta))[0]
    firsts = range(0, links.shape[0], _COLUMNS_PER_SOLVE)
    blocks = (links[first : first + _COLUMNS_PER_SOLVE].toarray().T for first in firsts)
    return np.concatenate([np.sum(block * factors.solve(block), axis=0) for block in blocks])


def _by_selected_inverse(
    inner: Lattice, eta: np.ndarray, links: sparse.csr_array, is_gap: np.ndarray
) -> np.ndarray:
    """From the covariances of the gaps that share an observed neighbour (Takahashi et al. 1973)."""
    observed = links[~is_gap]
    pattern = Pattern([precision_matrix(inner, eta)], links=abs(observed).T @ abs(observed))
    entries = pattern.factor(pattern.basis @ np.ones(1)).selected_inverse()
    lower = sparse.csr_array((pattern.folded(entries), (pattern.rows, pattern.columns)), (len(inner),) * 2)
    result = np.empty(len(is_gap))
    result[is_gap] = entries[pattern.diagonal] - 1
    result[~is_gap] = (observed @ lower * observed).sum(axis=1)
    return result


def _by_simulation(inner: Lattice, eta: np.ndarray, links: sparse.csr_array) -> np.ndarray:
    energy = Energy(
        inner, np.zeros((1, 1)), eta[None], has_gaussians=True, closeness=Spectrum(inner).closeness(eta)
    )
    sample = Sample(FieldSampler(energy, np.random.default_rng(0)))
    return sample.average(lambda block: (links @ block[GAUSSIANS]) ** 2, _VARIANCE_DRAWS)[0]
