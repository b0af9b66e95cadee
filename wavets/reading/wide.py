"""Tables with a series on each row, and its times across the header."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.ids import naming_columns
from wavets.reading.options import Options
from wavets.reading.periods import coarser_periods, find_periods
from wavets.reading.time_columns import holds_times
from wavets.tables.dates import is_year, parse_times
from wavets.tables.frames import (
    ID,
    LABEL,
    TARGET,
    TIME,
    TIME_NAMES,
    find_column,
    joined_ids,
    require_column,
)

NUMBERED = re.compile(r"(\D*)(\d+)")
# V1 to V5 are five variables, but V1 to V700 are steps.
FEWEST_STEPS, FEWEST_NAMED_STEPS = 4, 24


def has_series_in_rows(frame: pd.DataFrame) -> bool:
    """Labels down the first columns, and periods or counted steps across the header."""
    time = find_column(frame, None, TIME_NAMES)
    if time and (is_numeric_dtype(frame[time]) or holds_times(frame[time])):
        return False
    if holds_times(frame.iloc[:, 0]):
        return False
    names = frame.columns.tolist()
    if _periods(names):
        return True
    steps = counted_steps(names[1:])
    labels = frame[names[: len(names) - len(steps)]]
    if len(steps) < FEWEST_STEPS or any(map(is_numeric_dtype, labels.dtypes)):
        return False
    is_long = steps[0].isdecimal() or len(steps) >= FEWEST_NAMED_STEPS
    return is_long and not labels.duplicated().any()


def from_rows(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """A row for each time. Labels that are not needed for the id become static columns."""
    id = require_column(frame, options.ids[0], "id") if options.id else None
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
    return _lengthen(frame[steps], times, joined_ids(frame[naming]) if naming else None, statics)


def from_labelled_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """From rows that hold a class and then a series, as in the UCR archive."""
    labels = frame.iloc[:, 0].rename(LABEL)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        labels = labels.astype(np.int64)
    steps = frame.iloc[:, 1:]
    return _lengthen(steps, pd.Series(np.arange(steps.shape[1])), None, labels.to_frame())


def require_numbers(cells: pd.DataFrame) -> None:
    if texts := [name for name, dtype in cells.dtypes.items() if not is_numeric_dtype(dtype)]:
        raise WavetsError(
            f"With time across the columns, they must hold numbers, and {listing(texts)} do not. "
            "Add any marks for a missing value to the option na_values, or set the option layout "
            "to 'columns'."
        )


def _periods(names: list[str]) -> dict[str, str]:
    """X1 to X3000 are steps, though some of them look like years."""
    periods = find_periods(names)
    return periods if all(name in periods for name in counted_steps(names)[:-1]) else {}


def counted_steps(names: list[str]) -> list[str]:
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
    require_numbers(cells)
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
