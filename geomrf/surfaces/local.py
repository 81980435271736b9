"""The sampler of the generalised process, in which each station chooses its own surface."""

from typing import Any

import numpy as np

from geomrf.inference.chains import Arrays
from geomrf.surfaces.chain import Moves
from geomrf.surfaces.correlation import factors
from geomrf.surfaces.fields import active_rows, rescale
from geomrf.surfaces.model import effects
from geomrf.surfaces.sign_kernels import sign_probability
from geomrf.surfaces.station_kernels import update_stations
from geomrf.surfaces.sticks import exchanged, log_prior, to_means
from geomrf.surfaces.surface_kernels import normal_equations, update_surfaces
from geomrf.surfaces.trajectory_kernels import update_fields

# The shares of the stations and of the replicates that an iteration updates, chosen at random.
_STATION_SHARE, _REPLICATE_SHARE = 0.25, 0.5
# How often the priors' parameters are updated. They can move no faster than the labels do.
_PARAMETER_SHARE = 1 / 3


class LocalMoves(Moves):
    """Unused surfaces and fields are integrated out of each update that they would only hold back."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        xy, smoothness = self.panel.xy, self.model.selection_smoothness
        self.field_factor = factors(xy, smoothness)
        # A constant mean is a field on one place.
        self.mean_factor = factors(xy if self.model.varying else xy[:1], smoothness)
        self.basis = np.eye(len(xy)) if self.model.varying else np.ones((len(xy), 1))
        low, self.prior_centre, high = to_means(np.array([-1.0, 0.0, 1.0]), self.model.nu)
        self.prior_spread = (high - low) / 2

    def start(self, chain: int) -> None:
        """Begin with flat surfaces at quantiles of the data, rising in some chains and falling in others.

        In a sorted order the thresholds draw contours, which fits smooth data far better than another order.
        """
        super().start(chain)
        state, model, rng, seen = self.state, self.model, self.rng, self.panel.observed > 0
        values, count = self.panel.detrended(state["beta"]), model.n_surfaces
        values[1:] -= state["gamma"] * values[:-1]
        levels = min(int(rng.integers(8, 15)), count, max(len(seen) // 3, 2))
        heights = np.quantile(values[seen], (np.arange(levels) + 0.5) / levels)
        heights = heights[::-1] if chain % 2 else heights
        labels = np.abs(values[..., None] - heights).argmin(axis=-1)
        surfaces = np.zeros((count + model.dynamic, seen.shape[1]))
        surfaces[:levels] = heights[:, None]
        fields = np.where(np.arange(count - 1)[:, None] == labels[:, None], 0.5, -0.5)
        means = np.full((count - 1, self.basis.shape[1]), self.prior_centre)
        state.update(labels=labels, surfaces=surfaces, fields=fields, means=means, angles=np.ones(count - 1))
        state.update(
            selection_range=0.7 * np.exp(rng.uniform(-0.5, 0.5)), mean_range=np.exp(rng.uniform(-1, 1))
        )

    def iterate(self) -> None:
        """Update the surfaces and the noise, and a random part of the rest."""
        self._update_surfaces()
        self._update_labels(self._update_noise())
        if self.rng.random() < _PARAMETER_SHARE:
            self._update_selection_parameters()
        # The more data, the dearer these two moves are and the less often they succeed.
        if not self.settling and self.panel.y.size <= 1500 and self.rng.random() < 50 / self.panel.y.size:
            self._leap_selection_range()
        if self.model.n_surfaces > 2 and self.rng.random() < 150 / self.panel.y.size:
            self._exchange_order(int(self.rng.integers(self.model.n_surfaces - 2)))

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The spatial effect and the label of each cell."""
        state = self.state
        return effects(state["labels"], state["surfaces"], float(state["gamma"])), state["labels"]

    def snapshot(self) -> Arrays:
        """The surfaces, the means and the fields that bear on the labels, in half precision."""
        state = self.state
        active = np.arange(self.model.n_surfaces - 1) <= state["labels"].max(axis=1)[:, None]
        return {
            "surfaces": state["surfaces"][None].astype(np.float32),
            "means": state["means"][None].copy(),
            "depths": active.sum(axis=1, dtype=np.int16)[None],
            "fields": state["fields"][active].astype(np.float16),
        }

    def _residual(self, gamma: float) -> np.ndarray:
        theta = effects(self.state["labels"], self.state["surfaces"], float(gamma))
        return self.panel.detrended(self.state["beta"]) - self.panel.observed * theta

    def _update_surfaces(self) -> None:
        state, panel, rng = self.state, self.panel, self.rng
        surfaces, values = state["surfaces"], panel.detrended(state["beta"])
        gram, right = normal_equations(
            state["labels"], values, panel.observed, float(state["gamma"]), len(surfaces)
        )
        in_use = np.einsum("ikk->k", gram) > 0
        used = np.flatnonzero(in_use)
        prior = self.surface_factor(state["range"]).inverse / state["sigma2"]
        noise = rng.standard_normal((len(used), len(prior)))
        update_surfaces(surfaces, used, gram, right, float(state["tau2"]), prior, noise)
        if rng.random() < _PARAMETER_SHARE:
            self._trade_with_trend(used, prior)
            self._update_covariance(surfaces[used])
        unused = self.surface_factor(state["range"]).draw(len(surfaces) - len(used), rng)
        surfaces[~in_use] = np.sqrt(state["sigma2"]) * unused

    def _trade_with_trend(self, used: np.ndarray, prior: np.ndarray) -> None:
        """Move station-level terms between the regression and the surfaces, which leaves the fit as it is."""
        state, columns = self.state, self.panel.station_level
        shapes = self.panel.station_design[:, columns]
        parts = np.where(used < self.model.n_surfaces, 1 - state["gamma"], 1.0)
        weighted, shrink = shapes.T @ prior, self.priors.beta_std**-2
        precision = parts @ parts * (weighted @ shapes) + shrink * np.eye(len(columns))
        shift = self.normal(
            precision, weighted @ (parts @ state["surfaces"][used]) - shrink * state["beta"][columns]
        )
        state["beta"][columns] += shift
        state["surfaces"][used] -= np.outer(parts, shapes @ shift)

    def _update_covariance(self, surfaces: np.ndarray) -> None:
        """Update the range with the variance integrated out, then the variance."""
        state, shape = self.state, self.priors.sigma2[0] + surfaces.size / 2

        def weigh(reach: float) -> tuple[float, float]:
            factor = self.surface_factor(reach)
            scale = self.priors.sigma2[1] + factor.squares(surfaces).sum() / 2
            return self.priors.range_density(reach) - len(surfaces) * factor.log_det / 2 - shape * np.log(
                scale
            ), scale

        proposal = state["range"] * np.exp(self.jump("range"))
        (old, scale), (new, other) = weigh(state["range"]), weigh(proposal)
        if self.accept(new - old, "range"):
            state["range"], scale = proposal, other
        state["sigma2"] = scale / self.rng.gamma(shape)

    def _update_noise(self) -> np.ndarray:
        """Update gamma, tau2 and the coefficients, and return the residuals."""
        state, panel = self.state, self.panel
        residual = self._residual(state["gamma"]).ravel()
        if self.model.dynamic:
            gamma = state["gamma"] + self.jump("gamma")
            other = self._residual(gamma).ravel() if abs(gamma) < 1 else np.array([np.inf])
            if self.accept((residual @ residual - other @ other) / (2 * state["tau2"]), "gamma"):
                state["gamma"], residual = gamma, other
        shape, scale = self.priors.tau2
        state["tau2"] = (scale + residual @ residual / 2) / self.rng.gamma(shape + panel.observed.sum() / 2)
        precision = panel.gram / state["tau2"] + np.eye(len(panel.gram)) / self.priors.beta_std**2
        right = panel.rows.T @ residual + panel.gram @ state["beta"]
        before, state["beta"] = state["beta"], self.normal(precision, right / state["tau2"])
        return (residual + panel.rows @ (before - state["beta"])).reshape(panel.y.shape)

    def _update_labels(self, residual: np.ndarray) -> None:
        state, rng, observed = self.state, self.rng, self.panel.observed
        factor, gamma = self.field_factor(state["selection_range"]), float(state["gamma"])
        latent = state["fields"], state["labels"], state["means"] @ self.basis.T, state["surfaces"]
        noise = observed, gamma, float(state["tau2"])
        stations = np.flatnonzero(rng.random(observed.shape[1]) < _STATION_SHARE)
        matrices = factor.matrix, factor.root, factor.inverse
        precision = self.surface_factor(state["range"]).inverse / state["sigma2"]
        update_stations(stations, *latent, residual, *noise, matrices, precision, rng)
        chosen = rng.random(len(observed)) < _REPLICATE_SHARE
        update_fields(chosen, *latent, self._residual(gamma), *noise, factor.matrix, factor.root, rng)

    def _exchange_order(self, k: int) -> None:
        state, nu, both = self.state, self.model.nu, slice(k, k + 2)
        matrix, factor = (
            self.field_factor(state["selection_range"]).matrix,
            self.mean_factor(state["mean_range"]),
        )
        labels, pair = state["labels"], state["means"][both]
        relabelled = labels + (labels == k) - (labels == k + 1)
        proposal, log_ratio = exchanged(pair)
        log_ratio += (log_prior(proposal, nu, factor) - log_prior(pair, nu, factor)).sum()
        fields = state["fields"][:, both].transpose(1, 0, 2).copy()
        for j, (field, old, new) in enumerate(
            zip(fields, pair @ self.basis.T, proposal @ self.basis.T, strict=True)
        ):
            log_ratio -= sign_probability(field, labels, k + j, old, matrix, False, self.rng)
            log_ratio += sign_probability(field, relabelled, k + j, new, matrix, True, self.rng)
        if self.accept(log_ratio):
            state["labels"], state["means"][both] = relabelled, proposal
            state["fields"][:, both] = fields.transpose(1, 0, 2)
            state["surfaces"][[k, k + 1]] = state["surfaces"][[k + 1, k]]

    def _leap_selection_range(self) -> None:
        """Propose a range with the fields integrated out, which matters when the labels say little about it."""
        state, labels = self.state, self.state["labels"]
        now = state["selection_range"]
        proposal = now * np.exp(0.6 * self.rng.standard_normal())
        old, new = self.field_factor(now).matrix, self.field_factor(proposal).matrix
        log_ratio = self.priors.range_density(proposal) - self.priors.range_density(now)
        fields = state["fields"][:, : labels.max() + 1].transpose(1, 0, 2).copy()
        for k, (field, mean) in enumerate(zip(fields, state["means"] @ self.basis.T, strict=False)):
            log_ratio -= sign_probability(field, labels, k, mean, old, False, self.rng)
            log_ratio += sign_probability(field, labels, k, mean, new, True, self.rng)
        if self.accept(log_ratio):
            state["selection_range"], state["fields"][:, : len(fields)] = proposal, fields.transpose(1, 0, 2)

    def _update_selection_parameters(self) -> None:
        state = self.state
        rows, totals, counts = active_rows(state["fields"], state["labels"])
        used = int(np.count_nonzero(counts))
        totals, counts = totals[:used], counts[:used]
        self._update_means(totals, counts)
        means = state["means"][:used] @ self.basis.T
        cross = means.T @ (totals - counts[:, None] * means / 2)
        # The first labels are speckled. A range that followed them would stay short for thousands of iterations,
        # and keep copies of one surface alive.
        if not self.settling:
            self._update_ranges(rows.T @ rows - cross - cross.T, len(rows), used)
        scores = self.mean_factor(state["mean_range"]).draw(len(state["means"]) - used, self.rng)
        state["means"][used:] = to_means(scores, self.model.nu)

    def _update_means(self, totals: np.ndarray, counts: np.ndarray) -> None:
        """Turn about the conditional under a normal stand-in for the prior, which is exact when nu is 1."""
        state, rng, nu = self.state, self.rng, self.model.nu
        factor, means = self.mean_factor(state["mean_range"]), state["means"][: len(counts)]
        weighted = self.basis.T @ self.field_factor(state["selection_range"]).inverse
        # In these axes both the stand-in and the likelihood are diagonal.
        root = self.prior_spread * factor.root
        information, axes = np.linalg.eigh(root.T @ weighted @ self.basis @ root)
        precision = 1 + counts[:, None] * information
        centre = (totals - counts[:, None] * self.prior_centre) @ weighted.T @ root @ axes / precision
        turned = centre + rng.standard_normal(centre.shape) / np.sqrt(precision)
        if nu == 1:
            means[:] = turned @ (root @ axes).T
            return
        now = (means - self.prior_centre) @ factor.whitener.T @ axes / self.prior_spread
        angles = state["angles"][: len(counts), None]
        turned = centre + np.cos(angles) * (now - centre) + np.sin(angles) * (turned - centre)
        proposal = self.prior_centre + turned @ (root @ axes).T
        log_ratio = log_prior(proposal, nu, factor) - log_prior(means, nu, factor)
        chance = np.exp(np.minimum(log_ratio + (turned**2 - now**2).sum(axis=1) / 2, 0))
        accepted = rng.random(len(counts)) < chance
        means[accepted] = proposal[accepted]
        angles[:, 0] = np.minimum(angles[:, 0] * np.exp(self.gain * (chance - 0.4)), np.pi / 2)

    def _update_ranges(self, scatter: np.ndarray, count: int, used: int) -> None:
        """Update the ranges alone, then together with the scale of the fields.

        The fields fix their own roughness, and with it the range, far more tightly than the labels do.
        Shrinking the fields as the range grows keeps both the roughness and the labels.
        """
        state, varying = self.state, self.model.varying
        means = state["means"][:used]

        def weigh(reach: float, mean_reach: float, scale: float) -> float:
            factor = self.field_factor(reach)
            density = -0.5 * (count * factor.log_det + scale**2 * np.vdot(factor.inverse, scatter))
            density += log_prior(scale * means, self.model.nu, self.mean_factor(mean_reach)).sum()
            density += (count * len(scatter) + means.size) * np.log(scale)
            return density + self.priors.range_density(reach) + self.priors.range_density(mean_reach)

        directions = {"selection_range": (1, 0, 0), "scale": (1, varying, -self.model.selection_smoothness)}
        if varying:
            directions["mean_range"] = (0, 1, 0)
        now = np.array([state["selection_range"], state["mean_range"], 1.0])
        density = weigh(*now)
        for name, direction in directions.items():
            proposal = now * np.exp(self.jump(name) * np.array(direction))
            other = weigh(*proposal)
            if self.accept(other - density, name):
                now, density = proposal, other
        state["selection_range"], state["mean_range"], scale = now
        if scale != 1:
            means *= scale
            rescale(state["fields"], state["labels"], scale)
