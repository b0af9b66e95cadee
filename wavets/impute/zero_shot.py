"""Fill gaps with no training: forecast into each from both sides, and weigh the two by precision.

For a random walk that is the straight line, and its interval a Brownian bridge's. But the two
errors share any noise in the missing value, so the widths are corrected on observed values.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import ForecastMethod
from wavets.impute.task import Filled, Values
from wavets.tables.clock import LONGEST_GAP
from wavets.tables.table import Table
from wavets.training.batches import bucket

# The interval whose width measures a forecast's precision.
LEVEL = 80
# Each series' widths are corrected on at most this many held-out rows, if it has the least.
MOST_HELD_OUT, FEWEST_HELD_OUT = 256, 20
# If the two errors were one and the same, the factor would be the root of 2.
USUAL_FACTOR, FACTOR_RANGE = 1.2, (0.5, 2.0)
# Gaps up to these lengths are forecast together, so that a long one does not slow the short ones.
GAP_LENGTHS = (1, 8, 64, 512)
Mask = Bool[np.ndarray, "rows targets"]


class Side(NamedTuple):
    """The forecasts from one side. They are 0, with no precision, where it has no value."""

    columns: Filled
    width: Values
    precision: Values


def fill(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    """`value` and the bounds of each level, at every missing value of the targets."""
    if table.schema.fills_gaps and len(cut := np.flatnonzero(np.rint(table.elapsed) > 1)):
        raise WavetsError(
            f"{table.where(cut[0])} ends a gap of over {LONGEST_GAP:,} steps, which is too long to "
            "fill. Give the rows on each side of it as series of their own."
        )
    is_missing = np.isnan(table.targets)
    is_held = ~is_missing & _held_out_rows(table)[:, None] & bool(levels)
    is_held &= np.logical_or.reduceat(is_missing, table.first_row)[table.series]
    asked, wanted = sorted({*levels, LEVEL}), is_missing | is_held
    mirror = table.last_row[table.series] - table.position
    backwards = dataclasses.replace(table, values=table.values[mirror])
    before = _forecast_into(forecaster, table, wanted, asked)
    columns, *rest = _forecast_into(forecaster, backwards, wanted[mirror], asked)
    after = Side({name: x[mirror] for name, x in columns.items()}, *(x[mirror] for x in rest))

    total = before.precision + after.precision
    weight = before.precision / np.where(total > 0, total, np.nan)

    def mixed(name: str) -> Values:
        return weight * before.columns[name] + (1 - weight) * after.columns[name]

    value = mixed("forecast")
    if not levels:
        return {"value": value}
    parts = weight * before.width, (1 - weight) * after.width
    width, is_two_sided = np.hypot(*parts), 4 * weight * (1 - weight)
    ratios = np.abs(table.targets - value) / np.where(is_held & (width > 0), width / 2, np.nan)
    factor = 1 + (_factors(table, ratios) - 1) * is_two_sided
    narrowing = factor * width / np.maximum(sum(parts), np.finfo(float).tiny)
    lowest = np.where(pd.DataFrame(table.targets).groupby(table.series).min() >= 0, 0, -np.inf)
    names = [f"{side}-{level:g}" for level in levels for side in ("lo", "hi")]
    floor = np.minimum(lowest[table.series], value)
    bounds = {name: np.maximum(value + narrowing * (mixed(name) - value), floor) for name in names}
    return {"value": value} | bounds


def _forecast_into(
    forecaster: ForecastMethod, table: Table, wanted: Mask, levels: list[float]
) -> Side:
    """Each wanted value's forecast from its signal's last value before it."""
    observed = pd.DataFrame(~np.isnan(table.targets))
    own_rows = pd.DataFrame(np.where(observed, np.arange(len(observed))[:, None], np.nan))
    last = own_rows.groupby(table.series).shift().groupby(table.series).ffill().to_numpy()
    rows, targets = np.nonzero(wanted & ~np.isnan(last))
    cutoffs = last[rows, targets].astype(int)
    lengths = pd.Series(rows - cutoffs).groupby([cutoffs, targets]).transform("max").to_numpy()
    sizes = np.searchsorted(GAP_LENGTHS, lengths)

    names = ["forecast", *(f"{side}-{level:g}" for level in levels for side in ("lo", "hi"))]
    columns = {name: np.zeros(wanted.shape) for name in names}
    for size in np.unique(sizes):
        own = sizes == size
        distinct, places = np.unique(cutoffs[own], return_inverse=True)
        horizon = bucket(int(lengths[own].max()))
        for name, x in forecaster.predict_at(table, distinct, horizon, levels).items():
            steps = rows[own] - cutoffs[own] - 1
            columns[name][rows[own], targets[own]] = x[places, steps, targets[own]]

    # A forecast from a value or two may claim any precision, so it is doubted.
    width = columns[f"hi-{LEVEL}"] - columns[f"lo-{LEVEL}"]
    seen = observed.groupby(table.series).cumsum().to_numpy()
    spread = pd.DataFrame(table.targets).groupby(table.series).std().to_numpy()[table.series]
    spread = np.where(spread > 0, spread, 1)
    precision = 1 / ((width / spread) ** 2 + (2 / seen.clip(1)) ** 2)
    return Side(columns, width, np.where(wanted & ~np.isnan(last), precision, 0))


def _held_out_rows(table: Table) -> Bool[np.ndarray, " rows"]:
    shares = MOST_HELD_OUT / table.lengths[table.series]
    return (table.position * (5**0.5 - 1) / 2) % 1 < shares  # even, and in step with no season


def _factors(table: Table, ratios: Values) -> Float64[np.ndarray, "rows targets"]:
    """What each signal's widths must be multiplied by, to hold LEVEL percent of those held out."""
    groups = pd.DataFrame(ratios).groupby(table.series)
    factors = groups.quantile(LEVEL / 100).where(groups.count() >= FEWEST_HELD_OUT, USUAL_FACTOR)
    return factors.to_numpy().clip(*FACTOR_RANGE)[table.series]
