"""Boosted trees on hand-made features: the baseline that a model of labels has to beat."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.tables.table import Table

Rows = Int[np.ndarray, " rows"]
Features = Float64[np.ndarray, "rows features"]
Column = Float64[np.ndarray, " rows"]
ROLLING_WINDOWS = (8, 32, 128)
# In a record, the features with a value in this share of the rows are its vital signs.
FREQUENT_SHARE, RECENT_ROWS = 0.25, 6
MOST_TRAINING_ROWS = 300_000
# The trees hold a tenth of the cases back to stop early, if there are so many, and of each class.
CASES_TO_STOP_EARLY, RAREST_TO_STOP_EARLY = 200, 20
# So many values all fall in that tenth once in 100,000 times.
FEWEST_VALUES = 5


def sample_of(count: int, most: int = MOST_TRAINING_ROWS) -> Rows:
    """Which of `count` cases to learn from: all, or the same `most` every time."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def predict(
    known: Features, values: Column, asked: Features, classes: int = 0, **changes: Any
) -> Float64[np.ndarray, "asked outputs"]:
    """At the `asked` features, by scikit-learn's histogram boosting on the `known` ones.

    It gives the mean value; or each class's probability, if `values` are codes of `classes`.
    """
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    kept = sample_of(len(values))
    is_large = len(kept) >= CASES_TO_STOP_EARLY
    has_rare_class = classes and pd.Series(values).value_counts().min() < RAREST_TO_STOP_EARLY
    stops_early = is_large and not has_rare_class
    trees = (HistGradientBoostingClassifier if classes else HistGradientBoostingRegressor)(
        learning_rate=0.04,
        max_iter=400 if stops_early else 100,
        max_leaf_nodes=15,
        # With the usual 20, a few dozen cases would allow hardly any split.
        min_samples_leaf=int(np.clip(len(kept) // 10, 2, 20)),
        max_features=0.3,
        l2_regularization=1.0,
        early_stopping=stops_early,
        n_iter_no_change=40,
        random_state=0,
    )
    # It fails on a feature whose only values it has held back to stop early.
    is_read = np.count_nonzero(~np.isnan(known)[kept], axis=0) >= (FEWEST_VALUES if is_large else 1)
    trees.set_params(**changes).fit(known[np.ix_(kept, is_read)], values[kept])
    if not classes:
        return trees.predict(asked[:, is_read])[:, None]
    return trees.predict_proba(asked[:, is_read]) @ np.eye(classes)[trees.classes_.astype(int)]


def predict_median(known: Features, values: Column, asked: Features) -> Column:
    """`predict` for the absolute error. There is a fit for each signal, so it is quicker."""
    if len(values) < 2:
        return np.zeros(len(asked))
    quicker = {"learning_rate": 0.1, "max_iter": 150, "max_bins": 63}
    return predict(known, values, asked, 0, loss="absolute_error", **quicker)[:, 0]


def series_summaries(table: Table, rows: Rows) -> Features:
    """Statistics of each feature over the whole series of each row."""
    groups = pd.DataFrame(table.values).groupby(table.series)
    first, last, mean = groups.first(), groups.last(), groups.mean()
    span = np.add.reduceat(table.elapsed, table.first_row)[:, None]
    parts = [first, last, mean, groups.min(), groups.max(), groups.std(), groups.count()]
    parts += [last - first, last - mean, span]
    return np.hstack(parts)[table.series[rows]]


def record_statistics(table: Table, rows: Rows) -> Features:
    """Each feature's last value, its age, count and extremes so far, and recent statistics."""
    values = pd.DataFrame(table.values)
    last, age = last_values(table)
    filled = pd.DataFrame(last).groupby(table.series)
    frequent = values.loc[:, values.notna().mean() > FREQUENT_SHARE]
    recent = frequent.groupby(table.series).rolling(RECENT_ROWS, min_periods=1)
    parts = [last, age, values.notna().groupby(table.series).cumsum()]
    parts += [filled.cummin(), filled.cummax()]
    if frequent.shape[1]:
        parts += [recent.mean(), recent.min(), recent.max(), recent.std()]
    return np.hstack([np.asarray(part, np.float64)[rows] for part in parts])


def last_values(table: Table) -> tuple[Features, Features]:
    """At every row, each feature's last value and the clock's steps since then."""
    clock = np.where(np.isnan(table.values), np.nan, np.cumsum(table.elapsed)[:, None])
    last, then = (pd.DataFrame(x).groupby(table.series).ffill() for x in (table.values, clock))
    return last.to_numpy(), np.cumsum(table.elapsed)[:, None] - then.to_numpy()


def rolling_statistics(table: Table, rows: Rows) -> Features:
    """Statistics of each feature and of its changes, over windows that end at each row."""
    values = pd.DataFrame(table.values).groupby(table.series).ffill()
    changes = values.groupby(table.series).diff()
    parts = [values.to_numpy()[rows], changes.to_numpy()[rows]]
    for window in ROLLING_WINDOWS:
        levels = values.groupby(table.series).rolling(window, min_periods=1)
        sizes = changes.abs().groupby(table.series).rolling(window, min_periods=1)
        for statistic in (levels.mean, levels.std, sizes.mean, sizes.median):
            parts.append(statistic().to_numpy()[rows])
    return np.hstack(parts)
