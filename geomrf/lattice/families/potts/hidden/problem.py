"""From what the user passes to the bands and labels of a fit, and to one of the three uses."""

import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from geomrf._errors import DataWarning, InputError, name_some, warn
from geomrf.geometry.classes import label_key
from geomrf.geometry.columns import check_names
from geomrf.geometry.labels import Labels, read_labels
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.sentinels import warn_of_sentinels
from geomrf.geometry.sites import RasterSites, Sites, as_sites
from geomrf.lattice.data.reading import Spec, check_linked
from geomrf.lattice.families.potts.hidden.scene import Patch, Scene, read_scene

_LEAST_SITES = 20
_NOTABLE_SHARE = 0.05
_BLANKS = (0, 255, -1, -9999)  # What a band of labels often holds where it has none.


class Problem(NamedTuple):
    """The input of a fit."""

    scene: Scene
    #: Those at sites that have every band.
    labels: Labels | None = None
    #: The bands at the labels.
    features: np.ndarray = np.empty((0, 0))

    @property
    def lattice(self) -> Lattice:
        """That of all the sites. For a tiled scene it is built on each use."""
        return self.scene.whole().lattice


def read_problem(X: Any, y: Any, covariates: Any, links: Spec) -> Problem:
    """Read and check the bands, and any labels."""
    sites = as_sites(X)
    labels = None if y is None else read_labels(sites, y)
    names = check_names(covariates) or _other_bands(sites, y, links.groups)
    scene = read_scene(sites, names, links)
    if labels is None:
        return Problem(scene)
    features = scene.features_at(labels.positions)
    if not (usable := ~np.isnan(features).any(axis=1)).any():
        raise InputError(f"None of the labelled {sites.noun} has a value in every band.")
    present, codes = np.unique(labels.codes[usable], return_inverse=True)
    if lost := [value for code, value in enumerate(labels.classes) if code not in present]:
        warn(
            f"No label of {name_some(lost)} lies where every band has a value, so no site can get it.",
            DataWarning,
        )
    classes = [labels.classes[code] for code in present]
    labels = labels._replace(positions=labels.positions[usable], codes=codes, classes=classes)
    _check_labels(labels, features[usable], names, sites)
    return Problem(scene, labels, features[usable])


def _other_bands(sites: Sites, y: Any, groups: Hashable) -> list[Hashable]:
    if not isinstance(sites, RasterSites):
        raise InputError(f"Name the columns to classify: covariates=, out of {name_some(sites.names, 12)}.")
    left_out = [sites.aliases.get(name) for name in (y, groups) if np.isscalar(name)]
    # Labels from another file may share a name, such as band_1, with a band that they are not.
    if (
        isinstance(y, xr.DataArray)
        and y.name in sites.bands
        and y.squeeze().variable.equals(sites.bands[y.name].squeeze().variable)
    ):
        left_out.append(y.name)
    if not (names := [name for name in sites.bands if name not in left_out]):
        raise InputError("X has no band beside the labels. To model a map of classes itself, use Potts.")
    return names


def _check_labels(labels: Labels, features: np.ndarray, names: list[Hashable], sites: Sites) -> None:
    if len(labels.classes) < 2:
        raise InputError(
            f"The labels are constant ({name_some(labels.classes)}); they need two classes or more."
        )
    if all(isinstance(value, int) for value in labels.classes):
        copies = np.all(features == np.array(labels.classes)[labels.codes, None], axis=0)
        if copies.any():
            raise InputError(
                f"The band {names[copies.argmax()]!r} holds the labels. Take it out of the covariates."
            )
    counts = np.bincount(labels.codes)
    commonest = labels.classes[counts.argmax()]
    if isinstance(sites, RasterSites) and commonest in _BLANKS and counts.max() > 0.8 * len(sites.index):
        warn(
            f"Most cells have the label {commonest}, which is used as a class. If it marks unlabelled cells, "
            "declare it as nodata or make it NaN.",
            DataWarning,
        )


def check_bands(scene: Scene, patch: Patch) -> None:
    """Refuse bands that allow no fit, and point out nodata that looks mistaken, from a sample of the sites."""
    lattice, features, _, n_partial = patch
    if n_partial > _NOTABLE_SHARE * len(lattice):
        warn(
            f"About {n_partial / (n_partial + len(lattice)):.0%} of the {scene.sites.noun} with data lack some band, "
            "and get no class. Fill or leave out that band, and check that nodata is not a real value such as 0.",
            DataWarning,
        )
    if patch.core.sum() < _LEAST_SITES:
        raise InputError(f"Only {patch.core.sum()} {scene.sites.noun} have a value in every band: too few.")
    check_linked([patch.lattice.matrix.nnz], scene.description)
    if not np.ptp(patch.features, axis=0).any():
        raise InputError(f"The bands {name_some(scene.names)} are constant, so they tell no classes apart.")
    for name, values in zip(scene.names, features.T, strict=True):
        warn_of_sentinels(name, values)
    if len(scene.names) > 2 and np.mean(~features.any(axis=1)) > _NOTABLE_SHARE:
        warn(
            f"Many {scene.sites.noun} are 0 in every band, and are classified like any other. If they lie outside the "
            "image, declare 0 as nodata or make them NaN.",
            DataWarning,
        )


def classes_of_bands(scene: Scene, labels: Labels | None) -> list[Any]:
    """The class of each band of probabilities: by its name, or else in the order of the labels' classes."""
    described = {band: alias for alias, band in getattr(scene.sites, "aliases", {}).items() if alias != band}
    words = [str(described.get(name, name)) for name in scene.names]
    matches = [
        re.fullmatch(r"(?:(?:band|class|p|prob|proba|probability)[_ ])*(.+)", word, re.I | re.S)
        for word in words
    ]
    words = [match[1] if match else word for match, word in zip(matches, words, strict=True)]
    classes: list[Any] = [int(word) if re.fullmatch(r"-?\d+", word) else word for word in words]
    if len(set(map(label_key, classes))) < len(classes):
        classes = list(map(str, scene.names))
    if labels is None:
        return classes
    spelt = {label_key(value): value for value in labels.classes}
    if spelt.keys() <= set(map(label_key, classes)):
        return [spelt.get(label_key(value), value) for value in classes]
    named = [value for value in classes if isinstance(value, str) and label_key(value) in spelt]
    if len(labels.classes) != len(classes) or named:
        raise InputError(
            f"The labels have the classes {name_some(labels.classes)}, and the probabilities are those of "
            f"{name_some(classes)}. Name each band after its class."
        )
    return labels.classes


def recoded(labels: Labels, classes: list[Any]) -> Labels:
    """The labels as codes of ``classes``, which include theirs."""
    codes = {label_key(value): code for code, value in enumerate(classes)}
    return labels._replace(
        codes=np.array([codes[label_key(value)] for value in labels.classes])[labels.codes], classes=classes
    )
