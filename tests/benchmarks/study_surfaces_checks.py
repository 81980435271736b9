"""How often the station models' checks object to right models, and to planted misfits.

Usage: python -m tests.benchmarks.study_surfaces_checks [data sets for a right model] [for a misfit]

The data have 30 stations and 20 replicates. The check uses one posterior draw, so one short chain serves.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from sklearn.base import clone

import geomrf
from tests.surfaces.conftest import network

GAUSSIAN = {"intercept": 0, "tau2": 0.25, "sigma2": 1, "range": 1e5}
MIXTURE = GAUSSIAN | {"replicate_sigma2": 0.5, "persistent_sigma2": 0.5, "persistent_range": 5e4}
MIXTURE |= {"station_sigma2": 0.1, "df": 8, "outlier_share": 0.05, "outlier_tau2": 4}
SHORT = {"replicate": "date", "chains": 1, "draws": 4, "thin": 1, "progress": False}
MODELS = {
    "`independent`": (geomrf.SpatialDirichletProcess(selection="independent", warmup=100, **SHORT), GAUSSIAN),
    "`local`": (geomrf.SpatialDirichletProcess(warmup=800, **SHORT), GAUSSIAN | {"selection_range": 1e5}),
    "`GaussianProcessMixture`": (geomrf.GaussianProcessMixture(warmup=100, **SHORT), MIXTURE),
}
MISFITS = {
    "Heavy tails: noise of t with 3 df": lambda y, rng: y + 0.7 * rng.standard_t(3, y.shape),
    "Skew: exp(y / 2)": lambda y, rng: np.exp(y / 2),
    "Skewed noise: exponential": lambda y, rng: y + rng.exponential(1, y.shape),
    "A scale for each replicate": lambda y, rng: y * np.exp(rng.normal(0, 0.4, (len(y), 1))),
    "Station effects": lambda y, rng: y + rng.normal(0, 0.5, y.shape[1]),
}


def rates(model, truth, count, change=lambda y, rng: y):
    found = []
    for seed in range(count):
        rows, (simulator, params) = network(30, 20, seed), truth
        values = simulator.sample(rows, params=params, random_state=seed)["sample_0"].to_numpy()
        rows["value"] = change(values.reshape(20, 30), np.random.default_rng(seed)).ravel()
        fitted = clone(model).set_params(random_state=seed).fit(rows, "value")
        report = fitted.check(99)
        clear = (report.table["verdict"] != "pass").any()
        found.append(("MISFIT" in fitted.summary().facts["Check of fit"], not report.passed, clear))
    return f"{count} | " + " | ".join(f"{share:.0%}" for share in pd.DataFrame(found).mean())


def main(n_right=100, n_wrong=30):
    warnings.simplefilter("ignore", geomrf.FitWarning)
    print("| Model | Data | Data sets | `fit` warns | `check()` fails | Any row is not a pass |")
    for name, (model, params) in MODELS.items():
        print(f"| {name} | Its own | {rates(model, (model, params), int(n_right))} |", flush=True)
    gaussian = MODELS["`independent`"]
    for misfit, change in MISFITS.items():
        print(
            f"| `independent` | {misfit} | {rates(gaussian[0], gaussian, int(n_wrong), change)} |", flush=True
        )
    name = "`GaussianProcessMixture`"
    for misfit in list(MISFITS)[:3]:
        print(
            f"| {name} | {misfit} | {rates(MODELS[name][0], gaussian, int(n_wrong), MISFITS[misfit])} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
