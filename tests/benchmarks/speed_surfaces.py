"""The spatial Dirichlet process: the paper's run, and the whole ozone network with the defaults."""

import warnings

import geomrf
from tests.benchmarks.harness import Result, isolated, seconds, unit
from tests.benchmarks.study_surfaces_paper import section_6


def timed_fit(data, y, **options):
    """The fitted model and its processor time, with warm kernels."""
    warnings.simplefilter("ignore", geomrf.FitWarning)
    options |= {"random_state": 0, "progress": False}
    short = {"replicate": "day", "warmup": 20, "draws": 4, "thin": 1, "chains": 2}
    geomrf.SpatialDirichletProcess(**options | short).fit(section_6(sites=10, replicates=6), "y")
    model = geomrf.SpatialDirichletProcess(**options)
    return model, seconds(lambda: model.fit(data, y))


def ozone():
    model, time = timed_fit(geomrf.datasets.load_ozone(), "ozone", replicate="date")
    raster = seconds(lambda: model.predict_layer(resolution=10_000, replicate="1987-06-18", threshold=80))
    return time, raster, model.diagnostics_["r_hat"].max()


def run():
    model, time = timed_fit(section_6(), "y", replicate="day", chains=1, warmup=10_000, draws=4000, thin=5)
    case = "`SpatialDirichletProcess`, 50 sites, 40 replicates, 20 surfaces"
    yield Result(f"{case}, 30,000 iterations", time / unit(), "units", at_most=10_000)
    for name, size in model.diagnostics_["ess_bulk"].items():
        yield Result(
            f"The same, effective draws of `{name}` in that chain", size / (time / unit()), "per unit"
        )
    (time, raster, r_hat), peak = isolated(ozone)
    case = "`SpatialDirichletProcess`, ozone, 153 stations, 89 days, defaults"
    yield Result(case, time / unit(), "units", at_most=50_000)
    yield Result("The same, largest R-hat", r_hat, "", at_most=1.05)
    yield Result("The same, one day's raster of 10 km", raster / unit(), "units")
    yield Result("The same, peak memory", peak, "MB", at_most=2000)
