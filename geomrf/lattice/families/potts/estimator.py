"""The estimator `Potts`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._plotting import panels
from geomrf.geometry.classes import Legend
from geomrf.geometry.columns import check_names
from geomrf.geometry.sites import RasterSites, Sites
from geomrf.lattice.checks import ADVICE, Advice
from geomrf.lattice.data.chunks import ChunkedData
from geomrf.lattice.data.reading import LatticeData, Response
from geomrf.lattice.families.potts.class_maps import ClassEstimator
from geomrf.lattice.families.potts.family import PottsFamily
from geomrf.lattice.families.potts.response import ClassMap, classes_in, for_fitting
from geomrf.lattice.family_estimator import FamilyEstimator, PseudolikelihoodOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(kw_only=True, repr=False, eq=False)
class Potts(PseudolikelihoodOptions, ClassEstimator, FamilyEstimator):
    """A map of several classes, in which each site depends on covariates and on the classes of its neighbours.

    The log probability of class k at a site is ``x'alpha_k + beta * (the weight of its neighbours in class k)``
    and a constant. The first class is the reference, whose alpha is zero. With two classes, ``beta`` is twice the
    ``theta`` of `Ising`.

    Parameters
    ----------
    covariates : list of str, optional
        Names in ``X``. Text and categorical ones become dummies.
    classes : list, optional
        The classes, the reference first. By default those that occur, in the order of a categorical's categories
        or else sorted.
    directional : bool
        On a grid, whether each direction has its own dependence: ``beta_x`` along the rows, ``beta_y`` down the
        columns and, with queen neighbours, ``beta_diagonal``.
    fixed : dict, optional
        Values at which to hold some of the parameters.
    {pseudolikelihood}
    {shared}

    Attributes
    ----------
    params_ : pandas.Series
        ``<class>:intercept`` and ``<class>:<covariate>`` for each class but the first, then ``beta``.
    classes_ : numpy.ndarray

    Examples
    --------
    >>> import geomrf
    >>> soil = geomrf.datasets.load_hopkins_savanna()["biomass_class"].clip(max=2)
    >>> list(geomrf.Potts(method="mple").fit(soil).params_.index)
    ['1:intercept', '2:intercept', 'beta']
    """

    _title = "Potts model"

    covariates: Sequence[str] | None = None
    classes: Sequence[Any] | None = None
    directional: bool = False
    fixed: Mapping[str, float] | None = None

    def _responses(self) -> list[Response]:
        return [Response(ClassMap.of(self.classes), check_names(self.covariates))]

    def _prepare(self, X: Any, y: Any) -> LatticeData | ChunkedData:
        data = super()._prepare(X, y)
        return for_fitting(data) if isinstance(data, LatticeData) else data

    def _family(self, data: LatticeData) -> PottsFamily:
        return PottsFamily(data, data.variables[0].classes or ClassMap.of(self.classes).given or [])

    @property
    def _advice(self) -> Advice:
        patches = (
            "A Potts field cannot keep large patches of several classes, so use the fit to predict sites from their "
            "neighbours, but not to simulate maps or to test effects. Covariates that explain the patches help."
        )
        rows = ("mean", "residual Moran's I", "residual correlation", "mean residual at the edge")
        return {**ADVICE, **dict.fromkeys(rows, (patches, patches))}

    @property
    def _classes(self) -> list[Any]:
        return self._outline.variables[0].classes or []

    @property
    def _legend(self) -> Legend:
        sites, name = self._outline.sites, self._outline.variables[0].name
        band = (
            sites.bands[sites.aliases[name]]
            if isinstance(sites, RasterSites) and name is not None
            else self._given[1]
        )
        return Legend.of(self._classes, Legend.read(getattr(band, "attrs", {})))

    def _class_results(self, X: Any) -> tuple[Sites, dict[str, Any]]:
        data, results = self._predicted(X)
        return data.sites, {
            name: data.spread(values) for name, values in results.items() if name != "log_score"
        }

    def sample(
        self,
        X: Any = None,
        n_samples: int = 1,
        *,
        params: Mapping[str, float] | pd.Series | None = None,
        n_sweeps: int | None = None,
        random_state: int | np.random.Generator | None = None,
    ) -> Any:
        """Independent maps on the sites of ``X``.

        Parameters
        ----------
        X : layer, optional
            The sites and covariates; by default the fitted data. Its classes are not used.
        n_samples : int
        params : dict or Series, optional
            Values for the keys of ``params_``. With them and ``X``, no fit is needed. Unless ``classes`` names it,
            the reference is then the number before the lowest class, or "reference".
        n_sweeps : int, optional
            The sweeps from a random start to each map, in place of the automatic burn-in.
        random_state : int or Generator, optional
            By default the estimator's.

        Returns
        -------
        Dataset or GeoDataFrame
            ``sample_0``, ``sample_1``, ...
        """
        fitted, model = self.__sklearn_is_fitted__(), self
        if not fitted and self.classes is None and isinstance(params, Mapping | pd.Series):
            model = self._with_options({"classes": classes_in(list(params.keys()))})
        layer = super(Potts, model).sample(
            X, n_samples, params=params, n_sweeps=n_sweeps, random_state=random_state
        )
        if isinstance(layer, xr.Dataset):
            legend = self._legend if fitted else Legend.of(ClassMap.of(model.classes).given or [])
            for one in layer.data_vars.values():
                one.attrs.update(legend.attrs)
        return layer

    def plot(self) -> "Figure":
        """Map the data, the predictions and their entropy, with the path of a Monte Carlo fit or else the intervals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        figure, axes = panels(4)
        titles = {
            "filled": "Data",
            "prediction": "Likeliest class given the other sites",
            "entropy": "Entropy",
        }
        self._draw_maps(axes, *self._class_results(None), titles)
        self._draw_estimation(axes[-1])
        return figure
