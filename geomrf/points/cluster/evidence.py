"""The probability of each number of clusters by several estimators, and under other priors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from geomrf.diagnostics.batch_means import batch_means_error
from geomrf.diagnostics.mixing import effective_sample_size
from geomrf.points.cluster import dispersal
from geomrf.points.cluster.draws import Draws
from geomrf.points.cluster.kernel_sums import PointGrid
from geomrf.points.cluster.problem import Problem

_PRIOR_SHARE = 0.1  # Of the imagined draws from the prior in the robust harmonic mean.


_FEWEST_EFFECTIVE = 50
_MOST_DOUBTFUL = 0.05
_RARE_VISITS = 10
_STEEP = 2.0  # A change in the log prior from one k to the next.


def harmonic_mean(logliks: np.ndarray) -> float:
    """The log of the harmonic mean of the likelihoods."""
    return float(np.log(len(logliks)) - logsumexp(-logliks))


def robust_harmonic_mean(logliks: np.ndarray) -> float:
    """The log of Newton and Raftery's estimate that imagines some draws from the prior.

    Its fixed point m makes the mean of (L - m) / (share m + (1 - share) L) zero, which falls with m.
    """
    low, high = logliks.min(), logliks.max()
    for _ in range(60):
        middle = (low + high) / 2
        ratios = np.exp(np.minimum(logliks - middle, 500))
        above = np.sum((ratios - 1) / (_PRIOR_SHARE + (1 - _PRIOR_SHARE) * ratios)) > 0
        low, high = (middle, high) if above else (low, middle)
    return float(low)


def _classification_loglik(draws: Draws, draw: int, points: PointGrid, rng: np.random.Generator) -> float:
    mixture = draws.mixture(draw)
    offsets = dispersal.whitened(points.xy - mixture.centres[mixture.allocate(points, rng)], mixture.sigma)
    return float(-0.5 * np.sum(offsets**2) - len(offsets) * np.log(2 * np.pi * dispersal.size(mixture.sigma)))


def k_table(draws: Draws, problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
    """P(k) by visits, with its Monte Carlo error, and by each approximation to the marginal likelihood."""
    counts, visits = np.unique(draws.k, return_counts=True)
    points = problem.framed.points
    log_n = np.log(problem.framed.n)
    rows = []
    for k in counts:
        logliks = draws.loglik[draws.k == k]
        size = 2 * k + (1 if problem.isotropic else 3)
        chosen = draws.spaced(max(2000 // len(counts), 10), k)

        criteria = {
            "bic": logliks - size * log_n / 2,
            "aic": logliks - size,
        }
        if not problem.extended:  # The classification likelihood is that of the thesis's model.
            classified = np.array([_classification_loglik(draws, draw, points, rng) for draw in chosen])
            criteria["awe"] = classified - size * (1.5 + log_n)
        row = {
            f"{name}_{how}": getattr(values, how)()
            for name, values in criteria.items()
            for how in ("max", "mean")
        }
        rows.append(
            {**row, "harmonic": harmonic_mean(logliks), "robust_harmonic": robust_harmonic_mean(logliks)}
        )
    table = (
        pd.DataFrame(rows, pd.Index(counts, name="k"))
        .add(problem.log_prior[counts], axis=0)
        .apply(softmax, raw=True)
    )
    table.insert(0, "probability", visits / visits.sum())
    table.insert(1, "mc_error", [batch_means_error((draws.k == k).reshape(draws.chains, -1)) for k in counts])
    return table


def reweighted(draws: Draws, problem: Problem, priors: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Posterior means under other log priors on k, and whether the draws can support them."""
    values = dispersal.parameters(problem.framed.frame.leave_sigma(draws.sigma))
    independent = np.fmin(effective_sample_size(draws.k.reshape(draws.chains, -1)), len(draws.k))
    low, high = problem.k_range
    counts, visits = np.unique(draws.k, return_counts=True)
    rows = []
    for log_prior in priors.values():
        if not np.isfinite(log_prior[counts]).any():
            rows.append([*[np.nan] * 4, 0.0, False])
            continue
        weights = softmax(log_prior[draws.k] - problem.log_prior[draws.k])
        effective = independent / len(weights) / np.sum(weights**2)
        # Weight on the rarest visits at either end means that more lies beyond, where no chain went.
        rare_below = (np.cumsum(visits) <= _RARE_VISITS) & (counts[0] > low)
        rare_above = (np.cumsum(visits[::-1])[::-1] <= _RARE_VISITS) & (counts[-1] < high)
        # So does a prior that is far keener than the fitted one on the next k beyond the visits.
        with np.errstate(invalid="ignore"):
            log_prior_slope = np.diff(log_prior - problem.log_prior)
        ends = counts[[0, -1]][
            [log_prior_slope[counts[0] - 1] < -_STEEP, log_prior_slope[counts[-1]] > _STEEP]
        ]
        doubtful = weights[np.isin(draws.k, [*counts[rare_below | rare_above], *ends])].sum()
        phi = np.angle(weights @ np.exp(2j * values[:, dispersal.PHI])) / 2
        rows.append(
            [
                weights @ draws.k,
                weights @ values[:, dispersal.GAMMA],
                phi,
                weights @ values[:, dispersal.PSI],
                effective,
                effective >= _FEWEST_EFFECTIVE and doubtful < _MOST_DOUBTFUL,
            ]
        )
    columns = ["k", "gamma", "phi", "psi", "effective_draws", "reliable"]
    return pd.DataFrame(rows, pd.Index(list(priors), name="prior"), columns)
