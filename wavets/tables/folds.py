"""The splits of a cross-validation: folds of whole series, or rolling origins."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from wavets.errors import WavetsError
from wavets.tables.splits import Prepared, Split, SplitAdvice, series_groups, split_table
from wavets.tables.table import Table

# Rolling origins test on this last share of each series, unless `data.test_rows` says how much.
ROLLED_SHARE = 0.5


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
    for origin, stop in itertools.pairwise(edges):
        before = split_table(
            table.head(origin), frame, {**settings, "split": "time"}, False, advice
        )
        yield Prepared(table.head(stop), Split(before.train_stop, origin))
