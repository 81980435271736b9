"""Sweeps of the beta field, and what is measured on them.

A ``state`` holds ``u = -log(rate)`` and ``v = -log(1 - rate)`` for each site, which keeps full precision at
both ends. A ``model`` is the tuple of the shapes ``a`` and ``b``, the strength, and the construction's ``same``
and ``other``. ``links`` are the graph's compressed rows.
"""

import math

import numpy as np
from numpy import uint64
from numpy.random import Generator

from geomrf._jit import inlined, njit
from geomrf.geometry.lattice import Links
from geomrf.lattice.samplers.clusters import flip_clusters

_FLIP_PERIOD = 8

Model = tuple[np.ndarray, np.ndarray, float, float, float]


@inlined()
def _beta(a: float, b: float, rng: Generator) -> tuple[float, float]:
    """``u`` and ``v`` of a beta draw. A gamma draw of a small shape would underflow, so it is taken in logs."""
    odds = rng.standard_gamma(a + (a <= 1)) / rng.standard_gamma(b + (b <= 1))
    logit = math.log(odds)
    if a <= 1 or b <= 1:
        logit += (b <= 1) * rng.standard_exponential() / b - (a <= 1) * rng.standard_exponential() / a
        odds = math.exp(-abs(logit))
    least = math.log1p(min(odds, 1 / odds))
    return least + max(-logit, 0.0), least + max(logit, 0.0)


@inlined()
def _increments(state: np.ndarray, site: int, links: Links, same: float, other: float) -> tuple[float, float]:
    """What the neighbours add to a site's shapes, per unit of strength."""
    pointers, indices, weights = links
    u = v = 0.0
    for link in range(uint64(pointers[site]), uint64(pointers[site + 1])):
        u += weights[link] * state[uint64(indices[link]), 0]
        v += weights[link] * state[uint64(indices[link]), 1]
    return same * u + other * v, same * v + other * u


@njit
def _flip(state: np.ndarray, model: Model, links: Links, rng: Generator) -> None:
    """Swap rates with their complements in clusters (Brower & Tamayo 1989).

    Given the sizes of the logits, their signs are an Ising field. Strong dependence gives it a phase of low
    rates and one of high rates, between which single-site updates never travel.
    """
    a, b, strength, same, other = model
    logits, field = np.empty(len(a)), np.empty(len(a))
    for site in range(len(a)):
        logits[site] = state[site, 1] - state[site, 0]
        field[site] = (a[site] - b[site]) / 2
    key = uint64(rng.random() * 2.0**53) << uint64(11)
    flip_clusters(logits, field, links, strength * (other - same) / 2, key)
    for site in range(len(a)):
        if (logits[site] > 0) != (state[site, 1] > state[site, 0]):
            state[site, 0], state[site, 1] = state[site, 1], state[site, 0]


@njit(_nrt=False)
def _update(state: np.ndarray, model: Model, links: Links, rng: Generator) -> None:
    a, b, strength, same, other = model
    for site in range(len(a)):
        first, second = _increments(state, site, links, same, other)
        state[site, 0], state[site, 1] = _beta(a[site] + strength * first, b[site] + strength * second, rng)


@njit
def _sweep(state: np.ndarray, model: Model, links: Links, rng: Generator, number: int) -> None:
    if number % _FLIP_PERIOD == 0 and model[2] > 0:
        _flip(state, model, links, rng)
    _update(state, model, links, rng)


@njit
def record(
    state: np.ndarray, model: Model, links: Links, rng: Generator, done: int, spacing: int, out: np.ndarray
) -> None:
    """Sweep ``spacing`` times for each state of ``out``, whose axes are ``u`` and ``v``, the sites and the sweeps."""
    for number in range(out.shape[2]):
        for step in range(spacing):
            _sweep(state, model, links, rng, done + number * spacing + step)
        for site in range(len(state)):
            out[0, site, number], out[1, site, number] = state[site, 0], state[site, 1]


@inlined()
def polygammas(x: float) -> tuple[float, float]:
    """The digamma and trigamma functions, to about 1e-10."""
    first = second = 0.0
    while x < 6:
        r = 1 / x
        first, second, x = first - r, second + r * r, x + 1
    r = 1 / x
    q = r * r
    first += math.log(x) - r / 2 - q * (1 / 12 - q * (1 / 120 - q * (1 / 252 - q * (1 / 240 - q / 132))))
    second += r + q / 2 + r * q * (1 / 6 - q * (1 / 30 - q * (1 / 42 - q * (1 / 30 - q * 5 / 66))))
    return first, second


@njit(fastmath={"contract"})
def measure(
    state: np.ndarray,
    model: Model,
    links: Links,
    rng: Generator,
    done: int,
    loadings: tuple,
    period: int,
    rows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Sweep once for each of ``rows``, adding to it the gradient of the log density and the pseudo-score.

    Every ``period`` sweeps, ``sums`` gains the covariances of each site's pseudo-score given the other sites,
    and the products of the pseudo-scores of neighbours, each pair once.
    """
    a, b, strength, same, other = model
    load_a, load_b, load_strength = loadings
    pointers, indices, weights = links
    width = len(load_strength)
    scores, by_u, by_v, near = np.empty((len(a), width)), np.empty(width), np.empty(width), np.empty(width)
    for number in range(len(rows)):
        _sweep(state, model, links, rng, done + number)
        for site in range(len(a)):
            u, v = state[site, 0], state[site, 1]
            first, second = _increments(state, site, links, same, other)
            shape_a, shape_b = a[site] + strength * first, b[site] + strength * second
            mean_a, var_a = polygammas(shape_a)
            mean_b, var_b = polygammas(shape_b)
            mean_sum, var_sum = polygammas(shape_a + shape_b)
            pairs = (u * first + v * second) / 2
            for k in range(width):
                by_u[k] = load_a[site, k] + load_strength[k] * first
                by_v[k] = load_b[site, k] + load_strength[k] * second
                scores[site, k] = by_u[k] * (mean_sum - mean_a - u) + by_v[k] * (mean_sum - mean_b - v)
                rows[number, 0, k] -= load_a[site, k] * u + load_b[site, k] * v + load_strength[k] * pairs
                rows[number, 1, k] += scores[site, k]
                near[k] = 0.0
            if (done + number) % period:
                continue
            for link in range(pointers[site], pointers[site + 1]):
                if indices[link] < site:
                    for k in range(width):
                        near[k] += scores[indices[link], k]
            for j in range(width):
                shared = var_sum * (by_u[j] + by_v[j])
                left, right = var_a * by_u[j] - shared, var_b * by_v[j] - shared
                for k in range(width):
                    sums[0, j, k] += left * by_u[k] + right * by_v[k]
                    sums[1, j, k] += scores[site, j] * near[k]


@njit
def propose(
    proposal: np.ndarray, model: Model, links: Links, rng: Generator, loadings: tuple, out: np.ndarray
) -> None:
    """Draw independent betas with the shapes ``proposal`` for each row of ``out``.

    The row gains the log of the ratio of the two densities without their constants, and then its gradient.
    """
    a, b, strength, same, other = model
    load_a, load_b, load_strength = loadings
    state = np.empty((len(a), 2))
    for number in range(len(out)):
        for site in range(len(a)):
            state[site, 0], state[site, 1] = _beta(proposal[site, 0], proposal[site, 1], rng)
        for site in range(len(a)):
            u, v = state[site, 0], state[site, 1]
            first, second = _increments(state, site, links, same, other)
            pairs = (u * first + v * second) / 2
            own = (a[site] - proposal[site, 0]) * u + (b[site] - proposal[site, 1]) * v
            out[number, 0] -= own + strength * pairs
            for k in range(len(load_strength)):
                out[number, 1 + k] -= load_a[site, k] * u + load_b[site, k] * v + load_strength[k] * pairs
