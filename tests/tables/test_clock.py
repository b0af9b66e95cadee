"""Future times carry on the pattern of the history."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

from wavets.tables.clock import Clock
from wavets.tables.holidays import calendar_columns

DAYS = pd.date_range("2019-01-01", "2027-12-31")
HOURS = pd.date_range("2024-02-05", periods=24 * 100, freq="h")
MINUTES = pd.date_range("2024-02-05", periods=96 * 100, freq="15min")
FIFTEENTHS = DAYS[DAYS.day == 15]
SHOP = HOURS[(HOURS.hour >= 9) & (HOURS.hour < 17) & (HOURS.day_of_week < 6)]
PATTERNS = {
    "last business day": pd.date_range("2019", periods=60, freq="BME"),
    "first business day": pd.date_range("2019", periods=60, freq="BMS"),
    "last business day of a quarter": pd.date_range("2009", periods=60, freq="BQE"),
    "last business day of a year": pd.date_range("1969", periods=60, freq="BYE"),
    "third Friday": pd.date_range("2019", periods=60, freq="WOM-3FRI"),
    "last Thursday at noon": pd.date_range(
        "2019-01-01 12:00", periods=60, freq=pd.offsets.LastWeekOfMonth(weekday=3)
    ),
    "30th": DAYS[(DAYS.day == 30) | (DAYS.is_month_end & (DAYS.day < 30))],
    "15th or the Friday before": FIFTEENTHS.map(pd.offsets.BDay().rollback),
    "15th and last": DAYS[(DAYS.day == 15) | DAYS.is_month_end],
    "1st and 16th": DAYS[DAYS.day.isin([1, 16])],
    "three a month": DAYS[DAYS.day.isin([1, 11, 21])],
    "first and third Tuesday": DAYS[
        (DAYS.day_of_week == 1) & ((DAYS.day - 1) // 7 % 2 == 0) & (DAYS.day < 29)
    ],
    "every four weeks": DAYS[::28],
    "closed on Sunday": DAYS[DAYS.day_of_week != 6],
    "closed on Monday": DAYS[DAYS.day_of_week != 0],
    "Sunday to Thursday": DAYS[~DAYS.day_of_week.isin([4, 5])],
    "Monday and Thursday": DAYS[DAYS.day_of_week.isin([0, 3])],
    "opening hours": SHOP,
    "opening hours over a clock change": SHOP.tz_localize("America/New_York"),
    "short Saturday": SHOP[(SHOP.day_of_week < 5) | (SHOP.hour < 13)],
    "lunch break": MINUTES[MINUTES.hour.isin([9, 10, 13, 14]) & (MINUTES.day_of_week < 5)],
    "three times a day": HOURS[HOURS.hour.isin([8, 12, 20])],
    "weekdays round the clock": HOURS[HOURS.day_of_week < 5],
    "six-hourly in local time": HOURS[::6].tz_localize("America/New_York"),
    "hourly over a clock change": HOURS.tz_localize("UTC").tz_convert("America/New_York"),
    "whole-number days": DAYS.strftime("%Y%m%d").astype(int),
    "whole-number business days": DAYS[DAYS.day_of_week < 5].strftime("%Y%m%d").astype(int),
    "whole-number months": FIFTEENTHS.strftime("%Y%m").astype(int),
    "whole-number hours": HOURS.strftime("%Y%m%d%H").astype(int),
    "years": pd.Index(range(1950, 2020)),
}


def infer(*series):
    follows = np.concatenate([np.arange(len(times)) > 0 for times in series])
    return Clock.infer(series[0].append(list(series[1:])), follows)


def carried_on(clock, history, steps):
    return clock.shift(history[[-1] * steps], np.arange(1, steps + 1)).tolist()


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("gaps", [[], [7, 8, 22]], ids=["whole", "gaps"])
def test_pattern_is_carried_on(name, gaps):
    times = PATTERNS[name]
    cut = len(times) * 2 // 3
    history = times[:cut].delete(gaps)
    clock = infer(history)
    assert clock.regular and carried_on(clock, history, len(times) - cut) == times[cut:].tolist()
    assert (clock.elapsed(times)[1:] == 1).all()
    assert clock.after(times[3]) == times[4] and clock.between(times[3], times[9]) == 6
    assert Clock(**json.loads(json.dumps(dataclasses.asdict(clock)))) == clock


@pytest.mark.parametrize(
    "name, cycles, words",
    [
        ("opening hours", {"day": 8, "week": 48, "year": 2505}, "48 times a week"),
        ("closed on Sunday", {"week": 6, "year": 313}, "6 days a week"),
        ("15th and last", {"year": 24}, "day 15 and last day of every month"),
        ("last business day of a quarter", {"year": 4}, "last business day of every 3 months"),
        ("whole-number months", {"year": 12}, "1 month"),
        ("whole-number business days", {"week": 5, "year": 261}, "1 business day"),
    ],
)
def test_cycles_count_the_open_steps(name, cycles, words):
    clock = infer(PATTERNS[name])
    assert [(key, round(steps)) for key, steps in clock.cycles().items()] == list(cycles.items())
    assert str(clock) == words


@pytest.mark.parametrize(
    "history, following",
    [
        (["2024-03-01"], "2024-04-01"),
        (["2024-04-30"], "2024-05-31"),
        (["2024-03-14"], "2024-03-15"),
        (["2024-01-31", "2024-02-29"], "2024-03-31"),
        (["2023-01-30", "2023-02-28"], "2023-03-30"),
        (pd.date_range("2024-03-20", periods=7, freq="30D"), "2024-10-16"),
        (
            ["2024-03-07", "2024-03-11", "2024-03-12", "2024-03-13", "2024-03-14", "2024-03-15"],
            "2024-03-18",
        ),
        (pd.date_range("2024-03-01", periods=6, freq="6h").delete(2), "2024-03-02 12:00"),
        (["2024-01-31", "2024-02-01"], "2024-02-02"),
        (["2024-03-14 09:00", "2024-03-14 10:00"], "2024-03-14 11:00"),
        (["2024-03-04", "2024-03-05", "2024-03-07", "2024-03-08"], "2024-03-09"),
        (["2023-08-31", "2023-09-29", "2023-10-31", "2023-11-30"], "2023-12-29"),
    ],
)
def test_short_histories(history, following):
    history = pd.DatetimeIndex(history)
    assert infer(history).after(history[-1]) == pd.Timestamp(following)


def test_holidays_do_not_hide_the_pattern():
    from pandas.tseries.holiday import USFederalHolidayCalendar

    firsts = pd.offsets.CustomBusinessMonthBegin(calendar=USFederalHolidayCalendar())
    history = pd.date_range("2019", "2024-01-31", freq=firsts)
    clock = infer(history)
    assert clock.slots == ("business day 1",) and (clock.elapsed(history)[1:] == 1).all()
    assert clock.after(history[-1]) == pd.Timestamp("2024-02-01")
    one_sunday = PATTERNS["closed on Sunday"][:300].union(pd.DatetimeIndex(["2019-03-03"]))
    assert len(infer(one_sunday).slots) == 6


@pytest.mark.parametrize("freq, length", [("D", 20), ("D", 400), ("h", 100), ("h", 900), ("W", 12)])
def test_rows_missing_by_chance_make_no_pattern(freq, length):
    times, rng = pd.date_range("2024", periods=length, freq=freq), np.random.default_rng(0)
    assert not any(infer(times[rng.random(length) > 0.1]).pattern for _ in range(20))


@pytest.mark.parametrize("freq", ["D", "h"])
def test_one_outage_in_many_series_makes_no_pattern(freq):
    times = pd.date_range("2024", periods=10, freq=freq).delete(3)
    assert infer(*[times] * 30).pattern is None


def test_a_logger_that_is_sometimes_a_second_early_makes_no_pattern():
    minutes = pd.date_range("2024", periods=5000, freq="min")
    times = minutes - pd.to_timedelta((minutes.minute % 7 == 0).astype(int), "s")
    assert infer(times) == Clock("nanoseconds", 60e9)


def test_each_series_keeps_its_own_day_and_hour():
    series = [
        pd.date_range(f"2020-01-{n + 1} {n}:00", periods=9, freq=pd.DateOffset(months=1))
        for n in range(20)
    ]
    clock = infer(*(times[:6] for times in series))
    assert all(carried_on(clock, times[:6], 3) == times[6:].tolist() for times in series)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "dateutil/Europe/Berlin"])
def test_the_same_instants_in_another_zone(zone):
    if zone.startswith("dateutil") and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 itself cannot localize to this zone with some systems' zone files")
    local = pd.bdate_range("2024-03-01", periods=40, tz=zone)
    clock, utc = infer(local[:15]), local.tz_convert("UTC")
    assert clock.zone == "Europe/Berlin" and (clock.elapsed(utc)[1:] == 1).all()
    assert carried_on(clock, utc[:15], 25) == utc[15:].tolist()
    np.testing.assert_array_equal(
        calendar_columns(utc, ("week",), clock), calendar_columns(local, ("week",), Clock())
    )


def test_counts_that_only_resemble_dates_stay_numbers():
    assert infer(pd.Index(range(202001, 202050))) == Clock()
