"""The simulation of Duan, Guindani & Gelfand (2007, section 6), scored at 25 further sites. All fits use the defaults.

Usage: python -m tests.benchmarks.study_mixture_regimes
"""

import warnings

import geomrf
from tests.benchmarks.harness import seconds, unit
from tests.benchmarks.study_surfaces_paper import section_6

FITTED, SITES = 50, 75
OPTIONS = {"replicate": "day", "random_state": 0, "progress": False}
MODELS = {
    "Two regimes": geomrf.GaussianProcessMixture(n_components=2, **OPTIONS),
    "`SpatialDirichletProcess`": geomrf.SpatialDirichletProcess(**OPTIONS),
    "One regime": geomrf.GaussianProcessMixture(**OPTIONS),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", geomrf.FitWarning)
    data = section_6(sites=SITES)
    held = data.index % SITES >= FITTED
    print("| Model | CRPS | Converged | Largest R-hat | Fewest effective draws | Units |")
    for name, model in MODELS.items():
        time, mixing = seconds(lambda model=model: model.fit(data[~held], "y")), model.diagnostics_
        print(
            f"| {name} | {-model.score(data[held]):.3f} | {model.converged_} | {mixing['r_hat'].max():.2f} "
            f"| {mixing['ess_bulk'].min():.0f} | {time / unit():,.0f} |",
            flush=True,
        )
