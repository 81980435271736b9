"""What a Gibbs fit stores beside its estimates. Lengths are in the plane's unit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geomrf.points.results import StoredResults


@dataclass(frozen=True, eq=False)
class GibbsResults(StoredResults):
    """Each is absent where it does not apply."""

    radius: float | None = None
    hard_core: float | None = None
    #: What the choice of the radius adds to the variance of gamma, from lower and from higher values.
    radius_variance: list[float] | None = None
    #: The width of the border.
    border: float | None = None
    #: A user's function at `delta_method_points`, and the trend's standardised coefficients there.
    tables: list[np.ndarray] | None = None
    table_trends: np.ndarray | None = None
    trace: pd.DataFrame | None = None
    mc_errors: np.ndarray | None = None
