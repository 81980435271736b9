"""The spatial Dirichlet process at the size of the ozone network, and with ten times as many values."""

from tests.benchmarks.harness import Result, isolated, unit
from tests.benchmarks.speed_surfaces import timed_fit
from tests.benchmarks.study_surfaces_paper import section_6


def measure(sites, replicates):
    data = section_6(sites=sites, replicates=replicates)
    return timed_fit(data, "y", replicate="day", chains=1, warmup=80, draws=20, thin=1)[1]


def run():
    for sites, replicates in ((150, 90), (150, 900), (500, 270)):
        time, peak = isolated(measure, sites, replicates)
        case = f"`SpatialDirichletProcess`, {sites} stations, {replicates} replicates, 100 iterations"
        yield Result(case, time / unit(), "units")
        yield Result("The same, peak memory", peak, "MB")
