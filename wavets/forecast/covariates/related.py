"""What series learn from one another: shared effects, and leads.

Each series reads a bounded sample of the others, so the cost grows in line with their number.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from wavets.forecast.covariates.columns import readings
from wavets.forecast.covariates.effects import Effects
from wavets.forecast.covariates.regression import History, learn, link_of
from wavets.forecast.covariates.windows import history_of, scheduled_rows
from wavets.forecast.params import ForecastParams
from wavets.training.batches import Corpus

# Shared effects are learned from this many of the longest series, and from so many rows of each.
DONORS, DONOR_ROWS = 32, 1024
# Each series may follow any of this many others, evenly chosen, and as many of its other targets.
LEADERS = 60
# In fewer rows than this, one of so many would too often seem to lead.
LEADER_ROWS = 64


class Relatives:
    """One target of all the series of a corpus, lined up by its field `clock`."""

    def __init__(
        self,
        params: ForecastParams,
        corpus: Corpus,
        target: int,
        seasons: Callable[[History], tuple],
    ) -> None:
        assert params.base is not None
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
        link = link_of(
            own, effects.link.power < 1 or np.nanmin(own.window.target, initial=np.inf) >= own.zero
        )
        changes: dict[str, Any] = {
            "rows": stop,
            "link": link._replace(power=effects.link.power),
            "most_doubt": 0,
        }
        for role in ("known", "past"):
            donors = getattr(effects, role)
            blank = np.where(np.isnan(donors.blank), np.nan, getattr(own, f"{role}_zeros"))
            (columns,) = readings([getattr(own.window, role)], [blank])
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
