"""Tables with time across their columns, turned into a row for each time."""

import calendar
import itertools
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.options import LAYOUTS, Options
from wavets.tables.dates import looks_like_time, parse_times
from wavets.tables.frames import ID, TARGET, TIME, TIME_NAMES, find_column, require_column

MONTHS = {
    name.lower(): number
    for names in (calendar.month_abbr, calendar.month_name)
    for number, name in enumerate(names)
    if name
}
FEWEST_NUMBERED_STEPS = 24


def time_down_rows(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    months = {name: MONTHS[name.lower()] for name in frame.columns if name.lower() in MONTHS}
    layout = options.layout or (
        "months"
        if len(months) == 12
        else "rows"
        if _has_series_in_rows(frame, options)
        else "columns"
    )
    require_choice("layout", layout, LAYOUTS)
    if layout == "columns":
        return frame
    return _from_rows(frame, options) if layout == "rows" else _from_months(frame, months, options)


def _has_series_in_rows(frame: pd.DataFrame, options: Options) -> bool:
    """Names down the first column, and dates, years or counted steps across the header."""
    first, *steps = frame.columns
    if (
        options.time is not None
        or find_column(frame, None, TIME_NAMES)
        or len(steps) < 4
        or not frame[first].is_unique
    ):
        return False
    if all(map(looks_like_time, steps)):
        return True
    parts = [re.fullmatch(r"(\D*)(\d+)", name) for name in steps]
    if not all(parts) or looks_like_time(str(frame[first].iloc[0])):
        return False
    is_counted = all(
        a and b and a[1] == b[1] and int(b[2]) - int(a[2]) == 1
        for a, b in itertools.pairwise(parts)
    )
    is_named = not is_numeric_dtype(frame[first])
    return is_counted and is_named and (steps[0].isdecimal() or len(steps) >= FEWEST_NUMBERED_STEPS)


def _from_rows(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Empty cells after a series' last value only pad its row."""
    id = require_column(frame, options.id, "id") if options.id else frame.columns[0]
    cells = frame.drop(columns=id)
    if texts := [name for name in cells.columns if not is_numeric_dtype(cells[name])]:
        raise WavetsError(
            "With a series a row, every column but the id must hold numbers, and "
            f"{listing(texts)} do not."
        )
    times = pd.Series(np.arange(cells.shape[1]))
    if all(map(looks_like_time, cells.columns)):
        times = parse_times(
            pd.Series(cells.columns, name="header"), options.dayfirst, options.time_format
        )
    elif all(name.isdecimal() for name in cells.columns):
        times = pd.Series(cells.columns.astype(int))
    values = cells.to_numpy(float)
    series, step = np.nonzero(
        np.cumsum(~np.isnan(values)[:, ::-1], axis=1)[:, ::-1] | (np.arange(values.shape[1]) == 0)
    )
    long = pd.DataFrame(
        {ID: frame[id].array[series], TIME: times.array[step], TARGET: values[series, step]}
    )
    long.attrs["time_format"] = "number"
    return long


def _from_months(frame: pd.DataFrame, months: dict[str, int], options: Options) -> pd.DataFrame:
    year = find_column(frame, None, ("year",)) or frame.columns[0]
    if not months or not is_numeric_dtype(frame[year]):
        raise WavetsError(
            "The layout 'months' needs a column of years and columns called Jan to Dec."
        )
    kept = [
        year,
        *(
            name
            for name in frame.columns
            if name == options.id or (name not in months and frame[name].dtype.kind == "O")
        ),
    ]
    if others := [name for name in frame.columns if name not in kept and name not in months]:
        warn(f"Read a year a row. Left out the columns {listing(others)}, which are not months.")
    long = frame.melt(kept, list(months), TIME, TARGET)
    long[TIME] = pd.to_datetime(
        pd.DataFrame({"year": long.pop(year), "month": long[TIME].map(months), "day": 1})
    )
    return long
