"""Values and means at any lag before some rows of one series, which are called origins.

Here and in the head, the origins are every array's last axis, so that XLA vectorises over them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wavets.forecast.pretrained.history import look_up

# Lags broadcast against the origins.
Lags = Int[Array, "..."]
Values = Float[Array, "... origins"]


class Rows(NamedTuple):
    """The stored rows, oldest first. A gap holds the value before it."""

    value: Float[Array, "*rows"]
    seen: Float[Array, "*rows"]  # 1 where the value was observed and believed
    total: Float[Array, "*rows"]  # of all values so far
    lost: Float[Array, "*rows"]  # what rounding has taken from `total`


class Lookback(NamedTuple):
    rows: Rows
    place: Int[Array, " origins"]  # among the rows
    age: Int[Array, " origins"]  # the rows since the series' first value, that one included
    reach: Int[Array, " origins"]  # how many of those may be read

    def value(self, lags: Lags) -> Values:
        """A lag out of reach gives the nearest value."""
        return look_up(
            self.rows.value, self.place - jnp.clip(lags, 0, jnp.maximum(self.reach - 1, 0))
        )

    def seen(self, lags: Lags) -> Bool[Array, "... origins"]:
        is_inside = (lags >= 0) & (lags < self.reach)
        return is_inside & (look_up(self.rows.seen, self.place - lags) > 0)

    def mean(self, near: Lags, far: Lags) -> tuple[Values, Values]:
        """Of the lags from `near` up to `far`, as far as they are in reach; and its middle lag."""
        near = jnp.clip(near, 0, jnp.maximum(self.reach - 1, 0))
        far = jnp.minimum(jnp.maximum(far, near + 1), self.reach)

        def between(sums: Float[Array, " rows"]) -> Values:
            before = jnp.where(far < self.age, look_up(sums, self.place - far), 0)
            return look_up(sums, self.place - near) - before

        total = between(self.rows.total) + between(self.rows.lost)
        return total / jnp.maximum(far - near, 1), (near + far - 1).astype(total.dtype) / 2


def whole(steps: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.round(steps).astype(jnp.int32)


def lags_of(
    seasons: Float[Array, "cycles origins"], periods: Array | np.ndarray
) -> Int[Array, "cycles _ origins"]:
    """So many periods of each season. Those of the second keep the first one's phase: 364 days."""
    grain = jnp.stack([jnp.ones_like(seasons[0]), jnp.maximum(seasons[0], 1)])[: len(seasons), None]
    return whole(jnp.round(periods * jnp.maximum(seasons, 2)[:, None] / grain) * grain)
