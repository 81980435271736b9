"""Data over a latent Gaussian Markov field: marginal likelihood, its maximum and the posterior, on arrays.

>>> import numpy as np
>>> rng = np.random.default_rng(0)
>>> field = MaternField(GridSites(shape=(20, 20), cells=np.arange(400)))
>>> exposure = np.full(400, 2.0)
>>> counts = rng.poisson(exposure * np.exp(field.draw(field.theta([1.0, 5.0, 1.0, 0.0]), rng)[0]))
>>> found = maximize(LatentModel(field, poisson, counts, exposure, design=np.ones((400, 1))))
>>> found.converged, found.posterior().mean.shape
(True, (400,))
"""

from geomrf.inference.latent.fields import Field, FieldSum, Parameter
from geomrf.inference.latent.fitting import Maximum, maximize
from geomrf.inference.latent.graph_fields import BYM2Field, LerouxField
from geomrf.inference.latent.information import covariance, natural_covariance
from geomrf.inference.latent.likelihoods import poisson
from geomrf.inference.latent.matern import GridSites, MaternField
from geomrf.inference.latent.model import LatentModel
from geomrf.inference.latent.posterior import Posterior
from geomrf.inference.latent.propagation import propagate

__all__ = [
    "BYM2Field",
    "Field",
    "FieldSum",
    "GridSites",
    "LatentModel",
    "LerouxField",
    "MaternField",
    "Maximum",
    "Parameter",
    "Posterior",
    "covariance",
    "maximize",
    "natural_covariance",
    "poisson",
    "propagate",
]
