"""Least-squares fits of one stretch, by which changes are doubted, and named."""

import numpy as np
from jaxtyping import Float64

Values = Float64[np.ndarray, " rows"]
Terms = Float64[np.ndarray, "rows terms"]
# A fit that leaves this share of the variance is exact.
EXACT = 1e-10
MOST_BINS = 128
# The network knows a season of more cycles than these. With fewer, a sine is as much a few bends.
CYCLES = np.arange(1.75, 8, 0.05)
# A sine has to explain this much, and leave at most this many times the variance of the noise.
SINE_SHARE, SINE_MISFIT = 0.88, 1.8
# The network was taught to cut a random walk, and in this many rows it takes a long memory for one.
WALK_ROWS = range(40, 250)
# A series returns to its level if its Dickey-Fuller statistic n (1 - phi) is over RETURNING. A
# change in it then loses WALK_PENALTY of its log-odds, unless its deviance gains CLEAR_GAIN over an
# autoregression. These were set on simulated autoregressions, with TCPD in view.
RETURNING, CLEAR_GAIN, WALK_PENALTY = 4.0, 25.0, 2.0
LONG_MEMORY = 0.6
NO_CHANGE = 20.0  # the log-odds against one, where a steady model leaves nothing to explain
LAGS = 4


def residuals(terms: Terms, values: Values) -> Values:
    return values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]


def polynomial(rows: int, degree: int) -> Terms:
    return np.vander(np.linspace(-1, 1, rows), degree + 1)


def binned(values: Values) -> Values:
    """The standardised means of up to MOST_BINS runs of rows, evenly spaced and equally long."""
    width = -(-len(values) // MOST_BINS)
    sums = np.append(0, np.cumsum(values - values[0]))
    edges = np.linspace(0, len(values), len(values) // width + 1)
    return _standardised(np.diff(np.interp(edges, np.arange(len(sums)), sums)))


def doubt(values: Values, row: int, is_whole: bool) -> float:
    """The log-odds that a change at `row` loses, because a steady model explains the stretch."""
    means = binned(values)
    off_line = residuals(polynomial(len(means), 1), means)
    if _is_smooth(values) and (off_line.var() < EXACT or _is_slow_sine(means, off_line)):
        return NO_CHANGE
    if is_whole and len(values) in WALK_ROWS and _is_long_memory(_standardised(values), row):
        return WALK_PENALTY
    return 0.0


def _is_smooth(values: Values) -> bool:
    """Whether its bins hold nearly all of its variance."""
    return bool(np.diff(values).var() < 2 * (1 - SINE_SHARE) * values.var())


def kind_of_change(values: Values, row: int) -> str:
    """`level`, `slope`, `spread` or `shape`: whichever gains most deviance by changing at `row`."""
    values, rows = _standardised(values), len(values)
    line, since = polynomial(rows, 1), np.arange(rows) - row + 1.0
    models = {"level": [since > 0], "slope": [np.maximum(since, 0) / rows]}
    off_line = residuals(line, values)
    left = residuals(np.column_stack([line, *models["level"], *models["slope"]]), values)
    # The rows of correlated noise count for fewer.
    memory = np.clip(left[1:] @ left[:-1] / (left @ left + EXACT), 0, 0.9)
    gains = {
        name: (_deviance(off_line) - _deviance(residuals(np.column_stack([line, *terms]), values)))
        * (1 - memory)
        / (1 + memory)
        for name, terms in models.items()
    }
    sides = np.split(left, [row])
    gains["spread"] = (_deviance(left) - sum(map(_deviance, sides))) * (1 - memory**2)
    gains["shape"] = 0.0
    if min(map(len, sides)) > 4 * LAGS and left.var() > EXACT:
        lagged = [_lagged(_standardised(side), LAGS) for side in sides]
        apart = np.concatenate([residuals(*each) for each in lagged])
        together = residuals(*(np.concatenate(each) for each in zip(*lagged, strict=True)))
        # A change that the others do not explain is one of shape, so it starts with a lead.
        gains["shape"] = _deviance(together) - _deviance(apart) + np.log(rows)
    return max(gains, key=lambda name: gains[name])


def _is_slow_sine(means: Values, off_line: Values) -> bool:
    line, time = polynomial(len(means), 1), np.linspace(0, 2 * np.pi, len(means))

    def misfits(cycles: Values) -> Values:
        angles = np.outer(cycles, time)
        waves = np.stack([np.sin(angles), np.cos(angles)], axis=-1)
        basis = np.linalg.qr(waves - line @ (np.linalg.pinv(line) @ waves))[0]
        return (off_line @ off_line - ((off_line @ basis) ** 2).sum(axis=1)) / len(means)

    best = CYCLES[misfits(CYCLES).argmin()]
    misfit = misfits(best + np.linspace(-0.03, 0.03, 31)).min()
    noise = np.diff(means, 3).var() / 20  # third differences leave almost nothing of a slow sine
    return bool(misfit < min((1 - SINE_SHARE) * off_line.var(), SINE_MISFIT * noise + 1e-4))


def _is_long_memory(values: Values, row: int) -> bool:
    terms, later = _lagged(values, 1)
    terms = np.column_stack([terms, np.ones(len(later))])
    memory = np.linalg.lstsq(terms, later, rcond=None)[0][0]
    if memory < LONG_MEMORY or len(values) * (1 - memory) < RETURNING:
        return False
    # The level may jump at the change, and then the level and the spread may both differ.
    since = np.arange(1, len(values)) - row
    changed = residuals(np.column_stack([terms, since == 0, since > 0]), later)
    apart = sum(map(_deviance, np.split(changed, [np.clip(row, 8, len(later) - 8)])))
    return _deviance(residuals(terms, later)) - apart < CLEAR_GAIN


def _lagged(values: Values, lags: int) -> tuple[Terms, Values]:
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    return windows[:, :-1], windows[:, -1]


def _deviance(errors: Values) -> float:
    return len(errors) * float(np.log(errors @ errors / max(len(errors), 1) + EXACT))


def _standardised(values: Values) -> Values:
    values = (values - values[0]) / (np.ptp(values) or 1)
    return (values - values.mean()) / (values.std() or 1)
