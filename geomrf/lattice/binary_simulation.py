"""What takes simulation in a binary field: its likelihood, and probabilities where sites are unobserved."""

import numpy as np
from scipy.special import expit

from geomrf._errors import warn
from geomrf.geometry.lattice import Lattice
from geomrf.inference.path_sampling import integrate_path
from geomrf.inference.simulation import Draws, Space
from geomrf.inference.stochastic_approximation import maximise
from geomrf.lattice.binary import BinaryField
from geomrf.lattice.chain import SpinChain, correlation_time

_SETTLING_SWEEPS = 4  # A chain's first sweeps after a step still belong to the point before it.


class BinarySimulator:
    """The chains of a maximum likelihood fit: one for the model, and one for the gaps given the data."""

    def __init__(self, model: BinaryField, rng: np.random.Generator, n_jobs: int | None) -> None:
        self.model, self.space = model, Space(model.scale)
        self.chain = SpinChain(model.lattice, rng, n_jobs)
        # The data are nearer to equilibrium at the estimate than any other start.
        self.chain.values = np.where(model.gaps, self.chain.values, model.spins)
        self.gap_chain = (
            SpinChain(model.lattice.subset(model.gaps), rng, n_jobs) if model.gaps.any() else None
        )
        self._near = model.lattice.matrix @ model.spins
        self._loadings: np.ndarray | None = None

    def feasible(self, theta: np.ndarray) -> bool:
        """The model exists everywhere, but this far out its chains never move."""
        return bool(abs(theta[-1]) < 40 * self.space.scale[-1])

    def simulate(self, theta: np.ndarray, n_sweeps: int) -> Draws:
        """Continue both chains, and return the gradients of the log density along them."""
        model, field = self.model, self.model.field(theta)
        if self._loadings is None or model.centred:
            self._loadings = self._field_derivatives(theta)
            self.chain.watch(self._loadings)
            if self.gap_chain:
                self.gap_chain.watch(np.column_stack([self._loadings, self._near])[model.gaps])
        self.chain.aim(field, theta[-1] / 2)
        rows, mean = self._run(self.chain, n_sweeps)
        given = np.array([[model.spins @ self._near / 2, 0, *model.spins @ self._loadings]])
        filled = model.spins.copy()
        if self.gap_chain:
            self.gap_chain.aim(model.gap_field(field, theta[-1]), theta[-1] / 2)
            gap_rows, filled[model.gaps] = self._run(self.gap_chain, n_sweeps)
            given = given + gap_rows[:, :-1]
            given[:, 0] += gap_rows[:, -1]
        curvature = self._curvature(theta, (filled - mean) / 2) if model.centred else 0.0
        return Draws(self._gradients(rows), self._gradients(given), curvature)

    def _run(self, chain: SpinChain, n_sweeps: int) -> tuple[np.ndarray, np.ndarray]:
        """The statistics of each sweep, and a rough mean of each site for the curvature."""
        chain.run(max(_SETTLING_SWEEPS, n_sweeps // 16), measure=False)
        looks = int(np.clip(50_000 // len(chain.lattice), 1, 8)) if self.model.centred else 1
        rows, total = [], np.zeros(len(chain.lattice))
        for count in np.diff(np.linspace(0, n_sweeps, looks + 1).astype(int)):
            rows.append(chain.run(int(count)))
            total += chain.values if self.model.centred else 0
        return np.concatenate(rows), total / looks

    def _field_derivatives(self, theta: np.ndarray) -> np.ndarray:
        """A column for each parameter, without eta's where that is zero."""
        model, columns = self.model, self.model.matrix
        if model.centred:
            trend = model.trend(theta)
            columns = columns - theta[-1] * (
                model.lattice.matrix @ (columns * (trend * (1 - trend))[:, None])
            )
        return columns if model.centre == 0.5 else np.column_stack([columns, model.imbalance(theta)])

    def _gradients(self, rows: np.ndarray) -> np.ndarray:
        gradients = np.zeros((len(rows), len(self.space.scale)))
        gradients[:, : rows.shape[1] - 2] = rows[:, 2:] / 2
        gradients[:, -1] += rows[:, 0] / 4
        return gradients

    def _curvature(self, theta: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        matrix, trend = self.model.matrix, self.model.trend(theta)
        bend = (self.model.lattice.matrix @ residuals) * trend * (1 - trend)
        curvature = np.zeros((len(theta), len(theta)))
        curvature[:-1, :-1] = theta[-1] * matrix.T @ (matrix * (bend * (1 - 2 * trend))[:, None])
        curvature[-1, :-1] = curvature[:-1, -1] = bend @ matrix
        return curvature

    def mixes(self, theta: np.ndarray) -> bool:
        """Whether chains from all absent and from all present reach the state that the fit's chain is in."""
        self.simulate(theta, 1)
        if not self.chain.stiff:
            return True
        self.chain.watch(np.ones((len(self.model.y), 1)))
        own = self.chain.run(600)
        for start in (-1, 1):
            self.chain.values = np.full(len(self.model.y), start)
            other = self.chain.run(1200)[600:]
            if np.any(
                np.abs(other.mean(axis=0) - own.mean(axis=0)) > 4 * (own.std(axis=0) + other.std(axis=0))
            ):
                return False
        return True


def best_start(
    model: BinaryField,
    starts: list[np.ndarray],
    rng: np.random.Generator,
    n_jobs: int | None,
    show: bool | str,
) -> np.ndarray:
    """The start that leads to the highest maximum. The centred likelihood can have several."""
    if len(starts) == 1:
        return starts[0]
    heights = []
    for start in starts:
        simulator = BinarySimulator(model, rng, n_jobs)
        rough = maximise(simulator, start, precision=0.2, max_sweeps=20_000, show=show)
        heights.append(log_likelihood(model, rough.theta, rng, n_jobs, show, tolerance=0.3))
    # The first start keeps its place unless another is better by more than the noise.
    values, errors = np.array(heights).T
    values[0] += 2 * np.hypot(errors[0], errors.max()) + 0.3
    return starts[np.argmax(values)]


def log_likelihood(
    model: BinaryField,
    theta: np.ndarray,
    rng: np.random.Generator,
    n_jobs: int | None,
    show: bool | str,
    tolerance: float = 0.05,
) -> tuple[float, float]:
    """The log-likelihood of the observed sites and its Monte Carlo error."""
    field, eta = model.field(theta), theta[-1]

    def log_partition(lattice: Lattice, pull: np.ndarray | float) -> tuple[float, float]:
        """By path sampling from independence. Holding the spins' field fixed avoids jumps between phases."""
        chain = SpinChain(lattice, rng, n_jobs)

        def derivative(share: float, count: int) -> np.ndarray:
            chain.aim(pull, share * eta / 2)
            return eta / 4 * chain.run(count)[:, 0]

        budget = int(np.clip((4e9 if lattice.stencil else 4e8) / len(lattice), 10_000, 4_000_000))
        path = integrate_path(derivative, tolerance=tolerance, max_sweeps=budget, show=show)
        independent = np.sum(np.logaddexp(pull / 2, -pull / 2) + np.zeros(len(lattice)))
        return float(independent + path.values[-1]), path.error

    value = np.sum(field * model.spins) / 2 + eta / 8 * model.spins @ (model.lattice.matrix @ model.spins)
    whole, error = log_partition(model.lattice, field)
    if model.gaps.any():
        part, part_error = log_partition(model.lattice.subset(model.gaps), model.gap_field(field, eta))
        value, error = value + part, float(np.hypot(error, part_error))
    return float(value - whole), error


def probabilities(
    model: BinaryField, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None
) -> np.ndarray:
    """The probability of each site given all observed sites but itself."""
    field, coupling, weights = model.field(theta), theta[-1] / 2, model.lattice.matrix
    logits = field + coupling * (weights @ model.spins)
    result, gaps = expit(logits), model.gaps
    if not gaps.any():
        return result
    chain = SpinChain(model.lattice.subset(gaps), rng, n_jobs)
    chain.aim(logits[gaps], coupling)
    chain.watch(np.ones((len(chain.lattice), 1)))
    spacing = int(np.clip(correlation_time(chain.burn_in()), 1, 16))
    touched = ~model.counted
    links, logits, spins = weights[touched][:, gaps], logits[touched], model.spins[touched]
    # Averaging conditional probabilities rather than states leaves only a small part of their variance.
    count, sums = int(np.clip(1e8 / len(spins), 200, 4000)), np.zeros((2, len(spins)))
    for number in range(count):
        chain.run(spacing, measure=False)
        now = logits + coupling * (links @ chain.values)
        # The chain has seen an observed site. Weighting by the inverse of its probability takes it out again.
        sums[2 * number // count] += np.where(spins == 0, expit(now), np.exp(np.minimum(-spins * now, 600)))
    halves = sums / (count / 2)
    if np.sqrt(np.mean(np.diff(halves[:, spins == 0], axis=0) ** 2)) > 0.1:
        warn("The sampler mixes slowly in the gaps, so their probabilities may be off by 0.05 or more.")
    mean = halves.mean(axis=0)
    result[touched] = np.where(spins == 0, mean, np.where(spins > 0, 1.0, mean) / (1 + mean))
    return result
