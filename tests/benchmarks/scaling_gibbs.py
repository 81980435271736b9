"""Time and peak memory of a default GibbsProcess fit as the pattern grows."""

import shapely

from geomrf import GibbsProcess
from tests.benchmarks.harness import Result, isolated, seconds, unit


def fit(n):
    model = GibbsProcess(window=shapely.box(0, 0, 1000, 1000), random_state=0, progress=False)
    model.fit(model.sample(params={"tau": 0.166}, n_points=100))
    X = model.sample(params={"tau": 0.166}, n_points=n)
    return seconds(lambda: model.fit(X))


def run():
    for n in (1000, 10_000, 100_000):
        time, peak = isolated(fit, n)
        yield Result(f"GibbsProcess, {n:,} points: fit", time / unit(), "units")
        yield Result(f"GibbsProcess, {n:,} points: peak memory", peak, "MB")
