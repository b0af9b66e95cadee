"""Tell which way time runs through a table, and give it a row for each time.

Time may run across the header, with a series a row. In a grid, its coarse part runs down one side
and its fine part across the other: years and months, or days and times of day.
"""

import dataclasses
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.ids import naming_columns, with_one_id
from wavets.reading.options import LAYOUTS, Options
from wavets.reading.periods import YEAR_NAMES, are_years, coarser_periods, find_periods, month_of
from wavets.reading.times import find_time_columns, has_whole_days, holds_times, read_times
from wavets.tables import frames
from wavets.tables.dates import YEARS, is_clock_time, is_year, parse_times
from wavets.tables.frames import ID, LABEL, TARGET, TIME, TIME_NAMES, find_column

ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\.")
# The length of the shortest series in the UCR archive.
SHORTEST_LABELLED_SERIES = 15
# Steps of one signal differ by no more than this many times the spread of a step across rows.
NEIGHBOURLY = 5
NUMBERED = re.compile(r"(\D*)(\d+)")
# V1 to V5 are five variables, but V1 to V700 are steps.
FEWEST_STEPS, FEWEST_NAMED_STEPS = 4, 24
MONTH_NUMBER, QUARTER = re.compile(r"(\d+)"), re.compile(r"(?:q|qtr|quarter) ?(\d+)", re.I)
HOUR_NUMBER = re.compile(r"(h|he|hh|hr|hour)[ _]?\d+", re.I)
# Readings every six hours; and those every 60, 30, 15, 10 and 5 minutes.
FEWEST_TIMES_OF_DAY, READINGS_A_DAY, MINUTES_A_DAY = 4, (24, 48, 96, 144, 288), 1440


def time_down_rows(frame: pd.DataFrame, options: Options, file_name: str) -> pd.DataFrame:
    names = options.ids
    if (
        len(names) == 1 and frames.match_column(frame, names[0]) is None
    ):  # a flag gives several as `a,b`
        names = names[0].split(",")
    frame, id = with_one_id(frame, names)
    options = dataclasses.replace(options, id=id)
    if frame.empty or ("time_format" in frame.attrs and options.layout is None):
        return frame
    if options.layout in (None, "days") and (days := _from_days(frame, options)) is not None:
        return days
    layout = options.layout or _find_layout(frame, options, file_name)
    require_choice("layout", layout, LAYOUTS)
    if layout == "months" and _has_months_down(frame):
        return _from_months_down(frame)
    if layout == "months":
        return _from_years_down(frame, options)
    if layout == "labelled_rows" or (layout == "rows" and _may_have_labels(frame, options)):
        return _from_labelled_rows(frame)
    return _from_rows(frame, options) if layout == "rows" else frame


def _from_days(frame: pd.DataFrame, options: Options) -> pd.DataFrame | None:
    """The table with a row for each time, if it has a day a row."""
    names, is_asked = frame.columns.tolist(), options.layout == "days"
    # Columns that are only numbered might be shops, too.
    numbered = _spread_over_a_day([name for name in names if name[-1:].isdecimal()])
    clocks = _clock_columns(names) or (numbered if is_asked else {})
    days = _from_days_down(frame, clocks, options) if clocks else None
    if is_asked and days is None:
        raise WavetsError(
            "The layout 'days' needs a column of dates, and columns that are called after "
            "times of day, or numbered up to 24, 48, 96, 144 or 288."
        )
    may_be_days = numbered and not clocks and options.time is None
    if may_be_days and has_whole_days(frame.drop(columns=list(numbered))):
        warn(
            f"Its {len(numbered)} numbered columns are read as variables. If they are the times "
            "of each row's day, set the option layout to 'days'."
        )
    return days


def _find_layout(frame: pd.DataFrame, options: Options, file_name: str) -> str:
    if _has_years_down(frame):
        return "months"
    if options.time is not None:
        return "columns"
    if _has_months_down(frame):
        return "months"
    is_archive = ARCHIVE_NAME.search(file_name) is not None
    if not _may_have_labels(frame, options, may_be_unique=is_archive):
        return "rows" if _has_series_in_rows(frame) else "columns"
    if not is_archive and frame.shape[1] <= len(frame):
        raise WavetsError(
            "It has no header, and each row may be a label and then a series. If so, set the "
            "option layout to 'labelled_rows'. If each row is a time, set it to 'columns'."
        )
    warn("Each row is read as a label and then a series. The option layout changes that.")
    return "labelled_rows"


def _may_have_labels(frame: pd.DataFrame, options: Options, may_be_unique: bool = False) -> bool:
    """Whether it has no header, a class at the start of each row, and then one long signal."""
    is_long = frame.shape[1] > SHORTEST_LABELLED_SERIES
    if not (frame.attrs.get("headerless") and is_long) or options.id:
        return False
    first, rest = frame.iloc[:, 0], frame.iloc[:1000, 1:]
    if not all(map(is_numeric_dtype, rest.dtypes)) or holds_times(first):
        return False
    if is_numeric_dtype(first) and ((first % 1 != 0).any() or first.min() >= YEARS[0]):
        return False
    if may_be_unique:
        return True
    if not 1 < first.nunique() < len(first):
        return False
    values = pd.DataFrame(rest.to_numpy(np.float64))
    return bool(values.diff(axis=1).abs().mean().median() <= NEIGHBOURLY * values.std().median())


def _has_series_in_rows(frame: pd.DataFrame) -> bool:
    """Labels down the first columns, and periods or counted steps across the header."""
    time = find_column(frame, None, TIME_NAMES)
    if time and (is_numeric_dtype(frame[time]) or holds_times(frame[time])):
        return False
    if holds_times(frame.iloc[:, 0]):
        return False
    names = frame.columns.tolist()
    if _periods(names):
        return True
    steps = _counted_steps(names[1:])
    labels = frame[names[: len(names) - len(steps)]]
    if len(steps) < FEWEST_STEPS or any(map(is_numeric_dtype, labels.dtypes)):
        return False
    is_long = steps[0].isdecimal() or len(steps) >= FEWEST_NAMED_STEPS
    return is_long and not labels.duplicated().any()


def _from_rows(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A row for each time. Labels that are not needed for the id become static columns."""
    id = frames.require_column(frame, options.ids[0], "id") if options.id else None
    names = [name for name in frame.columns.tolist() if name != id]
    if periods := _periods(names):
        labels = _labels_around(names, periods)
        coarser = coarser_periods(list(periods.values()))
        periods = {name: period for name, period in periods.items() if period not in coarser}
        steps, times = list(periods), _times(list(periods.values()), options)
    else:
        labels = _leading_labels(frame[names], needs_one=id is None)
        steps = names[len(labels) :]
        times = pd.Series(np.arange(len(steps)))
        if all(name.isdecimal() for name in steps):
            times = pd.Series([int(name) for name in steps])
    naming = [id] if id else naming_columns(frame[labels], [])
    if id and not frame[id].is_unique:
        raise WavetsError(
            f"Each row is a series, but {id!r} is the same in some rows. Without the option id, "
            "several columns make the id."
        )
    if not naming:
        warn("No column tells the rows apart, so their series are numbered from 0.")
    statics = frame[[name for name in labels if name not in (naming or [])]]
    return _lengthen(
        frame[steps], times, frames.joined_ids(frame[naming]) if naming else None, statics
    )


def _from_labelled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """From rows that hold a class and then a series, as in the UCR archive."""
    labels = frame.iloc[:, 0].rename(LABEL)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    steps = frame.iloc[:, 1:]
    return _lengthen(steps, pd.Series(np.arange(steps.shape[1])), None, labels.to_frame())


def _require_numbers(cells: pd.DataFrame) -> None:
    if texts := [name for name, dtype in cells.dtypes.items() if not is_numeric_dtype(dtype)]:
        raise WavetsError(
            f"With time across the columns, they must hold numbers, and {listing(texts)} do not. "
            "Add any marks for a missing value to the option na_values, or set the option layout "
            "to 'columns'."
        )


def _periods(names: list[str]) -> dict[str, str]:
    """X1 to X3000 are steps, though some of them look like years."""
    periods = find_periods(names)
    return periods if all(name in periods for name in _counted_steps(names)[:-1]) else {}


def _counted_steps(names: list[str]) -> list[str]:
    """The names at the end that count up, such as d_1, d_2, d_3."""
    last = NUMBERED.fullmatch(names[-1]) if names else None
    count = 0
    while last and count < len(names):
        match = NUMBERED.fullmatch(names[-1 - count])
        if not match or match[1] != last[1] or int(match[2]) != int(last[2]) - count:
            break
        count += 1
    return names[len(names) - count :]


def _labels_around(names: list[str], periods: dict[str, str]) -> list[str]:
    places = [place for place, name in enumerate(names) if name in periods]
    if between := [name for name in names[places[0] : places[-1]] if name not in periods]:
        warn(f"Left out the columns {listing(between, 4)}, which stand among the periods.")
    return names[: places[0]] + names[places[-1] + 1 :]


def _leading_labels(frame: pd.DataFrame, needs_one: bool) -> list[str]:
    """The columns of text before the first of numbers, or else a first column of codes."""
    is_number = [is_numeric_dtype(dtype) for dtype in frame.dtypes]
    count = is_number.index(True) if any(is_number) else 0
    is_value = frame.attrs.get("headerless") and frame.dtypes.iloc[0].kind == "f"
    if count == 0 and needs_one and not is_value:
        count = 1
    return frame.columns[:count].tolist()


def _times(periods: list[str], options: Options) -> pd.Series:
    if all(map(is_year, periods)):
        return pd.Series([int(period) for period in periods])
    return parse_times(pd.Series(periods, name="header"), options.dayfirst, options.time_format)


def _lengthen(
    cells: pd.DataFrame, times: pd.Series, ids: pd.Series | None, statics: pd.DataFrame
) -> pd.DataFrame:
    """Empty cells after a series' last value only pad its row."""
    _require_numbers(cells)
    if clashes := [name for name in (ID, TIME, TARGET) if name in statics]:
        raise WavetsError(f"The label {listing(clashes)} needs another name: set the option names.")
    order = np.argsort(times.to_numpy(), kind="stable")
    values = cells.to_numpy(np.float64, na_value=np.nan)[:, order]
    is_kept = np.logical_or.accumulate(~np.isnan(values)[:, ::-1], axis=1)[:, ::-1]
    is_kept[:, 0] = True
    series, step = np.nonzero(is_kept)
    long = pd.DataFrame(
        {
            ID: series if ids is None else ids.array[series],
            TIME: times.array[order[step]],
            TARGET: values[series, step],
            **{name: column.array[series] for name, column in statics.items()},
        }
    )
    long.attrs = {"time_format": "number", "numbered_series": ids is None}
    return long


def _month_columns(frame: pd.DataFrame) -> dict[str, int]:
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


def _has_years_down(frame: pd.DataFrame) -> bool:
    months = _month_columns(frame)
    if len(set(months.values())) == 12:
        return True
    # The answers to a survey are Q1 to Q4 too, but many people give them in one year.
    if len(months) != 4 or not all(map(QUARTER.fullmatch, months)):
        return False
    return bool(frame[find_column(frame, None, YEAR_NAMES)].is_unique)


def _from_years_down(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """From a year a row, with the months across."""
    year, months = find_column(frame, None, YEAR_NAMES) or frame.columns[0], _month_columns(frame)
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


def _has_months_down(frame: pd.DataFrame) -> bool:
    first = frame.iloc[:, 0]
    if first.dtype.kind != "O" or len(frame) != 12:
        return False
    years = find_periods(frame.columns[1:].tolist())
    has_years = bool(years) and all(map(is_year, years.values()))
    return has_years and {month_of(cell) for cell in first} == set(range(1, 13))


def _from_months_down(frame: pd.DataFrame) -> pd.DataFrame:
    """From a month a row, with the years across."""
    month, years = frame.columns[0], find_periods(frame.columns[1:].tolist())
    if others := [name for name in frame.columns[1:] if name not in years]:
        warn(f"Read a month a row. Left out the columns {listing(others)}, which are not years.")
    _require_numbers(frame[list(years)])
    long = frame.melt([month], list(years), TIME, TARGET)
    months = long.pop(month).astype(object).map(month_of)
    long[TIME] = _month_starts(long[TIME].map(years).astype(int), months)
    return long


def _clock_columns(names: list[str]) -> dict[str, str]:
    """The time of day of each column that is called 0:30, say, or H1 to H24."""
    periods = find_periods([name for name in names if ":" in name])
    clocks = {name: period for name, period in periods.items() if is_clock_time(period)}
    if len(clocks) >= FEWEST_TIMES_OF_DAY:
        return clocks
    return _spread_over_a_day([name for name in names if HOUR_NUMBER.fullmatch(name)])


def _spread_over_a_day(names: list[str]) -> dict[str, str]:
    if len(names) not in READINGS_A_DAY or _counted_steps(names) != names:
        return {}
    starts = range(0, MINUTES_A_DAY, MINUTES_A_DAY // len(names))
    return {name: f"{at // 60}:{at % 60:02d}" for name, at in zip(names, starts, strict=True)}


def _from_days_down(
    frame: pd.DataFrame, clocks: dict[str, str], options: Options
) -> pd.DataFrame | None:
    """From a day a row, with the times of day across. None if the rows have no dates."""
    labels = frame.drop(columns=list(clocks))
    date = find_time_columns(labels, options) if labels.shape[1] else []
    if not date or (len(date) == 1 and are_years(labels[date[0]])):
        return None
    days = read_times(labels, date, options)
    if days.dtype.kind != "M":
        return None
    _require_numbers(frame[list(clocks)])
    offsets = parse_times(pd.Series(list(clocks.values()), name="header"), time_format="clock")
    # A day that ends at 0:00, or starts at 6:00, runs into the next.
    offsets += pd.to_timedelta((offsets.diff() < pd.Timedelta(0)).cumsum(), "D")
    naming = None if options.id else naming_columns(labels, date)
    long = labels.drop(columns=[*date, *(naming or [])])
    if naming:
        long[ID] = frames.joined_ids(labels[naming])
    rows = np.arange(len(frame)).repeat(len(clocks))
    long = long.iloc[rows].reset_index(drop=True)
    long.insert(0, TARGET, frame[list(clocks)].to_numpy(np.float64, na_value=np.nan).ravel())
    long[TIME] = days.array[rows] + np.tile(offsets, len(frame))
    long.attrs = {"time_format": "number"}
    return long


def _month_starts(years: pd.Series, months: pd.Series) -> pd.Series:
    return pd.to_datetime(pd.DataFrame({"year": years, "month": months, "day": 1}))
