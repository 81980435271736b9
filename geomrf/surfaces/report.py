"""Finished chains as an estimate, with warnings where they cannot be trusted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._bayesian import mixing_table
from geomrf._errors import warn
from geomrf.base import Estimate
from geomrf.inference.chains import Chain
from geomrf.inference.random import stream
from geomrf.surfaces.draws import stored_draws
from geomrf.surfaces.mixture_kernels import describe
from geomrf.surfaces.model import Model
from geomrf.surfaces.network import Network
from geomrf.surfaces.predictive import Predictor

_MOST_RHAT, _LEAST_SIZE, _MOST_LAST_SHARE = 1.05, 100, 0.01


def summarise(network: Network, model: Model, chains: list[Chain], seed: int) -> Estimate:
    """The posterior in the user's units."""

    def gather(name: str) -> np.ndarray:
        return network.to_user(name, np.stack([chain.draws[name] for chain in chains]))

    draws = dict(zip(network.design.names, np.moveaxis(gather("beta"), -1, 0), strict=True))
    draws |= {name: gather(name) for name in model.names}
    table = pd.DataFrame({name: values.ravel() for name, values in draws.items()})
    draws |= {name: gather(name) for name in ("n_surfaces", "loglik")}
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(draws["tau2"].shape[1])}
    posterior = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()}, coords)
    mixing = mixing_table(posterior)
    poor = mixing[(mixing["r_hat"] > _MOST_RHAT) | (mixing["ess_bulk"] < _LEAST_SIZE)]
    if len(poor):
        _warn_unmixed(poor, disagreement(network, model, chains, seed), model)
    share = gather("last_share").mean()
    if model.selection in ("local", "global") and share > _MOST_LAST_SHARE:
        warn(
            f"The truncation is too low: {share:.1%} of the observations lie on the last of the {model.n_surfaces} "
            f"surfaces, which stands in for all later ones. Raise n_surfaces, for example to {2 * model.n_surfaces}."
        )
    return Estimate(
        params=table.mean(),
        cov=table.cov().to_numpy(),
        method="Markov chain Monte Carlo",
        converged=poor.empty,
        n_iter=chains[0].iteration,
        loglik=float(draws["loglik"].mean()),
        extras={"posterior": posterior},
    )


def disagreement(network: Network, model: Model, chains: list[Chain], seed: int) -> float:
    """The spread of the chains' predictions between stations, over the predictive standard deviation."""
    if len(chains) < 2:
        return np.nan
    panel, rng = network.panel, stream(seed, "probes")
    cells = rng.choice(np.flatnonzero(panel.observed), 200)
    steps, station = np.divmod(cells, len(panel.xy))
    # A probe lies about as far from its station as stations lie from each other.
    xy = panel.xy[station] + rng.normal(0, 0.5 / np.sqrt(len(panel.xy)), (len(cells), 2))
    predictor, none = Predictor(model, panel.xy, [], seed), np.empty((len(cells), 0))
    moments = np.array(
        [
            describe(
                replace(predictor, draws=stored_draws([chain], 50)).mixtures(xy, steps, panel.rows[cells]),
                none[0],
                none,
            )
            for chain in chains
        ]
    )
    return float(np.sqrt(moments[..., 0].var(axis=0, ddof=1).mean() / (moments[..., 1] ** 2).mean()))


def _warn_unmixed(poor: pd.DataFrame, spread: float, model: Model) -> None:
    worst = poor.sort_values("r_hat", ascending=False).head(4)
    listed = ", ".join(
        f"{name} (R-hat {row.r_hat:.2f}, effective size {row.ess_bulk:.0f})" for name, row in worst.iterrows()
    )
    more = f" and {len(poor) - len(worst)} more" if len(poor) > len(worst) else ""
    text = f"The chains have not mixed for {listed}{more}, so do not rely on those estimates. "
    if np.isfinite(spread):
        text += (
            f"Predictions pool the chains; between stations, one chain's prediction differs from the others' by "
            f"about {spread:.0%} of the predictive standard deviation. "
        )
    text += "Run longer with extend() or a larger thin."
    if model.selection in ("local", "global") and poor["r_hat"].max() > 1.3:
        text += (
            " If R-hat stays high, the chains have settled on different sets of surfaces, as happens when the "
            "data vary continuously and not by regimes: compare with selection='independent' by score."
        )
    warn(text)
