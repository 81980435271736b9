"""What the cluster estimators store beside their estimates. Places are in the plane."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geomrf.points.results import StoredResults


@dataclass(frozen=True, eq=False)
class ClusterResults(StoredResults):
    """What both estimators find."""

    k_probabilities: pd.Series
    centers: np.ndarray
    center_std: np.ndarray
    #: The share of the points whose parents may lie outside the window.
    edge_share: float


@dataclass(frozen=True, eq=False)
class EMResults(ClusterResults):
    """The fit for each number of clusters."""

    by_k: pd.DataFrame
    centers_by_k: dict[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class SamplerResults(ClusterResults):
    """How the chains ran."""

    acceptance: pd.Series
    dispersal_prior: float
    #: The fields of the `Frame` in which the chains' draws lie.
    frame: dict[str, np.ndarray | float]
