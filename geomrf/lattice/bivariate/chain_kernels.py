"""Gibbs sweeps and cluster updates of an `Energy`. ``values`` has a row per site: its spin and its Gaussian."""

import math
from typing import Any

import numpy as np
from numpy import uint64

from geomrf._jit import njit
from geomrf.lattice import vector_math


@njit(fastmath={"contract"})
def sweep(
    values: np.ndarray,
    field: np.ndarray,
    free: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    couplings: np.ndarray,
    memory: float,
    broad: tuple[np.ndarray, np.ndarray, float],
    loadings: np.ndarray,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each pair of keys a sweep, and a row of ``out``: the four quadratics, then those watched.

    A site's two values are drawn together. Given the neighbours, the spin and the Gaussian's residual about
    its conditional mean are independent, so the spin is drawn with the Gaussian integrated out, and the
    residual keeps the share ``memory`` of itself. Values that are not ``free`` are zero.

    Unless it is empty, ``broad`` is a pattern of the Gaussians with unit variance, and the slopes by the state
    and the constant of the pull along it. Each sweep begins by drawing that pattern's share afresh.
    """
    pointers, indices, weights = links
    among_spins, among_gaussians, link = couplings[0], couplings[1], couplings[3]
    count, spread = uint64(len(values)), math.sqrt(1 - memory**2)
    threshold, noise = np.empty(count, np.float32), np.empty(count, np.float32)
    for number in range(len(keys)):
        spin_key, gaussian_key = keys[number, 0], keys[number, 1]
        if len(broad[0]):
            step = broad[2] + _dot(values.ravel(), broad[1]) + vector_math.normal(gaussian_key, count)
            for site in range(count):
                values[site, 1] += step * broad[0][site]
        for site in range(count):
            threshold[site] = vector_math.logistic(spin_key, site)
        for site in range(count):
            noise[site] = vector_math.normal(gaussian_key, site)
        spin_pairs = gaussian_pairs = squares = cross = 0.0
        for site in range(count):
            # The neighbours just updated are added last, so that less work has to wait for them.
            begin, end = uint64(pointers[site]), uint64(pointers[site + uint64(1)])
            spins = gaussians = spins_before = gaussians_before = 0.0
            for place in range(begin, end):
                other = uint64(indices[place])
                if other < site:
                    spins_before += weights[place] * values[other, 0]
                    gaussians_before += weights[place] * values[other, 1]
                else:
                    spins += weights[place] * values[other, 0]
                    gaussians += weights[place] * values[other, 1]
            spin_free, gaussian_free = np.float64(free[site, 0]), np.float64(free[site, 1])
            mean = field[site, 1] + among_gaussians * gaussians + among_gaussians * gaussians_before
            pull = field[site, 0] + among_spins * spins - threshold[site] / 2 + among_spins * spins_before
            spin = math.copysign(spin_free, pull + link * gaussian_free * mean)
            kept = memory * (values[site, 1] - link * values[site, 0]) + spread * noise[site]
            gaussian = (kept + (1 - memory) * mean + link * spin) * gaussian_free
            values[site, 0], values[site, 1] = spin, gaussian
            spin_pairs += spin * spins_before
            gaussian_pairs += gaussian * gaussians_before
            squares += gaussian * gaussian
            cross += spin * gaussian
        out[number, 0], out[number, 1], out[number, 2], out[number, 3] = (
            spin_pairs,
            gaussian_pairs,
            squares,
            cross,
        )
        for k in range(len(loadings)):
            out[number, 4 + k] = _dot(values.ravel(), loadings[k])


@njit(fastmath={"contract", "reassoc"})
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@njit
def flip_clusters(
    values: np.ndarray,
    field: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    couplings: np.ndarray,
    keys: np.ndarray,
) -> None:
    """Swendsen and Wang's update of the signs of both layers together, given their sizes. It takes four keys."""
    pointers, indices, weights = links
    flat, pulls = values.ravel(), field.ravel()
    parent = np.arange(len(flat))
    for site in range(len(values)):
        strength = couplings[3] * values[site, 0] * values[site, 1]
        _bond(parent, 2 * site, 2 * site + 1, strength, keys[2], site)
        for place in range(np.int64(pointers[site]), np.int64(pointers[site + 1])):
            other = np.int64(indices[place])
            for layer in range(2 if other < site else 0):
                strength = couplings[layer] * weights[place] * values[site, layer] * values[other, layer]
                _bond(parent, 2 * site + layer, 2 * other + layer, strength, keys[layer], place)
    keep = np.zeros(len(flat))
    for node in range(len(flat)):
        parent[node] = parent[parent[node]]
        keep[parent[node]] += 2 * pulls[node] * flat[node]
    for node in range(len(flat)):
        if parent[node] == node:
            keep[node] = 1.0 if vector_math.logistic(keys[3], uint64(node)) < keep[node] else -1.0
        flat[node] *= keep[parent[node]]


@njit(_nrt=False)
def _bond(parent: np.ndarray, one: int, other: int, strength: float, key: Any, counter: int) -> None:
    if strength > 0 and vector_math.uniform(key, uint64(counter)) > vector_math.exp(
        np.float32(-2 * strength)
    ):
        while parent[one] != one:
            parent[one] = parent[parent[one]]
            one = parent[one]
        while parent[other] != other:
            parent[other] = parent[parent[other]]
            other = parent[other]
        # The lower number becomes the root, so one pass in order can flatten the forest.
        parent[max(one, other)] = min(one, other)
