"""The sampler of the models in which a replicate takes one whole surface: global, independent and common.

With missing values filled in, the data are ``loadings @ surfaces`` plus noise, whose covariance is diagonal in
the singular vectors of the loadings and the eigenvectors of the correlation. So the surfaces can be integrated
out of every other update.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from geomrf.inference.chains import Arrays
from geomrf.surfaces.dirichlet.sticks import stick_weights
from geomrf.surfaces.dirichlet.updates import DirichletUpdates
from geomrf.surfaces.dirichlet.whole_kernels import (
    impute_missing,
    log_label_prior,
    reorder,
    update_labels,
    update_labels_collapsed,
)
from geomrf.surfaces.kriging.correlation import Correlation, cached, draw_canonical

#: A dynamic model's labels are tied together, so an iteration proposes so many single changes.
_DYNAMIC_PROPOSALS = 8
#: Smaller loadings are dropped, as they would lead to slow subnormal numbers.
_NEGLIGIBLE_LOADING = 1e-30


class _Loadings(NamedTuple):
    """How the surfaces in use enter the replicates, rotated so that the columns are orthogonal."""

    used: np.ndarray
    #: The squared length of each column.
    sizes: np.ndarray
    #: Columns by replicates; None for the identity.
    matrix: np.ndarray | None
    #: From the columns back to the surfaces in use; None for the identity.
    rotation: np.ndarray | None

    def project(self, values: np.ndarray) -> np.ndarray:
        """The inner product of each column with the replicates."""
        return values if self.matrix is None else self.matrix @ values


class WholeUpdates(DirichletUpdates):
    """Labels are fixed in the two Gaussian models: one for each replicate, or one for all."""

    def start(self, chain: int) -> None:
        """Begin with many small groups, which merge more easily than large ones split."""
        super().start(chain)
        count = self.model.n_surfaces
        values = self.innovations()
        if self.model.selection == "independent":
            self.state["labels"] = np.arange(len(values))
        else:
            self.state["labels"] = cdist(values, self.rng.permutation(values)[:count]).argmin(axis=1)
        self.state["surfaces"] = np.zeros((count + self.model.dynamic, values.shape[1]))

    def update_given_values(self) -> None:
        """Update everything once."""
        values = self._completed()
        if self.model.is_mixture:
            self._update_labels_collapsed(values)
        loadings = self._loadings(self.state["labels"], self.state["gamma"])
        values = self._update_trend(values, loadings)
        self._update_covariance(values, loadings)
        if self.model.dynamic and self.is_free("gamma"):
            loadings = self._update_gamma(values, loadings)
        self._update_surfaces(values, loadings)
        if self.model.is_mixture:
            self._update_labels()

    def cell_labels(self) -> np.ndarray:
        """The label of each cell."""
        return np.repeat(self.state["labels"][:, None], len(self.panel.xy), axis=1)

    def snapshot(self) -> Arrays:
        """The surfaces, the labels and the stick lengths."""
        state = self.state
        return {
            "surfaces": state["surfaces"][None].astype(np.float32),
            "labels": state["labels"][None].astype(np.int32),
            "lengths": state.get("lengths", np.empty(0))[None].copy(),
        }

    @cached
    def _filled_gram(self) -> np.ndarray:
        return np.tensordot(self.panel.filled_design, self.panel.filled_design, ((1, 2), (1, 2)))

    @property
    def _has_own_surfaces(self) -> bool:
        return self.model.selection == "independent" and not self.model.dynamic

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of a surface's covariance."""
        eigenvalues, vectors = self.surface_correlation(self.state["range"]).spectrum
        return self.state["sigma2"] * eigenvalues, vectors

    def _completed(self) -> np.ndarray:
        """The detrended response, with draws in the missing cells."""
        tau2 = self.state["tau2"]
        missing = self.panel.observed == 0
        values = self.panel.detrended(self.state["beta"])
        if missing.any():
            values[missing] = self.rng.normal(self.effects()[missing], np.sqrt(tau2))
            if self._has_own_surfaces:
                variances, vectors = self._spectrum()
                impute_missing(
                    values, self.panel.observed, vectors / (variances + tau2) @ vectors.T, self.rng
                )
        return values

    def _loadings(self, labels: np.ndarray, gamma: float) -> _Loadings:
        used, sizes = np.unique(labels, return_counts=True)
        if self._has_own_surfaces:
            return _Loadings(used, sizes, None, None)
        matrix = 1.0 * (used[:, None] == labels)
        if not self.model.dynamic:
            return _Loadings(used, sizes, matrix, None)
        initial_state = gamma * np.eye(1, len(labels))
        matrix = lfilter([1.0], [1.0, -gamma], np.vstack([matrix, initial_state]))
        matrix[np.abs(matrix) < _NEGLIGIBLE_LOADING] = 0.0
        sizes, rotation = np.linalg.eigh(matrix @ matrix.T)
        return _Loadings(
            np.append(used, self.model.n_surfaces), np.maximum(sizes, 0), rotation.T @ matrix, rotation
        )

    def _update_labels_collapsed(self, values: np.ndarray) -> None:
        """Update the labels, then the surfaces' order, with surfaces and sticks integrated out."""
        state = self.state
        rng = self.rng
        count = self.model.n_surfaces
        nu = self.model.nu
        tau2 = float(state["tau2"])
        variances, vectors = self._spectrum()
        rotated = values @ vectors
        labels = state["labels"]

        def log_posterior(labels: np.ndarray) -> float:
            loadings = self._loadings(labels, state["gamma"])
            prior = log_label_prior(np.bincount(labels, minlength=count), nu)
            return prior + _log_bayes_factor(loadings.project(rotated), loadings.sizes, variances, tau2)

        if self.model.dynamic:
            density = log_posterior(labels)
            for _ in range(_DYNAMIC_PROPOSALS):
                proposal = labels.copy()
                proposal[rng.integers(len(labels))] = rng.integers(count)
                proposed = log_posterior(proposal)
                if self.accept(proposed - density):
                    labels = proposal
                    density = proposed
        else:
            update_labels_collapsed(labels, rotated, variances, tau2, count, nu, rng.random(len(labels)))
        state["labels"] = np.argsort(reorder(np.bincount(labels, minlength=count), nu, rng))[labels]

    def _update_trend(self, values: np.ndarray, loadings: _Loadings) -> np.ndarray:
        """Draw the coefficients by generalised least squares, and return the values under them."""
        state = self.state
        tau2 = state["tau2"]
        variances, vectors = self._spectrum()
        # By Woodbury's identity, the precision is that of the noise less what the surfaces explain.
        shrinkage = np.sqrt(variances / (tau2 + np.outer(loadings.sizes, variances)))
        design = self.panel.filled_design.reshape(len(state["beta"]), -1)
        explained_design = (loadings.project(self.panel.filled_design) @ vectors * shrinkage).reshape(
            len(design), -1
        )
        explained_values = (loadings.project(values) @ vectors * shrinkage).ravel()
        prior_precision = self.priors.beta_std**-2
        precision = (self._filled_gram - explained_design @ explained_design.T) / tau2
        information = (design @ values.ravel() - explained_design @ explained_values) / tau2
        change = draw_canonical(
            precision + prior_precision * np.eye(len(design)),
            information - prior_precision * state["beta"],
            self.rng,
        )
        state["beta"] = state["beta"] + change
        return values - (change @ design).reshape(values.shape)

    def _update_covariance(self, values: np.ndarray, loadings: _Loadings) -> None:
        priors = self.priors
        squares = np.vdot(values, values)
        projected = loadings.project(values)
        by_range: dict[float, tuple[Correlation, np.ndarray]] = {}

        def log_posterior(tau2: float, sigma2: float, range_: float) -> float:
            if range_ not in by_range:
                correlation = self.surface_correlation(range_)
                by_range[range_] = (correlation, projected @ correlation.spectrum[1])
            correlation, rotated = by_range[range_]
            density = _log_bayes_factor(rotated, loadings.sizes, sigma2 * correlation.spectrum[0], tau2)
            density -= (priors.tau2[0] + values.size / 2) * np.log(tau2) + (
                priors.tau2[1] + squares / 2
            ) / tau2
            density -= priors.sigma2[0] * np.log(sigma2)
            density -= priors.sigma2[1] / sigma2
            return density + priors.range_density(range_)

        # Directions in the logarithms. The data fix the roughness, so a longer range needs more variance, or
        # more noise. A new range is dear, so each iteration tries two of the three.
        names = ("tau2", "sigma2", "range")
        ridge = ("ridge", (0, 2 * self.model.smoothness, 1))
        other = [("range", (0, 0, 1)), ("noise", (1, 0, 1))][self.rng.integers(2)]
        variances = [("tau2", (1, 0, 0)), ("sigma2", (0, 1, 0))]
        moves = [
            (name, direction)
            for name, direction in (ridge, *variances, other, *variances)
            if self.is_free(*compress(names, direction))
        ]
        end = self.walk(log_posterior, np.array([self.state[name] for name in names]), moves)
        self.state.update(zip(names, end, strict=True))

    def _update_gamma(self, values: np.ndarray, loadings: _Loadings) -> _Loadings:
        state = self.state
        variances, vectors = self._spectrum()

        def log_likelihood(loadings: _Loadings) -> float:
            return _log_bayes_factor(
                loadings.project(values) @ vectors, loadings.sizes, variances, state["tau2"]
            )

        gamma = state["gamma"] + self.random_step("gamma")
        proposed = self._loadings(state["labels"], gamma) if abs(gamma) < 1 else loadings
        if self.accept(
            log_likelihood(proposed) - log_likelihood(loadings) if abs(gamma) < 1 else -np.inf, "gamma"
        ):
            state["gamma"] = gamma
            return proposed
        return loadings

    def _update_surfaces(self, values: np.ndarray, loadings: _Loadings) -> None:
        state = self.state
        variances, vectors = self._spectrum()
        noise = self.rng.standard_normal(state["surfaces"].shape)
        gain = variances / (state["tau2"] + np.outer(loadings.sizes, variances))
        used = (
            gain * (loadings.project(values) @ vectors) + np.sqrt(gain * state["tau2"]) * noise[loadings.used]
        )
        rotated = np.sqrt(variances) * noise
        rotated[loadings.used] = used if loadings.rotation is None else loadings.rotation @ used
        state["surfaces"] = rotated @ vectors.T

    def _update_labels(self) -> None:
        """Draw the sticks, then labels that filled-in values cannot hold back."""
        state = self.state
        labels = state["labels"]
        counts = np.bincount(labels, minlength=self.model.n_surfaces)
        later = len(labels) - np.cumsum(counts)
        state["lengths"] = self.rng.beta(1 + counts[:-1], self.model.nu + later[:-1])
        with np.errstate(divide="ignore"):
            log_prior = np.log(stick_weights(state["lengths"]))
        likelihood = (self.residuals(), self.panel.observed, float(state["gamma"]), float(state["tau2"]))
        update_labels(labels, state["surfaces"], log_prior, *likelihood, self.rng.random(len(labels)))


def _log_bayes_factor(rotated: np.ndarray, sizes: np.ndarray, variances: np.ndarray, tau2: float) -> float:
    """How much the surfaces, integrated out, add to the log-likelihood of noise alone."""
    signal_to_noise = variances / tau2
    inflation = 1 + np.outer(sizes, signal_to_noise)
    return 0.5 * float((rotated * rotated * (signal_to_noise / tau2) / inflation - np.log(inflation)).sum())
