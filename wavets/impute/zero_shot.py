"""Fill gaps with no training: forecast into each from both sides, and weigh the two by precision.

For a random walk that is the straight line, and its interval a Brownian bridge's. But the two
errors share any noise in the missing value, so the widths are corrected on observed values.
Uneven times are first laid on an even grid.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64
from scipy.optimize import nnls
from scipy.special import ndtri

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import ForecastMethod, bound_shares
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
# Between uneven times, a line spans up to this many usual steps. The grid has at most so many
# points a row.
LONGEST_LINE, MOST_POINTS = 4, 8
Mask = Bool[np.ndarray, "rows targets"]
Times = Float64[np.ndarray, " _times"]


class Side(NamedTuple):
    """The forecasts from one side. They are 0, with no precision, where it has no value."""

    columns: Filled
    width: Values
    precision: Values


def fill(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    """`value` and the bounds of each level, at every missing value of the targets."""
    if not table.schema.clock.regular:
        return _fill_uneven(forecaster, table, levels)
    if table.schema.fills_gaps and len(cut := np.flatnonzero(np.rint(table.elapsed) > 1)):
        raise WavetsError(
            f"{table.where(cut[0])} ends a gap of over {LONGEST_GAP:,} steps, which is too long to "
            "fill. Give the rows on each side of it as series of their own."
        )
    return _fill_even(forecaster, table, levels)


def _fill_uneven(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    """By lines in time between the values, and through a long gap between the grid's fills."""
    times = pd.Series(table.elapsed).groupby(table.series).cumsum().to_numpy()
    spans = times[table.last_row]
    steps = np.maximum(spans / (MOST_POINTS * table.lengths), 1)
    points = [step * np.arange(np.ceil(x / step) + 1) for x, step in zip(spans, steps, strict=True)]
    each = [table.rows_of(series) for series in range(len(points))]
    before = [
        x.start + times[x].searchsorted(at, "right") - 1 for x, at in zip(each, points, strict=True)
    ]
    grid = table.take(np.concatenate(before))
    grid.targets[:] = np.nan

    def signals() -> Iterator[tuple]:
        for series, target in np.ndindex(len(each), table.targets.shape[1]):
            own = table.targets[each[series], target]
            if (is_seen := ~np.isnan(own)).any():
                yield series, target, times[each[series]][is_seen], own[is_seen]

    for series, target, seen, values in signals():
        is_near = np.add(*_distances(seen, points[series])) <= LONGEST_LINE * steps[series]
        is_near[np.searchsorted(points[series], seen[0]).clip(max=len(is_near) - 1)] = True
        lines = np.where(is_near, np.interp(points[series], seen, values), np.nan)
        grid.targets[grid.rows_of(series), target] = lines
    on_grid = _fill_even(forecaster, grid, levels)

    filled = {name: np.full(table.targets.shape, np.nan) for name in on_grid}
    for series, target, seen, values in signals():
        at, wanted = points[series], times[each[series]]
        own = {name: x[grid.rows_of(series), target] for name, x in on_grid.items()}
        is_gap = np.isnan(grid.targets[grid.rows_of(series), target]) & ~np.isin(at, seen)
        knots, order = np.unique(np.append(seen, at[is_gap]), return_index=True)
        fills = own.pop("value")
        middle = np.interp(wanted, knots, np.append(values, fills[is_gap])[order])
        deviations = _line_errors(seen, values, wanted)
        floor = np.minimum(0 if values.min() >= 0 else -np.inf, middle)
        filled["value"][each[series], target] = middle
        for name, share in bound_shares(levels).items():
            offsets = np.append(0 * seen, (own[name] - fills)[is_gap])[order]
            width = np.abs(np.interp(wanted, knots, offsets))
            bound = middle + np.sign(share - 0.5) * np.maximum(
                width, deviations * abs(ndtri(share))
            )
            filled[name][each[series], target] = np.maximum(bound, floor)
    return filled


def _distances(seen: Times, wanted: Times) -> tuple[Times, Times]:
    """Back to the last of the `seen` times, and on to the next. They may be infinite."""
    padded = np.concatenate([[-np.inf], seen, [np.inf]])
    last, following = seen.searchsorted(wanted, "right"), seen.searchsorted(wanted) + 1
    return wanted - padded[last], padded[following] - wanted


def _line_errors(seen: Times, values: Times, wanted: Times) -> Times:
    """The deviation of a line between neighbours, as of noise, a Brownian bridge and a bend.

    The parts are fitted to the errors that such lines make at the values themselves.
    """

    def terms(back: Times, on: Times) -> np.ndarray:
        may_bend = back + on <= 2 * LONGEST_LINE  # in a longer gap, the grid's fill follows a bend
        back, on = back.clip(1e-9, LONGEST_LINE), on.clip(1e-9, LONGEST_LINE)
        noise = 1 + (back**2 + on**2) / (back + on) ** 2
        return np.column_stack([noise, back * on / (back + on), may_bend * (back * on) ** 2])

    if len(seen) < 3:
        return np.full(len(wanted), values.std())
    back, on = np.diff(seen)[:-1], np.diff(seen)[1:]
    errors = values[1:-1] - (on * values[:-2] + back * values[2:]) / (back + on)
    is_short = (back + on <= 2 * LONGEST_LINE) | (back + on <= np.median(back + on))
    weights, _ = nnls(terms(back, on)[is_short], errors[is_short] ** 2)
    return np.sqrt(terms(*_distances(seen, wanted)) @ weights)


def _fill_even(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    is_missing = np.isnan(table.targets)
    # The rows that are held out lie evenly, and in step with no season.
    shares = MOST_HELD_OUT / table.lengths[table.series]
    is_chosen = (table.position * (5**0.5 - 1) / 2) % 1 < shares
    is_held = ~is_missing & is_chosen[:, None] & bool(levels)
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
    # Each signal's widths are multiplied so as to hold LEVEL percent of the values held out.
    groups = pd.DataFrame(ratios).groupby(table.series)
    factors = groups.quantile(LEVEL / 100).where(groups.count() >= FEWEST_HELD_OUT, USUAL_FACTOR)
    factor = 1 + (factors.to_numpy().clip(*FACTOR_RANGE)[table.series] - 1) * is_two_sided
    narrowing = factor * width / np.maximum(sum(parts), np.finfo(float).tiny)
    lowest = np.where(pd.DataFrame(table.targets).groupby(table.series).min() >= 0, 0, -np.inf)
    names = bound_shares(levels)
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

    columns = {name: np.zeros(wanted.shape) for name in ("forecast", *bound_shares(levels))}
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
