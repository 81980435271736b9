"""The sampler of the models in which a replicate takes one whole surface: global, independent and common.

With missing values filled in, the data are ``loadings @ surfaces`` plus noise, whose covariance is diagonal in
the singular vectors of the loadings and the eigenvectors of the correlation. So the surfaces can be integrated
out of every other update.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from geomrf.inference.chains import Arrays
from geomrf.surfaces.chain import Moves
from geomrf.surfaces.model import effects
from geomrf.surfaces.sticks import stick_weights
from geomrf.surfaces.whole_kernels import log_label_prior, refill, relabel, relabel_collapsed, reorder

_DYNAMIC_PROPOSALS = 8


class _Loadings(NamedTuple):
    """How the surfaces in use enter the replicates, turned so that the columns are orthogonal."""

    used: np.ndarray
    #: The squared length of each column.
    sizes: np.ndarray
    #: Columns by replicates; None for the identity.
    matrix: np.ndarray | None
    #: From the columns back to the surfaces in use; None for the identity.
    turn: np.ndarray | None

    def gather(self, values: np.ndarray) -> np.ndarray:
        return values if self.matrix is None else self.matrix @ values


class WholeMoves(Moves):
    """Labels are fixed in the two Gaussian models: one for each replicate, or one for all."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        panel = self.panel
        # Any design will do for a missing cell. The station's usual one leaves the trend free to move.
        filled = panel.design + (1 - panel.observed)[..., None] * panel.station_design
        self.design = np.ascontiguousarray(np.moveaxis(filled, -1, 0))
        self.gram = np.tensordot(self.design, self.design, ((1, 2), (1, 2)))

    def start(self, chain: int) -> None:
        """Begin with many small groups, which merge more easily than large ones split."""
        super().start(chain)
        state, count = self.state, self.model.n_surfaces
        values = self.panel.detrended(state["beta"])
        values[1:] -= state["gamma"] * values[:-1]
        state["labels"] = np.arange(len(values))
        if self.model.selection != "independent":
            state["labels"] = cdist(values, self.rng.permutation(values)[:count]).argmin(axis=1)
        state["surfaces"] = np.zeros((count + self.model.dynamic, values.shape[1]))

    def iterate(self) -> None:
        """Update everything once."""
        state, grouped = self.state, self.model.selection == "global"
        values = self._filled()
        if grouped:
            self._regroup(values)
        loadings = self._loadings(state["labels"], state["gamma"])
        values = self._update_trend(values, loadings)
        loadings = self._update_covariance(values, loadings)
        self._update_surfaces(values, loadings)
        if grouped:
            self._update_labels()

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The spatial effect and the label of each cell."""
        labels = np.repeat(self.state["labels"][:, None], len(self.panel.xy), axis=1)
        return effects(labels, self.state["surfaces"], float(self.state["gamma"])), labels

    def snapshot(self) -> Arrays:
        """The surfaces, the labels and the stick lengths."""
        state = self.state
        arrays = {
            "surfaces": state["surfaces"].astype(np.float32),
            "labels": state["labels"].astype(np.int32),
        }
        arrays["lengths"] = state.get("lengths", np.empty(0)).copy()
        return {name: array[None] for name, array in arrays.items()}

    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = self.surface_factor(self.state["range"]).spectrum
        return self.state["sigma2"] * values, vectors

    def _filled(self) -> np.ndarray:
        """The detrended response, with draws in the missing cells."""
        state, missing = self.state, self.panel.observed == 0
        values = self.panel.detrended(state["beta"])
        if missing.any():
            values[missing] = self.rng.normal(self.fitted()[0][missing], np.sqrt(state["tau2"]))
            if self.model.selection == "independent" and not self.model.dynamic:
                variances, vectors = self._variances()
                refill(
                    values, self.panel.observed, vectors / (variances + state["tau2"]) @ vectors.T, self.rng
                )
        return values

    def _loadings(self, labels: np.ndarray, gamma: float) -> _Loadings:
        used, sizes = np.unique(labels, return_counts=True)
        if self.model.selection == "independent" and not self.model.dynamic:
            return _Loadings(used, sizes, None, None)
        matrix = 1.0 * (used[:, None] == labels)
        if not self.model.dynamic:
            return _Loadings(used, sizes, matrix, None)
        matrix = lfilter([1.0], [1.0, -gamma], np.vstack([matrix, gamma * np.eye(1, len(labels))]))
        matrix[np.abs(matrix) < 1e-30] = 0.0
        sizes, turn = np.linalg.eigh(matrix @ matrix.T)
        return _Loadings(np.append(used, self.model.n_surfaces), np.maximum(sizes, 0), turn.T @ matrix, turn)

    def _regroup(self, values: np.ndarray) -> None:
        state, rng, count, nu = self.state, self.rng, self.model.n_surfaces, self.model.nu
        variances, vectors = self._variances()
        turned, labels, tau2 = values @ vectors, state["labels"], float(state["tau2"])
        if self.model.dynamic:

            def weigh(labels: np.ndarray) -> float:
                loadings = self._loadings(labels, state["gamma"])
                prior = log_label_prior(np.bincount(labels, minlength=count), nu)
                return prior + _evidence(loadings.gather(turned), loadings.sizes, variances, tau2)

            density = weigh(labels)
            for _ in range(_DYNAMIC_PROPOSALS):
                proposal = labels.copy()
                proposal[rng.integers(len(labels))] = rng.integers(count)
                if self.accept((other := weigh(proposal)) - density):
                    labels, density = proposal, other
        else:
            relabel_collapsed(labels, turned, variances, tau2, count, nu, rng.random(len(labels)))
        state["labels"] = np.argsort(reorder(np.bincount(labels, minlength=count), nu, rng))[labels]

    def _update_trend(self, values: np.ndarray, loadings: _Loadings) -> np.ndarray:
        state, (variances, vectors) = self.state, self._variances()
        root = np.sqrt(variances / (state["tau2"] + np.outer(loadings.sizes, variances)))
        columns = (loadings.gather(self.design) @ vectors * root).reshape(len(self.design), -1)
        design, shrink = self.design.reshape(len(self.design), -1), self.priors.beta_std**-2
        right = design @ values.ravel() - columns @ (loadings.gather(values) @ vectors * root).ravel()
        precision = (self.gram - columns @ columns.T) / state["tau2"] + shrink * np.eye(len(design))
        change = self.normal(precision, right / state["tau2"] - shrink * state["beta"])
        state["beta"] = state["beta"] + change
        return values - (change @ design).reshape(values.shape)

    def _update_covariance(self, values: np.ndarray, loadings: _Loadings) -> _Loadings:
        state, priors, squares = self.state, self.priors, np.vdot(values, values)
        gathered, turned = loadings.gather(values), {}

        def weigh(tau2: float, sigma2: float, reach: float) -> float:
            spectrum, vectors = self.surface_factor(reach).spectrum
            if reach not in turned:
                turned[reach] = gathered @ vectors
            density = _evidence(turned[reach], loadings.sizes, sigma2 * spectrum, tau2)
            density -= (priors.tau2[0] + values.size / 2) * np.log(tau2) + (
                priors.tau2[1] + squares / 2
            ) / tau2
            return (
                density
                - priors.sigma2[0] * np.log(sigma2)
                - priors.sigma2[1] / sigma2
                + priors.range_density(reach)
            )

        # The data fix the roughness, so a longer range needs more variance; a shorter one, less noise.
        ranges = [("ridge", (0, 2 * self.model.smoothness, 1)), ("range", (0, 0, 1)), ("noise", (1, 0, 1))]
        cheap = [("tau2", (1, 0, 0)), ("sigma2", (0, 1, 0))]
        now = np.array([state["tau2"], state["sigma2"], state["range"]])
        density = weigh(*now)
        for name, direction in [ranges[0], *cheap, ranges[self.rng.integers(1, 3)], *cheap]:
            proposal = now * np.exp(self.jump(name) * np.array(direction))
            if self.accept((other := weigh(*proposal)) - density, name):
                now, density = proposal, other
            self.surface_factor(now[2])  # Keeps it in the cache.
        state["tau2"], state["sigma2"], state["range"] = now
        if self.model.dynamic:
            gamma, log_ratio = state["gamma"] + self.jump("gamma"), -np.inf
            if abs(gamma) < 1:
                moved, (variances, vectors) = self._loadings(state["labels"], gamma), self._variances()
                log_ratio = _evidence(moved.gather(values) @ vectors, moved.sizes, variances, now[0])
                log_ratio -= _evidence(turned[now[2]], loadings.sizes, variances, now[0])
            if self.accept(log_ratio, "gamma"):
                state["gamma"], loadings = gamma, moved
        return loadings

    def _update_surfaces(self, values: np.ndarray, loadings: _Loadings) -> None:
        state, (variances, vectors) = self.state, self._variances()
        noise = self.rng.standard_normal(state["surfaces"].shape)
        gain = variances / (state["tau2"] + np.outer(loadings.sizes, variances))
        drawn = (
            gain * (loadings.gather(values) @ vectors) + np.sqrt(gain * state["tau2"]) * noise[loadings.used]
        )
        turned = np.sqrt(variances) * noise
        turned[loadings.used] = drawn if loadings.turn is None else loadings.turn @ drawn
        state["surfaces"] = turned @ vectors.T

    def _update_labels(self) -> None:
        """Draw the sticks, then labels that filled-in values cannot hold back."""
        state, panel, labels = self.state, self.panel, self.state["labels"]
        counts = np.bincount(labels, minlength=self.model.n_surfaces)
        later = len(labels) - np.cumsum(counts)
        state["lengths"] = self.rng.beta(1 + counts[:-1], self.model.nu + later[:-1])
        with np.errstate(divide="ignore"):
            log_prior = np.log(stick_weights(state["lengths"]))
        residual = panel.detrended(state["beta"]) - panel.observed * self.fitted()[0]
        noise = panel.observed, float(state["gamma"]), float(state["tau2"])
        relabel(labels, state["surfaces"], log_prior, residual, *noise, self.rng.random(len(labels)))


def _evidence(turned: np.ndarray, sizes: np.ndarray, variances: np.ndarray, tau2: float) -> float:
    """How much the surfaces, integrated out, add to the log-likelihood of noise alone."""
    ratio = variances / tau2
    spread = 1 + np.outer(sizes, ratio)
    return 0.5 * float((turned * turned * (ratio / tau2) / spread - np.log(spread)).sum())
