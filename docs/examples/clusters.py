"""How large are the clusters of redwood seedlings, and do they have a direction?"""

import sys
from pathlib import Path

from scipy import stats

import geomrf

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

seedlings = geomrf.datasets.load_redwood().query("region == 'II'")
window = geomrf.datasets.load_window("redwood_full_region_II")

# Maximum likelihood warns that two scales of clustering fit about equally well.
quick = geomrf.ClusterProcess(window=window, random_state=0).fit(seedlings)
print(quick.k_table().query("probability > 0.01")[["probability", "gamma", "phi", "psi"]], end="\n\n")

# The prior on the number of clusters chooses between the scales. As in the thesis, the edge is ignored.
fine = geomrf.BayesianClusterProcess(window=window, edge="ignore", random_state=0).fit(seedlings)
print(fine.summary(), fine.prior_sensitivity(), sep="\n\n", end="\n\n")

coarse = geomrf.BayesianClusterProcess(
    window=window, k_prior=stats.poisson(1), edge="ignore", random_state=0
).fit(seedlings)
print(coarse.summary(), coarse.isotropy_test(), coarse.adequacy(), sep="\n\n", end="\n\n")
print(geomrf.compare({"uniform": fine, "poisson(1)": coarse}))

coarse.plot().savefig(output / "redwoods.png", dpi=60)
coarse.to_file(output / "redwoods.gpkg", overwrite=True)
geomrf.write(coarse.predict_layer(resolution=0.01), output / "redwoods_intensity.tif", overwrite=True)
geomrf.write(coarse.sample(n_samples=5), output / "redwoods_simulated.gpkg", overwrite=True)
