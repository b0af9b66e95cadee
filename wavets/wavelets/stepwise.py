"""The SDWT as one vector `c[t] = (a_J[t], d_J[t], ..., d_1[t])` for each step."""

import math

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from wavets.wavelets.filters import deepest_level, support
from wavets.wavelets.transform import sdwt


def coefficient_vectors(
    x: Float[ArrayLike, "*batch time"], level: int, wavelet: str = "haar"
) -> Float[Array, "*batch complete levels"]:
    """`c[t]` for every step at which all levels exist: all but the first `support - 1`."""
    bands = sdwt(x, level, wavelet)
    count = bands[0].shape[-1]
    return jnp.stack([band[..., -count:] for band in bands], axis=-1)


def held_vectors(
    x: Float[Array, "*batch time"], level: int
) -> Float[Array, "*batch complete levels"]:
    """`hold[t]`: what the Haar `c[t+1]` would be if `x[t+1]` equalled `x[t]`.

    The next vector has one unknown: `c[t+1] = hold[t] + v * (x[t+1] - x[t])`, with `v` from
    `newest_sample_weights`. The steps are those of `coefficient_vectors`.
    """
    held = x[..., support(level) - 1 :]
    count, approximation, details = held.shape[-1], x, []
    for j in range(level):
        # The older half of each window at t+1 lies wholly in the known past.
        stop = approximation.shape[-1] + 1 - 2**j
        older = approximation[..., stop - count : stop]
        details.append((older - held) / math.sqrt(2))
        held = (older + held) / math.sqrt(2)
        approximation = (approximation[..., : -(2**j)] + approximation[..., 2**j :]) / math.sqrt(2)
    return jnp.stack([held, *reversed(details)], axis=-1)


def newest_sample_weights(level: int, dtype: DTypeLike = float) -> Float[Array, " levels"]:
    """The unit vector `v` with `x[t] = v . c[t]`, for Haar."""
    weights = [2 ** (-level / 2), *(-(2 ** (-j / 2)) for j in range(level, 0, -1))]
    return jnp.array(weights, dtype)


def sample_vector(change: Float[Array, "*batch"], level: int) -> Float[Array, "*batch levels"]:
    """`v * change`: how the Haar `c[t]` moves when `x[t]` alone moves by `change`."""
    weights = newest_sample_weights(level, change.dtype)
    return change[..., None] * jnp.broadcast_to(weights, (*change.shape, level + 1))


def sdwt_init(
    first: Float[ArrayLike, "*batch"], level: int, wavelet: str = "haar"
) -> Float[Array, "*batch history"]:
    """The state for `sdwt_step`, as if the series had always stood at `first`."""
    return jnp.repeat(jnp.asarray(first)[..., None], support(level, wavelet) - 1, axis=-1)


def sdwt_step(
    history: Float[Array, "*batch history"], x: Float[ArrayLike, "*batch"], wavelet: str = "haar"
) -> tuple[Float[Array, "*batch history"], Float[Array, "*batch levels"]]:
    """Take in one sample and return the new state and `c[t]`. Fits `lax.scan`.

    >>> history, vector = sdwt_step(sdwt_init(1.0, level=2), 5.0)
    >>> round(float(isdwt_step(vector)), 4)
    5.0
    """
    window = jnp.concatenate([history, jnp.asarray(x)[..., None]], axis=-1)
    level = deepest_level(window.shape[-1], wavelet)
    return window[..., 1:], coefficient_vectors(window, level, wavelet)[..., 0, :]


def isdwt_step(vector: Float[Array, "*batch levels"]) -> Float[Array, "*batch"]:
    """The newest sample `x[t]`, from the Haar vector `c[t]`."""
    weights = newest_sample_weights(vector.shape[-1] - 1, vector.dtype)
    return jnp.sum(vector * jnp.broadcast_to(weights, vector.shape), axis=-1)
