"""The model by brute force, from its conditionals as Harms (2019) gives them, and data to try it on."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr
from libpysal.graph import Graph
from scipy import sparse
from scipy.special import expit, logsumexp, softmax

import geomrf
from geomrf.lattice.data.reading import read_template
from geomrf.lattice.families.bivariate.family import BivariateFamily

COVARIATES = {"binary_covariates": ["a"], "gaussian_covariates": ["b"]}


def parameters(eta_y=0.3, eta_z=0.12, rho=0.6, sigma2=1.5, binary=(-0.4, 0.7), gaussian=(2.0, -0.5)):
    return {
        **dict(zip(["binary:intercept", "binary:a"], binary, strict=False)),
        "binary:eta": eta_y,
        **dict(zip(["gaussian:intercept", "gaussian:b"], gaussian, strict=False)),
        "gaussian:eta": eta_z,
        "gaussian:sigma2": sigma2,
        "rho": rho,
    }


def small_graph(count=7, seed=0, density=0.4):
    """A table with two covariates, and uneven weights that leave the last site an island."""
    rng = np.random.default_rng(seed)
    weights = np.triu(rng.uniform(0.5, 1.5, (count, count)) * (rng.random((count, count)) < density), 1)
    weights[np.arange(count - 2), np.arange(1, count - 1)] = 1.0
    weights[:, -1] = 0
    weights += weights.T
    table = pd.DataFrame({"a": rng.normal(size=count), "b": rng.normal(3, 2, count)})
    return table, weights, Graph.from_sparse(sparse.coo_array(weights))


def template(table, graph):
    """The field on a table without responses, and the rows of its sites."""
    data = read_template(table, geomrf.BivariateMRF(neighbors=graph, **COVARIATES)._spec)
    return BivariateFamily(data), data.lattice.positions


def simulated(shape=(20, 20), seed=0, params=None, **options):
    """A raster with the covariates a and b and the responses present and cover."""
    rng = np.random.default_rng(seed)
    coords = {"y": np.arange(shape[0])[::-1] + 0.5, "x": np.arange(shape[1]) + 0.5}
    raster = xr.Dataset({name: (("y", "x"), rng.normal(size=shape)) for name in "ab"}, coords)
    model = geomrf.BivariateMRF(**COVARIATES, **options)
    drawn = model.sample(raster, params=params or parameters(), random_state=seed)
    return raster.assign(present=drawn["binary_sample_0"].astype(float), cover=drawn["gaussian_sample_0"])


class Exact:
    """Every binary field, with its probability and the normal distribution of z given it."""

    def __init__(self, table, weights, params):
        p, count = params, len(weights)
        self.delta = p["binary:intercept"] + p.get("binary:a", 0) * table["a"].to_numpy()
        self.mu = p["gaussian:intercept"] + p.get("gaussian:b", 0) * table["b"].to_numpy()
        self.fields = np.array(list(itertools.product([0.0, 1.0], repeat=count)))
        d, inverse = (
            self.fields - expit(self.delta),
            np.linalg.inv(np.eye(count) - p["gaussian:eta"] * weights),
        )
        form = p["binary:eta"] * weights + p["rho"] ** 2 / p["gaussian:sigma2"] * inverse
        log = self.fields @ self.delta + np.sum(d @ form * d, axis=1) / 2
        self.log_chances = log - logsumexp(log)
        self.chances = np.exp(self.log_chances)
        self.means, self.cov = self.mu + p["rho"] * d @ inverse, p["gaussian:sigma2"] * inverse

    def _log_joint(self, y, z):
        """The density of each binary field with the observed values."""
        seen = ~np.isnan(z)
        cov, errors = self.cov[np.ix_(seen, seen)], z[seen] - self.means[:, seen]
        log = (
            -(np.linalg.slogdet(2 * np.pi * cov)[1] + np.sum(errors @ np.linalg.inv(cov) * errors, axis=1))
            / 2
        )
        return np.where(((self.fields == y) | np.isnan(y)).all(axis=1), self.log_chances + log, -np.inf)

    def loglik(self, y, z):
        return logsumexp(self._log_joint(y, z))

    def forecasts(self, y, z):
        """By site: the probability, mean, standard deviation and log density given every other observed value."""
        rows = []
        for site in range(len(y)):
            other_y, other_z = y.copy(), z.copy()
            other_y[site] = other_z[site] = np.nan
            seen, shares = ~np.isnan(other_z), softmax(self._log_joint(y, other_z))
            gain = np.linalg.solve(self.cov[np.ix_(seen, seen)], self.cov[seen, site])
            means = self.means[:, site] + (z[seen] - self.means[:, seen]) @ gain
            variance = (
                self.cov[site, site] - gain @ self.cov[seen, site] + shares @ (means - shares @ means) ** 2
            )
            chance = softmax(self._log_joint(other_y, z)) @ self.fields[:, site]
            rows.append(
                [chance, shares @ means, np.sqrt(variance), self.loglik(y, z) - self.loglik(y, other_z)]
            )
        return np.array(rows)


def pseudo_loglik(table, weights, p, y, z):
    """The log conditional densities, with a column for each response."""
    delta = p["binary:intercept"] + p.get("binary:a", 0) * table["a"].to_numpy()
    u = z - p["gaussian:intercept"] - p.get("gaussian:b", 0) * table["b"].to_numpy()
    d, sigma2 = y - expit(delta), p["gaussian:sigma2"]
    logit = delta + p["binary:eta"] * (weights @ d) + p["rho"] / sigma2 * u
    error = u - p["gaussian:eta"] * (weights @ u) - p["rho"] * d
    return np.column_stack(
        [y * logit - np.logaddexp(0, logit), -(np.log(2 * np.pi * sigma2) + error**2 / sigma2) / 2]
    )
