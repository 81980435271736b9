"""Whether some coefficients have no finite estimate (Albert and Anderson 1984), by linear programming."""

import numpy as np
from scipy.optimize import linprog

from geomrf._errors import InputError, name_some

# The programme starts with this many sites, and adds as many of those that contradict its solution.
SITES_PER_ROUND = 500
# On the scale of standardised covariates.
TOLERANCE = 1e-6


def check_separation(design: np.ndarray, lowest: np.ndarray, highest: np.ndarray, names: list[str]) -> None:
    """Refuse a design along which the likelihood rises for ever.

    ``lowest`` marks the responses that are zero, and ``highest`` those that equal their number of trials.
    """
    inner = design[~(lowest | highest)]
    values, axes = np.linalg.eigh(inner.T @ inner)
    # The directions that leave the other sites alone, and how each moves the extreme sites further out.
    free = axes[:, values <= TOLERANCE**2 * max(values[-1], 1)]
    outwards = np.concatenate([-design[lowest], design[highest]]) @ free
    if not outwards.size:
        return
    rows = outwards[:: len(outwards) // SITES_PER_ROUND + 1]
    while True:
        direction = linprog(-outwards.mean(axis=0), -rows, np.zeros(len(rows)), bounds=(-1, 1)).x
        moves = outwards @ direction
        if moves.min() > -TOLERANCE:
            break
        rows = np.concatenate([rows, outwards[np.argsort(moves)[:SITES_PER_ROUND]]])
    if moves.max() > 100 * TOLERANCE:
        sizes = np.abs(free @ direction)[1:]
        raise InputError(
            f"Some or all of the zeros{' or full counts' * bool(highest.any())} of the response are predicted "
            f"perfectly by {name_some(np.array(names[1:])[sizes > 0.2 * sizes.max()])}, so no finite estimate exists "
            "(separation). Leave that covariate out, or merge its classes."
        )
