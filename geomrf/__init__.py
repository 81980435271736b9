"""Spatial models with intractable likelihoods, for GIS data.

The public names are those in ``__all__``. Each is imported on first use, which keeps ``import geomrf`` quick.
"""

from importlib import import_module
from typing import Any

from geomrf._errors import DataWarning, FitWarning, GeomrfWarning, InputError, LimitError
from geomrf._version import __version__

_HOMES = {
    "Ising": "lattice.families.binary.estimator",
    "Autologistic": "lattice.families.binary.estimator",
    "AutoNormal": "lattice.families.gaussian.estimator",
    "BivariateMRF": "lattice.families.bivariate.estimator",
    "SpatialBetaBinomial": "lattice.families.beta_binomial.estimator",
    "SpatialGLM": "lattice.families.glm.estimator",
    "Potts": "lattice.families.potts.estimator",
    "HiddenPotts": "lattice.families.potts.hidden.estimator",
    "PoissonProcess": "points.poisson.estimator",
    "CoxProcess": "points.cox.estimator",
    "GibbsProcess": "points.gibbs.estimator",
    "ClusterProcess": "points.cluster.em_estimator",
    "BayesianClusterProcess": "points.cluster.bayesian_estimator",
    "GaussianProcessMixture": "surfaces.mixture.estimator",
    "SpatialDirichletProcess": "surfaces.dirichlet.estimator",
    "DistanceBand": "geometry.rules",
    "DistanceTo": "geometry.covariates",
    "pair_statistics": "points.second_order",
    "KNN": "geometry.rules",
    "compare": "_comparison",
    "s_value": "lattice.s_value",
    "load": "_loading",
    "write": "_export",
}
_MODULES = ("datasets", "diagnostics")

__all__ = ["DataWarning", "FitWarning", "GeomrfWarning", "InputError", "LimitError", "__version__"]
__all__ += [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"geomrf.{name}")
    if name in _HOMES:
        return getattr(import_module(f"geomrf.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'geomrf' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
