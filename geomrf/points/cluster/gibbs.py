"""The updates within a model: allocations, then the centres and the dispersal given those.

Centres and dispersal are proposed from the conjugate conditionals of the plain mixture. With the edge ignored
that is a Gibbs step, but for a centre that leaves the window. With it corrected, the mass in the window enters
the acceptance ratio, and a random walk follows, since the conjugate proposal misses where much is cut off.
"""

import math

import numpy as np

from geomrf._jit import njit
from geomrf.points.cluster.extension import Extension, background_mass, parent_masses
from geomrf.points.cluster.kernel_sums import (
    FAST,
    UNDERFLOW,
    Kernel,
    PointGrid,
    cells,
    exponent,
    height_at,
    nearest,
)
from geomrf.points.cluster.model import (
    CENTER,
    DISPERSAL,
    INSIDE,
    MASS,
    PRIOR_DEGREES,
    Model,
    copy_row,
    offset,
    place,
    totals,
    uniform_parent,
)


@njit(fastmath=FAST)
def allocate(
    points: PointGrid,
    kernel: Kernel,
    parents: np.ndarray,
    total: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    extension: Extension | None,
    rng: np.random.Generator,
) -> None:
    """Draw each point's parent: the one whose kernel uses up a uniform share of the point's sum.

    ``weights`` multiply the precision of each point's offset. They are 1 under a normal dispersal, the latent
    factor under a t, and 0 for a background point, whose label then means nothing.
    """
    xs = points.x
    ys = points.y
    starts = points.starts
    left_over = np.empty(len(total))
    for j in range(len(total)):
        left_over[j] = (1 - rng.random()) * total[j]
    for i in range(len(parents)):
        x, y = parents[i, 0], parents[i, 1]
        bottom, top, left, right = cells(points, kernel, x, y)
        for row in range(bottom, top):
            for j in range(starts[row, left], starts[row, right]):
                labels[j] = i if left_over[j] > 0 else labels[j]
                left_over[j] -= height_at(kernel, xs[j] - x, ys[j] - y)
    for j in range(len(total)):
        if total[j] < UNDERFLOW:  # Every kernel has underflowed, and the nearest is all but certain.
            labels[j] = nearest(kernel, parents, xs[j], ys[j], len(parents))
    if extension is not None:
        for j in range(len(total)):
            weights[j] = 1.0
            if kernel.floor > 0 and left_over[j] > 0:
                weights[j] = 0.0
                labels[j] = 0
            elif extension.heavy_tailed:
                half_square = exponent(kernel, xs[j] - parents[labels[j], 0], ys[j] - parents[labels[j], 1])
                weights[j] = (rng.standard_exponential() + rng.standard_exponential()) / (1 + half_square)


@njit
def update_centres(
    model: Model,
    points: PointGrid,
    kernel: Kernel,
    sigma: np.ndarray,
    parents: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    move_counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move every parent, given its offspring."""
    sums = np.zeros((len(parents), 3))
    new = np.empty((1, 4))
    for j in range(len(labels)):
        sums[labels[j], 0] += weights[j] * points.x[j]
        sums[labels[j], 1] += weights[j] * points.y[j]
        sums[labels[j], 2] += weights[j]
    mass, k = totals(model, parents)
    for i in range(len(parents)):
        size = sums[i, 2]
        divisor = size if size > 0 else 1.0
        mean_x, mean_y = sums[i, 0] / divisor, sums[i, 1] / divisor
        for walk in range(1 + model.corrected):
            dx, dy = offset(sigma, (1 + walk) / math.sqrt(divisor), rng)
            x = mean_x + dx
            y = mean_y + dy
            log_ratio = 0.0
            if walk:
                x, y = parents[i, 0] + dx, parents[i, 1] + dy
                before = exponent(kernel, parents[i, 0] - mean_x, parents[i, 1] - mean_y)
                log_ratio = size * (before - exponent(kernel, x - mean_x, y - mean_y))
            elif size == 0:
                x, y = uniform_parent(model.domain, rng)
            move_counts[CENTER, 0] += 1
            if not place(model, sigma, x, y, new, 0):
                continue
            if model.corrected:
                new_mass = mass + new[0, MASS] - parents[i, MASS]
                new_k = k + int(new[0, INSIDE] - parents[i, INSIDE])
                log_ratio += (
                    model.log_prior[new_k] - model.log_prior[k] - len(labels) * math.log(new_mass / mass)
                )
                if not log_ratio > -rng.standard_exponential():
                    continue
                mass = new_mass
                k = new_k
            copy_row(new, 0, parents, i)
            move_counts[CENTER, 1] += 1


@njit
def update_dispersal(
    model: Model,
    points: PointGrid,
    sigma: np.ndarray,
    parents: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    move_counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Change ``sigma``, and the parents' masses with it, given the offsets of the offspring."""
    n = len(labels)
    scatter = np.zeros(3)
    scatter[0] = scatter[1] = PRIOR_DEGREES * model.variance
    degrees = PRIOR_DEGREES
    for j in range(n):
        dx, dy = points.x[j] - parents[labels[j], 0], points.y[j] - parents[labels[j], 1]
        scatter[0] += weights[j] * dx * dx
        scatter[1] += weights[j] * dy * dy
        scatter[2] += weights[j] * dx * dy
        degrees += weights[j] > 0
    new = np.empty(3)
    for walk in range(1 + model.corrected):
        log_ratio = 0.0
        if walk:
            _random_walk(sigma, 1.2 / math.sqrt(degrees), model.isotropic, new, rng)
            log_ratio = _log_conditional(new, scatter, degrees) - _log_conditional(sigma, scatter, degrees)
        else:
            _inverse_wishart(scatter, degrees, model.isotropic, new, rng)
        move_counts[DISPERSAL, 0] += 1
        if model.corrected:
            kept = parent_masses(model.extension, model.edges, new, parents)
            log_ratio -= n * math.log(
                (kept.sum() + background_mass(model.extension)) / totals(model, parents)[0]
            )
            if not (log_ratio > -rng.standard_exponential() and new[0] + new[1] < model.largest_trace):
                continue
            for i in range(len(parents)):
                parents[i, MASS] = kept[i]
        sigma[0] = new[0]
        sigma[1] = new[1]
        sigma[2] = new[2]
        move_counts[DISPERSAL, 1] += 1


@njit
def _log_conditional(sigma: np.ndarray, scatter: np.ndarray, degrees: float) -> float:
    """The conjugate conditional, against the invariant measure under which `_random_walk` is symmetric."""
    det = sigma[0] * sigma[1] - sigma[2] ** 2
    trace = (scatter[0] * sigma[1] + scatter[1] * sigma[0] - 2 * scatter[2] * sigma[2]) / det
    return -0.5 * (degrees * math.log(det) + trace)


@njit
def _congruence(outer: np.ndarray, m11: float, m22: float, m12: float, out: np.ndarray) -> None:
    """L M L', where L is the Cholesky factor of ``outer``."""
    a = math.sqrt(outer[0])
    b = outer[2] / a
    c = math.sqrt(outer[1] - b * b)
    out[0] = a * a * m11
    out[1] = b * b * m11 + 2 * b * c * m12 + c * c * m22
    out[2] = a * (b * m11 + c * m12)


@njit
def _inverse_wishart(
    scatter: np.ndarray, degrees: float, isotropic: bool, out: np.ndarray, rng: np.random.Generator
) -> None:
    if isotropic:
        out[0] = out[1] = (scatter[0] + scatter[1]) / (2 * rng.standard_gamma(degrees))
        out[2] = 0.0
        return
    # The inverse of Bartlett's standard Wishart matrix.
    first = 2 * rng.standard_gamma(degrees / 2)
    second = 2 * rng.standard_gamma((degrees - 1) / 2)
    shear = rng.standard_normal() / math.sqrt(first)
    _congruence(scatter, 1 / first + shear**2 / second, 1 / second, -shear / second, out)


@njit
def _random_walk(
    sigma: np.ndarray, step: float, isotropic: bool, out: np.ndarray, rng: np.random.Generator
) -> None:
    """L exp(S) L' for a small symmetric S whose law is the same in every direction."""
    scale = math.exp(step * rng.standard_normal())
    if isotropic:
        out[0] = sigma[0] * scale
        out[1] = sigma[0] * scale
        out[2] = 0.0
        return
    p = step * rng.standard_normal()
    q = step * rng.standard_normal()
    radius = math.sqrt(p * p + q * q) + 1e-300
    even = scale * math.cosh(radius)
    odd = scale * math.sinh(radius) / radius
    _congruence(sigma, even + odd * p, even - odd * p, odd * q, out)
