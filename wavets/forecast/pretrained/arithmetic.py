"""Small functions that keep a pretrained network free of the series' unit, and within bounds."""

import contextlib
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.forecast.pretrained.history import Running
from wavets.networks.memory import magnitude

TINY = 1e-30
# Further ahead than this, a head's weights stay as they are here and only the intervals grow.
FURTHEST = 1024.0
# A slope carries on for at most about this many times the rows that it was measured over.
SLOPE_REACH = 8.0
# The spread of a series that has never moved, as a share of its height, after one row.
UNTRIED_SHARE = 0.25


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """NumPy's rules for ranks and types, even where the caller has made JAX strict."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def inlining() -> Iterator[None]:
    """Trace `jax.numpy`'s functions in line, and not each as a program of its own.

    Under `vmap` that halves the time to trace. A loop inside it would be unrolled.
    """
    with jax.disable_jit():
        yield


def over(x: Array, unit: Array) -> Array:
    """`x / unit`; 0 for a series that has never moved."""
    return x / jnp.where(unit > TINY, unit, jnp.inf)


def in_units(x: Array, unit: Array) -> Array:
    """`x / unit`, squashed like an arcsinh."""
    ratio = over(x, unit)
    # Written with `where`, the slope at zero is 1, as it should be.
    return jnp.where(ratio < 0, -1, 1) * jnp.log1p(jnp.where(ratio < 0, -ratio, ratio)) * 1.4


def spread_unit(unit: Array, running: Running, zero: Array) -> Array:
    """A series that has never moved has only its height to go by, and less so the longer it is."""
    height = jnp.where(jnp.isnan(zero), 1, magnitude(running.last - jnp.nan_to_num(zero)))
    untried = UNTRIED_SHARE * height / jnp.maximum(running.age, 1) ** 2
    return jnp.where(unit > TINY, unit, untried)


def damped(steps: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return steps / (1 + steps / SLOPE_REACH)


def bounded(logarithm: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return logarithm * jax.lax.rsqrt(1 + (logarithm / 8) ** 2)


def normalized(x: Float[Array, "*batch width"]) -> Float[Array, "*batch width"]:
    return x * jax.lax.rsqrt(jnp.mean(x**2, axis=-1, keepdims=True) + 1e-3)
