"""Find which of a file's columns hold its time, and read them as one."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading import periods
from wavets.reading.options import Options
from wavets.reading.periods import HOUR_NAMES, YEAR_NAMES, are_years, as_weeks
from wavets.tables import frames
from wavets.tables.dates import (
    YEARS,
    compact_format,
    frequency_of,
    is_time_of_day,
    is_year,
    looks_like_time,
    parse_times,
)
from wavets.tables.frames import TIME, TIME_NAMES, as_list, find_column, plain_name

DATE_NAMES = TIME_NAMES[: TIME_NAMES.index("date") + 1]
TIME_WORD = re.compile(
    r"(?<![a-z])(date(time)?|datum|fecha|time(stamp)?|zeit|epoch|yyyy\w*)(?![a-z])"
)
PERIOD_NAME = re.compile(r"(time|ref|reference|fiscal|financial|calendar)_?(period|date|year)")
START_WORD = re.compile(r"start|begin|^time_period$|(?<![a-z])(from|von|début|desde)(?![a-z])")
HOUR_RANGE = re.compile(r"^(\d\d?)\s*[-\u2013]\s*\d\d?$")
TIME_OF_DAY = re.compile(r"\d\d?:\d\d[\d:.]*( ?[ap]m)?", re.I)
MIDNIGHT = re.compile(r"[0:.]+|12[0:.]+ ?am", re.I)
# Enough to outvote stray cells, and few enough to try on every column.
CELLS_TO_JUDGE = 50
# With fewer distinct values, and no telling name, a number may be a date by chance.
FEWEST_DISGUISED_DATES = 4
# Spreadsheets count days from 1899-12-30. These are the years 1968 to 2064.
SERIAL_DAYS = (25_000, 60_000)
COARSE = ("yearly", "quarterly", "monthly")


def find_time_columns(frame: pd.DataFrame, options: Options) -> list[str]:
    """One column, a date and a time of day, or a year, a month and so on. None numbers the rows."""
    if options.time is False:
        return []
    if isinstance(options.time, str) and options.time not in frame and TIME in frame:
        return [TIME]
    if options.time is not None and options.time is not True:
        return [frames.require_column(frame, str(name), "time") for name in as_list(options.time)]
    if "time_format" in frame.attrs and TIME in frame:  # the format itself gave the times
        return [TIME]
    dated = _dated_columns(frame)
    clocks = [name for name in dated if is_time_of_day(str(frame[name].dropna().iloc[0]))]
    dates = [name for name in dated if name not in clocks]
    usual = find_column(frame[dates], None, TIME_NAMES) or find_column(frame, None, DATE_NAMES)
    date = frames.match_column(frame, TIME) or usual or _only(dates)
    if date is None:
        weeks = [name for name in periods.week_columns(frame) if as_weeks(frame[name]) is not None]
        others = (
            weeks[:1]
            or periods.part_columns(frame)
            or clocks[:1]
            or _counting_column(frame.drop(columns=dated))
        )
        if weeks or (others and not _repeats(frame, others)):
            return others
        disguised = _disguised_dates(frame)
        date = find_column(frame[disguised], None, TIME_NAMES) or _only(disguised)
        if date is None:
            return others or _leading_years(frame)
    return [date, *_time_of_day_column(frame, date, clocks)]


def warn_of_unused_times(values: pd.DataFrame, used: list[str]) -> None:
    """A column that looks like dates is never left among the values in silence."""
    unused = _dated_columns(values) + _disguised_dates(values)
    if not used:
        unused += [name for name in values.columns if TIME_WORD.search(plain_name(name))]
    if unused:
        instead = f"The time is read from {listing(used)}" if used else "The rows are numbered"
        warn(
            f"{instead}, and {listing(dict.fromkeys(unused), 4)} may hold times but is kept as a "
            "value. The options time and time_format change that."
        )


def holds_times(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M" and bool(column.notna().any())
    known = np.flatnonzero(column.notna())
    stride = max(len(known) // CELLS_TO_JUDGE, 1)
    cells = [str(cell) for cell in column.array[known[::stride]]]
    times = sum(map(looks_like_time, cells))
    return times > 0 and times + sum(map(is_year, cells)) > len(cells) / 2


def has_whole_days(frame: pd.DataFrame) -> bool:
    """Whether it has dates, and no times of day."""
    dated = _dated_columns(frame) + _disguised_dates(frame)
    return bool(dated) and all(_are_whole_days(frame[name]) for name in dated)


def _dated_columns(frame: pd.DataFrame) -> list[str]:
    others = [name for name, dtype in frame.dtypes.items() if dtype.kind in "OM"]
    return [name for name in others if holds_times(frame[name])]


def _numbers_between(frame: pd.DataFrame, low: float, high: float) -> list[str]:
    """The columns whose first rows lie in a range: a quick sieve for a wide table."""
    names = [name for name, dtype in frame.dtypes.items() if dtype.kind in "iuf"]
    first = frame.head(CELLS_TO_JUDGE)[names].to_numpy(np.float64, na_value=np.nan)
    is_within = (np.fmin.reduce(first) >= low) & (np.fmax.reduce(first) <= high)
    return [name for name, fits in zip(names, is_within, strict=True) if fits]


def _disguised_dates(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers such as 20240131 and 2024.01."""
    found = []
    for name in _numbers_between(frame, YEARS[0], 10**14):
        numbers = frame[name].dropna().unique().astype(np.float64)
        is_named_so = TIME_WORD.search(plain_name(name)) is not None
        is_telling = is_named_so or len(numbers) >= FEWEST_DISGUISED_DATES
        if is_telling and (
            compact_format(np.asarray(numbers)) or periods.are_dotted_months(numbers)
        ):
            found.append(name)
    return found


def _only(dates: list[str]) -> str | None:
    """Of a start and an end, the start; and of a period and the day of the export, the period."""
    starts = [name for name in dates if START_WORD.search(plain_name(name))]
    if len(dates) == 2 and len(starts) == 1:
        return starts[0]
    if len(dates) > 1:
        raise WavetsError(f"{listing(dates)} all hold dates. Choose one with the option time.")
    return next(iter(dates), None)


def _repeats(frame: pd.DataFrame, names: list[str]) -> bool:
    """Whether a series has two rows that these columns do not tell apart."""
    id = frames.find_id(frame, None)
    return bool(frame.duplicated([id, *names] if id else names).any())


def _counting_column(frame: pd.DataFrame) -> list[str]:
    if name := find_column(frame, None, TIME_NAMES):
        return [name]
    names = [find_column(frame, None, YEAR_NAMES)]
    names += [name for name in frame.columns.tolist() if PERIOD_NAME.fullmatch(plain_name(name))]
    return [name for name in names if name and are_years(frame[name])][:1]


def _leading_years(frame: pd.DataFrame) -> list[str]:
    """The first column, whatever it is called, if it goes through the years in even steps."""
    name = frame.columns[0]
    if min(frame.shape[1] + 1, len(frame)) < 3 or not _numbers_between(frame[[name]], *YEARS):
        return []
    steps = frame[name].diff()[1:]
    if not steps.median() or not ((steps / steps.median() - 1).abs() < 0.4).mean() > 0.9:
        return []
    warn(f"Column {name!r} is read as years. If it is not the time, set the option time.")
    return [name]


def _time_of_day_column(frame: pd.DataFrame, date: str, clocks: list[str]) -> list[str]:
    if not _are_whole_days(frame[date]):
        return []
    if clocks:
        return [name for name in clocks[:1] if name != date]
    name = find_column(frame, None, (HOUR_NAMES[0], "time", *HOUR_NAMES[1:], "hhmm"))
    if name is None or name == date or _hours_in(frame[name]) is None:
        return []
    return [name] if _repeats(frame, [date]) else []


def _hours_in(column: pd.Series) -> pd.Series | None:
    """The hours since midnight, from numbers such as 9 or 0930, or ranges such as `09 - 10`."""
    numbers = column
    if not is_numeric_dtype(column):
        starts = column.astype(object).map(lambda cell: HOUR_RANGE.sub(r"\1", str(cell)))
        numbers = pd.to_numeric(starts, errors="coerce")
    known = numbers[column.notna()]
    if known.between(0, 24).all():
        return numbers
    if (known.between(0, 2400) & (known % 100 < 60) & (known % 1 == 0)).all() and known.max() > 99:
        return numbers // 100 + numbers % 100 / 60
    return None


def _are_whole_days(column: pd.Series) -> bool:
    distinct = pd.Series(column.unique()).dropna()
    if column.dtype.kind == "M":
        return bool((distinct == distinct.dt.normalize()).all())
    if is_numeric_dtype(column):
        spelling = compact_format(distinct.to_numpy(np.float64)) or ""
        return bool((distinct % 1 == 0).all()) and "%H" not in spelling
    clocks = (TIME_OF_DAY.search(str(cell)) for cell in distinct)
    return all(clock is None or MIDNIGHT.fullmatch(clock[0]) for clock in clocks)


def read_times(frame: pd.DataFrame, names: list[str], options: Options) -> pd.Series:
    """The time of each row, as it is written. It is missing where the file gives none."""
    first, time_format = frame[names[0]], options.time_format or frame.attrs.get("time_format")
    if len(names) > 1 and are_years(first):
        times = periods.from_parts(frame[names])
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
    coarser = periods.coarser_periods([str(cell) for cell in frame[name].dropna().unique()])
    return frame[~frame[name].isin(coarser)] if coarser else frame


def _time_of_day(column: pd.Series) -> pd.Series:
    hours = None if holds_times(column) else _hours_in(column)
    if hours is None and is_numeric_dtype(column):
        hours = column
    if hours is None:
        return parse_times(column, time_format="clock")
    return pd.to_timedelta(hours, "h").dt.round("us")


def _undisguised(column: pd.Series) -> tuple[pd.Series, str | None]:
    """A column of numbers, and the format in which they are dates, if they are."""
    known = np.asarray(column.dropna().unique(), np.float64)
    if periods.are_dotted_months(known):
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


def in_zone(times: pd.Series, series: pd.Series, options: Options, attrs: dict) -> pd.Series:
    """The times in the option `timezone`, where they were read unless the format has its own.

    Args:
        times: in the file's order.
        series: a number for each row's series.
        options: those of `read_table`.
        attrs: what the reader knows of the file.
    """
    is_epoch = (options.time_format or attrs.get("time_format", "")).startswith("epoch")
    zone, own_zone = str(options.timezone), "UTC" if is_epoch else attrs.get("zone")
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
