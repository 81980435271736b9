"""Times as people write them, against the steps that they were made from."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from geomrf import DataWarning, InputError
from geomrf.geometry.edition import FIRST_EDITION, reading_by
from geomrf.surfaces.stations.replicates import Replicates

KEPT = np.array([7, 0, 1, 2, 3, 5, 6, 8, 9, 10, 20, 21])
DAYS = pd.date_range("2020-12-24", periods=40)
MONTHS = pd.date_range("2020-08-01", periods=40, freq="MS")
HOURS = pd.date_range("2020-12-30", periods=40, freq="6h")
SPRING = pd.date_range("2021-03-24", periods=40, tz="Europe/Berlin")
SPRING_HOURS = pd.date_range("2021-03-27", periods=40, freq="6h").tz_localize("Europe/Berlin")
DAY_FORMATS = [
    *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%y", "%m-%d-%y", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"),
    *("%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y-%j", "%G-W%V-%u", " %Y-%m-%d ", "%Y年%m月%d日"),
]  # fmt: skip
HOUR_FORMATS = [
    *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%Y%m%dT%H%M", "%Y-%m-%dT%H", "%Y-%m-%d_%H:%M:%S"),
    *("%a %b %d %H:%M:%S %Y", "%d %b %Y %I %p", "%d.%m.%Y, %Hh%M", "%Y-%m-%d %H:%M:%S.%f"),
]  # fmt: skip
MONTH_FORMATS = ["%Y-%m", "%m/%Y", "%b %Y", "%B-%Y", "%YM%m", "01-%b-%y"]


def learn(times, dynamic=True):
    return Replicates.learn(pd.Series(times, name="when"), np.ones(len(times), bool), dynamic)


def steps(replicates, times):
    return replicates.steps(pd.Series(times, name="when")).tolist()


def assert_equal_steps(times):
    times = pd.Series(times).array
    replicates = learn(times[KEPT])
    assert replicates.count == 22 and steps(replicates, times) == list(range(40))
    return replicates


@pytest.mark.parametrize(
    ("times", "layout"),
    [
        (times, layout)
        for times, layouts in [(DAYS, DAY_FORMATS), (HOURS, HOUR_FORMATS), (MONTHS, MONTH_FORMATS)]
        for layout in layouts
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_is_the_date_that_it_spells(times, layout):
    text = [time.strftime(layout) for time in times]
    assert steps(assert_equal_steps(text), times) == list(range(40))
    assert steps(learn(text, dynamic=False), times[::-1]) == list(range(40))[::-1]
    assert steps(learn(times, dynamic=False), text) == list(range(40))


@pytest.mark.parametrize(
    ("times", "numbers"),
    [
        *((DAYS, DAYS.strftime(code).astype(int)) for code in ("%Y%j", "%y%m%d", "%d%m%Y", "%m%d%Y")),
        *((HOURS, HOURS.strftime("%Y%m%d%H" + end).astype(int)) for end in ("", "%M", "%M%S")),
        (MONTHS, MONTHS.strftime("%Y%m")),
        (MONTHS, MONTHS.strftime("%Y%m").astype(float)),
        (MONTHS, MONTHS.strftime("%Y.%m").astype(float)),
        (MONTHS, MONTHS.year + (MONTHS.day_of_year - 1) / (365 + MONTHS.is_leap_year)),
        (MONTHS, (MONTHS - pd.Timestamp("1899-12-30")).days),
        (MONTHS, MONTHS.as_unit("s").asi8),
        (MONTHS, MONTHS.as_unit("ms").asi8),
        (weeks := pd.date_range("2020-11-16", periods=40, freq="7D"), weeks.strftime("%G%V").astype(int)),
        (quarters := pd.date_range("2020", periods=40, freq="QS"), quarters.year * 10 + quarters.quarter),
    ],
)
def test_numbers_that_spell_dates(times, numbers):
    replicates = assert_equal_steps(numbers)
    assert steps(replicates, times) == list(range(40)) and "numbers read as" in replicates.description


@pytest.mark.parametrize(
    "times",
    [
        [time.isoformat() for time in SPRING],
        [time.isoformat() for time in SPRING_HOURS],
        [time.to_pydatetime().astimezone(time.tzinfo) for time in SPRING],
        SPRING.strftime("%d.%m.%Y %H:%M %Z"),
        SPRING.tz_convert("UTC"),
        SPRING.tz_convert(None),
        SPRING.as_unit("s").asi8,
        SPRING_HOURS,
        SPRING_HOURS.tz_convert("UTC").tz_localize(None),
        pd.date_range("2021-03-27", periods=40, freq="6h", tz="Europe/Berlin"),
        lead := pd.to_timedelta(6 * np.arange(40), "h"),
        lead.astype(str),
        [f"+{6 * step}h" for step in range(40)],
        [f"{step} days" for step in range(40)],
        [f"PT{6 * step}H" for step in range(40)],
        [f"{step // 2}:{step % 2 * 30:02}" for step in range(40)],
        [f"Q{step % 4 + 1} {2020 + step // 4}" for step in range(40)],
        [f"{year}/{year % 100 + 1:02}" for year in range(2001, 2041)],
        [f"{time.isoformat()}[Europe/Berlin]" for time in SPRING],
        pd.date_range("2005-12-24", periods=40).strftime("%y%m%d"),
        DAYS.date,
        [text.encode() for text in DAYS.astype(str)],
        pd.Categorical(DAYS),
        pd.to_datetime(np.round(18_000 + np.arange(40) / 24, 6), unit="D"),
        MONTHS + (pd.date_range("2020-09-01", periods=40, freq="MS") - MONTHS) / 2,
        pd.date_range("2020-01-01", periods=40, freq="WOM-1MON"),
        pd.date_range("2020-01-01", periods=40, freq="SMS"),
        [month + pd.Timedelta(days=day) for month in MONTHS for day in (0, 10, 20)][:40],
        pd.to_datetime(
            [f"{y}-{d:03}" for y in (2019, 2020) for d in range(1, 366, 8)][40:80], format="%Y-%j"
        ),
        [f"2020-{step // 30 + 2:02}-{step % 30 + 1:02}" for step in range(20, 60)],
    ],
)
def test_zones_lead_times_and_uneven_calendars_have_equal_steps(times):
    assert_equal_steps(times)


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "all_leap", "julian", "standard"])
@pytest.mark.parametrize("frequency", ["D", "12h", "MS", "ME", "YS"])
def test_model_calendars(calendar, frequency):
    pytest.importorskip("cftime")
    times = list(xr.date_range("2020-02-26", periods=40, freq=frequency, calendar=calendar, use_cftime=True))
    assert steps(assert_equal_steps(times), [time.isoformat() for time in times]) == list(range(40))


def test_arrow_times():
    pytest.importorskip("pyarrow")
    assert_equal_steps(pd.array(DAYS.date, "date32[pyarrow]"))
    assert_equal_steps(pd.Series(SPRING).convert_dtypes(dtype_backend="pyarrow"))


@given(st.dates(pd.Timestamp("1975").date(), pd.Timestamp("2060").date()), st.sampled_from(DAY_FORMATS))
def test_any_fortnight_settles_its_own_order(start, layout):
    days = pd.date_range(start, periods=14)
    assert steps(learn([day.strftime(layout) for day in days]), days) == list(range(14))


def test_an_open_order_of_day_and_month_is_never_guessed():
    days = pd.date_range("2021-03-01", periods=8)
    text = days.strftime("%d/%m/%Y")
    for call in (
        lambda: learn(text),
        lambda: steps(learn(days), text),
        lambda: steps(learn(days, False), text),
    ):
        with pytest.raises(InputError, match="dayfirst"):
            call()
    by_name = learn(text, dynamic=False)
    assert steps(by_name, ["02/03/2021", "13/03/2021"]) == [1, 9]
    for other in (days, days.astype(str), ["1/3/2021"]):
        with pytest.warns(DataWarning, match="may be meant as fitted"):
            steps(by_name, other)


@pytest.mark.parametrize(
    "times",
    [
        DAYS[:8] + pd.to_timedelta(12 * (np.arange(8) == 3), "h"),
        DAYS[:8].union(DAYS[:8] + pd.Timedelta(1, "h")),
        DAYS[[0, 7, 14, 22, 28, 35]],
        [0, 30, 100, 130, 200, 230],
        [362, 363, 364, 365, 1, 2, 3],
    ],
)
def test_a_step_that_the_times_do_not_show_is_pointed_out(times):
    with pytest.warns(DataWarning, match="equal steps of"):
        learn(times)


@pytest.mark.parametrize(
    ("fitted", "asked"),
    [
        (DAYS, DAYS + pd.Timedelta(12, "h")),
        (DAYS + pd.Timedelta(12, "h"), DAYS.date),
        (DAYS.tz_localize("Asia/Tokyo"), DAYS.tz_localize("Asia/Tokyo").tz_convert(None)),
        (HOURS, HOURS + pd.Timedelta(1, "h")),
        (MONTHS, MONTHS + pd.offsets.MonthEnd()),
        (np.arange(9), np.arange(9) + 0.5),
        (np.arange(1, 9) / 7, np.float32(np.arange(1, 9) / 7)),
        (["day 01", "day 02"], ["Day 1"]),
        (["1 marca 2021", "2 marca 2021"], DAYS),
    ],
)
def test_a_fitted_time_is_not_silently_new(fitted, asked):
    with pytest.warns(DataWarning, match="may be meant as fitted"):
        steps(learn(fitted, dynamic=False), asked)


def test_days_that_were_held_out_are_new_without_a_warning():
    assert steps(learn(DAYS[::2], dynamic=False), DAYS[:4]) == [0, 21, 1, 22]


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_day_keeps_its_date_in_another_zone(dynamic):
    forms = [SPRING, SPRING.tz_localize(None), SPRING.tz_localize(None).tz_localize("US/Pacific")]
    for fitted in forms:
        assert all(steps(learn(fitted, dynamic), asked) == list(range(40)) for asked in forms)
    assert steps(learn(SPRING_HOURS, dynamic), SPRING_HOURS.tz_convert("UTC")) == list(range(40))
    with pytest.warns(DataWarning, match="have a zone and the fitted ones have none"):
        assert steps(learn(HOURS, dynamic), HOURS.tz_localize("Europe/Berlin")) == list(range(40))


def test_words_among_dates():
    text = DAYS.strftime("%d/%m/%Y")
    with pytest.warns(DataWarning, match="'later'"):
        assert steps(learn(text, dynamic=False), [text[3], "later", None]) == [3, 41, 40]
    with pytest.raises(InputError, match="'NA' among its dates"):
        learn([*text, "NA"], dynamic=False)
    with pytest.raises(InputError, match="holds '31/02/2021'"):
        learn([*text, "31/02/2021"])


def test_the_first_edition_reads_as_its_stored_models_were_fitted():
    with reading_by(FIRST_EDITION), pytest.warns(DataWarning):
        assert learn([202011, 202012, 202101, 202102]).count == 92
        assert learn(SPRING_HOURS[:8]).count == 42
        text = ["31/12/2020", "01/01/2021", "02/01/2021"]
        assert steps(learn(text, dynamic=False), text) == [2, 0, 1]
