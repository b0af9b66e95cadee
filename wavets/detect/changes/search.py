"""Binary segmentation of one series, by any scores. Each change is then judged once more.

What needs no score is here too: lone outliers, jumps that dwarf all a signal's others, and the
least-squares fits by which changes are doubted, and named.
"""

import functools
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int
from numpy.lib.stride_tricks import sliding_window_view

Values = Float64[np.ndarray, " rows"]
Terms = Float64[np.ndarray, "rows terms"]
Sharpen = Callable[[Values, int], int]  # a more exact row for a change in that stretch
# A change is judged again on at most this many times as many rows on one side as on the other.
LARGEST_IMBALANCE = 24
# The most log-odds that a change loses because its stretch is flatter than the whole signal.
FLATTEST = 2.0
# Chance hardly ever gives high log-odds, so past this logarithm more tries count for little.
FULL_TRIES = 2.5
# With less evidence than this, a second look has lost sight of a change, and cannot place it.
LOST = -2.0
# From this many rows on, a change with this much evidence to spare is taken wherever it is met.
# That keeps the time in line with the length.
LONG_STRETCH, SURE_MARGIN = 8192, 2.0
# The least log-odds of an obvious jump: a score of 0.95.
JUMP_EVIDENCE = 3.0


class Proposal(NamedTuple):
    row: int  # the first of the new segment
    evidence: float  # the log-odds that there is a change
    sharpen: Sharpen


# The likeliest change in a stretch of one signal, with no value missing, if it can judge at all.
Score = Callable[[Values], Proposal | None]


class Change(NamedTuple):
    """A proposal in a series, with where it was made. The surest sorts last."""

    evidence: float
    row: int
    start: int
    stop: int
    signal: int
    sharpen: Sharpen | None = None  # an obvious jump is exact


class Search:
    """Over `values`, as `[row, signal]`, in which NaN is missing."""

    def __init__(
        self, values: Float64[np.ndarray, "rows signals"], scores: Sequence[Score]
    ) -> None:
        self.rows, self.scores = len(values), scores
        self.observed = [np.flatnonzero(~np.isnan(column)) for column in values.T]
        self.signals = [
            _without_lone_outliers(column[rows])
            for column, rows in zip(values.T, self.observed, strict=True)
        ]
        self.spreads = [_spread(signal) for signal in self.signals]
        self._best = functools.cache(self._propose)

    def changes(self, least: float, count: int | None = None) -> list[Change]:
        """Those with `least` evidence or more, or else the best `count`, in order of time."""
        found = dict(itertools.islice(self._jumps().items(), count))
        stretches = list(itertools.pairwise([0, *sorted(found), self.rows]))
        waiting: list[tuple[float, Change, int, int]] = []
        while count is None or len(found) < count:
            for start, stop in stretches:
                sure = self._near_middle(start, stop, least) if count is None else None
                if finding := sure or self._search(start, stop, least):
                    heapq.heappush(waiting, (-finding.evidence, finding, start, stop))
            if not waiting or (count is None and waiting[0][1].evidence < least):
                break
            _, finding, start, stop = heapq.heappop(waiting)
            change = self._sharpened(finding)
            found[change.row] = change
            stretches = [(start, change.row), (change.row, stop)]
        least = least if count is None else -math.inf
        return [x for x in self._reviewed(found, least) if x.evidence >= least]

    def kinds(self, changes: Sequence[Change], reach: int = 4096) -> list[str]:
        """The kind of each of the sorted `changes`, from up to `reach` rows on each side of it."""
        edges, kinds = [0, *(change.row for change in changes), self.rows], []
        for start, change, stop in zip(edges, changes, edges[2:], strict=False):
            observed, values = self.observed[change.signal], self.signals[change.signal]
            first, place, last = np.searchsorted(observed, [start, change.row, stop])
            first, last = max(first, place - reach), min(last, place + reach)
            first, last = max(min(first, place - 2), 0), max(last, place + 2)
            kinds.append(_kind_of_change(values[first:last], place - first))
        return kinds

    def _jumps(self) -> dict[int, Change]:
        found: dict[int, Change] = {}
        for signal, values in enumerate(self.signals):
            for row in self.observed[signal][_obvious_jumps(values)].tolist():
                found.setdefault(row, Change(JUMP_EVIDENCE, row, 0, self.rows, signal))
        return found

    def _near_middle(self, start: int, stop: int, least: float) -> Change | None:
        """A sure change in a window there halves a long stretch, which then is never read whole."""
        if stop - start < LONG_STRETCH:
            return None
        for windows in list(_windows(start, stop))[:0:-1]:
            finding = self._best(*windows[len(windows) // 2])
            if finding and finding.evidence >= least + SURE_MARGIN:
                return finding
        return None

    def _search(self, start: int, stop: int, least: float) -> Change | None:
        best = None
        for windows in _windows(start, stop):
            findings = [self._best(*window) for window in windows]
            best = max(filter(None, [best, *findings]), default=None)
            if best and best.evidence >= least:
                break
        return best

    def _reviewed(self, found: dict[int, Change], least: float) -> list[Change]:
        """Between its neighbours, a change is placed better, and one found twice falls away."""
        kept: list[Change] = []
        for row, stop in itertools.pairwise([*sorted(found), self.rows]):
            start = kept[-1].row if kept else 0
            reach = LARGEST_IMBALANCE * min(row - start, stop - row)
            finding = self._best(max(start, row - reach), min(stop, row + reach))
            if found[row].sharpen is None:
                evidence = max(JUMP_EVIDENCE, finding.evidence if finding else 0)
                kept.append(found[row]._replace(evidence=evidence))
            elif finding and finding.evidence >= max(least, LOST):
                kept.append(self._sharpened(finding))
            elif least == -math.inf or finding is None:
                kept.append(found[row])
        return kept

    def _propose(self, start: int, stop: int) -> Change | None:
        # The more stretches and signals there are to look at, the more one has to stand out.
        tries = math.log(self.rows / (stop - start))
        tries = min(tries, FULL_TRIES + (tries - FULL_TRIES) / 6) + math.log(len(self.signals))
        findings = []
        for signal, whole_spread in enumerate(self.spreads):
            rows, values = self._part(signal, start, stop)
            penalty = tries
            # People see no change in a stretch that looks flat beside the rest.
            if whole_spread and (spread := _spread(values)):
                penalty += min(max(math.log(whole_spread / spread), 0), FLATTEST)
            for score in self.scores:
                if proposal := score(values):
                    row, evidence = int(rows[proposal.row]), proposal.evidence - penalty
                    if evidence > LOST:  # only then is it worth the fits
                        evidence -= _doubt(values, proposal.row, stop - start == self.rows)
                    findings.append(Change(evidence, row, start, stop, signal, proposal.sharpen))
        return max(findings, default=None)

    def _sharpened(self, finding: Change) -> Change:
        rows, values = self._part(finding.signal, finding.start, finding.stop)
        assert finding.sharpen
        place = finding.sharpen(values, int(np.searchsorted(rows, finding.row)))
        return finding._replace(row=int(rows[place]))

    def _part(self, signal: int, start: int, stop: int) -> tuple[np.ndarray, Values]:
        own = slice(*np.searchsorted(self.observed[signal], [start, stop]))
        return self.observed[signal][own], self.signals[signal][own]


def _spread(values: Values, sampled: int = 4096) -> float:
    sample = values[:: len(values) // sampled + 1]
    return float(np.abs(sample - np.median(sample)).mean()) if len(sample) else 0.0


def _windows(start: int, stop: int, shortest: int = 1024) -> Iterator[list[tuple[int, int]]]:
    """The whole stretch, and then overlapping windows of it, of each size in turn.

    Many changes may look like none from afar, so a quiet stretch is read in ever smaller windows.
    They lie on one grid for the whole series, so that each is scored only once.
    """
    yield [(start, stop)]
    sizes = shortest * 4 ** np.arange(16)
    for size in sizes[2 * sizes <= stop - start][::-1].tolist():
        stride = 3 * size // 4
        inner = range(-(-start // stride) * stride, stop - size, stride)
        yield [(first, first + size) for first in (start, *inner, stop - size)]


# A new level has to last this many rows, or it is an outlier. Jumps are that many apart on average.
LASTING_ROWS, ROWS_A_JUMP = 3, 8
# Outliers lie this many ranges of the other values away. They are lone if as few as this.
OUTLIER_RANGES, MOST_LONE, LONE_SHARE = 3.0, 4, 0.01
# Jumps are this many times the largest of the other gaps, and exceed this quantile of the other
# steps by this factor. Chance then gives one to under 1% of steady series.
STANDING_OUT, STEP_QUANTILE, OVER_STEPS = 3.0, 0.99, 1.4
# Jumps are a season if this many go one way, with sizes and spacings within this share of their
# medians. Up to MOST_STAIRS that never return are a staircase.
FEWEST_CYCLES, REGULAR, MOST_STAIRS = 3, 0.25, 8
ROUNDING = 1e-9  # of float64, as a share of the signal's range, with room for a large offset


def _without_lone_outliers(values: Values) -> Values:
    """Each is replaced by the median of the rows round it."""
    if len(values) < 2 * LASTING_ROWS:
        return values
    windows = sliding_window_view(values, 2 * LASTING_ROWS - 1)
    medians = np.pad(np.median(windows, axis=1), LASTING_ROWS - 1, "edge")
    distances = np.abs(values - medians)
    most = max(min(MOST_LONE, len(values) // ROWS_A_JUMP), int(LONE_SHARE * len(values)))
    usual = max(np.ptp(medians), np.partition(distances, -most - 1)[-most - 1])
    return np.where(distances > OUTLIER_RANGES * usual, medians, values)


def _obvious_jumps(values: Values) -> Int[np.ndarray, " jumps"]:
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


def _are_seasonal(values: Values, rows: Int[np.ndarray, " jumps"]) -> bool:
    sizes = values[rows] - values[rows - 1]
    returns = np.ptp(values) < (1 - REGULAR) * np.abs(sizes).sum()
    for chosen in (sizes > 0, sizes < 0):
        if chosen.sum() >= FEWEST_CYCLES and (returns or len(rows) > MOST_STAIRS):
            both = (np.diff(rows[chosen]), sizes[chosen])
            if all(np.median(np.abs(x / np.median(x) - 1)) < REGULAR / 4 for x in both):
                return True
    return False


# A fit that leaves this share of the variance is exact.
EXACT = 1e-10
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


def residuals(terms: Terms, values: Values) -> Values:
    return values - terms @ np.linalg.lstsq(terms, values, rcond=None)[0]


def polynomial(rows: int, degree: int) -> Terms:
    return np.vander(np.linspace(-1, 1, rows), degree + 1)


def binned(values: Values, most: int = 128) -> Values:
    """The standardised means of up to `most` runs of rows, evenly spaced and equally long."""
    width = -(-len(values) // most)
    sums = np.append(0, np.cumsum(values - values[0]))
    edges = np.linspace(0, len(values), len(values) // width + 1)
    return _standardised(np.diff(np.interp(edges, np.arange(len(sums)), sums)))


def _doubt(values: Values, row: int, is_whole: bool) -> float:
    """The log-odds that a change at `row` loses, because a steady model explains the stretch."""
    is_smooth = np.diff(values).var() < 2 * (1 - SINE_SHARE) * values.var()
    if is_smooth and _is_line_or_slow_sine(binned(values)):  # its bins hold nearly all its variance
        return NO_CHANGE
    if is_whole and len(values) in WALK_ROWS and _is_long_memory(_standardised(values), row):
        return WALK_PENALTY
    return 0.0


def _kind_of_change(values: Values, row: int, lags: int = 4) -> str:
    """`level`, `slope`, `spread` or `shape`: whichever gains most deviance by changing at `row`."""
    values, rows = _standardised(values), len(values)
    line, since = polynomial(rows, 1), np.arange(rows) - row + 1.0
    step, hinge = since > 0, np.maximum(since, 0) / rows

    def left_by(*terms: np.ndarray) -> Values:
        return residuals(np.column_stack([line, *terms]), values)

    of_line, left = _deviance(left_by()), left_by(step, hinge)
    # The rows of correlated noise count for fewer.
    memory = np.clip(left[1:] @ left[:-1] / (left @ left + EXACT), 0, 0.9)
    gains = {
        name: (of_line - _deviance(left_by(term))) * (1 - memory) / (1 + memory)
        for name, term in (("level", step), ("slope", hinge))
    }
    sides = np.split(left, [row])
    gains["spread"] = (_deviance(left) - sum(map(_deviance, sides))) * (1 - memory**2)
    gains["shape"] = 0.0
    if min(map(len, sides)) > 4 * lags and left.var() > EXACT:
        lagged = [_lagged(_standardised(side), lags) for side in sides]
        apart = np.concatenate([residuals(*each) for each in lagged])
        together = residuals(*(np.concatenate(each) for each in zip(*lagged, strict=True)))
        # A change that the others do not explain is one of shape, so it starts with a lead.
        gains["shape"] = _deviance(together) - _deviance(apart) + np.log(rows)
    return max(gains, key=lambda name: gains[name])


def _is_line_or_slow_sine(means: Values) -> bool:
    line, time = polynomial(len(means), 1), np.linspace(0, 2 * np.pi, len(means))
    off_line = residuals(line, means)
    if off_line.var() < EXACT:
        return True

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
    windows = sliding_window_view(values, lags + 1)
    return windows[:, :-1], windows[:, -1]


def _deviance(errors: Values) -> float:
    return len(errors) * float(np.log(errors @ errors / max(len(errors), 1) + EXACT))


def _standardised(values: Values) -> Values:
    values = (values - values[0]) / (np.ptp(values) or 1)
    return (values - values.mean()) / (values.std() or 1)
