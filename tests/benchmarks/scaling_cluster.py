"""Time and peak memory of the cluster models with their defaults, on points in clusters of 20."""

import geomrf
from tests.benchmarks.cluster_patterns import UNIT, fit, pattern
from tests.benchmarks.harness import Result, isolated, seconds, unit


def timed_fit(name, n):
    model = getattr(geomrf, name)(window=UNIT, random_state=0)
    fit(model, pattern(0, 2, 0.0005, 3, 30))
    points = pattern(0, 2, 0.2 / n, n // 20, n)
    return seconds(lambda: fit(model, points))


def run():
    for name in ("ClusterProcess", "BayesianClusterProcess"):
        for n in (500, 5000):
            time, peak = isolated(timed_fit, name, n)
            yield Result(f"{name}, {n:,} points: time", time / unit(), "units")
            yield Result(f"{name}, {n:,} points: peak memory", peak, "MB")
