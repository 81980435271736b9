"""Maximum pseudo-likelihood, in memory or over the chunks of a raster, for any family that has one."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy import sparse

from geomrf._errors import InputError, warn
from geomrf.base import Estimate
from geomrf.geometry.partitions import GraphBlocks, GridBlocks, spatial_blocks
from geomrf.inference import newton
from geomrf.inference.bootstrap import bootstrap
from geomrf.inference.fixed import Restriction
from geomrf.inference.newton import Expansion, Objective, Optimum
from geomrf.inference.sandwich import ScoreSums, sandwich
from geomrf.inference.tasks import progress_bar
from geomrf.lattice.data.chunks import Chunk, ChunkedData
from geomrf.lattice.data.reading import LatticeData
from geomrf.lattice.driver.likelihood import in_user_units
from geomrf.lattice.family import FitOptions, HasPseudolikelihood
from geomrf.lattice.results import Details

_LEAST_PILOT_SITES = 2000
_SITES_PER_TASK = 200_000  # The replicates of one bootstrap task share a burn-in.
_MOST_PER_TASK = 50
_LEAST_REPLICATES = 10

Builder = Callable[[LatticeData], HasPseudolikelihood]


def maximise(
    family: HasPseudolikelihood, objective: Objective, start: np.ndarray, plane: Restriction | None = None
) -> Optimum:
    """The highest valid maximum of ``objective``. The result is a point of the plane."""
    plane = plane or Restriction.none(len(start))
    first = climb(family, objective, start, plane)
    others = (
        climb(family, objective, theta, plane) for theta in family.extra_starts(plane.lift(first.theta))
    )
    return newton.highest([first, *others])


def climb(
    family: HasPseudolikelihood, objective: Objective, start: np.ndarray, plane: Restriction
) -> Optimum:
    """The nearest maximum, or the best point just inside an open limit if that lies beyond it."""

    def within(part: Restriction, theta: np.ndarray) -> Optimum:
        bounds = family.bounds if part.free.all() else part.bounds(family.bounds)
        return newton.maximise(part.objective(objective), part.project(theta), bounds)

    found = within(plane, start)
    theta = plane.lift(found.theta)
    feasible = family.feasible(theta)
    edge = {} if found.converged and feasible else family.edge(theta)
    if not edge or not plane.free[list(edge)].all():
        return found
    narrower = plane.holding(edge)
    held = within(narrower, theta if found.converged else start)
    if feasible and held.expansion.value < found.expansion.value:
        return found
    point = plane.project(narrower.lift(held.theta))
    return Optimum(
        point,
        plane.objective(objective)(point),
        held.converged,
        found.n_iter + held.n_iter,
        found.on_boundary,
    )


def fit(family: HasPseudolikelihood, plane: Restriction, options: FitOptions) -> Estimate:
    """The estimate from data in memory."""
    independent = family.independent_fit()
    family.check_known()
    optimum = maximise(family, family.pseudolikelihood(), independent, plane)
    lattice, blocks = family.data.lattice, spatial_blocks(family.data.lattice)
    sums = partial(_score_sums, family, blocks.tiles(lattice), None)
    return _estimate(family, plane, optimum, blocks, sums, options)


def fit_by_chunks(
    pilot: HasPseudolikelihood, data: ChunkedData, plane: Restriction, options: FitOptions
) -> Estimate:
    """The same estimate from sums over chunks, in the parameters of the family of the ``pilot`` chunk."""
    with progress_bar(options.progress, "Reading the raster", unit=" passes") as bar:

        def total(function: Callable[[Builder, np.ndarray, Chunk], Sequence], theta: np.ndarray) -> list:
            bar.update()
            return data.total(partial(function, pilot.builder(), theta))

        start = _pilot_start(pilot, plane)
        optimum = maximise(pilot, lambda theta: Expansion(*total(_chunk_expansion, theta)), start, plane)
        blocks = GridBlocks(data.stencil, data.count)
        return _estimate(pilot, plane, optimum, blocks, partial(total, partial(_chunk_sums, blocks)), options)


def _pilot_start(pilot: HasPseudolikelihood, plane: Restriction) -> np.ndarray:
    """The estimate of one large chunk, if it has one. That saves about half of the passes."""
    if len(pilot.data.lattice) >= _LEAST_PILOT_SITES:
        try:
            optimum = maximise(pilot, pilot.pseudolikelihood(), pilot.independent_fit(), plane)
            if optimum.converged:
                return plane.lift(optimum.theta)
        except InputError:  # One chunk may be separated where the whole is not.
            pass
    return np.zeros(len(pilot.names))


def _chunk_expansion(build: Builder, theta: np.ndarray, chunk: Chunk) -> Expansion:
    return build(chunk.data).pseudolikelihood(chunk.core)(theta)


def _chunk_sums(blocks: GridBlocks, build: Builder, theta: np.ndarray, chunk: Chunk) -> list[np.ndarray]:
    return _score_sums(build(chunk.data), blocks.tiles(chunk.data.lattice, chunk.corner), chunk.core, theta)


def _score_sums(
    family: HasPseudolikelihood, tiles: sparse.csc_array, share: np.ndarray | None, theta: np.ndarray
) -> list[np.ndarray]:
    """The parts of `ScoreSums` that these sites hold."""
    by_model, scores = family.score_variance(theta, share), family.scores(theta)
    own = np.ones(len(scores)) if share is None else share
    scores = scores if share is None else scores * share[:, None]
    links = np.diff(family.data.lattice.matrix.indptr) @ own
    return [by_model, scores.T @ scores, tiles @ scores, tiles @ own, links]


def _estimate(
    family: HasPseudolikelihood,
    plane: Restriction,
    optimum: Optimum,
    blocks: GridBlocks | GraphBlocks,
    score_sums: Callable[[np.ndarray], list[np.ndarray]],
    options: FitOptions,
) -> Estimate:
    """The estimate at ``optimum``, with the errors that ``options`` ask for; the Hessian alone understates them."""
    params, jacobian = in_user_units(family, plane, optimum.theta)
    theta, errors, draws = plane.lift(optimum.theta), options.errors, None
    cov = np.where(np.outer(plane.free, plane.free), np.nan, 0.0)
    if not optimum.converged:
        warn(
            "The pseudo-likelihood has no maximum inside the parameter space, so there is no finite estimate: the "
            "neighbours or covariates predict the response perfectly (separation), or the dependence is at its "
            "limit. Try method='ml' or fewer covariates."
        )
    elif errors != "bootstrap":
        by_model, by_site, by_tile, sizes, links = score_sums(theta)
        sums = ScoreSums(
            plane.form(by_model), plane.form(by_site), plane.project(by_tile), sizes, float(links)
        )
        cov, by_blocks = sandwich(
            optimum.expansion.information, sums, blocks.partitions, by_blocks=errors == "blocks"
        )
        cov, errors = newton.delta_method(cov, jacobian), "spatial block" if by_blocks else errors
    elif (draws := _bootstrap(family, plane, theta, options)) is not None:
        cov = np.atleast_2d(np.cov(draws.T)) * np.outer(plane.free, plane.free)
    words = f"maximum pseudo-likelihood, with {errors} errors"
    estimate = Estimate(params, cov, words, optimum.converged, optimum.n_iter)
    return Details(bootstrap=draws, pseudo_loglik=float(optimum.expansion.value)).added_to(estimate)


def _bootstrap(
    family: HasPseudolikelihood, plane: Restriction, theta: np.ndarray, options: FitOptions
) -> np.ndarray | None:
    """The user's parameters in the replicates that have an estimate, if those are enough."""
    count = options.n_bootstrap
    group = int(np.clip(_SITES_PER_TASK // len(family.data.lattice), 1, _MOST_PER_TASK))
    replicates = partial(_replicates, family, plane, theta)
    draws = bootstrap(
        replicates, count, options.seed, group=group, n_jobs=options.n_jobs, show=options.progress
    )
    draws = draws[~np.isnan(draws).any(axis=1)]
    if len(draws) < 0.98 * count:
        warn(
            f"{count - len(draws)} of {count} bootstrap replicates had no finite estimate and were left out, so the "
            "errors and intervals are too narrow."
        )
    return np.array([family.to_user(row)[0] for row in draws]) if len(draws) >= _LEAST_REPLICATES else None


def _replicates(
    family: HasPseudolikelihood, plane: Restriction, theta: np.ndarray, rng: np.random.Generator, count: int
) -> np.ndarray:
    """Simulate and refit ``count`` times; a row of ``theta`` for each, NaN where the fit fails."""
    chain = family.chain(theta, rng)
    chain.restart()
    spacing = chain.burn_in().spacing
    rows = np.full((count, len(theta)), np.nan)
    for row in rows:
        chain.advance(spacing)
        optimum = maximise(family, family.replicate(theta, chain.state), theta, plane)
        if optimum.converged:
            row[:] = plane.lift(optimum.theta)
    return rows
