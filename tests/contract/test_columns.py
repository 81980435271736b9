"""Words, column types, undeclared nodata and tables that lost their geometry."""

from contextlib import nullcontext
from decimal import Decimal

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import FunctionTransformer

import geomrf
from geomrf.geometry import memory
from tests.contract.cases import each, observed

with_columns = each("lattice", "stations", where=lambda case: case.covariates)


def retyped(X, change):
    return X.assign(**{name: change(X[name]) for name in X.columns if X[name].dtype.kind in "if"})


def arrow(column):
    pytest.importorskip("pyarrow")
    return column.astype(f"{column.dtype}[pyarrow]")


@each(where=lambda case: "present" in case.responses and not case.has_classes)
def test_a_negated_word_is_not_the_event(case):
    X = case.data()
    sorts_classes = hasattr(case.fitted, "classes_")
    with pytest.warns(geomrf.DataWarning, match="first column") if sorts_classes else nullcontext():
        model = case.fit(X.assign(present=np.where(X["present"], "burned", "unburned")))
    case.assert_same(model)
    assert "the event is 'burned'" in " ".join(str(model.summary()).split())


@each()
@pytest.mark.parametrize(
    "change",
    [
        arrow,
        lambda column: column.map(Decimal),
        lambda column: column.to_numpy().astype(column.dtype.newbyteorder()),
    ],
    ids=["arrow", "decimal", "byte order"],
)
def test_other_types_of_numbers(case, change):
    X = case.data()
    X = retyped(X.assign(number=np.arange(len(X))), change)
    model = case.fit(X)
    case.assert_same(model)
    assert model.predict_layer(X)["number"].tolist() == list(range(len(X)))


@with_columns
def test_arrow_categories(case):
    arrow = pytest.importorskip("pyarrow")
    X = case.data()
    soil = pd.Categorical(np.where(X["slope"] > 0, "sand", "clay"))
    table = X.assign(soil=pd.arrays.ArrowExtensionArray(arrow.array(soil)))
    case.assert_same(case.fit(table, covariates=["soil"]), case.fit(X.assign(soil=soil), covariates=["soil"]))


@with_columns
def test_undeclared_nodata_in_a_covariate(case):
    X = case.data()
    X.loc[7, "slope"] = 32767
    for call in (lambda: case.fitted.predict_layer(X), lambda: case.make()._prepare(X, case.y)):
        with pytest.warns(geomrf.DataWarning, match="'slope' holds 32767.*undeclared nodata"):
            call()


@each(where=lambda case: {"cover", "level"} & set(case.responses))
@pytest.mark.parametrize("code", [-9999, 999.9])
def test_undeclared_nodata_in_a_response(case, code):
    X = case.data()
    X.loc[7, case.responses[-1]] = code
    with pytest.warns(geomrf.DataWarning, match=f"holds {code}.*undeclared nodata"):
        case.make()._prepare(X, case.y)


@each("lattice", where=lambda case: "trials" in case.options)
def test_undeclared_nodata_in_the_trials(case):
    X = case.data()
    X.loc[7, "trials"] = 9999
    with pytest.warns(geomrf.DataWarning, match="'trials' holds 9999"):
        case.make()._prepare(X, case.y)


@observed
def test_undeclared_nodata_in_the_study_area(case):
    X = case.data().assign(inside=np.repeat([255, 0, 1], [2, 2, 116]))
    with pytest.warns(geomrf.DataWarning, match="'inside' holds 255"):
        case.make(study_area="inside")._prepare(X, case.y)


@with_columns
def test_an_empty_covariate_is_named(case):
    with pytest.raises(geomrf.InputError, match="'slope' has no values"):
        case.fit(case.data().assign(slope=np.nan))


@with_columns
def test_memory_counts_the_columns_of_the_design(case, monkeypatch):
    X = case.data()
    monkeypatch.setattr(memory, "_ALWAYS_AVAILABLE", 0)
    monkeypatch.setattr(memory, "MOST_BYTES", 500 * len(X))
    case.make()._prepare(X, case.y)
    with pytest.raises(geomrf.LimitError, match="with 20 columns"):
        case.fit(X.assign(soil=pd.Categorical(np.arange(len(X)) % 20)), covariates=["soil"])


@each()
def test_a_table_from_a_column_transformer(case, tmp_path):
    X = case.data().assign(other=1.0)
    step = ColumnTransformer(
        [("same", FunctionTransformer(), ["other"])], remainder="passthrough", verbose_feature_names_out=False
    )
    table = step.set_output(transform="pandas").fit_transform(X)
    assert not isinstance(table, gpd.GeoDataFrame)
    model = case.fit(table)
    case.assert_same(model)
    model.save(tmp_path / "model")
    assert (
        geomrf.load(tmp_path / "model")
        .predict_layer(table)
        .geometry.geom_equals(X.geometry.set_crs(model.predict_layer().crs, allow_override=True))
        .all()
    )
    with pytest.raises(TypeError, match=r"from_wkt\(X\['geometry'\]\)"):
        case.fit(X.to_wkt())
