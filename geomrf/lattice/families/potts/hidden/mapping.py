"""A fitted `HiddenPotts` as functions of a tile: all that a worker needs, without the data."""

from collections.abc import Hashable
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp

from geomrf.geometry.lattice import Lattice
from geomrf.lattice.families.potts.class_maps import class_layers
from geomrf.lattice.families.potts.hidden.classifiers import (
    GaussianClasses,
    GivenProbabilities,
    PixelClassifier,
    ScikitClassifier,
)
from geomrf.lattice.families.potts.hidden.fitting import Fitted
from geomrf.lattice.families.potts.hidden.smoothing import Smoother


class Mapper(NamedTuple):
    """Each method takes a lattice and its features, and gives results with a column for each site."""

    classifier: PixelClassifier
    smoother: Smoother
    #: Those of the classes in a raster.
    values: list[int]

    @classmethod
    def of(cls, fitted: Fitted, bands: list[Hashable], values: list[int]) -> Self:
        """For a loaded scikit-learn classifier, the features must be its stored probabilities."""
        classifier: PixelClassifier = GivenProbabilities(rescale=fitted.probabilities is None)
        if fitted.gaussians is not None:
            classifier = GaussianClasses(*fitted.gaussians)
        elif fitted.estimator is not None:
            classifier = ScikitClassifier(fitted.estimator, bands, fitted.classes)
        return cls(classifier, fitted.smoother, values)

    def layers(self, lattice: Lattice, features: np.ndarray) -> np.ndarray:
        """The smoothed class, probabilities and entropy."""
        return class_layers(
            self.smoother.smooth(lattice, self.classifier.probabilities(features)), self.values
        )

    def pixel_probabilities(self, lattice: Lattice, features: np.ndarray) -> np.ndarray:
        """The classifier's own."""
        return self.classifier.probabilities(features)

    def pixel_classes(self, lattice: Lattice, features: np.ndarray) -> np.ndarray:
        """The classifier's own map."""
        return np.array(self.values)[None, self.classifier.probabilities(features).argmax(axis=0)]

    def log_density(self, lattice: Lattice, features: np.ndarray) -> np.ndarray:
        """That of each site's bands given all the others. Only Gaussian classes know that of a site on its own."""
        classifier = self.classifier
        result = self.smoother.log_gain(lattice, classifier.probabilities(features))
        if isinstance(classifier, GaussianClasses):
            result += logsumexp(classifier.log_densities(features) + classifier.log_priors[:, None], axis=0)
        return result[None]
