"""Potts fields on both sides of the critical point, seen and hidden."""

from functools import partial

import numpy as np
from scipy.special import softmax

import geomrf
from tests.benchmarks.harness import Study
from tests.layers import raster

TREND = {"1:intercept": 0.2, "1:slope": 0.5, "2:intercept": -0.2, "2:slope": -0.4}
SIGNAL = 1.5


def field(n_classes, beta):
    return {**{f"{k}:intercept": 0.0 for k in range(1, n_classes)}, "beta": beta}


def seen(params, options, seed):
    data = raster(slope=np.random.default_rng(seed).normal(size=(32, 32)))
    model = geomrf.Potts(random_state=seed, progress=False, precision=0.2, **options)
    return model.fit(data, model.sample(data, params=params)["sample_0"]), params


def hidden(beta, seed):
    blank = raster(blank=np.zeros((100, 100)))
    truth = geomrf.Potts(random_state=seed).sample(blank, params=field(3, beta))["sample_0"].values
    bands = SIGNAL * (truth == np.arange(3)[:, None, None]) + np.random.default_rng(seed).normal(
        size=(3, 100, 100)
    )
    X = raster(**dict(zip("abc", softmax(SIGNAL * bands, axis=0), strict=True)))
    return geomrf.HiddenPotts(random_state=seed, progress=False).fit(X), {"beta": beta}


def study(name, params, count=200, **options):
    return Study(f"`Potts`, 32 x 32, {name}", partial(seen, params, options), count)


STUDIES = [
    study("3 classes, beta 0.7", {**TREND, "beta": 0.7}, covariates=["slope"]),
    study("3 classes, beta 1.2", field(3, 1.2)),
    study("3 classes, beta 1.2, `mple`", field(3, 1.2), method="mple"),
    Study("`HiddenPotts`, 100 x 100, exact probabilities, beta 0.8", partial(hidden, 0.8), 100),
]
