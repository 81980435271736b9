"""Words, column types, codes for missing data and the messages about them."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geomrf import DataWarning, InputError, LimitError
from geomrf.geometry import memory
from geomrf.geometry.columns import as_binary, as_classes, as_numbers, find_name
from geomrf.geometry.design import Design
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.geometry.sentinels import find_sentinels

EVENTS = (
    "infected/not infected; burned/unburned; burnt/unburned; forest/non-forest; Forest/NonForest; F/NF; fire/no_fire; "
    "detected/undetected; detect/nondetect; ja/nein; J/N; +/-; sero+/sero-; x/-; active/inactive; valid/invalid; "
    "connected/disconnected; symptomatic/asymptomatic; trees/treeless; ice/ice-free; crop/without crop; any/none; "
    "diseased/unaffected; diseased/healthy; case/control; forest/other; befallen/nicht befallen; avec/sans; con/sin; "
    "da/ne; да/нет; ano/ne; evet/hayır; oui/non; yes/no; Y/N; T/F; present/absent; positive/negative; dead/alive; "
    "urban/rural; upland/lowland; understory/canopy; uniform/patchy; north/east; inland/coast; on/off; 1/-1"
)


@pytest.mark.parametrize("pair", EVENTS.split("; "))
def test_the_event_among_two_words(pair):
    event, other = pair.split("/")
    for column in (pd.Series([event, other, None]), pd.Series([event, other, None], dtype="category")):
        values, classes = as_binary(column)
        assert classes == [other, event] and values[:2].tolist() == [1, 0]


@given(
    st.from_regex(r"[b-hk-m][aeiou][bdgklmprt]{2}ed", fullmatch=True),
    st.sampled_from(["un", "non-", "not ", "no_"]),
)
def test_a_negated_word_is_never_the_event(word, negation):
    assert as_binary(pd.Series([word, negation + word]))[1] == [negation + word, word]


def test_where_the_rules_for_the_event_collide():
    with pytest.warns(DataWarning, match="event is 'healthy'"):
        assert as_binary(pd.Series(["healthy", "unhealthy"]))[1][1] == "healthy"
    with pytest.warns(DataWarning, match="reverse their order"):
        assert as_binary(pd.Series(pd.Categorical(["burned", "unburned"], ordered=True)))[1][1] == "unburned"
    with reading_by(FIRST_EDITION):
        assert as_binary(pd.Series(["burned", "unburned"]))[1][1] == "unburned"


def test_arrow_columns():
    arrow = pytest.importorskip("pyarrow")

    def column(values, kind):
        return pd.Series(pd.arrays.ArrowExtensionArray(arrow.array(values, kind)))

    texts = [arrow.string(), arrow.large_string(), arrow.string_view(), arrow.binary()]
    for numbers in (
        column([Decimal("1.5"), None], arrow.decimal128(5, 2)),
        column([1.5, None], arrow.float32()),
        *(column(["1,5", None], kind) for kind in texts),
    ):
        assert np.array_equal(as_numbers(numbers), [1.5, np.nan], equal_nan=True)
    for kind in (*texts, arrow.dictionary(arrow.int8(), arrow.string())):
        assert as_classes(column(["clay", None, "sand"], kind))[0].tolist() == [0, -1, 1]
        assert as_binary(column(["yes", "no", None], kind))[0][:2].tolist() == [1, 0]
    assert as_binary(column([True, False, None], arrow.bool_()))[1] == [False, True]
    assert np.isnan(as_numbers(column([None, None], arrow.null()))).all()


@given(
    st.lists(st.integers(-(10**9), 10**9), max_size=6),
    st.sampled_from([",.", ".,", " ,", "\u202f,", "'.", "\uff0c\uff0e"]),
)
def test_thousands_marks_that_show_themselves(cents, marks):
    numbers = np.array([123_456, *cents]) / 100
    texts = [f"{number:,.2f}".translate(str.maketrans(",.", marks)) for number in numbers]
    assert as_numbers(pd.Series(texts)).tolist() == numbers.tolist()


def test_decimals_are_the_numbers_that_they_equal():
    column = pd.Series([Decimal("1.0"), Decimal("1"), Decimal("0E-3"), Decimal("NaN"), None])
    assert np.array_equal(as_binary(column)[0], [1, 1, 0, np.nan, np.nan], equal_nan=True)
    assert as_classes(column)[0].tolist() == [1, 1, 0, -1, -1]


CODES = [
    -9999,
    -999.9,
    -99,
    -99.99,
    -8888,
    -32768,
    -3276.8,
    255,
    999,
    9999,
    32767,
    65535,
    2**31 - 1,
    -(2**31),
    1e20,
]


@pytest.mark.parametrize("code", [*CODES, -3.4e38, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_codes_among_measurements(code, dtype):
    values = (
        np.append(np.random.default_rng(0).uniform(0, 60, 50), [code, np.nan]).astype(dtype).astype(float)
    )
    assert find_sentinels(values) == [values[-2]]


def test_several_codes_and_remote_values():
    kelvin = np.random.default_rng(0).uniform(280, 300, 50)
    assert find_sentinels(np.append(kelvin, [-9999, -8888, 9999])) == [-9999, -8888, 9999]
    assert find_sentinels(np.append(kelvin, [0, 0])) == [0]
    assert find_sentinels(np.array([0, 1, 1, 255.0])) == [255]


def test_ordinary_columns_seldom_look_like_codes():
    rng = np.random.default_rng(0)
    columns = [
        np.array([0, 255.0]),
        np.minimum(rng.uniform(0, 300, 99), 255).round(),
        10.0 ** np.arange(18, 25),
    ]
    assert not any(map(find_sentinels, columns))
    skewed = rng.lognormal(rng.uniform(0, 6, (2000, 1)), 1, (2000, 100)).round()
    assert np.mean([bool(find_sentinels(column)) for column in skewed]) < 0.005


@pytest.mark.parametrize(
    ("values", "message"),
    [(["clay", "sand", "NULL"], "class 'NULL'"), ([f"{n}%" for n in range(9)], "look like quantities")],
)
def test_classes_that_are_probably_none(values, message):
    with pytest.warns(DataWarning, match=message):
        Design.learn({"soil": pd.Series(values)}, np.arange(len(values)))


@pytest.mark.parametrize(
    ("name", "names", "message"),
    [
        ("population_change", ["population", "populati_1", "z"], "shapefile.*'population' or 'populati_1'"),
        ("band", ["band_1", "band_2", "z"], "'band_1' or 'band_2'"),
        ("c", ["scale__c", "remainder__z"], "mean 'scale__c'"),
        ("depth", ["x;y;depth"], "separator"),
        ("depth", ["depth ", "depths"], r"mean 'depth '\?"),
    ],
)
def test_hints_for_a_name(name, names, message):
    with pytest.raises(InputError, match=message):
        find_name(name, names)


def test_a_design_is_refused_by_its_columns(monkeypatch):
    memory.check_design_size(10**6, 2)
    with pytest.raises(LimitError, match="4,000,000 rows with 100 columns"):
        memory.check_design_size(4 * 10**6, 100)
    monkeypatch.setattr(memory, "_allowance", lambda: 1e9)
    with pytest.raises(LimitError, match="may use only 1.0 GB"):
        memory.check_design_size(10**6, 30)
