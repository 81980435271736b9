"""Gibbs sweeps and cluster updates on a graph in compressed sparse rows."""

import math
from typing import Any

import numpy as np
from numpy import uint64

from geomrf._jit import njit
from geomrf.lattice import vector_math


@njit
def sweep(
    values: np.ndarray,
    field: np.ndarray,
    loadings: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    pull: Any,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each key a sweep of spins (int8) or of a Gaussian field, measured if ``out`` has rows."""
    pointers, indices, weights = links
    coupling, memory, spread = pull
    noise = np.empty(len(values), np.float32)
    for number, key in enumerate(keys):
        # Drawing the noise first vectorises it, and leaves only sums and a comparison waiting on each other.
        for counter in range(uint64(len(noise))):
            if isinstance(values[0], np.int8):
                noise[counter] = vector_math.logistic(key, counter)
            else:
                noise[counter] = vector_math.normal(key, counter)
        pairs = squares = 0.0
        for site in range(len(values)):
            total = earlier = 0.0
            for link in range(uint64(pointers[site]), uint64(pointers[site + 1])):
                term = weights[link] * values[uint64(indices[link])]
                total += term
                earlier += term if indices[link] < site else 0.0
            mean = field[site] + coupling * total
            if isinstance(values[0], np.int8):
                new = 2.0 * (noise[site] < mean) - 1.0
            else:
                new = mean + memory * (values[site] - mean) + spread * noise[site]
            values[site] = new
            pairs += new * earlier  # Earlier sites already hold their final values of this sweep.
            squares += new * new
        if len(out):
            out[number, 0], out[number, 1] = pairs, squares
            for k in range(len(loadings)):
                total = 0.0
                for site in range(len(values)):
                    total += values[site] * loadings[k, site]
                out[number, 2 + k] = total


@vector_math.fused
def _uniform(key: Any, counter: Any) -> float:
    return (vector_math.mix(key + uint64(counter) * uint64(0x9E3779B97F4A7C15)) >> uint64(11)) * 2.0**-53


@njit
def swendsen_wang(
    spins: np.ndarray,
    field: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    coupling: float,
    key: Any,
) -> None:
    """Bond satisfied pairs at random, and draw each cluster's sign given its field (Swendsen & Wang 1987)."""
    pointers, indices, weights = links
    parent = np.arange(len(spins), dtype=np.int32)
    weight, chance = -1.0, 0.0
    for site in range(len(spins)):
        root = site
        for link in range(uint64(pointers[site]), uint64(pointers[site + 1])):
            other = indices[link]
            if other > site or coupling * spins[site] * spins[other] <= 0:
                continue
            if weights[link] != weight:
                weight = weights[link]
                chance = -math.expm1(-abs(coupling) * weight)
            if _uniform(key, link) < chance:
                while parent[other] != other:
                    parent[other] = parent[parent[other]]
                    other = parent[other]
                # The lower number becomes the root, so one pass in order can flatten the forest.
                parent[max(root, other)] = min(root, other)
                root = min(root, other)
    keep = np.zeros(len(spins))
    for site in range(len(spins)):
        parent[site] = parent[parent[site]]
        keep[parent[site]] += field[site] * spins[site]
    for site in range(len(spins)):
        if parent[site] == site:
            keep[site] = 1.0 if _uniform(key, len(indices) + site) * (1 + math.exp(-keep[site])) < 1 else -1.0
        spins[site] *= np.int8(keep[parent[site]])
