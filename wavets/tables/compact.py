"""Dates written as whole numbers, such as 202401 and 20240131."""

import numpy as np
import pandas as pd
from jaxtyping import Int, Real

FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
# Outside these years, a number that spells a date is more likely a count.
FIRST_YEAR, LAST_YEAR = 1700, 2199
# Seconds since 1970 have ten digits too, and those of our own years start with 17 or 18.
FIRST_YEAR_WITH_HOURS = 1850
MOST_DIGITS = 14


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
    is_date = as_compact(from_compact(numbers), like=numbers) == numbers
    return FORMATS[digits] if is_date.all() else None


def from_compact(numbers: Real[np.ndarray, " rows"]) -> pd.DatetimeIndex:
    rest = numbers.astype(np.int64) * 10 ** (MOST_DIGITS - _digits(numbers))
    year, month, day, hour, minute, second = (
        rest // 10**10,
        *(rest // 10**power % 100 for power in (8, 6, 4, 2, 0)),
    )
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
