"""Periods as the names of columns, and dates that are spread over several columns."""

import collections
import functools
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, listing, warn
from wavets.reading.lines import FLAG, SIMPLE_NUMBER, UNNAMED
from wavets.reading.options import MAX_COLUMNS
from wavets.tables import dates
from wavets.tables.dates import FREQUENCIES, YEARS, is_year, looks_like_time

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
        return str(dates.from_compact(number)[0]) if dates.compact_format(number) else None
    if (span := dates.split_range(bare)) and dates.is_clock_time(span[0]):
        return span[0]
    return next(filter(looks_like_time, dict.fromkeys([name, bare])), None)


def are_dotted_months(numbers: Float[np.ndarray, " rows"]) -> bool:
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
    present = [frequency for frequency in FREQUENCIES if frequency in by_frequency]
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


def part_columns(frame: pd.DataFrame) -> list[str]:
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
    if "week" in found and not _are_weeks_of_the_year(frame, found):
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


def _are_weeks_of_the_year(frame: pd.DataFrame, found: dict[str, str]) -> bool:
    """They are not if they count within a month, or the coarser parts already tell rows apart."""
    coarser = [found[part] for part in ("year", "month") if part in found]
    is_within_month = "month" in found and _numbers(frame[found["week"]]).max() <= WEEKS_A_MONTH
    return bool(frame.duplicated(coarser).any()) and not is_within_month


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


def week_columns(frame: pd.DataFrame) -> list[str]:
    return [name for name in frame.columns.tolist() if _core(name) in WEEK_NAMES]


def as_weeks(column: pd.Series) -> pd.Series | None:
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


def from_parts(columns: pd.DataFrame) -> pd.Series:
    """Time stamps from a year, a month or week and so on. A row with none of them has none."""
    second = _core(columns.columns[1])
    date = next((parts for parts in DATE_PARTS if second in PARTS[parts[0]]), DATE_PARTS[0])
    if WEEK_WORD.search(columns.columns[1]):
        date = ("week",)
    elif second not in PART_NAMES and set(_numbers(columns.iloc[:, 1]).dropna()) == {1, 2, 3, 4}:
        date = date if month_of(columns.iloc[0, 1]) or columns.shape[1] > 2 else ("quarter",)
    if len(date) == 1 and date[0] != "day_of_year" and columns.shape[1] > 2:
        raise WavetsError(
            f"The time columns {listing(columns.columns)} must end with the {date[0]}."
        )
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
