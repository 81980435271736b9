"""``check()`` and the ownership of options, on every estimator."""

import copy

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import geomrf
from tests.contract.cases import assert_identical, each

pytestmark = pytest.mark.filterwarnings("ignore::geomrf.FitWarning")


@each()
def test_check_reports_in_words_numbers_and_a_figure(case, tmp_path):
    report = case.fitted.check(19)
    table = report.table
    assert report.passed is bool(table["passed"].all()) and table["p_value"].between(0.05, 1).all()
    assert np.isfinite(table[["observed", "expected", "lower", "upper"]]).all(axis=None)
    assert ((table["advice"] != "") == ~table["passed"]).all()
    assert str(report).isascii() and all(name in str(report) for name in table.index)
    assert "<table" in report._repr_html_()
    figure = report.plot()
    figure.canvas.draw()
    assert sum(ax.has_data() for ax in figure.axes) == len(table)
    plt.close(figure)
    case.fitted.save(tmp_path / "model")
    assert_identical(geomrf.load(tmp_path / "model").set_params(n_jobs=2).check(19).table, table)


@each()
def test_every_fit_has_a_verdict_and_check_refuses_bad_calls(case):
    assert "none was made" not in case.fitted.summary().facts["Check of fit"]
    with pytest.raises(ValueError, match="n_simulations"):
        case.fitted.check(5)
    with pytest.raises(NotFittedError):
        case.make().check()


@each(where=lambda case: bool(case.covariates))
def test_a_fit_owns_its_options_and_the_next_fit_sees_the_edit(case, tmp_path):
    covariates = copy.copy(case.make().get_params()[case.covariates[0]])
    model = case.fit(covariates=covariates)
    covariates.clear()
    model.save(tmp_path / "model")
    X = case.data()
    for one in (model, geomrf.load(tmp_path / "model")):
        assert_identical(one.predict_layer(X), case.fitted.predict_layer(X))
        assert_identical(one.sample(random_state=1), case.fitted.sample(random_state=1))
        assert str(one.summary()) == str(case.fitted.summary())
    assert len(model.fit(X, case.y).params_) < len(case.fitted.params_)
