"""What a lattice fit finds beside its estimates."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from geomrf.base import Estimate


class Details(NamedTuple):
    """The typed view of ``Estimate.extras``. The names of the fields are part of the file format."""

    #: The Monte Carlo standard errors of the estimates.
    mc_errors: np.ndarray | None = None
    #: A row for each iteration of a Monte Carlo fit.
    trace: pd.DataFrame | None = None
    #: A row of parameters for each bootstrap replicate.
    bootstrap: np.ndarray | None = None
    #: The names of the parameters that were held fixed.
    fixed: list[str] | None = None
    pseudo_loglik: float | None = None
    #: The Monte Carlo standard error of the log-likelihood, if the fit found that.
    loglik_error: float | None = None

    @classmethod
    def of(cls, estimate: Estimate) -> Self:
        """Those that ``estimate`` holds."""
        return cls(*map(estimate.extras.get, cls._fields))

    def added_to(self, estimate: Estimate) -> Estimate:
        """``estimate`` with these details too."""
        known = {name: value for name, value in self._asdict().items() if value is not None}
        return replace(estimate, extras=estimate.extras | known)
