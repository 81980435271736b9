"""What the samplers of all four selections share."""

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from geomrf.surfaces.dirichlet.model import Model
from geomrf.surfaces.dirichlet.surface_kernels import spatial_effects
from geomrf.surfaces.kriging.correlation import correlation_by_range
from geomrf.surfaces.stations.chain import State, Updates
from geomrf.surfaces.stations.panel import Panel

#: The main surfaces are the fewest that together hold this share of the observations.
MAIN_SHARE = 0.95
#: Chains start within a factor e of these values, in standard units.
_TYPICAL = {"tau2": 0.1, "sigma2": 1.0, "range": 0.6}
_START_GAMMA = (0.1, 0.6)
#: Keeps the first least-squares fit regular.
_RIDGE = 1e-6


class DirichletUpdates(Updates):
    """The state holds ``beta``, the other parameters, ``surfaces`` and ``labels``."""

    def __init__(
        self,
        model: Model,
        panel: Panel,
        state: State,
        rng: np.random.Generator,
        fixed: Mapping[str, float] = MappingProxyType({}),
    ) -> None:
        super().__init__(state, rng, fixed)
        self.model = model
        self.priors = model.priors
        self.surface_correlation = correlation_by_range(panel.xy, model.smoothness)
        self.use(panel)

    def use(self, panel: Panel) -> None:
        """Take these data. Censored values are imputed in a copy that belongs to this chain."""
        self.limits = panel.y.flat[panel.censored]
        self.panel = replace(panel, y=panel.y.copy()) if len(panel.censored) else panel

    def start(self, chain: int) -> None:
        """Start the coefficients and the parameters that all selections have."""
        state = self.state
        panel = self.panel
        factors = np.exp(self.rng.uniform(-1, 1, len(_TYPICAL)))
        state["beta"] = np.linalg.solve(
            panel.gram + _RIDGE * np.eye(len(panel.gram)), panel.rows.T @ panel.y.ravel()
        )
        state.update(
            {name: value * factor for (name, value), factor in zip(_TYPICAL.items(), factors, strict=True)}
        )
        state["gamma"] = self.rng.uniform(*_START_GAMMA) if self.model.dynamic else 0.0
        state.update(self.fixed)

    def iterate(self) -> None:
        """Impute any censored values, then update the rest."""
        if len(self.limits):
            mean, log_chance = self._censored_chances()
            below = ndtri_exp(log_chance - self.rng.standard_exponential(len(mean)))
            self.panel.y.flat[self.panel.censored] = mean + np.sqrt(self.state["tau2"]) * below
        self.update_given_values()

    def update_given_values(self) -> None:
        """Make one transition, with censored values taken as observed."""
        raise NotImplementedError

    def cell_labels(self) -> np.ndarray:
        """The label of each cell."""
        raise NotImplementedError

    def effects(self, gamma: float | None = None) -> np.ndarray:
        """The spatial effect theta in each cell, by default under the present ``gamma``."""
        gamma = self.state["gamma"] if gamma is None else gamma
        return spatial_effects(self.cell_labels(), self.state["surfaces"], float(gamma))

    def residuals(self, gamma: float | None = None) -> np.ndarray:
        """The noise in each observed cell, and zero in the others."""
        return self.panel.detrended(self.state["beta"]) - self.panel.observed * self.effects(gamma)

    def innovations(self) -> np.ndarray:
        """The detrended response less its autoregression: a rough view of the chosen surfaces."""
        values = self.panel.detrended(self.state["beta"])
        values[1:] -= self.state["gamma"] * values[:-1]
        return values

    def summaries(self) -> dict[str, ArrayLike]:
        """The parameters, and quantities that do not depend on the numbering of the surfaces."""
        state = self.state
        seen = self.panel.observed > 0
        exact = seen.copy()
        exact.flat[self.panel.censored] = False
        squares = (self.residuals()[exact] ** 2).sum()
        loglik = -0.5 * (squares / state["tau2"] + exact.sum() * np.log(2 * np.pi * state["tau2"]))
        if len(self.limits):
            loglik += self._censored_chances()[1].sum()
        counts = np.bincount(self.cell_labels()[seen], minlength=self.model.n_surfaces)
        return {
            **{name: state[name] for name in ("beta", *self.model.parameters)},
            "loglik": loglik,
            "n_surfaces": np.count_nonzero(counts),
            "n_main": 1 + np.searchsorted(np.cumsum(np.sort(counts)[::-1]), MAIN_SHARE * seen.sum()),
            "last_share": counts[-1] / seen.sum(),
        }

    def _censored_chances(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of each censored value, and its log probability of lying below its limit."""
        cells = self.panel.censored
        mean = self.panel.rows[cells] @ self.state["beta"] + self.effects().flat[cells]
        return mean, log_ndtr((self.limits - mean) / np.sqrt(self.state["tau2"]))
