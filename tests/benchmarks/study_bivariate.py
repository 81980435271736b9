"""The simulation studies of Harms (2019), and maximum likelihood against pseudo-likelihood.

Run ``python -m tests.benchmarks.study_bivariate [table2] [table3] [efficiency]``. The etas in the tables are
his, four times geomrf's.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import geomrf
from tests.benchmarks.design_bivariate import COVARIATES, MODERATE, PAIR, SMOOTH, TABLE_3, WEAK, data_set

NO_SPACE = {"binary:eta": 0, "gaussian:eta": 0}
MODELS = {
    "1 full": COVARIATES,
    "2 constant mean": {},
    "3 univariate spatial": {**COVARIATES, "fixed": {"rho": 0}},
    "4 univariate non-spatial": {**COVARIATES, "fixed": {**NO_SPACE, "rho": 0}},
    "5 bivariate non-spatial": {**COVARIATES, "fixed": NO_SPACE},
}


def fit(raster, seed, **options):
    return geomrf.BivariateMRF(random_state=10**6 + seed, progress=False, **options).fit(raster, PAIR)


def errors(params, truth):
    """A row for each data set."""
    table = pd.DataFrame(params) - pd.Series(truth)
    return table[list(truth)] * [4 if name.endswith(":eta") else 1 for name in truth]


def head(names):
    print("\n| | " + " | ".join(f"`{name}`" for name in names) + " |\n" + "| --- " * (len(names) + 1) + "|")


def row(label, cells):
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def table2(count=300):
    """Bias (spread) of the five models of his Table 1."""
    head(WEAK)
    for regime, truth in (("Weak", WEAK), ("Moderate", MODERATE)):
        rasters = [data_set(truth, seed) for seed in range(count)]
        for label, options in MODELS.items():
            found = errors(
                [fit(raster, seed, **options).params_ for seed, raster in enumerate(rasters)], truth
            )
            cells = [
                f"{part.mean():.3f} ({part.std():.3f})" if part.std() > 1e-9 else ""
                for _, part in found.items()
            ]
            row(f"{regime}, {label}", cells)


def table3(count=500):
    """Coverage of 95% intervals from 500 bootstrap replicates, and from the sandwich."""
    truth, params, covered = pd.Series(TABLE_3), [], {"basic": [], "percentile": [], "sandwich": []}
    for seed in range(count):
        raster = data_set(TABLE_3, seed)
        model = fit(raster, seed, errors="bootstrap")
        params.append(model.params_)
        for kind, rows in covered.items():
            limits = fit(raster, seed).conf_int() if kind == "sandwich" else model.conf_int(kind=kind)
            rows.append((limits["lower"] <= truth) & (truth <= limits["upper"]))
    head(TABLE_3)
    row(
        "Bias (spread)",
        [f"{part.mean():.3f} ({part.std():.3f})" for _, part in errors(params, TABLE_3).items()],
    )
    for kind, rows in covered.items():
        row(f"Coverage, {kind}", [f"{100 * share:.1f}" for share in np.mean(rows, axis=0)])


def efficiency(count=200):
    """The root mean square error of maximum likelihood over that of pseudo-likelihood, with its error."""
    head(WEAK)
    for regime, truth in (("Weak", WEAK), ("Moderate", MODERATE), ("Smooth", SMOOTH)):
        rasters, squares, converged = [data_set(truth, seed) for seed in range(count)], [], 0
        for method in ("ml", "mple"):
            models = [
                fit(raster, seed, method=method, precision=0.05, **COVARIATES)
                for seed, raster in enumerate(rasters)
            ]
            squares.append(errors([model.params_ for model in models], truth) ** 2)
            converged += sum(model.converged_ for model in models)
        ratio = np.sqrt(squares[0].mean() / squares[1].mean())
        error = (
            ratio * (squares[0] / squares[0].mean() - squares[1] / squares[1].mean()).std() / (2 * count**0.5)
        )
        row(regime, [f"{value:.2f} ± {spread:.2f}" for value, spread in zip(ratio, error, strict=True)])
        if converged < 2 * count:
            print(f"{2 * count - converged} fits did not converge.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", geomrf.FitWarning)
    for name in sys.argv[1:] or ("table2", "table3", "efficiency"):
        {"table2": table2, "table3": table3, "efficiency": efficiency}[name]()
