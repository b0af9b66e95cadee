"""Which rows train, which decide when to stop, and which are only scored."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.errors import WavetsError, listing, require_choice
from wavets.tables import coverage, frames
from wavets.tables.frames import ID, SPLIT
from wavets.tables.table import Table

PARTS = ("train", "validation", "test")


class Split(NamedTuple):
    """Each series trains up to `train_stop`, validates up to `validation_stop`, then tests."""

    train_stop: Int[np.ndarray, " series"]
    validation_stop: Int[np.ndarray, " series"]


class Prepared(NamedTuple):
    """A table, and what each of its rows is for."""

    table: Table
    split: Split

    def without_test(self) -> "Prepared":
        stop = self.split.validation_stop
        return Prepared(self.table.head(stop), Split(*(part[stop > 0] for part in self.split)))

    def training_rows(self) -> Table:
        return self.table.head(self.split.train_stop)

    def rows(self, part: str) -> Bool[np.ndarray, " rows"]:
        """Which rows are for `train`, `validation` or `test`."""
        table = self.table
        stops_passed = np.sum([table.position >= stop[table.series] for stop in self.split], axis=0)
        return stops_passed == PARTS.index(part)


class SplitAdvice(NamedTuple):
    """How to split where the settings leave it open.

    Attributes:
        between_series: keep each series whole, in place of cutting it in time.
        strata: a number for each series. Every part gets its share of the low and the high ones.
    """

    between_series: bool = False
    strata: Float64[np.ndarray, " series"] | None = None


def split_table(
    table: Table,
    frame: pd.DataFrame,
    settings: Mapping[str, Any],
    tests: bool,
    advice: SplitAdvice,
) -> Split:
    """Split a table's rows.

    Args:
        table: the rows.
        frame: the tidy frame behind it, for its `split` column and its groups.
        settings: `config.data`.
        tests: whether to set test rows aside. A `split` column does so regardless.
        advice: for what the settings leave open.
    """
    split = _split(table, frame, settings, tests, advice)
    coverage.warn_of_unlearned(table, *split)
    return split


def is_between_series(
    settings: Mapping[str, Any], advice: SplitAdvice, groups: Int[np.ndarray, " series"]
) -> bool:
    """Whether series are kept whole, and not cut in time."""
    require_choice("data.split", settings["split"], ("auto", "time", "series"))
    if settings["split"] != "auto":
        return settings["split"] == "series"
    return advice.between_series or bool(settings["group"] and groups.max() >= 2)


def _split(
    table: Table,
    frame: pd.DataFrame,
    settings: Mapping[str, Any],
    tests: bool,
    advice: SplitAdvice,
) -> Split:
    groups = series_groups(table, frame, settings["group"])
    ranks = _ranks(groups, advice.strata)
    how = "series" if is_between_series(settings, advice, groups) else "time"

    stop = table.lengths
    if SPLIT in frame and settings["split"] == "auto":
        train_stop, stop = _from_column(table, frame[SPLIT])
        if (train_stop < stop).any():
            return Split(train_stop, stop)
    elif tests and how == "time":
        tested = settings["test_rows"] or np.round(settings["test_share"] * stop)
        stop = np.maximum(stop - tested, 0).astype(int)
    elif tests:
        stop = np.where(_is_in_fold(ranks, settings["test_share"], settings["fold"]), 0, stop)

    if how == "time":
        kept_back = settings["validation_rows"] or np.ceil(settings["validation_share"] * stop)
        train_stop = np.maximum(stop - kept_back, np.minimum(stop, 2)).astype(int)
        if not settings["validation_rows"]:
            train_stop = coverage.past_late_classes(table, train_stop, stop)
        return Split(train_stop, stop)
    untested = np.unique(ranks[stop > 0])
    if len(untested) < 2:
        raise WavetsError(f"{groups.max() + 1} series or groups are too few to split between.")
    validated = _even_selection(untested, settings["validation_share"])
    validated = coverage.sparing_classes(validated, table, ranks, stop)
    return Split(np.where(np.isin(ranks, validated), 0, stop), stop)


def _is_in_fold(
    ranks: Int[np.ndarray, " series"], share: float, fold: int
) -> Bool[np.ndarray, " series"]:
    folds = max(round(1 / share), 2)
    last = min(folds - 1, ranks.max())
    if not 0 <= fold <= last:
        raise WavetsError(f"data.fold is {fold}, but the folds are 0 to {last}.")
    return ranks % folds == fold


def _even_selection(ranks: Int[np.ndarray, " all"], share: float) -> Int[np.ndarray, " chosen"]:
    """About `share` of the ranks, evenly spaced: at least one, and never all."""
    count = int(np.clip(round(share * len(ranks)), 1, len(ranks) - 1))
    return ranks[((np.arange(count) + 0.5) * len(ranks) / count).astype(int)]


def series_groups(
    table: Table, frame: pd.DataFrame, name: str | None
) -> Int[np.ndarray, " series"]:
    """The number of each series' group, in sorted order."""
    if name in (None, ID, table.schema.id):
        return np.arange(len(table.ids))
    labels = frame[frames.require_column(frame, str(name), "data.group")]
    if labels.isna().any():
        raise WavetsError(f"Column {name!r} has no group in data row {labels.isna().argmax() + 1}.")
    return pd.factorize(labels.iloc[table.source_rows[table.first_row]], sort=True)[0]


def _ranks(
    groups: Int[np.ndarray, " series"], strata: Float64[np.ndarray, " series"] | None
) -> Int[np.ndarray, " series"]:
    """The groups in an order from which an even selection has its share of every stratum."""
    if strata is None:
        return groups
    highest = pd.Series(strata).groupby(groups).max().fillna(-np.inf).to_numpy()
    return np.argsort(np.argsort(highest, kind="stable"))[groups]


def _from_column(table: Table, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    codes = frames.category_codes(column, PARTS)
    if (codes < 0).any():
        raise WavetsError(
            f"A column called {SPLIT!r} must say {listing(PARTS)} in every row, not "
            f"{listing(column[codes < 0].unique())}. To leave it unused, set data.split."
        )
    parts = pd.Series(codes[table.source_rows]).where(table.source_rows >= 0).ffill().to_numpy()
    for row in np.flatnonzero((np.diff(parts, prepend=0) < 0) & (table.position > 0))[:1]:
        raise WavetsError(
            f"{table.where(row)} is out of order: {listing(PARTS)} must follow in time."
        )
    return np.add.reduceat(parts < 1, table.first_row), np.add.reduceat(parts < 2, table.first_row)
