"""The auto-normal, or conditional autoregressive, estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

from sklearn.utils import RegressorTags, Tags

from geomrf.geometry.columns import check_names
from geomrf.lattice.data.reading import LatticeData, Response
from geomrf.lattice.data.responses import Continuous
from geomrf.lattice.families.gaussian.family import GaussianFamily
from geomrf.lattice.families.pairwise import reserved_names
from geomrf.lattice.family_estimator import FamilyEstimator, PseudolikelihoodOptions


@dataclass(kw_only=True, repr=False, eq=False)
class AutoNormal(PseudolikelihoodOptions, FamilyEstimator):
    """Linear regression in which each site also depends on its neighbours (Besag 1974).

    Given the others, a site is normal with mean ``x'beta + eta * sum w (y - x'beta)`` and variance ``sigma2``.

    Parameters
    ----------
    covariates : list of str, optional
        Names in ``X``. Text and categorical ones become dummies.
    directional : bool
        On a grid, whether each direction has its own dependence: ``eta_x`` along the rows, ``eta_y`` down the
        columns and, with queen neighbours, ``eta_diagonal``.
    {pseudolikelihood}
    {shared}

    Examples
    --------
    This classic fit warns that the rows and columns of the field differ, which ``directional=True`` allows for.

    >>> import geomrf
    >>> wheat = geomrf.datasets.load_mercer_hall_wheat()
    >>> geomrf.AutoNormal().fit(wheat, "yield").params_.round(4).to_dict()
    {'intercept': 3.937, 'eta': 0.2385, 'sigma2': 0.1321}
    """

    _title = "Auto-normal model"

    covariates: Sequence[str] | None = None
    directional: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor"
        tags.regressor_tags = RegressorTags()
        return tags

    def _responses(self) -> list[Response]:
        return [
            Response(
                Continuous(), check_names(self.covariates), [*reserved_names(self.directional), "sigma2"]
            )
        ]

    def _family(self, data: LatticeData) -> GaussianFamily:
        return GaussianFamily(data)

    def _likelihood_scores(self) -> dict[str, float]:
        return {key: value for key, value in super()._likelihood_scores().items() if key != "loglik_error"}
