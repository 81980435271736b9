"""Ozone at held-out stations: each model (the local ones with their defaults) and ordinary kriging.

Usage: python -m tests.benchmarks.study_surfaces_ozone [exceedance.tif]
"""

import sys
import warnings

import numpy as np
from scipy.optimize import curve_fit
from scipy.spatial.distance import cdist

import geomrf
from geomrf.diagnostics.scores import brier_score, crps_normal

THRESHOLD = 80
MODELS = {
    "`local`": {},
    "`local`, dynamic": {"dynamic": True},
    "`global`, 100 surfaces": {"selection": "global", "n_surfaces": 100, "chains": 2},
    "`independent`": {"selection": "independent", "chains": 2},
    "`independent`, dynamic": {"selection": "independent", "dynamic": True, "chains": 2},
    "`common`": {"selection": "common", "chains": 2},
}


def split():
    """A random fifth of the stations is held out."""
    ozone = geomrf.datasets.load_ozone().dropna(subset="ozone")
    held = ozone["station"].isin(
        np.random.default_rng(0).choice(ozone["station"].unique(), 31, replace=False)
    )
    return ozone[~held], ozone[held]


def ordinary_kriging(train, test):
    """Means and standard deviations, day by day, under one exponential variogram fitted to all days."""

    def km(rows):
        return rows.geometry.to_crs(5070).get_coordinates().to_numpy() / 1000

    def variogram(distance, nugget, sill, reach):
        return nugget + sill * -np.expm1(-distance / reach)

    edges, sums = np.linspace(0, 500, 21), np.zeros((3, 20))
    for _, day in train.groupby("date"):
        pairs, values = np.triu_indices(len(day), 1), day["ozone"].to_numpy()
        apart, half = cdist(km(day), km(day))[pairs], np.subtract.outer(values, values)[pairs] ** 2 / 2
        sums += [np.histogram(apart, edges, weights=weights)[0] for weights in (None, apart, half)]
    lags, heights = sums[1:] / sums[0]
    fitted = curve_fit(
        variogram, lags, heights, (20, 200, 300), heights / np.sqrt(sums[0]), bounds=(0, np.inf)
    )[0]
    mean, std = np.empty((2, len(test)))
    for date, day in train.groupby("date"):
        rows, n = (test["date"] == date).to_numpy(), len(day)
        system, right = 1 - np.eye(n + 1), np.ones((n + 1, rows.sum()))
        system[:n, :n] *= variogram(cdist(km(day), km(day)), *fitted)
        right[:n] = variogram(cdist(km(day), km(test[rows])), *fitted)
        weights = np.linalg.solve(system, right)
        mean[rows], std[rows] = day["ozone"].to_numpy() @ weights[:n], np.sqrt((weights * right).sum(axis=0))
    return mean, std


def main(raster=None):
    from scipy.stats import norm

    train, test = split()
    y = test["ozone"].to_numpy()

    def report(name, crps, mean, low, high, above, mixing):
        error, covered = np.sqrt(np.mean((y - mean) ** 2)), np.mean((low <= y) & (y <= high))
        brier = brier_score(y > THRESHOLD, above).mean()
        print(
            f"| {name} | {crps:.2f} | {error:.2f} | {100 * covered:.1f} | {brier:.4f} | {mixing} |",
            flush=True,
        )

    print(f"{len(test):,} held-out values.\n\n| Model | CRPS | RMSE | 90% coverage | Brier | Largest R-hat |")
    mean, std = ordinary_kriging(train, test)
    forecast = norm(mean, std)
    report(
        "Ordinary kriging",
        crps_normal(y, mean, std).mean(),
        mean,
        *forecast.interval(0.9),
        forecast.sf(THRESHOLD),
        "",
    )
    for name, options in MODELS.items():
        model = geomrf.SpatialDirichletProcess(replicate="date", random_state=0, progress=False, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", geomrf.FitWarning)
            model.fit(train, "ozone")
        print(model.summary(), file=sys.stderr, flush=True)
        layer = model.predict_layer(test, threshold=THRESHOLD)[["prediction", "q05", "q95", "exceedance"]]
        report(name, -model.score(test), *layer.to_numpy().T, f"{model.diagnostics_['r_hat'].max():.2f}")
        if raster and not options:
            day = model.predict_layer(resolution=10_000, replicate="1987-06-18", threshold=THRESHOLD)
            geomrf.write(day, raster, overwrite=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
