"""Joint realisations at several places, given one posterior draw or given parameters alone."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from geomrf._errors import LimitError
from geomrf.surfaces.correlation import Factor
from geomrf.surfaces.draws import Draw
from geomrf.surfaces.model import Model
from geomrf.surfaces.sticks import stick_weights, to_means, to_scores

MOST_PLACES = 6_000


def distinct_places(xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, and the place of each row."""
    places, place = np.unique(xy[:, 0] + 1j * xy[:, 1], return_inverse=True)
    if len(places) > MOST_PLACES:
        raise LimitError(
            f"A joint realisation takes at most {MOST_PLACES:,} places; got {len(places):,}. Use a coarser "
            "resolution, or predict_layer, which takes far more."
        )
    return np.column_stack([places.real, places.imag]), place


class Extension:
    """A standard Gaussian field at places, given its values at the stations or not."""

    def __init__(self, stations: np.ndarray, places: np.ndarray, smoothness: float, reach: float) -> None:
        both, self.n = np.vstack([stations, places]), len(stations)
        self.root = Factor(cdist(both, both), smoothness, reach).root

    def mean(self, known: np.ndarray) -> np.ndarray:
        """The expectation at the places of each row of values at the stations."""
        white = solve_triangular(self.root[: self.n, : self.n], known.T.astype(float), lower=True)
        return (self.root[self.n :, : self.n] @ white).T

    def spread(self, given: bool) -> np.ndarray:
        """A matrix that turns white noise into the field's deviations from its expectation."""
        return self.root[self.n :, self.n * given :]

    def noise(self, count: int, given: bool, rng: np.random.Generator) -> np.ndarray:
        """Deviations from the expectation, as rows."""
        spread = self.spread(given)
        return rng.standard_normal((count, spread.shape[1])) @ spread.T


class Scene:
    """One draw's surfaces and selection fields, extended from the stations to ``places``."""

    def __init__(
        self, model: Model, stations: np.ndarray, draw: Draw, places: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.model, self.draw, self.rng, self.size = model, draw, rng, len(places)
        if model.selection == "local":
            self.means = draw.means
            if model.varying:
                field = Extension(stations, places, model.selection_smoothness, draw.mean_range)
                scores = field.mean(to_scores(draw.means, model.nu)) + field.noise(len(draw.means), True, rng)
                self.means = to_means(scores, model.nu)
            self.selection = Extension(stations, places, model.selection_smoothness, draw.selection_range)
            self.starts = draw.starts
        self.surface = Extension(stations, places, model.smoothness, draw.range)

    def history(self, steps: np.ndarray) -> np.ndarray:
        """The steps that bear on ``steps``, in order."""
        steps = np.unique(steps)
        firsts = np.maximum(steps - self.draw.memory, np.append(0, steps[:-1] + 1))
        return np.concatenate([np.arange(first, step + 1) for first, step in zip(firsts, steps, strict=True)])

    def labels(self, step: int, count: int) -> np.ndarray:
        """``count`` independent choices of a surface at every place."""
        draw, rng, last = self.draw, self.rng, self.model.n_surfaces - 1
        if self.model.selection != "local":
            chosen = (
                np.full(count, draw.labels[step])
                if step < draw.count
                else rng.choice(last + 1, count, p=stick_weights(draw.lengths))
            )
            return np.repeat(chosen[:, None], self.size, axis=1)
        labels, known = np.full((count, self.size), last), np.empty((0, self.size))
        if step < draw.count:
            fields = draw.fields[self.starts[step] : self.starts[step + 1]]
            known = self.selection.mean(fields - draw.means[: len(fields)])
        for k in range(last):
            field = self.means[k] + self.selection.noise(count, k < len(known), rng)
            labels[(labels == last) & (field + (known[k] if k < len(known) else 0) >= 0)] = k
            if (labels < last).all():
                break
        return labels

    def realise(self, place: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The spatial effect plus noise in each row, given by its place and its step."""
        draw, rng, std = self.draw, self.rng, np.sqrt(self.draw.sigma2)
        surfaces = self.surface.mean(draw.surfaces) + std * self.surface.noise(len(draw.surfaces), True, rng)
        order, values = np.argsort(steps, kind="stable"), np.sqrt(draw.tau2) * rng.standard_normal(len(steps))
        theta, now, ordered = surfaces[-1] if self.model.dynamic else 0.0, -1, steps[order]
        for step in self.history(steps):
            if self.model.selection != "independent":
                change = np.take_along_axis(surfaces, self.labels(step, 1), axis=0)[0]
            else:
                change = surfaces[step] if step < draw.count else std * self.surface.noise(1, False, rng)[0]
            theta, now = draw.gamma ** (step - now) * theta + change, step
            rows = order[np.searchsorted(ordered, step) : np.searchsorted(ordered, step, side="right")]
            values[rows] += theta[place[rows]]
        return values
