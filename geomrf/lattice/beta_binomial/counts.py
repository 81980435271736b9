"""Counts and their trials, read from a layer and checked."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from geomrf._errors import DataWarning, InputError, check_count, warn
from geomrf.geometry.columns import as_numbers
from geomrf.lattice.data import LatticeData

_MOST_TRIALS = 1e10  # Beyond it, differences of log gamma functions lose their digits.


def read_trials(data: LatticeData, option: Any, *, needed: bool, quiet: bool = True) -> np.ndarray:
    """The trials at each site, NaN where unknown. Unless they are ``needed``, the layer may lack them."""
    if option is None or not np.isscalar(option):
        raise InputError(
            "trials must name the column or variable that holds the totals, as in trials='births', or be one "
            f"whole number for all sites; got {None if option is None else type(option).__name__}."
        )
    if option not in data.sites.names:
        if isinstance(option, numbers.Number):
            return np.full(len(data.lattice), float(check_count("trials", option)))
        if not needed:
            return np.full(len(data.lattice), np.nan)
    trials = as_numbers(data.sites.column(option))[data.lattice.positions]
    if (bad := (trials < 0) | (trials > _MOST_TRIALS)).any():
        raise InputError(
            f"The trials {option!r} hold {trials[bad][0]:g} in {data.sites.noun} {data.labels(bad)}; they must lie "
            f"between 0 and {_MOST_TRIALS:g}. If that value marks missing data, declare it as nodata or make it NaN."
        )
    if not quiet and _fractional(trials).any():
        warn(f"The trials {option!r} are not all whole numbers, and were rounded.", DataWarning)
    return np.round(trials)


def read_counts(data: LatticeData, trials: np.ndarray) -> np.ndarray:
    """The successes at each site, NaN where they or their trials are unknown."""
    values, name = data.variables[0].values, data.variables[0].name
    label, noun = "The response" if name is None else f"The response {name!r}", data.sites.noun
    if (bad := (values < 0) | _fractional(values)).any():
        raise InputError(
            f"{label} must hold counts, but has {values[bad][0]:g} in {noun} {data.labels(bad)}. Multiply a "
            "proportion by its trials and round it; make a code for missing data NaN."
        )
    if (bad := np.round(values) > trials).any():
        raise InputError(
            f"{label} has more successes than trials in {noun} {data.labels(bad)}, such as {values[bad][0]:g} out "
            f"of {trials[bad][0]:g}. Correct them, and check that the two columns are not swapped."
        )
    return np.where(np.isnan(trials), np.nan, np.round(values))


def without_orphans(data: LatticeData, option: Any, missing: str) -> LatticeData:
    """Treat a count whose trials are unknown as missing, which removes its site under ``missing="drop"``."""
    variable = data.variables[0]
    held = ~np.isnan(variable.values)
    orphans = held & np.isnan(read_trials(data, option, needed=bool(held.any()), quiet=False))
    if not orphans.any():
        return data
    warn(
        f"The counts in {data.sites.noun} {data.labels(orphans)} have no trials, so they count as missing.",
        DataWarning,
    )
    keep = ~orphans | (missing != "drop")
    if not keep.any():
        raise InputError(f"The trials {option!r} are missing wherever there is a count.")
    variable = variable._replace(
        values=np.where(orphans, np.nan, variable.values)[keep], matrix=variable.matrix[keep]
    )
    return replace(data, lattice=data.lattice.subset(keep), variables=[variable])


def check_informative(successes: np.ndarray, failures: np.ndarray, data: LatticeData) -> None:
    """Refuse counts from which no estimate can come."""
    trials, (_, matrix, design, _, _) = successes + failures, data.variables[0]
    if (seen := np.count_nonzero(trials)) < matrix.shape[1] + 3:
        raise InputError(f"Only {seen} sites have trials: too few for this model.")
    if not (successes.any() and failures.any()):
        raise InputError(
            f"The response is constant: {'every' if successes.any() else 'no'} trial is a success, so the rate has "
            "no estimate between 0 and 1."
        )
    if trials.max() < 2:
        raise InputError(
            "No site has more than one trial, so the spread of the rates cannot be estimated. Use Autologistic "
            "for a binary response."
        )
    if not data.lattice.matrix.nnz:
        raise InputError("No site with trials has a neighbour, so dependence cannot be estimated.")
    design.check_rank(matrix[trials > 0].T @ matrix[trials > 0])


def _fractional(values: np.ndarray) -> np.ndarray:
    # Single precision, or a proportion times its trials, leaves a trace in the last digits.
    return np.abs(values - np.round(values)) > 1e-6 * np.maximum(np.abs(values), 1)
