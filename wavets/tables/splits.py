"""Which rows train, which decide when to stop, and which are only scored."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.tables import frames
from wavets.tables.frames import ID, SPLIT
from wavets.tables.table import Table

PerSeries = Int[np.ndarray, " series"]
PARTS = ("train", "validation", "test")
# Rolling origins test on this last share of each series, unless `data.test_rows` says how much.
ROLLED_SHARE = 0.5


class Split(NamedTuple):
    """Each series trains up to `train_stop`, validates up to `validation_stop`, then tests."""

    train_stop: PerSeries
    validation_stop: PerSeries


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
    groups = series_groups(table, frame, settings["group"])
    is_by_time, stop, ranks = not is_between_series(settings, advice, groups), table.lengths, groups
    if advice.strata is not None:  # an even selection of ranks then has its share of every stratum
        highest = pd.Series(advice.strata).groupby(groups).max().fillna(-np.inf).to_numpy()
        ranks = np.argsort(np.argsort(highest, kind="stable"))[groups]

    if SPLIT in frame and settings["split"] == "auto":
        train_stop, stop = _from_column(table, frame[SPLIT])
        if (train_stop < stop).any():
            return _checked(table, train_stop, stop)
    elif tests and is_by_time:
        tested = settings["test_rows"] or np.round(settings["test_share"] * stop)
        stop = np.maximum(stop - tested, 0).astype(int)
    elif tests:
        fold, folds = settings["fold"], max(round(1 / settings["test_share"]), 2)
        if not 0 <= fold <= (last := min(folds - 1, ranks.max())):
            raise WavetsError(f"data.fold is {fold}, but the folds are 0 to {last}.")
        stop = np.where(ranks % folds == fold, 0, stop)

    if is_by_time:
        kept_back = settings["validation_rows"] or np.ceil(settings["validation_share"] * stop)
        train_stop = np.maximum(stop - kept_back, np.minimum(stop, 2)).astype(int)
        if not settings["validation_rows"]:
            train_stop = _past_late_classes(table, train_stop, stop)
        return _checked(table, train_stop, stop)
    if len(untested := np.unique(ranks[stop > 0])) < 2:
        raise WavetsError(f"{groups.max() + 1} series or groups are too few to split between.")
    count = np.clip(round(settings["validation_share"] * len(untested)), 1, len(untested) - 1)
    evenly_spaced = untested[((np.arange(count) + 0.5) * len(untested) / count).astype(int)]
    validated = _sparing_classes(evenly_spaced, table, ranks, stop)
    return _checked(table, np.where(np.isin(ranks, validated), 0, stop), stop)


def is_between_series(settings: Mapping[str, Any], advice: SplitAdvice, groups: PerSeries) -> bool:
    """Whether series are kept whole, and not cut in time."""
    require_choice("data.split", settings["split"], ("auto", "time", "series"))
    if settings["split"] != "auto":
        return settings["split"] == "series"
    return advice.between_series or bool(settings["group"] and groups.max() >= 2)


def series_folds(
    table: Table, frame: pd.DataFrame, settings: Mapping[str, Any], advice: SplitAdvice, folds: int
) -> Iterator[Prepared]:
    """Each series or group is tested once. The arguments are those of `split_table`."""
    count = series_groups(table, frame, settings["group"]).max() + 1
    if count < max(folds, 4):
        raise WavetsError(f"{count} series or groups are too few for {folds} folds.")
    if advice.strata is None and table.is_labelled.any():  # so that each fold has its rare events
        advice = advice._replace(strata=np.fmax.reduceat(table.labels, table.first_row))
    for fold in range(folds):
        own = {**settings, "split": "series", "test_share": 1 / folds, "fold": fold}
        yield Prepared(table, split_table(table, frame, own, True, advice))


def rolling_origins(
    table: Table, frame: pd.DataFrame, settings: Mapping[str, Any], advice: SplitAdvice, folds: int
) -> Iterator[Prepared]:
    """Each tests on the next stretch of every series, and trains on all that came before it."""
    tested = folds * settings["test_rows"] or np.floor(ROLLED_SHARE * table.lengths)
    tested = np.minimum(tested, table.lengths - 1)
    if tested.max() < folds:
        raise WavetsError(f"{table.lengths.max()} rows of a series are too few for {folds} folds.")
    edges = table.lengths - np.outer(np.arange(folds, -1, -1), tested).astype(int) // folds
    by_time = {**settings, "split": "time"}
    for origin, stop in itertools.pairwise(edges):
        before = split_table(table.head(origin), frame, by_time, False, advice)
        yield Prepared(table.head(stop), Split(before.train_stop, origin))


def series_groups(table: Table, frame: pd.DataFrame, name: str | None) -> PerSeries:
    """The number of each series' group, in sorted order."""
    if name in (None, ID, table.schema.id):
        return np.arange(len(table.ids))
    labels = frame[frames.require_column(frame, str(name), "data.group")]
    if labels.isna().any():
        row = np.argmax(labels.isna().to_numpy()[table.source_rows] & (table.source_rows >= 0))
        raise WavetsError(f"{table.where(int(row))} has no group in column {name!r}.")
    return pd.factorize(labels.iloc[table.source_rows[table.first_row]], sort=True)[0]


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


def _sparing_classes(
    wanted: Int[np.ndarray, " wanted"], table: Table, ranks: PerSeries, stop: PerSeries
) -> Int[np.ndarray, " chosen"]:
    """The ranks to validate on: those `wanted`, or the nearest for any that training needs."""
    rows = _has_class(table) & _before(table, stop)
    held = np.zeros((ranks.max() + 1, len(table.schema.classes)), bool)
    held[ranks[table.series[rows]], table.class_codes[rows]] = True
    holders = held.sum(axis=0)
    is_free = held.sum(axis=1) > 0
    is_free[wanted] = False
    chosen = []
    for rank in wanted:
        if (holders[held[rank]] < 2).any():
            spare = np.flatnonzero(is_free & ~held[:, holders < 2].any(axis=1))
            if not len(spare):
                continue
            rank = spare[np.abs(spare - rank).argmin()]
            is_free[rank] = False
        holders -= held[rank]
        chosen.append(rank)
    return np.array(chosen) if chosen else wanted


def _past_late_classes(table: Table, train_stop: PerSeries, stop: PerSeries) -> PerSeries:
    """`train_stop`, moved on through half the rows of any class that only validation has."""
    is_validated = _before(table, stop) & ~_before(table, train_stop)
    later = train_stop.copy()
    for code in _unlearned_classes(table, train_stop, stop):
        rows = np.flatnonzero(is_validated & (table.class_codes == code))
        series = table.series[rows[0]]
        positions = table.position[rows[table.series[rows] == series]]
        halfway = positions[(len(positions) - 1) // 2] + 1
        if halfway < stop[series]:
            later[series] = max(later[series], halfway)
    return later


def _checked(table: Table, train_stop: PerSeries, stop: PerSeries) -> Split:
    """With a warning of the classes and the features about which training teaches nothing."""
    schema = table.schema
    advice = "Give more data, or keep less of it back."
    if len(codes := _unlearned_classes(table, train_stop, stop)):
        classes = listing([schema.classes[code] for code in codes])
        warn(f"Only validation rows have the class {classes}, so it is not learned. {advice}")
    roles, is_trained = ("dense", "sparse", "known"), _before(table, train_stop)
    columns = zip(schema.features(*roles), table.values[:, schema.place(*roles)].T, strict=True)
    late = [name for name, values in columns if _varies(values) and not _varies(values[is_trained])]
    if late:
        warn(
            f"{listing(late)} does not vary in the rows used for training, so its later values "
            f"have no effect. {advice}"
        )
    return Split(train_stop, stop)


def _has_class(table: Table) -> Bool[np.ndarray, " rows"]:
    """False throughout where the labels are numbers."""
    return np.isin(table.labels, np.arange(len(table.schema.classes)))


def _before(table: Table, stop: PerSeries) -> Bool[np.ndarray, " rows"]:
    return table.position < stop[table.series]


def _unlearned_classes(
    table: Table, train_stop: PerSeries, stop: PerSeries
) -> Int[np.ndarray, " classes"]:
    untested = table.class_codes[_has_class(table) & _before(table, stop)]
    return np.setdiff1d(untested, table.class_codes[_before(table, train_stop)])


def _varies(values: Float64[np.ndarray, " rows"]) -> bool:
    return bool(np.fmin.reduce(values, initial=np.nan) < np.fmax.reduce(values, initial=np.nan))
