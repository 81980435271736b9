"""Realisations of the process, given the numbers of parents and of points."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from geomrf._errors import InputError, check_between
from geomrf.geometry.window import Window
from geomrf.geometry.window_kernels import Region, contains_each, uniform_points
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.extension import DENSITY, Extension
from geomrf.points.cluster.mixture import Mixture
from geomrf.points.options import Params
from geomrf.points.trend_kernels import covariates_at

#: The label of a point without a parent.
NO_PARENT = -1
# How far outside the window parents lie, in scales of the dispersal. Of a t's offspring 1% go further.
_NORMAL_MARGIN = 5.0
_T_MARGIN = 14.0
_MOST_PARENTS = 1e7
_MOST_PROPOSED = 1_000_000  # At once.
_LEAST_YIELD = 1e-4
# Posterior means of the two parameterisations differ a little: by up to this, as a log ratio of variances.
_DISAGREEMENT = 0.35


class Parameters(NamedTuple):
    """The process in the plane."""

    sigma: np.ndarray
    #: The number of parents in the window; None if it is left to the fit.
    k: float | None
    #: The background's share of the points.
    background: float = 0.0
    #: The trend's coefficients, in the user's units.
    coefficients: np.ndarray = np.zeros(0)


def displaced(
    origins: np.ndarray, sigma: np.ndarray, rng: np.random.Generator, heavy_tailed: bool = False
) -> np.ndarray:
    """One offspring of each origin."""
    offsets = rng.normal(size=origins.shape) @ np.linalg.cholesky(dispersal.matrix(sigma)).T
    return origins + (
        offsets / np.sqrt(rng.standard_exponential((len(origins), 1))) if heavy_tailed else offsets
    )


def offspring(
    mixture: Mixture, count: int, window: Region | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The first ``count`` points to land in the window, if there is one, and the parent of each."""
    places = []
    labels = []
    tried = 0
    landed = 0
    extension = mixture.extension
    while landed < count:
        if _LEAST_YIELD * tried > landed + 100:
            raise InputError(
                "Almost no offspring land in the window: the dispersal is far wider than it, or the trend far "
                "too steep. Check that the parameters are variances and coefficients in the data's units."
            )
        parents = rng.integers(len(mixture.centres), size=min(max(count, tried), _MOST_PROPOSED))
        xy = displaced(mixture.centres[parents], mixture.sigma, rng, mixture.heavy_tailed)
        kept = np.ones(len(xy), bool)
        if extension is not None and window is not None:
            background = extension.background[DENSITY] * window.area
            orphans = rng.random(len(xy)) < background / (background + len(mixture.centres))
            xy[orphans] = uniform_points(window, rng.random((orphans.sum(), 3)))
            parents[orphans] = NO_PARENT
            log_trend = covariates_at(extension.grid, xy) @ extension.beta
            kept = log_trend - np.max(extension.grid.matrix @ extension.beta) >= -rng.standard_exponential(
                len(xy)
            )
        if window is not None:
            kept &= contains_each(window, xy)
        places.append(xy[kept])
        labels.append(parents[kept])
        tried += len(xy)
        landed += int(kept.sum())
    return np.concatenate(places)[:count], np.concatenate(labels)[:count]


@dataclass(frozen=True, eq=False)
class Simulator:
    """Patterns in one window, each with new parents."""

    window: Window
    #: Whether parents also lie around the window, at the same density.
    corrected: bool
    #: In the plane, and the matrix that standardises the user's coefficients.
    extension: Extension | None = None
    from_user: np.ndarray | None = None
    _domains: dict[float, Region] = field(default_factory=dict)

    def pattern(
        self, parameters: Parameters, k: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """``count`` points of ``k`` parents in the window, and the parent of each."""
        window = self.window
        parents = window.uniform(k, rng)
        if self.corrected:
            domain = self._domain(parameters.sigma)
            if (expected := k * domain.area / window.area) > _MOST_PARENTS:
                raise InputError("The dispersal is far wider than the window. Check the parameters' units.")
            others = uniform_points(domain, rng.random((rng.poisson(expected), 3)))
            parents = np.concatenate([parents, others[~window.contains(others)]])
        extension = self.extension
        if extension is not None:
            odds = parameters.background / (1 - parameters.background)
            extension = extension.at(self.from_user @ parameters.coefficients, odds * k / window.area)
        return offspring(Mixture(parents, parameters.sigma, extension), count, window.region, rng)

    def _domain(self, sigma: np.ndarray) -> Region:
        """The window with a margin, which is rounded up so that a few serve all the draws of a posterior."""
        heavy_tailed = self.extension is not None and self.extension.heavy_tailed
        needed = (_T_MARGIN if heavy_tailed else _NORMAL_MARGIN) * dispersal.deviations(sigma)[1]
        margin = float(2 ** (np.ceil(2 * np.log2(needed)) / 2))
        if margin not in self._domains:
            self._domains[margin] = Region.of(
                self.window.shape.simplify(margin / 20).buffer(margin, quad_segs=4)
            )
        return self._domains[margin]


def read_params(params: Params, fitted: pd.Series | None, further: Sequence[str] = ()) -> Parameters:
    """A user's ``params``, which may hold either parameterisation or both.

    ``further`` names the model's other parameters: "background", if it has one, and then the coefficients.
    """
    groups = (dispersal.NAMES[:3], dispersal.NAMES[3:])
    expected = "sigma11, sigma22 and sigma12, or gamma, phi and psi" + "".join(
        f", and {name}" for name in further
    )
    if not isinstance(params, Mapping | pd.Series):
        raise TypeError(f"params must be a dict or a Series with the keys {expected}, and k.")
    given = {name: check_between(f"params[{name!r}]", value, -np.inf) for name, value in params.items()}
    whole = [group for group in groups if set(group) <= set(given)]
    if not whole or set(given) - {"k"}.union(*whole) != set(further):
        raise InputError(f"params must have the keys {expected}, and may have k; got {list(given)}.")
    if len(whole) == 2 and fitted is not None:  # An edited copy of params_ means what was edited.
        whole = [group for group in groups if any(given[name] != fitted[name] for name in group)] or whole[:1]
    sigmas = [_sigma(group, given) for group in whole]
    ratios = np.linalg.eigvals(np.linalg.solve(*dispersal.matrix(np.array([sigmas[0], sigmas[-1]])))).real
    if np.abs(np.log(ratios)).max() > _DISAGREEMENT:
        raise InputError(f"The two parameterisations in params disagree. Give only {expected}.")
    k = check_between("params['k']", given["k"], 0.5, _MOST_PARENTS) if "k" in given else None
    background = given.get("background", 0.0)
    if not 0 <= background < 1:
        raise InputError(
            f"params['background'] is a share of the points, from 0 to below 1; got {background:g}."
        )
    return Parameters(
        sigmas[0], k, background, np.array([given[name] for name in further if name != "background"])
    )


def _sigma(names: tuple[str, ...], given: dict[str, float]) -> np.ndarray:
    values = [given[name] for name in names]
    if names[0] == "gamma":
        gamma, phi, psi = values
        if gamma < 1 or psi <= 0:
            raise InputError(f"gamma must be at least 1 and psi positive; got {gamma:g} and {psi:g}.")
        return dispersal.from_ellipse(gamma, phi, psi)
    sigma11, sigma22, sigma12 = values
    if sigma11 <= 0 or sigma11 * sigma22 <= sigma12**2:
        raise InputError("sigma11 and sigma22 must be positive, and sigma12 squared below their product.")
    return np.array(values)
