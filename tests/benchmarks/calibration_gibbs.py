"""Maximum likelihood beside pseudo-likelihood, on the same point patterns with nothing outside."""

from functools import partial

import shapely

from geomrf import GibbsProcess
from tests.benchmarks.harness import Study

SQUARE = shapely.box(0, 0, 40, 40)
PARK = SQUARE - shapely.box(25, 25, 40, 40) - shapely.Point(13, 15).buffer(6)
STRAUSS = {"potential": "strauss", "radius": 3.5, "window": SQUARE}


def replicate(options, params, n, changes, seed):
    X = GibbsProcess(**options).sample(params=params, n_points=n, random_state=seed)
    return GibbsProcess(**{**options, **changes}, random_state=seed, progress=False).fit(X), params


def study(name, options, params, n, **changes):
    return Study(
        f"GibbsProcess, {name}", partial(replicate, {"boundary": "free", **options}, params, n, changes)
    )


TOWNS = ({"window": SQUARE, "boundary": "torus"}, {"tau": 0.166}, 69)
STRONG = ({"window": PARK}, {"tau": 0.6}, 69)
STUDIES = [
    study("tau 0.166, 69 points, torus, ML", *TOWNS),
    study("tau 0.166, 69 points, torus, pseudo-likelihood", *TOWNS, method="mple"),
    study("tau 0.6, 69 points, window with a hole, ML", *STRONG),
    study("tau 0.6, 69 points, window with a hole, pseudo-likelihood", *STRONG, method="mple"),
    study("tau 0.166, 69 points, derived window, ML", {"window": SQUARE}, {"tau": 0.166}, 69, window=None),
    study(
        "soft core, sigma 1.5, 69 points, ML",
        {"potential": "soft_core", "window": SQUARE},
        {"sigma": 1.5},
        69,
    ),
    study("Strauss, gamma 0.45, 69 points, ML", STRAUSS, {"gamma": 0.45}, 69),
    study("Strauss, gamma 0.45, 69 points, pseudo-likelihood", STRAUSS, {"gamma": 0.45}, 69, method="mple"),
    study("Strauss, gamma 0.45, 69 points, radius by profile, ML", STRAUSS, {"gamma": 0.45}, 69, radius=None),
]
