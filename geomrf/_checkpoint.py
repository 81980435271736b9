"""The file in which a Bayesian fit keeps its chains, and which runs may resume from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Self

from geomrf._errors import InputError
from geomrf.base import SpatialEstimator
from geomrf.geometry.edition import CURRENT_EDITION, FIRST_EDITION, edition
from geomrf.inference.chains import Chain, Schedule
from geomrf.io.archive import read_archive, refusing_damage, write_archive
from geomrf.io.fingerprint import fingerprint, format_1_fingerprints
from geomrf.io.paths import has_content

# A checkpoint stays valid when these change. More draws extend its chains.
_FREE_OPTIONS = ("n_jobs", "progress", "checkpoint", "draws", "precision", "random_state")

# Format 1 has one hash of these options together, in this order.
_FORMAT_1_OPTIONS = {
    "BayesianClusterProcess": (
        "chains", "dispersal_prior", "edge", "isotropic", "k_prior", "k_range", "thin", "warmup", "window",
    ),
    "SpatialDirichletProcess": (
        "chains", "correlation", "covariates", "dynamic", "n_surfaces", "nu", "replicate", "selection",
        "selection_correlation", "selection_mean", "smoothness", "thin", "warmup",
    ),
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """The content of a checkpoint of any format."""

    path: Path
    content: dict[str, Any]
    chains: list[Chain]
    seed: int
    edition: int

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """The checkpoint at ``path``, if there is one yet."""
        if not has_content(path):
            return None
        content = read_archive(path, "checkpoint")
        with refusing_damage(path, "checkpoint"):
            chains = [Chain(**chain) for chain in content["chains"]]
            if len({int(chain.iteration) for chain in chains}) != 1:
                raise ValueError("its chains differ in length")
            found = cls(path, content, chains, int(content["seed"]), content.get("edition", FIRST_EDITION))
            if found.edition > CURRENT_EDITION:
                raise InputError(f"The checkpoint {str(path)!r} comes from a newer geomrf. Upgrade geomrf.")
        return found

    @property
    def iteration(self) -> int:
        """How far the chains have run."""
        return self.chains[0].iteration

    def former_options(self, model: SpatialEstimator) -> dict[str, Any]:
        """The former values under which the stored run began, of options that both runs leave at their defaults."""
        settings, implied = _settings(model), model._implied_options()
        chosen = self.content.get("chosen", ())
        open_to_change = [name for name in settings if name not in chosen and name not in _chosen(model)]
        names = [name for name in open_to_change if name in model._all_former_options()]
        for count in range(len(names) + 1):
            for some in combinations(names, count):
                former = {name: implied[name] for name in some}
                if not self._other_settings(model, settings | former):
                    return former
        return {}

    def check(
        self, model: SpatialEstimator, given: tuple[Any, Any], schedule: Schedule, seed: int | None
    ) -> None:
        """Refuse to continue another run. Any seed will do if ``seed`` is None."""
        other = []
        data = [fingerprint(given)] if "options" in self.content else format_1_fingerprints(given)
        if self.content.get("data") not in data or self.edition != edition():
            other.append("data")
        if settings := self._other_settings(model, _settings(model)):
            other.append(settings)
        elif self.content.get("schedule", _lengths(schedule)) != _lengths(schedule) and not other:
            lengths = ", ".join(f"{name}={value}" for name, value in self.content["schedule"].items())
            other.append(f"default lengths (give {lengths})")
        if seed is not None and self.seed != seed:
            other.append("random_state")
        if self.iteration > schedule.iterations:
            other.append("draws (it holds more than were asked for)")
        if other:
            raise InputError(
                f"The checkpoint {str(self.path)!r} comes from a run with other {' and '.join(other)}. "
                "Repeat that run exactly, or choose another checkpoint file."
            )

    def _other_settings(self, model: SpatialEstimator, settings: Mapping[str, Any]) -> str:
        """Words for the settings that differ from the stored run's; empty if none does."""
        kind = type(model).__name__
        with refusing_damage(self.path, "checkpoint"):
            if "options" in self.content:
                stored, same = dict(self.content["options"]), self.content["model"] == kind
            else:
                known = next((v for c in type(model).__mro__ if (v := _FORMAT_1_OPTIONS.get(c.__name__))), ())
                together = {name: settings[name] for name in known}
                stored = _digests(together)
                same = self.content["settings"] in format_1_fingerprints([kind, together])
        if not same:
            return "settings"
        implied = {name: value for name, value in model._implied_options().items() if name in settings}
        then, now = _digests(implied) | stored, _digests(settings)
        names = [name for name in then | now if then.get(name) != now.get(name)]
        return f"settings ({', '.join(names)})" if names else ""


class CheckpointWriter:
    """Stores the chains of one run with what identifies it."""

    def __init__(
        self,
        path: Path,
        model: SpatialEstimator,
        given: tuple[Any, Any],
        schedule: Schedule,
        seed: int,
        resumed: Checkpoint | None,
    ) -> None:
        chosen = _chosen(model)
        if resumed:  # Former values that the run took over from the checkpoint were not the user's choice.
            chosen = [name for name in chosen if name in resumed.content.get("chosen", ())]
        self.path = path
        self.identity = {
            "model": type(model).__name__,
            "data": fingerprint(given),
            "options": _digests(_settings(model)),
            "chosen": chosen,
            "schedule": _lengths(schedule),
            "edition": edition(),
            "seed": seed,
        }

    def __call__(self, chains: list[Chain]) -> None:
        write_archive(
            self.path, "checkpoint", {**self.identity, "chains": [chain._asdict() for chain in chains]}
        )


def _settings(model: SpatialEstimator) -> dict[str, Any]:
    return {name: value for name, value in model.get_params(deep=False).items() if name not in _FREE_OPTIONS}


def _chosen(model: SpatialEstimator) -> list[str]:
    """The settings that are not at their defaults."""
    defaults = model._default_options()
    return [
        name
        for name, value in _settings(model).items()
        if name not in defaults or fingerprint(value) != fingerprint(defaults[name])
    ]


def _digests(options: Mapping[str, Any]) -> dict[str, str]:
    return {name: fingerprint(value) for name, value in options.items()}


def _lengths(schedule: Schedule) -> dict[str, int]:
    return {"chains": int(schedule.chains), "warmup": int(schedule.warmup), "thin": int(schedule.thin)}
