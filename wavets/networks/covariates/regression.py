"""Regress the base forecaster's past errors on the covariates, and correct its next forecast.

    y[t + h] - median[t, h] = weight[h] b[h] . features(t, h) + residual

There is one regression for each of a few distances, the probes. Others lie between two of those.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.networks.covariates.features import Tracks, features_at
from wavets.networks.covariates.intervals import Intervals, fit_intervals, trusted_weight
from wavets.networks.covariates.response import MOST_PLACES, Coefficients, fit_response
from wavets.networks.covariates.ridge import fit_ridge
from wavets.networks.covariates.screening import Chosen, choose
from wavets.networks.covariates.window import (
    Series,
    Window,
    centred,
    divide,
    filled,
    mean_of,
    root,
    running_means,
    scale_of,
    series_of,
)
from wavets.networks.memory import highest, lowest
from wavets.networks.pretrained import MEDIAN, interval_width

# Every near step, since a delayed effect changes from one to the next, and then about each octave.
PROBES = (1, 2, 3, 4, 6, 10, 20)
# A probe needs this many rows, and this many more for each step of its distance.
FEWEST_ROWS, ROWS_A_STEP = 8, 3
FOLDS, PENALTY_UPDATES = 6, 4
# The second fit of each regression forgets over this many rows, which is a month of hours.
MEMORY_ROWS = 680
# The forecasts from a series' first rows are poor for lack of a past, and teach nothing.
WARMUP_ROWS = 4
MOST_PAST_PLACES = 8
# A feature that varies by less than this, in units of about 1, holds nothing but rounding.
LEAST_SIZE = 1e-4
# A covariate is held within this many times the range that it had, beyond either end of it.
EXTRAPOLATED_RANGES = 4.0


class Columns(NamedTuple):
    """The chosen columns of one kind, with the spread and the ends of their centred values."""

    chosen: Chosen
    spread: Float[Array, " places"]
    low: Float[Array, " places"]
    high: Float[Array, " places"]

    @classmethod
    def of(cls, chosen: Chosen, values: Float[Array, "series time columns"], rows: Array) -> Any:
        is_early = (jnp.arange(values.shape[1])[None] < rows[:, None]).reshape(-1, 1)
        x = jax.lax.collapse(jax.vmap(centred, (0, 0, None))(chosen.of(values), rows, False), 0, 2)
        x = jnp.where(is_early, x, 0)
        low, high = lowest(x, 0), highest(x, 0)
        spread = (high - low) * root(mean_of(divide(x, (high - low)[None]) ** 2, is_early))
        return cls(chosen, spread, low, high)

    def standardised(
        self, values: Array, rows: Array, is_known: bool
    ) -> Float[Array, "time places"]:
        margin = EXTRAPOLATED_RANGES * (self.high - self.low)
        x = centred(self.chosen.of(values), rows, is_known)
        return divide(
            jnp.clip(x, (self.low - margin)[None], (self.high + margin)[None]), self.spread[None]
        )


class Regression(NamedTuple):
    """What `fit` learns. It is in standard units, so it serves a series of any size."""

    size: Float[Array, ""]  # as in Scale
    known: Columns
    past: Columns
    response: Coefficients | None
    coefficients: Float[Array, "probes fits features"]  # already times the trusted weight
    intervals: Intervals | None  # None keeps the base's, which spares work if only medians count
    probes: Int[Array, ""]  # how many had rows enough


class Adjusted(NamedTuple):
    quantiles: Float[Array, "origins horizon quantiles"]
    # How far each known column, each past one, and the events move the median.
    effects: Float[Array, "origins horizon columns"] | None


@jax.jit
@jax.default_matmul_precision("highest")
def fit(windows: Window) -> Regression:
    """One regression for a batch of series, which share its effects. Most batches have one."""
    data: Any = windows
    scales = jax.vmap(scale_of)(data)
    size = mean_of(scales.size, scales.size > 0)
    known, past = _choose_columns(data, size)
    series = jax.vmap(_series_of, (None, None, None, 0))(size, known, past, data)
    response = fit_response(series)
    tracks = jax.vmap(lambda own: Tracks.of(own, response))(series)
    has_events = jax.vmap(lambda own: jnp.any(own.is_learned[:, None] & (own.events != 0)))(series)
    has_any = known.chosen.is_filled.any() | past.chosen.is_filled.any() | has_events.any()
    distances = jnp.array(PROBES[: data.median.shape[-1]], jnp.int32)

    ages = (np.arange(FOLDS)[::-1] / FOLDS).astype(size.dtype) * series.rows.max().astype(
        size.dtype
    )
    recency = jnp.exp(-ages / MEMORY_ROWS)

    def fit_probe(probe: Array) -> tuple[Array, Any]:
        origins, errors, weights, count = _cases(series, probe, distances[probe])
        groups: list[np.ndarray] = []

        def own_features(own: Series, tracks: Tracks, at: Array) -> Array:
            base = (own.median[at, probe], own.width[at, probe], own.usual_width[probe])
            features, numbers = features_at(own, tracks, at, distances[probe], *base)
            groups.append(numbers)
            return features

        features = _by_fold(jax.vmap(own_features)(series, tracks, origins))
        squares, targets = _by_fold(weights) ** 2, _by_fold(errors)
        features = jnp.where(squares[..., None] > 0, features, 0)
        sizes = root(divide(jnp.einsum("kr,krf->f", squares, features**2), squares.sum()))
        gains = jnp.where(sizes > LEAST_SIZE, divide(1, sizes), 0)
        standard = features * gains[None, None]
        fits = (
            fit_ridge(standard, targets, squares, groups[0], count, PENALTY_UPDATES, recency)
            * gains[None]
        )
        held_out = jnp.einsum("krf,kf->kr", features, fits[:-1])
        weight = trusted_weight(targets.ravel(), held_out.ravel(), root(squares).ravel(), count)
        weight = jnp.where(has_any, weight, 0)
        by_series = held_out.reshape(FOLDS, len(origins), -1).swapaxes(0, 1).reshape(origins.shape)
        return weight * fits, weight * by_series

    probes = jnp.arange(len(distances))
    coefficients, corrections = jax.lax.map(fit_probe, probes)
    misses = jax.vmap(_recent_misses, (None, 0, 0))(coefficients[0], series, tracks)

    def fit_widths(probe: Array, correction: Array) -> Intervals:
        origins, errors, weights, count = _cases(series, probe, distances[probe])
        median, width = (
            jnp.take_along_axis(x[..., probe], origins, axis=1)
            for x in (series.median, series.width)
        )
        signs = jax.vmap(_signs)(series, misses, origins, median, width, correction)
        residuals, signs = (errors - correction).ravel(), jax.lax.collapse(signs, 0, 2)
        return fit_intervals(errors.ravel(), residuals, signs, weights.ravel(), count)

    intervals = jax.vmap(fit_widths)(probes, corrections)
    usable = (series.rows.max() >= FEWEST_ROWS + ROWS_A_STEP * distances).sum()
    return Regression(size, known, past, response, coefficients, intervals, usable)


@functools.partial(jax.jit, static_argnames="explains")
@jax.default_matmul_precision("highest")
def adjust(
    regression: Regression,
    window: Window,
    origins: Int[Array, " origins"],
    distances: Int[Array, " horizon"],
    quantiles: Float[Array, "origins horizon quantiles"],
    explains: bool = False,
) -> Adjusted:
    """Correct forecasts of one series.

    Args:
        regression: from this series' first `window.rows`, or from other series.
        window: the series. A forecast reads only the known columns after its origin.
        origins: the last rows that the forecasts see.
        distances: the steps ahead.
        quantiles: the base forecasts.
        explains: whether to give each column's effect: how far the median would move if that
            column, as a driver, stood at its median.
    """
    series = _series_of(regression.size, regression.known, regression.past, window)
    tracks, scale = Tracks.of(series, regression.response), series.scale
    misses = _recent_misses(regression.coefficients[0], series, tracks)
    base = scale.standardised(quantiles.swapaxes(0, 1))
    probes = jnp.array(PROBES[: len(regression.coefficients)], jnp.int32)

    def shares_of(distance: Array) -> Float[Array, " probes"]:
        """The two probes on either side of a distance, by their nearness in octaves."""
        nearest = jnp.minimum(distance, probes[jnp.maximum(regression.probes - 1, 0)])
        place, octaves = (jnp.log(x.astype(base.dtype)) for x in (nearest, probes))
        each = jax.vmap(jnp.interp, (None, None, 0))(
            place, octaves, jnp.eye(len(probes), dtype=base.dtype)
        )
        return jnp.where(regression.probes > 0, each, 0)

    def corrections(distance: Array, own: Array, altered: Tracks | None = None) -> Array:
        usual = series.usual_width @ shares_of(distance)
        forecast = (own[:, MEDIAN], interval_width(own), usual)
        features, _ = features_at(series, tracks, origins, distance, *forecast, altered)
        each_fit = jnp.einsum("of,pkf->opk", features, regression.coefficients)
        folds = _fold_of(origins[:, None], series.rows, probes[None])
        return jnp.take_along_axis(each_fit, folds[..., None], axis=2)[..., 0]

    def moves_at(distance: Array, own: Array) -> Float[Array, "origins #quantiles"]:
        median, offsets = own[:, MEDIAN], own - own[:, MEDIAN, None]

        def by_probe(correction: Array, intervals: Intervals) -> Array:
            signs = _signs(series, misses, origins, median, interval_width(own), correction)
            return correction[:, None] + intervals.offsets(offsets, signs) - offsets

        if regression.intervals is None:
            return (corrections(distance, own) @ shares_of(distance))[:, None]
        moves = jax.vmap(by_probe, (1, 0))(corrections(distance, own), regression.intervals)
        return jnp.einsum("p,poq->oq", shares_of(distance), moves)

    unit = scale.unit * scale.size
    adjusted = quantiles + unit * jax.vmap(moves_at, out_axes=1)(distances, base)
    if not explains:
        return Adjusted(adjusted, None)

    def correction_with(is_kept: Bool[Array, " places"]) -> Float[Array, "origins horizon"]:
        edges = np.cumsum([series.known.shape[1], series.past.shape[1]])
        known, past, events = (x[None] for x in jnp.split(is_kept, edges))
        drivers = series._replace(
            known=series.known * known, past=series.past * past, events=series.events * events
        )
        altered = Tracks.of(series, regression.response, drivers)
        each = jax.vmap(lambda h, own: corrections(h, own, altered) @ shares_of(h))
        return each(distances, base).T

    places = series.known.shape[1] + series.past.shape[1] + 1
    whole, *_ = results = jax.lax.map(correction_with, ~jnp.eye(places + 1, places, -1, dtype=bool))
    by_place = unit * jnp.moveaxis(whole[None] - results[1:], 0, -1)
    spread_out = [
        jax.nn.one_hot(columns.chosen.columns, jnp.shape(values)[-1], dtype=base.dtype)
        for columns, values in ((regression.known, window.known), (regression.past, window.past))
    ]
    to_columns = jax.scipy.linalg.block_diag(*spread_out, jnp.ones((1, 1), base.dtype))
    return Adjusted(adjusted, by_place @ to_columns)


def _choose_columns(windows: Any, size: Array) -> tuple[Columns, Columns]:
    fixed, size = jax.lax.stop_gradient((windows, size))
    series = jax.vmap(lambda own: series_of(own, size, own.known, own.past))(fixed)
    is_case = (
        jnp.roll(jax.vmap(lambda own: own.is_learned)(series), -1, axis=1).at[:, -1].set(False)
    )
    is_case &= jnp.cumsum(series.is_seen, axis=1) > 1
    usual = jax.vmap(lambda own: own.usual_width[:1])(series)
    weights = jnp.where(is_case, divide(1, series.width[..., 0] + usual), 0)
    errors = (jnp.roll(series.target, -1, axis=1) - series.median[..., 0]) * weights
    limit = 4 * mean_of(jnp.abs(errors).ravel(), is_case.ravel())
    errors, columns = jnp.clip(errors, -limit, limit), []
    for kind, most in (("known", MOST_PLACES), ("past", MOST_PAST_PLACES)):
        values = getattr(fixed, kind)
        chosen, errors = choose(
            values, errors, weights, min(values.shape[-1], most), kind == "known"
        )
        columns.append(Columns.of(chosen, getattr(windows, kind), windows.rows))
    return columns[0], columns[1]


def _series_of(size: Array, known: Columns, past: Columns, window: Any) -> Series:
    covariates = (
        known.standardised(window.known, window.rows, is_known=True),
        past.standardised(window.past, window.rows, is_known=False),
    )
    return series_of(window, size, *covariates)


def _fold_rows(rows: Array, distance: Array) -> Array:
    return jnp.maximum(-((distance - rows) // FOLDS), 1)


def _fold_of(origins: Array, rows: Array, distance: Array) -> Array:
    """The fit that did not see this forecast's outcome."""
    return jnp.where(origins + distance < rows, origins // _fold_rows(rows, distance), FOLDS)


def _cases(series: Series, probe: Array, distance: Array) -> tuple[Array, Array, Array, Array]:
    """Each series' origins, a fold after another; their errors and weights; their worth in rows."""
    steps = jnp.arange(-(-series.target.shape[1] // FOLDS))[None]

    def own_cases(own: Series) -> tuple[Array, Array, Array]:
        size = _fold_rows(own.rows, distance)
        origins = jnp.where(
            steps < size, steps + size * jnp.arange(FOLDS)[:, None], own.rows
        ).ravel()
        is_case = origins + distance < own.rows
        origins = jnp.where(is_case, origins, 0)
        has_past = jnp.cumsum(own.is_seen)[origins] > jnp.minimum(WARMUP_ROWS, own.rows // 8)
        is_case &= has_past & own.is_seen[origins + distance]
        errors = own.target[origins + distance] - own.median[origins, probe]
        weights = divide(1, own.width[origins, probe] + 2 * own.usual_width[probe])
        return origins, jnp.where(is_case, errors, 0), jnp.where(is_case, weights, 0)

    origins, errors, weights = jax.vmap(own_cases)(series)
    # Forecasts from neighbouring origins overlap, and so share their errors.
    count = (weights > 0).sum().astype(errors.dtype) / jnp.sqrt(distance.astype(errors.dtype))
    return origins, errors, weights, count


def _by_fold(x: Float[Array, "series cases ..."]) -> Float[Array, "folds rows ..."]:
    return jax.lax.collapse(x.reshape(len(x), FOLDS, -1, *x.shape[2:]).swapaxes(0, 1), 1, 3)


def _recent_misses(
    coefficients: Float[Array, "fits features"], series: Series, tracks: Tracks
) -> Float[Array, "time 2"]:
    """How large the corrected one-step errors have been of late, as each row knows it."""
    rows, one = jnp.arange(len(series.target)), jnp.ones((), jnp.int32)
    origins = jnp.maximum(rows - 1, 0)
    base = (series.median[origins, 0], series.width[origins, 0], series.usual_width[0])
    features, _ = features_at(series, tracks, origins, one, *base)
    corrections = (features @ coefficients.T)[rows, _fold_of(origins, series.rows, one)]
    sizes = jnp.abs(series.target - series.median[origins, 0] - corrections)
    sizes = sizes.at[0].set(mean_of(sizes, series.is_learned & (rows > 0)))
    is_given = series.is_seen.at[0].set(True)
    return running_means(filled(sizes[:, None], is_given[:, None], 1))[:, 0, 1:3]


def _signs(
    series: Series, misses: Array, origins: Array, median: Array, width: Array, correction: Array
) -> Float[Array, "origins signs"]:
    """What may tell the size of a corrected forecast's error."""
    level = jnp.maximum(1 + series.scale.relative_level(median + correction), 0)
    usual = jnp.full_like(width, series.usual_width[0])
    signs = jnp.stack([width, jnp.abs(correction), usual, usual * level], axis=1)
    return jnp.concatenate([signs, misses[origins]], axis=1)
