"""Cluster updates of the signs of a field (Swendsen & Wang 1987; Brower & Tamayo 1989)."""

import math

import numpy as np
from numpy import uint64

from geomrf._jit import njit
from geomrf.geometry.lattice import Links
from geomrf.lattice.samplers import vector_math


@vector_math.fused
def _uniform(key: uint64, counter: int) -> float:
    return (vector_math.mix(key + uint64(counter) * vector_math.GOLDEN_GAMMA) >> uint64(11)) * 2.0**-53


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
                while parent[other] != other:
                    parent[other] = parent[parent[other]]
                    other = parent[other]
                # The lower number becomes the root, so one pass in order can flatten the forest.
                parent[max(root, other)] = min(root, other)
                root = min(root, other)
    log_odds = np.zeros(len(values))  # That a cluster keeps its sign; later the sign itself.
    for site in range(len(values)):
        parent[site] = parent[parent[site]]
        log_odds[parent[site]] += 2 * field[site] * values[site]
    for site in range(len(values)):
        if parent[site] == site:
            keeps = _uniform(key, len(indices) + site) * (1 + math.exp(-log_odds[site])) < 1
            log_odds[site] = 1.0 if keeps else -1.0
        values[site] *= log_odds[parent[site]]
