"""The rows that effects are learned from: when they are cut anew, and what related series add."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from wavets.forecast.covariates.effects import Columns, Effects, Window
from wavets.forecast.covariates.regression import History, learn, link_of
from wavets.forecast.params import ForecastParams
from wavets.training.batches import Corpus

# Effects are learned from about a year of hours at most. The network reads as much before that.
MOST_ROWS, READ_ROWS = 8192, 16_384
# They are learned anew each time a series has grown by a 32nd to a 64th, or by this many rows.
GROWTH, MOST_UNLEARNED_ROWS = 32, 128
# Shared effects are learned from this many of the longest series, and from so many rows of each.
DONORS, DONOR_ROWS = 32, 1024
# Each series may follow any of this many others, evenly chosen, and as many of its other targets.
LEADERS = 60
# In fewer rows than this, one of so many would too often seem to lead.
LEADER_ROWS = 64


def scheduled_rows(seen: Any) -> Any:
    """For each count of rows seen, the last one at which the schedule learns."""
    step = np.minimum(2 ** np.log2(np.maximum(seen // GROWTH, 1)).astype(int), MOST_UNLEARNED_ROWS)
    return seen // step * step


def learned_rows(corpus: Corpus, series: int, seen: np.ndarray) -> np.ndarray:
    """How many of a series' first `seen` rows teach its effects: also any column's first event."""
    rows = slice(corpus.first_row[series], corpus.first_row[series] + seen.max())
    firsts = np.sort(np.append(0, has_moved(corpus, rows).argmax(axis=0) + 1))
    return np.maximum(scheduled_rows(seen), firsts[np.searchsorted(firsts, seen, side="right") - 1])


def has_moved(corpus: Corpus, rows: slice) -> Any:
    """Where the known columns differ from their first row, a blank counting as 0."""
    known, zeros = corpus.fields["covariates"][rows], corpus.fields["zeros"][rows]
    values = np.nan_to_num(np.where(np.isnan(known), zeros[:, : known.shape[1]], known))
    return values != values[0]


def window_of(corpus: Corpus, series: Any, rows: Any, target: Any, targets: int, xp: Any) -> Window:
    """One of the `targets`, at these positions of a series. Past its end they mean nothing."""
    fields = corpus.fields
    at = xp.minimum(corpus.first_row[series] + rows, len(fields["dense"]) - 1)
    values = xp.where(fields["observed"][at], fields["dense"][at], np.nan)
    known, events = fields["covariates"][at], fields["events"][at]
    arrays = (values[:, target], known, values[:, targets:], events)
    return Window._make([*(x.astype(float) if xp is np else x for x in arrays), xp.asarray(rows)])


def history_of(
    params: ForecastParams, corpus: Corpus, series: int, rows: np.ndarray, target: int
) -> History:
    """`window_of`, to learn from."""
    targets = params.base["zero"].shape[1]
    window = window_of(corpus, series, rows, target, targets, np)
    zero = zeros_of(params, corpus.fields["origin"][series, None, :targets], np)[0, target]
    zeros = corpus.fields["zeros"][corpus.first_row[series]].astype(float)
    known = window.known.shape[1]
    past = zeros[known:] - corpus.fields["origin"][series, targets:]
    return History(window, float(zero), zeros[:known], past)


def zeros_of(params: ForecastParams, origins: Any, xp: Any) -> Any:
    """Where the user's zero lies among the values of each series and target."""
    rounded, rest = xp.asarray(params.base["zero"], origins.dtype)
    return (rounded[None] - origins) + rest[None]


class Relatives:
    """One target of all the series of a corpus, lined up by its field `clock`.

    They share effects, and may lead one another. Each series reads a bounded sample of the others,
    so the cost grows in line with their number.
    """

    def __init__(
        self,
        params: ForecastParams,
        corpus: Corpus,
        target: int,
        seasons: Callable[[History], tuple],
    ) -> None:
        self.params, self.corpus, self.target, self.seasons = params, corpus, target, seasons
        self.clock, self.targets = corpus.fields["clock"], params.base["zero"].shape[1]
        self.values = np.where(corpus.fields["observed"], corpus.fields["dense"], np.nan)
        stops = np.append(corpus.first_row[1:], len(self.clock))
        self.leaders = _evenly(len(stops), LEADERS)
        self.by_time = np.full((self.clock.max() + 1, len(self.leaders)), np.nan)
        for place, leader in enumerate(self.leaders):
            rows = slice(corpus.first_row[leader], stops[leader])
            self.by_time[self.clock[rows], place] = self.values[rows, target]
        self._shared_until = functools.lru_cache(256)(self._learn_shared)

    def history(self, series: int, rows: np.ndarray) -> History:
        return history_of(self.params, self.corpus, series, rows, self.target)

    def shared(self, series: int, stop: int) -> Effects:
        """The donors' weights, at the size and the medians of a series' first `stop` rows."""
        time = self.clock[self.corpus.first_row[series] + stop - 1] + 1
        effects = self._shared_until(int(scheduled_rows(time)))
        own = self.history(series, np.arange(max(stop - DONOR_ROWS, 0), stop))
        power = effects.link.power
        is_positive = np.nanmin(own.window.target, initial=np.inf) >= own.zero
        link = link_of(own, power < 1 or is_positive)._replace(power=power)
        changes: dict[str, Any] = {"rows": stop, "link": link, "most_doubt": 0}
        for role in ("known", "past"):
            donors = getattr(effects, role)
            blank = np.where(np.isnan(donors.blank), np.nan, getattr(own, f"{role}_zeros"))
            (columns,) = Columns.of([getattr(own.window, role)], [blank])
            changes[role] = columns._replace(gain=donors.gain, seen=donors.seen)
        return effects._replace(**changes)

    def with_leaders(self, history: History, series: int, rows: np.ndarray) -> History:
        """With other series, and its own other targets, among the past columns."""
        at = np.minimum(self.corpus.first_row[series] + rows, len(self.clock) - 1)
        own = np.delete(self.values[at, : self.targets], self.target, axis=1)[:, :LEADERS]
        others = np.hstack([self.by_time[self.clock[at]][:, self.leaders != series], own])
        window = history.window._replace(past=np.hstack([history.window.past, others]))
        zeros = np.append(history.past_zeros, np.full(others.shape[1], np.nan))
        return history._replace(window=window, past_zeros=zeros)

    def _learn_shared(self, time: int) -> Effects:
        """From the rows before this number of the clock."""
        counts = np.add.reduceat(self.clock < time, self.corpus.first_row, dtype=np.int32)
        longest = np.argsort(-np.minimum(counts, DONOR_ROWS), kind="stable")
        longest = longest[: np.sum(2 * counts >= min(counts.max(), DONOR_ROWS))]
        histories = [
            self.history(series, np.arange(max(counts[series] - DONOR_ROWS, 0), counts[series]))
            for series in longest[_evenly(len(longest), DONORS)]
        ]
        return learn(histories, self.seasons(histories[0]))[0]


def _evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))
