"""The covariance of Poisson estimates when the points clump.

The Poisson score stays unbiased, and its variance gains the double integral of z(u) z(v)' lambda(u) lambda(v)
(g(u - v) - 1) (Waagepetersen 2007). Here g - 1 is a smooth part plus one below the size of a cell. Both are
fitted to the periodogram of the residual counts by Whittle's likelihood. The periodogram's expectation allows
for the window and for what the fitted trend absorbs, which would otherwise hide the widest clumps. The
covariance is averaged over the candidates for g, by their likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import fft
from scipy.special import softmax

from geomrf.geometry.tiling import side_for
from geomrf.points.second_order import usual_reach
from geomrf.points.trend import Trend

_CELLS_PER_POINT = 2
_FEWEST_CELLS = 64
_MOST_CELLS = 2500
_MOST_IN_BOUNDS = 2**14
_SCALES = 7
_LEAST_SCALE = 0.7  # In cells.
_FREQUENCY_BANDS = 60
# The sizes that are tried for each part, as shares of the most that the periodogram leaves room for.
_SHARES = np.append(0, np.geomspace(1e-3, 4, 36))
#: Twice the gain in Whittle's log-likelihood that counts as evidence: the 2.5% point of chi-square(2).
_CLEAR = 7.4
#: Errors that are too small by less than this factor still give intervals that cover 91%.
_NEGLIGIBLE_WIDENING = 1.15


class Clumping(NamedTuple):
    """The covariance that allows for clumps, and whether the data call for it."""

    cov: np.ndarray
    #: The largest ratio of a standard error to the Poisson one.
    widening: float
    matters: bool


class _Component(NamedTuple):
    """What a part of g - 1 with unit size adds."""

    spectrum: np.ndarray
    score_variance: np.ndarray


def allow_for_clumping(trend: Trend, beta: np.ndarray, inverse: np.ndarray) -> Clumping:
    """The sandwich at the estimate ``beta``, given the ``inverse`` of the Poisson information."""
    residuals = _Residuals.of(trend, beta, inverse)
    observed, poisson, counts = (
        residuals.bands(residuals.periodogram),
        residuals.poisson(),
        residuals.band_sizes,
    )
    small = residuals.component(1.0 * (residuals.lags == 0))._replace(score_variance=residuals.within_cells)
    side = np.sqrt(residuals.cell_area)
    scales = np.geomspace(_LEAST_SCALE * side, max(usual_reach(trend.tiling.window), side), _SCALES)
    smooth = [
        residuals.component(np.exp(-((residuals.lags / scale) ** power)))
        for scale in scales
        for power in (1, 2)
    ]

    def sizes(component: _Component) -> np.ndarray:
        """Candidates up to a few times the size at which this part alone would explain its strongest bands."""
        weights = counts * component.spectrum**2
        return _SHARES * (weights @ (np.maximum(observed, poisson) / component.spectrum)) / weights.sum()

    def whittle(spectrum: np.ndarray) -> np.ndarray:
        return -(np.log(spectrum) + observed / spectrum) @ counts

    small_sizes = sizes(small)
    smooth_sizes = np.array([sizes(component) for component in smooth])
    base = poisson + small_sizes[:, None, None] * small.spectrum
    logliks = np.array(
        [whittle(base + own[:, None] * part.spectrum) for part, own in zip(smooth, smooth_sizes, strict=True)]
    )
    weights = softmax(logliks)  # By smooth component, size of the small one, and size of the smooth one.
    extra = weights.sum(axis=(0, 2)) @ small_sizes * small.score_variance
    for part, size in zip(smooth, np.sum(weights.sum(axis=1) * smooth_sizes, axis=1), strict=True):
        extra = extra + size * part.score_variance
    cov = inverse + inverse @ extra @ inverse
    widening = float(np.sqrt(np.max(np.diag(cov) / np.diag(inverse))))
    clear = 2 * (logliks.max() - whittle(poisson)) > _CLEAR
    return Clumping(cov, widening, bool(clear and widening > _NEGLIGIBLE_WIDENING))


@dataclass(frozen=True, eq=False)
class _Residuals:
    """Observed less fitted counts on a coarse grid, in the frequency domain."""

    #: For each covariate, the integral of it times the intensity over each cell. The first is the fitted count.
    moments: np.ndarray
    #: Their transforms with padding, which makes products of them plain convolutions.
    padded: np.ndarray
    inverse: np.ndarray
    periodogram: np.ndarray
    #: The distance of each lag on the padded grid, and the sum of the products of the fitted counts at it.
    lags: np.ndarray
    products: np.ndarray
    cell_area: float
    #: The variance of the score from clumps far smaller than a cell, whose g - 1 integrates to a cell's area.
    within_cells: np.ndarray
    #: The frequencies in order of their length, without zero, and where each band of them starts.
    order: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, trend: Trend, beta: np.ndarray, inverse: np.ndarray) -> Self:
        n = len(trend.cells)
        count = np.clip(_CELLS_PER_POINT * n, _FEWEST_CELLS, _MOST_CELLS)
        coarse, owner = trend.tiling.blocks(side_for(trend.tiling.window, count, _MOST_IN_BOUNDS))
        expected = trend.expected(beta)
        matrix = trend.nodes.matrix
        moments = np.array([coarse.on_grid(np.bincount(owner, expected * column)) for column in matrix.T])
        observed = coarse.on_grid(np.bincount(owner[trend.cells], minlength=len(coarse.used)))
        rows, columns = coarse.shape
        width, height = coarse.size
        padded = fft.rfft2(moments, (2 * rows, 2 * columns))
        lags = np.hypot(
            height * fft.fftfreq(2 * rows, 0.5 / rows)[:, None],
            width * fft.fftfreq(2 * columns, 0.5 / columns),
        )
        lengths = np.hypot(fft.fftfreq(rows, height)[:, None], fft.rfftfreq(columns, width))
        lengths[rows // 2 + 1 :, 0] = 0  # These mirror others.
        order = np.argsort(lengths, axis=None, kind="stable")[np.sum(lengths == 0) :]
        starts = np.unique(np.geomspace(1, len(order), _FREQUENCY_BANDS, endpoint=False).astype(int)) - 1
        area = float(width * height)
        within = area * (matrix.T * expected**2 / trend.tiling.areas) @ matrix
        periodogram = np.abs(fft.rfft2(observed - moments[0])) ** 2
        products = fft.irfft2(np.abs(padded[0]) ** 2, lags.shape)
        return cls(moments, padded, inverse, periodogram, lags, products, area, within, order, starts)

    @property
    def band_sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self.order))

    def bands(self, spectrum: np.ndarray) -> np.ndarray:
        """The mean in each band of frequencies, kept above what rounding leaves of a zero."""
        means = np.add.reduceat(spectrum.ravel()[self.order], self.starts) / self.band_sizes
        return np.maximum(means, 1e-9 * means.max() + np.finfo(float).tiny)

    def _absorbed(self) -> np.ndarray:
        """At each frequency, the change in the fitted counts for a unit change in each element of the score."""
        return np.tensordot(self.inverse, self.padded[:, ::2, ::2], 1)

    def poisson(self) -> np.ndarray:
        """The expected periodogram without clumps."""
        absorbed = np.sum(self._absorbed() * self.padded[:, ::2, ::2].conj(), axis=0).real
        return self.bands(self.moments[0].sum() - absorbed)

    def component(self, covariance: np.ndarray) -> _Component:
        """What a ``covariance`` of the relative intensity, by lag, adds to the periodogram and to the score."""
        _, rows, columns = self.moments.shape
        smoothed = fft.irfft2(self.padded * fft.rfft2(covariance), covariance.shape)[:, :rows, :columns]
        score_variance = np.tensordot(self.moments, smoothed, ([1, 2], [1, 2]))
        absorbed = self._absorbed()
        counts = fft.rfft2(self.products * covariance)[::2, ::2].real
        cross = np.sum(absorbed * fft.rfft2(self.moments[0] * smoothed).conj(), axis=0).real
        fitted = np.sum(absorbed * np.tensordot(score_variance, absorbed.conj(), 1), axis=0).real
        return _Component(self.bands(counts - 2 * cross + fitted), score_variance)
