"""Columns of text as time stamps."""

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype, is_numeric_dtype

from wavets.errors import WavetsError


def parse_times(column: pd.Series) -> pd.Series:
    """Numbers and time stamps as they are, and ISO 8601 text as time stamps."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if is_numeric_dtype(column) and np.isinf(column).any():
        raise WavetsError(f"Column {column.name!r} has an infinite time.")
    if is_numeric_dtype(column) or is_datetime64_any_dtype(column) or column.dtype.kind == "m":
        return column
    try:
        times = pd.to_datetime(column, format="ISO8601", errors="coerce")
    except ValueError:  # more than one UTC offset, as across a clock change
        times = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if (times.isna() & column.notna()).any():
        row = int(np.argmax(times.isna() & column.notna()))
        raise WavetsError(
            f"Column {column.name!r} has {column.iloc[row]!r} in data row {row + 1}, which is "
            "neither a number nor a date written year first, such as 2024-01-31 13:00."
        )
    return times
