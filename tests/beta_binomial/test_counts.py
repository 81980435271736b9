"""Counts and trials as they come."""

import numpy as np
import pytest

import geomrf
from geomrf import DataWarning, InputError, LimitError, SpatialBetaBinomial
from geomrf.lattice.families.beta_binomial import family
from tests.beta_binomial.cases import forest, named, simulated_raster
from tests.layers import raster

PLOTS, GRAPH, _ = forest()


def fit(plots=PLOTS, **options):
    options = {"trials": "trees", "neighbors": GRAPH, "precision": 0.2, "random_state": 0, **options}
    return SpatialBetaBinomial(**options).fit(plots, "damaged")


def edited(column, site, value):
    plots = PLOTS.astype(float)
    plots.loc[site, column] = value
    return plots


@pytest.fixture(scope="module")
def plain():
    return fit()


@pytest.mark.parametrize(
    ("plots", "options", "message"),
    [
        (edited("damaged", 7, 14), {}, "more successes than trials in rows 7, such as 14 out of 13"),
        (edited("damaged", 7, -1), {}, "must hold counts, but has -1 in rows 7"),
        (edited("damaged", 7, 0.25), {}, "proportion"),
        (edited("trees", 7, -9999), {}, "-9999 in rows 7"),
        (edited("trees", 7, np.inf), {}, "inf"),
        (PLOTS.assign(damaged=0), {}, "no trial is a success"),
        (PLOTS.assign(damaged=PLOTS["trees"]), {}, "every trial is a success"),
        (PLOTS.assign(damaged=PLOTS.index % 2, trees=1), {}, "Autologistic"),
        (PLOTS.mul(PLOTS.index < 4, axis=0), {}, "Only 3 sites have trials"),
        (
            edited("damaged", [1, 2, 3], 0).assign(wet=PLOTS.index < 4),
            {"covariates": ["wet"]},
            "'wet'.*separation",
        ),
        (PLOTS, {"trials": "Trees"}, "Did you mean 'trees'"),
        (PLOTS, {"trials": None}, "trials must name"),
        (PLOTS, {"trials": PLOTS["trees"]}, "trials must name"),
        (PLOTS, {"trials": 2.5}, "whole number"),
        (PLOTS, {"construction": "crossed"}, "construction must be one of"),
        (PLOTS, {"method": "mple"}, "method must be one of"),
        (PLOTS, {"mc_samples": 10}, "at least 1000"),
        (PLOTS, {"method": "mcml", "mc_samples": 10**9}, "too much memory"),
    ],
)
def test_bad_input_is_named(plots, options, message):
    with pytest.raises(InputError, match=message):
        fit(plots, **options)


@pytest.mark.parametrize("dtype", [str, "Int64", "uint8", "float32"])
def test_any_dtype_and_order_gives_the_same_fit(plain, dtype):
    model = fit(PLOTS.sample(frac=1, random_state=0).astype(dtype))
    assert model.params_.equals(plain.params_) and model.predict().sort_index().equals(plain.predict())


def test_estimated_totals_are_rounded(plain):
    with pytest.warns(DataWarning, match="rounded"):
        model = fit(PLOTS.assign(trees=PLOTS["trees"] + 0.3))
    assert model.predict().equals(plain.predict())


@pytest.mark.parametrize("missing", ["drop", "latent"])
def test_a_count_without_trials_is_missing(missing):
    with pytest.warns(DataWarning, match="rows 7 have no trials"):
        model = fit(edited("trees", 7, np.nan), missing=missing)
    assert model.params_.equals(fit(edited("damaged", 7, np.nan), missing=missing).params_)
    assert np.isnan(model.predict()[7]) == (missing == "drop")
    assert np.isnan(model.sample().loc[7, "sample_0"])


def test_new_data_need_trials_only_for_counts(plain):
    with pytest.raises(InputError, match="no column or variable 'trees'"):
        plain.predict(PLOTS[["damaged"]])
    assert plain.sample(PLOTS.assign(trees=1))["sample_0"].isin([0, 1]).all()


def test_the_units_of_a_covariate_do_not_matter():
    layer = simulated_raster(12, named((2, 8, 0.4, 2), "slope"), covariates=["slope"])
    model = SpatialBetaBinomial(trials=30, covariates=["slope"], precision=0.1, random_state=0)
    small = model.fit(layer, "hits").params_, model.mc_errors_
    large = model.fit(layer.assign(slope=5e6 + 1000 * layer["slope"]), "hits").params_ * [1, 1, 1000, 1]
    assert np.all(np.abs(large - small[0]) < 4.5 * np.sqrt(2) * small[1])


def test_limits(monkeypatch):
    layer = raster(hits=np.resize([1, 5, 9], (80, 80)))
    with pytest.raises(LimitError, match="at most 5,000 sites"):
        SpatialBetaBinomial(trials=10, method="mcml").fit(layer, "hits")
    monkeypatch.setattr(family, "MOST_SITES", 6000)
    with pytest.raises(geomrf.LimitError, match="at most 6,000"):
        SpatialBetaBinomial(trials=10).fit(layer, "hits")
