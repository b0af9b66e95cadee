"""The linear path: one map, for all series and targets, from the last values to the next ones.

x[t + h] = x[t] + sum over k of weights[k, h] (x[t - k] - x[t])
"""

import dataclasses
import math

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from ml_collections import ConfigDict

from wavets.evaluation.baselines import Baseline, Cutoffs, Forecasts, last_values
from wavets.forecast.evidence import Sums, ridge_by_evidence
from wavets.tables.seasons import find_long_lag, find_season
from wavets.tables.table import Table

# It learns from a sample of windows that holds this many values at most (64 MB).
MOST_VALUES = 2**23
FEWEST_WINDOWS, EVIDENCE_ROUNDS = 8, 12
# Windows overlap, so they are worth fewer independent cases. The latest say by which factor.
OVERLAPS, LATEST_SHARE = (1, 4, 16, 64), 0.2
# A window whose error is over this many times the median counts for less (Huber's loss).
OUTLIER_ERRORS = 2.0
LARGEST_CHANGE = 4.0  # in a window, in its unit
DEFAULT_SEASONS = 8
MOST_LAGS = 512
LAG_MULTIPLE, PLAIN_LAGS = 16, 32


def resolve_lag_path(model: ConfigDict, training: Table) -> None:
    """Fill in `season`, `lags` and `joint` of `model`, which is `config.model`."""
    if model.form == "thesis":
        model.lags = 0
    if model.season is None:
        model.season = find_season(training)
    if model.lags is None:
        model.lags = default_lags(model.season, model.horizon, training, model.lag_weights)
    model.lags = _round_up(model.lags, model.season)
    if len(training.schema.targets) < 2:
        model.joint = True
    elif model.joint is None:
        is_long = model.lag_weights == "trained" or model.season > 1 or model.lags > PLAIN_LAGS
        model.joint = model.horizon == 1 and not (model.lags and is_long)


def default_lags(season: int, horizon: int, training: Table, weights: str = "solved") -> int:
    """How many past values the linear path reads, with `weights` as in `model.lag_weights`."""
    affordable = min(MOST_LAGS, int(np.median(training.lengths)) // 3)
    if season == 1 and horizon == 1:
        # Weights that are trained overfit, so they are worth it only for a lag that stands out.
        fewest = max(min(PLAIN_LAGS, affordable), 2) if weights == "solved" else 0
        return max(_round_up(find_long_lag(training), LAG_MULTIPLE), fewest)
    wanted = max(DEFAULT_SEASONS * season, 4 * horizon)
    return max(min(wanted, affordable) // season, 2) * season


def _round_up(value: int, multiple: int) -> int:
    return math.ceil(value / multiple) * multiple


@dataclasses.dataclass
class LinearPath(Baseline):
    """The linear path alone, solved on `training`. With `log` it works on the logarithms."""

    training: Table
    lags: int
    season: int = 1
    log: bool = False

    def points(self, table: Table, cutoffs: Cutoffs, horizon: int) -> Forecasts:
        weights = solve(self.training, self.lags, horizon, self.season, self.log)
        values = np.log(last_values(table)) if self.log else last_values(table)
        filled = pd.DataFrame(values).groupby(table.series).bfill().to_numpy()
        past = _lagged_rows(table, cutoffs, self.lags)
        changes = [(own[past] - own[cutoffs, None]) @ weights for own in filled.T]
        forecasts = values[cutoffs, None] + np.stack(changes, axis=-1)
        return np.exp(forecasts) if self.log else forecasts


def solve(
    table: Table, lags: int, horizon: int, season: int, log: bool
) -> Float64[np.ndarray, "lags horizon"]:
    """The weights, oldest lag first, by robust least squares. With too few rows they are zero.

    `lags` is a multiple of `season`. With `log` it works on the logarithms.
    """
    x, y, is_latest = _examples(table, lags, horizon, season, log)
    if len(x) < FEWEST_WINDOWS or not x.any():
        return np.zeros((lags, horizon))
    basis = _basis(lags, season)
    groups = np.arange(basis.shape[1])

    def fitted(sums: Sums, overlap: int) -> np.ndarray:
        cases = max(sums.cases / overlap, FEWEST_WINDOWS)
        projected = Sums(basis.T @ sums.gram @ basis, basis.T @ sums.moment, sums.total, cases)
        return basis @ ridge_by_evidence(projected, groups, EVIDENCE_ROUNDS).weights

    errors = np.abs(y - x @ fitted(Sums.of(x, y, len(x)), OVERLAPS[1])).mean(axis=1)
    limit = OUTLIER_ERRORS * (np.median(errors[errors > 0]) if errors.any() else 1)
    roots = np.sqrt(limit / np.maximum(errors, limit))[:, None]
    x, y = x * roots, y * roots
    overlap = OVERLAPS[-1]
    if is_latest.any() and not is_latest.all():
        earlier = Sums.of(x[~is_latest], y[~is_latest], (~is_latest).sum())
        x_late, y_late = x[is_latest], y[is_latest]
        overlap = min(OVERLAPS, key=lambda n: np.sum((y_late - x_late @ fitted(earlier, n)) ** 2))
    return fitted(Sums.of(x, y, len(x)), overlap)


def _examples(
    table: Table, lags: int, horizon: int, season: int, log: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Windows and what followed them, each in a unit of its own, and which are the latest."""
    values = pd.DataFrame(np.log(table.targets) if log else table.targets)
    by_series, lengths = values.groupby(table.series), table.lengths[table.series]
    filled = by_series.ffill().groupby(table.series).bfill()
    usual = filled.groupby(table.series).diff(season).abs().groupby(table.series).mean().to_numpy()
    # A gap among the later values is bridged, if its series has a value after it.
    outcomes = values.interpolate().where(by_series.bfill().notna()).to_numpy()

    first = np.minimum(lags - 1, (lengths - horizon) // 2)
    fits = (table.position >= first) & (table.position + horizon < lengths)
    is_seen = values.notna().to_numpy()
    rows, targets = np.nonzero(fits[:, None] & is_seen & (usual[table.series] > 0))
    is_whole = ~np.isnan(outcomes[rows + horizon, targets]) & is_seen[rows + 1, targets]
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(is_whole))
    chosen = chosen[: MOST_VALUES // (lags + horizon)]
    rows, targets = rows[chosen], targets[chosen]

    x = filled.to_numpy()[_lagged_rows(table, rows, lags), targets[:, None]]
    y = outcomes[rows[:, None] + np.arange(1, horizon + 1), targets[:, None]]
    x, y = x - x[:, -1:], y - outcomes[rows, targets, None]
    changes = np.abs(x[:, season:] - x[:, :-season])
    own = changes.sum(axis=1) / max(lags - season, 1)
    unit = own + usual[table.series[rows], targets]
    # A spike in a window would otherwise pull that lag's weight to zero.
    unit = np.maximum(unit, changes.max(axis=1, initial=0) / LARGEST_CHANGE)[:, None]
    is_latest = table.position[rows] >= (1 - LATEST_SHARE) * (lengths[rows] - horizon)
    return x / unit, y / unit, is_latest


def _lagged_rows(table: Table, rows: Cutoffs, lags: int) -> Int[np.ndarray, "rows lags"]:
    """A series is taken to have stood at its first value before it began."""
    first = table.first_row[table.series[rows], None]
    return np.maximum(rows[:, None] + np.arange(1 - lags, 1), first)


def _basis(lags: int, season: int) -> Float64[np.ndarray, "lags features"]:
    """Means over the last 2, 4, 8, ... values, the mean season, and each value by itself.

    The last two are measured from the window's mean, so that few of them tell a cycle or an echo.
    """
    age = np.arange(lags)[::-1, None]
    spans = np.unique(np.minimum(2 ** np.arange(1, lags.bit_length() + 1), lags))
    phases = (age % season == np.arange(season if season > 1 else 0)) * season / lags
    return np.hstack([(age < spans) / spans, phases - 1 / lags, np.eye(lags) - 1 / lags])
