"""A file's time columns as one column of times."""

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.options import Options
from wavets.reading.parts import are_years, as_weeks, from_parts
from wavets.reading.periods import are_dotted_months, coarser_periods
from wavets.reading.time_columns import holds_times, hours_in
from wavets.tables.dates import compact_format, frequency_of, parse_times
from wavets.tables.frames import plain_name

# Spreadsheets count days from 1899-12-30. These are the years 1968 to 2064.
SERIAL_DAYS = (25_000, 60_000)
COARSE = ("yearly", "quarterly", "monthly")


def read_times(frame: pd.DataFrame, names: list[str], options: Options) -> pd.Series:
    """The time of each row, as it is written. It is missing where the file gives none."""
    first, time_format = frame[names[0]], options.time_format or frame.attrs.get("time_format")
    if len(names) > 1 and are_years(first):
        times = from_parts(frame[names])
    else:
        if time_format is None and (weeks := as_weeks(first)) is not None:
            first = weeks
        elif time_format is None and is_numeric_dtype(first):
            first, time_format = _undisguised(first)
        times = parse_times(first, options.dayfirst, time_format)
        if len(names) > 2 or (len(names) == 2 and not is_datetime64_any_dtype(times)):
            raise WavetsError(
                f"The time columns {listing(names)} must be a date and a time of day, or a year, "
                "a month and so on."
            )
        if len(names) == 2:
            times = times + _time_of_day(frame[names[1]])
    return times.rename(" and ".join(names))


def finest_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Without the rows of years and quarters that some publishers stack above those of months."""
    if frame[name].dtype.kind != "O":
        return frame
    ends = frame[name].dropna().iloc[[0, -1]] if frame[name].notna().any() else []
    if not any(frequency_of(str(cell)) in COARSE for cell in ends):
        return frame
    coarser = coarser_periods([str(cell) for cell in frame[name].dropna().unique()])
    return frame[~frame[name].isin(coarser)].reset_index(drop=True) if coarser else frame


def _time_of_day(column: pd.Series) -> pd.Series:
    hours = None if holds_times(column) else hours_in(column)
    if hours is None and is_numeric_dtype(column):
        hours = column
    if hours is None:
        return parse_times(column, time_format="clock")
    return pd.to_timedelta(hours, "h").dt.round("us")


def _undisguised(column: pd.Series) -> tuple[pd.Series, str | None]:
    """A column of numbers, and the format in which they are dates, if they are."""
    known = np.asarray(column.dropna().unique(), np.float64)
    if are_dotted_months(known):
        return (column * 100).round(), "%Y%m"
    if spelling := compact_format(known):
        return column, spelling
    if not len(known) or known.min() < SERIAL_DAYS[0] or known.max() > SERIAL_DAYS[1]:
        return column, None
    if "date" not in plain_name(str(column.name)):
        raise WavetsError(
            f"Column {column.name!r} has {column.dropna().iloc[0]}, which may be a spreadsheet's "
            "day number. Set the option time_format to 'excel' or to 'number'."
        )
    warn(
        f"Column {column.name!r} is read as a spreadsheet's day numbers. If it is not, set the "
        "option time_format to 'number'."
    )
    return column, "excel"


def in_zone(times: pd.Series, zone: str, own_zone: str | None, series: pd.Series) -> pd.Series:
    """The times in `zone`, where they were read unless the file's format fixes `own_zone`.

    Args:
        times: in the file's order.
        zone: the option `timezone`.
        own_zone: that of the format, such as UTC for seconds since 1970.
        series: a number for each row's series.
    """
    try:
        if times.dt.tz is None and own_zone is None:
            return times.dt.tz_localize(zone, ambiguous=_is_summer_time(times, zone, series))
        return (times if times.dt.tz else times.dt.tz_localize(own_zone)).dt.tz_convert(zone)
    except Exception as error:  # each time zone library has errors of its own
        raise WavetsError(f"The times do not fit the option timezone={zone!r}: {error}") from None


def _is_summer_time(times: pd.Series, zone: str, series: pd.Series) -> np.ndarray:
    """The hour that the clocks repeat in autumn is told apart by the order of each series' rows."""
    is_summer = pd.Series(True, times.index)
    is_twice = times.dt.tz_localize(zone, ambiguous="NaT").isna() & times.notna()
    by_series = times.groupby(series)
    is_falling = by_series.transform("first") > by_series.transform("last")
    is_in_doubt = False
    for _, hour in times[is_twice].groupby([series, times.dt.normalize()]):
        hour = hour[::-1] if is_falling[hour.index[0]] else hour
        is_again = (
            hour.duplicated() if hour.is_monotonic_increasing else (hour < hour.cummax()).cummax()
        )
        is_summer[hour.index] = ~is_again
        is_in_doubt |= not is_again.any()
    if is_in_doubt:
        warn("An hour that the clocks repeat comes only once, and is read as summer time.")
    return is_summer.to_numpy()
