"""Coverage of the cluster models, on patterns of 100 points that meet each model's assumptions."""

from functools import partial

import shapely

import geomrf
from tests.benchmarks.cluster_patterns import UNIT, fit, pattern, truth
from tests.benchmarks.harness import Study

ROOMY = shapely.box(-0.15, -0.15, 1.15, 1.15)  # Hardly any offspring are lost.


def by_em(gamma, psi, k, seed):
    points = pattern(seed, gamma, psi, k, 100, window=ROOMY)
    return fit(geomrf.ClusterProcess(window=ROOMY, random_state=seed), points), truth(gamma, psi)


def by_jumps(gamma, psi, k, seed):
    points = pattern(seed, gamma, psi, k, 100, window=ROOMY)
    model = geomrf.BayesianClusterProcess(window=ROOMY, edge="ignore", chains=2, random_state=seed)
    return fit(model, points), {**truth(gamma, psi), "k": k}


def with_edge(gamma, psi, k, seed):
    points = pattern(seed, gamma, psi, k, 100, stationary=True)
    model = geomrf.BayesianClusterProcess(
        window=UNIT, edge="correct", chains=2, draws=1000, random_state=seed
    )
    return fit(model, points), {**truth(gamma, psi), "k": k}


STUDIES = [
    Study("ClusterProcess, 7 clusters, gamma 3", partial(by_em, 3, 0.003, 7)),
    Study("ClusterProcess, 14 clusters, gamma 1.5", partial(by_em, 1.5, 0.0015, 14)),
    Study("BayesianClusterProcess, 7 clusters, gamma 3", partial(by_jumps, 3, 0.003, 7)),
    Study("BayesianClusterProcess, 14 clusters, gamma 1.5", partial(by_jumps, 1.5, 0.0015, 14)),
    Study("BayesianClusterProcess, edge corrected, 14 clusters, gamma 2", partial(with_edge, 2, 0.0015, 14)),
]
