"""What the regressions read of a series, and the same in standard units with its gaps filled."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from wavets.networks.memory import highest

# The spans of the running means, about a factor of three apart, from a few rows to many.
SPANS = (3, 10, 32, 128)
# A covariate this many times its usual range outside that range is taken for a sentinel.
OUTLIER_RANGES = 6.0
TINY = 1e-30


class Window(NamedTuple):
    """The last rows of one series, then those to forecast. Padding may hold anything."""

    target: Float[ArrayLike, "*series time"]  # NaN where it is missing, or is a spike
    known: Float[ArrayLike, "*series time known"]  # NaN where missing, as in `past`
    past: Float[ArrayLike, "*series time past"]
    events: Float[ArrayLike, "*series time events"]  # indicators, such as one for each holiday
    median: Float[ArrayLike, "*series time probes"]  # the base forecast from each row
    width: Float[ArrayLike, "*series time probes"]  # of its 80% interval
    zero: Float[ArrayLike, "*series"]  # among the target's values; NaN if it has been below
    seasons: Float[ArrayLike, "*series 2"]
    clock: Int[ArrayLike, "*series"]  # the first row's number, which gives the seasons' phases
    rows: Int[ArrayLike, "*series"]  # how many to learn from


class Scale(NamedTuple):
    """A target is `centre + unit * size * x`, where `x` has errors of about 1."""

    centre: Float[Array, ""]
    unit: Float[Array, ""]  # its mean if it is never negative, so that effects carry to any size
    size: Float[Array, ""]  # the usual 80% interval, in that unit
    is_positive: Bool[Array, ""]

    def standardised(self, values: Any) -> Array:
        return (values - self.centre) * self.gain

    @property
    def gain(self) -> Array:
        return divide(1, self.unit * self.size)

    def relative_level(self, x: Array) -> Array:
        """How far `x` is above the series' mean, as a share of it; 0 if it may be negative."""
        return jnp.where(self.is_positive, x * self.size, 0)


class Series(NamedTuple):
    """A Window in standard units, with the chosen columns only, and no NaN."""

    target: Float[Array, " time"]  # a gap holds the base forecast
    is_seen: Bool[Array, " time"]
    known: Float[Array, "time known"]  # 0 is a column's median
    past: Float[Array, "time past"]
    events: Float[Array, "time events"]
    median: Float[Array, "time probes"]
    width: Float[Array, "time probes"]
    scale: Scale
    seasons: Float[Array, " 2"]
    clock: Int[Array, ""]
    rows: Int[Array, ""]

    @property
    def is_learned(self) -> Bool[Array, " time"]:
        return self.is_seen & (jnp.arange(len(self.target)) < self.rows)

    @property
    def usual_width(self) -> Float[Array, " probes"]:
        return mean_of(self.width, self.is_learned[:, None])


def scale_of(window: Any) -> Scale:
    """Of one series by itself."""
    counted = ~jnp.isnan(window.target) & (jnp.arange(len(window.target)) < window.rows)
    centre, width = mean_of(window.target, counted), mean_of(window.width[:, 0], counted)
    is_positive = ~jnp.isnan(window.zero)
    unit = jnp.where(is_positive, centre - jnp.nan_to_num(window.zero), width)
    return Scale(centre, unit, divide(width, unit), is_positive)


def series_of(window: Any, size: Array, known: Array, past: Array) -> Series:
    """`window`, with this `Scale.size`, and with these standardised covariates."""
    scale, is_seen = scale_of(window)._replace(size=size), ~jnp.isnan(window.target)
    median = scale.standardised(window.median)
    expected = jnp.append(median[:1, 0], median[:-1, 0])
    target = scale.standardised(jnp.where(is_seen, window.target, 0))
    target, width = jnp.where(is_seen, target, expected), window.width * scale.gain
    rest = (window.seasons, window.clock, window.rows)
    return Series(target, is_seen, known, past, window.events, median, width, scale, *rest)


def centred(
    values: Float[Array, "time columns"], rows: Array, is_known: bool
) -> Float[Array, "time columns"]:
    """Columns less their medians over the first `rows`, with no gap and no sentinel.

    A gap starts from the last value, and fades to the median as fast as the column forgets.
    """
    is_early, is_given = (jnp.arange(len(values)) < rows)[:, None], ~jnp.isnan(values)
    values = jnp.where(is_given, values, 0)
    shares = np.array([0.02, 0.25, 0.5, 0.75, 0.98], values.dtype)
    low, lower, median, upper, high = quantiles_of(values, is_given & is_early, shares)
    # A column that is mostly one value is a list of events, and any size of event may be real.
    margin = jnp.where(upper > lower, OUTLIER_RANGES * (high - low), jnp.inf)
    is_wild = (values < (low - margin)[None]) | (values > (high + margin)[None])
    # Later values of a known column may be plans, which mean what they say.
    is_given &= ~(is_wild & is_early) if is_known else ~is_wild
    is_given &= jnp.any(is_given & is_early, axis=0)[None]  # or else it has no median
    values = jnp.where(is_given, values - median[None], 0)

    unit = values * divide(1, highest(jnp.abs(jnp.where(is_early, values, 0)), 0))[None]
    pairs = (is_given & is_early)[1:] & is_given[:-1]
    memory = divide(mean_of(unit[1:] * unit[:-1], pairs), mean_of(unit[:-1] ** 2, pairs))
    return filled(values, is_given, jnp.clip(memory, 0, 1))


def filled(
    values: Float[Array, "time columns"], is_given: Bool[Array, "time columns"], memory: Any
) -> Float[Array, "time columns"]:
    """A gap holds `memory` times the row before it."""

    def step(last: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        value = jnp.where(now[1], now[0], memory * last)
        return value, value

    return jax.lax.scan(step, jnp.zeros_like(values[0]), (values, is_given))[1]


def running_means(values: Float[Array, "time columns"]) -> Float[Array, "time columns spans"]:
    """Exponential means over each of SPANS."""
    rates = 1 / np.array([SPANS], values.dtype)

    def step(means: Array, value: Array) -> tuple[Array, Array]:
        means += rates * (value[:, None] - means)
        return means, means

    return jax.lax.scan(step, jnp.repeat(values[0][:, None], len(SPANS), axis=1), values)[1]


def lagged(values: Array, rows: int) -> Array:
    """Before the first row it repeats that row."""
    return values[np.maximum(np.arange(len(values)) - rows, 0)]


def mean_of(values: Array, counted: Array) -> Array:
    """Over the first axis, or 0 if nothing is counted."""
    counted = jnp.broadcast_to(counted, values.shape)
    total = jnp.where(counted, values, 0).sum(axis=0)
    return total / jnp.maximum(counted.sum(axis=0), 1).astype(values.dtype)


def quantiles_of(values: Array, counted: Array, shares: np.ndarray) -> Float[Array, "shares ..."]:
    """Over the first axis, or 0 if nothing is counted."""
    ordered = jnp.sort(jnp.where(counted, values, jnp.finfo(values.dtype).max), axis=0)
    count = counted.sum(axis=0)[None]
    last = jnp.maximum(count - 1, 0)
    places = shares.reshape(-1, *[1] * (values.ndim - 1)) * last.astype(values.dtype)
    below = jnp.floor(places).astype(last.dtype)
    low, high = (
        jnp.where(count > 0, jnp.take_along_axis(ordered, at, axis=0), 0)
        for at in (below, jnp.minimum(below + 1, last))
    )
    return low + (places - jnp.floor(places)) * (high - low)


def divide(above: Any, below: Array) -> Array:
    """0 where `below` is, with a finite gradient there."""
    return jnp.where(below > TINY, above / jnp.where(below > TINY, below, 1), 0)


def root(x: Array) -> Array:
    """The square root, with a finite gradient at 0."""
    return jnp.where(x > TINY, jnp.sqrt(jnp.where(x > TINY, x, 1)), 0)
