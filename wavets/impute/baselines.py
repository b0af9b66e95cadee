"""The baselines for filling gaps."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from wavets.evaluation import boosting
from wavets.tables.table import Table

Values = Float64[np.ndarray, "rows targets"]


def baselines(
    training: Table, table: Table, wanted: Bool[np.ndarray, "rows targets"], more: Collection[str]
) -> dict[str, Values]:
    """Each method's estimates of the `wanted` values. `more` may ask for `gradient_boosting`."""
    medians = pd.DataFrame(training.targets).median().fillna(0).to_numpy()
    near = neighbours(table)
    estimates = {"median": np.full_like(table.targets, np.nan), "last_value": near["before"]}
    estimates["linear"] = near["line"]
    if "gradient_boosting" in more:
        estimates["gradient_boosting"] = _boosted(training, table, wanted, medians)
    return {name: np.where(np.isnan(x), medians, x) for name, x in estimates.items()}


def neighbours(table: Table) -> dict[str, Values]:
    """Each value's nearest others in time, how far off they are, and the line between them."""
    now = np.cumsum(table.elapsed)[:, None]
    times = np.where(np.isnan(table.targets), np.nan, now)

    def nearest(values: Values, side: int) -> Values:
        shifted = pd.DataFrame(values).groupby(table.series).shift(side).groupby(table.series)
        return (shifted.ffill() if side > 0 else shifted.bfill()).to_numpy()

    before, after = nearest(table.targets, 1), nearest(table.targets, -1)
    since, until = now - nearest(times, 1), nearest(times, -1) - now
    line = before + (after - before) * since / (since + until)
    line = np.where(np.isnan(after), before, np.where(np.isnan(before), after, line))
    return {"line": line, "before": before, "after": after, "since": since, "until": until}


def _boosted(
    training: Table, table: Table, wanted: Bool[np.ndarray, "rows targets"], medians: np.ndarray
) -> Values:
    """Trees for each signal correct the line, from its neighbours and from the other signals."""
    estimates = np.full_like(table.targets, np.nan)
    sides = [(each, neighbours(each)) for each in (training, table)]

    def features(each: Table, near: dict[str, Values], rows: np.ndarray, column: int) -> Values:
        own = pd.Series(each.targets[:, column]).groupby(each.series)
        count = own.transform("count") - own.obj.notna()
        mean = (own.transform("sum") - own.obj.fillna(0)) / count.where(count > 0)
        line = near["line"][:, column]
        mine = [x[:, column] for x in near.values()] + [mean - line, count, each.position]
        mine += [near[side][:, column] - line for side in ("before", "after")]
        now, lines = each.targets[rows], near["line"][rows]
        others = [np.delete(x, column, axis=1) for x in (now, now - lines, lines)]
        return np.hstack([np.column_stack(mine)[rows], *others, each.statics[each.series[rows]]])

    for column in np.flatnonzero(wanted.any(axis=0)).tolist():
        rows = (
            np.flatnonzero(~np.isnan(training.targets[:, column])),
            np.flatnonzero(wanted[:, column]),
        )
        known, asked = (features(*side, own, column) for side, own in zip(sides, rows, strict=True))
        bases = [np.nan_to_num(x[:, 0], nan=medians[column]) for x in (known, asked)]
        changes = training.targets[rows[0], column] - bases[0]
        estimates[rows[1], column] = bases[1] + boosting.predict_median(known, changes, asked)
    return estimates
