"""Columns of text as time stamps. Day-first or month-first is decided from the whole column."""

import datetime
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, warn

MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<name>{'|'.join(MONTH_NAMES)})[a-z]*\.?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_REST = r"(?:(?:T|,? +)(?P<clock>\d\d?[:.h]\d\d.*|\d\d? ?[ap]m))?"
DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{date}{_REST}", re.I)
    for date in (
        r"(?P<year>\d{4})[-/.年] ?(?P<month>\d\d?)[-/.月] ?(?P<day>\d\d?)日?",
        rf"(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)[-/.]{_YEAR}",
        rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}",
        rf"{_NAME}[-/ ]+{_DAY}[-/, ]+{_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]*{_NAME}(?:[-/ ]+{_DAY})?",
        rf"{_NAME}[-/ ']*{_YEAR}",
        r"(?P<year>\d{4})(?:[-/]| ?m)(?P<month>\d\d?)",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]?[qt](?P<quarter>[1-4])",
        r"q(?P<quarter>[1-4])[-/ ]*(?P<year>\d{4})",
        r"(?P<year>\d{4})-?w(?P<week>\d\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[T ])",
    )
]
CLOCK = re.compile(
    r"(\d+)(?:[:.h](\d\d)(?:[:.](\d\d)([.,]\d+)?)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?", re.I
)
ORIGINS = {"excel": ("D", "1899-12-30"), "epoch_s": ("s", "unix"), "epoch_ms": ("ms", "unix")}
# A bare number is taken for a year only in this range.
YEARS = (1500, 2200)
FREQUENCIES = ("yearly", "quarterly", "monthly", "weekly", "daily")


def is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and YEARS[0] <= int(cell) <= YEARS[1]


def frequency_of(cell: str) -> str | None:
    """Which of FREQUENCIES a period such as `2024 Q1` belongs to."""
    if is_year(cell):
        return "yearly"
    match = next(filter(None, (date.fullmatch(cell) for date in DATES)), None)
    if match is None:
        return None
    parts = {part for part, text in match.groupdict().items() if text}
    if parts & {"day", "first"}:
        return "daily"
    if "week" in parts:
        return "weekly"
    return "quarterly" if "quarter" in parts else "monthly"


def looks_like_time(cell: str) -> bool:
    return len(cell) < 48 and (is_clock_time(cell) or any(date.fullmatch(cell) for date in DATES))


def is_clock_time(cell: str) -> bool:
    """18:00, 6 pm or 18.00.00, which as a date would have no month."""
    match = CLOCK.fullmatch(cell)
    return bool(match and (":" in cell or match[5] or (match[3] and "00" in (match[2], match[3]))))


def parse_times(
    column: pd.Series, dayfirst: bool | None = None, time_format: str | None = None
) -> pd.Series:
    """Text as time stamps, or as durations if it has no dates. Other times stay as they are."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if is_datetime64_any_dtype(column) or column.dtype.kind == "m":
        return column
    if is_numeric_dtype(column) and time_format in (None, "number", *ORIGINS):
        if np.isinf(column).any():
            raise WavetsError(f"Column {column.name!r} has an infinite time.")
        if time_format not in ORIGINS:
            return column
        unit, origin = ORIGINS[time_format]
        return pd.to_datetime(column, unit=unit, origin=origin).dt.round(
            "s" if unit == "D" else "us"
        )
    codes, distinct = pd.factorize(column)
    if not len(distinct):
        return column
    cells = [f"{cell:.0f}" if isinstance(cell, float) else str(cell).strip() for cell in distinct]
    times = _parse(cells, str(column.name), dayfirst, time_format)
    for bad in np.flatnonzero(times.isna())[:1]:
        raise WavetsError(
            f"Column {column.name!r} has {cells[bad]!r} in data row "
            f"{np.argmax(codes == bad) + 1}, which "
            "is not a time like the others. Mend it, or set the option time, dayfirst or "
            "time_format."
        )
    return pd.Series(times.array.take(codes, allow_fill=True), column.index, name=column.name)


def _parse(cells: list[str], name: str, dayfirst: bool | None, time_format: str | None) -> pd.Index:
    if time_format and "%" in time_format:
        return _stamps(cells, time_format)
    if time_format not in (None, "clock", "number"):
        raise WavetsError(
            f"Column {name!r} holds text, so time_format must be a strptime format, not "
            f"{time_format!r}."
        )
    if time_format == "clock" or (is_clock_time(cells[0]) and not DATES[1].fullmatch(cells[0])):
        return pd.to_timedelta([_clock(cell) for cell in cells], errors="coerce")
    if re.fullmatch(r"-?[\d.]+", cells[0]) and not looks_like_time(cells[0]):
        return pd.Index(pd.to_numeric(cells, errors="coerce"))
    if re.match(r"\d{4}-\d\d", cells[0]) and not (times := _stamps(cells, "ISO8601")).hasnans:
        return times
    date = next((date for cell in cells[:20] for date in DATES if date.fullmatch(cell)), DATES[0])
    parts = [match.groupdict() if (match := date.fullmatch(cell)) else None for cell in cells]
    if any(part and len(part["year"]) == 2 for part in parts):
        warn(
            f"Column {name!r} has years of two digits, read as the century up to "
            f"{_latest_year()}. The option time_format changes that."
        )
    if "first" not in date.groupindex:
        return _stamps([_iso(part, True) for part in parts], "ISO8601")
    if dayfirst is None and next(filter(None, parts))["mark"] == ".":
        dayfirst = True
    orders = (True, False) if dayfirst is None else (bool(dayfirst),)
    return _choose(
        [_stamps([_iso(part, order) for part in parts], "ISO8601") for order in orders], cells, name
    )


def _choose(readings: list[pd.Index], cells: list[str], name: str) -> pd.Index:
    """The reading that fits more dates, or else the only one that leaves no wide gaps."""
    failures = [int(times.isna().sum()) for times in readings]
    if len(readings) == 1 or any(failures) or readings[0].equals(readings[1]):
        return readings[int(np.argmin(failures))]
    gaps = [np.diff(times.normalize().unique().sort_values().asi8) for times in readings]
    unevenness = [gap.max() / np.median(gap) if len(gap) > 11 else 5 for gap in gaps]
    if min(unevenness) < 4 and max(unevenness) > 20:
        return readings[int(np.argmin(unevenness))]
    example = cells[int(np.argmax(readings[0] != readings[1]))]
    raise WavetsError(
        f"{example!r} in column {name!r} may be day-first or month-first. Set the option dayfirst "
        "to True or False."
    )


def _stamps(cells: list, spelling: str) -> pd.Index:
    try:
        return pd.to_datetime(cells, format=spelling, errors="coerce")
    except ValueError:  # more than one UTC offset, as across a clock change
        has_offset = [bool(re.search(r"(Z|[-+]\d\d:?\d\d)$", cell or "Z")) for cell in cells]
        cells = [
            cell if is_zoned else None for cell, is_zoned in zip(cells, has_offset, strict=True)
        ]
        return pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)


def _iso(part: dict[str, str] | None, dayfirst: bool) -> str | None:
    if part is None:
        return None
    year, month, day = int(part["year"]), part.get("month"), part.get("day") or "1"
    if len(part["year"]) == 2:
        year = _latest_year() - (_latest_year() - year) % 100
    if "first" in part:
        day, month = (part["first"], part["second"])[:: 1 if dayfirst else -1]
    elif "week" in part:
        return str(
            datetime.date.fromisocalendar(year, 1, 1)
            + datetime.timedelta(weeks=int(part["week"]) - 1)
        )
    elif month is None:
        month = str(
            3 * int(part["quarter"]) - 2
            if "quarter" in part
            else MONTH_NAMES.index(part["name"].lower()) + 1
        )
    return f"{year:04d}-{month:0>2}-{day:0>2}T{_clock(part['clock'] or '0:00') or '?'}"


def _clock(cell: str) -> str | None:
    if not (match := CLOCK.fullmatch(cell)):
        return None
    hour, minute, second, fraction, half, zone = match.groups(default="")
    if not (minute or half):
        return None
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    seconds = (second or "00") + fraction.replace(",", ".")
    return f"{hours:02d}:{minute or '00'}:{seconds}{'Z' if zone.isalpha() else zone}"


def _latest_year() -> int:
    return datetime.date.today().year + 10
