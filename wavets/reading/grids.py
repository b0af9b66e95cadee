"""Tables with the coarse part of the time down one side, and the fine part across the other."""

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.ids import joined_ids, naming_columns
from wavets.reading.options import Options
from wavets.reading.parts import YEAR_NAMES, are_years, month_of
from wavets.reading.periods import find_periods
from wavets.reading.time_columns import find_time_columns
from wavets.reading.timing import read_times
from wavets.reading.wide import require_numbers
from wavets.tables.dates import is_clock_time, is_year, parse_times
from wavets.tables.frames import ID, TARGET, TIME, find_column

FEWEST_TIMES_OF_DAY = 4


def month_columns(frame: pd.DataFrame) -> dict[str, int]:
    """Those called Jan to Dec, or 1 to 12 beside a column of years."""
    names = frame.columns.tolist()
    numbered = {name: int(name) for name in names if name.isdecimal()}
    if list(numbered.values()) == list(range(1, 13)) and find_column(frame, None, YEAR_NAMES):
        return numbered
    return {name: month for name in names if (month := month_of(name))}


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
    """Those called after times of day, if there are enough to be a day's readings."""
    periods = find_periods([name for name in frame.columns.tolist() if ":" in name])
    clocks = {name: period for name, period in periods.items() if is_clock_time(period)}
    return clocks if len(clocks) >= FEWEST_TIMES_OF_DAY else {}


def from_days_down(frame: pd.DataFrame, options: Options) -> pd.DataFrame | None:
    """From a day a row, with the times of day across. None if the rows have no dates."""
    clocks = clock_columns(frame)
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
