"""Map the chance that ozone passed 80 ppb on one day, and compare two models on held-out stations."""

import sys
from pathlib import Path

import geomrf

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

# A part of the network and short chains keep this quick. For real work leave the chains at their defaults.
ozone = geomrf.datasets.load_ozone().query("date < '1987-06-25'")
stations = ozone["station"].unique()
train, test = ozone[ozone["station"].isin(stations[::4])], ozone[ozone["station"].isin(stations[2::8])]
short = {"replicate": "date", "chains": 2, "warmup": 100, "draws": 100, "random_state": 0}

model = geomrf.GaussianProcessMixture(**short).fit(train, "ozone")
print(model.summary())
print(model.check())
model.plot().savefig(output / "ozone.png")

day = model.predict_layer(resolution=20_000, replicate="1987-06-18", threshold=80)
geomrf.write(day, output / "ozone_1987-06-18.tif", overwrite=True)

dynamic = geomrf.SpatialDirichletProcess(dynamic=True, thin=4, **short).fit(train, "ozone")
print(f"CRPS on held-out stations: mixture {-model.score(test):.2f}, Dirichlet {-dynamic.score(test):.2f}")

forecast = dynamic.predict_layer(test.geometry.drop_duplicates(), replicate="1987-06-25", threshold=80)
geomrf.write(forecast, output / "ozone_forecast.gpkg", overwrite=True)
