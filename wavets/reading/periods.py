"""Years, quarters, months and dates as the names of columns, and the finest of them in a mix."""

import collections
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wavets.errors import warn
from wavets.reading.cells import FLAG, SIMPLE_NUMBER
from wavets.tables.dates import (
    FREQUENCIES,
    YEARS,
    compact_format,
    frequency_of,
    from_compact,
    is_clock_time,
    is_year,
    looks_like_time,
    split_range,
)

# 2001, 2001.0, Y2001, X2001 and 2001 [YR2001].
DRESSED_YEAR = re.compile(r"(?:[XYF]|YR)?(\d{4})(?:\.0| \[YR\1\])?")
DOTTED_MONTH = re.compile(r"(\d{4})[.,](0[1-9]|1[0-2]?)")
# Two make a series, and four quarters are the least that stand beside their year.
FEWEST_PERIODS, FEWEST_OF_THE_FINEST = 2, 4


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


def _period(name: str) -> str | None:
    bare = FLAG.sub("", name)
    if (year := DRESSED_YEAR.fullmatch(bare)) and is_year(year[1]):
        return year[1]
    if (month := DOTTED_MONTH.fullmatch(bare)) and is_year(month[1]):
        return f"{month[1]}-{month[2]:0<2}"  # a spreadsheet shortens October to .1
    if re.fullmatch(r"[0-9]{6,14}", bare):
        number = np.array([int(bare)])
        return str(from_compact(number)[0]) if compact_format(number) else None
    if (span := split_range(bare)) and is_clock_time(span[0]):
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
        by_frequency[frequency_of(cell)].append(cell)
    present = [frequency for frequency in FREQUENCIES if frequency in by_frequency]
    if len(present) < 2 or len(by_frequency[present[-1]]) < FEWEST_OF_THE_FINEST:
        return set()
    *coarser, finest = present
    rest = " and ".join(f"{len(by_frequency[name])} {name}" for name in coarser)
    warn(f"The file mixes frequencies. Kept the {finest} values, and left out {rest} periods.")
    return {cell for frequency in coarser for cell in by_frequency[frequency]}
