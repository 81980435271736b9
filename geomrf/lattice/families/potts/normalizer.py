"""The normalising constant of a Potts field, by a path that does not cross its phase transition.

Above four classes the transition is abrupt, and a chain that is led through it stays too long in the old phase.
So a field in disorder is reached from beta zero, and one that is ordered from beta infinity.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from geomrf.lattice.family import Path
from geomrf.lattice.samplers.classes import IMPOSSIBLE, MOST_SMOOTH_CLASSES, ClassEnergy, ClassSampler

_ORDERED_SHARE = 0.5  # Of the sites, in the largest cluster.
_LOOKS = 8


def log_constant(energy: ClassEnergy, rng: np.random.Generator, n_jobs: int | None) -> Path:
    """The way to the logarithm of the sum of the unnormalised density over all maps."""
    lattice, field, beta = energy
    independent = float(np.broadcast_to(logsumexp(field, axis=0), len(lattice)).sum())
    if not beta.any() or not lattice.matrix.nnz:
        return Path(independent)
    chain = ClassSampler(energy, rng, n_jobs)
    if _is_ordered(chain):
        return _from_order(chain)

    def slope(share: float, count: int) -> np.ndarray:
        if share == 0:  # The path is walked again when more draws are needed.
            chain.restart()
        chain.set_energy(energy._replace(beta=share * beta))
        return chain.run(count) @ beta

    return Path(independent, slope)


def _is_ordered(chain: ClassSampler) -> bool:
    """Whether an abrupt transition lies below this beta. Only links of one weight fade alike in `_from_order`."""
    lattice, field, _ = chain.energy
    if len(field) <= MOST_SMOOTH_CLASSES or not chain.uses_cluster_updates:
        return False
    if np.ptp(lattice.matrix.data) or field.min() <= IMPOSSIBLE:
        return False
    chain.state = np.full((1, len(lattice)), field.sum(axis=1).argmax())
    chain.burn_in()
    return bool(np.mean([chain.update_clusters().inside.mean() for _ in range(_LOOKS)]) > _ORDERED_SHARE)


def _from_order(chain: ClassSampler) -> Path:
    """At infinity each component has one class. The odds ``exp(-beta w)`` of a broken link rise as the square of
    the share of the way, so that the slope starts from zero even where one link holds a site."""
    lattice, field, beta = energy = chain.energy
    weight, totals = (
        lattice.strongest_weight,
        np.array([one.data.sum() / 2 for one in lattice.class_matrices]),
    )
    components = connected_components(lattice.matrix, directed=False)[1]
    sums = [np.bincount(components, row) for row in np.broadcast_to(field, (len(field), len(lattice)))]

    def slope(share: float, count: int) -> np.ndarray:
        if share == 0:
            return np.zeros(count)
        chain.set_energy(energy._replace(beta=beta - 2 * np.log(share) / weight))
        return (totals - chain.run(count)).sum(axis=1) * 2 / (share * weight)

    return Path(float(logsumexp(sums, axis=0).sum() + beta @ totals), slope)
