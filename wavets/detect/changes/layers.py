"""The layers that both networks are made of, as plain functions of their weights."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from wavets.cells import GRU, Step, scan
from wavets.cells.base import Params, affine


def new_dense(key: PRNGKeyArray, inputs: int, outputs: int) -> Params:
    return nn.Dense(outputs).init(key, jnp.zeros((1, inputs)))["params"]


def dense(params: Params, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
    return affine(x, jnp.asarray(params["kernel"], x.dtype), jnp.asarray(params["bias"], x.dtype))


def new_gru(key: PRNGKeyArray, inputs: int, units: int) -> Params:
    return GRU(units).init(key, jnp.zeros((1, units)), Step(jnp.zeros((1, inputs))))["params"]


def gru(
    params: Params,
    x: Float[Array, "batch time inputs"],
    valid: Bool[Array, "batch time"],
    carry: Float[Array, "batch units"] | None = None,
) -> tuple[Any, Float[Array, "batch time units"]]:
    carry, trace = scan(GRU(units_of(params)), params, Step(x), valid, carry)
    return carry, trace.outputs


def units_of(gru_params: Params) -> int:
    return len(gru_params["recurrent_bias"])


def log_odds(logits: Float[Array, "*batch choices"]) -> Float[Array, "*batch"]:
    """Of any change against none. Choice 0 is always that there is none."""
    return nn.logsumexp(logits[..., 1:], axis=-1) - logits[..., 0]
