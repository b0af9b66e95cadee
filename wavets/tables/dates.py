"""Columns of text as time stamps. Day-first or month-first is decided from the whole column."""

import calendar
import datetime
import re
import warnings

import numpy as np
import pandas as pd
from jaxtyping import Int, Real
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, warn

FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Outside these years, a number that spells a date is more likely a count.
FIRST_YEAR, LAST_YEAR = 1700, 2199
# Seconds since 1970 have ten digits too, and those of our own years start with 17 or 18.
FIRST_YEAR_WITH_HOURS = 1850
MOST_DIGITS = max(FORMATS)

MONTH_NAMES = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_NAME = rf"(?P<name>{'|'.join(MONTH_NAMES)})[a-z]*\.?"
_YEAR, _DAY = r"(?P<year>\d{4}|\d\d)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_WEEK = r"(?:w|wk|[ck]w|week)[- ]?(?P<week>\d\d?)"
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
        rf"(?P<year>\d{{4}})[-/, ]*{_WEEK}",
        rf"{_WEEK}[-/, ]+(?P<year>\d{{4}})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)(?=[T ])",
    )
]
CLOCK = re.compile(
    r"(\d+)(?:[:.h](\d\d)(?:[:.](\d\d)([.,]\d+)?)?)? ?([ap]m)? ?(z|utc|gmt|[-+]\d\d:?\d\d)?", re.I
)
# As Python and pandas print a duration of a day or more.
DAYS_AND_CLOCK = re.compile(r"(-?\d+) days?,? \+?(\d+:\d\d:[\d.]+)")
RANGE_MARK = re.compile(r" ?[-/~\u2013\u2014] ?| (?:to|until|bis|au|à|a) ", re.I)
RANGE_BRACKETS = re.compile(r"^\[|\s*\([A-Z/]+\)|[\])]$")  # [a - b), and a zone such as (CET)
COMPACT_RANGE = re.compile(r"(\d{4})([01]\d)([0-3]\d) ?[-/] ?(\d{4})([01]\d)([0-3]\d)")
YEAR_RANGE = re.compile(r"(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})")
# `08:00-09:00` is a range, or else a time with its offset from UTC.
CLOCK_AND_OFFSET = re.compile(r"(\d\d?):(\d\d)(?::00)?-(\d\d):(\d\d)$")
# The hour of 24:00, after a date or as the last digits of 2024013124.
END_OF_DAY = re.compile(r"(?:(?<=[T ])|(?<=^\d{8}))24(?=(?:[:.h]?00)+(?:\.0+)?(?:$|[Z +-])|$)")
LONGEST_TIME = 48  # characters, as in `Wednesday, 30 September 2024 12:30:00.000 +01:00`
ORIGINS = {"excel": ("D", "1899-12-30"), "epoch_s": ("s", "unix"), "epoch_ms": ("ms", "unix")}
# A bare number is taken for a year only in this range.
YEARS = (1500, 2200)
LATEST_SHORT_YEAR = datetime.date.today().year + 10  # that two digits stand for
FREQUENCIES = ("yearly", "quarterly", "monthly", "weekly", "daily")


def compact_format(numbers: Real[np.ndarray, " rows"]) -> str | None:
    """The strptime format in which every one of the numbers is a date, if there is one.

    >>> compact_format(np.array([202412, 202501])), compact_format(np.array([202412, 202413]))
    ('%Y%m', None)
    """
    if not len(numbers) or not 10**5 <= numbers.min() <= numbers.max() < 10**MOST_DIGITS:
        return None
    digits = _digits(numbers)
    first_year = FIRST_YEAR_WITH_HOURS if digits == 10 else FIRST_YEAR
    years = numbers // 10 ** (digits - 4)
    if digits not in FORMATS or years.min() < first_year or years.max() > LAST_YEAR:
        return None
    # A 13th month or a 30 February rolls over, and so comes back as another number.
    if digits >= 10:  # so does hour 24, which is a time all the same
        hour = 10 ** (digits - 10)
        numbers = np.where(numbers % (100 * hour) == 24 * hour, numbers - hour, numbers)
    is_date = as_compact(from_compact(numbers), like=numbers) == numbers
    return FORMATS[digits] if is_date.all() else None


def from_compact(numbers: Real[np.ndarray, " rows"]) -> pd.DatetimeIndex:
    rest = numbers.astype(np.int64) * 10 ** (MOST_DIGITS - _digits(numbers))
    year = rest // 10**10
    month, day, hour, minute, second = (rest // 100**power % 100 for power in (4, 3, 2, 1, 0))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    seconds = ((np.maximum(day, 1) - 1) * 24 + hour) * 3600 + minute * 60 + second
    return pd.DatetimeIndex(months.astype("M8[s]") + seconds.astype("m8[s]"))


def as_compact(
    times: pd.DatetimeIndex, like: Real[np.ndarray, " others"]
) -> Int[np.ndarray, " rows"]:
    """The times with as many digits as the numbers in `like` have."""
    numbers = times.year.to_numpy(np.int64)
    parts = ("month", "day", "hour", "minute", "second")
    for part in parts[: (_digits(like) - 4) // 2]:
        numbers = numbers * 100 + getattr(times, part).to_numpy(np.int64)
    return numbers


def _digits(numbers: Real[np.ndarray, " rows"]) -> int:
    return len(str(int(numbers[0]))) if len(numbers) else MOST_DIGITS


def is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and YEARS[0] <= int(cell) <= YEARS[1]


def frequency_of(cell: str) -> str | None:
    """Which of FREQUENCIES a period such as `2024 Q1` belongs to."""
    if is_year(cell):
        return "yearly"
    if (match := _date_match(cell)) is None:
        return None
    parts = {part for part, text in match.groupdict().items() if text}
    if parts & {"day", "first"}:
        return "daily"
    if "week" in parts:
        return "weekly"
    return "quarterly" if "quarter" in parts else "monthly"


def _date_match(cell: str) -> re.Match | None:
    return next(filter(None, (date.fullmatch(cell) for date in DATES)), None)


def looks_like_time(cell: str) -> bool:
    """Whether it is a date, a time of day, a duration or a range of those."""
    return _is_one_time(cell) or split_range(cell) is not None


def _is_one_time(cell: str) -> bool:
    if len(cell) > LONGEST_TIME:
        return False
    return is_clock_time(cell) or any(form.fullmatch(cell) for form in (*DATES, DAYS_AND_CLOCK))


def is_time_of_day(cell: str) -> bool:
    """A time without a date, or a range of such."""
    span = split_range(cell)
    return is_clock_time(cell) or (span is not None and is_clock_time(span[0]))


def split_range(cell: str) -> tuple[str, str] | None:
    """The start and the end. What the start leaves out, it takes from the end.

    >>> split_range("08:00 - 08:30"), split_range("Jan-Mar 2024")
    (('08:00', '08:30'), ('Jan 2024', 'Mar 2024'))
    """
    if len(cell) > 2 * LONGEST_TIME:
        return None
    cell = COMPACT_RANGE.sub(r"\1-\2-\3/\4-\5-\6", RANGE_BRACKETS.sub("", cell))
    for mark in RANGE_MARK.finditer(cell):
        start, end = cell[: mark.start()], cell[mark.end() :]
        if is_year(start) and is_year(end) and start < end:
            return start, end
        if not start or not _is_one_time(end):
            continue
        shared = end
        for _ in re.findall(r"\w+", start):
            shared = re.sub(r"^\W*\w+", "", shared)
        if ":" not in end and _is_one_time(whole := start.rstrip(".") + shared):
            return whole, end
        if _is_one_time(start) and (":" in start or not is_clock_time(end)):
            return start, end
    return None


def week_starts(years: pd.Series, weeks: pd.Series) -> pd.Series:
    """The Mondays of ISO weeks, or else the Sundays of epidemiological (MMWR) weeks.

    In both, week 1 holds 4 January. They differ in which years have a week 53.
    """

    def first_week(years: pd.Series, weekday: int) -> pd.Series:
        fourth = pd.to_datetime(pd.DataFrame({"year": years, "month": 1, "day": 4}))
        return fourth - pd.to_timedelta((fourth.dt.day_of_week - weekday) % 7, "D")

    fitting = []
    for weekday in (calendar.MONDAY, calendar.SUNDAY):
        starts = first_week(years, weekday) + pd.to_timedelta(7 * (weeks - 1), "D")
        is_outside = (weeks < 1) | (starts >= first_week(years + 1, weekday))
        if not is_outside.any():
            fitting.append(starts)
    if not fitting:
        raise WavetsError(
            f"Its weeks fit neither the ISO nor the MMWR calendar: {years[is_outside].iloc[0]:.0f} "
            f"has no week {weeks[is_outside].iloc[0]:.0f}. Add a column of dates, or set the "
            "option time to False."
        )
    starts = min(fitting, key=lambda starts: starts.max() - starts.min())  # the fewest gaps
    if (starts.dt.day_of_week == calendar.SUNDAY).any():
        warn("The weeks fit the MMWR calendar better than ISO's, so they are dated by Sundays.")
    return starts


def is_clock_time(cell: str) -> bool:
    """18:00, 6 pm or 18.00.00, which as a date would have no month."""
    match = CLOCK.fullmatch(cell)
    return bool(match and (":" in cell or match[5] or (match[3] and "00" in (match[2], match[3]))))


def parse_times(
    column: pd.Series, dayfirst: bool | None = None, time_format: str | None = None
) -> pd.Series:
    """Text as time stamps, or as durations if it has no dates. Other times stay as they are.

    A range of times is dated by its start.
    """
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
        times = pd.to_datetime(column, unit=unit, origin=origin)
        return times.dt.round("s" if unit == "D" else "us")
    codes, distinct = pd.factorize(column)
    if not len(distinct):
        return column
    cells = [f"{cell:.0f}" if isinstance(cell, float) else str(cell).strip() for cell in distinct]
    times = _parse(cells, str(column.name), dayfirst, time_format)
    for bad in np.flatnonzero(times.isna())[:1]:
        row = column.index[np.argmax(codes == bad)] + 1
        raise WavetsError(
            f"Column {column.name!r} has {cells[bad]!r} in data row {row}, which is not a time "
            "like the others. Mend it, or set the option time, dayfirst or time_format. If a "
            "file's table starts further down, set the option header."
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
    are_spans = len(cells) > 1 and all(map(YEAR_RANGE.fullmatch, cells))
    if are_spans and len({(int(cell[-2:]) - int(cell[:4])) % 100 for cell in cells}) == 1:
        return pd.Index([int(cell[:4]) for cell in cells])  # 2009/10, 2010/11, as no months run
    if _are_ranges(cells):
        return _range_starts(cells, name, dayfirst, time_format)
    is_clock = is_clock_time(cells[0]) and not DATES[1].fullmatch(cells[0])
    if time_format == "clock" or is_clock or DAYS_AND_CLOCK.fullmatch(cells[0]):
        spelled = (DAYS_AND_CLOCK.fullmatch(cell) or (cell, "0", cell) for cell in cells)
        days, clocks = zip(*((int(each[1]), _clock(each[2])) for each in spelled), strict=True)
        return pd.to_timedelta(list(clocks), errors="coerce") + pd.to_timedelta(list(days), "D")
    if re.fullmatch(r"-?[\d.]+", cells[0]) and not looks_like_time(cells[0]):
        return pd.Index(pd.to_numeric(cells, errors="coerce"))
    if re.match(r"\d{4}-\d\d", cells[0]) and not (times := _stamps(cells, "ISO8601")).hasnans:
        return times
    date = next((date for cell in cells[:20] for date in DATES if date.fullmatch(cell)), DATES[0])
    parts = [match.groupdict() if (match := date.fullmatch(cell)) else None for cell in cells]
    if "week" in date.groupindex:
        numbers = pd.DataFrame([part or {} for part in parts])[["year", "week"]].astype(float)
        return pd.Index(week_starts(numbers["year"], numbers["week"]))
    if any(part and len(part["year"]) == 2 for part in parts):
        warn(
            f"Column {name!r} has years of two digits, read as the century up to "
            f"{LATEST_SHORT_YEAR}. The option time_format changes that."
        )
    if "first" not in date.groupindex:
        return _stamps([_iso(part, True) for part in parts], "ISO8601")
    if dayfirst is None and next(filter(None, parts))["mark"] == ".":
        dayfirst = True
    orders = (True, False) if dayfirst is None else (bool(dayfirst),)
    readings = [_stamps([_iso(part, order) for part in parts], "ISO8601") for order in orders]
    return _choose(readings, cells, name)


def _are_ranges(cells: list[str]) -> bool:
    # The clock of one of DATES is all that follows the date, even a second time.
    match = _date_match(cells[0])
    if not (is_clock_time(cells[0]) or (match and _clock(match["clock"] or "0:00"))):
        return split_range(cells[0]) is not None
    pairs = [CLOCK_AND_OFFSET.search(cell) for cell in cells[:100]]
    if not all(pairs):
        return False
    minutes = np.array([pair.groups() for pair in pairs if pair], int).reshape(-1, 2, 2) @ [60, 1]
    lengths = (minutes[:, 1] - minutes[:, 0]) % (24 * 60)
    # An offset stays as the time moves, and the end of a range moves with it.
    return is_clock_time(cells[0]) or len(set(lengths)) == 1 < len(set(minutes[:, 1]))


def _range_starts(
    cells: list[str], name: str, dayfirst: bool | None, time_format: str | None
) -> pd.Index:
    ranges = [split_range(cell) or (cell, cell) for cell in cells]
    starts, ends = (list(side) for side in zip(*ranges, strict=True))
    if starts == cells:  # marks that could not be taken off
        return pd.DatetimeIndex([None] * len(cells))
    times = pd.Index(parse_times(pd.Series(starts, name=name), dayfirst, time_format))
    is_whole = all(start in cell for start, cell in zip(starts, cells, strict=True))
    if is_whole or not isinstance(times, pd.DatetimeIndex):
        return times
    # `Dec-Feb 2024` starts in the year before.
    is_late = times > pd.Index(parse_times(pd.Series(ends, name=name), dayfirst, time_format))
    return times.where(~is_late, times - pd.DateOffset(years=1))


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
    def read(cells: list) -> pd.Index:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*mixed time zones", FutureWarning)  # pandas 2
                return pd.to_datetime(cells, format=spelling, errors="coerce")
        except (ValueError, FutureWarning):  # more than one UTC offset, as across a clock change
            cells = [c if re.search(r"(Z|[-+]\d\d:?\d\d)$", c or "") else None for c in cells]
            return pd.to_datetime(cells, format=spelling, errors="coerce", utc=True)

    if not (times := read(cells)).hasnans:
        return times
    pairs = zip(cells, times.isna(), strict=True)  # pandas does not read 24:00, an hour after 23:00
    earlier = [END_OF_DAY.sub("23", cell) if cell and unread else cell for cell, unread in pairs]
    return read(earlier) + times.isna().astype(int).astype("m8[h]")


def _iso(part: dict[str, str] | None, dayfirst: bool) -> str | None:
    if part is None:
        return None
    year, month, day = int(part["year"]), part.get("month"), part.get("day") or "1"
    if len(part["year"]) == 2:
        year = LATEST_SHORT_YEAR - (LATEST_SHORT_YEAR - year) % 100
    if "first" in part:
        day, month = (part["first"], part["second"])[:: 1 if dayfirst else -1]
    elif "quarter" in part:
        month = str(3 * int(part["quarter"]) - 2)
    elif "name" in part:
        month = str(MONTH_NAMES.index(part["name"].lower()) + 1)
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
