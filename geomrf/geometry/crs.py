"""The plane in which distances and areas are measured."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import shapely
from pyproj import CRS, Proj, Transformer
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion
from pyproj.exceptions import ProjError

from geomrf._errors import DataWarning, InputError, warn
from geomrf.geometry.shapes import full_turn

_TOLERATED_DISTORTION = 0.03
#: Coordinates without a CRS are doubted when all lie so many times the data's extent away from them.
_FAR = 5
#: In a study area wider than this, in the CRS's units, coordinates that could all be degrees probably are.
_WIDE = 10_000


@dataclass(frozen=True)
class Plane:
    """The data's own CRS, or for longitude and latitude an equal-area projection centred on the data."""

    #: The CRS of the input, in which layers return.
    source: CRS | None
    #: The CRS in which lengths are measured.
    metric: CRS | None
    #: Where the input's longitudes begin, as at 0 for 0 to 360; None for the usual convention.
    west: float | None = field(default=None, compare=False)
    #: The least and the greatest coordinates of the data, in the source's CRS.
    bounds: np.ndarray | None = field(default=None, compare=False, repr=False)

    @classmethod
    def around(cls, xy: np.ndarray, crs: Any, *, quiet: bool = False) -> Self:
        """The plane for coordinates in ``crs``. Unless ``quiet``, warns if it distorts lengths by over 3%."""
        if crs is None:
            return cls(None, None)
        source = metric = CRS.from_user_input(crs)
        if source.is_geographic:
            metric = _centred_projection(xy, source)
        plane = cls(source, metric, bounds=np.array([xy.min(axis=0), xy.max(axis=0)]) if len(xy) else None)
        if source.is_geographic:
            plane = replace(plane, west=_western_limit(xy[:, 0], full_turn(source)))
        if not quiet:
            plane._check_distortion(xy[:: max(len(xy) // 200, 1)])
        return plane

    @property
    def units(self) -> str:
        """The unit of length, in words for a summary."""
        if self.metric is None:
            return "coordinate units (no CRS)"
        if self.metric != self.source:
            return "metre (local equal-area projection of longitude and latitude)"
        return f"{self.metric.axis_info[0].unit_name} ({self.metric.name})"

    def project(self, xy: np.ndarray, crs: Any) -> np.ndarray:
        """Coordinates in ``crs`` as coordinates in the plane. Without a ``crs`` they are in the source's."""
        if crs is not None and self.source is None:
            raise InputError(
                "One layer has a CRS and the fitted data have none, so they cannot be matched. "
                "Give both a CRS with set_crs, or neither."
            )
        if crs is None:
            self._check_unlabelled(xy)
        return reproject(xy, self.source if crs is None else crs, self.metric)

    def restore(self, xy: np.ndarray) -> np.ndarray:
        """Coordinates in the plane as coordinates in the source's CRS, and in its convention of longitudes."""
        restored = reproject(xy, self.metric, self.source)
        if self.west is not None:
            turn = full_turn(self.source)
            restored[:, 0] -= turn * np.floor((restored[:, 0] - self.west) / turn + 1e-12)
        return restored

    def project_shapes(self, shapes: Any, crs: Any) -> Any:
        """`project` for shapely geometries, vertex by vertex: densify long edges first."""
        return shapely.transform(shapes, lambda xy: self.project(xy, crs))

    def restore_shapes(self, shapes: Any) -> Any:
        """`restore` for small shapely geometries. One that meets the end of the longitudes runs on past it."""

        def in_one_piece(xy: np.ndarray) -> np.ndarray:
            restored, turn = self.restore(xy), full_turn(self.source)
            middle = self.restore(xy.mean(axis=0, keepdims=True))[0, 0]
            restored[:, 0] -= turn * np.round((restored[:, 0] - middle) / turn)
            return restored

        if self.metric == self.source:
            return shapes
        return np.array([shapely.transform(shape, in_one_piece) for shape in shapes], dtype=object)

    def _check_unlabelled(self, xy: np.ndarray) -> None:
        if self.source is None or self.bounds is None or not len(xy):
            return
        low, high = self.bounds
        if self.source.is_geographic:  # In either convention of longitudes.
            turn = full_turn(self.source)
            xy = xy - [turn, 0] * np.round((xy - (low + high) / 2) / turn)
        gaps = np.maximum(low - xy.max(axis=0), xy.min(axis=0) - high)
        extent, degrees = np.max(high - low), self.source.is_projected and np.all(np.abs(xy) <= (360, 90))
        if gaps.max() > _FAR * extent > 0 or (degrees and extent > _WIDE):
            hint = "look like longitudes and latitudes" if degrees else "lie far from the fitted data"
            warn(
                f"These places have no CRS and are taken to be in {self.source.name}, but they {hint}. "
                "Give them their CRS with set_crs or rio.write_crs.",
                DataWarning,
            )

    def _check_distortion(self, xy: np.ndarray) -> None:
        if self.metric is None or not self.metric.is_projected:
            return
        try:
            projection = Proj(self.metric)
            x, y = self.project(xy, None).T
            factors = projection.get_factors(*projection(x, y, inverse=True))
        except ProjError:
            return
        scales = np.concatenate([np.ravel(factors.tissot_semimajor), np.ravel(factors.tissot_semiminor)])
        worst = np.max(np.abs(scales[np.isfinite(scales)] - 1), initial=0)
        if worst > _TOLERATED_DISTORTION:
            where = "a plane around these data" if self.metric != self.source else self.metric.name
            warn(
                f"The scale distortion of {where} changes distances by up to {worst:.0%}. Reproject to a CRS "
                "made for the area (to_crs), or analyse a smaller area.",
                DataWarning,
            )


def reproject(xy: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """An (n, 2) array of coordinates in another CRS; unchanged if either CRS is unknown."""
    if source is None or target is None or source == target:
        return xy
    transformer = _transformer(CRS.from_user_input(source), CRS.from_user_input(target))
    moved = np.column_stack(transformer.transform(xy[:, 0].tolist(), xy[:, 1].tolist()))
    if np.isinf(moved).any():
        raise InputError("Some coordinates lie outside the range of their CRS. Check it, and use set_crs.")
    return moved


@lru_cache(maxsize=32)
def _transformer(source: CRS, target: CRS) -> Transformer:
    return Transformer.from_crs(source, target, always_xy=True)


def is_rotated(crs: CRS) -> bool:
    """Whether longitude and latitude are counted from another pole than the Earth's."""
    return crs.is_geographic and crs.is_derived


def _western_limit(lon: np.ndarray, turn: float) -> float | None:
    half = turn / 2 * (1 + 1e-8)
    low, high = float(lon.min()), float(lon.max())
    if -half <= low and high <= half:
        return None
    if np.sign(low) * np.sign(high) < 0:  # Such as -10 to 200, which no convention holds.
        return (low + high - turn) / 2
    return 0.0 if high > half else -turn


def _centred_projection(xy: np.ndarray, source: CRS) -> CRS:
    if is_rotated(source) and source.source_crs is not None:
        return _centred_projection(reproject(xy, source, source.source_crs), source.source_crs)
    lon, lat = (xy * source.axis_info[0].unit_conversion_factor).T
    if np.max(np.abs(lat)) > np.pi / 2 + 1e-9 or np.max(np.abs(lon)) > 2 * np.pi + 1e-9:
        raise InputError(
            f"The CRS ({source.name}) is in longitude and latitude, but the coordinates are not. "
            "Check whether x and y are swapped, or set the right CRS with set_crs(allow_override=True)."
        )
    # The mean of unit vectors is right across 180 degrees and at the poles.
    x, y, z = np.mean([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    centre = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).round(6)
    conversion = LambertAzimuthalEqualAreaConversion(*map(float, centre))
    projected = ProjectedCRS(
        conversion, name="Local equal-area", geodetic_crs=(source.geodetic_crs or source).to_2d()
    )
    return CRS.from_wkt(projected.to_wkt())
