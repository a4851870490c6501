"""Dates in any usual spelling, and tables that are matched to each other by their times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyomo_mjls.problem import MarkovChain, System
from pyomo_mjls.problem.reading.dates import are_dates, readings

pytestmark = pytest.mark.filterwarnings("error")

SKY = MarkovChain([[0.7, 0.3], [0.2, 0.8]], 0, ["sun", "rain"])
DAYS = pd.date_range("2023-12-29", periods=5)
MONTHS = pd.date_range("2023-10-01", periods=5, freq="MS")
HOURS = pd.date_range("2023-12-31 22:00", periods=5, freq="h")
AUTUMN = pd.date_range("2025-10-26 00:00", periods=5, freq="25min", tz="UTC").tz_convert("CET")
BY_DAY = ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%B %d, %Y"]
ASCENDING = [
    *(DAYS.strftime(spelling) for spelling in [*BY_DAY, "%a, %d %b %Y", "%d %b", "%A"]),
    *(
        MONTHS.strftime(spelling)
        for spelling in ["%b %Y", "%m/%Y", "%YM%m", "%Y-%B", "%b", "%b-%y"]
    ),
    *(HOURS.strftime(spelling) for spelling in ["%m/%d/%Y %I:%M %p", "%Y-%m-%dT%H:%MZ", "%H:%M"]),
    *(AUTUMN.strftime(spelling) for spelling in ["%d.%m.%Y %H:%M %Z", "%Y-%m-%dT%H:%M:%S%z"]),
    *(pd.period_range("2023-12", periods=5, freq=freq).astype(str) for freq in "QWY"),
    pd.period_range("2023-12", periods=5, freq="Q"),
    AUTUMN,
    AUTUMN.astype(str),
    pd.Index(AUTUMN.to_pydatetime(), dtype=object),
    DAYS.date,
    HOURS - HOURS[0],
    ["Q3 2023", "Q4 2023", "Q1 2024", "Q2 2024", "Q3 2024"],
    ["2023-W51", "2023-W52", "2024-W1", "2024-W2", "2024-W10"],
    ["2024-1-9 8:00", "2024-1-9 9:00", "2024-1-9 10:00", "2024-1-10", "2024-1-10 0:30"],
    ["8", "9", "10", "11", "12"],
]


def tank(**data):
    return System(**{"A": 1, "B": 1, "chain": SKY, "horizon": 3} | data)


@pytest.mark.parametrize("index", ASCENDING, ids=lambda index: str(index[0]))
def test_only_times_out_of_order_are_warned_of(index):
    inflow = pd.Series(range(5), index)
    assert_array_equal(tank(drift=inflow, horizon=5).drift[:, 0, 0], range(5))
    with pytest.warns(UserWarning, match="drift is read in row order"):
        tank(drift=inflow.iloc[[0, 1, 3, 2, 4]], horizon=5)


@pytest.mark.parametrize("spelling", [*BY_DAY, "%d/%m/%Y %H:%M:%S"])
def test_text_gives_the_instants_that_it_was_written_from(spelling):
    days = pd.date_range("1999-01-20", periods=40, freq="23D")
    (reading,) = readings(list(days.strftime(spelling)))
    assert reading.instants == tuple(day - day.min for day in days.date)


@pytest.mark.parametrize("labels", [["sun", "rain"], ["x1"], ["31/31/2024"], ["1.5"], [2024], []])
def test_other_labels_are_no_dates(labels):
    assert not are_dates(labels)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (["05/01/2025", "01/02/2025", "02/02/2025"], "ambiguous.*ascend with the day first"),
        (["01/05/2025", "02/01/2025", "02/02/2025"], "ambiguous.*ascend with the month first"),
        (["1 Mar 2025", "27 Feb 2025", "28 Feb 2025"], "27 Feb 2025 after 1 Mar.*to_datetime"),
        (pd.to_datetime(["2025-01-01", None, "2025-01-03"]), "a date in its index is missing"),
        (["2025-02-27", "2025-02-28", "2025-02-29"], "'2025-02-29' in its index is no date"),
        (["13/01/2025", "01/14/2025", "15/01/2025"], "not spelt alike"),
    ],
)
def test_the_warning_names_the_cause(index, message):
    with pytest.warns(UserWarning, match=message):
        tank(drift=pd.Series([1, 2, 3], index))


def test_a_mode_that_is_a_date_matches_in_any_clear_spelling():
    chain = MarkovChain(np.eye(2), 0, DAYS[:2])
    assert [chain.index(text) for text in ("30 Dec 2023", "29/12/2023")] == [1, 0]


LOW = pd.Series([1, 2, 3], DAYS[:3])
HIGH = 10 * LOW
BOTH = [[1, 10], [2, 20], [3, 30]]
PAIR = {"A": np.eye(2), "B": np.eye(2), "state_names": ["a", "b"]}
WAYS = [
    lambda low, high: tank(drift={"sun": low, "rain": high}).drift,
    lambda low, high: tank(drift=[low, high]).drift,
    lambda low, high: tank(drift=pd.concat({"rain": high, "sun": low})).drift,
    lambda low, high: tank(A={"sun": low, "rain": high}).A,
    lambda low, high: tank(B=[low, high]).B,
    lambda low, high: tank(**PAIR, drift={"b": high, "a": low}).drift[:, 0],
    lambda low, high: (tank(**PAIR).x[1:] + {"b": high, "a": low}).offset,
    lambda low, high: tank(
        **PAIR, drift=[pd.DataFrame({"b": 0, "a": own}) for own in (low, high)]
    ).drift[..., 0],
]


@pytest.mark.parametrize("read", WAYS)
def test_series_are_matched_by_their_dates(read):
    as_text = HIGH.set_axis(HIGH.index.strftime("%d/%m/%Y"))
    for low, high in (LOW, HIGH[::-1]), (LOW[::-1], HIGH), (LOW, as_text.iloc[[1, 2, 0]]):
        assert_array_equal(read(low, high).reshape(3, 2), BOTH)


@pytest.mark.parametrize("read", WAYS)
def test_series_of_different_dates_are_warned_of(read):
    with pytest.warns(UserWarning, match="has the times.*paired in the order of their rows"):
        read(LOW, HIGH.set_axis(DAYS[1:4]))


def test_a_long_table_is_split_by_its_level_of_modes():
    numbered = MarkovChain(np.eye(2), 0)
    assert_array_equal(tank(drift=pd.concat({1: HIGH, 0: LOW}), chain=numbered).drift[..., 0], BOTH)
    with pytest.raises(ValueError, match=r"One level of its index has \['sun', 'rian'\]"):
        tank(drift=pd.concat({"sun": LOW, "rian": HIGH}))


@pytest.mark.parametrize("row", [dict, pd.Series])
def test_rows_in_a_list_are_matched_by_mode(row):
    rows = [row({"rain": high, "sun": low}) for low, high in BOTH]
    assert_array_equal(tank(drift=rows).drift[..., 0], BOTH)
    rows = [row({"rain": [high, 0], "sun": [low, 0]}) for low, high in BOTH]
    assert_array_equal(tank(**PAIR, drift=rows).drift[..., 0], BOTH)
