"""The regressors for the error of one forecast: how each column departs from what was usual.

The base forecast carries on what the covariates did of late. So its error follows how far their
coming values lie from their last, their running means, and their values a season before.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wavets.networks.covariates.response import Coefficients, linked, response, unlinked
from wavets.networks.covariates.window import Series, divide, filled, mean_of, running_means

# The earlier periods of the first season and of the second that make up a seasonal mean.
PERIODS = (5, 3)
# A column's last so many changes are features, for effects that come after a delay.
DELAYS = 5


class Track(NamedTuple):
    """Columns with their running means."""

    values: Float[Array, "time columns"]
    means: Float[Array, "time columns spans"]

    @classmethod
    def of(cls, values: Float[Array, "time columns"]) -> "Track":
        return cls(values, running_means(values))

    def usual(self, series: Series, origin: Array, distance: Array) -> Float[Array, "columns 6"]:
        """What a forecaster would expect: three recent levels, then three of the same phase."""
        first, second = series.seasons
        has_first = (first >= 2) & (series.rows > 2 * first)
        has_second = has_first & (second >= 2) & (series.rows > 4 * second)
        first = jnp.maximum(first, 1)
        # Rounded to keep the first season's phase too, as 364 days keep the weekday.
        second = jnp.maximum(jnp.round(second / first), 1) * first

        def earlier(period: Array, count: int) -> tuple[Array, Array]:
            """The values at the same phase, and whether the target was seen there."""
            periods = jnp.ceil(distance.astype(period.dtype) / period) + np.arange(
                count, dtype=period.dtype
            )
            lags = jnp.maximum(jnp.round(periods * period).astype(distance.dtype), distance)
            rows = jnp.maximum(origin + distance - lags, 0)
            is_seen = series.is_seen[rows]
            return self.values[rows], is_seen | ~is_seen.any()

        quick, _, slow, _ = self.means[origin].T
        firsts, is_seen = earlier(first, PERIODS[0])
        seconds, is_seen_before = earlier(second, PERIODS[1])
        seasonal = [
            (firsts[jnp.argmax(is_seen)], has_first),
            (mean_of(firsts, is_seen[:, None]), has_first),
            (mean_of(seconds, is_seen_before[:, None]), has_second),
        ]
        levels = [jnp.where(exists, level, slow) for level, exists in seasonal]
        return jnp.stack([self.values[origin], quick, slow, *levels], axis=1)

    def changes(self, origin: Array) -> Float[Array, "columns delays"]:
        return -jnp.diff(self.values[jnp.maximum(origin - np.arange(DELAYS + 1), 0)], axis=0).T

    def details(self, origin: Array) -> Float[Array, "columns spans"]:
        """The differences between the last value and ever slower means, as in the SDWT."""
        return -jnp.diff(jnp.concatenate([self.values[origin][:, None], self.means[origin]], 1))


class Tracks(NamedTuple):
    """All that the features read. `expected` and `residual` are of the response, if any."""

    target: Track
    known: Track
    size: Track  # of the known columns, for effects that bend
    past: Track
    expected: Track
    residual: Track

    @classmethod
    def of(
        cls, series: Series, coefficients: Coefficients | None, altered: Series | None = None
    ) -> "Tracks":
        """With `altered`, of those covariates in place of the series' own."""
        expected = residual = jnp.zeros((len(series.target), 0), series.target.dtype)
        if coefficients is not None:
            expected = response(coefficients, series, altered)
            residual = linked(series.scale, series.target) - expected
            residual = filled(
                residual, jnp.broadcast_to(series.is_seen[:, None], residual.shape), 1
            )
            is_fitted = jnp.any(coefficients != 0, axis=(1, 2))[None]
            expected, residual = (jnp.where(is_fitted, x, 0) for x in (expected, residual))
        known, past = (altered or series).known, (altered or series).past
        columns = [series.target[:, None], known, jnp.abs(known), past, expected, residual]
        edges = np.cumsum([x.shape[1] for x in columns])[:-1]
        together = Track.of(jnp.concatenate(columns, axis=1))
        return cls(*map(Track, *(jnp.split(x, edges, axis=1) for x in together)))


def features_at(
    series: Series,
    tracks: Tracks,
    origins: Int[Array, " origins"],
    distance: Int[Array, ""],
    median: Float[Array, " origins"],
    width: Float[Array, " origins"],
    usual_width: Float[Array, ""],
    altered: Tracks | None = None,
) -> tuple[Float[Array, "origins features"], Int[np.ndarray, " features"]]:
    """The features, and the number of each one's group.

    Args:
        series: the series.
        tracks: its tracks.
        origins: the last rows that the forecasts see.
        distance: how far ahead they look.
        median: the base forecasts.
        width: of their 80% intervals.
        usual_width: its mean at this distance.
        altered: tracks to read in place of `tracks` wherever a covariate drives the forecast.
    """
    drivers = altered or tracks

    def blocks_at(
        origin: Array, forecast: Array, unrest: Array
    ) -> list[Float[Array, "groups features"]]:
        ahead = origin + distance

        def usual(track: Track) -> Array:
            return track.usual(series, origin, distance)

        departures = drivers.known.values[ahead][:, None] - usual(tracks.known)
        bends = drivers.size.values[ahead][:, None] - usual(tracks.size)

        def recent(track: Track, row: Array) -> Array:
            return jnp.concatenate([track.values[row][:, None], track.means[row][:, :2]], axis=1)

        lingering = recent(drivers.known, ahead - 1) - recent(tracks.known, origin)
        in_proportion = jnp.concatenate([departures[:, ::2], lingering[:, :2]], axis=1)
        known_moves = [drivers.known.changes(origin)[:, :4], drivers.known.details(origin)[:, :2]]
        own = [forecast - usual(tracks.target), tracks.target.changes(origin)[:, :3]]
        blocks = [
            departures[:, :1],
            departures[:, 1:],
            lingering,
            bends[:, ::2],
            in_proportion * series.scale.relative_level(forecast),
            jnp.concatenate(known_moves, axis=1),
            drivers.past.changes(origin),
            drivers.past.details(origin),
            jnp.concatenate(own, axis=1),
        ]
        if not tracks.expected.values.shape[1]:
            return blocks

        # Whole forecasts of their own: the response, with each guess at its residual.
        residuals = [usual(tracks.residual), tracks.residual.means[origin][:, -1:]]
        coming = drivers.expected.values[ahead]
        rivals = unlinked(series.scale, coming[None] + jnp.concatenate(residuals, axis=1).T).T
        moves = unlinked(series.scale, coming)[:, None]
        moves -= unlinked(series.scale, usual(tracks.expected).T).T
        is_fitted = (tracks.expected.values[0] != 0)[:, None]
        lead = jnp.where(is_fitted, rivals[:, 2:3] - forecast, 0)
        # Where the series is restless, it also answers its drivers more strongly.
        main = jnp.concatenate([moves[:, 2:5], lead], axis=1).reshape(1, -1)
        # A small move may be the response's own noise, while one beyond the interval is real.
        large = main**3 / (main**2 + 1)
        others = jnp.delete(rivals, 2, axis=1) - rivals[:, 2:3]
        return [*blocks, lead, others, moves, unrest * main, large]

    blocks = jax.vmap(blocks_at)(origins, median, divide(width - usual_width, width + usual_width))
    sizes = np.concatenate([np.full(block.shape[1], block.shape[2]) for block in blocks])
    features = jnp.concatenate([jax.lax.collapse(block, 1) for block in blocks], axis=1)
    return features, np.arange(len(sizes)).repeat(sizes)
