"""The model by quadrature, written from the paper's joint densities (13), (14) and (31) without geomrf."""

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import expit, gammaln, log_expit


class Quadrature:
    """The trapezoid rule on the log odds, with the sites of a small graph summed out one by one."""

    def __init__(self, weights, construction="cross", *, centre=0.0, width=1.0, reach=3.0, nodes=71):
        self.weights, self.construction = np.asarray(weights, float), construction
        grid = np.linspace(-reach, reach, nodes)
        self.logits = centre + width * np.sinh(grid)
        self.rates, self.t1, self.t2 = expit(self.logits), log_expit(self.logits), log_expit(-self.logits)
        self.log_measure = np.log(width * np.cosh(grid) * (grid[1] - grid[0])) + self.t1 + self.t2
        self.labels = connected_components(self.weights)[1]

    def pair(self):
        t1, t2 = self.t1, self.t2
        return {
            "cross": -np.outer(t1, t2) - np.outer(t2, t1),
            "matched": np.outer(t1, t1) + np.outer(t2, t2),
            "summed": np.outer(t1 + t2, t1 + t2),
        }[self.construction]

    def _sum(self, label, alpha1, alpha2, eta, kept=()):
        sites = list(np.flatnonzero(self.labels == label))
        alpha1, alpha2 = (np.broadcast_to(alpha, self.labels.shape) for alpha in (alpha1, alpha2))
        terms = [
            (alpha1[i] * self.t1 + alpha2[i] * self.t2 + self.log_measure, [k]) for k, i in enumerate(sites)
        ]
        for k, m in np.argwhere(np.triu(self.weights[np.ix_(sites, sites)])):
            terms.append((eta * self.weights[sites[k], sites[m]] * self.pair(), [int(k), int(m)]))
        operands = [part for logs, axes in terms for part in (np.exp(logs - logs.max()), axes)]
        total = np.einsum(*operands, [sites.index(i) for i in kept], optimize=("greedy", 10**8))
        return total, sum(logs.max() for logs, _ in terms)

    def log_constant(self, alpha1, alpha2, eta):
        parts = [self._sum(label, alpha1, alpha2, eta) for label in np.unique(self.labels)]
        return sum(np.log(total) + shift for total, shift in parts)

    def marginal(self, sites, alpha1, alpha2, eta):
        """The probabilities of the nodes, with an axis for each of some sites of one component."""
        total = self._sum(self.labels[sites[0]], alpha1, alpha2, eta, sites)[0]
        return total / total.sum()

    def loglik(self, params, successes, trials, covariates=None):
        alpha1, alpha2, eta = site_parameters(params, covariates)
        failures = trials - successes
        constant = np.sum(gammaln(trials + 1) - gammaln(successes + 1) - gammaln(failures + 1))
        given = self.log_constant(alpha1 + successes, alpha2 + failures, eta)
        return constant + given - self.log_constant(alpha1, alpha2, eta)


def site_parameters(params, covariates=None):
    """The alphas of each site, as the manual defines them with covariates, and eta."""
    alpha1, alpha2, *coefficients, eta = params
    if not coefficients:
        return alpha1, alpha2, eta
    mean = expit(np.log((alpha1 + 1) / (alpha2 + 1)) + (covariates - covariates.mean(axis=0)) @ coefficients)
    return (alpha1 + alpha2 + 2) * mean - 1, (alpha1 + alpha2 + 2) * (1 - mean) - 1, eta


def derivatives(function, point, steps):
    """The gradient and the Hessian by central differences."""
    moves = np.diag(np.broadcast_to(steps, len(point)))
    gradient = np.array([function(point + h) - function(point - h) for h in moves]) / (2 * np.diag(moves))
    hessian = np.zeros((len(point), len(point)))
    for i, j in zip(*np.triu_indices(len(point)), strict=True):
        corners = [s * t * function(point + s * moves[i] + t * moves[j]) for s in (1, -1) for t in (1, -1)]
        hessian[i, j] = hessian[j, i] = sum(corners) / (4 * moves[i, i] * moves[j, j])
    return gradient, hessian
