"""Stationary isotropic patterns cut by the window: with and without edge correction, and spatstat's kppm.

Run ``python -m tests.benchmarks.study_cluster_edges [replicates]``.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import geomrf
from tests.benchmarks.cluster_patterns import UNIT, fit, pattern
from tests.benchmarks.harness import run_r

KPPM = """
suppressMessages(library(spatstat))
arguments <- commandArgs(TRUE)
points <- read.csv(arguments[1])
fit <- function(part) {
  found <- parameters(kppm(ppp(part$x, part$y), ~1, "Thomas", method = arguments[2]))
  c(found$scale^2, found$kappa)
}
cat(suppressWarnings(sapply(split(points, points$set), fit)), "\\n")
"""
SHORT = {"window": UNIT, "isotropic": True, "chains": 2, "draws": 500, "warmup": 400}
MODELS = {
    "Composite EM": geomrf.ClusterProcess(window=UNIT, isotropic=True, restarts=0),
    "Bayes, edge ignored": geomrf.BayesianClusterProcess(**SHORT, edge="ignore"),
    "Bayes, edge corrected": geomrf.BayesianClusterProcess(**SHORT, edge="correct"),
}


def row(setting, name, estimates, covered="-", warned="-"):
    errors = np.log(estimates[:, 0] / setting[1])
    return (
        f"| {setting[0]} | {np.sqrt(setting[1]):.3f} | {setting[2]} | {name} "
        f"| {errors.mean():+.2f} ± {errors.std() / np.sqrt(len(errors)):.2f} | {np.sqrt(np.mean(errors**2)):.2f} "
        f"| {np.median(estimates[:, 1]):.1f} | {covered} | {warned} |"
    )


def main(count=80):
    print(
        "| k | Dispersal sd | Points | Method | Bias of log psi | RMSE | Median k | Coverage of psi | Edge warning |"
    )
    print("| --- " * 9 + "|")
    for setting in ((14, 0.0015, 100), (10, 0.0064, 200)):
        k, psi, n = setting
        patterns = [pattern(2000 + seed, 1, psi, k, n, stationary=True) for seed in range(count)]
        for name, model in MODELS.items():
            rows = []
            for seed, points in enumerate(patterns):
                fit(model.set_params(random_state=seed), points)
                (low, high), counts = model.conf_int().loc["psi"], model.k_probabilities_
                warned = any("reach the edge" in text for text in model.summary().warnings)
                rows.append(
                    [model.params_["psi"], counts @ counts.index.to_numpy(), low <= psi <= high, warned]
                )
            shares = [f"{share:.0%}" for share in np.mean(rows, axis=0)[2:]]
            print(row(setting, name, np.array(rows), *shares), flush=True)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "points.csv")
            pd.concat([points.get_coordinates().assign(set=i) for i, points in enumerate(patterns)]).to_csv(
                path
            )
            for method in ("mincon", "palm"):
                print(
                    row(setting, f"kppm, {method}", np.reshape(run_r(KPPM, path, method), (-1, 2))),
                    flush=True,
                )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
