"""Sample paths and their sums, by a Gaussian copula fitted to the model's own past errors.

Each step keeps the forecast's quantiles. A path's normal scores are a random mix of those of past
forecasts, made from the same times in every series. So steps and series move together as they did,
at a cost in line with their number, and no covariance matrix is ever formed.
"""

import numbers
from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.forecaster import check_count, long_frame
from wavets.evaluation.intervals import check_levels
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.settings import NORMAL_SCORES, QUANTILES
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frames import ID, TIME
from wavets.tables.frequencies import NothingToForecast
from wavets.tables.future import check_size
from wavets.tables.schema import Schema
from wavets.tables.table import Table
from wavets.tables.tidy import Tidy
from wavets.tasks.fitted import Fitted

# The levels whose bounds are QUANTILES.
LEVELS = (99, 95, 80, 60, 40, 20)
# Past forecasts are made from this many times, over this many horizons or at least so many rows.
ORIGINS, HORIZONS_BACK, FEWEST_ROWS_BACK = 96, 24, 192
# A series' forecasts from fewer rows than this say little of its later errors.
WARMUP_ROWS = 8
# Where there is little past, errors are taken to be half noise and half a random walk. That
# assumption counts as much as this many past forecasts that do not overlap.
PRIOR_FORECASTS = 1.0
PATHS_FOR_TOTALS = 1000
# Paths are drawn for so many series at a time that they hold about this many values (80 MB).
VALUES_AT_ONCE = 10_000_000
Parts = Sequence[tuple[Fitted, Tidy]]  # the series of each frequency, with their model
Quantiles = Float[np.ndarray, "cutoffs horizon targets quantiles"]


class Paths(NamedTuple):
    keys: pd.DataFrame  # unique_id, ds, variable
    values: Float[np.ndarray, "rows paths"]

    def frame(self) -> pd.DataFrame:
        """See `Forecaster.sample`."""
        rows, paths = self.values.shape
        keys = self.keys.iloc[np.arange(rows).repeat(paths)].reset_index(drop=True)
        return keys.assign(path=np.tile(np.arange(paths), rows), value=self.values.ravel())


def sample(parts: Parts, horizon: int | None, future: Any, paths: int, seed: int) -> pd.DataFrame:
    """See `Forecaster.sample`."""
    pieces, count = [], 0
    for piece in _pieces(parts, horizon, future, check_count("paths", paths), seed):
        count += piece.values.size
        check_size(count, "Draw fewer paths, or use totals.")
        pieces.append(piece.frame())
    result = pd.concat(pieces, ignore_index=True)
    return result if len(parts) == 1 else result.sort_values(ID, kind="stable", ignore_index=True)


def totals(
    parts: Parts, horizon: int | None, future: Any, level: Any, by: Any, seed: int
) -> pd.DataFrame:
    """See `Forecaster.totals`."""
    each = [_groups_of(part, by, model.schema) for model, part in parts]
    groups, names = pd.concat([groups for groups, _ in each]), each[0][1]
    if len(parts) > 1 and ID not in names:
        warn("The series have different frequencies, so their horizons span different times.")
    return _totals_of(_pieces(parts, horizon, future, PATHS_FOR_TOTALS, seed), groups, names, level)


def _pieces(
    parts: Parts, horizon: int | None, future: Any, paths: int, seed: int
) -> Iterator[Paths]:
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise WavetsError(f"seed must be a whole number from 0 up, not {seed!r}.")
    rng, empty = np.random.default_rng(seed), 0
    for model, part in parts:
        forecaster = NetworkForecaster(model)
        try:
            extended = forecaster.extended(part, horizon, future)
        except NothingToForecast as error:
            if (empty := empty + 1) == len(parts):
                raise
            warn(f"{error} Only the others are forecast.")
            continue
        yield from _draw(forecaster, *extended, paths, rng)


def _draw(
    forecaster: NetworkForecaster,
    table: Table,
    cutoffs: Int[np.ndarray, " series"],
    horizon: int,
    paths: int,
    rng: np.random.Generator,
) -> Iterator[Paths]:
    """The paths after each series' cutoff, for a few series at a time."""
    origins, is_apart = _past_origins(table, cutoffs, horizon)
    mixes, steps = rng.standard_normal((ORIGINS, paths)), np.arange(1, horizon + 1)
    # Draws at the middles of equal shares give each step the forecast's own quantiles.
    ladder = np.array([NormalDist().inv_cdf((rank + 0.5) / paths) for rank in range(paths)])
    at_once = max(
        VALUES_AT_ONCE // (horizon * table.targets.shape[1] * max(paths, ORIGINS * len(QUANTILES))),
        1,
    )

    for first in range(0, len(cutoffs), at_once):
        ends, past = cutoffs[first : first + at_once], origins[first : first + at_once]
        asked = np.union1d(past[past >= 0], ends)
        quantiles = _quantiles_at(forecaster, table, asked, horizon)
        rows = past[..., None] + steps
        is_seen = (past[..., None] >= 0) & (rows <= ends[:, None, None])
        truths = np.where(is_seen[..., None], table.targets[rows * is_seen], np.nan)
        errors = _normal_scores(quantiles[np.searchsorted(asked, past)], truths)
        spans = ends - np.where(past >= 0, past, ends[:, None]).min(axis=1)
        for series in np.flatnonzero(is_apart[first : first + at_once]):
            # Its errors are of other times, so they say nothing of how it moves with the rest.
            errors[series] *= rng.choice([-1, 1], (ORIGINS, 1, 1))
        ranks = _correlated(errors, spans / horizon, mixes, rng).argsort(axis=-1).argsort(axis=-1)
        ordered = _values_at(quantiles[np.searchsorted(asked, ends)], ladder)
        values = np.take_along_axis(ordered, ranks, axis=-1)

        rows = ends[:, None] + steps
        is_real = rows <= table.last_row[table.series[ends], None]
        is_real[is_real] = table.source_rows[rows[is_real]] >= 0
        keys = long_frame(table.keys(rows[is_real]), table.schema.targets)
        yield Paths(keys, values[is_real].reshape(-1, paths))


def _totals_of(
    pieces: Iterable[Paths], groups: pd.DataFrame, by: Sequence[str], level: Any
) -> pd.DataFrame:
    """`groups` has each series' value of the user's columns among `by`."""
    levels, sums = check_levels(level), []
    for keys, values in pieces:
        keys = keys.join(groups, on=ID)
        # A series with no forecast has drawn a warning, and is left out of the sums.
        grouped = pd.DataFrame(values).groupby(
            [keys[name] for name in (*by, "variable")], sort=False, dropna=False, observed=True
        )
        sums.append(grouped.sum(min_count=1))
    together = pd.concat(sums)
    names = list(range(together.index.nlevels))
    together = together.groupby(level=names, sort=False, dropna=False, observed=True).sum(
        min_count=1
    )
    shares = {"forecast": 0.5}
    for percent in levels:
        shares |= {f"lo-{percent:g}": 0.5 - percent / 200, f"hi-{percent:g}": 0.5 + percent / 200}
    bounds = np.quantile(together.to_numpy(), list(shares.values()), axis=1)
    result = together.index.to_frame(index=False).assign(**dict(zip(shares, bounds, strict=True)))
    return result.sort_values(list(by), kind="stable", ignore_index=True)


def _groups_of(tidy: Tidy, by: Any, schema: Schema) -> tuple[pd.DataFrame, list[str]]:
    """Each series' value of the columns that `by` names, and `by` as a list."""
    given = [ID] if by is None else [by] if isinstance(by, str) else list(by)
    keys = {schema.id: ID, schema.time: TIME}
    names = [keys.get(name, name) for name in dict.fromkeys(given) if name != "variable"]
    own = [name for name in names if name not in (ID, TIME)]
    if absent := [name for name in own if name not in tidy.frame]:
        raise WavetsError(f"by= names {listing(absent)}, but the data has {listing(tidy.frame)}.")
    return tidy.constants(own, "by= sums whole series.").set_axis(tidy.ids), names


def _past_origins(
    table: Table, cutoffs: Int[np.ndarray, " series"], horizon: int
) -> tuple[Int[np.ndarray, "series origins"], Bool[np.ndarray, " series"]]:
    """The rows to forecast from, or -1, and which series do not end when most do.

    They lie equally far back from each series' end, so those that end together share their times.
    """
    ends = pd.Series(table.times[cutoffs])
    is_apart = (ends != ends.mode().iloc[-1]).to_numpy()
    usable = table.position[cutoffs] - WARMUP_ROWS
    # Steps of the golden ratio spread the times evenly, and fall in with no season.
    shares = np.arange(ORIGINS) * (5**0.5 - 1) / 2 % 1
    back = min(max(HORIZONS_BACK * horizon, FEWEST_ROWS_BACK), max(usable.max(), ORIGINS))
    distances = 1 + (np.arange(ORIGINS) if back == ORIGINS else (shares * back).astype(int))
    return np.where(distances <= usable[:, None], cutoffs[:, None] - distances, -1), is_apart


def _quantiles_at(
    forecaster: NetworkForecaster, table: Table, cutoffs: Int[np.ndarray, " cutoffs"], horizon: int
) -> Quantiles:
    columns = in_local_time(forecaster.predict_at, table, cutoffs, horizon, LEVELS)
    names = [*(f"lo-{x}" for x in LEVELS), "forecast", *(f"hi-{x}" for x in LEVELS[::-1])]
    return np.stack([columns.pop(name) for name in names], axis=-1)


def _normal_scores(quantiles: np.ndarray, truths: np.ndarray) -> np.ndarray:
    """Where each outcome fell in its forecast. One that ties with quantiles gets their middle."""
    gaps, above = np.diff(quantiles, axis=-1), truths[..., None] - quantiles[..., :-1]
    ways = np.where(gaps > 0, above / np.where(gaps > 0, gaps, 1), np.sign(above) + 0.5)
    return NORMAL_SCORES[0] + ways.clip(0, 1) @ np.diff(NORMAL_SCORES)


def _correlated(
    errors: Float[np.ndarray, "series origins horizon targets"],
    independent: Float[np.ndarray, " series"],
    mixes: Float[np.ndarray, "origins paths"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "series horizon targets paths"]:
    """Standard normal draws with the errors' second moments, so a lasting bias counts too."""
    errors = np.moveaxis(np.nan_to_num(errors), 1, -1)
    norms = np.linalg.norm(errors, axis=-1, keepdims=True)
    learned = errors @ mixes / np.where(norms > 0, norms, 1)
    steps = np.arange(1, errors.shape[1] + 1)[:, None, None]
    noise, moves = rng.standard_normal((2, *learned.shape))
    assumed = (noise + moves.cumsum(axis=1) / np.sqrt(steps)) / np.sqrt(2)
    share = (independent / (independent + PRIOR_FORECASTS))[:, None, None, None] * (norms > 0)
    return np.sqrt(share) * learned + np.sqrt(1 - share) * assumed


def _values_at(quantiles: Quantiles, scores: Float[np.ndarray, " paths"]) -> np.ndarray:
    """Between quantiles by lines on the normal scale, as the bounds are. None passes the 99%."""
    weights = np.array(
        [np.interp(scores, NORMAL_SCORES, row) for row in np.eye(len(NORMAL_SCORES))]
    )
    return quantiles @ weights
