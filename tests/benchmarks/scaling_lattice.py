"""Default fits of the one-response fields at 100,000 cells and at a million, with a fifth of them nodata."""

from tests.benchmarks.harness import Result, isolated, unit
from tests.benchmarks.speed_lattice import fit_seconds


def run():
    for kind in ("Ising", "Autologistic", "AutoNormal"):
        for side in (316, 1000):
            took, peak = isolated(fit_seconds, kind, "ml", side, 0.2)
            yield Result(f"`{kind}`, {side} x {side}, 20% nodata", took / unit(), "units")
            yield Result(f"`{kind}`, {side} x {side}, 20% nodata: peak memory", peak, "MB")
