"""The full likelihood of the bivariate field: chains for its gradient, and path sampling for its value."""

from dataclasses import replace

import numpy as np

from geomrf._errors import LimitError
from geomrf.inference.path_sampling import integrate_path
from geomrf.inference.simulation import Draws, Space
from geomrf.lattice.bivariate.chain import JointChain
from geomrf.lattice.bivariate.energy import Energy, quadratics, slopes
from geomrf.lattice.bivariate.field import ETA_Z, RHO, VARIANCE, BivariateField
from geomrf.lattice.bivariate.reduced import ReducedField
from geomrf.lattice.gaussian_exact import MOST_FACTORISED, is_affordable
from geomrf.lattice.spectrum import Spectrum


class BivariateSimulator:
    """The chains of a maximum likelihood fit: one for the model, and one for the gaps given the data."""

    def __init__(self, model: ReducedField, start: np.ndarray, rng: np.random.Generator) -> None:
        self.field, self.plane = field, plane = model.field, model.restriction
        theta, scale = plane.lift(start), field.scale
        scale[RHO] = np.exp(theta[VARIANCE] / 2) / 2
        self.space = Space(scale[plane.free])
        energy, state = field.energy(theta), field.state(theta)
        self.chain = JointChain(energy, rng)
        # The data are nearer to equilibrium at the estimate than any other start.
        self.chain.values = np.where(field.gaps, self.chain.values, state)
        self.gap_chain = JointChain(energy.given(state, field.gaps), rng) if field.gaps.any() else None

    def feasible(self, point: np.ndarray) -> bool:
        """Whether the joint distribution exists, and its chains can move."""
        binary, gaussian = self.field.split(self.plane.lift(point))
        return self.field.gaussian.feasible(gaussian) and bool(
            abs(binary[-1]) < 40 * self.field.binary.scale[-1]
        )

    def simulate(self, point: np.ndarray, n_sweeps: int) -> Draws:
        """Continue both chains, and return the gradients of the log density along them."""
        field, theta = self.field, self.plane.lift(point)
        energy, state, (couplings, loadings) = (
            field.energy(theta),
            field.state(theta),
            derivatives(field, theta),
        )

        def run(chain: JointChain, target: Energy, watched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The gradient at each sweep, and a rough mean of the state for the curvature."""
            chain.aim(target)
            chain.watch(watched)
            chain.run(max(4, n_sweeps // 16))  # The first sweeps after a step belong to the point before it.
            looks, parts, total = min(n_sweeps, 8), [], np.zeros_like(chain.values)
            for look in range(looks):
                parts.append(chain.run((n_sweeps + look) // looks))
                total += chain.values
            rows = np.concatenate(parts)
            return rows[:, :4] @ couplings.T + rows[:, 4:], total / looks

        near = field.lattice.matrix @ state
        given = (couplings @ quadratics(state, near) + loadings.reshape(len(theta), -1) @ state.ravel())[None]
        if self.gap_chain:
            sites = field.gaps.any(axis=1)
            watched = loadings[:, sites] + [slopes(row, state[sites], near[sites]) for row in couplings]
            target = energy.given(state, field.gaps, self.gap_chain.energy.lattice)
            rows, mean = run(self.gap_chain, target, watched)
            given = given + rows
            state[sites] += mean
        (rows, mean), basis = run(self.chain, energy, loadings), self.plane.basis
        return Draws(rows @ basis, given @ basis, basis.T @ _curvature(field, theta, state - mean) @ basis)


def _curvature(field: BivariateField, theta: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The Hessian of the log density under the model less that given the data, whose state has this ``excess``.

    The terms left out are multiples of the score, and vanish at the maximum.
    """
    width, weights, x_y, x_z = field.width, field.lattice.matrix, field.binary.matrix, field.gaussian.matrix
    trend, sigma = field.trends(theta)[0], np.exp(theta[VARIANCE] / 2)
    link, slope, d, v = theta[RHO] / sigma, trend * (1 - trend), excess[:, 0] / 2, excess[:, 1]
    near_d, along_v = weights @ d, (slope * v) @ x_y
    half = np.zeros((len(theta), len(theta)))
    bend = slope * (1 - 2 * trend) * (theta[width] * near_d + link * v)
    half[:width, :width] = x_y.T @ (x_y * bend[:, None]) / 2
    half[width, :width] = (slope * near_d) @ x_y
    half[VARIANCE, :width], half[RHO, :width] = -link * along_v, along_v / sigma
    half[ETA_Z, width + 1 : ETA_Z] = (weights @ v) @ x_z / sigma
    half[RHO, width + 1 : ETA_Z] = d @ x_z / sigma**2
    return half + half.T


def derivatives(field: BivariateField, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of the log density at fixed y and z: for each parameter, its couplings and its field."""
    width, weights, x_y, x_z = field.width, field.lattice.matrix, field.binary.matrix, field.gaussian.matrix
    trend, sigma = field.trends(theta)[0], np.exp(theta[VARIANCE] / 2)
    link, offset, by_trend = theta[RHO] / sigma, 0.5 - trend, x_y * (trend * (1 - trend))[:, None]
    couplings, loadings = np.zeros((len(theta), 4)), np.zeros((len(theta), len(trend), 2))
    loadings[:width, :, 0] = (x_y - theta[width] * (weights @ by_trend)).T / 2
    loadings[:width, :, 1] = -link * by_trend.T
    couplings[width, 0], loadings[width, :, 0] = 0.25, weights @ offset / 2
    loadings[width + 1 : ETA_Z, :, 0] = -link / (2 * sigma) * x_z.T
    loadings[width + 1 : ETA_Z, :, 1] = (x_z - theta[ETA_Z] * (weights @ x_z)).T / sigma
    couplings[ETA_Z, 1] = 1.0
    couplings[VARIANCE], loadings[VARIANCE, :, 1] = (0.0, -theta[ETA_Z], 0.5, -link / 2), -link * offset
    couplings[RHO, 3], loadings[RHO, :, 1] = 0.5 / sigma, offset / sigma
    return couplings, loadings


def log_likelihood(
    field: BivariateField, theta: np.ndarray, rng: np.random.Generator, show: bool | str
) -> tuple[float, float]:
    """The log-likelihood of the observed values in the user's units, and its Monte Carlo error."""
    if not is_affordable(field.gaussian):
        raise LimitError(
            f"The log-likelihood needs a sparse factorisation, which is limited to {MOST_FACTORISED:,} sites "
            "unless they fill a grid. Compare models with score() or by their CRPS instead."
        )
    energy, state = field.energy(theta), field.state(theta)
    whole, error = _log_partition(energy, rng, show)
    value = energy.value(state) - whole
    if field.gaps.any():
        part, part_error = _log_partition(energy.given(state, field.gaps), rng, show)
        value, error = value + part, float(np.hypot(error, part_error))
    log_sigma = theta[VARIANCE] / 2 + np.log(field.gaussian.unit)
    return float(value - np.sum(~field.gaussian.gaps) * log_sigma), error


def _log_partition(energy: Energy, rng: np.random.Generator, show: bool | str) -> tuple[float, float]:
    """From independent spins beside an exact Gaussian field. Around the centre the path meets no jump of phase."""
    centre, (spins, gaussians) = energy.centre(), energy.free.T
    centred = energy.around(centre)
    value = energy.value(centre) + np.logaddexp(centred.field[spins, 0], -centred.field[spins, 0]).sum()
    if gaussians.any():
        logdet = Spectrum(energy.lattice.subset(gaussians)).logdet(energy.couplings[1])
        value += (gaussians.sum() * np.log(2 * np.pi) - logdet) / 2
    direction = energy.couplings * [1, 0, 0, 1]
    if not (spins.any() and direction.any()):
        return float(value), 0.0
    chain = JointChain(replace(centred, couplings=energy.couplings - direction), rng)
    chain.burn_in()

    def derivative(share: float, count: int) -> np.ndarray:
        chain.aim(replace(centred, couplings=energy.couplings - (1 - share) * direction))
        return chain.run(count) @ direction

    path = integrate_path(derivative, max_sweeps=int(np.clip(2e8 / len(spins), 3000, 2_000_000)), show=show)
    return float(value + path.values[-1]), path.error
