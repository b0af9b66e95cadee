"""Numbers such as -999, which loggers and publishers write where they have no value.

Any of them may be a true value too. It is a mark only if it lies far beyond the other values.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.errors import warn

# In float32, to which many a file has rounded them.
MARKS = np.array(
    [
        *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999),
        *(999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999),
        *(-200, -999.25, -6999, -7777, -7999, -8888),
        *(-32768, -32767, 32767, 65535),  # the ends of 16 bits
        *(1e20, 9.96921e36, 9.9e37, -3.4028235e38, 3.4028235e38),  # fill values and overloads
    ],
    np.float32,
)
MARKS.sort()
# A mark is this many times as far from 0 as any value on its side. 999 is also a common price.
FAR_BELOW, FAR_ABOVE = 2, 5
# With no value to compare them with, only those outside this range are marks.
PLAUSIBLE = (-998, 1e19)
# The lowest and the highest value that is none of MARKS, or NaN.
Extremes = Float64[np.ndarray, "each 2"]


def may_be_mark(values: Float64[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    return MARKS.take(MARKS.searchsorted(rounded), mode="clip") == rounded


def is_mark(
    values: Float64[np.ndarray, " rows"],
    low: Float64[np.ndarray, " rows"] | float = np.nan,
    high: Float64[np.ndarray, " rows"] | float = np.nan,
) -> Bool[np.ndarray, " rows"]:
    """Whether each value is a mark, where the true values run from `low` to `high`."""
    least = np.where(np.isnan(low), PLAUSIBLE[0], FAR_BELOW * np.minimum(low, 0))
    most = np.where(np.isnan(high), PLAUSIBLE[1], FAR_ABOVE * np.maximum(high, 0))
    is_far = (values < least) | (values > most)
    is_far[is_far] = may_be_mark(values[is_far])
    return is_far


def marks_so_far(
    values: Float64[np.ndarray, " rows"], series: Int[np.ndarray, " rows"], before: Extremes
) -> tuple[Bool[np.ndarray, " rows"], Extremes]:
    """The marks, each judged by its series' earlier values alone; and the extremes at the end.

    Args:
        values: sorted by series and time.
        series: the number of each one's series.
        before: those of the rows that a stream has had.
    """
    is_suspect = may_be_mark(values)
    others, starts = np.where(is_suspect, np.nan, values), np.diff(series, prepend=-1).nonzero()[0]
    after = widened(before, np.fmin.reduceat(others, starts), np.fmax.reduceat(others, starts))
    if not is_suspect.any():
        return is_suspect, after
    by_series = pd.Series(others).groupby(series).ffill().groupby(series)
    low = np.fmin(before[series, 0], by_series.cummin().to_numpy())
    high = np.fmax(before[series, 1], by_series.cummax().to_numpy())
    return is_mark(values, low, high), after


def widened(
    extremes: Extremes | float,
    low: Float64[np.ndarray, " each"],
    high: Float64[np.ndarray, " each"],
) -> Extremes:
    """`extremes`, which may be one NaN for all, with newer lowest and highest values."""
    newer = np.column_stack([low, high])
    return np.where([True, False], np.fmin(extremes, newer), np.fmax(extremes, newer))


def masked(column: pd.Series, is_found: Bool[np.ndarray, " rows"]) -> pd.Series:
    """Without the marks that were found, of which the user is told."""
    if not is_found.any():
        return column
    marks = " and ".join(f"{mark:g}" for mark in column[is_found].unique())
    warn(
        f"Read {marks} in {is_found.sum():,} rows of {column.name!r} as missing. If it is a true "
        "value, set na_values to False."
    )
    return column.mask(is_found)
