"""Checkpoints and saved models under a later geomrf, and under another pandas."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import geomrf
from geomrf.io.archive import read_archive, write_archive
from geomrf.io.fingerprint import fingerprint, format_1_fingerprints
from tests.contract.cases import BY_NAME, each

FIXTURES = Path(__file__).with_name("format1")
SHORT = {"draws": 6, "warmup": 4}
pytestmark = pytest.mark.filterwarnings("ignore::geomrf.FitWarning")
bayesian = each(where=lambda case: "chains" in case.options)


def later(estimator, former=None, **defaults):
    """The estimator as a later geomrf might have it, with the option ``novelty`` and these defaults."""
    defaults = {"novelty": "on", **defaults}

    def __init__(self, **options):
        options = defaults | options
        self.novelty = options.pop("novelty")
        estimator.__init__(self, **options)

    __init__.__signature__ = inspect.Signature(
        [inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)]
        + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=value)
            for name, value in (estimator._default_options() | defaults).items()
        ]
    )
    return type(estimator.__name__, (estimator,), {"__init__": __init__, "_former_options": former or {}})


def upgrade(monkeypatch, name, former=None, **defaults):
    monkeypatch.setitem(vars(geomrf), name, later(getattr(geomrf, name), former, **defaults))


@bayesian
@pytest.mark.parametrize("former", [{}, {"novelty": "off"}])
def test_a_checkpoint_survives_a_new_option(case, former, tmp_path, monkeypatch):
    path, expected = tmp_path / "chains", case.fit(**SHORT | {"draws": 10}).posterior_
    case.fit(**SHORT, checkpoint=path)
    upgrade(monkeypatch, case.name, former)
    with pytest.raises(geomrf.InputError, match=r"settings \(novelty\)"):
        case.fit(**SHORT, checkpoint=path, novelty="other")
    for draws in (8, 10):  # The second run resumes what the first wrote.
        model = case.fit(**SHORT | {"draws": draws}, checkpoint=path)
        assert model.novelty == former.get("novelty", "on")
    xr.testing.assert_identical(model.posterior_, expected)


def test_a_changed_default_yields_to_a_checkpoint_but_a_choice_does_not(tmp_path, monkeypatch):
    case, path = BY_NAME["SpatialDirichletProcess"], tmp_path / "chains"
    case.fit(**SHORT, checkpoint=path)
    former = geomrf.SpatialDirichletProcess().nu
    upgrade(monkeypatch, case.name, {"nu": former}, nu=former + 1)
    model = case.make(**SHORT, checkpoint=path)
    with pytest.warns(geomrf.FitWarning), pytest.raises(geomrf.InputError, match="other data"):
        model.fit(case.data()[1:], case.y)
    assert model.nu == former + 1
    with pytest.warns(geomrf.FitWarning) as seen:
        assert model.fit(case.data(), case.y).nu == former
    assert f"nu={former}" in str(seen[0].message)
    case.fit(**SHORT, checkpoint=tmp_path / "chosen", nu=former)
    with pytest.raises(geomrf.InputError, match=r"settings \(nu\)"):
        case.fit(**SHORT, checkpoint=tmp_path / "chosen")


@pytest.mark.skipif(
    pd.__version__ < "3", reason="format 1 hashed the types of pandas 3, which wrote these files"
)
def test_a_checkpoint_of_format_1_survives_new_options_and_defaults(tmp_path, monkeypatch):
    name = "SpatialDirichletProcess"
    stored, path = (
        read_archive(FIXTURES / f"{name}.geomrf", "model"),
        shutil.copy(FIXTURES / f"{name}.chains", tmp_path),
    )
    options = {**stored["options"], "draws": 10, "warmup": 10, "checkpoint": path}
    nu = options.pop("nu")
    upgrade(monkeypatch, name, {"novelty": "off", "nu": nu}, nu=nu + 1)
    with pytest.raises(geomrf.InputError, match="other settings"):
        getattr(geomrf, name)(**options, nu=nu + 2).fit(stored["X"], stored["y"])
    model = getattr(geomrf, name)(**options).fit(stored["X"], stored["y"])
    assert (model.nu, model.novelty, model._estimate.edition) == (nu, "off", 1)
    assert model.extend(2)._estimate.edition == read_archive(path, "checkpoint")["edition"] == 1


@each()
def test_a_saved_model_that_lacks_an_option_gets_its_former_value(case, tmp_path, monkeypatch):
    case.fitted.save(tmp_path / "model")
    upgrade(monkeypatch, case.name, {"novelty": "off"})
    loaded = geomrf.load(tmp_path / "model")
    assert loaded.novelty == "off"
    loaded.save(tmp_path / "later")
    monkeypatch.undo()
    with pytest.raises(geomrf.InputError, match="'novelty', from a newer geomrf"):
        geomrf.load(tmp_path / "later")


def table(text, unit, gap=None):
    columns = {
        "site": pd.Series(["a", gap, "é"], dtype=text),
        "day": pd.date_range("2020", periods=3).as_unit(unit),
        "soil": pd.Categorical(["x", "y", "x"], pd.Index(["x", "y"], dtype=text)),
        "level": [1.0, np.nan, 3.0],
    }
    return pd.DataFrame(columns).set_axis(pd.Index(list(columns), dtype=text), axis=1)


def test_a_fingerprint_does_not_depend_on_how_pandas_holds_the_values():
    old, new = table(object, "ns"), table("string", "us")
    assert fingerprint(old) == fingerprint(new) == fingerprint(table(object, "s", np.nan))
    assert fingerprint(old) == fingerprint(old.astype({"level": "Int64"}).set_axis([0, 1, 2]))
    assert fingerprint(old.assign(odd=object())) == fingerprint(old.assign(odd=object()))


@given(st.integers(0, 2), st.sampled_from(["site", "day", "soil", "level"]))
def test_a_fingerprint_depends_on_every_value(row, column):
    changed = table(object, "ns")
    changed.loc[row, column] = changed.loc[1 if row != 1 else 0, column]
    assert fingerprint(changed) != fingerprint(table(object, "ns"))


@pytest.mark.skipif(pd.__version__ < "3", reason="needs the text type of pandas 3")
@pytest.mark.parametrize("gap", [None, np.nan])
def test_format_1_hashes_made_under_pandas_2_are_recognised(gap):
    assert next(format_1_fingerprints(table(object, "ns", gap))) in format_1_fingerprints(table("str", "us"))


@bayesian
def test_a_checkpoint_is_found_by_any_spelling_of_its_path(case, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "chains").touch()
    first = case.fit(**SHORT, checkpoint="~/chains", random_state=None)
    monkeypatch.chdir(tmp_path)
    for path in ("~/chains", "chains", tmp_path / "chains"):
        xr.testing.assert_identical(
            case.fit(**SHORT, checkpoint=path, random_state=None).posterior_, first.posterior_
        )


@pytest.mark.parametrize(
    "change", [{"chains": []}, {"chains": [{}]}, {"seed": None}, {"options": 3}, {"edition": 99}]
)
def test_an_altered_checkpoint_is_refused_and_kept(change, tmp_path):
    case, path = BY_NAME["SpatialDirichletProcess"], tmp_path / "chains"
    case.fit(**SHORT, checkpoint=path)
    write_archive(path, "checkpoint", read_archive(path, "checkpoint") | change)
    before = path.read_bytes()
    with pytest.raises(geomrf.InputError, match="checkpoint"):
        case.fit(**SHORT, checkpoint=path)
    assert path.read_bytes() == before
