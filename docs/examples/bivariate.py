"""Sudden infant deaths in North Carolina: is a high rate in 1979-84 linked to the rate in 1974-78?"""

import sys
from pathlib import Path

import geomrf

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
output.mkdir(parents=True, exist_ok=True)

counties = geomrf.datasets.load_nc_sids()
counties["high"] = counties["SID79"] / counties["BIR79"] > 0.002
counties["root_rate"] = (1000 * (counties["SID74"] + 1) / counties["BIR74"]) ** 0.5
counties["nonwhite"] = counties["NWBIR74"] / counties["BIR74"]
responses = ("high", "root_rate")

for name in responses:
    print(name, geomrf.s_value(counties, name, covariates=["nonwhite"]).round(2).to_dict())

options = {"binary_covariates": ["nonwhite"], "gaussian_covariates": ["nonwhite"], "random_state": 0}
model = geomrf.BivariateMRF(errors="bootstrap", **options).fit(counties, responses)
print(model.summary())
model.to_file(output / "bivariate.gpkg", overwrite=True)
model.plot().savefig(output / "bivariate.png", dpi=80)

no_space = {"binary:eta": 0, "gaussian:eta": 0}
reduced = {"full": {}, "no link": {"rho": 0}, "no space": no_space, "neither": {"rho": 0, **no_space}}
models = {
    label: geomrf.BivariateMRF(method="ml", fixed=fixed, **options).fit(counties, responses)
    for label, fixed in reduced.items()
}
print(geomrf.compare(models).round(2).to_string())

# Hide one response in every tenth county, and predict it from the other and from the neighbours.
gappy = counties.assign(root_rate=counties["root_rate"].where(counties.index % 10 > 0))
filled = geomrf.BivariateMRF(method="ml", missing="latent", **options).fit(gappy, responses).predict_layer()
hidden = filled.loc[gappy["root_rate"].isna(), ["NAME", "gaussian_prediction", "gaussian_std"]]
print(hidden.assign(true=counties["root_rate"]).round(2).head())
