"""How strongly, and how far, do the Spanish towns keep apart?"""

import sys
from pathlib import Path

import geomrf

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

towns = geomrf.datasets.load_spanish_towns()
window = geomrf.datasets.load_window("spanish_towns")

model = geomrf.GibbsProcess(window=window, boundary="torus", random_state=0).fit(towns)
print(model.summary(), model.csr_test(), model.loglik_curve([0, 0.1, 0.2, 0.3, 0.4]), sep="\n\n")

strauss = geomrf.GibbsProcess(potential="strauss_hard_core", window=window, boundary="torus", random_state=0)
print(strauss.fit(towns).summary())
print(f"Log-likelihoods: very soft core {model.loglik_:.1f}, Strauss with a hard core {strauss.loglik_:.1f}")

model.plot().savefig(output / "towns.png", dpi=70)
model.to_file(output / "towns.gpkg", overwrite=True)
model.to_file(output / "towns_intensity.tif", overwrite=True)
geomrf.write(model.sample(n_samples=5), output / "towns_simulated.gpkg", overwrite=True)
