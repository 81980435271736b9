"""The estimator for a binary and a continuous response on one lattice."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomrf._errors import InputError
from geomrf.base import Estimate
from geomrf.geometry.columns import check_names
from geomrf.geometry.sites import RasterSites
from geomrf.inference.fixed import check_fixed
from geomrf.lattice.data.chunks import ChunkedData
from geomrf.lattice.data.reading import LatticeData, Response
from geomrf.lattice.data.responses import Binary, Continuous
from geomrf.lattice.families.bivariate.family import ETA_Z, VARIANCE, BivariateFamily
from geomrf.lattice.family import FitOptions
from geomrf.lattice.family_estimator import FamilyEstimator, PseudolikelihoodOptions


@dataclass(kw_only=True, repr=False, eq=False)
class BivariateMRF(PseudolikelihoodOptions, FamilyEstimator):
    """A binary and a Gaussian response that depend on their neighbours and on each other (Harms 2019).

    With the trends ``kappa = expit(x'beta_y)`` and ``mu = x'beta_z``, the log odds of ``y`` at a site are
    ``x'beta_y + eta_y * sum w (y - kappa) + rho * (z - mu) / sigma2``, and ``z`` is normal with the mean
    ``mu + eta_z * sum w (z - mu) + rho * (y - kappa)`` and the variance ``sigma2``. Fit it with
    ``fit(X, (binary, gaussian))``.

    Parameters
    ----------
    binary_covariates, gaussian_covariates : list of str, optional
        Names in ``X``, for each trend. Text and categorical ones become dummies.
    fixed : dict, optional
        Values to hold, under keys of ``params_``: ``{"rho": 0}`` gives two separate models.
    interior : bool or str
        Whether the pseudo-likelihood leaves out the sites at the edge, which then serve only as neighbours.
        A name is a column or variable that is non-zero at the sites to use.
    {pseudolikelihood}
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> counties = geomrf.datasets.load_nc_sids()
    >>> high = counties["SID79"] / counties["BIR79"] > 0.002
    >>> before = (1000 * counties["SID74"] / counties["BIR74"]) ** 0.5
    >>> list(geomrf.BivariateMRF().fit(counties, (high, before)).params_.index)
    ['binary:intercept', 'binary:eta', 'gaussian:intercept', 'gaussian:eta', 'gaussian:sigma2', 'rho']
    """

    _title = "Bivariate binary-Gaussian model"
    _prefixes = ("binary_", "gaussian_")

    binary_covariates: Sequence[str] | None = None
    gaussian_covariates: Sequence[str] | None = None
    fixed: Mapping[str, float] | None = None
    interior: bool | str = False
    method: str = "mple"

    def _responses(self) -> list[Response]:
        return [
            Response(Binary(), check_names(self.binary_covariates, "binary_covariates"), ("eta",)),
            Response(
                Continuous(), check_names(self.gaussian_covariates, "gaussian_covariates"), ("eta", "sigma2")
            ),
        ]

    def _family(self, data: LatticeData) -> BivariateFamily:
        return BivariateFamily(data, interior=self.interior)

    def _fits_by_blocks(self) -> bool:
        return super()._fits_by_blocks() and self.interior is False

    def _fit_options(self, seed: int) -> FitOptions:
        options = super()._fit_options(seed)
        return options._replace(fixed={}) if options.fixed is None else options

    def _fit(self, data: LatticeData | ChunkedData, seed: int) -> Estimate:
        family = self._family(data.pilot if isinstance(data, ChunkedData) else data)
        fixed = check_fixed(self.fixed, family.names)
        if family.chosen is not None and self.method != "mple":
            raise InputError("interior applies only to method='mple': the likelihood is that of all sites.")
        if any(_crossed(family.data)) and fixed.get("rho") != 0:
            raise InputError(
                "One response is a covariate of the other, which counts their link twice. Take it out of the "
                "covariates, since rho is that link, or add fixed={'rho': 0}."
            )
        estimate = super()._fit(data, seed)
        if "rho" not in fixed:
            family.check_overlap()
        return estimate

    def _valid_part(self, limits: np.ndarray) -> np.ndarray:
        data = self._outline
        spectrum = (data.pilot if isinstance(data, ChunkedData) else data).spectrum
        if any(spectrum.closeness(np.array([eta])) >= 1 for eta in np.nan_to_num(limits[ETA_Z])):
            limits[ETA_Z] = limits[ETA_Z].clip(*spectrum.limits)
        limits[VARIANCE] = limits[VARIANCE].clip(0)
        return limits

    def _loglik_and_error(self) -> tuple[float, float]:
        if all(_crossed(self._data)):
            raise InputError("Each response is a covariate of the other, so the pair has no likelihood.")
        return super()._loglik_and_error()

    def _likelihood_scores(self) -> dict[str, float]:
        if all(_crossed(self._data)):
            return dict.fromkeys(["loglik", "aic", "loglik_error"], np.nan)
        return super()._likelihood_scores()

    def predict(self, X: Any = None) -> Any:
        """Each response's expectation given all the other values that ``X`` holds, the other response included.

        The result is a DataFrame on the index of ``X`` or a Dataset on its grid, with ``binary_prediction``,
        the probability of the event, and ``gaussian_prediction``. With no response in ``X`` they are the
        marginal means.
        """
        data, results = self._predicted(X)
        names = ("binary_prediction", "gaussian_prediction")
        return data.sites.variables({name: data.spread(results[name]) for name in names})

    def _facts(self) -> dict[str, str]:
        labels = {"Response": "Binary response", "Second response": "Gaussian response"}
        facts = {labels.get(key, key): text for key, text in super()._facts().items()}
        if self.interior is not False and "Log pseudo-likelihood" in facts:
            facts["Log pseudo-likelihood"] += ", over the interior sites"
        return facts

    def _maps(self) -> dict[str, str]:
        return {
            "binary_prediction": "Probability given the other values",
            "gaussian_prediction": "Mean given the other values",
            "binary_trend": "Binary trend",
            "gaussian_trend": "Gaussian trend",
            "gaussian_residual": "Gaussian residual",
        }


def _crossed(data: LatticeData) -> list[bool]:
    """Whether each response has the other among its covariates."""
    aliases = data.sites.aliases if isinstance(data.sites, RasterSites) else {}
    return [
        aliases.get(other.name, other.name) in [aliases.get(name, name) for name in own.design.classes]
        for own, other in (data.variables, data.variables[::-1])
    ]
