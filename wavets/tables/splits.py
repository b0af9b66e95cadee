"""Which rows train, which decide when to stop, and which are only scored."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.errors import WavetsError, listing, require_choice
from wavets.tables import frames
from wavets.tables.frames import ID, SPLIT
from wavets.tables.table import Table

PARTS = ("train", "validation", "test")
# Fewer labelled recordings than this are split in time, not between them.
FEW_SERIES = 5


class Split(NamedTuple):
    """Each series trains up to `train_stop`, validates up to `validation_stop`, then tests."""

    train_stop: Int[np.ndarray, " series"]
    validation_stop: Int[np.ndarray, " series"]


def split_table(
    table: Table, frame: pd.DataFrame, settings: Mapping[str, Any], tests: bool
) -> Split:
    """Split as `config.data` says. Without `tests`, only a `split` column sets test rows aside."""
    how, schema = settings["split"], table.schema
    require_choice("data.split", how, ("auto", "time", "series"))
    groups = _groups(table, frame, settings["group"])
    is_whole = bool(schema.label) and not schema.labels_steps
    if how == "auto":
        is_many = schema.labels_steps and len(table.ids) >= FEW_SERIES
        is_grouped = settings["group"] and groups.max() >= 2
        how = "series" if is_whole or is_many or is_grouped else "time"
    if is_whole and how == "time":
        raise WavetsError("Whole series are classified, so data.split cannot be 'time'.")

    stop, train_stop = table.lengths, None
    if SPLIT in frame and settings["split"] == "auto":
        train_stop, stop = _from_column(table, frame[SPLIT])
    elif tests and how == "time":
        stop = np.maximum(
            stop - (settings["test_rows"] or np.round(settings["test_share"] * stop)), 0
        ).astype(int)
    elif tests:
        folds = max(round(1 / settings["test_share"]), 2)
        if not 0 <= settings["fold"] < min(folds, groups.max() + 1):
            last = min(folds, groups.max() + 1) - 1
            raise WavetsError(f"data.fold is {settings['fold']}, but the folds are 0 to {last}.")
        stop = np.where(_ranks(table, groups, is_whole) % folds == settings["fold"], 0, stop)

    if train_stop is not None and (train_stop < stop).any():
        return Split(train_stop, stop)
    if how == "time":
        kept_back = settings["validation_rows"] or np.ceil(settings["validation_share"] * stop)
        return Split(np.maximum(stop - kept_back, np.minimum(stop, 2)).astype(int), stop)
    ranks = _ranks(table, groups, is_whole)
    rest = np.unique(ranks[stop > 0])
    if len(rest) < 2:
        raise WavetsError(f"{groups.max() + 1} series or groups are too few to split between.")
    count = int(np.clip(round(settings["validation_share"] * len(rest)), 1, len(rest) - 1))
    validated = rest[((np.arange(count) + 0.5) * len(rest) / count).astype(int)]
    return Split(np.where(np.isin(ranks, validated), 0, stop), stop)


def _groups(table: Table, frame: pd.DataFrame, name: str | None) -> Int[np.ndarray, " series"]:
    """The number of each series' group, in sorted order."""
    if name in (None, ID, table.schema.id):
        return np.arange(len(table.ids))
    labels = frame[frames.require_column(frame, str(name), "data.group")]
    if labels.isna().any():
        raise WavetsError(f"Column {name!r} has no group in data row {labels.isna().argmax() + 1}.")
    return pd.factorize(labels.iloc[table.source_rows[table.first_row]], sort=True)[0]


def _ranks(
    table: Table, groups: Int[np.ndarray, " series"], by_class: bool
) -> Int[np.ndarray, " series"]:
    """The groups in an order from which an even selection has its share of every class."""
    if not by_class:
        return groups
    classes = pd.Series(table.labels[table.last_row]).groupby(groups).max().to_numpy()
    return np.argsort(np.argsort(classes, kind="stable"))[groups]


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
