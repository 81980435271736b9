"""Fit a raster and a polygon layer, and write a GeoTIFF, a GeoPackage and a picture.

Usage: python quickstart.py [output folder]
"""

import sys
from pathlib import Path

import numpy as np

import geomrf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

# Which 5 m cells of a rain forest plot hold a Beilschmiedia tree, given the terrain and the neighbouring cells?
forest, trees = geomrf.datasets.load_bei_covariates(), geomrf.datasets.load_bei_trees()
rows = forest.indexes["y"].get_indexer(trees.geometry.y, method="nearest")
columns = forest.indexes["x"].get_indexer(trees.geometry.x, method="nearest")
present = np.zeros(forest["elev"].shape, bool)
present[rows, columns] = True
forest["present"] = (("y", "x"), present)

presence = geomrf.Autologistic(covariates=["elev", "grad"], random_state=0).fit(forest, "present")
print(presence.summary(), end="\n\n")
presence.to_file(folder / "presence.tif", overwrite=True)
presence.plot().savefig(folder / "presence.png", dpi=80)

# Sudden infant deaths per thousand births in North Carolina, on the square-root scale.
counties = geomrf.datasets.load_nc_sids()
counties["root_rate"] = np.sqrt(1000 * (counties["SID74"] + 0.5) / counties["BIR74"])
counties["non_white"] = counties["NWBIR74"] / counties["BIR74"]

deaths = geomrf.AutoNormal(covariates=["non_white"]).fit(counties, "root_rate")
print(deaths.summary(), end="\n\n")
deaths.to_file(folder / "sids.gpkg", overwrite=True)

print(f"Wrote presence.tif, presence.png and sids.gpkg to {folder}")
