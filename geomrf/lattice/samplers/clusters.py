"""Cluster updates of the signs or the classes of a field (Swendsen & Wang 1987; Brower & Tamayo 1989)."""

import math

import numpy as np
from numpy import uint64

from geomrf._jit import njit
from geomrf.geometry.lattice import Links
from geomrf.lattice.samplers import vector_math


@vector_math.fused
def _uniform(key: uint64, counter: int) -> float:
    return (vector_math.mix(key + uint64(counter) * vector_math.GOLDEN_GAMMA) >> uint64(11)) * 2.0**-53


@vector_math.fused
def _join(parent: np.ndarray, root: int, other: int) -> int:
    """Merge a tree with that of another site. The lower number is the root, so one pass can flatten the forest."""
    while parent[other] != other:
        parent[other] = parent[parent[other]]
        other = parent[other]
    parent[max(root, other)] = min(root, other)
    return min(root, other)


@njit
def flip_clusters(values: np.ndarray, field: np.ndarray, links: Links, coupling: float, key: uint64) -> None:
    """Update the signs of ``values`` given their sizes, under ``field @ x + coupling * (sum of w x x over pairs)``.

    Pairs whose term is positive are bonded at random, and each cluster's sign is drawn given its field.
    """
    pointers, indices, weights = links
    parent = np.arange(len(values), dtype=np.int32)
    last_term, chance = 0.0, 0.0
    for site in range(len(values)):
        root = site
        for link in range(uint64(pointers[site]), uint64(pointers[site + 1])):
            other = indices[link]
            if other > site:
                continue
            term = coupling * weights[link] * values[site] * values[other]
            if term <= 0:
                continue
            if term != last_term:
                last_term = term
                chance = -math.expm1(-2 * term)
            if _uniform(key, link) < chance:
                root = _join(parent, root, other)
    log_odds = np.zeros(len(values))  # That a cluster keeps its sign; later the sign itself.
    for site in range(len(values)):
        parent[site] = parent[parent[site]]
        log_odds[parent[site]] += 2 * field[site] * values[site]
    for site in range(len(values)):
        if parent[site] == site:
            keeps = _uniform(key, len(indices) + site) * (1 + math.exp(-log_odds[site])) < 1
            log_odds[site] = 1.0 if keeps else -1.0
        values[site] *= log_odds[parent[site]]


@njit
def relabel_clusters(
    codes: np.ndarray, field: np.ndarray, links: Links, coupling: float, key: uint64
) -> tuple[np.ndarray, np.ndarray]:
    """Update ``codes`` under ``field[code, site] + coupling * (sum of w over pairs that agree)``.

    Pairs that agree are bonded at random, and each cluster's class is drawn given its field, of which one column
    may serve all sites. Return which sites form the largest cluster, and the probabilities of its classes.
    """
    pointers, indices, weights = links
    n_classes, n_sites = len(field), len(codes)
    parent = np.arange(n_sites, dtype=np.int32)
    last_weight, chance = 0.0, 0.0
    for site in range(n_sites):
        root = site
        for link in range(uint64(pointers[site]), uint64(pointers[site + 1])):
            other = indices[link]
            if other > site:
                continue
            if weights[link] != last_weight:
                last_weight = weights[link]
                chance = -math.expm1(-coupling * last_weight)
            if (codes[uint64(other)] == codes[site]) & (_uniform(key, link) < chance):
                root = _join(parent, root, other)

    cluster, n_clusters = parent, 0  # A site's parent comes before it, and so already has its number.
    sizes = np.zeros(n_sites, np.int32)
    for site in range(n_sites):
        is_root = parent[site] == site
        cluster[site] = n_clusters if is_root else cluster[uint64(parent[site])]
        n_clusters += is_root
        sizes[uint64(cluster[site])] += 1
    constant = field.shape[1] == 1
    sums = np.zeros((0 if constant else n_clusters, n_classes))
    for site in range(0 if constant else n_sites):
        for k in range(n_classes):
            sums[uint64(cluster[site]), k] += field[k, site]

    largest = 0
    for number in range(n_clusters):
        largest = number if sizes[number] > sizes[largest] else largest
    drawn, odds, chances = np.empty(n_clusters, np.int8), np.empty(n_classes), np.empty(n_classes)
    for number in range(n_clusters):
        highest, total = -math.inf, 0.0
        for k in range(n_classes):
            odds[k] = sizes[number] * field[k, 0] if constant else sums[number, k]
            highest = max(highest, odds[k])
        for k in range(n_classes):
            odds[k] = vector_math.exp(np.float32(odds[k] - highest))
            total += odds[k]
        for k in range(n_classes if number == largest else 0):
            chances[k] = odds[k] / total
        remaining, code = total * _uniform(key, len(indices) + number), 0
        for k in range(n_classes - 1):
            remaining -= odds[k]
            code += remaining > 0
        drawn[number] = code
    in_largest = np.empty(n_sites, np.bool_)
    for site in range(n_sites):
        codes[site] = drawn[uint64(cluster[site])]
        in_largest[site] = cluster[site] == largest
    return in_largest, chances


@njit
def border_weights(inside: np.ndarray, codes: np.ndarray, links: Links, out: np.ndarray) -> None:
    """Add the weights of the links that leave the sites ``inside``, by class of links and class of the other site."""
    pointers, indices, weights = links
    for c in range(len(out)):
        for site in range(len(codes)):
            if not inside[site]:
                row, total = c * len(codes) + site, 0.0
                for link in range(uint64(pointers[row]), uint64(pointers[row + 1])):
                    total += weights[link] * inside[uint64(indices[link])]
                out[c, codes[site]] += total
