"""The conditional intensity: how likely a point is at a place, given the pattern."""

import numpy as np

from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.model import GibbsModel
from geomrf.points.gibbs.pair_potential import HARD, PairPotential
from geomrf.points.gibbs.pairs import energies

_SHIFT = 0.1  # In standard errors.


def delta_method_points(model: GibbsModel, theta: np.ndarray, cov: np.ndarray) -> list[np.ndarray]:
    """The estimate, and a point on either side along each axis of its covariance, for the delta method."""
    if not np.isfinite(cov).all():
        return [theta]
    scale = model.bounds.scale
    variances, axes = np.linalg.eigh(cov / np.outer(scale, scale))
    shifts = (axes * _SHIFT * np.sqrt(np.maximum(variances, 0))).T * scale
    # An infinite theta has no variance, and stays beyond its limit.
    points = [theta + sign * shift for shift in shifts for sign in (1, -1)]
    return [theta, *np.where(np.isinf(theta), theta, np.clip(points, model.bounds.lower, model.bounds.upper))]


def log_activity(xy: np.ndarray, frame: Frame, phi: PairPotential, nodes: np.ndarray) -> float:
    """The log of the intensity far from any point that makes the intensity integrate to n."""
    found = energies(xy, frame, phi, nodes, own=False) - frame.log_trend(nodes, phi.beta)
    least = found.min()
    return float(least - np.log(np.mean(np.exp(least - found))) - 2 * np.log(frame.unit))


def intensity_bands(
    xy: np.ndarray,
    frame: Frame,
    phis: list[PairPotential],
    activities: list[float],
    places: np.ndarray,
    *,
    own: bool,
) -> dict[str, np.ndarray]:
    """The intensity per unit area, its standard error and the energy, from the potentials at `delta_method_points`."""

    def intensity(number: int) -> np.ndarray:
        phi = phis[number]
        return np.exp(
            activities[number] + frame.log_trend(places, phi.beta) - energies(xy, frame, phi, places, own=own)
        )

    variance = np.full(len(places), 0.0 if len(phis) > 1 else np.nan)
    for number in range(1, len(phis), 2):
        variance += ((intensity(number) - intensity(number + 1)) / (2 * _SHIFT)) ** 2
    energy = energies(xy, frame, phis[0], places, own=own)
    prediction = np.exp(activities[0] + frame.log_trend(places, phis[0].beta) - energy)
    return {
        "prediction": prediction,
        "std": np.sqrt(variance),
        "energy": np.where(energy > HARD / 2, np.inf, energy),
    }
