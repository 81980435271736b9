"""The lattice models' definitions, written out densely for comparison."""

import numpy as np
from scipy.special import expit, logsumexp
from scipy.stats import multivariate_normal


def states(count):
    return (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(float)


def binary_log_probabilities(weights, linear, eta, centred):
    """Of every state of the autologistic model, in the order of `states`."""
    y = states(len(weights))
    offset = linear - eta * weights @ expit(linear) if centred else linear
    energy = y @ offset + eta * np.sum(y @ weights * y, axis=1) / 2
    return energy - logsumexp(energy)


def binary_loglik(weights, linear, eta, centred, y):
    """With NaN in ``y`` summed out."""
    seen = ~np.isnan(y)
    matching = (states(len(y))[:, seen] == y[seen]).all(axis=1)
    return logsumexp(binary_log_probabilities(weights, linear, eta, centred)[matching])


def gaussian_covariance(weights, eta, sigma2):
    return sigma2 * np.linalg.inv(np.eye(len(weights)) - eta * weights)


def gaussian_loglik(weights, mean, eta, sigma2, y):
    seen = ~np.isnan(y)
    return multivariate_normal(mean[seen], gaussian_covariance(weights, eta, sigma2)[seen][:, seen]).logpdf(
        y[seen]
    )


def derivatives(function, at, step):
    """The gradient and the Hessian by central differences."""
    moves = np.diag(step * np.ones(len(at)))
    sizes = np.diag(moves)
    gradient = np.array([function(at + a) - function(at - a) for a in moves]) / (2 * sizes)
    second = [
        [
            function(at + a + b) - function(at + a - b) - function(at - a + b) + function(at - a - b)
            for b in moves
        ]
        for a in moves
    ]
    return gradient, np.array(second) / (4 * np.outer(sizes, sizes))
