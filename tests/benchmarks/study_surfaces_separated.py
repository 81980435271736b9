"""The local model with its defaults, on three well separated surfaces that two fields choose among.

Usage: python -m tests.benchmarks.study_surfaces_separated [data sets]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
from scipy.spatial.distance import cdist

import geomrf
from tests.benchmarks.harness import seconds

STATIONS, REPLICATES, LEVELS, NOISE = 25, 20, np.array([-6, 0, 6]), 0.3


def three_surfaces(seed):
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 100, (STATIONS, 2))
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 40))
    surfaces = LEVELS[:, None] + rng.normal(size=(3, STATIONS)) @ root.T
    fields = np.array([-0.43, 0])[:, None, None] + rng.normal(size=(2, REPLICATES, STATIONS)) @ root.T
    y = np.take_along_axis(surfaces, (fields < 0).cumprod(axis=0).sum(axis=0), axis=0)
    columns = {"day": np.repeat(np.arange(REPLICATES), STATIONS), "y": rng.normal(y, NOISE).ravel()}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.tile(xy, (REPLICATES, 1)).T))


def main(count=3):
    warnings.simplefilter("ignore", geomrf.FitWarning)
    print("| Data set | Converged | Largest R-hat | Fewest effective draws | In use | Main | Seconds |")
    for seed in range(int(count)):
        model = geomrf.SpatialDirichletProcess(replicate="day", random_state=seed, progress=False)
        time = seconds(lambda model=model, seed=seed: model.fit(three_surfaces(seed), "y"))
        mixing, counts = model.diagnostics_, model.surface_counts_.median()
        print(mixing.T.round(2), model.surface_counts_.groupby("chain").mean(), file=sys.stderr)
        print(
            f"| {seed} | {model.converged_} | {mixing['r_hat'].max():.2f} | {mixing['ess_bulk'].min():.0f} "
            f"| {counts['in_use']:g} | {counts['main']:g} | {time:.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
