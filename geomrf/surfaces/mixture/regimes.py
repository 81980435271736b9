"""The further updates of a model with several regimes: their shifts, and the fields that choose among them."""

import numpy as np

from geomrf.surfaces.kriging.correlation import Covariance
from geomrf.surfaces.mixture.algebra import ExactAlgebra
from geomrf.surfaces.mixture.block_kernels import update_signed_fields
from geomrf.surfaces.mixture.cell_kernels import MISSING
from geomrf.surfaces.mixture.updates import MixtureUpdates

#: Chains start with the regimes as classes of the response, whose limits differ by up to this share of a class.
_START_JITTER = 0.3
#: Directions in the logarithms of the selection range and of the fields' scale. The fields fix their own roughness
#: far more tightly than the labels fix the range; shrinking them as the range grows keeps roughness and labels.
_RANGE_MOVES = (("selection_range", (1, 0)), ("scale", (1, -0.5)), ("scale", (1, -0.5)))


class RegimeUpdates(MixtureUpdates):
    """A cell is in the first regime whose field is positive there, or else in the last."""

    algebra: ExactAlgebra

    def start_regimes(self) -> None:
        """Sort the cells into regimes by their values."""
        state = self.state
        count = self.model.n_components
        y = self.panel.y
        seen = self.status != MISSING
        edges = (np.arange(1, count) + self.rng.uniform(-_START_JITTER, _START_JITTER, count - 1)) / count
        state["labels"] = np.digitize(y, np.quantile(y[seen], edges)).astype(np.int8)
        levels = np.quantile(y[seen], (np.arange(count) + 0.5) / count)
        state["beta"] = np.linalg.lstsq(self.panel.rows, levels[0] * seen.ravel(), rcond=None)[0]
        state.update(zip(self.model.shift_names, levels[1:] - levels[0], strict=True))
        state.update(dict.fromkeys(self.model.selection_mean_names, 0.0))
        state["fields"] = np.where(np.arange(count - 1)[:, None, None] == state["labels"], 0.5, -0.5)

    def field_precision(self) -> np.ndarray:
        """That of a selection field."""
        return self._field_covariance().precision

    def update_regimes(self) -> None:
        """Update the shifts, then the selection fields given the labels, and their means and range."""
        self._update_shifts()
        self._update_fields()
        if self.is_free("selection_range"):
            self._update_range()

    def _field_covariance(self) -> Covariance:
        return self.algebra.covariance(self.model.selection_kernel(self.state))

    def _update_shifts(self) -> None:
        """Propose each from its conditional without the order, and keep it if it is in order."""
        state = self.state
        weights = 1 / state["scales"]
        prior_precision = self.priors.shift_std**-2
        for k, name in enumerate(self.model.shift_names, 1):
            if not self.is_free(name):
                continue
            solved_ones = self.algebra.covariance(self.kernels[k]).precision.sum(axis=0)
            information = weights.sum() * solved_ones.sum() + prior_precision
            score = weights @ state["residuals"][k] @ solved_ones - prior_precision * state[name]
            change = (score + np.sqrt(information) * self.rng.standard_normal()) / information
            shifts = np.append(self.model.shifts(state), np.inf)
            if shifts[k - 1] < shifts[k] + change < shifts[k + 1]:
                state[name] = shifts[k] + change
                state["residuals"][k] -= change

    def _update_fields(self) -> None:
        state = self.state
        labels = state["labels"]
        covariance = self._field_covariance()
        solved_ones = covariance.precision.sum(axis=0)
        for k, (name, fields) in enumerate(
            zip(self.model.selection_mean_names, state["fields"], strict=True)
        ):
            signs = (self.status != MISSING) * (1.0 * (labels == k) - (labels > k))
            velocities = covariance.draw(len(fields), self.rng)
            update_signed_fields(fields, signs, float(state[name]), velocities, covariance.matrix, self.rng)
            if self.is_free(name):
                # The prior is standard normal, which makes the regime's probability uniform.
                information = 1 + len(fields) * solved_ones.sum()
                score = fields.sum(axis=0) @ solved_ones
                state[name] = (score + np.sqrt(information) * self.rng.standard_normal()) / information

    def _update_range(self) -> None:
        state = self.state
        model = self.model
        fields = state["fields"]
        means = model.selection_means(state)
        is_free = np.array([self.is_free(name) for name in model.selection_mean_names])
        prior_mean, prior_std = self.priors.log_range

        def log_posterior(range_: float, scale: float) -> float:
            covariance = self.algebra.evaluate(model.selection_kernel({"selection_range": range_}))
            scaled_means = np.where(is_free, scale * means, means)
            rows = (scale * fields - scaled_means[:, None, None]).reshape(-1, fields.shape[-1])
            density = -0.5 * (len(rows) * covariance.log_det + covariance.quadratic_forms(rows).sum())
            density -= 0.5 * (scaled_means @ scaled_means + ((np.log(range_) - prior_mean) / prior_std) ** 2)
            return density + (fields.size + is_free.sum()) * np.log(scale)  # The Jacobian of the scaling.

        start = np.array([state["selection_range"], 1.0])
        state["selection_range"], scale = self.walk(log_posterior, start, _RANGE_MOVES)
        fields *= scale
        state.update(zip(model.selection_mean_names, np.where(is_free, scale * means, means), strict=True))
