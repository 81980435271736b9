"""The model as the Monte Carlo engines see it: one chain under the model and one given the data."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from geomrf.inference.path_sampling import integrate_path
from geomrf.inference.simulation import Draws
from geomrf.lattice.beta_binomial.chain import BetaChain
from geomrf.lattice.beta_binomial.coordinates import Coordinates

_SITES_FOR_THREADS = 2000


class BetaSimulator:
    """Gradients in `Coordinates`, with most of their noise taken out."""

    def __init__(
        self, coordinates: Coordinates, theta: np.ndarray, rng: np.random.Generator, n_jobs: int | None
    ) -> None:
        self.coordinates, self.field = coordinates, coordinates.field
        self.space, self.feasible = coordinates.space, coordinates.feasible
        self.rng, self.threaded = (
            rng,
            n_jobs not in (None, 1) and len(self.field.lattice) >= _SITES_FOR_THREADS,
        )
        params = coordinates.to_user(theta)[0]
        self.chains = [
            BetaChain(self.field, self.field.shapes(params, given_data=given_data), child)
            for given_data, child in zip((False, True), rng.spawn(2), strict=True)
        ]
        for chain in self.chains:
            chain.run(10)

    def simulate(self, theta: np.ndarray, n_sweeps: int) -> Draws:
        """Continue both chains at ``theta``."""
        params, jacobian = self.coordinates.to_user(theta)
        loadings = self.field.loadings(params).times(jacobian)

        def observe(given_data: bool) -> tuple[np.ndarray, np.ndarray]:
            chain = self.chains[given_data]
            chain.shapes = self.field.shapes(params, given_data=given_data)
            chain.run(2)
            return chain.gradients(loadings, n_sweeps)

        with ThreadPoolExecutor(2) as pool:
            model, data = (pool.map if self.threaded else map)(observe, (False, True))
        return Draws(model[0], data[0], model[1] - data[1])

    def mixes(self, theta: np.ndarray) -> bool:
        """Whether a new chain at ``theta`` settles where the fit's own chain did."""
        shapes = self.field.shapes(self.coordinates.to_user(theta)[0])
        old, new = self.chains[0], BetaChain(self.field, shapes, self.rng)
        old.shapes = shapes
        length = int(30 * min(new.burn_in(), 30))
        first, second = old.run(length), new.run(length)
        gap = np.abs(first.mean(axis=0) - second.mean(axis=0))
        return bool(np.all(gap <= 3 * np.sqrt(first.var(axis=0) + second.var(axis=0))))


def log_ratio(
    coordinates: Coordinates,
    start: np.ndarray,
    end: np.ndarray,
    rng: np.random.Generator,
    n_jobs: int | None,
    show: bool | str,
) -> tuple[float, float]:
    """The log-likelihood at the user's parameters ``end`` less that at ``start``, and its Monte Carlo error.

    The score is integrated along the line between them, which keeps the mean and the spread near the data's.
    """
    origin, size = coordinates.from_user(start), len(coordinates.field.lattice)
    simulator, step = BetaSimulator(coordinates, origin, rng, n_jobs), end - start

    def derivative(t: float, count: int) -> np.ndarray:
        theta = coordinates.from_user(start + t * step)
        draws = simulator.simulate(theta, count)
        return (draws.data - draws.model) @ np.linalg.solve(coordinates.to_user(theta)[1], step)

    tolerance = max(0.002 * np.sqrt(size), 0.005)
    path = integrate_path(derivative, tolerance=tolerance, max_sweeps=int(2e7 / size), show=show)
    return float(path.values[-1]), path.error
