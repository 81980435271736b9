"""A layer's responses, sizes and design as the arrays of the latent field engine."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pyproj import CRS

from geomrf.geometry.columns import as_classes, as_numbers, holds_numbers
from geomrf.geometry.lattice import Lattice
from geomrf.geometry.sites import RasterSites, Sites
from geomrf.lattice.data.reading import LatticeData
from geomrf.lattice.data.responses import Binary, Continuous, Counts, ResponseKind

EARTH_RADIUS = 6_371_008.8  # Metres.


class BinaryOrContinuous(ResponseKind):
    """A response that is presence if it has two values, and otherwise a measurement."""

    adjective = "a continuous"

    def read(
        self, column: pd.Series, classes: list[Any] | None = None
    ) -> tuple[np.ndarray, list[Any] | None]:
        if holds_numbers(column):
            values = as_numbers(column)
            seen = values[~np.isnan(values)]
            if not len(seen) or seen.min() == seen.max() or ((seen > seen.min()) & (seen < seen.max())).any():
                return values, None
        elif len(as_classes(column)[1]) != 2:
            return Continuous().read(column)
        return Binary().read(column, classes)

    def complete(self, data: LatticeData, missing: str) -> LatticeData:
        """Settle the kind, so that new data are read as the fitted ones were."""
        variable = data.variables[0]
        if variable.kind is not self:
            return data
        return replace(
            data, variables=[variable._replace(kind=Binary() if variable.classes else Continuous())]
        )


class Observations(NamedTuple):
    """Values by site. ``size`` is the exposure or the trials, and one for other families."""

    y: np.ndarray
    size: np.ndarray
    design: np.ndarray

    @classmethod
    def of(cls, data: LatticeData) -> "Observations":
        """Those of a layer, with its counts checked."""
        variable = data.variables[0]
        if isinstance(variable.kind, Counts):
            return cls(*variable.kind.counts(data), variable.matrix)
        return cls(variable.values, np.ones(len(variable.values)), variable.matrix)

    @classmethod
    def in_block(cls, block: np.ndarray) -> tuple["Observations", np.ndarray]:
        """Those of a block of a stack, and which of its cells are sites."""
        mask = ~np.isnan(block[2])
        return cls(block[0][mask], block[1][mask], block[2:, mask].T), mask

    def seen(self) -> "Observations":
        """Those of the sites that have data."""
        seen = ~np.isnan(self.y) & (self.size > 0)
        return Observations(self.y[seen], self.size[seen], self.design[seen])

    def stack(self, mask: np.ndarray) -> np.ndarray:
        """The bands of `geomrf.inference.latent.rasters`, if the sites are the true cells of ``mask``."""
        stack = np.full((2 + self.design.shape[1], *mask.shape), np.nan)
        for band, values in zip(stack, [self.y, self.size, *self.design.T], strict=True):
            band[mask] = values
        return stack


class CellSize(NamedTuple):
    """A grid's cell in the unit of its CRS; for longitude and latitude in metres, at its central latitude."""

    height: float
    width: float
    unit: str
    #: The metres in the unit, or NaN without a CRS.
    metres: float

    @classmethod
    def of(cls, sites: Sites, lattice: Lattice | None) -> "CellSize":
        """That of a raster, or of a table that was read as a grid."""
        if isinstance(sites, RasterSites):
            crs = sites.grid.crs
            transform = sites.grid.transform
            height = np.hypot(transform.b, transform.e)
            width = np.hypot(transform.a, transform.d)
            middle = transform.f + (transform.d * sites.grid.shape[1] + transform.e * sites.grid.shape[0]) / 2
        else:
            assert lattice is not None
            crs = sites.table.crs
            height, width = np.abs(lattice.frame.step)
            middle = sites.table.total_bounds[1::2].mean()
        if crs is None:
            return cls(float(height), float(width), "coordinate units (no CRS)", np.nan)
        axis = CRS.from_user_input(crs).axis_info[0]
        factor = axis.unit_conversion_factor
        if not crs.is_geographic:
            return cls(float(height), float(width), axis.unit_name, factor)
        metres = factor * EARTH_RADIUS
        return cls(float(height * metres), float(width * metres * np.cos(middle * factor)), "metre", 1.0)

    def in_unit_of(self, other: "CellSize") -> tuple[float, float]:
        """The height and the width in another grid's unit."""
        ratio = float(np.nan_to_num(self.metres / other.metres, nan=1.0))
        return self.height * ratio, self.width * ratio
