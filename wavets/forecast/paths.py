"""Sample paths, their sums and their means, by a Gaussian copula of the model's own past errors.

Each step keeps the forecast's quantiles. A path's normal scores are a random mix of those of past
forecasts, made from the same times in every series. So steps and series move together as they did,
at a cost in line with their number, and no covariance matrix is ever formed.
"""

import functools
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr, ndtri

from wavets.errors import WavetsError, listing, warn
from wavets.evaluation.forecaster import (
    Columns,
    Levels,
    Predict,
    bound_shares,
    check_count,
    long_frame,
    rows_after,
)
from wavets.evaluation.intervals import check_levels
from wavets.forecast.predicting import NetworkForecaster
from wavets.forecast.pretrained.settings import MEDIAN, NORMAL_SCORES, QUANTILES
from wavets.tables.daylight_saving import in_local_time
from wavets.tables.frames import ID, TIME, as_frame
from wavets.tables.frequencies import NothingToForecast
from wavets.tables.future import check_size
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
# Counts whose median is below this are slow movers. Their quantiles tell a sale's chance too
# roughly for a sum of many, so they are scaled to past outcomes. The prior is a rate a row.
SLOW_MEDIAN, PRIOR_RATE = 1.0, 0.005
PATHS_FOR_TOTALS = 1000
# A series that ends over a horizon and over this many steps before another has stopped.
LATEST_STEPS = 7
# Paths are drawn for so many series at a time that they hold about this many values (80 MB).
VALUES_AT_ONCE = 10_000_000
Parts = Sequence[tuple[Fitted, Tidy]]  # the series of each frequency, with their model
Paths = tuple[pd.DataFrame, Float[np.ndarray, "rows paths"]]  # after unique_id, ds and variable
# A signal is one target of one series.
Past = Float[np.ndarray, "signals origins horizon"]
Quantiles = Float[np.ndarray, "signals horizon quantiles"]
PastQuantiles = Float[np.ndarray, "signals origins horizon quantiles"]
PerSignal = Bool[np.ndarray, " signals"]


def sample(parts: Parts, horizon: int | None, future: Any, paths: int, seed: int) -> pd.DataFrame:
    """See `Forecaster.sample`."""
    paths, pieces = check_count("paths", paths), []
    for keys, values in _pieces(parts, horizon, future, paths, seed, is_kept=True):
        rows = keys.iloc[np.arange(len(keys)).repeat(paths)]
        pieces.append(rows.assign(path=np.tile(np.arange(paths), len(keys)), value=values.ravel()))
    result = pd.concat(pieces, ignore_index=True)
    return result if len(parts) == 1 else result.sort_values(ID, kind="stable", ignore_index=True)


def totals(
    parts: Parts, horizon: int | None, future: Any, level: Any, by: Any, seed: int
) -> pd.DataFrame:
    """See `Forecaster.totals`."""
    schema, tidy = parts[0][0].schema, parts[0][1]
    given = [ID] if by is None else [by] if isinstance(by, str) else dict.fromkeys(by)
    names = [{schema.id: ID, schema.time: TIME}.get(x, x) for x in given if x != "variable"]
    own = [name for name in names if name not in (ID, TIME)]
    if absent := [name for name in own if name not in tidy.frame]:
        raise WavetsError(f"by= names {listing(absent)}, but the data has {listing(tidy.frame)}.")
    each = [part.constants(own, "by= sums whole series.").set_axis(part.ids) for _, part in parts]
    if ID not in names:
        if len(parts) > 1:
            raise WavetsError(
                "The series have different frequencies, so their horizons span different times, "
                "and cannot be summed. Sum the series of each frequency by themselves."
            )
        parts, future = _of_one_period(*parts[0], horizon, future)
    groups = pd.concat(each)
    shares, keys = {"forecast": 0.5} | bound_shares(check_levels(level)), [*names, "variable"]

    def summed(values: pd.DataFrame) -> pd.DataFrame:
        """A series with no forecast has drawn a warning, and is left out of the sums."""
        return values.groupby(keys, sort=False, dropna=False, observed=True).sum(min_count=1)

    sums = [
        summed(pd.DataFrame(values, pd.MultiIndex.from_frame(rows.join(groups, on=ID)[keys])))
        for rows, values in _pieces(parts, horizon, future, PATHS_FOR_TOTALS, seed)
    ]
    together = summed(pd.concat(sums))
    bounds = np.quantile(together.to_numpy(), list(shares.values()), axis=1)
    result = together.index.to_frame(index=False).assign(**dict(zip(shares, bounds, strict=True)))
    return result.sort_values(names, kind="stable", ignore_index=True)


def with_means(
    predict: Predict, table: Table, cutoffs: Int[np.ndarray, " series"], horizon: int, level: Levels
) -> Columns:
    """What `predict` gives, and the `mean` about which `sample` draws, with no draw."""
    levels = check_levels(level)
    every = predict(table, cutoffs, horizon, [*levels, *LEVELS])
    columns = {name: every[name] for name in ("forecast", *bound_shares(levels))}
    origins, _ = _past_origins(table, cutoffs, horizon)
    shares = _ladder(PATHS_FOR_TOTALS).mean(axis=1)
    coming = _by_signal(_quantiles_of(every))
    means = (coming @ shares).reshape(len(cutoffs), -1, horizon)
    is_slow = _are_slow(coming, _are_counts(table, cutoffs)).reshape(len(cutoffs), -1)
    slow = np.flatnonzero(is_slow.any(axis=1))
    for some in _blocks(len(slow), means[0].size * ORIGINS * len(QUANTILES)):
        own = slow[some]
        _, earlier, truths = _forecasts(predict, table, cutoffs[own], origins[own], horizon)
        ratios = _ratios(earlier @ shares, truths).reshape(len(own), -1)
        means[own] *= np.where(is_slow[own], ratios, 1)[..., None]
    return columns | {"mean": means.swapaxes(1, 2)}


def _of_one_period(
    model: Fitted, part: Tidy, horizon: int | None, future: Any
) -> tuple[Parts, Any]:
    """The series that have not stopped, and a future that is the same for them all."""
    table, cutoffs, steps = NetworkForecaster(model).extended(part, horizon, future)
    clock, ends = table.schema.clock, table.times[cutoffs]
    is_ahead = (np.arange(len(table.times)) > cutoffs[table.series]) & (table.source_rows >= 0)
    period = table.times[is_ahead & (table.series == ends.argmax())]
    is_apart = np.bincount(table.series, is_ahead & ~table.times.isin(period)) > 0
    late = (clock.counts(ends).max() - clock.counts(ends)) / clock.step
    # A plan that names a series for this period says that it goes on.
    is_named = future is not None and not {ID, table.schema.id}.isdisjoint(as_frame(future))
    has_stopped = (late > max(steps, LATEST_STEPS)) & (is_apart | (not is_named))
    if table.schema.time is None or not (is_apart | has_stopped).any():
        return [(model, part)], future
    if has_stopped.any():
        warn(
            f"Series {listing(table.ids[has_stopped], 5)} stopped long before {ends.max()}, so "
            "the totals leave them out."
        )
    if future is None:
        future = pd.DataFrame({TIME: period})
    elif len(others := table.ids[is_apart & ~has_stopped]):
        raise WavetsError(
            f"The future of series {listing(others, 5)} is not that of the others, {period[0]} to "
            f"{period[-1]}. Give all that are summed the same times."
        )
    going = np.flatnonzero(part.ids.isin(table.ids[~has_stopped]))
    return [(model, part.only(going))], future


def _pieces(
    parts: Parts, horizon: int | None, future: Any, paths: int, seed: int, is_kept: bool = False
) -> Iterator[Paths]:
    """If they are not kept, only one series' paths need fit in memory."""
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise WavetsError(f"seed must be a whole number from 0 up, not {seed!r}.")
    rng, empty, count = np.random.default_rng(seed), 0, 0
    for model, part in parts:
        forecaster = NetworkForecaster(model)
        try:
            table, cutoffs, steps = forecaster.extended(part, horizon, future)
        except NothingToForecast as error:
            if (empty := empty + 1) == len(parts):
                raise
            warn(f"{error} Only the others are forecast.")
            continue
        each = steps * table.targets.shape[1] * paths
        count = count + each * len(cutoffs) if is_kept else each
        check_size(count, "Draw fewer paths, or use totals." if is_kept else "Lower the horizon.")
        check_size(ORIGINS * paths, "Draw fewer paths.")
        yield from _draw(forecaster, table, cutoffs, steps, paths, rng)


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
    mixes, ladder = rng.standard_normal((ORIGINS, paths)), _ladder(paths)
    predict = functools.partial(in_local_time, forecaster.predict_at)
    targets = table.targets.shape[1]
    are_counts = _are_counts(table, cutoffs).reshape(-1, targets)

    for some in _blocks(len(cutoffs), horizon * targets * max(paths, ORIGINS * len(QUANTILES))):
        ends, past, is_count = cutoffs[some], origins[some], are_counts[some].ravel()
        coming, earlier, truths = _forecasts(predict, table, ends, past, horizon)
        errors = _normal_scores(earlier, truths, is_count, rng)
        is_slow = _are_slow(coming, is_count)
        # A slow mover's bias is taken out of its forecast, and so out of its errors too.
        errors[is_slow] -= _mean_seen(errors[is_slow])
        for series in np.flatnonzero(is_apart[some]):
            # Its errors are of other times, so they say nothing of how it moves with the rest.
            errors[series * targets : (series + 1) * targets] *= rng.choice([-1, 1], (ORIGINS, 1))
        spans = ends - np.where(past >= 0, past, ends[:, None]).min(axis=1)
        scores = _correlated(errors, spans.repeat(targets) / horizon, is_slow, mixes, rng)
        ranks = scores.argsort(axis=-1).argsort(axis=-1)
        values = np.take_along_axis(coming @ ladder, ranks, axis=-1)
        if is_slow.any():
            means = earlier[is_slow] @ ladder.mean(axis=1)
            scaled = values[is_slow] * _factors(means, truths[is_slow], mixes)
            values[is_slow] = np.floor(scaled + rng.random(scaled.shape))  # which keeps the mean

        rows, is_real = rows_after(table, ends, horizon)
        values = values.reshape(len(ends), targets, horizon, paths).swapaxes(1, 2)
        yield long_frame(table.keys(rows), table.schema.targets), values[is_real].reshape(-1, paths)


def _ladder(paths: int) -> Float[np.ndarray, "quantiles paths"]:
    """From quantiles to the values at the middles of equal shares, none past the 99% bounds.

    Those lie between the quantiles by lines on the normal scale, as the bounds do.
    """
    scores = ndtri((np.arange(paths) + 0.5) / paths)
    return np.array([np.interp(scores, NORMAL_SCORES, row) for row in np.eye(len(QUANTILES))])


def _blocks(series: int, values_each: int) -> list[slice]:
    at_once = max(VALUES_AT_ONCE // values_each, 1)
    return [slice(first, first + at_once) for first in range(0, series, at_once)]


def _are_counts(table: Table, cutoffs: Int[np.ndarray, " series"]) -> PerSignal:
    has_fraction = np.logical_or.reduceat(table.targets % 1 > 0, table.first_row)
    return ~has_fraction[table.series[cutoffs]].ravel()


def _are_slow(coming: Quantiles, is_count: PerSignal) -> PerSignal:
    is_low = coming[..., MEDIAN].mean(axis=1) < SLOW_MEDIAN
    return is_count & is_low & (coming >= 0).all(axis=(1, 2))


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


def _forecasts(
    predict: Predict,
    table: Table,
    ends: Int[np.ndarray, " series"],
    past: Int[np.ndarray, "series origins"],
    horizon: int,
) -> tuple[Quantiles, PastQuantiles, Past]:
    """The forecasts after the `ends`, those after the `past` rows, and the latter's outcomes."""
    asked = np.union1d(past[past >= 0], ends)
    quantiles = _quantiles_of(predict(table, asked, horizon, LEVELS))
    rows = past[..., None] + np.arange(1, horizon + 1)
    is_seen = (past[..., None] >= 0) & (rows <= ends[:, None, None])
    truths = np.where(is_seen[..., None], table.targets[rows * is_seen], np.nan)
    coming, earlier = (_by_signal(quantiles[np.searchsorted(asked, x)]) for x in (ends, past))
    return coming, earlier, _by_signal(truths[..., None])[..., 0]


def _quantiles_of(columns: Columns) -> Float[np.ndarray, "cutoffs horizon targets quantiles"]:
    names = [*(f"lo-{x}" for x in LEVELS), "forecast", *(f"hi-{x}" for x in LEVELS[::-1])]
    return np.stack([columns.pop(name) for name in names], axis=-1)


def _by_signal(x: Float[np.ndarray, "series *steps targets last"]) -> np.ndarray:
    return np.concatenate(np.moveaxis(x, -2, 1))


def _normal_scores(
    quantiles: PastQuantiles, truths: Past, is_count: PerSignal, rng: np.random.Generator
) -> Past:
    """Where each outcome fell in its forecast.

    A count, or a value that ties with quantiles, holds a range of shares, and takes a random one
    (Dunn and Smyth, 1996). A fixed one would pass for an error that all series have in common.
    """
    gaps, half = np.diff(quantiles, axis=-1), is_count[:, None, None, None] / 2
    shares = []
    for side, passes in ((-1, np.greater), (1, np.greater_equal)):
        above = truths[..., None] + side * half - quantiles[..., :-1]
        ways = np.where(gaps > 0, above / np.where(gaps > 0, gaps, 1), passes(above, 0))
        shares.append(ndtr(NORMAL_SCORES[0] + ways.clip(0, 1) @ np.diff(NORMAL_SCORES)))
    low, high = shares
    return np.where(np.isnan(truths), np.nan, ndtri(low + rng.random(low.shape) * (high - low)))


def _mean_seen(x: Past) -> Float[np.ndarray, "signals 1 1"]:
    count = np.sum(~np.isnan(x), axis=(1, 2), keepdims=True)
    return np.nansum(x, axis=(1, 2), keepdims=True) / np.maximum(count, 1)


def _ratios(means: Past, truths: Past) -> Float[np.ndarray, "signals 1 1"]:
    """For slow movers: each one's outcomes over its forecasts' means."""
    means = np.where(np.isnan(truths), np.nan, np.abs(means))
    return (_mean_seen(truths) + PRIOR_RATE) / (_mean_seen(means) + PRIOR_RATE)


def _factors(
    means: Past, truths: Past, mixes: Float[np.ndarray, "origins paths"]
) -> Float[np.ndarray, "signals horizon paths"]:
    """For slow movers: their `_ratios`, times one shared factor whose mean is 1.

    That is lognormal, with the variance of their past total that their own errors do not explain.
    """
    ratios, means = _ratios(means, truths), np.where(np.isnan(truths), np.nan, np.abs(means))
    errors = np.nan_to_num(truths - ratios * means)
    total, level = errors.sum(axis=0), np.nansum(ratios * means, axis=0) + PRIOR_RATE
    unexplained = 1 - np.sum(errors**2) / max(np.sum(total**2), np.finfo(float).tiny)
    weights = total * np.sqrt(max(unexplained, 0) / np.sum(level**2, axis=0))
    weights = np.moveaxis(weights, 0, -1)
    shared = np.exp(weights @ mixes - np.sum(weights**2, axis=-1, keepdims=True) / 2)
    return ratios * shared


def _correlated(
    errors: Past,
    independent: Float[np.ndarray, " signals"],
    is_slow: PerSignal,
    mixes: Float[np.ndarray, "origins paths"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "signals horizon paths"]:
    """Standard normal draws with the errors' second moments, so a lasting bias counts too."""
    errors = np.moveaxis(np.nan_to_num(errors), 1, -1)
    norms = np.linalg.norm(errors, axis=-1, keepdims=True)
    errors /= np.where(norms > 0, norms, 1)
    learned = errors @ mixes
    # Among many rare events, chance correlations do not cancel in a sum. See `_factors`.
    for signal in np.flatnonzero(is_slow):
        learned[signal] = errors[signal] @ rng.standard_normal(mixes.shape)
    steps = np.arange(1, errors.shape[1] + 1)[:, None]
    noise, moves = rng.standard_normal((2, *learned.shape))
    assumed = (noise + moves.cumsum(axis=1) / np.sqrt(steps)) / np.sqrt(2)
    share = (independent / (independent + PRIOR_FORECASTS))[:, None, None] * (norms > 0)
    return np.sqrt(share) * learned + np.sqrt(1 - share) * assumed
