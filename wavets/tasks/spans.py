"""Which predictions training and validation score."""

import numpy as np
from jaxtyping import Bool, Int
from ml_collections import ConfigDict

from wavets.tables.table import Table
from wavets.training.batches import Spans


def settling_steps(config: ConfigDict) -> int:
    """The first steps of a window, which a network of limited memory reads but is not scored on."""
    return max(config.model.memory - 1, 0)


def spans_with_truth(
    table: Table,
    has_truth: Bool[np.ndarray, " rows"],
    scored: Int[np.ndarray, " series"],
    limit: Int[np.ndarray, " series"],
    offset: int,
) -> Spans:
    """A span for each series that has a prediction to score.

    Args:
        table: the series.
        has_truth: the rows against which a prediction can be scored.
        scored: the first position of each series at which a prediction counts.
        limit: the position up to which each series' truths may be read.
        offset: how many rows before its truth a prediction is made.
    """
    stop = limit - offset
    made_at = table.position - offset
    counts = has_truth & (made_at >= scored[table.series]) & (made_at < stop[table.series])
    series = np.unique(table.series[counts])
    fields = (series, np.zeros_like(series), scored[series], stop[series], limit[series])
    return Spans(*(field.astype(np.int32) for field in fields))


def spans_before(stop: Int[np.ndarray, " series"]) -> Spans:
    """A span for each series that has rows before its `stop`, all of which count."""
    series = np.flatnonzero(stop)
    fields = (series, 0 * series, 0 * series, stop[series], stop[series])
    return Spans(*(field.astype(np.int32) for field in fields))
