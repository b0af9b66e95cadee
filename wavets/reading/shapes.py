"""Tell which way time runs through a table, and give it a row for each time."""

import dataclasses
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, require_choice, warn
from wavets.reading import grids, wide
from wavets.reading.ids import with_joined_id
from wavets.reading.options import LAYOUTS, Options
from wavets.reading.time_columns import has_whole_days, holds_times
from wavets.tables.dates import YEARS
from wavets.tables.frames import ID, match_column

ARCHIVE_NAME = re.compile(r"_(TRAIN|TEST)\.")
# The length of the shortest series in the UCR archive.
SHORTEST_LABELLED_SERIES = 15
# Steps of one signal differ by no more than this many times the spread of a step across rows.
NEIGHBOURLY = 5


def time_down_rows(frame: pd.DataFrame, options: Options, file_name: str) -> pd.DataFrame:
    frame, options = _with_one_id(frame, options)
    if frame.empty or ("time_format" in frame.attrs and options.layout is None):
        return frame
    if options.layout in (None, "days") and (days := _from_days(frame, options)) is not None:
        return days
    layout = options.layout or _find_layout(frame, options, file_name)
    require_choice("layout", layout, LAYOUTS)
    if layout == "months" and grids.has_months_down(frame):
        return grids.from_months_down(frame)
    if layout == "months":
        return grids.from_years_down(frame, options)
    if layout == "labelled_rows" or (layout == "rows" and _may_have_labels(frame, options)):
        return wide.from_labelled_rows(frame)
    return wide.from_rows(frame, options) if layout == "rows" else frame


def _with_one_id(frame: pd.DataFrame, options: Options) -> tuple[pd.DataFrame, Options]:
    """A flag gives several names as `a,b`."""
    names = options.ids
    if len(names) == 1 and match_column(frame, names[0]) is None:
        names = names[0].split(",")
    if len(names) > 1:
        frame, names = with_joined_id(frame, names), [ID]
    return frame, dataclasses.replace(options, id=next(iter(names), None))


def _from_days(frame: pd.DataFrame, options: Options) -> pd.DataFrame | None:
    """The table with a row for each time, if it has a day a row."""
    clocks, numbered = grids.clock_columns(frame), grids.numbered_clock_columns(frame)
    if options.layout == "days":
        days = (
            grids.from_days_down(frame, clocks or numbered, options) if clocks or numbered else None
        )
        if days is None:
            raise WavetsError(
                "The layout 'days' needs a column of dates, and columns that are called after "
                "times of day, or numbered up to 24, 48, 96, 144 or 288."
            )
        return days
    if clocks:
        return grids.from_days_down(frame, clocks, options)
    if numbered and options.time is None and has_whole_days(frame.drop(columns=list(numbered))):
        warn(
            f"Its {len(numbered)} numbered columns are read as variables. If they are the times "
            "of each row's day, set the option layout to 'days'."
        )
    return None


def _find_layout(frame: pd.DataFrame, options: Options, file_name: str) -> str:
    if grids.has_years_down(frame):
        return "months"
    if options.time is not None:
        return "columns"
    if grids.has_months_down(frame):
        return "months"
    is_archive = ARCHIVE_NAME.search(file_name) is not None
    if not _may_have_labels(frame, options, may_be_unique=is_archive):
        return "rows" if wide.has_series_in_rows(frame) else "columns"
    if not is_archive and frame.shape[1] <= len(frame):
        raise WavetsError(
            "It has no header, and each row may be a label and then a series. If so, set the "
            "option layout to 'labelled_rows'. If each row is a time, set it to 'columns'."
        )
    warn("Each row is read as a label and then a series. The option layout changes that.")
    return "labelled_rows"


def _may_have_labels(frame: pd.DataFrame, options: Options, may_be_unique: bool = False) -> bool:
    """Whether it has no header, a class at the start of each row, and then one long signal."""
    if (
        not frame.attrs.get("headerless")
        or options.id
        or frame.shape[1] <= SHORTEST_LABELLED_SERIES
    ):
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
