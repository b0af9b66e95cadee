"""Fill gaps with no training: forecast into each from both sides, and weigh the two by precision.

For a random walk that is the straight line, and its interval a Brownian bridge's. But the two
errors share any noise in the missing value, so the widths are corrected on observed values.
Uneven times are first laid on an even grid.
"""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.optimize import nnls
from scipy.special import ndtri

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import ForecastMethod, bound_shares
from wavets.impute.task import Filled, Values, neighbours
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


def fill(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    """`value` and the bounds of each level, at every missing value of the targets."""
    is_even = table.schema.clock.regular
    if is_even and table.schema.fills_gaps and (is_cut := np.rint(table.elapsed) > 1).any():
        raise WavetsError(
            f"{table.where(is_cut.argmax())} ends a gap of over {LONGEST_GAP:,} steps, which is "
            "too long to fill. Give the rows on each side of it as series of their own."
        )
    filled = (_fill_even if is_even else _fill_uneven)(forecaster, table, levels)
    lowest = pd.DataFrame(table.targets).groupby(table.series).transform("min")
    floor = np.minimum(np.where(lowest >= 0, 0, -np.inf), filled["value"])
    return {name: np.maximum(x, floor) for name, x in filled.items()}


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
    after = _forecast_into(forecaster, backwards, wanted[mirror], asked)
    after = {name: x[mirror] for name, x in after.items()}

    total = before["precision"] + after["precision"]
    weight = before["precision"] / np.where(total > 0, total, np.nan)
    mixed = {name: weight * before[name] + (1 - weight) * after[name] for name in before}
    value = mixed["forecast"]
    width = np.hypot(weight * before["width"], (1 - weight) * after["width"])
    ratios = np.abs(table.targets - value) / np.where(is_held & (width > 0), width / 2, np.nan)
    # Each signal's widths are multiplied so as to hold LEVEL percent of the values held out.
    groups, is_two_sided = pd.DataFrame(ratios).groupby(table.series), 4 * weight * (1 - weight)
    factors = groups.quantile(LEVEL / 100).where(groups.count() >= FEWEST_HELD_OUT, USUAL_FACTOR)
    factor = 1 + (factors.to_numpy().clip(*FACTOR_RANGE)[table.series] - 1) * is_two_sided
    narrowing = factor * width / np.maximum(mixed["width"], np.finfo(float).tiny)
    bounds = {name: value + narrowing * (mixed[name] - value) for name in bound_shares(levels)}
    return {"value": value} | bounds


def _forecast_into(
    forecaster: ForecastMethod, table: Table, wanted: Mask, levels: list[float]
) -> dict[str, Values]:
    """Each wanted value's `forecast` from its signal's last value before it, or 0 with none.

    With it come its bounds, their `width` and its `precision`.
    """
    since = neighbours(table, table.position)["since"]
    wanted = wanted & ~np.isnan(since)
    (rows, targets), steps = np.nonzero(wanted), since[wanted].astype(int)
    lengths = pd.Series(steps).groupby([rows - steps, targets]).transform("max").to_numpy()
    sizes = np.searchsorted(GAP_LENGTHS, lengths)

    columns = {name: np.zeros(wanted.shape) for name in ("forecast", *bound_shares(levels))}
    for size in np.unique(sizes):
        own = sizes == size
        cutoffs, places = np.unique((rows - steps)[own], return_inverse=True)
        horizon = bucket(int(lengths[own].max()))
        for name, x in forecaster.predict_at(table, cutoffs, horizon, levels).items():
            columns[name][rows[own], targets[own]] = x[places, steps[own] - 1, targets[own]]

    # A forecast from a value or two may claim any precision, so it is doubted.
    width = columns[f"hi-{LEVEL}"] - columns[f"lo-{LEVEL}"]
    seen = pd.DataFrame(~np.isnan(table.targets)).groupby(table.series).cumsum().to_numpy()
    spread = pd.DataFrame(table.targets).groupby(table.series).transform("std")
    precision = wanted / ((width / np.where(spread > 0, spread, 1)) ** 2 + (2 / seen.clip(1)) ** 2)
    return columns | {"width": width, "precision": precision}


def _fill_uneven(forecaster: ForecastMethod, table: Table, levels: list[float]) -> Filled:
    """By lines in time between the values, and through a long gap between the grid's fills."""
    times = pd.Series(table.elapsed).groupby(table.series).cumsum().to_numpy()
    steps = np.maximum(times[table.last_row] / (MOST_POINTS * table.lengths), 1)[table.series]
    # Rows and points lie together in order of time: each row, and the points up to the next row.
    points = np.diff(np.ceil(times / steps), append=0).astype(int)
    points[table.last_row] = 1
    rows = np.repeat(np.arange(len(times)), 1 + points)
    is_point, both = np.diff(rows, prepend=-1) == 0, table.take(rows)
    grid, times, steps = table.take(rows[is_point]), times[rows], steps[rows][is_point]
    both.targets[is_point], times[is_point] = np.nan, grid.position * steps

    near = {name: x[is_point] for name, x in neighbours(both, times).items()}
    spans = np.where(near["since"] <= 0, 0, near["since"] + near["until"])
    # A signal's first value is always on the grid, so that there is one to forecast from.
    is_first = pd.DataFrame(near["before"]).notna().groupby(grid.series).cumsum().to_numpy() == 1
    is_near = is_first | (spans <= LONGEST_LINE * steps[:, None])
    grid.targets[:] = np.where(is_near, near["line"], np.nan)
    filled, deviations = {}, _line_errors(table)
    for name, x in _fill_even(forecaster, grid, levels).items():
        both.targets[is_point] = np.where(is_near, np.nan, x)
        filled[name] = neighbours(both, times)["line"][~is_point]
    for name, share in bound_shares(levels).items():
        outer = np.maximum if share > 0.5 else np.minimum
        filled[name] = outer(filled[name], filled["value"] + ndtri(share) * deviations)
    return filled


def _line_errors(table: Table) -> Values:
    """The deviation of a line between neighbours, as of noise, a Brownian bridge and a bend.

    The parts are fitted to the errors that such lines make at each signal's own values.
    """
    near = neighbours(table)
    spans, squares = near["since"] + near["until"], (table.targets - near["line"]) ** 2
    back, on = (np.fmin(near[side], LONGEST_LINE) for side in ("since", "until"))
    may_bend = spans <= 2 * LONGEST_LINE  # in a longer gap, the grid's fill follows a bend
    noise = 1 + (back**2 + on**2) / (back + on) ** 2
    terms = np.stack([noise, back * on / (back + on), may_bend * (back * on) ** 2], axis=-1)
    # Without a value between two others, there is only the signal's own variance.
    variances = np.array(pd.DataFrame(table.targets).groupby(table.series).transform("var", ddof=0))
    for series, target in np.ndindex(len(table.ids), squares.shape[1]):
        own = table.rows_of(series), target
        if (is_inner := ~np.isnan(spans[own] + squares[own])).any():
            is_short = is_inner & (may_bend[own] | (spans[own] <= np.median(spans[own][is_inner])))
            variances[own] = terms[own] @ nnls(terms[own][is_short], squares[own][is_short])[0]
    return np.sqrt(variances)
