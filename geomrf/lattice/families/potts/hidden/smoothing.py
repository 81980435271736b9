"""From a classifier's probabilities to those of the map.

With ``q`` the calibrated probabilities of a site on its own and ``pi`` their mean, the classifier's priors,

    p_i(k)  is proportional to  (q_i(k) * messages_i(k)) ** (1 / temperature),

where the messages come from belief propagation on the evidence ``q / pi ** discount``. So each site keeps the
classifier's priors, and with ``beta`` zero nothing changes. But neighbours that all passed the priors on would
count them many times over, and common classes would swallow rare ones. A discount of one removes them from the
messages, as Bayes' rule would if errors were independent; real errors are not, and less is often better.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from geomrf.geometry.lattice import Lattice
from geomrf.lattice.families.potts.hidden.classifiers import softmax
from geomrf.lattice.families.potts.hidden.propagation import log_messages
from geomrf.lattice.samplers.classes import ClassEnergy, ClassSampler

#: A classifier's probabilities are raised to this over the number of classes: no vote is proof of absence.
FLOOR = 0.005


class Smoother(NamedTuple):
    """The fitted constants. The names of the fields are part of the file format."""

    log_priors: np.ndarray
    beta: float = 0.0
    discount: float = 1.0
    pixel_temperature: float = 1.0
    temperature: float = 1.0
    floor: float = FLOOR

    def log_pixel(self, probabilities: np.ndarray) -> np.ndarray:
        """``log q`` up to a constant for each site, from the classifier's probabilities."""
        return floored_log(probabilities, self.floor) / np.float32(self.pixel_temperature)

    def evidence(self, log_pixel: np.ndarray) -> np.ndarray:
        """The field of the posterior Potts distribution."""
        return log_pixel - (self.discount * self.log_priors[:, None]).astype(np.float32)

    def log_beliefs(self, lattice: Lattice, probabilities: np.ndarray) -> np.ndarray:
        """``log p`` before the temperature, up to a constant for each site."""
        log_pixel = self.log_pixel(probabilities)
        return log_pixel + log_messages(lattice, self.evidence(log_pixel), self.beta)

    def smooth(self, lattice: Lattice, probabilities: np.ndarray) -> np.ndarray:
        """The probabilities of the map."""
        return softmax(self.log_beliefs(lattice, probabilities) / np.float32(self.temperature))

    def log_gain(self, lattice: Lattice, probabilities: np.ndarray) -> np.ndarray:
        """The log density of each site's bands given all the others, less that if sites were independent."""
        log_pixel = self.log_pixel(probabilities)
        messages = log_messages(lattice, self.evidence(log_pixel), self.beta).astype(float)
        joint = logsumexp(log_pixel + messages, axis=0) - logsumexp(log_pixel, axis=0)
        return joint - logsumexp(self.log_priors[:, None] + messages, axis=0)

    def posterior(
        self, lattice: Lattice, probabilities: np.ndarray, rng: np.random.Generator, n_jobs: int | None = None
    ) -> ClassSampler:
        """A chain of the classes given the evidence, which starts from the smoothed map."""
        field = self.evidence(self.log_pixel(probabilities))
        chain = ClassSampler(ClassEnergy(lattice, field, np.array([self.beta])), rng, n_jobs)
        chain.state = self.log_beliefs(lattice, probabilities).argmax(axis=0)[None]
        return chain


def floored_log(probabilities: np.ndarray, floor: float = FLOOR) -> np.ndarray:
    """The logarithms of probabilities by class and site, none of which is minus infinity."""
    return np.log(np.maximum(probabilities, np.float32(floor / len(probabilities))))
