"""The Ising model."""

from typing import Any

import numpy as np

from geomrf._errors import check_choice
from geomrf.lattice.binary import BinaryField
from geomrf.lattice.binary_estimator import BinaryEstimator
from geomrf.lattice.data import LatticeData, Response


class Ising(BinaryEstimator):
    """Two classes, as spins of -1 and 1, with density proportional to ``exp(theta sum w s s + field sum s)``.

    Parameters
    ----------
    field : bool
        Whether to estimate ``field``. Without it the two classes are equally likely.
    {shared}

    Examples
    --------
    >>> import geomrf
    >>> high = geomrf.datasets.load_mercer_hall_wheat()["yield"] > 3.95
    >>> geomrf.Ising(method="mple").fit(high).params_.round(1).to_dict()
    {'theta': 0.2}
    """

    _title, _coding = "Ising model", (-1, 1)

    def __init__(
        self,
        *,
        field: bool = False,
        method: str = "ml",
        neighbors: Any = "auto",
        boundary: str = "free",
        missing: str = "drop",
        tolerance: float = 0.0,
        study_area: str | None = None,
        precision: float = 0.025,
        errors: str = "sandwich",
        n_bootstrap: int = 500,
        start: Any = None,
        random_state: Any = None,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> None:
        self.field = field
        self.method, self.precision, self.start = method, precision, start
        self.neighbors, self.boundary, self.tolerance = neighbors, boundary, tolerance
        self.missing, self.study_area = missing, study_area
        self.errors, self.n_bootstrap = errors, n_bootstrap
        self.random_state, self.n_jobs, self.progress = random_state, n_jobs, progress

    def _responses(self) -> list[Response]:
        check_choice("field", self.field, (False, True))
        return [Response(binary=True, covariates=[])]

    def _family(self, data: LatticeData) -> BinaryField:
        values, matrix = data.variables[0].values, data.variables[0].matrix
        if self.field:
            return BinaryField(
                data.lattice, values, matrix, 0.5, ["theta", "field"], np.array([[0, 0.25], [0.5, 0]])
            )
        return BinaryField(data.lattice, values, matrix[:, :0], 0.5, ["theta"], np.array([[0.25]]))

    def _maps(self) -> dict[str, str]:
        return {"filled": "Data", "prediction": "Probability given the other sites", "residual": "Residual"}
