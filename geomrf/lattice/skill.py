"""How well a lattice model forecasts each observed value from the others."""

import numpy as np

from geomrf.diagnostics.scores import brier_score, crps_normal
from geomrf.lattice.data import Variable


def skill_scores(variable: Variable, prediction: np.ndarray, std: np.ndarray) -> dict[str, float]:
    """The mean CRPS, which for a binary response is the Brier score, and the skill of Harms (2019).

    Skill is the percentage by which the CRPS is below that of the sample's mean and spread as a forecast.
    """
    seen = ~np.isnan(variable.values)
    values = variable.values[seen]
    if variable.classes is None:
        own, plain = (
            crps_normal(values, prediction[seen], std[seen]),
            crps_normal(values, values.mean(), values.std()),
        )
    else:
        own, plain = brier_score(values, prediction[seen]), brier_score(values, values.mean())
    return {"crps": float(own.mean()), "skill": float(100 * (1 - own.mean() / plain.mean()))}
