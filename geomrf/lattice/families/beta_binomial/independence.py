"""The beta-binomial model without dependence, whose likelihood has a closed form."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import betaln, digamma, expit, logit, polygamma

from geomrf._errors import InputError, name_some
from geomrf.inference.newton import Expansion, invert
from geomrf.lattice.families.beta_binomial.field import BetaField

LEAST_CONCENTRATION = 0.01


class Independence(NamedTuple):
    """The maximum likelihood fit at ``eta = 0``."""

    #: With that zero at the end.
    params: np.ndarray
    #: Without a row for ``eta``.
    cov: np.ndarray
    loglik: float
    #: Whether the counts vary no more than binomial ones, so that the alphas have no finite estimate.
    binomial: bool


def most_concentration(field: BetaField) -> float:
    """A sum of the two shapes at which the rates vary a thousand times less than the binomial noise."""
    return float(1000 * (field.trials @ field.trials) / field.trials.sum())


def mean_logs(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The means of ``u`` and ``v`` under a beta distribution."""
    return digamma(a + b) - digamma(np.array([a, b]))


def _log_covariances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The covariance matrix of ``u`` and ``v`` under a beta distribution, for each site."""
    return polygamma(1, np.column_stack([a, b]))[:, None] * np.eye(2) - polygamma(1, a + b)[:, None, None]


def _information(loadings: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The covariance of the gradient, from the derivatives of each site's two shapes."""
    return np.tensordot(loadings, covariances @ loadings, ((0, 1), (0, 1)))


def exact_terms(field: BetaField, params: np.ndarray, sites: np.ndarray | slice) -> Expansion:
    """The log-likelihood of ``sites`` as if they had no neighbours, with its score and information."""
    loadings = np.stack(field.loadings(params)[:2], axis=1)[sites]
    value, score = field.log_binomial[sites].sum(), np.zeros(len(params))
    information = np.zeros((len(params), len(params)))
    for sign, given_data in ((1, True), (-1, False)):
        a, b = (part[sites] for part in field.shapes(params, given_data=given_data)[:2])
        value += sign * betaln(a, b).sum()
        score -= sign * np.tensordot(mean_logs(a, b).T, loadings)
        information -= sign * _information(loadings, _log_covariances(a, b))
    return Expansion(float(value), score, information)


def dependence_terms(field: BetaField, params: np.ndarray) -> tuple[float, np.ndarray]:
    """At ``eta = 0``, the derivative of the log-likelihood by the strength, and the information with eta in it.

    The sites are then independent, so the sum over pairs splits into uncorrelated terms of sites and of pairs.
    """
    weights, construction = field.lattice.matrix, field.construction
    mixing = np.array(construction.increments(*np.eye(2)))
    score, information = 0.0, np.zeros((len(params), len(params)))
    for sign, given_data in ((1, True), (-1, False)):
        a, b, _ = field.shapes(params, given_data=given_data)
        logs, covariances = mean_logs(a, b).T, _log_covariances(a, b)
        added = weights @ logs @ mixing
        score -= sign * np.vdot(logs, added) / 2
        loadings = np.stack(field.loadings(params)[:2], axis=1)
        loadings[:, :, -1] += construction.sign * added
        information -= sign * _information(loadings, covariances)
        mixed = (mixing @ covariances @ mixing).reshape(len(a), -1)
        information[-1, -1] -= sign * np.vdot(covariances, weights.power(2) @ mixed) / 2
    return float(score), information


def residual_correlation(field: BetaField, params: np.ndarray) -> tuple[float, float]:
    """Moran's I of the Pearson residuals at ``eta = 0``, and its standard score.

    Both are positive in the direction that the construction can express.
    """
    a, b, _ = field.shapes(params)
    rate, trials, seen = a / (a + b), field.trials, (field.trials > 0).astype(float)
    variances = trials * rate * (1 - rate) * (a + b + trials) / (a + b + 1)
    residuals = (field.successes - trials * rate) / np.sqrt(np.where(seen, variances, 1.0))
    weights = field.lattice.matrix
    products = (field.construction.other - field.construction.same) * residuals @ (weights @ residuals)
    moran = products / (seen @ (weights @ seen) * (residuals @ residuals) / seen.sum() + 1e-300)
    return float(moran), float(products / np.sqrt(2 * seen @ (weights.power(2) @ seen) + 1e-300))


def fit_independence(field: BetaField) -> Independence:
    """Maximise over the log of the sum of the shapes and the coefficients of the log odds."""
    seen = field.trials > 0
    matrix, successes, failures = field.matrix[seen], field.successes[seen], field.failures[seen]

    def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
        odds = np.clip(matrix @ theta[1:], -200, 200)
        a, b = np.exp(theta[0]) * expit([odds, -odds])
        value = betaln(a + successes, b + failures) - betaln(a, b)
        by_a, by_b = mean_logs(a, b) - mean_logs(a + successes, b + failures)
        score = np.append(a @ by_a + b @ by_b, (a * b / (a + b) * (by_a - by_b)) @ matrix)
        return -value.mean(), -score / len(odds)

    limits = np.log([LEAST_CONCENTRATION, most_concentration(field)])
    coefficients = np.zeros(matrix.shape[1])
    coefficients[0] = logit(successes.sum() / field.trials.sum())
    # The likelihood is flat for large shapes, so the search starts well short of them.
    starts = [np.append(size, coefficients) for size in np.linspace(limits[0] + 1, limits[1] - 6, 6)]
    theta = minimize(
        loss,
        min(starts, key=lambda start: loss(start)[0]),
        jac=True,
        method="L-BFGS-B",
        bounds=[limits, *[(None, None)] * len(coefficients)],
        options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": 1000},
    ).x
    _check_separation(field, matrix, theta[1:], field.trials[seen])
    if binomial := bool(theta[0] > limits[1] - 2):
        theta[0] = limits[1]
    alphas = np.exp(theta[0]) * expit([theta[1], -theta[1]]) - 1
    params = np.concatenate([alphas, theta[2:] / field.design.scale[1:], [0.0]])
    loglik, _, information = exact_terms(field, params, seen)
    cov = np.full((len(params) - 1,) * 2, np.nan)
    if binomial:  # Only the odds are estimated, and their errors are those of logistic regression.
        scale = field.design.scale[1:]
        cov[2:, 2:] = invert(_logistic_information(matrix, theta[1:], field.trials[seen]))[1:, 1:]
        cov[2:, 2:] /= np.outer(scale, scale)
    else:  # With covariates the shapes are curved in the parameters, so the score is differenced.
        steps = np.diag(1e-4 / np.sqrt(np.abs(np.diag(information)[:-1])))
        ends = [
            [exact_terms(field, params + sign * np.append(step, 0), seen).gradient[:-1] for step in steps]
            for sign in (-1, 1)
        ]
        observed = (np.array(ends[0]) - ends[1]) / (2 * np.diag(steps)[:, None])
        cov = invert((observed + observed.T) / 2)
    return Independence(params, cov, loglik, binomial)


def _logistic_information(matrix: np.ndarray, coefficients: np.ndarray, trials: np.ndarray) -> np.ndarray:
    odds = matrix @ coefficients
    return (matrix.T * (trials * expit(odds) * expit(-odds))) @ matrix


def _check_separation(
    field: BetaField, matrix: np.ndarray, coefficients: np.ndarray, trials: np.ndarray
) -> None:
    values, vectors = np.linalg.eigh(_logistic_information(matrix, coefficients, trials))
    involved = np.abs(vectors[1:, values < 1e-3]).max(axis=1, initial=0) > 0.05
    if involved.any():
        raise InputError(
            f"The coefficients of {name_some(np.array(field.design.names[1:])[involved])} have no finite estimate: "
            "they single out sites that have no successes, or no failures (separation), or they do not vary "
            "over the sites that have trials. Merge those classes, or leave the covariates out."
        )
