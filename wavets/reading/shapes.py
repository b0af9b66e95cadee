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
from wavets.reading.options import LAYOUTS, Options
from wavets.reading.times import (
    YEAR_NAMES,
    are_years,
    coarser_periods,
    find_periods,
    find_time_columns,
    has_whole_days,
    holds_times,
    month_of,
    read_times,
)
from wavets.tables import frames
from wavets.tables.dates import YEARS, is_clock_time, is_year, parse_times
from wavets.tables.frames import ID, ID_NAMES, LABEL, TARGET, TIME, TIME_NAMES, find_column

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
    if len(names) == 1 and frames.match_column(frame, names[0]) is None:
        names = names[0].split(",")  # a flag gives several as `a,b`
    frame, id = with_one_id(frame, names)
    options = dataclasses.replace(options, id=id)
    if frame.empty or ("time_format" in frame.attrs and options.layout is None):
        return frame
    if options.layout in (None, "days") and (days := _from_days(frame, options)) is not None:
        return days
    layout = options.layout or _find_layout(frame, options, file_name)
    require_choice("layout", layout, LAYOUTS)
    if layout == "months":
        return _from_months(frame, options)
    if layout == "labelled_rows" or (layout == "rows" and _may_have_labels(frame, options)):
        labels, steps = frame.iloc[:, 0].rename(LABEL), frame.iloc[:, 1:]
        if labels.dtype.kind == "f" and (labels % 1 == 0).all():
            labels = labels.astype(np.int64)
        return _lengthen(steps, pd.Series(np.arange(steps.shape[1])), None, labels.to_frame())
    return _from_rows(frame, options) if layout == "rows" else frame


def _find_layout(frame: pd.DataFrame, options: Options, file_name: str) -> str:
    months, year = _month_columns(frame), find_column(frame, None, YEAR_NAMES)
    # The answers to a survey are Q1 to Q4 too, but many people give them in one year.
    has_quarters = len(months) == 4 and all(map(QUARTER.fullmatch, months))
    if len(set(months.values())) == 12 or (has_quarters and frame[year].is_unique):
        return "months"
    if options.time is not None:
        return "columns"
    if _has_months_down(frame):
        return "months"
    is_archive = ARCHIVE_NAME.search(file_name) is not None
    if _may_have_labels(frame, options, may_be_unique=is_archive):
        if not is_archive and frame.shape[1] <= len(frame):
            raise WavetsError(
                "It has no header, and each row may be a label and then a series. If so, set the "
                "option layout to 'labelled_rows'. If each row is a time, set it to 'columns'."
            )
        warn("Each row is read as a label and then a series. The option layout changes that.")
        return "labelled_rows"
    time, names = find_column(frame, None, TIME_NAMES), frame.columns.tolist()
    has_time = time and (is_numeric_dtype(frame[time]) or holds_times(frame[time]))
    if has_time or holds_times(frame.iloc[:, 0]):
        return "columns"
    if _periods(names):
        return "rows"
    steps = _counted_steps(names[1:])
    labels = frame[names[: len(names) - len(steps)]]
    if len(steps) < FEWEST_STEPS or any(map(is_numeric_dtype, labels.dtypes)):
        return "columns"
    is_long = steps[0].isdecimal() or len(steps) >= FEWEST_NAMED_STEPS
    return "rows" if is_long and not labels.duplicated().any() else "columns"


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


def _from_rows(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A row for each time. Labels that are not needed for the id become static columns."""
    id = frames.require_column(frame, options.ids[0], "id") if options.id else None
    names = [name for name in frame.columns.tolist() if name != id]
    if periods := _periods(names):
        first, *_, last = (place for place, name in enumerate(names) if name in periods)
        if between := [name for name in names[first:last] if name not in periods]:
            warn(f"Left out the columns {listing(between, 4)}, which stand among the periods.")
        labels, coarser = names[:first] + names[last + 1 :], coarser_periods([*periods.values()])
        steps = [name for name, period in periods.items() if period not in coarser]
        times = pd.Series([periods[name] for name in steps], name="header")
        if all(map(is_year, times)):
            times = times.astype(np.int64)
        else:
            times = parse_times(times, options.dayfirst, options.time_format)
    else:  # the labels are the text before the first numbers, or else a first column of codes
        count = int(np.argmax(list(map(is_numeric_dtype, frame[names].dtypes))))
        is_value = frame.attrs.get("headerless") and frame[names[0]].dtype.kind == "f"
        count = count or int(id is None and not is_value)
        labels, steps = names[:count], names[count:]
        times = pd.Series(map(int, steps) if all(map(str.isdecimal, steps)) else range(len(steps)))
    naming = [id] if id else _naming_columns(frame[labels], [])
    if id and not frame[id].is_unique:
        raise WavetsError(
            f"Each row is a series, but {id!r} is the same in some rows. Without the option id, "
            "several columns make the id."
        )
    if not naming:
        warn("No column tells the rows apart, so their series are numbered from 0.")
    statics = frame[[name for name in labels if name not in (naming or [])]]
    ids = frames.joined_ids(frame[naming]) if naming else None
    return _lengthen(frame[steps], times, ids, statics)


def with_one_id(frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, str | None]:
    """The frame and its id's name. Several columns make `unique_id`, and stay as static ones."""
    if len(names) < 2:
        return frame, next(iter(names), None)
    names = [frames.require_column(frame, name, "id") for name in names]
    joined = frame.drop(columns=ID, errors="ignore") if ID in names else frame.copy(deep=False)
    if ID in joined:
        raise WavetsError(f"The column {ID!r} is no part of the id, so it needs another name.")
    joined.insert(0, ID, frames.joined_ids(frame[names]))
    return joined, ID


def _naming_columns(labels: pd.DataFrame, beside: list[str]) -> list[str] | None:
    """The fewest labels that make every row differ, with the columns `beside`, if any do."""

    def suffice(names: list[str]) -> bool:
        return bool(beside + names) and not labels.duplicated(beside + names).any()

    if suffice([]):
        return []
    free = [name for name in labels.columns if name not in beside]
    texts = [name for name in free if labels[name].dtype.kind == "O"]
    codes = [name for name in free if labels[name].dtype.kind in "iu"]
    usual = find_column(labels, None, ID_NAMES)
    for name in [*([usual] if usual else []), *texts]:
        if labels[name].notna().all() and suffice([name]):
            return [name]
    names = texts if suffice(texts) else [name for name in free if name in texts + codes]
    if not suffice(names):
        return None
    for name in names[::-1]:
        fewer = [other for other in names if other != name]
        if suffice(fewer) and labels[fewer].notna().any(axis=1).all():
            names = fewer
    return names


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
    keys = {ID: series if ids is None else ids.array[series], TIME: times.array[order[step]]}
    labels = {name: column.array[series] for name, column in statics.items()}
    long = pd.DataFrame(keys | {TARGET: values[series, step]} | labels)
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


def _from_months(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """From a year a row, with the months across, or the other way round."""
    if _has_months_down(frame):
        years = find_periods(frame.columns[1:].tolist())
        if left := [name for name in frame.columns[1:] if name not in years]:
            warn(f"Read a month a row. Left out the columns {listing(left)}, which are not years.")
        _require_numbers(cells := frame[list(years)])
        turned = pd.DataFrame(cells.to_numpy().T, columns=frame.iloc[:, 0].tolist())
        frame = turned.assign(year=list(map(int, years.values())))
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
    long[TIME] = pd.to_datetime({"year": long.pop(year), "month": long[TIME].map(months), "day": 1})
    return long


def _has_months_down(frame: pd.DataFrame) -> bool:
    first = frame.iloc[:, 0]
    if first.dtype.kind != "O" or len(frame) != 12:
        return False
    years = find_periods(frame.columns[1:].tolist())
    has_years = bool(years) and all(map(is_year, years.values()))
    return has_years and {month_of(cell) for cell in first} == set(range(1, 13))


def _spread_over_a_day(names: list[str]) -> dict[str, str]:
    if len(names) not in READINGS_A_DAY or _counted_steps(names) != names:
        return {}
    starts = range(0, MINUTES_A_DAY, MINUTES_A_DAY // len(names))
    return {name: f"{at // 60}:{at % 60:02d}" for name, at in zip(names, starts, strict=True)}


def _from_days(frame: pd.DataFrame, options: Options) -> pd.DataFrame | None:
    """From a day a row, with 0:30, say, or H1 to H24 across. None for any other table."""
    names, is_asked = frame.columns.tolist(), options.layout == "days"
    periods = find_periods([name for name in names if ":" in name])
    clocks = {name: period for name, period in periods.items() if is_clock_time(period)}
    if len(clocks) < FEWEST_TIMES_OF_DAY:
        clocks = _spread_over_a_day([name for name in names if HOUR_NUMBER.fullmatch(name)])
    # Columns that are only numbered might be shops, too.
    numbered = {} if clocks else _spread_over_a_day([x for x in names if x[-1:].isdecimal()])
    if is_asked:
        clocks |= numbered
    elif numbered and options.time is None and has_whole_days(frame.drop(columns=list(numbered))):
        warn(
            f"Its {len(numbered)} numbered columns are read as variables. If they are the times "
            "of each row's day, set the option layout to 'days'."
        )
    labels = frame.drop(columns=list(clocks)) if clocks else frame.iloc[:, :0]
    date = find_time_columns(labels, options) if labels.shape[1] else []
    is_dated = date and not (len(date) == 1 and are_years(labels[date[0]]))
    if not is_dated or (days := read_times(labels, date, options)).dtype.kind != "M":
        if is_asked:
            raise WavetsError(
                "The layout 'days' needs a column of dates, and columns that are called after "
                "times of day, or numbered up to 24, 48, 96, 144 or 288."
            )
        return None
    _require_numbers(frame[list(clocks)])
    offsets = parse_times(pd.Series(list(clocks.values()), name="header"), time_format="clock")
    # A day that ends at 0:00, or starts at 6:00, runs into the next.
    offsets += pd.to_timedelta((offsets.diff() < pd.Timedelta(0)).cumsum(), "D")
    naming = None if options.id else _naming_columns(labels, date)
    long = labels.drop(columns=[*date, *(naming or [])])
    if naming:
        long[ID] = frames.joined_ids(labels[naming])
    rows = np.arange(len(frame)).repeat(len(clocks))
    long = long.iloc[rows].reset_index(drop=True)
    long.insert(0, TARGET, frame[list(clocks)].to_numpy(np.float64, na_value=np.nan).ravel())
    long[TIME] = days.array[rows] + np.tile(offsets, len(frame))
    long.attrs = {"time_format": "number"}
    return long
