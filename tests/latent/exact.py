"""Small latent models, and their likelihoods and posteriors by dense algebra and importance sampling."""

import numpy as np
from scipy import linalg, optimize, sparse, stats
from scipy.special import expit, logsumexp, ndtr

from geomrf.inference.latent import (
    BYM2Field,
    FieldSum,
    GridSites,
    LatentModel,
    LerouxField,
    MaternField,
    Parameter,
    likelihoods,
)

DISPERSION = Parameter("dispersion", -1.0, -12.0, 5.0)

#: For each family, SciPy's law of a response given the linear predictor, the size and the dispersion.
LAWS = {
    "poisson": lambda eta, size, dispersion: stats.poisson(size * np.exp(eta)),
    "negative_binomial": lambda eta, size, dispersion: stats.nbinom(
        1 / dispersion, 1 / (1 + dispersion * size * np.exp(eta))
    ),
    "binomial": lambda eta, size, dispersion: stats.binom(size, expit(eta)),
    "probit": lambda eta, size, dispersion: stats.bernoulli(ndtr(eta)),
    "gaussian": lambda eta, size, dispersion: stats.norm(eta, np.sqrt(dispersion)),
}


def log_density(family, y, eta, size, dispersion):
    law = LAWS[family](eta, size, dispersion)
    return law.logpdf(y) if family == "gaussian" else law.logpmf(y)


def rook(height, width):
    def path(count):
        return sparse.eye_array(count, k=1) + sparse.eye_array(count, k=-1)

    return sparse.csr_array(sparse.kronsum(path(width), path(height)))


def archipelago():
    """Twelve sites: two components and two islands."""
    return sparse.block_diag([rook(2, 3), rook(2, 2), sparse.csr_array((2, 2))], format="csr")


def small_field(name):
    """A field on twelve sites, and a theta for it."""
    sites = GridSites((4, 5), np.array([0, 1, 2, 5, 6, 8, 9, 11, 12, 13, 17, 19]), (2.0, 3.0))
    field, natural = {
        "leroux": lambda: (LerouxField(archipelago()), [0.8, 0.7]),
        "bym2": lambda: (BYM2Field(archipelago()), [0.8, 0.7]),
        "matern": lambda: (MaternField(sites), [0.8, 7.0, 1.5, 30.0]),
        "windows": lambda: (MaternField(GridSites((2, 3), np.arange(12), windows=2)), [0.8, 3.0, 1.5, 30.0]),
        "two": lambda: (
            FieldSum([MaternField(sites), MaternField(sites, 3, "long_")]),
            [0.5, 5.0, 1.5, 30.0, 0.4, 20.0, 2.0, 100.0],
        ),
    }[name]()
    return field, field.theta(np.array(natural))


def small_model(family, field_name, seed=0):
    """A model with data drawn from it and one gap, and its theta."""
    rng = np.random.default_rng(seed)
    field, theta = small_field(field_name)
    design = np.column_stack([np.ones(12), np.linspace(-1, 1, 12)[rng.permutation(12)]])
    size = rng.integers(1, 6, 12)
    eta = design @ [0.1, 0.3] + field.draw(theta, rng)[0]
    y = LAWS[family](eta, size, 0.4).rvs(random_state=rng).astype(float)
    y[3] = np.nan
    dispersion = DISPERSION if family in ("gaussian", "negative_binomial") else None
    model = LatentModel(field, getattr(likelihoods, family), y, size, design, dispersion)
    return model, np.append(theta, np.log(0.4)) if dispersion else theta


def site_covariance(field, theta):
    """The prior covariance at the sites, from the field's terms by dense algebra."""
    lower = np.tril(
        sum(c * term.toarray() for c, term in zip(field.coefficients(theta), field.terms(), strict=True))
    )
    precision = lower + np.tril(lower, -1).T
    free = (
        np.eye(len(lower))
        if field.constraints is None
        else linalg.null_space(field.constraints.sums.toarray())
    )
    seen = field.projection @ free
    return seen @ np.linalg.solve(free.T @ precision @ free, seen.T)


def importance_sample(family, model, theta, beta, count=100_000):
    """Draws of the linear predictor from Student's law about the mode, their weights, and the log-likelihood."""
    field_theta, dispersion = model.split(theta)
    prior = stats.multivariate_normal(model.design @ beta, site_covariance(model.field, field_theta))
    seen = model.observed

    def joint(eta):
        sites = log_density(family, model.y[seen], eta[..., seen], model.size[seen], dispersion)
        return prior.logpdf(eta) + sites.sum(axis=-1)

    mode = optimize.minimize(lambda eta: -joint(eta), prior.mean)
    proposal = stats.multivariate_t(mode.x, mode.hess_inv, df=10)
    draws = proposal.rvs(count, random_state=0)
    logs = joint(draws) - proposal.logpdf(draws)
    return draws, np.exp(logs - logsumexp(logs)), logsumexp(logs) - np.log(count)
