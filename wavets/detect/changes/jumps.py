"""What needs no network to see in a signal: lone outliers, and jumps that dwarf all its others."""

import numpy as np
from jaxtyping import Float64, Int
from numpy.lib.stride_tricks import sliding_window_view

Values = Float64[np.ndarray, " rows"]
Rows = Int[np.ndarray, " jumps"]
# A new level has to last this many rows. Anything shorter is an outlier.
LASTING_ROWS = 3
# Outliers lie this many ranges of the other values away. They are lone if as few as this.
OUTLIER_RANGES, MOST_LONE, LONE_SHARE = 3.0, 4, 0.01
# Jumps are this many times the largest of the other gaps, and exceed this quantile of the other
# steps by this factor. Chance then gives one to under 1% of steady series.
STANDING_OUT, STEP_QUANTILE, OVER_STEPS = 3.0, 0.99, 1.4
# Jumps are at least this many rows apart on average.
ROWS_A_JUMP = 8
# Jumps are a season if this many go one way, with sizes and spacings within this share of their
# medians. Up to MOST_STAIRS that never return are a staircase.
FEWEST_CYCLES, REGULAR, MOST_STAIRS = 3, 0.25, 8
ROUNDING = 1e-9  # of float64, as a share of the signal's range, with room for a large offset


def without_lone_outliers(values: Values) -> Values:
    """Each is replaced by the median of the rows round it."""
    if len(values) < 2 * LASTING_ROWS:
        return values
    windows = sliding_window_view(values, 2 * LASTING_ROWS - 1)
    medians = np.pad(np.median(windows, axis=1), LASTING_ROWS - 1, "edge")
    distances = np.abs(values - medians)
    most = max(min(MOST_LONE, len(values) // ROWS_A_JUMP), int(LONE_SHARE * len(values)))
    usual = max(np.ptp(medians), np.partition(distances, -most - 1)[-most - 1])
    return np.where(distances > OUTLIER_RANGES * usual, medians, values)


def obvious_jumps(values: Values) -> Rows:
    """The first row after each, the largest first.

    A gap is how far the rows after a place all lie above, or below, all of those before it.
    """
    none = np.zeros(0, int)
    if len(values) < ROWS_A_JUMP:
        return none
    level = values - np.median(np.diff(values)) * np.arange(len(values))
    windows = sliding_window_view(level, LASTING_ROWS)
    low, high = windows.min(axis=1), windows.max(axis=1)
    before, after = slice(-LASTING_ROWS), slice(LASTING_ROWS, None)
    gaps = np.maximum(low[after] - high[before], low[before] - high[after])
    gaps = np.maximum(gaps, ROUNDING * np.ptp(values))
    order = np.argsort(-gaps)[: len(values) // ROWS_A_JUMP + 1]
    steps = np.diff(level)
    for count in np.flatnonzero(gaps[order[:-1]] > STANDING_OUT * gaps[order[1:]])[::-1] + 1:
        rows = order[:count] + LASTING_ROWS
        others = np.quantile(np.abs(np.delete(steps, rows - 1)), STEP_QUANTILE)
        # Few steps say little about the largest that chance can give.
        if gaps[order[count - 1]] > (OVER_STEPS + 32 / len(values)) * others:
            return none if _are_seasonal(values, np.sort(rows)) else rows
    return none


def _are_seasonal(values: Values, rows: Rows) -> bool:
    sizes = values[rows] - values[rows - 1]
    returns = np.ptp(values) < (1 - REGULAR) * np.abs(sizes).sum()
    for chosen in (sizes > 0, sizes < 0):
        if chosen.sum() >= FEWEST_CYCLES and (returns or len(rows) > MOST_STAIRS):
            both = (np.diff(rows[chosen]), sizes[chosen])
            if all(np.median(np.abs(x / np.median(x) - 1)) < REGULAR / 4 for x in both):
                return True
    return False
