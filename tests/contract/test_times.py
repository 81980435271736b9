"""Times as they come, through every estimator of stations."""

import numpy as np
import pandas as pd
import pytest

import geomrf
from tests.contract.cases import each

DAYS = pd.date_range("2020-12-26", periods=10)
SPELLINGS = {
    "day first": DAYS.strftime("%d/%m/%Y"),
    "words": DAYS.strftime("%b %d, %Y"),
    "offsets": [day.isoformat() for day in pd.date_range("2021-03-24", periods=10, tz="Europe/Berlin")],
    "months as numbers": pd.date_range("2020-08", periods=10, freq="MS").strftime("%Y%m").astype(int),
    "lead times": pd.to_timedelta(6 * np.arange(10), "h"),
}


def dated(case, times):
    X = case.data()
    return X.assign(day=pd.Index(times)[X["day"]])


def steps(case, X, **options):
    replicates = case.make(**options)._prepare(X, case.y).replicates
    return replicates.count, replicates.steps(X["day"]).tolist()


@each("stations")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_times_in_any_spelling_are_the_same_steps(case, spelling):
    X, expected = dated(case, SPELLINGS[spelling]), (10, case.data()["day"].tolist())
    assert steps(case, X) == expected
    if "dynamic" in case.make().get_params():
        assert steps(case, X, dynamic=True) == expected


@each("stations")
def test_a_fitted_day_is_never_silently_new(case):
    model = case.fit(dated(case, SPELLINGS["day first"]))
    case.assert_same(model)
    expected = case.fitted.predict(case.data()).to_numpy()
    for times in (DAYS, DAYS.astype(str), DAYS.tz_localize("Asia/Tokyo")):
        assert model.predict(dated(case, times)).to_numpy() == pytest.approx(expected)
    with pytest.warns(geomrf.DataWarning, match="may be meant as fitted"):
        model.predict(dated(case, DAYS + pd.Timedelta(12, "h")))
