"""A chunked raster as a lazy stack for the latent field engine, and its layers as lazy rasters.

One pass draws a sample of the observed cells, with each block's extremes. The sample is read as any raster in
memory is, which checks the values and settles the family, the classes and the design.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from geomrf._errors import InputError, LimitError
from geomrf.geometry.sites import RasterSites
from geomrf.inference.latent.posterior import Marginals
from geomrf.lattice.data.chunks import MOST_CHUNKED_CELLS, lazy_response
from geomrf.lattice.data.reading import (
    LatticeData,
    Spec,
    Variable,
    area_name,
    check_not_covariate,
    held_response,
    read_for_fit,
    read_new,
)
from geomrf.lattice.data.responses import BinomialCounts, Counts
from geomrf.lattice.families.glm.layers import Mapper
from geomrf.lattice.families.glm.observations import Observations

BLOCK_SIDE = 512
SAMPLED_CELLS = 200_000
# Up to this size the study area is found cell by cell, and beyond it on squares of cells.
MOST_OUTLINED_CELLS = 16_000_000


class Bands(NamedTuple):
    """What the bands of a raw block are: the response, then those of ``names``."""

    names: list[Hashable]
    covariates: list[Hashable]
    area: Hashable

    def column(self, block: np.ndarray, name: Hashable) -> np.ndarray:
        """One band, flat."""
        return block[1 + self.names.index(name)].ravel()

    def complete(self, block: np.ndarray) -> np.ndarray:
        """Which cells have all the covariates and lie in any given study area."""
        complete = np.ones(block[0].size, bool)
        for name in self.covariates:
            complete &= ~np.isnan(self.column(block, name))
        return (
            complete if self.area is None else complete & (np.nan_to_num(self.column(block, self.area)) != 0)
        )


@dataclass(frozen=True, eq=False)
class ChunkedScene:
    """A chunked raster with what one pass found out about it."""

    sites: RasterSites
    #: The lazy bands of `geomrf.inference.latent.rasters`.
    stack: Any
    #: The sample as a raster of one row, with the extremes last, and the number of cells before those.
    pilot: LatticeData
    sampled: int
    observed: int
    #: The number of sites.
    count: int
    #: Which cells are inside, lazily, where the outline of the response decides that.
    outline: Any
    description: str = "cells of a chunked raster"

    @property
    def variables(self) -> list[Variable]:
        """How the response is coded."""
        return self.pilot.variables

    def sample(self) -> Observations:
        """A simple sample of the observed cells."""
        return Observations(*(values[: self.sampled] for values in Observations.of(self.pilot))).seen()


class _Survey(NamedTuple):
    sample: np.ndarray
    extremes: np.ndarray
    observed: int
    complete: int
    #: Whether each square of cells has a response.
    filled: np.ndarray


def read_scene(X: Any, y: Any, spec: Spec, fitted: LatticeData | ChunkedScene | None = None) -> ChunkedScene:
    """Read a chunked raster for a fit, or else as the ``fitted`` data were read."""
    import dask.array as da

    sites = RasterSites(X)
    if len(sites.index) > MOST_CHUNKED_CELLS:
        raise LimitError(
            f"X has {len(sites.index):,} cells; the limit for a chunked raster is {MOST_CHUNKED_CELLS:,}."
        )
    response = spec.responses[0]
    if fitted is not None and y is None:
        y = held_response(sites, fitted.variables[0].name, spec)
    absent = fitted is not None and y is None
    band, name = (da.full(sites.grid.shape, np.nan), None) if absent else lazy_response(sites, y)
    check_not_covariate(sites, name, response)
    source = response.kind.source if isinstance(response.kind, Counts) else None
    sized = source in sites.names or (isinstance(source, str) and not absent)
    area = area_name(spec)
    names = list(dict.fromkeys([*response.covariates, *[source] * sized, *[area] * (area is not None)]))
    bands = Bands(names, response.covariates, area)
    arrays = [band, *map(sites.band, names)]
    if any(array.dtype.kind not in "biuf" for array in arrays):
        raise InputError(
            "The bands of a chunked raster must be numbers. Recode text as 0/1 bands, or load() it."
        )
    raw = da.stack([da.asarray(array).rechunk(BLOCK_SIDE).astype(float) for array in arrays]).rechunk({0: -1})

    square = 1
    while len(sites.index) > MOST_OUTLINED_CELLS * square**2:
        square *= 2
    surveys = _survey_all(raw, bands, square, min(SAMPLED_CELLS / len(sites.index), 1.0))
    observed = sum(one.observed for one in surveys)
    if sum(one.sample.shape[1] for one in surveys) < min(observed, SAMPLED_CELLS) / 10:
        surveys = _survey_all(raw, bands, square, min(SAMPLED_CELLS / observed, 1.0))
    sample = np.hstack([one.sample for one in surveys])
    rows = np.hstack([sample, *(one.extremes for one in surveys)])
    pilot = _read_sample(rows, band.dtype, name, bands, spec, fitted)

    count = sum(one.complete for one in surveys)
    outline = None
    if isinstance(fitted, ChunkedScene) and sites.same_as(fitted.sites):
        outline = fitted.outline
    elif spec.study_area is None and count == len(sites.index) and observed:
        across = raw.numblocks[2]
        filled = np.block(
            [[one.filled for one in surveys[at : at + across]] for at in range(0, len(surveys), across)]
        )
        inside = (
            RasterSites(xr.DataArray(filled, dims=("y", "x")))
            .study_area(filled.ravel())
            .reshape(filled.shape)
        )
        outline = da.from_array(inside, BLOCK_SIDE // square).repeat(square, 0).repeat(square, 1)
        outline = outline[: sites.grid.shape[0], : sites.grid.shape[1]]
        count -= min(int(np.sum(~inside)) * square**2, count - observed)
    drop = spec.missing == "drop" and observed > 0
    coding = pilot.variables[0]._replace(values=np.empty(0), matrix=np.empty(0))
    stack = raw.map_blocks(
        partial(_encode, bands, coding, drop),
        chunks=((2 + len(coding.design.names),), *raw.chunks[1:]),
        meta=np.empty((0, 0, 0)),
    )
    if outline is not None:
        stack = da.where(outline | ~da.isnan(stack[0]), stack, np.nan)
    return ChunkedScene(sites, stack, pilot, sample.shape[1], observed, observed if drop else count, outline)


def lazy_layers(stack: Any, marginals: Marginals, mapper: Mapper) -> dict[str, Any]:
    """`Mapper.layers` as lazy rasters."""
    import dask.array as da

    moments = da.stack(marginals)
    bands = da.concatenate([moments, stack.rechunk((-1, *moments.chunks[1:]))]).rechunk({0: -1})
    names = list(_layers_of_block(mapper, np.full((len(bands), 1, 1), np.nan)))
    layers = bands.map_blocks(
        partial(_stacked_layers, mapper), chunks=((len(names),), *bands.chunks[1:]), meta=np.empty((0, 0, 0))
    )
    return dict(zip(names, layers, strict=True))


def _survey_all(raw: Any, bands: Bands, square: int, share: float) -> list[_Survey]:
    import dask

    work = dask.delayed(partial(_survey, bands, square, share))
    return list(dask.compute(*(work(block, number) for number, block in enumerate(raw.to_delayed().ravel()))))


def _survey(bands: Bands, square: int, share: float, block: np.ndarray, number: int) -> _Survey:
    complete = bands.complete(block)
    rows = block.reshape(len(block), -1)[:, complete & ~np.isnan(block[0].ravel())]
    # The seed is fixed, so that reading has no randomness.
    drawn = np.asarray(np.random.default_rng(number).random(rows.shape[1]) < share)
    extreme = np.zeros(len(drawn), bool)
    if rows.size:
        y = rows[0]
        # Besides the ends of each band: a third value, a fraction, and a count beyond or without its size.
        with np.errstate(invalid="ignore"):
            between = (y > y.min()) & (y < y.max())
            keys = [*rows, *-rows, between, np.abs(y - y.round()), *(y - rows[1:]), *(y * (rows[1:] == 0))]
        extreme[[np.argmax(np.nan_to_num(key)) for key in keys]] = True
    known = np.pad(~np.isnan(block[0]), [(0, -side % square) for side in block.shape[1:]])
    filled = known.reshape(len(known) // square, square, -1, square).sum(axis=(1, 3)) > 0
    return _Survey(rows[:, drawn], rows[:, extreme & ~drawn], rows.shape[1], int(complete.sum()), filled)


def _read_sample(
    rows: np.ndarray,
    dtype: np.dtype,
    name: Hashable,
    bands: Bands,
    spec: Spec,
    fitted: LatticeData | ChunkedScene | None,
) -> LatticeData:
    known = fitted.pilot if isinstance(fitted, ChunkedScene) else fitted
    if not rows.size:
        if known is None:
            raise InputError("None of the cells has both a response and all covariates.")
        return known
    columns = {key: (("y", "x"), row[None]) for key, row in zip(bands.names, rows[1:], strict=True)}
    y = xr.DataArray(rows[:1].astype(dtype), dims=("y", "x"), name=name)
    row = xr.Dataset(columns | ({name: y} if name is not None else {"": y}))
    plain = spec._replace(missing="latent", study_area="all", neighbors="auto")
    try:
        data = read_for_fit(row, y, plain) if known is None else read_new(row, y, plain, known, whole=False)
        Observations.of(data)
    except InputError as error:
        note = " (Cells are numbered within a sample of the chunked raster.)" * (" in cells " in str(error))
        raise type(error)(f"{error}{note}") from None
    return data


def _encode(bands: Bands, coding: Variable, drop: bool, block: np.ndarray) -> np.ndarray:
    kind = coding.kind
    y = kind.read(pd.Series(block[0].ravel(), name=coding.name), coding.classes)[0]
    size = np.ones(len(y))
    if isinstance(kind, Counts):
        if kind.source in bands.names:
            size = bands.column(block, kind.source)
        else:
            size *= float(kind.source) if isinstance(kind.source, int | float | np.number) else np.nan
        size = size.round() if isinstance(kind, BinomialCounts) else size
        y = np.where(np.isnan(size), np.nan, y.round())
    mask = bands.complete(block) & ~(drop & np.isnan(y))
    covariates = {name: pd.Series(bands.column(block, name), name=name) for name in bands.covariates}
    return Observations(y[mask], size[mask], coding.design.matrix(covariates, mask)).stack(
        mask.reshape(block.shape[1:])
    )


def _layers_of_block(mapper: Mapper, block: np.ndarray) -> dict[str, np.ndarray]:
    marginals, stack = np.split(block, [len(Marginals._fields)])
    observations, mask = Observations.in_block(stack)
    layers = {}
    for name, values in mapper.layers(observations, Marginals(*marginals[:, mask])).items():
        layers[name] = np.full(mask.shape, np.nan)
        layers[name][mask] = values
    return layers


def _stacked_layers(mapper: Mapper, block: np.ndarray) -> np.ndarray:
    return np.array(list(_layers_of_block(mapper, block).values()))
