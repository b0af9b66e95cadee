"""Decide how to read each column: its scale, its placeholders, and what its blanks mean."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float64

from wavets.forecast.covariates.effects import Columns

# A value this many times a column's usual range outside that range is a placeholder.
OUTLIER_RANGES = 6.0
Values = Float64[np.ndarray, "time columns"]


def readings(
    each: Sequence[Values], blanks: Sequence[Float64[np.ndarray, " columns"]]
) -> list[Columns]:
    """For each series its own centre and range, and one gain for all, so that they share weights.

    Args:
        each: the series' rows.
        blanks: what a blank stands for in each; NaN for a gap.
    """
    found, centred = [], []
    for values, blank in zip(each, blanks, strict=True):
        values = np.where(np.isnan(values), blank, values)
        low, lower, median, upper, high = _quantiles(values, (0.02, 0.25, 0.5, 0.75, 0.98))
        # A column that is mostly one value lists events, and any size of event may be real.
        margin = np.where(upper > lower, OUTLIER_RANGES * (high - low), np.inf)
        sane = np.stack([low - margin, high + margin])
        centred.append(np.where((values >= sane[0]) & (values <= sane[1]), values - median, np.nan))
        found.append((blank, median, sane))
    pooled = np.concatenate(centred)
    given = np.nan_to_num(pooled)
    spread = np.sqrt((given**2).sum(axis=0) / np.maximum((~np.isnan(pooled)).sum(axis=0), 1))
    gain = 1 / np.where(spread > 0, spread, 1)
    pairs = (given[:-1] ** 2 * ~np.isnan(pooled[1:])).sum(axis=0)
    persistence = np.where(pairs > 0, (given[1:] * given[:-1]).sum(axis=0), 1) / np.where(
        pairs > 0, pairs, 1
    )
    seen = np.stack([given.min(axis=0), given.max(axis=0)]) * gain
    return [
        Columns(blank, median, gain, persistence.clip(0, 1), sane, seen)
        for blank, median, sane in found
    ]


def _quantiles(values: Values, shares: Sequence[float]) -> Float64[np.ndarray, "shares columns"]:
    """Of the values given, or 0 without any. Each is one of the values."""
    places = np.outer(shares, np.maximum((~np.isnan(values)).sum(axis=0) - 1, 0)).round()
    return np.nan_to_num(np.take_along_axis(np.sort(values, axis=0), places.astype(int), axis=0))
