"""Find the length of a season, and the longest lag that matters."""

import numpy as np
from jaxtyping import Float64

from wavets.tables.table import Table

# A year of days fits, and a cycle must be seen to come back twice.
LONGEST_SEASON, SEASONS_NEEDED = 400, 3
# The correlation between changes one season apart. A calendar's own cycle needs less evidence.
CALENDAR_CORRELATION, BARE_CORRELATION = 0.1, 0.3
# Wavelets resolve the nearest lags themselves. A further one counts from this weight in the fit.
NEAR_LAGS, LONGEST_LAG, LAG_WEIGHT = 8, 64, 0.15
# The sample that is searched, which bounds the time on large data.
MOST_SERIES, MOST_ROWS = 64, 20_000


def find_season(table: Table) -> int:
    """The steps in the shortest cycle that the targets plainly follow, or 1."""
    longest = min(int(np.median(table.lengths)) // SEASONS_NEEDED, LONGEST_SEASON)
    if not table.schema.clock.regular or longest < 2:
        return 1
    signals = _sample(table)
    least = max(CALENDAR_CORRELATION, _noise(signals))
    for season in (round(steps) for steps in table.schema.clock.cycles().values()):
        if season <= longest:
            # Changes over a twelfth of the season, since single steps of a long one are all noise.
            correlation = _change_correlation(signals, max(season // 12, 1), season)
            if correlation[season] > max(least, correlation[season // 2]):
                return season
    return plain_season(signals, int(np.median(table.lengths)))


def plain_season(signals: list[Float64[np.ndarray, " time"]], rows: int) -> int:
    """`find_season` without a calendar, for signals of about so many `rows`."""
    longest = min(rows // SEASONS_NEEDED, LONGEST_SEASON)
    if longest < 2:
        return 1
    correlation = _change_correlation(signals, 1, longest + 1)
    # A smooth series correlates with itself at short lags. A season is a peak after a trough.
    rise = np.minimum(correlation, correlation - np.minimum.accumulate(correlation))
    is_peak = (np.diff(rise, prepend=1) > 0) & (np.diff(rise, append=2) <= 0)
    strong = is_peak & (rise > max(BARE_CORRELATION, _noise(signals), 0.8 * rise.max()))
    return int(np.argmax(strong)) or 1


def find_long_lag(table: Table) -> int:
    """The longest single lag that stands out in a linear fit, or 0.

    Wavelets blur the distant past, so such a lag needs the lag path.
    """
    order = min(int(np.median(table.lengths)) // 8, LONGEST_LAG)
    if not table.schema.clock.regular or order <= NEAR_LAGS:
        return 0
    windows = [
        np.lib.stride_tricks.sliding_window_view(x / (np.nanstd(x) or 1), order + 1)
        for x in _sample(table)
        if np.count_nonzero(~np.isnan(x)) > order
    ]
    if not windows:
        return 0
    rows = np.concatenate([each[-MOST_ROWS // len(windows) :] for each in windows])
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 10 * order:
        return 0
    rows = rows - rows[:, :-1].mean(axis=1, keepdims=True)
    weights = np.abs(np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=1e-6)[0][::-1])
    far = weights[NEAR_LAGS:]
    strong = np.flatnonzero(far > max(LAG_WEIGHT, 8 * np.median(far)))
    return int(strong[-1]) + NEAR_LAGS + 1 if len(strong) else 0


def _noise(signals: list[np.ndarray]) -> float:
    """A correlation that chance hardly reaches."""
    return 4 / np.sqrt(sum(map(len, signals)))


def _sample(table: Table) -> list[Float64[np.ndarray, " time"]]:
    chosen = np.unique(np.linspace(0, len(table.ids) - 1, MOST_SERIES).astype(int))
    return [x for series in chosen for x in table.targets[table.rows_of(series)][-MOST_ROWS:].T]


def _change_correlation(
    signals: list[np.ndarray], span: int, lags: int
) -> Float64[np.ndarray, " lags"]:
    correlations = []
    for signal in signals:
        changes = signal[span:] - signal[:-span]
        changes = np.nan_to_num(changes - np.nan_to_num(changes).sum() / max(len(changes), 1))
        size = len(changes) + lags + 1
        covariance = np.fft.irfft(np.abs(np.fft.rfft(changes, size)) ** 2, size)[: lags + 1]
        correlations.append(covariance / (covariance[0] or 1))
    return np.mean(correlations, axis=0)
