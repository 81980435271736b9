"""Comparisons with simulated patterns through counts of close pairs: tests and envelopes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from geomrf.inference.random import stream
from geomrf.inference.tasks import run_tasks
from geomrf.points.gibbs.frame import Frame
from geomrf.points.gibbs.pair_potential import HARD, energy_curve
from geomrf.points.gibbs.pairs import pair_counts
from geomrf.points.gibbs.potentials import TIE, Core, PotentialFamily, Strauss
from geomrf.points.gibbs.radius import search_range
from geomrf.points.trend import Trend

#: The default number of random patterns in the test of randomness.
TEST_SIMULATIONS = 999


def random_pattern(frame: Frame, seed: int, number: int) -> np.ndarray:
    """A completely random pattern for each number."""
    return frame.uniform(frame.n, stream(seed, "random pattern", number))


def trend_pattern(trend: Trend, frame: Frame, seed: int, number: int) -> np.ndarray:
    """Independent points under the Poisson estimate of a trend, for each number."""
    return frame.inward(trend.sample_poisson(frame.n, stream(seed, "random pattern", number)))


def p_value(
    xy: np.ndarray, potential: PotentialFamily, pattern: Callable[[int], np.ndarray], count: int, **run: Any
) -> float:
    """The rank of the pattern among random ones, by the best of a fixed set of candidate potentials.

    Near complete randomness, counts of close pairs are nearly Poisson, which gives each candidate's
    likelihood ratio in closed form. Every pattern is treated alike, so the rank is exact regardless.
    """
    frame = potential.frame
    radii, energies = _candidates(potential)
    simulated = _simulated_counts(pattern, frame, radii, count, run)
    rings = np.diff(np.vstack([pair_counts(xy, frame, radii), simulated]), axis=1, prepend=0)
    gains = -np.expm1(-energies) @ rings.mean(axis=0)
    ratios = np.array([np.max(gains - energies @ row) for row in rings]).clip(min=0)
    return float(np.mean(ratios >= ratios[0] - 1e-9))


def _candidates(potential: PotentialFamily) -> tuple[np.ndarray, np.ndarray]:
    """The outer radii of rings, and a row for each candidate with the energy of a pair in each ring."""
    frame = potential.frame
    smallest = 0.1 / math.sqrt(frame.n)
    largest = search_range(frame, 0)[1]
    radii = np.geomspace(smallest, largest, 96)
    if isinstance(potential, Core):
        middles = np.sqrt(radii * np.append(smallest / 4, radii[:-1]))
        thetas = np.linspace(potential.bounds.lower, np.log([0.5]), 40)
        return radii, np.array([energy_curve(potential.at(theta), middles) for theta in thetas])
    # A user's function has no range of its own to search, and is tested like a Strauss potential.
    radius, core = (potential.radius, potential.hard_core) if isinstance(potential, Strauss) else (None, None)
    reaches = radii if radius is None else np.array([radius * (1 + TIE) / frame.unit])
    cores = np.append(0, radii[::6]) if core is None else np.array([core * (1 - TIE) / frame.unit])
    radii = np.union1d(np.union1d(reaches, cores[cores > 0]), smallest)
    rows = [
        np.where(radii <= inner, HARD, strength * (radii <= outer))
        for outer in reaches
        for inner in cores[cores < outer]
        for strength in np.geomspace(0.5 / math.sqrt(frame.n), 6, 12)
    ]
    return radii, np.array(rows)


def l_envelope(
    xy: np.ndarray, frame: Frame, pattern: Callable[[int], np.ndarray], count: int, seed: int, **run: Any
) -> pd.DataFrame:
    """Besag's L function of the pattern, and its mean and pointwise 95% limits over simulated ones."""
    radii = np.linspace(0, min(2.5, math.sqrt(frame.n) / 3), 101)[1:] * (1 + TIE)
    # The share of random pairs within each distance corrects for the edges of a window of any shape.
    dense = max(frame.n, min(int(1500 * math.sqrt(frame.n)), 50_000))
    if frame.torus and radii[-1] < frame.sides.min() / 2:
        shares = np.pi * radii**2 / frame.n
    else:
        shares = pair_counts(frame.uniform(dense, stream(seed, "edges")), frame, radii) / math.comb(dense, 2)
    counts = np.vstack([pair_counts(xy, frame, radii), _simulated_counts(pattern, frame, radii, count, run)])
    observed, *simulated = frame.unit * radii * np.sqrt(counts / (math.comb(frame.n, 2) * shares))
    ranked = np.sort(simulated, axis=0)
    rank = max((count + 1) // 40, 1)
    table = {
        "observed": observed,
        "mean": ranked.mean(axis=0),
        "lower": ranked[rank - 1],
        "upper": ranked[-rank],
    }
    return pd.DataFrame(table, pd.Index(radii * frame.unit / (1 + TIE), name="distance"))


def _simulated_counts(
    pattern: Callable[[int], np.ndarray], frame: Frame, radii: np.ndarray, count: int, run: dict[str, Any]
) -> np.ndarray:
    return np.array(
        run_tasks(partial(_counts, pattern, frame, radii), range(count), description="Simulating", **run)
    )


def _counts(pattern: Callable[[int], np.ndarray], frame: Frame, radii: np.ndarray, number: int) -> np.ndarray:
    return pair_counts(pattern(number), frame, radii)
