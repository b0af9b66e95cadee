"""Find a file's times, in its header or in one column or several, and read them as one."""

import collections
import functools
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.numbers import FLAG, SIMPLE_NUMBER
from wavets.reading.options import MAX_COLUMNS, UNNAMED, Options
from wavets.tables import dates, frames
from wavets.tables.dates import YEARS, compact_format, is_year, looks_like_time, parse_times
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

# 2001, 2001.0, Y2001, X2001 and 2001 [YR2001].
DRESSED_YEAR = re.compile(r"(?:[XYF]|YR)?(\d{4})(?:\.0| \[YR\1\])?")
DOTTED_MONTH = re.compile(r"(\d{4})[.,](0[1-9]|1[0-2]?)")
# Two make a series, and four quarters are the least that stand beside their year.
FEWEST_PERIODS, FEWEST_OF_THE_FINEST = 2, 4

YEAR_NAMES = ("year", "yr", "yyyy", "jahr", "année", "annee", "año", "ano", "anno", "jaar", "år")
HOUR_NAMES = ("hour", "hours", "hr", "hh", "stunde", "heure", "hora", "uur")
WEEK_NAMES = ("week", "wk", "woche", "kw", "semaine", "semana", "settimana", "vecka", "uke", "uge")
PARTS = {
    "year": (*YEAR_NAMES, "yy"),  # YY is a year only when it is written in full
    "month": ("month", "mo", "mon", "mm", "monat", "mois", "mes", "mês", "mese", "maand"),
    "quarter": ("quarter", "qtr", "quartal", "trimestre", "kwartaal"),
    "week": WEEK_NAMES,
    "day_of_year": ("doy", "dayofyear", "yday", "jday", "julianday"),
    "day": ("day", "dy", "dd", "tag", "jour", "día", "dia", "giorno", "dag"),
    "hour": HOUR_NAMES,
    "minute": ("minute", "mm", "mn", "min"),
    "second": ("second",),
}
PART_NAMES = set().union(*PARTS.values())
# The ways to give a day, or as near to one as they come. The finest is first.
DATE_PARTS = (("month", "day"), ("day_of_year",), ("week",), ("month",), ("quarter",))
CLOCK_PARTS = ("hour", "minute", "second")
# What a part's name may have around it, as in `ISO_YEAR` and `Week no.`.
QUALIFIERS = re.compile(
    r"^(iso|mmwr|epi(demiological)?|cal(endar)?|kalender|report(ing)?|year(?=w))"
    r"|(of(the)?year|(?<=day)ofmonth|number|nummer|num|no|nr)$"
)
# These may be millimetres, a minimum and so on, so their values must fit too.
DOUBTFUL_NAMES = ("mm", "mn", "min", "tag", "dia", "mes", "hours", *WEEK_NAMES)
RANGES = {"month": (1, 12), "day": (1, 31), "hour": (0, 23), "minute": (0, 59), "week": (0, 53)}
YEAR_AND_WEEK = re.compile(r"(?P<year>[12]\d{3})(?:[-/_. ]|(?=\d\d))(?P<week>[0-5]?\d)")
WEEK_AND_YEAR = re.compile(r"(?P<week>[0-5]?\d)[-/_. ](?P<year>[12]\d{3})")
YEAR_WORD = re.compile("year|jahr|ann[ée]e|año|jaar", re.I)
WEEK_WORD = re.compile("week|woche|semaine|semana", re.I)
# Of the weeks, all but each year's first and a few after gaps follow the one before.
CONSECUTIVE_SHARE = 0.8
WEEKS_A_MONTH = 5  # at most
_MONTH_NAMES = (
    "jan feb mar apr may jun jul aug sep oct nov dec",
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jän feb mär apr mai jun jul aug sept okt nov dez",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "ene feb mar abr may jun jul ago sep oct nov dic",
)
MONTHS = {name: n + 1 for names in _MONTH_NAMES for n, name in enumerate(names.split())}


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
    clocks = [name for name in dated if dates.is_time_of_day(str(frame[name].dropna().iloc[0]))]
    days = [name for name in dated if name not in clocks]
    usual = find_column(frame[days], None, TIME_NAMES) or find_column(frame, None, DATE_NAMES)
    date = frames.match_column(frame, TIME) or usual or _only(days)
    if date is None:
        weeks = [x for x in frame if _core(x) in WEEK_NAMES and _as_weeks(frame[x]) is not None]
        others = weeks[:1] or _part_columns(frame) or clocks[:1]
        others = others or _counting_column(frame.drop(columns=dated))
        if weeks or (others and not _repeats(frame, others)):
            return others
        disguised = _disguised_dates(frame)
        date = find_column(frame[disguised], None, TIME_NAMES) or _only(disguised)
        if date is None:
            return others or _leading_years(frame)
    if not _are_whole_days(frame[date]):
        return [date]
    if clocks:
        return list(dict.fromkeys([date, clocks[0]]))
    hour = find_column(frame, None, (HOUR_NAMES[0], "time", *HOUR_NAMES[1:], "hhmm"))
    has_hours = hour not in (None, date) and _hours_in(frame[hour]) is not None
    return [date, hour] if hour and has_hours and _repeats(frame, [date]) else [date]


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
        if is_telling and (compact_format(np.asarray(numbers)) or _are_dotted_months(numbers)):
            found.append(name)
    return found


def _only(names: list[str]) -> str | None:
    """Of a start and an end, the start; and of a period and the day of the export, the period."""
    starts = [name for name in names if START_WORD.search(plain_name(name))]
    if len(names) == 2 and len(starts) == 1:
        return starts[0]
    if len(names) > 1:
        raise WavetsError(f"{listing(names)} all hold dates. Choose one with the option time.")
    return next(iter(names), None)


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
        times = _from_parts(frame[names])
    else:
        if time_format is None and (weeks := _as_weeks(first)) is not None:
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
            clock = frame[names[1]]
            hours = None if holds_times(clock) else _hours_in(clock)
            if hours is None and not is_numeric_dtype(clock):
                times = times + parse_times(clock, time_format="clock")
            else:
                hours = clock if hours is None else hours
                times = times + pd.to_timedelta(hours, "h").dt.round("us")
    return times.rename(" and ".join(names))


def finest_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Without the rows of years and quarters that some publishers stack above those of months."""
    if frame[name].dtype.kind != "O" or (cells := frame[name].dropna()).empty:
        return frame
    if not any(dates.frequency_of(str(cell)) in COARSE for cell in cells.iloc[[0, -1]]):
        return frame
    coarser = coarser_periods([str(cell) for cell in cells.unique()])
    return frame[~frame[name].isin(coarser)] if coarser else frame


def _undisguised(column: pd.Series) -> tuple[pd.Series, str | None]:
    """A column of numbers, and the format in which they are dates, if they are."""
    known = np.asarray(column.dropna().unique(), np.float64)
    if _are_dotted_months(known):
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


def in_zone(times: pd.Series, signals: pd.DataFrame, options: Options, attrs: dict) -> pd.Series:
    """The times in the option `timezone`, where they were read unless `attrs` give another zone."""
    is_epoch = (options.time_format or attrs.get("time_format", "")).startswith("epoch")
    zone, own_zone = str(options.timezone), "UTC" if is_epoch else attrs.get("zone")
    try:
        if times.dt.tz is None and own_zone is None:
            return times.dt.tz_localize(zone, ambiguous=_is_summer_time(times, zone, signals))
        return (times if times.dt.tz else times.dt.tz_localize(own_zone)).dt.tz_convert(zone)
    except Exception as error:  # each time zone library has errors of its own
        raise WavetsError(f"The times do not fit the option timezone={zone!r}: {error}") from None


def _is_summer_time(times: pd.Series, zone: str, signals: pd.DataFrame) -> np.ndarray:
    """The hour that the clocks repeat in autumn is told by the order of each signal's rows."""
    is_summer, series = pd.Series(True, times.index), frames.row_codes(signals)
    is_twice = times.dt.tz_localize(zone, ambiguous="NaT").isna() & times.notna()
    by_series = times.groupby(series)
    is_falling = by_series.transform("first") > by_series.transform("last")
    is_in_doubt = False
    for _, hour in times[is_twice].groupby([series[is_twice], times[is_twice].dt.normalize()]):
        hour = hour[::-1] if is_falling[hour.index[0]] else hour
        is_behind = hour < hour.cummax()
        is_again = is_behind.cummax() if is_behind.any() else hour.duplicated()
        is_summer[hour.index] = ~is_again
        is_in_doubt |= not is_again.any()
    if is_in_doubt:
        warn("An hour that the clocks repeat comes only once, and is read as summer time.")
    return is_summer.to_numpy()


def find_periods(names: Sequence[str]) -> dict[str, str]:
    """The names that stand for times, each in a spelling that `parse_times` reads."""
    periods = {}
    for name in names:
        if period := _period(name):
            periods[name] = period
        elif SIMPLE_NUMBER.fullmatch(name):  # they are numbers, of which some pass for years
            return {}
    years = [int(period) for period in periods.values() if is_year(period)]
    if years not in (sorted(set(years)), sorted(set(years), reverse=True)):
        return {}
    dotted = [match[2] for name in periods if (match := DOTTED_MONTH.fullmatch(name))]
    if set(dotted) == {"1"}:
        return {}
    return periods if len(periods) >= FEWEST_PERIODS else {}


@functools.lru_cache(MAX_COLUMNS)  # a wide table's header is looked through several times
def _period(name: str) -> str | None:
    bare = FLAG.sub("", name)
    if (year := DRESSED_YEAR.fullmatch(bare)) and is_year(year[1]):
        return year[1]
    if (month := DOTTED_MONTH.fullmatch(bare)) and is_year(month[1]):
        return f"{month[1]}-{month[2]:0<2}"  # a spreadsheet shortens October to .1
    if re.fullmatch(r"[0-9]{6,14}", bare):
        number = np.array([int(bare)])
        return str(dates.from_compact(number)[0]) if compact_format(number) else None
    if (span := dates.split_range(bare)) and dates.is_clock_time(span[0]):
        return span[0]
    return next(filter(looks_like_time, dict.fromkeys([name, bare])), None)


def _are_dotted_months(numbers: Float[np.ndarray, " rows"]) -> bool:
    """Whether they run 2020.09, 2020.1, 2020.11, as no fractions of a year do."""
    if not len(numbers) or numbers.min() < YEARS[0] or numbers.max() > YEARS[1]:
        return False
    months = numbers % 1 * 100
    distinct = set(months.round())
    is_whole = np.abs(months - months.round()).max() < 1e-6
    return bool(is_whole and len(distinct) >= 3 and distinct <= set(range(1, 13)))


def coarser_periods(cells: Sequence[str]) -> set[str]:
    """Where years, quarters and months are given together, all but the finest, with a warning."""
    by_frequency = collections.defaultdict(list)
    for cell in cells:
        by_frequency[dates.frequency_of(cell)].append(cell)
    present = [frequency for frequency in dates.FREQUENCIES if frequency in by_frequency]
    if len(present) < 2 or len(by_frequency[present[-1]]) < FEWEST_OF_THE_FINEST:
        return set()
    *coarser, finest = present
    rest = " and ".join(f"{len(by_frequency[name])} {name}" for name in coarser)
    warn(f"The file mixes frequencies. Kept the {finest} values, and left out {rest} periods.")
    return {cell for frequency in coarser for cell in by_frequency[frequency]}


def month_of(name: object) -> int | None:
    return MONTHS.get(str(name).lower().rstrip("."))


def are_years(column: pd.Series) -> bool:
    if not is_numeric_dtype(column):
        return False
    known = column.dropna()
    return bool(known.between(1000, 2999).all() and (known % 1 == 0).all())


def _part_columns(frame: pd.DataFrame) -> list[str]:
    """The year's column and those of the finer parts, or none."""
    is_unnamed = frame.columns[:2].tolist() == [UNNAMED.format(1), UNNAMED.format(2)]
    if is_unnamed and frame.shape[1] > 2 and are_years(frame.iloc[:, 0]):
        return _leading_parts(frame)
    cores = {name: _core(name) for name in frame.columns.tolist()}
    found: dict[str, str] = {}
    for part, usual in PARTS.items():
        names = [name for name in cores if cores[name] in usual and name not in found.values()]
        names = [n for n in names if cores[n] not in DOUBTFUL_NAMES or _fits(frame[n], part)]
        if names:
            found[part] = min(names, key=lambda name: cores[name] in DOUBTFUL_NAMES)
    if "year" not in found or not are_years(frame[found["year"]]):
        return _counting_weeks(frame)
    if "week" in found:  # not if it counts within a month, or the coarser parts tell rows apart
        is_of_month = "month" in found and _numbers(frame[found["week"]]).max() <= WEEKS_A_MONTH
        coarser = [found[part] for part in ("year", "month") if part in found]
        if is_of_month or not frame.duplicated(coarser).any():
            del found["week"]
    date = next((parts for parts in DATE_PARTS if set(parts) <= set(found)), None)
    if date is None:
        return _counting_weeks(frame)
    clock = CLOCK_PARTS if date[-1].startswith("day") else ()
    parts = ["year", *date, *itertools.takewhile(found.__contains__, clock)]
    return [found[part] for part in parts]


def _core(name: str) -> str:
    bare = re.sub(r"[\W_]", "", name.lower())
    return bare if bare in PART_NAMES else QUALIFIERS.sub("", bare)


def _counting_weeks(frame: pd.DataFrame) -> list[str]:
    """A year and a week with longer names, such as `onset_week`, if they go on week by week."""
    names = frame.columns.tolist()
    years = [name for name in names if YEAR_WORD.search(name) and are_years(frame[name])]
    weeks = [name for name in names if WEEK_WORD.search(name) and _fits(frame[name], "week")]
    for year, week in itertools.product(years, weeks):
        counts = np.unique((100 * frame[year] + _numbers(frame[week])).dropna())
        if len(counts) > WEEKS_A_MONTH and np.mean(np.diff(counts) == 1) > CONSECUTIVE_SHARE:
            return [year, week]
    return []


def _as_weeks(column: pd.Series) -> pd.Series | None:
    """`2024-W05` from 202405, `2024-05` or `05/2024`, if its name says that they are weeks."""
    if _core(str(column.name)) not in WEEK_NAMES:
        return None
    weeks = {}
    for cell in column.dropna().unique():
        text = f"{cell:.2f}".removesuffix(".00") if isinstance(cell, float) else str(cell)
        match = YEAR_AND_WEEK.fullmatch(text) or WEEK_AND_YEAR.fullmatch(text)
        if match is None:
            return None
        weeks[cell] = f"{match['year']}-W{match['week']}"
    return column.astype(object).map(weeks) if weeks else None


def _leading_parts(frame: pd.DataFrame) -> list[str]:
    names = [frame.columns[0]]
    for name, part in zip(frame.columns[1:-1], (*DATE_PARTS[0], "hour", "minute"), strict=False):
        is_part = name == UNNAMED.format(len(names) + 1) or _core(name) in PARTS[part]
        if not (is_part and _fits(frame[name], part) and frame.duplicated(names).any()):
            break
        names.append(name)
    advice = "The options names and time change that."
    if len(names) == 1 and frame.shape[1] in (13, 14):
        advice += " If the next twelve are months, set the option layout to 'months'."
    warn(f"{listing(names)}, which have no heading, are read as the date. {advice}")
    return names


def _fits(column: pd.Series, part: str) -> bool:
    has_decimal_mark = column.dtype.kind == "f" and column.notna().all()
    if has_decimal_mark and part != "week":  # 12.0 in `mm` is rain
        return False
    numbers = _numbers(column)[column.notna()]
    return bool((numbers.between(*RANGES[part]) & (numbers % 1 == 0)).all())


def _numbers(column: pd.Series) -> pd.Series:
    """From 3, 03, Mar, M03, Q3 and `Week 3` alike."""
    if is_numeric_dtype(column):
        return column
    codes, cells = pd.factorize(column)
    spelled = [month_of(cell) or re.sub(r"^[^\W\d]+\W*", "", str(cell)) for cell in cells]
    numbers = pd.to_numeric(pd.Series([*spelled, None], dtype=object), errors="coerce")
    return pd.Series(numbers.to_numpy(np.float64)[codes], column.index)


def _from_parts(columns: pd.DataFrame) -> pd.Series:
    """Time stamps from a year, a month or week and so on. A row with none of them has none."""
    second = _core(columns.columns[1])
    date = next((parts for parts in DATE_PARTS if second in PARTS[parts[0]]), DATE_PARTS[0])
    if WEEK_WORD.search(columns.columns[1]):
        date = ("week",)
    elif second not in PART_NAMES and set(_numbers(columns.iloc[:, 1]).dropna()) == {1, 2, 3, 4}:
        date = date if month_of(columns.iloc[0, 1]) or columns.shape[1] > 2 else ("quarter",)
    if len(date) == 1 and date[0] != "day_of_year" and columns.shape[1] > 2:
        raise WavetsError(f"The time columns {listing([*columns])} must end with the {date[0]}.")
    names = zip(("year", *date, *CLOCK_PARTS), columns.columns, strict=False)
    parts = {part: _numbers(columns[name]) for part, name in names}
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    if "week" in parts:
        times = dates.week_starts(parts["year"], parts["week"])
    else:
        later_days = parts.pop("day_of_year", 1) - 1
        times = pd.to_datetime(pd.DataFrame({"month": 1, "day": 1} | parts), errors="coerce")
        times += pd.to_timedelta(later_days, "D")
    for row in np.flatnonzero(times.isna() & columns.notna().any(axis=1))[:1]:
        raise WavetsError(
            f"Data row {row + 1} has {columns.iloc[row].tolist()} in {listing(columns.columns)}, "
            "which is not a date."
        )
    return times
