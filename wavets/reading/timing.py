"""Find a file's time, which may be spread over several columns."""

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.options import Options
from wavets.reading.shapes import MONTHS
from wavets.tables.dates import is_clock_time, looks_like_time, parse_times
from wavets.tables.frames import (
    TIME,
    TIME_NAMES,
    find_column,
    match_column,
    plain_name,
    require_column,
)

PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mo", "mon"),
    "day": ("day", "dy", "dd"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute",),
    "second": ("second",),
}
# Spreadsheets count days from 1899-12-30. These are the years 1968 to 2064.
SERIAL_DAYS = (25_000, 60_000)


def time_columns(frame: pd.DataFrame, options: Options) -> list[str]:
    if options.time is False:
        return []
    if isinstance(options.time, str) and options.time not in frame and TIME in frame:
        return [TIME]
    if options.time is not None and options.time is not True:
        names = [options.time] if isinstance(options.time, str | int) else options.time
        return [require_column(frame, str(name), "time") for name in names]
    dated = [name for name in frame.columns if _holds_times(frame[name])]
    clocks = [name for name in dated if is_clock_time(str(frame[name].dropna().iloc[0]))]
    dates = [name for name in dated if name not in clocks]
    usual = find_column(frame[dates], None, TIME_NAMES) or find_column(frame, None, TIME_NAMES[:5])
    numbered = find_column(frame.drop(columns=dated), None, TIME_NAMES)
    if len(dates) > 1 and not usual:
        raise WavetsError(f"{listing(dates)} all hold dates. Choose one with the option time.")
    if date := match_column(frame, TIME) or usual or next(iter(dates), None):
        hour = next(filter(None, (match_column(frame, name) for name in ("hour", "time"))), None)
        within_day = clocks[:1] or [
            name
            for name in [hour]
            if name and is_numeric_dtype(frame[name]) and frame[name].between(0, 24).all()
        ]
        is_whole_days = ":" not in str(next(iter(frame[date].dropna()), "")).replace("00:00:00", "")
        return [
            date,
            *(
                name
                for name in within_day
                if name != date and is_whole_days and (clocks or not frame[date].is_unique)
            ),
        ]
    return _calendar_parts(frame) or clocks[:1] or ([numbered] if numbered else [])


def read_times(frame: pd.DataFrame, names: list[str], options: Options) -> pd.Series:
    first, time_format = frame[names[0]], options.time_format or frame.attrs.get("time_format")
    if len(names) > 1 and _are_years(first):
        times = _from_parts(frame[names])
    else:
        times = parse_times(first, options.dayfirst, time_format or _numeric_format(first))
        if len(names) > 2 or (len(names) == 2 and not is_datetime64_any_dtype(times)):
            raise WavetsError(
                f"The time columns {listing(names)} must be a date and a time of day, or a year, "
                "a month and so on."
            )
        if len(names) == 2:
            within = frame[names[1]]
            times = times + (
                pd.to_timedelta(within, "h")
                if is_numeric_dtype(within)
                else parse_times(within, time_format="clock")
            )
    return _in_zone(times, options.timezone).rename(" and ".join(names))


def _holds_times(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind == "M"
    sample = column[:50].dropna()
    return sum(looks_like_time(str(cell)) for cell in sample) > len(sample) / 2


def _are_years(column: pd.Series) -> bool:
    return is_numeric_dtype(column) and bool(
        column.dropna().between(1000, 2999).all() and (column.dropna() % 1 == 0).all()
    )


def _calendar_parts(frame: pd.DataFrame) -> list[str]:
    if frame.attrs.get("headerless") and frame.shape[1] > 2 and _are_years(frame.iloc[:, 0]):
        names = [frame.columns[0]]
        for name, (low, high) in zip(
            frame.columns[1:-1], ((1, 12), (1, 31), (0, 23)), strict=False
        ):
            if (
                frame[name].dtype.kind != "i"
                or not frame[name].between(low, high).all()
                or not frame.duplicated(names).any()
            ):
                break
            names.append(name)
        warn(
            f"The file has no header, and {listing(names)} are read as its date. The options "
            "names and time change that."
        )
        return names
    found = [
        next((name for name in frame.columns if plain_name(name) in usual), None)
        for usual in PARTS.values()
    ]
    found[1] = found[1] or match_column(frame, "quarter")
    names = [name for name in found[: [*found, None].index(None)] if name]
    return names if len(names) > 1 and _are_years(frame[names[0]]) else []


def _from_parts(columns: pd.DataFrame) -> pd.Series:
    parts: dict[str, pd.Series | int] = {"day": 1}
    for part, name in zip(PARTS, columns.columns, strict=False):
        column = columns[name]
        if not is_numeric_dtype(column):
            column = column.astype(object).map(
                lambda cell: MONTHS.get(str(cell).lower(), str(cell).lstrip("Qq"))
            )
        numbers = pd.to_numeric(column, errors="coerce")
        parts[part] = 3 * numbers - 2 if plain_name(name) == "quarter" else numbers
    times = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
    for row in np.flatnonzero(times.isna())[:1]:
        raise WavetsError(
            f"Data row {row + 1} has {columns.iloc[row].tolist()} in {listing(columns.columns)}, "
            "which is not a date."
        )
    return times


def _numeric_format(column: pd.Series) -> str | None:
    """Numbers that are dates in disguise."""
    known, name = column.dropna(), plain_name(str(column.name))
    if not is_numeric_dtype(column) or known.empty:
        return None
    for width, spelling in ((8, "%Y%m%d"), (6, "%Y%m"), (12, "%Y%m%d%H%M"), (14, "%Y%m%d%H%M%S")):
        if (
            known.between(17 * 10 ** (width - 2), 22 * 10 ** (width - 2)).all()
            and (known % 1 == 0).all()
        ):
            is_date = (
                pd.to_datetime(
                    pd.Series(known.unique()).astype("int64").astype(str),
                    format=spelling,
                    errors="coerce",
                )
                .notna()
                .all()
            )
            return spelling if is_date else None
    if not known.between(*SERIAL_DAYS).all():
        return None
    if "date" not in name:
        raise WavetsError(
            f"Column {column.name!r} has {known.iloc[0]}, which may be a spreadsheet's day number. "
            "Set the option time_format to 'excel' or to 'number'."
        )
    warn(
        f"Column {column.name!r} is read as a spreadsheet's day numbers. If it is not, set the "
        "option time_format to 'number'."
    )
    return "excel"


def _in_zone(times: pd.Series, zone: str | None) -> pd.Series:
    if zone is None:
        return times
    try:
        if times.dt.tz is not None:
            return times.dt.tz_convert(zone)
        # The hour that a clock change repeats is told apart by the order of the rows.
        is_newest_first = times.iloc[0] > times.iloc[-1]
        return (
            times[:: -1 if is_newest_first else 1]
            .dt.tz_localize(zone, ambiguous="infer")
            .sort_index()
        )
    except Exception as error:  # each time zone library has errors of its own
        raise WavetsError(f"The times do not fit the option timezone={zone!r}: {error}") from None
