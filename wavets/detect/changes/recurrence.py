"""Whether what the online network has just seen is something that its signal often does.

The network measures against a signal's usual deviation. Where a value is mostly held, or before a
sharp season has come round a few times, that is far too small. And an alarm starts the network
afresh, so it would never learn better. The history here outlasts alarms.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

HISTORY_ROWS, LONGEST_SEASON = 256, 128
# A signal is held if this share of its older values are all the same.
HELD_SHARE = 0.55
# It has changed if in one of these numbers of rows the share of other values has, by a binomial
# log-likelihood ratio of this much. Chance passes it less than once in 5,000 rows.
RECENT_ROWS, LEAST_SURPRISE = (4, 16, 64), 8.0
# The new regime and this many rows before it recur if, a season earlier, they differ by under this
# share of their variance.
LEAD_ROWS, FEWEST_COMPARED, SHORTEST_SEASON, MISMATCH = 8, 16, 4, 0.5
# A season is no shorter than the new regime, lest that be compared with itself. But the network
# tells ages past this only roughly.
SURE_AGE = 48


class History(NamedTuple):
    values: Float[Array, "*signals rows"]  # the newest first
    count: Float[Array, "*signals"]  # type: ignore[assignment]

    @classmethod
    def start(cls, signals: int, dtype: jnp.dtype) -> "History":
        return cls(jnp.zeros((signals, HISTORY_ROWS), dtype), jnp.zeros(signals, dtype))

    def after(
        self, value: Float[Array, " signals"], observed: Bool[Array, " signals"]
    ) -> "History":
        values = jnp.concatenate([value[:, None], self.values[:, :-1]], axis=1)
        count = jnp.minimum(self.count + observed.astype(value.dtype), HISTORY_ROWS)
        return History(jnp.where(observed[:, None], values, self.values), count)


def is_usual(history: History, age: Float[Array, ""]) -> Bool[Array, ""]:
    """For one signal, whose last `age` rows look like a new regime."""
    return _is_held_as_before(history) | _recurs(history, age)


def _is_held_as_before(history: History) -> Bool[Array, ""]:
    values, count = history
    back = jnp.arange(HISTORY_ROWS, dtype=count.dtype)
    widths = jnp.minimum(np.array(RECENT_ROWS, count.dtype), count // 2)[:, None]
    is_recent, is_older = back[None] < widths, (back[None] >= widths) & (back < count)[None]
    # A value that most rows have is also their median.
    ordered = jnp.sort(jnp.where(is_older[0], values, jnp.inf))
    is_other = (values != ordered[is_older[0].sum() // 2])[None]

    def share(among: Bool[Array, "widths rows"], prior: float) -> Float[Array, " widths"]:
        others, rows = (x.sum(axis=1).astype(count.dtype) for x in (is_other & among, among))
        return (others + prior) / (rows + 2 * prior)

    before, now = share(is_older, 0.5), share(is_recent, 1e-3)
    divergence = now * jnp.log(now / before) + (1 - now) * jnp.log((1 - now) / (1 - before))
    return (before[0] < 1 - HELD_SHARE) & ((widths[:, 0] * divergence).max() < LEAST_SURPRISE)


def _recurs(history: History, age: Float[Array, ""]) -> Bool[Array, ""]:
    values, count = history
    back, lags = np.arange(HISTORY_ROWS - LONGEST_SEASON), np.arange(LONGEST_SEASON + 1)
    window, earlier = values[back], values[lags[:, None] + back[None]]
    back, lags = back.astype(count.dtype), lags.astype(count.dtype)
    is_compared = (back < jnp.maximum(age + LEAD_ROWS, FEWEST_COMPARED)) & (back < count)

    def mean(x: Array, among: Array | np.ndarray) -> Array:
        return jnp.where(among, x, 0).sum(axis=-1) / jnp.maximum(among.sum(axis=-1), 1)

    variance = mean((window - mean(window, is_compared)) ** 2, is_compared)
    squares, exists = (earlier - window[None]) ** 2, lags[:, None] + back[None] < count
    mismatch = jnp.maximum(
        mean(squares, exists & is_compared[None]), mean(squares, exists & (back < age)[None])
    )
    is_season = (lags >= jnp.clip(age, SHORTEST_SEASON, SURE_AGE)) & (lags + age < count)
    return jnp.any(is_season & (mismatch <= MISMATCH * variance))
