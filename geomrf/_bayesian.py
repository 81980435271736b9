"""What the estimators that draw from a posterior share: chains, checkpoints and ``posterior_``."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr

from geomrf._errors import InputError, check_count, recording
from geomrf.base import Estimate, SpatialEstimator
from geomrf.inference.chains import Chain, Sampler, Schedule, run_chains
from geomrf.io.archive import read_archive, write_archive
from geomrf.io.codec import fingerprint

# A checkpoint stays valid when these change. More draws extend its chains.
_FREE_OPTIONS = ("n_jobs", "progress", "checkpoint", "draws", "random_state")


class BayesianEstimator(SpatialEstimator):
    """Subclasses supply `_sampler`, `_schedule` and `_summarise` in place of ``_fit``."""

    chains: int
    draws: Any
    warmup: Any
    thin: Any
    checkpoint: str | PathLike[str] | None

    def _sampler(self, data: Any) -> Sampler:
        """The sampler for what ``_prepare`` returned."""
        raise NotImplementedError

    def _schedule(self, data: Any) -> Schedule:
        """The lengths of the run. Override it to derive defaults from the data."""
        return Schedule(self.chains, self.draws, self.warmup, self.thin)

    def _summarise(self, data: Any, chains: list[Chain], seed: int) -> Estimate:
        """Turn finished chains into an estimate whose extras hold a ``posterior`` Dataset, and warn."""
        raise NotImplementedError

    def _estimate_from(self, given: tuple[Any, Any], data: Any, seed: int) -> Estimate:
        return self._run(given, data, self._schedule(data), seed, None)

    def _run(
        self, given: tuple[Any, Any], data: Any, schedule: Schedule, seed: int, start: list[Chain] | None
    ) -> Estimate:
        keep = None
        if self.checkpoint is not None:
            options = self.get_params(deep=False)
            settings = {name: value for name, value in options.items() if name not in _FREE_OPTIONS}
            identity = {"data": fingerprint(given), "settings": fingerprint([type(self).__name__, settings])}
            path = Path(self.checkpoint)
            if path.exists():
                seed, stored = self._resume(path, identity, seed, schedule)
                start = start or stored

            def keep(chains: list[Chain]) -> None:
                content = {**identity, "seed": seed, "chains": [chain._asdict() for chain in chains]}
                write_archive(path, "checkpoint", content)

        chains = run_chains(
            self._sampler(data),
            schedule,
            seed,
            start=start,
            keep=keep,
            n_jobs=self.n_jobs,
            show=self.progress,
        )
        estimate = self._summarise(data, chains, seed)
        extras = {**estimate.extras, "chains": [chain._asdict() for chain in chains]}
        return replace(estimate, extras=extras, seed=seed)

    def _resume(
        self, path: Path, identity: dict[str, str], seed: int, schedule: Schedule
    ) -> tuple[int, list[Chain]]:
        stored = read_archive(path, "checkpoint")
        other = [key for key, value in identity.items() if stored[key] != value]
        if self.random_state is not None and stored["seed"] != seed:
            other.append("random_state")
        chains = [Chain(**chain) for chain in stored["chains"]]
        if chains[0].iteration > schedule.iterations:
            other.append("draws (it holds more than were asked for)")
        if other:
            raise InputError(
                f"The checkpoint {str(path)!r} comes from a run with other {' and '.join(other)}. "
                "Repeat that run exactly, or choose another checkpoint file."
            )
        return stored["seed"], chains

    @property
    def _chains(self) -> list[Chain]:
        return [Chain(**chain) for chain in self._estimate.extras["chains"]]

    def extend(self, draws: int) -> Self:
        """Add ``draws`` to each chain, with the result that one longer run would have given."""
        given, data, chains, seed = self._given, self._data, self._chains, self._estimate.seed
        schedule = self._schedule(data)
        schedule = replace(schedule, draws=schedule.draws + check_count("draws", draws))
        with recording() as messages:
            estimate = self._run(given, data, schedule, seed, chains)
        with recording(silent=True) as about_input:
            self._prepare(*given)
        self.draws = schedule.draws
        estimate = replace(estimate, warnings=(*about_input, *messages))
        self._adopt(self.get_params(deep=False), given, data, estimate)
        return self

    @property
    def posterior_(self) -> xr.Dataset:
        """The draws, with the dimensions ``chain`` and ``draw``, as ArviZ reads them."""
        return self._estimate.extras["posterior"].copy(deep=True)

    def _intervals(self, level: float) -> np.ndarray:
        posterior, tails = self._estimate.extras["posterior"], [0.5 - level / 2, 0.5 + level / 2]
        return np.array([np.quantile(posterior[name].values, tails) for name in self.params_.index])
