"""Forecast past the horizon that a network was trained for, by feeding it its own forecasts."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wavets.cells.base import Params
from wavets.networks.contract import Network
from wavets.networks.recurrent import State
from wavets.sequences import STEP_FIELDS, Sequences


def roll_forward(
    network: Network,
    params: Params,
    state: State,
    forecast: Float[Array, "batch targets horizon"],
    future: Sequences,
) -> Float[Array, "batch targets longer"]:
    """`forecast`, made from `state`, carried on for one more horizon than `future` is long.

    Only what is known in advance is read from `future`, whose length is a multiple of the
    horizon. Past covariates count as missing.
    """
    batch, targets, horizon = forecast.shape
    is_target = jnp.arange(future.dense.shape[-1]) < targets
    is_target &= getattr(getattr(network, "head", None), "reads_own_forecasts", True)
    future = future._replace(
        observed=jnp.broadcast_to(is_target, future.observed.shape),
        present=jnp.zeros_like(future.present),
    )
    if not future.dense.shape[1]:
        return forecast

    def in_blocks(x: Array) -> Array:
        return x.reshape(batch, x.shape[1] // horizon, horizon, *x.shape[2:]).swapaxes(0, 1)

    def advance(carry: tuple[State, Array], steps: dict[str, Array]) -> tuple[tuple, Array]:
        state, forecast = carry
        steps["dense"] = (
            jnp.zeros_like(steps["dense"]).at[..., :targets].set(forecast.swapaxes(1, 2))
        )
        block = future._replace(**steps, lengths=jnp.full_like(future.lengths, horizon))
        state, output = network.apply(params, block, state)
        return (state, output.prediction.mean[:, -1]), output.prediction.mean[:, -1]

    blocks = {name: in_blocks(getattr(future, name)) for name in STEP_FIELDS}
    _, later = jax.lax.scan(advance, (state, forecast), blocks)
    return jnp.concatenate([forecast, jax.lax.collapse(jnp.moveaxis(later, 0, 2), 2)], axis=-1)
