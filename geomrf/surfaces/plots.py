"""The overview figure of a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._plotting import draw_map, panels, plain


def overview(
    stations: Any,
    density: pd.Series,
    observed: np.ndarray,
    shared: pd.DataFrame,
    posterior: xr.Dataset,
    units: str,
) -> Any:
    """Station means, one station's density, shared selection, surfaces in use and two traces."""
    figure, axes = panels(6, columns=3)
    name = plain(density.name)
    draw_map(axes[0], stations, "prediction", f"Expected {density.name} at the stations")
    axes[0].plot(
        *stations.geometry.get_coordinates().to_numpy()[stations["shown"]].T, "ro", mfc="none", ms=12
    )
    axes[1].hist(observed, bins="sqrt", density=True, color="0.8", label="observed")
    axes[1].plot(density.index, density.to_numpy(), label="predictive")
    axes[1].set(xlabel=name, ylabel="density", title="The ringed station")
    axes[1].legend()
    axes[2].fill_between(shared.index, shared["lower"], shared["upper"], alpha=0.3)
    axes[2].plot(shared.index, shared["probability"])
    axes[2].set(xlabel=plain(f"distance, {units}"), ylim=(0, 1.02), title="Probability of sharing a surface")
    axes[2].locator_params(axis="x", nbins=4)
    for ax, key, title in zip(
        axes[3:],
        ("n_surfaces", "tau2", "range"),
        ("Surfaces in use", "Noise variance tau2", "Range of the surfaces"),
        strict=True,
    ):
        ax.plot(posterior[key].transpose("draw", "chain").values, linewidth=0.6)
        ax.set(xlabel="draw", title=f"{title}, by chain")
    axes[3].locator_params(axis="y", integer=True)
    axes[5].set_yscale("log")
    return figure
