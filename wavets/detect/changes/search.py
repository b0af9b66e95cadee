"""Binary segmentation of one series, by any scores. Each change is then judged once more."""

import functools
import heapq
import itertools
import math
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float64

from wavets.detect.changes import fits, jumps

Values = Float64[np.ndarray, " rows"]
# Many changes may look like none from afar, so a quiet stretch is also read in ever smaller
# windows, down to this many rows.
SHORTEST_WINDOW = 1024
# A change is judged again on at most this many times as many rows on one side as on the other.
LARGEST_IMBALANCE = 24
# People see no change in a stretch that looks flat beside the rest. That costs a change at most
# this much of its log-odds, by spreads that are measured on at most this many rows.
FLATTEST, SAMPLED_ROWS = 2.0, 4096
# Chance hardly ever gives high log-odds, so past this logarithm more tries count for little.
FULL_TRIES = 2.5
# With less evidence than this, a second look has lost sight of a change, and cannot place it.
LOST = -2.0
# From this many rows on, a change with this much evidence to spare is taken wherever it is met.
# That keeps the time in line with the length.
LONG_STRETCH, SURE_MARGIN = 8192, 2.0
# The least log-odds of an obvious jump: a score of 0.95.
JUMP_EVIDENCE = 3.0
# The kind of a change is told from at most this many rows on each side.
DESCRIBED_ROWS = 4096


class Proposal(NamedTuple):
    row: int  # the first of the new segment
    evidence: float  # the log-odds that there is a change


class Change(NamedTuple):
    row: int
    evidence: float
    signal: int


class Score(Protocol):
    """It reads one signal, with no value missing."""

    def propose(self, values: Values) -> Proposal | None:
        """The likeliest change, or None if this score cannot judge these values."""

    def sharpen(self, values: Values, row: int) -> int:
        """A more exact place for the change that it proposed."""


class Finding(NamedTuple):
    """A proposal, with where and by what it was made."""

    evidence: float
    row: int
    start: int
    stop: int
    signal: int
    score: int


class Search:
    """Over `values`, as `[row, signal]`, in which NaN is missing."""

    def __init__(
        self, values: Float64[np.ndarray, "rows signals"], scores: Sequence[Score]
    ) -> None:
        self.rows, self.scores = len(values), scores
        self.observed = [np.flatnonzero(~np.isnan(column)) for column in values.T]
        self.signals = [
            jumps.without_lone_outliers(column[rows])
            for column, rows in zip(values.T, self.observed, strict=True)
        ]
        self.spreads = [_spread(signal) for signal in self.signals]
        self._best = functools.cache(self._propose)

    def changes(self, least: float, count: int | None = None) -> list[Change]:
        """Those with `least` evidence or more, or else the best `count`, in order of time."""
        obvious = dict(itertools.islice(self._jumps().items(), count))
        found = dict(obvious)
        waiting: list[tuple[float, Finding, int, int]] = []
        stretches = list(itertools.pairwise([0, *sorted(found), self.rows]))
        while count is None or len(found) < count:
            for start, stop in stretches:
                sure = self._near_middle(start, stop, least) if count is None else None
                if finding := sure or self._search(start, stop, least):
                    heapq.heappush(waiting, (-finding.evidence, finding, start, stop))
            if not waiting or (count is None and waiting[0][1].evidence < least):
                break
            _, finding, start, stop = heapq.heappop(waiting)
            row = self._sharpened(finding)
            found[row] = Change(row, finding.evidence, finding.signal)
            stretches = [(start, row), (row, stop)]
        least = least if count is None else -math.inf
        return [x for x in self._reviewed(found, obvious, least) if x.evidence >= least]

    def kinds(self, changes: Sequence[Change]) -> list[str]:
        """In what each of the sorted `changes` lies, judged between its neighbours."""
        edges, kinds = [0, *(change.row for change in changes), self.rows], []
        for start, (row, _, signal), stop in zip(edges, changes, edges[2:], strict=False):
            first, place, last = np.searchsorted(self.observed[signal], [start, row, stop])
            first, last = max(first, place - DESCRIBED_ROWS), min(last, place + DESCRIBED_ROWS)
            first, last = max(min(first, place - 2), 0), max(last, place + 2)
            kinds.append(fits.kind_of_change(self.signals[signal][first:last], place - first))
        return kinds

    def _jumps(self) -> dict[int, Change]:
        found: dict[int, Change] = {}
        for signal, values in enumerate(self.signals):
            for row in self.observed[signal][jumps.obvious_jumps(values)].tolist():
                found.setdefault(row, Change(row, JUMP_EVIDENCE, signal))
        return found

    def _near_middle(self, start: int, stop: int, least: float) -> Finding | None:
        """A sure change in a window there halves a long stretch, which then is never read whole."""
        if stop - start < LONG_STRETCH:
            return None
        for windows in list(_windows(start, stop))[:0:-1]:
            finding = self._best(*windows[len(windows) // 2])
            if finding and finding.evidence >= least + SURE_MARGIN:
                return finding
        return None

    def _search(self, start: int, stop: int, least: float) -> Finding | None:
        best = None
        for windows in _windows(start, stop):
            findings = [self._best(*window) for window in windows]
            best = max(filter(None, [best, *findings]), default=None)
            if best and best.evidence >= least:
                break
        return best

    def _reviewed(
        self, found: dict[int, Change], obvious: Container[int], least: float
    ) -> list[Change]:
        """Between its neighbours, a change is placed better, and one found twice falls away."""
        kept: list[Change] = []
        for row, stop in itertools.pairwise([*sorted(found), self.rows]):
            start = kept[-1].row if kept else 0
            reach = LARGEST_IMBALANCE * min(row - start, stop - row)
            finding = self._best(max(start, row - reach), min(stop, row + reach))
            if row in obvious:
                evidence = max(JUMP_EVIDENCE, finding.evidence if finding else 0)
                kept.append(found[row]._replace(evidence=evidence))
            elif finding and finding.evidence >= max(least, LOST):
                kept.append(Change(self._sharpened(finding), finding.evidence, finding.signal))
            elif least == -math.inf or finding is None:
                kept.append(found[row])
        return kept

    def _propose(self, start: int, stop: int) -> Finding | None:
        # The more stretches and signals there are to look at, the more one has to stand out.
        tries = math.log(self.rows / (stop - start))
        tries = min(tries, FULL_TRIES + (tries - FULL_TRIES) / 6) + math.log(len(self.signals))
        findings = []
        for signal, whole_spread in enumerate(self.spreads):
            rows, values = self._part(signal, start, stop)
            penalty = tries + _flatness(values, whole_spread)
            for number, score in enumerate(self.scores):
                if proposal := score.propose(values):
                    row, evidence = int(rows[proposal.row]), proposal.evidence - penalty
                    if evidence > LOST:  # only then is it worth the fits
                        evidence -= fits.doubt(values, proposal.row, stop - start == self.rows)
                    findings.append(Finding(evidence, row, start, stop, signal, number))
        return max(findings, default=None)

    def _sharpened(self, finding: Finding) -> int:
        rows, values = self._part(finding.signal, finding.start, finding.stop)
        place = self.scores[finding.score].sharpen(values, int(np.searchsorted(rows, finding.row)))
        return int(rows[place])

    def _part(self, signal: int, start: int, stop: int) -> tuple[np.ndarray, Values]:
        own = slice(*np.searchsorted(self.observed[signal], [start, stop]))
        return self.observed[signal][own], self.signals[signal][own]


def _spread(values: Values) -> float:
    sample = values[:: len(values) // SAMPLED_ROWS + 1]
    return float(np.abs(sample - np.median(sample)).mean()) if len(sample) else 0.0


def _flatness(values: Values, whole_spread: float) -> float:
    """The logarithm of how much flatter a stretch is than its whole signal, within bounds."""
    spread = _spread(values)
    return (
        float(np.clip(math.log(whole_spread / spread), 0, FLATTEST))
        if spread and whole_spread
        else 0.0
    )


def _windows(start: int, stop: int) -> Iterator[list[tuple[int, int]]]:
    """The whole stretch, and then overlapping windows of it, of each size in turn.

    They lie on one grid for the whole series, so that each is scored only once.
    """
    yield [(start, stop)]
    sizes = SHORTEST_WINDOW * 4 ** np.arange(16)
    for size in sizes[2 * sizes <= stop - start][::-1].tolist():
        stride = 3 * size // 4
        inner = range(-(-start // stride) * stride, stop - size, stride)
        yield [(first, first + size) for first in (start, *inner, stop - size)]
