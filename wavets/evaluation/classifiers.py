"""Simple classifiers that a model has to beat."""

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.tables.table import Table

Rows = Int[np.ndarray, " rows"]
Probabilities = Float64[np.ndarray, "rows classes"]
ROLLING_WINDOWS = (8, 32, 128)
MOST_TRAINING_ROWS = 300_000


def majority(table: Table, training: Rows, labels: Rows, rows: Rows) -> Probabilities:
    """The share of each class in training, whatever the features."""
    shares = np.bincount(labels, minlength=len(table.schema.classes)) / len(labels)
    return np.tile(shares, (len(rows), 1))


def gradient_boosting(table: Table, training: Rows, labels: Rows, rows: Rows) -> Probabilities:
    """scikit-learn's boosted trees, on summaries of each series or on rolling statistics."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    kept = np.sort(np.random.default_rng(0).permutation(len(training))[:MOST_TRAINING_ROWS])
    describe = _rolling_statistics if table.schema.labels_steps else _summaries
    wanted = np.append(training[kept], rows)
    features = np.hstack([describe(table, wanted), table.statics[table.series[wanted]]])
    features = features[:, ~np.isnan(features[: len(kept)]).all(axis=0)]
    can_stop = np.unique(labels[kept], return_counts=True)[1].min() >= 20
    trees = HistGradientBoostingClassifier(
        learning_rate=0.04, max_iter=400 if can_stop else 100, max_leaf_nodes=15, max_features=0.3,
        l2_regularization=1.0, early_stopping=bool(can_stop), n_iter_no_change=40, random_state=0,
    )  # fmt: skip
    trees.fit(features[: len(kept)], labels[kept])
    probabilities = np.zeros((len(rows), len(table.schema.classes)))
    probabilities[:, trees.classes_] = trees.predict_proba(features[len(kept) :])
    return probabilities


def _summaries(table: Table, rows: Rows) -> Float64[np.ndarray, "rows features"]:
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


def _rolling_statistics(table: Table, rows: Rows) -> Float64[np.ndarray, "rows features"]:
    values = pd.DataFrame(table.values).groupby(table.series).ffill()
    changes = values.groupby(table.series).diff()
    parts = [values.to_numpy()[rows], changes.to_numpy()[rows]]
    for window in ROLLING_WINDOWS:
        levels, sizes = (
            x.groupby(table.series).rolling(window, min_periods=1) for x in (values, changes.abs())
        )
        parts += [
            statistic().to_numpy()[rows]
            for statistic in (levels.mean, levels.std, sizes.mean, sizes.median)
        ]
    return np.hstack(parts)


CLASSIFIERS = {"majority": majority, "gradient_boosting": gradient_boosting}
