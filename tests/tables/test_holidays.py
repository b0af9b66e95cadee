import numpy as np
import pandas as pd
import pytest

from wavets.tables import holidays
from wavets.tables.clock import Clock


def columns(country, start, end, freq="D"):
    times = pd.date_range(start, end, freq=freq)
    clock = Clock.infer(times, np.arange(len(times)) > 0)
    counts, events = holidays.holiday_columns(country, times, clock)
    return pd.Series(counts, times), pd.DataFrame(events, times)


def kinds(events, day):
    return set(np.flatnonzero(events.loc[day]))


def test_estimated_date_is_the_same_holiday():
    _, events = columns("TR", "2023", "2036")
    (later, *_) = sorted(
        day for day, name in holidays.calendar_of("TR", years=2035).items() if "Fitr" in name
    )
    own = {kind for kind in kinds(events, "2024-04-10") if events[kind].sum() < 50}
    assert own & kinds(events, str(later))


def test_swapped_days_off_share_a_kind_and_working_weekends_have_one():
    counts, events = columns("CN", "2023", "2025")
    assert kinds(events, "2023-01-27") & kinds(events, "2024-10-07")
    assert counts["2024-02-04"] == 0
    assert any(
        events[kind].sum() < 20
        for kind in kinds(events, "2023-01-28") & kinds(events, "2024-09-14")
    )


def test_weekend_is_the_countrys_own():
    _, events = columns("SA", "2022", "2025")
    at_weekends = events[len(holidays.SHARED_OFFSETS)]
    assert set(at_weekends.index[at_weekends > 0].day_of_week) == {4, 5}


def test_names_do_not_follow_the_machines_language(monkeypatch):
    monkeypatch.setenv("LANGUAGE", "uk")
    assert holidays.calendar_of("DE")["2024-12-25"] == "Christmas Day"


@pytest.mark.parametrize(
    "country, day, local", [("GB", "2024-04-01", "2024-01-02"), ("CA", "2024-10-14", "2024-06-24")]
)
def test_country_has_the_days_of_most_of_its_regions(country, day, local):
    counts, _ = columns(country, "2024", "2025")
    assert counts[day] == 1 and counts[local] == 0


@pytest.mark.parametrize(
    "freq, row",
    [("W", "07-07"), ("W-MON", "07-01"), ("ME", "07-31"), ("BME", "07-31"), ("MS", "07-01")],
)
def test_row_has_the_holidays_of_its_own_period(freq, row):
    counts, _ = columns("US", "2023", "2025", freq)
    assert counts["2024-06-28":"2024-08-29"].pipe(lambda x: x[x > 0]).index[-1:].strftime(
        "%m-%d"
    ).tolist() == [row]


def test_later_years_only_add_kinds():
    (_, early), (_, both) = (columns("US", "2015", end) for end in ("2018", "2024"))
    assert both.shape[1] > early.shape[1]
    pd.testing.assert_frame_equal(both.loc[early.index, early.columns], early)
