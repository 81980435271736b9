"""The simulation of section 6 of Duan, Guindani & Gelfand (2007), fitted by each model with its defaults.

Usage: python -m tests.benchmarks.study_surfaces_paper [figure.png]
"""

import sys
import warnings

import geopandas as gpd
import numpy as np
from scipy import signal, stats
from scipy.spatial.distance import cdist

import geomrf

MEANS, STDS, DECAY = (-3, 3), (2, 1), 0.3
VALUES = np.linspace(-12, 10, 111)
STEP = VALUES[1] - VALUES[0]


def section_6(seed=0, sites=50, replicates=40):
    """Two Gaussian processes, between which a third chooses. The paper omits the size of its region."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 10, (sites, 2))
    root = np.linalg.cholesky(np.exp(-DECAY * cdist(xy, xy)))
    choice, first, second = rng.normal(size=(3, replicates, sites)) @ root.T
    y = np.where(choice >= 0, MEANS[0] + STDS[0] * first, MEANS[1] + STDS[1] * second)
    columns = {"day": np.repeat(np.arange(replicates), sites), "y": y.ravel()}
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*np.tile(xy, (replicates, 1)).T))


def same_component(distance):
    return 0.5 + np.arcsin(np.exp(-DECAY * distance)) / np.pi


def true_pair(distance):
    grid, rho, same = (
        np.stack(np.meshgrid(VALUES, VALUES), -1),
        np.exp(-DECAY * distance),
        same_component(distance),
    )
    density = 0
    for a, b in np.ndindex(2, 2):
        cross = rho * STDS[a] ** 2 * (a == b)
        normal = stats.multivariate_normal(
            [MEANS[a], MEANS[b]], [[STDS[a] ** 2, cross], [cross, STDS[b] ** 2]]
        )
        density += (same if a == b else 1 - same) / 2 * normal.pdf(grid)
    return density


def bimodal(density):
    """Whether there is a mode on each side of zero, each rising by a tenth of the highest."""
    peaks = VALUES[signal.find_peaks(density, prominence=0.1 * density.max())[0]]
    return bool(peaks.min() < 0 < peaks.max())


def main(figure=None):
    import matplotlib.pyplot as plt

    data = section_6()
    sites = data.geometry.iloc[:50]
    truth = stats.norm.pdf(VALUES[:, None], MEANS, STDS).mean(axis=1)
    apart = sites.distance(sites.iloc[0]).to_numpy()
    partners = np.argsort(apart)[[1, 10, 49]]
    fig, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    axes[0].fill_between(VALUES, truth, color="0.85", label="truth")
    heads = " | ".join(f"Pair {d:.1f} apart" for d in apart[partners])
    print(f"| Model | Bimodal sites | Sites | {heads} | Surfaces | Largest R-hat |")
    for selection, count in (("local", 20), ("global", 60), ("independent", 20), ("common", 20)):
        model = geomrf.SpatialDirichletProcess(
            replicate="day", selection=selection, n_surfaces=count, random_state=0, progress=False
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", geomrf.FitWarning)
            model.fit(data, "y")
        densities = model.predict_density(sites, VALUES).to_numpy()
        pairs = [model.predict_density(sites.iloc[[0, j]], VALUES, joint=True).to_numpy() for j in partners]
        errors = [np.abs(densities - truth).sum(axis=1).mean() * STEP / 2]
        errors += [
            np.abs(pair - true_pair(d)).sum() * STEP**2 / 2
            for pair, d in zip(pairs, apart[partners], strict=True)
        ]
        used = np.quantile(model.posterior_["n_surfaces"], [0.5, 0.025, 0.975], method="nearest")
        print(
            f"| `{selection}` | {sum(map(bimodal, densities))} | {' | '.join(f'{error:.2f}' for error in errors)} "
            f"| {used[0]} ({used[1]} to {used[2]}) | {model.diagnostics_['r_hat'].max():.2f} |",
            flush=True,
        )
        print(model.diagnostics_.round(2).T, *model.summary().warnings, sep="\n", file=sys.stderr)
        axes[0].plot(VALUES, densities[0], label=selection)
        if selection == "local":
            shared = model.shared_selection(np.linspace(0, 12, 49))
            axes[1].contourf(VALUES, VALUES, pairs[1].T, cmap="Blues")
            axes[1].contour(
                VALUES, VALUES, true_pair(apart[partners[1]]), [0.003, 0.01, 0.04], colors="k", linewidths=0.6
            )
    print(shared.loc[[0.25, 1, 3, 10]].round(2))
    axes[0].set(title="Predictive density at one site", xlim=(-10, 10))
    axes[0].legend(fontsize="small")
    axes[1].set(title="Two sites: local model, and truth (lines)", xlim=(-8, 7), ylim=(-8, 7))
    axes[2].fill_between(shared.index, shared["lower"], shared["upper"], alpha=0.3)
    axes[2].plot(shared["probability"])
    axes[2].set(title="Probability of sharing a surface", xlabel="distance", ylim=(0, 1))
    if figure:
        fig.savefig(figure, dpi=80)


if __name__ == "__main__":
    main(*sys.argv[1:])
