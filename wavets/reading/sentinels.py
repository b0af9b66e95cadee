"""Numbers such as -999 that stand for a missing value."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import warn

SENTINEL = re.compile(r"-\d+00|-?9{2,}(\.9+)?|-\d?\.?9+|-1|-32768|32767|65535|-?1e\+\d\d")


def mask_sentinels(column: pd.Series, marks: list[float]) -> pd.Series:
    """Numbers that the user named become missing. One she may have overlooked draws a warning."""
    if column.dtype.kind not in "iuf":
        return column
    values = column.to_numpy(np.float64, na_value=np.nan)
    if marks and (is_marked := np.isin(values, marks)).any():
        column, values = column.mask(is_marked), values[~is_marked]
    for extreme in {np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)}:
        if SENTINEL.fullmatch(f"{extreme:g}") and _stands_apart(extreme, values):
            warn(
                f"Column {column.name!r} has {extreme:g} in {(values == extreme).sum():,} rows, "
                "apart from its other values. If that marks a missing value, set the option "
                f"na_values to [{extreme:g}]."
            )
    return column


def _stands_apart(extreme: float, values: Float64[np.ndarray, " rows"]) -> bool:
    rest = pd.unique(values[(values != extreme) & ~np.isnan(values)])
    if len(rest) <= 3:
        return False
    low, high = rest.min(), rest.max()
    is_far = max(low - extreme, extreme - high) > high - low
    return bool(is_far or (extreme < 0 <= low and (values == extreme).sum() > 2))
