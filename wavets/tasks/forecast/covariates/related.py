"""What series learn from one another: shared effects, a common movement, and leads.

Each series reads a bounded sample of the others, so the cost grows in line with their number.
"""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from wavets.networks import covariates
from wavets.networks.covariates import PROBES, Regression, Window
from wavets.networks.pretrained import MEDIAN, NORMAL_SCORES, interval_width
from wavets.tasks.forecast.covariates import windows
from wavets.tasks.forecast.covariates.windows import TIGHT, History, Padding
from wavets.training.batches import Corpus, bucket

# Shared effects are learned from this many of the longest series, and from so many rows of each.
DONORS, DONOR_ROWS = 32, 1024
# Each series may follow any of this many others, evenly chosen, and as many of its other columns.
LEADERS = 60
# A jump counts for at most this many usual changes in the common movement.
LARGEST_CHANGE = 5.0
# The normal's quantiles, for an 80% interval of width 1.
_NORMAL = NORMAL_SCORES / 2.563


class Relatives:
    """One target of all the series of a corpus, lined up by its field `clock`."""

    def __init__(
        self, corpus: Corpus, history: History, target: int, targets: int, padding: Padding
    ) -> None:
        self.padding = padding
        self.corpus, self.history, self.target, self.targets = corpus, history, target, targets
        self.clock = corpus.fields["clock"]
        self.stops = np.append(corpus.first_row[1:], len(self.clock))
        owners = np.repeat(np.arange(len(self.stops)), self.stops - corpus.first_row)
        self.values = np.where(history.is_believed, corpus.fields["dense"][:, target], np.nan)
        self.common = _common_movement(self.values, owners, self.clock)
        self.leaders = np.unique(np.linspace(0, len(self.stops) - 1, LEADERS).round().astype(int))
        self.by_time = np.full((self.clock.max() + 1, len(self.leaders)), np.nan, self.values.dtype)
        for place, leader in enumerate(self.leaders):
            rows = slice(corpus.first_row[leader], self.stops[leader])
            self.by_time[self.clock[rows], place] = self.values[rows]
        self.shared_until = functools.lru_cache(64)(self._fit_shared)

    def with_others(self, window: Window, first: int, series: int | None = None) -> Window:
        """With the common movement as a past column, and for a `series` its possible leaders."""
        at = np.minimum(first + np.arange(np.shape(window.target)[0]), len(self.clock) - 1)
        fields = self.corpus.fields
        signals = np.where(fields["observed"][at], fields["dense"][at], np.nan)
        columns = [signals[:, self.targets :], self.common[at, None]]
        if series is not None:
            columns.append(np.where(self.leaders == series, np.nan, self.by_time[self.clock[at]]))
            columns.append(np.delete(signals[:, : self.targets], self.target, axis=1)[:, :LEADERS])
        past = self.padding.of_columns(np.hstack(columns), np)
        return window._replace(past=past, clock=self.clock[first])

    def corrected(self, shared: Regression, window: Window) -> Window:
        """`window`, as if the base forecaster had always known the shared effects."""
        median, width = np.asarray(window.median), np.asarray(window.width)
        quantiles = median[..., None] + width[..., None] * _NORMAL.astype(median.dtype)
        origins, probes = (np.asarray(x, np.int32) for x in (range(len(median)), PROBES))
        adjusted = covariates.adjust(shared, window, origins, probes[: median.shape[1]], quantiles)
        quantiles = np.asarray(adjusted.quantiles)
        width = interval_width(quantiles)
        return window._replace(median=quantiles[..., MEDIAN], width=width)

    def _fit_shared(self, time: int) -> Regression:
        """From the rows before this number of the clock."""
        counts = np.add.reduceat(self.clock < time, self.corpus.first_row, dtype=np.int32)
        longest = np.argsort(-np.minimum(counts, DONOR_ROWS), kind="stable")
        longest = longest[
            : max(np.sum(2 * counts >= counts.max()), min(np.sum(counts > 0), DONORS))
        ]
        donors = longest[np.unique(np.linspace(0, len(longest) - 1, DONORS).round().astype(int))]
        length, _ = TIGHT.room_for(min(counts.max(), DONOR_ROWS), 1)

        def window_of(series: int, count: int) -> Window:
            first = self.corpus.first_row[series] + counts[series] - max(count, 1)
            chosen: Any = (self.target, self.targets, (first, count), 0, length, self.padding, np)
            return self.with_others(windows.window_of(self.corpus, self.history, *chosen), first)

        batch = [window_of(series, min(counts[series], DONOR_ROWS)) for series in donors]
        batch += [window_of(donors[0], 0)] * (bucket(len(batch)) - len(batch))
        return covariates.fit(jax.tree.map(lambda *each: np.stack(each), *batch))


def _common_movement(values: np.ndarray, owners: np.ndarray, clock: np.ndarray) -> np.ndarray:
    """At each row, the running sum of the other series' mean change, each in its own usual size."""
    changes = pd.Series(values).groupby(owners).diff()
    sizes = (
        changes.abs().fillna(0).groupby(owners).cumsum() / changes.notna().groupby(owners).cumsum()
    )
    changes = (changes / sizes.where(sizes > 0)).clip(-LARGEST_CHANGE, LARGEST_CHANGE)
    own, is_given = changes.fillna(0).to_numpy(), changes.notna().to_numpy()
    others = np.bincount(clock, is_given)[clock] - is_given
    mean = np.where(others > 0, np.bincount(clock, own)[clock] - own, 0) / np.maximum(others, 1)
    return pd.Series(mean).groupby(owners).cumsum().to_numpy(values.dtype)
