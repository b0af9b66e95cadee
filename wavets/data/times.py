"""Time stamps: parsing them, and carrying them on into the future."""

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError

# The spacing of a series is judged from this many of its newest time stamps.
RECENT_STAMPS = 512


def parse_times(column: pd.Series) -> pd.Series:
    """Numbers and time stamps as they are, and ISO 8601 text as time stamps."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.isna().any():
        row = int(np.argmax(column.isna())) + 1
        raise WavetsError(f"Column {column.name!r} has no time in data row {row}.")
    if is_numeric_dtype(column) and not np.isfinite(column).all():
        raise WavetsError(f"Column {column.name!r} has an infinite time.")
    if is_numeric_dtype(column) or is_datetime64_any_dtype(column) or column.dtype.kind == "m":
        return column
    try:
        times = pd.to_datetime(column, format="ISO8601", errors="coerce")
    except ValueError:  # more than one UTC offset, as across a clock change
        times = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if times.isna().any():
        row = int(np.argmax(times.isna()))
        raise WavetsError(
            f"Column {column.name!r} has {column.iloc[row]!r} in data row {row + 1}, which is "
            "neither a number nor a date written year first, such as 2024-01-31 13:00."
        )
    return times


def future_times(times: pd.Index, count: int) -> pd.Index:
    """The `count` time stamps after `times`, at the spacing that its newest ones have."""
    recent = times[-RECENT_STAMPS:]
    if len(recent) < 2 and not is_numeric_dtype(recent):
        raise WavetsError("One time stamp does not tell when the next is due. Give at least two.")
    step = _calendar_step(recent) if isinstance(recent, pd.DatetimeIndex) else None
    if step is None:
        step = _commonest(recent[1:] - recent[:-1]) if len(recent) > 1 else 1
    return pd.Index([recent[-1] + step * ahead for ahead in range(1, count + 1)], dtype=times.dtype)


def _calendar_step(times: pd.DatetimeIndex) -> pd.DateOffset | None:
    """Months, days or business days, whose lengths vary. It tolerates gaps."""
    clock = times.tz_localize(None)
    if (clock - clock.normalize()).nunique() > 1:
        return None
    months = int(_commonest(np.diff(clock.year * 12 + clock.month)))
    if clock.is_month_end.all():
        return pd.offsets.MonthEnd(months)
    if clock.day.nunique() == 1:
        return pd.DateOffset(months=months)
    days = _commonest(clock[1:] - clock[:-1]).days
    spans_a_weekend = (np.diff(clock.dayofweek) < 0).any()
    if days == 1 and clock.dayofweek.max() < 5 and spans_a_weekend:
        return pd.offsets.BusinessDay()
    if months and len(times) > 2 and (inferred := pd.infer_freq(clock)):
        return pd.tseries.frequencies.to_offset(inferred)
    return pd.DateOffset(days=days)


def _commonest(steps: pd.Index | np.ndarray) -> pd.Timedelta | float:
    return pd.Series(steps).mode().iloc[0]
