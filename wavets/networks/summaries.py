"""Running statistics of each feature, which a small data set cannot teach a cell to keep."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.sequences import Sequences

RECENT_MEASUREMENTS = 6


class Summary(NamedTuple):
    measured: Float[Array, "*batch features"]  # how often
    last: Float[Array, "*batch features"]
    lowest: Float[Array, "*batch features"]
    highest: Float[Array, "*batch features"]
    mean: Float[Array, "*batch features"]
    recent_mean: Float[Array, "*batch features"]


class FeatureEmbedding(nn.Module):
    """A small layer for each feature, which reads that feature's statistics alone.

    It can learn that both a low and a high value are bad from far fewer cases than a layer that
    reads all features at once (Gorishniy et al., 2022).
    """

    units: int

    @nn.compact
    def __call__(
        self, statistics: Float[Array, "batch time statistics"]
    ) -> Float[Array, "batch time embedded"]:
        kinds = len(Summary._fields)
        by_feature = statistics.reshape(*statistics.shape[:2], kinds, -1)
        features = by_feature.shape[-1]
        normal = nn.initializers.normal
        kernel = self.param("kernel", normal(kinds**-0.5), (kinds, features, self.units))
        bias = self.param("bias", normal(0.5), (features * self.units,))
        mixed = jnp.einsum("btkf,kfu->btfu", by_feature, kernel)
        return nn.relu(jax.lax.collapse(mixed, 2) + bias[None, None])


def measurements(
    batch: Sequences,
) -> tuple[Float[Array, "batch time features"], Bool[Array, "batch time features"]]:
    """The dense and then the sparse features, zero where they were not measured, and the mask."""
    values = jnp.concatenate([batch.dense + batch.origin[:, None], batch.sparse], axis=-1)
    measured = jnp.concatenate([batch.observed, batch.present], axis=-1) & batch.valid[..., None]
    return jnp.where(measured, values, 0), measured


def summarize(
    summary: Summary | None,
    values: Float[Array, "batch time features"],
    measured: Bool[Array, "batch time features"],
) -> tuple[Summary, Float[Array, "batch time statistics"]]:
    """The summary after the last step, and its fields side by side after each."""

    def update(old: Summary, now: tuple[Array, Array]) -> tuple[Summary, Array]:
        (x, is_measured), count = now, old.measured + 1
        new = Summary(
            count,
            x,
            jnp.where((count == 1) | (x < old.lowest), x, old.lowest),
            jnp.where((count == 1) | (x > old.highest), x, old.highest),
            old.mean + (x - old.mean) / count,
            old.recent_mean + (x - old.recent_mean) / jnp.minimum(count, RECENT_MEASUREMENTS),
        )
        new = jax.tree.map(lambda new, old: jnp.where(is_measured, new, old), new, old)
        return new, jnp.concatenate([jnp.log1p(new.measured) / 2, *new[1:]], axis=-1)

    if summary is None:
        summary = Summary(*(jnp.zeros_like(values[:, 0]) for _ in Summary._fields))
    steps = (values.swapaxes(0, 1), measured.swapaxes(0, 1))
    summary, statistics = jax.lax.scan(update, summary, steps)
    return summary, statistics.swapaxes(0, 1)
