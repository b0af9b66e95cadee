"""A running record of each feature's measurements, which knows how long ago they were made."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.core.sequences import Sequences
from wavets.networks.layers import over_time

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

    def update(old: Summary, x: Array, is_measured: Array) -> Summary:
        count = old.measured + 1
        new = Summary(
            count,
            x,
            jnp.where((count == 1) | (x < old.lowest), x, old.lowest),
            jnp.where((count == 1) | (x > old.highest), x, old.highest),
            old.mean + (x - old.mean) / count,
            old.recent_mean + (x - old.recent_mean) / jnp.minimum(count, RECENT_MEASUREMENTS),
        )
        return jax.tree.map(lambda new, old: jnp.where(is_measured, new, old), new, old)

    first = summary or Summary._make([jnp.zeros_like(values[:, 0])] * len(Summary._fields))
    last, each = over_time(update, first, values, measured)
    return last, jnp.concatenate([jnp.log1p(each.measured) / 2, *each[1:]], axis=-1)


# In the clock's steps. For hourly records they are a few hours, a shift and a day.
SPANS = (3.0, 8.0, 24.0)


class Record(NamedTuple):
    """What is kept of each feature's measurements."""

    measured: Float[Array, "*steps features"]  # how often
    age: Float[Array, "*steps features"]  # of the last one
    last: Float[Array, "*steps features"]
    lowest: Float[Array, "*steps features"]
    highest: Float[Array, "*steps features"]
    mean: Float[Array, "*steps features"]
    recent_lowest: Float[Array, "*steps features"]
    recent_highest: Float[Array, "*steps features"]
    recent_counts: tuple[Float[Array, "*steps features"], ...]  # fading, over each of SPANS
    recent_means: tuple[Float[Array, "*steps features"], ...]

    def aged(self, elapsed: Float[Array, "..."]) -> "Record":
        """As it stands after that much more time with no measurement."""
        gap, counts = elapsed[..., None], zip(self.recent_counts, SPANS, strict=True)
        faded = tuple(count * jnp.exp(-gap / span) for count, span in counts)
        return self._replace(age=self.age + gap, recent_counts=faded)


def elapsed_steps(batch: Sequences, is_timed: bool) -> Float[Array, "batch time"]:
    """The time since the row before: the first delta if `is_timed`, else 1, and 0 on padding."""
    elapsed = batch.delta[..., 0] if is_timed else 1
    return jnp.where(batch.valid, elapsed, 0).astype(batch.dense.dtype)


def track(
    record: Record | None,
    values: Float[Array, "batch time features"],
    measured: Bool[Array, "batch time features"],
    elapsed: Float[Array, "batch time"],
) -> tuple[Record, Record]:
    """The record after the last step, and the one after each step."""

    def update(old: Record, x: Array, is_measured: Array, gap: Array) -> Record:
        old = old.aged(gap)
        return jax.tree.map(lambda a, b: jnp.where(is_measured, a, b), _with_value(old, x), old)

    zeros = jnp.zeros_like(values[:, 0])
    first = record or Record._make([zeros] * 8 + [(zeros,) * len(SPANS)] * 2)
    return over_time(update, first, values, measured, elapsed)


def _with_value(old: Record, x: Float[Array, "batch features"]) -> Record:
    is_first, counts = old.measured == 0, tuple(count + 1 for count in old.recent_counts)
    kept = jnp.where(is_first, 0, jnp.exp(-old.age / SPANS[-1]))
    means = zip(old.recent_means, counts, strict=True)
    return Record(
        measured=old.measured + 1,
        age=jnp.zeros_like(x),
        last=x,
        lowest=jnp.where(is_first, x, jnp.minimum(x, old.lowest)),
        highest=jnp.where(is_first, x, jnp.maximum(x, old.highest)),
        mean=old.mean + (x - old.mean) / (old.measured + 1),
        # An old extreme relaxes towards the newer values.
        recent_lowest=x + kept * jnp.minimum(old.recent_lowest - x, 0),
        recent_highest=x + kept * jnp.maximum(old.recent_highest - x, 0),
        recent_counts=counts,
        recent_means=tuple(mean + (x - mean) / count for mean, count in means),
    )
