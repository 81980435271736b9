"""The figure of a fitted Gibbs process."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._plotting import draw_trace, panels
from geomrf.points.gibbs.fitted import Fitted
from geomrf.points.gibbs.pair_potential import energy_curve
from geomrf.points.maps import draw_surface

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw(fitted: Fitted, raster: xr.Dataset, envelope: pd.DataFrame) -> "Figure":
    """The conditional intensity, the envelope of the L function, the interaction and the path of the fit."""
    estimate = fitted.estimate
    trace = fitted.results.trace
    figure, axes = panels(3 + (trace is not None))
    draw_surface(axes[0], fitted.problem.pattern, raster, "prediction", "Conditional intensity")
    _draw_envelope(axes[1], envelope)
    _draw_interaction(axes[2], fitted)
    if trace is not None:
        errors = pd.Series(np.sqrt(np.diag(estimate.cov)), estimate.params.index)
        draw_trace(axes[3], trace, estimate.params, errors)
    return figure


def _draw_envelope(ax: "Axes", envelope: pd.DataFrame) -> None:
    distance = envelope.index.to_numpy()
    excess = envelope.sub(distance, axis=0)
    ax.fill_between(distance, excess["lower"], excess["upper"], color="0.85", label="model, 95% pointwise")
    ax.plot(distance, excess["mean"], color="0.45", linestyle="--", label="model, mean")
    ax.plot(distance, excess["observed"], color="black", label="observed")
    ax.axhline(0, color="tab:red", linestyle=":", label="complete randomness")
    ax.set(xlabel="distance", ylabel="L less distance", title="L function")
    ax.legend(fontsize="small")


def _draw_interaction(ax: "Axes", fitted: Fitted) -> None:
    unit = fitted.problem.frame.unit
    reach = fitted.influence_range()
    distance = np.linspace(0, max(1.6 * reach, unit / 2), 600)[1:]
    ax.plot(distance, np.exp(-energy_curve(fitted.phis[0], distance / unit)), color="black")
    ax.axvline(reach, color="grey", linestyle=":", label=f"range of influence, {reach:.4g}")
    ax.set(
        xlabel="distance", ylabel="factor for a pair, exp(-energy)", title="Interaction", ylim=(-0.03, None)
    )
    ax.legend(fontsize="small")
