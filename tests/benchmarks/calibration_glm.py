"""`SpatialGLM` on data from its own models. Run this module itself to add the coverage of the sites' intervals."""

from collections import defaultdict
from functools import cache

import numpy as np

import geomrf
from tests.benchmarks.harness import Study, calibrate
from tests.layers import CELL, raster

#: For each study, the share of each data set's sites whose interval holds the truth.
SITE_COVERAGE = defaultdict(list)


@cache
def counties():
    layer = geomrf.datasets.load_nc_sids()
    return layer.assign(covariate=layer["NWBIR74"] / layer["BIR74"], size=layer["BIR74"])


def grid(side):
    """A covariate that is half smooth and half noise."""
    rows, columns = np.indices((side, side))
    return raster(
        covariate=np.sin(rows / 3) * np.cos(columns / 4)
        + 0.5 * np.random.default_rng(0).normal(size=rows.shape)
    )


def study(name, layer, truth, count=100, gaps=0.0, **options):
    name = f"`SpatialGLM`: {name}"

    def replicate(seed):
        X = layer()
        model = geomrf.SpatialGLM(covariates=["covariate"], random_state=seed, **options)
        drawn = model.sample(X, params=truth)
        hidden = np.random.default_rng(seed).random(drawn["sample_0"].shape) < gaps
        limits = model.fit(X.assign(response=drawn["sample_0"].where(~hidden)), "response").predict_layer()
        true = drawn["sample_0" if gaps else "rate_0"]
        covered = np.asarray((limits["lower"] <= true) & (true <= limits["upper"]))
        SITE_COVERAGE[name].append(covered[hidden].mean() if gaps else covered.mean())
        return model, truth

    return Study(name, replicate, count)


AREAS = {"intercept": -6.8, "covariate": 1.8, "sigma2": 0.3, "rho": 0.8}
STUDIES = [
    study("Poisson, Leroux, 100 counties", counties, AREAS, exposure="size"),
    study("Binomial, BYM2, 100 counties", counties, AREAS, trials="size", field="bym2"),
    study(
        "Counts of mean 0.1, Leroux, 40 x 40",
        lambda: grid(40),
        {"intercept": -2.8, "covariate": 0.5, "sigma2": 2.0, "rho": 0.9},
        family="poisson",
        field="leroux",
    ),
    study(
        "Negative binomial, Matern, 30 x 30",
        lambda: grid(30),
        {"intercept": 1.0, "covariate": 0.5, "sigma2": 0.5, "range": 6 * CELL, "dispersion": 0.3},
        family="negative_binomial",
    ),
    study(
        "Presence, Matern, 40 x 40",
        lambda: grid(40),
        {"intercept": -0.5, "covariate": 0.5, "sigma2": 1.5, "range": 6 * CELL},
        family="binomial",
    ),
    study(
        "Gaussian with 30% gaps, Matern, 30 x 30",
        lambda: grid(30),
        {"intercept": 10.0, "covariate": 0.5, "sigma2": 2.0, "range": 6 * CELL, "nugget": 0.3},
        gaps=0.3,
    ),
]

if __name__ == "__main__":
    for one in STUDIES:
        print(*calibrate(one), sep="\n")
        shares = 100 * np.array(SITE_COVERAGE[one.name])
        error = shares.std() / np.sqrt(len(shares))
        print(
            f"| {one.name} | sites | {len(shares)} | | | | | {shares.mean():.1f} ± {error:.1f} |", flush=True
        )
