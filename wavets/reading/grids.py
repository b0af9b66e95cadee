"""Tables with the coarse part of the time down one side, and the fine part across the other."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.ids import naming_columns
from wavets.reading.options import Options
from wavets.reading.parts import YEAR_NAMES, are_years, month_of
from wavets.reading.periods import find_periods
from wavets.reading.time_columns import find_time_columns
from wavets.reading.timing import read_times
from wavets.reading.wide import counted_steps, require_numbers
from wavets.tables.dates import is_clock_time, is_year, parse_times
from wavets.tables.frames import ID, TARGET, TIME, find_column, joined_ids

MONTH_NUMBER, QUARTER = re.compile(r"(\d+)"), re.compile(r"(?:q|qtr|quarter) ?(\d+)", re.I)
HOUR_NUMBER = re.compile(r"(h|he|hh|hr|hour)[ _]?\d+", re.I)
# Readings every six hours; and those every 60, 30, 15, 10 and 5 minutes.
FEWEST_TIMES_OF_DAY, READINGS_A_DAY, MINUTES_A_DAY = 4, (24, 48, 96, 144, 288), 1440


def month_columns(frame: pd.DataFrame) -> dict[str, int]:
    """Those called Jan to Dec. Beside a column of years, also 1 to 12 and Q1 to Q4."""
    names = frame.columns.tolist()
    if named := {name: month for name in names if (month := month_of(name))}:
        return named
    for spelling, count in ((MONTH_NUMBER, 12), (QUARTER, 4)):
        numbers = {name: int(match[1]) for name in names if (match := spelling.fullmatch(name))}
        if list(numbers.values()) == list(range(1, count + 1)):
            year = find_column(frame, None, YEAR_NAMES)
            months = {name: (n - 1) * 12 // count + 1 for name, n in numbers.items()}
            return months if year else {}
    return {}


def has_years_down(frame: pd.DataFrame) -> bool:
    months = month_columns(frame)
    if len(set(months.values())) == 12:
        return True
    # The answers to a survey are Q1 to Q4 too, but many people give them in one year.
    if len(months) != 4 or not all(map(QUARTER.fullmatch, months)):
        return False
    return bool(frame[find_column(frame, None, YEAR_NAMES)].is_unique)


def from_years_down(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """From a year a row, with the months across."""
    year, months = find_column(frame, None, YEAR_NAMES) or frame.columns[0], month_columns(frame)
    if frame.attrs.get("headerless") and frame.shape[1] > 12:
        months = {name: n + 1 for n, name in enumerate(frame.columns[1:13])}
    if not months or not is_numeric_dtype(frame[year]):
        raise WavetsError(
            "The layout 'months' needs a column of years and columns called Jan to Dec."
        )
    others = [name for name in frame.columns if name != year and name not in months]
    labels = [name for name in others if name == options.id or frame[name].dtype.kind == "O"]
    if summaries := [name for name in others if name not in labels]:
        warn(f"Read a year a row. Left out the columns {listing(summaries)}, which are not months.")
    long = frame.melt([year, *labels], list(months), TIME, TARGET)
    long[TIME] = _month_starts(long.pop(year), long[TIME].map(months))
    return long


def has_months_down(frame: pd.DataFrame) -> bool:
    first = frame.iloc[:, 0]
    if first.dtype.kind != "O" or len(frame) != 12:
        return False
    years = find_periods(frame.columns[1:].tolist())
    has_years = bool(years) and all(map(is_year, years.values()))
    return has_years and {month_of(cell) for cell in first} == set(range(1, 13))


def from_months_down(frame: pd.DataFrame) -> pd.DataFrame:
    """From a month a row, with the years across."""
    month, years = frame.columns[0], find_periods(frame.columns[1:].tolist())
    if others := [name for name in frame.columns[1:] if name not in years]:
        warn(f"Read a month a row. Left out the columns {listing(others)}, which are not years.")
    require_numbers(frame[list(years)])
    long = frame.melt([month], list(years), TIME, TARGET)
    months = long.pop(month).astype(object).map(month_of)
    long[TIME] = _month_starts(long[TIME].map(years).astype(int), months)
    return long


def clock_columns(frame: pd.DataFrame) -> dict[str, str]:
    """The time of day of each column that is called 0:30, say, or H1 to H24."""
    names = frame.columns.tolist()
    periods = find_periods([name for name in names if ":" in name])
    clocks = {name: period for name, period in periods.items() if is_clock_time(period)}
    if len(clocks) >= FEWEST_TIMES_OF_DAY:
        return clocks
    return _spread_over_a_day([name for name in names if HOUR_NUMBER.fullmatch(name)])


def numbered_clock_columns(frame: pd.DataFrame) -> dict[str, str]:
    """The time of day that each numbered column would have. They might be shops, too."""
    return _spread_over_a_day([name for name in frame.columns.tolist() if name[-1:].isdecimal()])


def _spread_over_a_day(names: list[str]) -> dict[str, str]:
    if len(names) not in READINGS_A_DAY or counted_steps(names) != names:
        return {}
    starts = range(0, MINUTES_A_DAY, MINUTES_A_DAY // len(names))
    return {name: f"{at // 60}:{at % 60:02d}" for name, at in zip(names, starts, strict=True)}


def from_days_down(
    frame: pd.DataFrame, clocks: dict[str, str], options: Options
) -> pd.DataFrame | None:
    """From a day a row, with the times of day across. None if the rows have no dates."""
    labels = frame.drop(columns=list(clocks))
    date = find_time_columns(labels, options) if labels.shape[1] else []
    if not date or (len(date) == 1 and are_years(labels[date[0]])):
        return None
    days = read_times(
        labels, date, Options(dayfirst=options.dayfirst, time_format=options.time_format)
    )
    if days.dtype.kind != "M":
        return None
    require_numbers(frame[list(clocks)])
    offsets = parse_times(pd.Series(list(clocks.values()), name="header"), time_format="clock")
    # A day that ends at 0:00, or starts at 6:00, runs into the next.
    offsets += pd.to_timedelta((offsets.diff() < pd.Timedelta(0)).cumsum(), "D")
    naming = None if options.id else naming_columns(labels, date)
    long = labels.drop(columns=[*date, *(naming or [])])
    if naming:
        long[ID] = joined_ids(labels[naming])
    rows = np.arange(len(frame)).repeat(len(clocks))
    long = long.iloc[rows].reset_index(drop=True)
    long.insert(0, TARGET, frame[list(clocks)].to_numpy(np.float64, na_value=np.nan).ravel())
    long[TIME] = days.array[rows] + np.tile(offsets, len(frame))
    long.attrs = {"time_format": "number"}
    return long


def _month_starts(years: pd.Series, months: pd.Series) -> pd.Series:
    return pd.to_datetime(pd.DataFrame({"year": years, "month": months, "day": 1}))
