"""The linear effects of features that are known in advance, such as a price or a promotion.

Trends and seasons would pass for effects in a plain regression. So the target and the features
are first stripped of what their own past foretells (Cochrane and Orcutt, 1949).
"""

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.tables.scaling import Scaler
from wavets.tables.table import Table

ROUNDS = 4
MOST_ROWS = 50_000
# An effect within this many standard errors of zero is dropped, and a larger one is shrunk.
STANDARD_ERRORS = 2.0
# The past is read as its means over these numbers of rows, and of seasons.
WIDTHS, SEASONS = (1, 2, 4, 8, 32), 4


def fit_effects(table: Table, scaler: Scaler, season: int) -> Float64[np.ndarray, "known targets"]:
    """How far each standardised known feature moves each standardised target, on the same row."""
    schema = table.schema
    values = scaler.part(slice(table.values.shape[1])).apply(table.values)
    known = np.nan_to_num(values[:, schema.place("known")])
    rows = np.flatnonzero(table.position > 0)
    rows = rows[:: len(rows) // MOST_ROWS + 1]
    effects = []
    for target in values[:, schema.place("targets")].T:
        columns = np.column_stack([target, known])
        columns[np.isnan(target)] = np.nan
        present, past = _from_last_value(table, columns, season, rows)
        effects.append(_regress(present, past, table.series[rows]))
    return np.transpose(effects)


def _from_last_value(
    table: Table, columns: Float64[np.ndarray, "rows columns"], season: int, rows: np.ndarray
) -> tuple[Float64[np.ndarray, "chosen columns"], Float64[np.ndarray, "chosen columns views"]]:
    """The chosen rows and some views of their past, all less the value before."""
    filled = pd.DataFrame(columns).groupby(table.series).ffill().groupby(table.series)
    last = filled.shift().to_numpy()[rows]
    views = [
        filled.rolling(width, min_periods=1).mean().to_numpy()[rows - 1] - last
        for width in WIDTHS[1:]
    ]
    if season > 1:
        lags = season * np.arange(1, SEASONS + 1)
        for back in (1, 2, 3):  # the season's rise into this phase, over each of these spans
            rises = [
                (filled.shift(lag) - filled.shift(lag + back)).to_numpy()[rows] for lag in lags
            ]
            counts = np.maximum((~np.isnan(rises)).sum(axis=0), 1)
            views.append(np.nansum(rises, axis=0) / counts)
    return columns[rows] - last, np.nan_to_num(np.stack(views, axis=-1))


def _regress(
    present: Float64[np.ndarray, "rows columns"],
    past: Float64[np.ndarray, "rows columns views"],
    owners: np.ndarray,
) -> Float64[np.ndarray, " known"]:
    """Fit the effects and the filter of the past in turn. The first column is the target."""
    is_whole = ~np.isnan(present).any(axis=1)
    present, past, owners = present[is_whole], past[is_whole], owners[is_whole]
    known, views = present.shape[1] - 1, past.shape[-1]
    if len(present) < 2 * (known + views):
        return np.zeros(known)
    filtered, weights = present, np.ones((len(present), 1))
    for _ in range(ROUNDS):
        design = weights * np.column_stack([filtered[:, 1:], np.ones(len(present))])
        target = weights[:, 0] * filtered[:, 0]
        solution = np.linalg.lstsq(design, target)[0]
        residuals = target - design @ solution
        mix = np.append(1, -solution[:known])
        left, left_before = present @ mix - solution[-1], np.einsum("rcv,c->rv", past, mix)
        filtered = present - past @ np.linalg.lstsq(weights * left_before, weights[:, 0] * left)[0]
        # Each series counts by its own noise, and an outlier for less.
        sizes = pd.Series(np.abs(residuals / weights[:, 0]))
        usual = sizes.groupby(owners).transform("median").to_numpy() + 1e-3 * sizes.median() + 1e-12
        weights = (1 / usual / np.sqrt(np.maximum(sizes.to_numpy() / (6 * usual), 1)))[:, None]
    noise = residuals @ residuals / (len(present) - known - views)
    variances = noise * np.diag(np.linalg.pinv(design.T @ design))[:known]
    effects = solution[:known]
    return effects * np.maximum(1 - STANDARD_ERRORS**2 * variances / (effects**2 + 1e-30), 0)
