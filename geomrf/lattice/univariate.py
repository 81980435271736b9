"""The fit that the three one-response fields share."""

from typing import Any

import numpy as np

from geomrf._errors import InputError, LimitError
from geomrf.base import Estimate, check_params
from geomrf.inference.pseudolikelihood import Optimum
from geomrf.inference.random import stream
from geomrf.inference.tasks import progress_bar
from geomrf.lattice.chunked import ChunkedData
from geomrf.lattice.chunked_fitting import BlockSums, Summed
from geomrf.lattice.data import LatticeData
from geomrf.lattice.estimator import LatticeEstimator
from geomrf.lattice.fitting import check_fit_options, fit_by_pseudolikelihood, fit_by_simulation
from geomrf.lattice.skill import skill_scores

SHARED_OPTIONS = """method : {"ml", "sa", "mcml", "mple"}
        Maximum likelihood by the best route, by stochastic approximation or by Monte Carlo likelihood; or
        maximum pseudo-likelihood, which is much quicker and less efficient.
    neighbors : "auto", "rook", "queen", "delaunay", DistanceBand, KNN, or libpysal Graph or W
    boundary : {"free", "torus"}
    missing : {"drop", "latent"}
        Whether sites without a response are removed, or kept as unobserved and filled.
    tolerance : float
        The widest gap across which polygons still touch.
    study_area : str, optional
        A column or variable that is non-zero inside the study area, or "all".
    precision : float
        The Monte Carlo error at which a fit stops, in standard errors.
    errors : {"sandwich", "bootstrap"}
        The standard errors of a pseudo-likelihood fit.
    n_bootstrap : int
    start : dict, optional
        Starting values for a Monte Carlo fit, under the keys of ``params_``.
    random_state : int or Generator, optional
    n_jobs : int, optional
        Workers for sweeps of large rasters and for the bootstrap. The result does not depend on it.
    progress : "auto" or bool
        Whether to show a bar; "auto" does after a few seconds."""


class UnivariateEstimator(LatticeEstimator):
    """Subclasses supply `_family`, the model on its data."""

    _local = True
    method: str
    precision: float
    errors: str
    n_bootstrap: int
    start: Any

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{shared}", SHARED_OPTIONS)

    def _family(self, data: LatticeData) -> Any:
        raise NotImplementedError

    def _names(self, data: LatticeData) -> list[str]:
        return self._family(data).names

    def _fits_by_blocks(self) -> bool:
        return self.method == "mple" and self.errors == "sandwich"

    def _scores(self) -> dict[str, float]:
        try:
            scores = super()._scores()
        except LimitError:  # The forecasts can still be compared.
            scores = {"n_params": self._free_count, "loglik": np.nan, "aic": np.nan}
        results = self._results(self._data, stream(self._estimate.seed, "predict"))
        return scores | skill_scores(self._data.variables[0], results["prediction"], results["std"])

    def _prepare(self, X: Any, y: Any) -> Any:
        check_fit_options(self)
        return super()._prepare(X, y)

    def _given_start(self, family: Any) -> np.ndarray | None:
        return None if self.start is None else family.from_user(check_params(self.start, family.names))

    def _check_counted(self, family: Any) -> None:
        if family.counted.sum() < 2 * len(family.names) + 2:
            raise InputError(
                "Too few sites have all their neighbours observed for pseudo-likelihood with latent gaps. "
                "Use method='ml' or missing='drop'."
            )

    def _pseudo_estimate(self, family: Any, optimum: Optimum, size: int, seed: int) -> Estimate:
        return fit_by_pseudolikelihood(
            family,
            optimum,
            errors=self.errors,
            n_bootstrap=self.n_bootstrap,
            size=size,
            seed=seed,
            n_jobs=self.n_jobs,
            show=self.progress,
        )

    def _chunked_estimate(self, data: ChunkedData, pilot: Any, build: Any, seed: int) -> Estimate:
        """Pseudo-likelihood by blocks, where ``build`` gives each block's family in the parameters of ``pilot``."""
        with progress_bar(self.progress, "Reading the raster", unit=" passes") as bar:
            sums = BlockSums(data, build, bar)
            start = sums.start(pilot.pseudo_fit)
            optimum = pilot.search(sums.terms, 0 * pilot.scale if start is None else start)
            return self._pseudo_estimate(Summed(pilot, sums.score_variance), optimum, data.count, seed)

    def _simulated_estimate(self, family: Any, simulator: Any, start: np.ndarray) -> Estimate:
        return fit_by_simulation(
            family,
            simulator,
            start,
            method="mcml" if self.method == "mcml" else "sa",
            size=len(family.lattice),
            precision=self.precision,
            show=self.progress,
        )
