"""The rows that the first network stores, and their SDWT."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wavets import wavelets

DEPTH = 9


class Rows(NamedTuple):
    """The stored rows, oldest first. A gap holds the value before it."""

    value: Float[Array, "*rows"]
    adjusted: Float[Array, "*rows"]  # the value less its share of the first season
    seen: Float[Array, "*rows"]  # 1 where the value was observed and believed
    total: Float[Array, "*rows"]
    lost: Float[Array, "*rows"]
    age: Float[Array, "*rows"]


def smooths(rows: Rows, are_means: bool) -> Float[Array, "rows 2 levels"]:
    """The SDWT's means of the last 1, 2, 4, ... values, and the same of the adjusted values.

    A mean that would reach back past the series' start is the mean of all of it. The ablation
    without wavelets has the last few values in place of means.
    """
    signals, levels = jnp.stack([rows.value, rows.adjusted]), np.arange(DEPTH + 1)
    if are_means:
        means, widths = wavelets.running_means(signals, DEPTH), 2**levels
    else:
        means, widths = jnp.stack([jnp.roll(signals, lag, axis=1) for lag in levels]), levels + 1
    overall = (rows.total + rows.lost) / jnp.maximum(rows.age, 1)
    fits = rows.age[:, None, None] >= jnp.asarray(widths[None, None], rows.age.dtype)
    return jnp.where(fits, means.T, overall[:, None, None])


def delays(age: Float[Array, "*shape"], are_means: bool) -> Float[Array, "*shape levels"]:
    """How many rows each of `smooths` lies behind the newest."""
    levels = np.arange(DEPTH + 1, dtype=age.dtype).reshape(*[1] * age.ndim, -1)
    oldest = jnp.maximum(age[..., None] - 1, 0)
    if are_means:
        return jnp.minimum(2**levels - 1, oldest) / 2
    return jnp.minimum(levels, oldest)
