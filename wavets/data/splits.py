"""Which rows train, which decide when to stop, and which are only scored."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from wavets.data.table import Table
from wavets.errors import WavetsError, require_choice, unknown

SPLITS = ("auto", "time", "series")


class Split(NamedTuple):
    """Each series trains up to `train_stop`, validates up to `validation_stop`, then tests."""

    train_stop: Int[np.ndarray, " series"]
    validation_stop: Int[np.ndarray, " series"]


def split_table(
    table: Table,
    groups: pd.Series | None,
    how: str,
    validation_share: float,
    test_share: float,
    fold: int = 0,
) -> Split:
    """Split at points in time, or between whole series, keeping each group on one side."""
    require_choice("data.split", how, SPLITS)
    if how == "time" or (how == "auto" and groups is None):
        return _by_time(table.lengths, validation_share, test_share)
    labels = table.ids if groups is None else groups.iloc[table.source_rows[table.first_row]]
    codes, names = pd.factorize(labels, sort=True)
    numbers = np.arange(len(names))
    folds = max(round(1 / test_share), 2) if test_share else 1
    if test_share and not 0 <= fold < min(folds, len(names)):
        raise WavetsError(f"data.fold is {fold}, but the folds are 0 to {min(folds, len(names)) - 1}.")
    tested = numbers[numbers % folds == fold] if test_share else numbers[:0]
    rest = np.setdiff1d(numbers, tested)
    if len(rest) < 2:
        if how == "auto":
            return _by_time(table.lengths, validation_share, test_share)
        raise WavetsError(
            f"{len(names)} series or groups are too few to split between. Set data.split to 'time'."
        )
    count = int(np.clip(round(validation_share * len(rest)), 1, len(rest) - 1))
    validated = rest[((np.arange(count) + 0.5) * len(rest) / count).astype(int)]
    validation_stop = np.where(np.isin(codes, tested), 0, table.lengths)
    return Split(np.where(np.isin(codes, validated), 0, validation_stop), validation_stop)


def group_column(frame: pd.DataFrame, name: str | None) -> pd.Series | None:
    if name is None:
        return None
    if name not in frame:
        raise unknown("column for data.group", name, list(frame.columns))
    if frame[name].isna().any():
        raise WavetsError(f"Column {name!r} has no group in data row {frame[name].isna().argmax() + 1}.")
    return frame[name]


def _by_time(
    lengths: Int[np.ndarray, " series"], validation_share: float, test_share: float
) -> Split:
    validation_stop = lengths - np.round(test_share * lengths).astype(int)
    kept_back = np.ceil(validation_share * validation_stop).astype(int)
    return Split(np.maximum(validation_stop - kept_back, np.minimum(validation_stop, 2)), validation_stop)
