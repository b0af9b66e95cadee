"""Boosted trees on hand-made features: the baseline that a model of labels has to beat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int

from wavets.tables.table import Table

Rows = Int[np.ndarray, " rows"]
Features = Float64[np.ndarray, "rows features"]
Describe = Callable[[Table, Rows], Features]
ROLLING_WINDOWS = (8, 32, 128)
# In a record, the features with a value in this share of the rows are its vital signs.
FREQUENT_SHARE, RECENT_ROWS = 0.25, 6
MOST_TRAINING_ROWS = 300_000
# The trees hold a tenth of the cases back to stop early, if there are this many.
CASES_TO_STOP_EARLY = 200
# So many values all fall in that tenth once in 100,000 times.
FEWEST_VALUES = 5


def training_sample(count: int) -> Rows:
    """Which of `count` cases the trees train on: all, unless there are very many."""
    return np.sort(np.random.default_rng(0).permutation(count)[:MOST_TRAINING_ROWS])


def features_for(
    table: Table, describe: Describe, training: Rows, asked: Rows
) -> tuple[Features, Features]:
    """The features at the `training` rows and at the `asked` rows: `describe`, and the statics."""
    rows = np.append(training, asked)
    features = np.hstack([describe(table, rows), table.statics[table.series[rows]]])
    features = features[:, _is_usable(features[: len(training)])]
    return features[: len(training)], features[len(training) :]


def tree_settings(cases: int, can_stop_early: bool = True) -> dict[str, Any]:
    """For scikit-learn's histogram boosting. Stopping early needs enough cases to hold back."""
    can_stop_early = can_stop_early and cases >= CASES_TO_STOP_EARLY
    return {
        "learning_rate": 0.04,
        "max_iter": 400 if can_stop_early else 100,
        "max_leaf_nodes": 15,
        # With the usual 20, a few dozen cases would allow hardly any split.
        "min_samples_leaf": int(np.clip(cases // 10, 2, 20)),
        "max_features": 0.3,
        "l2_regularization": 1.0,
        "early_stopping": can_stop_early,
        "n_iter_no_change": 40,
        "random_state": 0,
    }


def predict_median(known: Features, values: Float64[np.ndarray, " rows"], asked: Features) -> Any:
    """At the `asked` features, by trees that minimise the absolute error on the `known` ones."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    if len(values) < 2:
        return np.zeros(len(asked))
    kept = training_sample(len(values))
    is_usable = _is_usable(known[kept])
    settings = tree_settings(len(kept)) | {"learning_rate": 0.1, "max_iter": 150, "max_bins": 63}
    trees = HistGradientBoostingRegressor(loss="absolute_error", **settings)
    trees.fit(known[np.ix_(kept, is_usable)], values[kept])
    return trees.predict(asked[:, is_usable])


def _is_usable(features: Features) -> Bool[np.ndarray, " features"]:
    """scikit-learn fails on a feature whose only values it has held back to stop early."""
    fewest = FEWEST_VALUES if len(features) >= CASES_TO_STOP_EARLY else 1
    return np.count_nonzero(~np.isnan(features), axis=0) >= fewest


def series_summaries(table: Table, rows: Rows) -> Features:
    """Statistics of each feature over the whole series of each row."""
    groups = pd.DataFrame(table.values).groupby(table.series)
    first, last, mean = groups.first(), groups.last(), groups.mean()
    span = np.add.reduceat(table.elapsed, table.first_row)[:, None]
    parts = [
        first,
        last,
        mean,
        groups.min(),
        groups.max(),
        groups.std(),
        groups.count(),
        last - first,
        last - mean,
        span,
    ]
    return np.hstack(parts)[table.series[rows]]


def step_statistics(table: Table, rows: Rows) -> Features:
    """Those of a record where most values are missing, and else those of a recording."""
    is_sparse = np.isnan(table.values).sum() > table.values.size / 2
    return (record_statistics if is_sparse else rolling_statistics)(table, rows)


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
