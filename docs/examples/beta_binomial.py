"""Smooth the rates of sudden infant death in North Carolina's counties, and test them for dependence."""

import sys
from pathlib import Path

import geomrf

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
folder.mkdir(parents=True, exist_ok=True)

counties = geomrf.datasets.load_nc_sids()
model = geomrf.SpatialBetaBinomial(trials="BIR74", random_state=0).fit(counties, "SID74")
print(model.summary())
model.to_file(folder / "sids.gpkg", overwrite=True)
model.plot().savefig(folder / "sids.png", dpi=80)

layer = model.predict_layer(threshold=0.003)
print(layer.nlargest(3, "exceedance")[["NAME", "observed", "prediction", "lower", "upper", "exceedance"]])

# The paper's example: plots without coordinates, with a graph that says which are neighbours.
plots, graph = geomrf.datasets.load_forest_health(), geomrf.datasets.load_forest_health_graph()
forest = geomrf.SpatialBetaBinomial(trials="trees", neighbors=graph, method="mcml", random_state=0)
print(forest.fit(plots, "damaged").summary())
print(forest.implied_correlations([(20, 22), (29, 30), (15, 16), (6, 9), (27, 28), (19, 32)]).round(2))
