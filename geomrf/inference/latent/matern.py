"""A stationary Matérn field of smoothness one on a grid, after Lindgren et al. (2011).

The field solves ``(kappa^2 - div H grad) u = noise`` by finite volumes. The mesh covers the grid's whole
rectangle, whichever cells are sites, and goes on beyond it in ever wider steps. So the variance does not rise at
a coast or an edge, as it would at a reflecting boundary.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geomrf.inference.latent.fields import (
    LEAST_LOG_VARIANCE,
    MOST_LOG_VARIANCE,
    Field,
    Parameter,
    Prior,
    jacobian,
)
from geomrf.inference.latent.ordering import nested_dissection
from geomrf.inference.latent.pattern import Pattern

# The ratio of successive steps beyond the grid, which go on until they have covered its longer side.
MARGIN_GROWTH = 2.2
# The range is sought from this many steps of the mesh to this many lengths of the grid.
SHORTEST_RANGE = 0.5
LONGEST_RANGE = 4.0
# The limit of both coordinates of anisotropy, at which one axis is some 20 times the other.
MOST_STRETCH = 10.0

_PAIRS = list(combinations_with_replacement(range(4), 2))
# Nodes for an integral over frequencies in (0, pi) that peaks sharply at zero, evenly spaced in their logit.
_LOGITS = np.arange(-36, 24, 0.25)
_FREQUENCIES = np.pi / (1 + np.exp(-_LOGITS))
_FREQUENCY_WEIGHTS = 0.25 / (2 + 2 * np.cosh(_LOGITS))


class GridSites(NamedTuple):
    """Sites among the cells of a grid whose first row is the northern one."""

    shape: tuple[int, int]
    #: The number of each site's cell, row by row, and through one window after another.
    cells: np.ndarray
    #: The height and the width of a cell, in the units of the range.
    cell_size: tuple[float, float] = (1.0, 1.0)
    #: The number of independent grids of this shape.
    windows: int = 1


class MaternField(Field):
    """The field at the sites of a grid.

    ``sigma2`` is the variance at a node and ``range`` the distance at which the correlation is about 0.14, as a
    geometric mean over directions. ``anisotropy`` is the ratio of the longest range to the shortest, and ``angle``
    the direction of the longest, in degrees anticlockwise from east; a fit holds both unless told otherwise.
    Theta is log(sigma2), log(range) and p, q in ``H = [[s + p, q], [q, s - p]]``, whose determinant is one.

    Parameters
    ----------
    sites : GridSites
    step : int
        The cells between nodes. Above one, the field is interpolated bilinearly.
    prefix : str
        Put before the names of the parameters.
    """

    def __init__(self, sites: GridSites, step: int = 1, prefix: str = "") -> None:
        self._windows = sites.windows
        self._spacing = step * np.asarray(sites.cell_size, float)
        counts = [-(-(side - 1) // step) + 1 for side in sites.shape]
        margin = [1.0]
        while sum(margin) < max(counts):
            margin.append(margin[-1] * MARGIN_GROWTH)
        self._steps = [np.concatenate([margin[::-1], np.ones(count - 1), margin]) for count in counts]
        height, width = (len(steps) + 1 for steps in self._steps)
        self._size = height * width

        rows, columns = (np.indices((height, width)).reshape(2, -1) - len(margin)) * step
        self._window_supports = np.column_stack([rows, columns, np.full(self._size, step)])
        self.supports = np.tile(self._window_supports, (sites.windows, 1))
        window, row, column = np.unravel_index(sites.cells, (sites.windows, *sites.shape))
        corner = window * self._size + (row // step + len(margin)) * width + column // step + len(margin)
        down = row % step / step
        across = column % step / step
        weights = np.column_stack(
            [(1 - down) * (1 - across), (1 - down) * across, down * (1 - across), down * across]
        )
        nodes = corner[:, None] + [0, 1, width, width + 1]
        self.projection = sparse.csr_array(
            (weights.ravel(), nodes.ravel().astype(np.int32), 4 * np.arange(len(corner) + 1, dtype=np.int32)),
            (len(corner), self._size * sites.windows),
        )
        self.projection.eliminate_zeros()

        unit = np.sqrt(self._spacing.prod())
        length = max(np.multiply(sites.shape, sites.cell_size))
        ranges = np.log([np.sqrt(unit * length), SHORTEST_RANGE * unit, LONGEST_RANGE * length])
        self.parameters = [
            Parameter(f"{prefix}sigma2", 0.0, LEAST_LOG_VARIANCE, MOST_LOG_VARIANCE),
            Parameter(f"{prefix}range", *ranges),
            Parameter(f"{prefix}anisotropy", 0.0, -MOST_STRETCH, MOST_STRETCH, held=True),
            Parameter(f"{prefix}angle", 0.0, -MOST_STRETCH, MOST_STRETCH, held=True),
        ]

    def terms(self) -> list[sparse.sparray]:
        """Those of ``K inv(C) K``, with C the cells' areas and K a weighted sum of four operators."""
        operators = self._operators
        inverse_areas = sparse.diags_array(1 / operators[0].diagonal())
        terms = []
        for one, other in _PAIRS:
            product = operators[one] @ inverse_areas @ operators[other]
            term = sparse.tril(product if one == other else product + product.T)
            terms.append(sparse.block_diag([term] * self._windows) if self._windows > 1 else term)
        return terms

    def coefficients(self, theta: np.ndarray) -> np.ndarray:
        weights = self._weights(theta)
        return np.array([weights[one] * weights[other] for one, other in _PAIRS])

    def natural(self, theta: np.ndarray) -> np.ndarray:
        stretch = np.hypot(theta[2], theta[3])
        angle = np.degrees(np.arctan2(theta[3], theta[2])) / 2 % 180
        return np.array([*np.exp(theta[:2]), stretch + np.hypot(1, stretch), angle])

    def theta(self, natural: np.ndarray) -> np.ndarray:
        stretch = (natural[2] - 1 / natural[2]) / 2
        doubled = 2 * np.radians(natural[3])
        return np.array([*np.log(natural[:2]), stretch * np.cos(doubled), stretch * np.sin(doubled)])

    def prior(self, theta: np.ndarray) -> Prior:
        pattern = self._operator_pattern
        factor = pattern.factor(pattern.basis @ self._weights(theta))
        areas = self._operators[0].diagonal()[:, None]

        def gradient() -> np.ndarray:
            traces = pattern.folded(factor.selected_inverse()) @ pattern.basis
            return 2 * self._windows * traces @ jacobian(self._weights, theta)

        def stacked(columns: np.ndarray) -> np.ndarray:
            return np.concatenate(np.split(columns, self._windows, axis=1))

        def solve(right: np.ndarray) -> np.ndarray:
            return stacked(factor.solve(areas * factor.solve(np.hstack(np.split(right, self._windows)))))

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            return stacked(
                factor.solve(np.sqrt(areas) * rng.standard_normal((self._size, count * self._windows)))
            )

        return Prior(
            self._windows * (2 * factor.log_determinant - np.log(areas).sum()), gradient, solve, draw
        )

    def bend(self, theta: np.ndarray) -> np.ndarray:
        """From log(sigma2) to the log variance of a node given all earlier ones, which dense data fix closely."""
        _, variance, mean_log = self._spectrum(theta)
        return np.array([-np.log(variance) - 2 * mean_log, 0, 0, 0])

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        """Those of the operators in K, scaled so that the variance on an endless mesh is sigma2."""
        weights, variance, _ = self._spectrum(theta)
        return weights * np.sqrt(variance * np.exp(-theta[0]))

    def _spectrum(self, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The unscaled weights, and the means over frequencies of K's symbol to the power -2 and of its log."""
        height, width = self._spacing
        mean = np.sqrt(1 + theta[2] ** 2 + theta[3] ** 2)
        kappa2 = 8 * height * width * np.exp(-2 * theta[1])
        across = (mean + theta[2]) * height / width
        down = (mean - theta[2]) * width / height
        cross = -theta[3]  # Rows run southwards.
        # Along a row the symbol is A - B cos(w), whose two means have closed forms in A and sqrt(A^2 - B^2).
        rest = kappa2 + 4 * down * np.sin(_FREQUENCIES / 2) ** 2
        level = rest + 2 * across
        root = np.sqrt(rest * (rest + 4 * across) - (2 * cross * np.sin(_FREQUENCIES)) ** 2)
        variance, mean_log = np.array([level / root**3, np.log((level + root) / 2)]) @ _FREQUENCY_WEIGHTS
        return np.array([kappa2, across, down, cross]), variance, mean_log

    @cached_property
    def _operators(self) -> list[sparse.csr_array]:
        """The areas, and the weak forms of the second derivatives across, down and mixed."""
        lengths, curvatures, slopes = [], [], []
        for steps in self._steps:
            shape = (len(steps), len(steps) + 1)
            difference = sparse.eye_array(*shape, k=1) - sparse.eye_array(*shape)
            average = abs(difference) / 2
            lengths.append(sparse.diags_array(average.T @ steps))
            curvatures.append(difference.T @ sparse.diags_array(1 / steps) @ difference)
            slopes.append(average.T @ difference)
        mixed = sparse.kron(slopes[0], slopes[1].T, format="csr")
        return [
            sparse.kron(*lengths, format="csr"),
            sparse.kron(lengths[0], curvatures[1], format="csr"),
            sparse.kron(curvatures[0], lengths[1], format="csr"),
            mixed + mixed.T,
        ]

    @cached_property
    def _operator_pattern(self) -> Pattern:
        # K links only adjacent nodes, so that one line of them separates.
        supports = self._window_supports / self._window_supports[0, 2] + [0.5, 0.5, -0.5]
        return Pattern(self._operators, nested_dissection(supports))
