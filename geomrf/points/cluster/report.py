"""Finished chains as an estimate, with the verdict on their convergence."""

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._errors import warn
from geomrf.base import Estimate
from geomrf.diagnostics.circular import circular_summary, turn
from geomrf.diagnostics.mixing import effective_sample_size, rhat
from geomrf.geometry.window_kernels import Region, contains_each
from geomrf.inference.chains import Chain
from geomrf.inference.random import stream
from geomrf.points.cluster import adequacy, dispersal, fit_warnings
from geomrf.points.cluster.draws import Draws
from geomrf.points.cluster.frame import FramedPattern
from geomrf.points.cluster.mixture import Mixture
from geomrf.points.cluster.model import MOVES
from geomrf.points.cluster.problem import Problem

_LARGEST_RHAT = 1.05
_FEWEST_EFFECTIVE = 100


def summarise(problem: Problem, chains: list[Chain], seed: int) -> Estimate:
    """The posterior's summaries, with a warning for each doubt."""
    framed = problem.framed
    frame = problem.framed.frame
    draws = Draws.of(chains, frame, frame)
    names = [*dispersal.NAMES, "k"]
    values = pd.DataFrame(dispersal.parameters(frame.leave_sigma(draws.sigma)), columns=names[:6]).assign(
        k=draws.k
    )
    params = values.mean()
    params["phi"] = circular_summary(values["phi"], np.pi).mean
    cov = values.assign(phi=turn(values["phi"].to_numpy(), params["phi"], np.pi)).cov().to_numpy()
    posterior = xr.Dataset(
        {name: (("chain", "draw"), values[name].to_numpy().reshape(len(chains), -1)) for name in names}
    )
    probabilities = values["k"].value_counts(normalize=True).sort_index()

    converged = _has_converged(draws, framed, seed)
    remedy = "Widen k_range, or choose a k_prior that says how many clusters you expect."
    fit_warnings.check_limits(
        probabilities.index.to_numpy(), probabilities.to_numpy(), *problem.k_range, remedy
    )
    mixtures = draws.mixtures(100)
    fit_warnings.check_clustered(
        framed, adequacy.log_cpo(mixtures, framed.points, framed.edges(mixtures[0].sigma)).sum()
    )
    outside = fit_warnings.edge_share(framed, draws.sigma.mean(axis=0))
    _check_dispersal(problem, draws, outside)

    centres, spread = draws.located(_reference(draws, framed))
    tried, accepted = sum(chain.state["tally"] for chain in chains).T  # type: ignore[union-attr]
    extras = {
        "posterior": posterior.assign_coords(
            {name: np.arange(size) for name, size in posterior.sizes.items()}
        ),
        "k_probabilities": probabilities,
        "centers": frame.leave(centres),
        "center_std": frame.scale * spread,
        "edge_share": outside,
        "acceptance": pd.Series(accepted / np.maximum(tried, 1), MOVES),
        "dispersal_prior": problem.variance * frame.scale**2,
        "frame": dict(vars(frame)),
    }
    method = f"reversible jump, {len(chains)} chains of {posterior.sizes['draw']:,} draws"
    loglik = float(draws.loglik.mean()) + framed.n * framed.log_jacobian
    return Estimate(params, cov, method, converged, chains[0].iteration, loglik, extras)


def comparable(draws: Draws) -> bool:
    """Whether there are enough chains and draws to compare."""
    return draws.chains > 1 and len(draws.k) >= 8 * draws.chains


def _has_converged(draws: Draws, framed: FramedPattern, seed: int) -> bool:
    series = [draws.k.reshape(draws.chains, -1), *np.moveaxis(draws.shape_and_size(), 2, 0)]
    largest = np.nanmax([1.0, *map(rhat, series)])
    fewest = np.nanmin([len(draws.k), *map(effective_sample_size, series)])
    faults = [f"R-hat reaches {largest:.2f}"] * bool(largest > _LARGEST_RHAT)
    faults += [f"there are only {fewest:.0f} effective draws"] * bool(fewest < _FEWEST_EFFECTIVE)
    if comparable(draws) and not draws.convergence(framed.points, stream(seed, "tracked")).converged:
        faults.append("the scale reduction factors have not settled")
    if faults:
        warn(f"The chains have not converged: {'; '.join(faults)}. Call extend, or raise warmup and thin.")
    return not faults


def _check_dispersal(problem: Problem, draws: Draws, outside: float) -> None:
    minor, major = dispersal.deviations(draws.sigma.mean(axis=0))
    if not problem.corrected:
        fit_warnings.check_edge(problem.framed, outside, float(np.log(dispersal.size(draws.sigma)).std()))
    elif 2.5 * major > problem.margin:
        warn(
            "The dispersal is much wider than in the pilot fit, so the band of parents outside the window is "
            "too narrow for the edge correction to be complete."
        )
    share = 2 * problem.variance / (problem.framed.n + 2) / minor**2
    if share > 0.3:
        warn(
            f"The dispersal prior accounts for {min(share, 1):.0%} of the estimated variance. Check "
            "dispersal_prior: it is a variance, in squared units of length."
        )


def _reference(draws: Draws, framed: FramedPattern) -> Mixture:
    """The likeliest draw at the commonest k, without parents outside that have no offspring inside."""
    best = draws.best()
    sizes = best.memberships(framed.points).sum(axis=0)
    centres = best.centres[contains_each(Region.of(framed.shape), best.centres) | (sizes > 0.5)]
    return Mixture(centres[np.argsort(centres[:, 0])], best.sigma)
