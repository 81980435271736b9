"""Realisations of the process, given the numbers of parents and of offspring."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from geomrf._errors import InputError, check_between
from geomrf.geometry.window import Window
from geomrf.geometry.window_kernels import Region, contains_each, uniform_points
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.mixture import Mixture


def displaced(origins: np.ndarray, sigma: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One offspring of each origin."""
    return origins + rng.normal(size=origins.shape) @ np.linalg.cholesky(dispersal.matrix(sigma)).T


def offspring(
    mixture: Mixture, count: int, window: Region | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` offspring to land in the window, if there is one, and the parent of each."""
    places = []
    labels = []
    tried = 0
    landed = 0
    while landed < count:
        if tried > 10_000 * (landed + 100):
            raise InputError(
                "Almost no offspring land in the window: the dispersal is far wider than it. Check that the "
                "parameters are variances in the window's units."
            )
        parents = rng.integers(len(mixture.centres), size=min(max(count, tried), 1_000_000))
        xy = displaced(mixture.centres[parents], mixture.sigma, rng)
        kept = contains_each(window, xy) if window else np.ones(len(xy), bool)
        places.append(xy[kept])
        labels.append(parents[kept])
        tried = tried + len(xy)
        landed = landed + int(kept.sum())
    return np.concatenate(places)[:count], np.concatenate(labels)[:count]


def realisation(
    window: Window, sigma: np.ndarray, k: int, count: int, corrected: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """``k`` parents in the window and, if ``corrected``, others around it at the same density."""
    parents = window.uniform(k, rng)
    if corrected:
        around = Region.of(window.shape.buffer(5 * dispersal.deviations(sigma)[1]))
        if (expected := k * around.area / window.area) > 1e7:
            raise InputError("The dispersal is far wider than the window. Check the parameters' units.")
        others = uniform_points(around, rng.random((rng.poisson(expected), 3)))
        parents = np.concatenate([parents, others[~window.contains(others)]])
    return offspring(Mixture(parents, sigma), count, window.region, rng)


def read_params(params: Any, fitted: pd.Series | None) -> tuple[np.ndarray, float | None]:
    """sigma and k from a user's ``params``, which may hold either parameterisation or both."""
    groups = (dispersal.NAMES[:3], dispersal.NAMES[3:])
    expected = "sigma11, sigma22 and sigma12, or gamma, phi and psi"
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError(f"params must be a dict or a Series with the keys {expected}, and k.")
    given = {name: check_between(f"params[{name!r}]", value, -np.inf) for name, value in params.items()}
    whole = [group for group in groups if set(group) <= set(given)]
    if not whole or set(given) - {"k"}.union(*whole):
        raise InputError(f"params must have the keys {expected}, and may have k; got {list(given)}.")
    if len(whole) == 2 and fitted is not None:  # An edited copy of params_ means what was edited.
        whole = [group for group in groups if any(given[name] != fitted[name] for name in group)] or whole[:1]
    sigmas = [_sigma(group, given) for group in whole]
    # Posterior means of the two parameterisations differ a little.
    ratios = np.linalg.eigvals(np.linalg.solve(*dispersal.matrix(np.array([sigmas[0], sigmas[-1]])))).real
    if np.abs(np.log(ratios)).max() > 0.35:
        raise InputError(f"The two parameterisations in params disagree. Give only {expected}.")
    return sigmas[0], check_between("params['k']", given["k"], 0.5, 1e7) if "k" in given else None


def _sigma(names: tuple[str, ...], given: dict[str, float]) -> np.ndarray:
    a, b, c = (given[name] for name in names)
    if names[0] == "gamma":
        if a < 1 or c <= 0:
            raise InputError(f"gamma must be at least 1 and psi positive; got {a:g} and {c:g}.")
        return dispersal.from_ellipse(a, b, c)
    if a <= 0 or a * b <= c * c:
        raise InputError("sigma11 and sigma22 must be positive, and sigma12 squared below their product.")
    return np.array([a, b, c])
