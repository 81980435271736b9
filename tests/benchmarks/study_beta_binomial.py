"""SpatialBetaBinomial over many seeds: forest health against quadrature, and the size of the test of eta = 0."""

import warnings

import numpy as np

import geomrf
from tests.beta_binomial.cases import forest, named
from tests.beta_binomial.exact import Quadrature

ESTIMATE, ERRORS = np.array([2.875, 5.296, 3.985]), np.array([2.05, 3.16, 3.45])


def forest_health(method, seeds=30):
    plots, graph, weights = forest()
    exact, rows = Quadrature(weights), []

    def loglik(params):
        return exact.loglik(params, plots["damaged"].to_numpy(), plots["trees"].to_numpy())

    for seed in range(seeds):
        model = geomrf.SpatialBetaBinomial(
            trials="trees", neighbors=graph, method=method, random_state=seed, progress=False
        )
        value = loglik(model.fit(plots, "damaged").params_)
        rows.append(
            [
                model.converged_,
                loglik(ESTIMATE) - value,
                np.abs(model.std_errors_ / ERRORS - 1).max(),
                np.mean(((model.params_ - ESTIMATE) / model.mc_errors_) ** 2),
                ((model.loglik_ - value) / model.loglik_error_) ** 2,
            ]
        )
    converged, lost, errors, params, values = np.array(rows, float).T
    print(
        f"{method}: {converged.sum():.0f} of {seeds} converged; worst loss of exact log-likelihood {lost.max():.4f}; "
        f"worst standard error {errors.max():.1%} off; real over reported Monte Carlo error "
        f"{np.sqrt(params.mean()):.2f} for the estimates and {np.sqrt(values.mean()):.2f} for the log-likelihood",
        flush=True,
    )


def size_of_test(count=200):
    model = geomrf.SpatialBetaBinomial(trials="BIR74", random_state=0, progress=False)
    counties = model.sample(geomrf.datasets.load_nc_sids(), count, params=named((5.34, 2979, 0)))
    chances, warned = [], 0
    for number in range(count):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", geomrf.FitWarning)
            chances.append(model.fit(counties, f"sample_{number}").independence_test()["p_value"])
        warned += bool(caught)
    chances = np.array(chances)
    print(
        f"North Carolina without dependence, {count} data sets: {np.mean(chances < 0.05):.1%} rejected at 5%, "
        f"{np.mean(chances == 1):.1%} on the boundary, {warned} with a warning"
    )


if __name__ == "__main__":
    forest_health("sa")
    forest_health("mcml")
    size_of_test()
