"""Lay rows out by local time, so that one day back is the same hour after the clocks change.

A table has a row for every real step, and so 23 or 25 hours on two days of the year. A network
counts rows. It therefore reads the skipped hour as a gap, and does not read the repeated one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.tables.clock import local_times
from wavets.tables.schema import Schema
from wavets.tables.table import Table

HOUR_NANOSECONDS = 3600e9
Columns = dict[str, Float64[np.ndarray, "cutoffs horizon targets"]]


def has_daylight_saving(schema: Schema) -> bool:
    """Whether its steps are real time, in a zone whose clocks may change by whole steps."""
    clock = schema.clock
    if clock.unit != "nanoseconds" or HOUR_NANOSECONDS % clock.step or not schema.fills_gaps:
        return False
    return not (clock.zone or "UTC").startswith("UTC") and schema.prediction_time is None


def in_local_time(
    predict: Callable[[Table, np.ndarray, int, Any], Columns],
    table: Table,
    cutoffs: Int[np.ndarray, " cutoffs"],
    horizon: int,
    level: Any,
) -> Columns:
    """`predict(table, cutoffs, horizon, level)`, worked out on the rows of local time."""
    if not has_daylight_saving(table.schema) or table.times.tz is None or table.clocks:
        return predict(table, cutoffs, horizon, level)
    laid_out, places = _laid_out_locally(table)
    origins = np.maximum.accumulate(places)[cutoffs]
    last = table.last_row[table.series[cutoffs], None]
    rows = np.minimum(cutoffs[:, None] + np.arange(1, horizon + 1), last)
    steps = np.maximum(places[rows] - origins[:, None], 1)
    # Only the few forecasts across a skipped hour have to reach further, which may be slow.
    is_further = steps.max(axis=1) > horizon
    columns: Columns = {}
    for chosen in filter(np.any, (~is_further, is_further)):
        distinct, which = np.unique(origins[chosen], return_inverse=True)
        found = predict(laid_out, distinct, max(int(steps[chosen].max()), horizon), level)
        for name, values in found.items():
            column = columns.setdefault(name, np.empty((*steps.shape, values.shape[2])))
            column[chosen] = values[which[:, None], steps[chosen] - 1]
    return columns


def _laid_out_locally(table: Table) -> tuple[Table, Int[np.ndarray, " rows"]]:
    """The table in local time, and where each row lies in it. A repeated hour shares its rows."""
    clock = table.schema.clock
    local = local_times(table.times, clock.zone)
    offsets = (local - local_times(table.times, "UTC")) / np.timedelta64(int(clock.step), "ns")
    shifts = np.rint(offsets - offsets[table.first_row[table.series]]).astype(np.int64)
    position = np.maximum(table.position + shifts, 0)
    lengths = np.maximum.reduceat(position, table.first_row) + 1
    places = (np.cumsum(lengths) - lengths)[table.series] + position
    is_first = np.diff(np.maximum.accumulate(places), prepend=-1) > 0
    source = np.full(lengths.sum(), -1)
    source[places[is_first]] = np.flatnonzero(is_first)
    is_skipped, source = source < 0, np.maximum.accumulate(source)
    times = clock.shift(pd.Index(local[source]), np.arange(len(source)) - places[source])
    return table.with_gaps(source, is_skipped, times), places
