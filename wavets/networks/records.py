"""A running record of each feature's measurements, which knows how long ago they were made."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wavets.sequences import Sequences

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


def elapsed_steps(batch: Sequences, is_timed: bool) -> Float[Array, "batch time"]:
    """The time since the row before: the first delta if `is_timed`, else 1, and 0 on padding."""
    return jnp.where(batch.valid, batch.delta[..., 0] if is_timed else 1, 0).astype(
        batch.dense.dtype
    )


def track(
    record: Record | None,
    values: Float[Array, "batch time features"],
    measured: Bool[Array, "batch time features"],
    elapsed: Float[Array, "batch time"],
) -> tuple[Record, Record]:
    """The record after the last step, and the one after each step."""

    def update(old: Record, now: tuple[Array, Array, Array]) -> tuple[Record, Record]:
        x, is_measured, gap = now
        counts = zip(old.recent_counts, SPANS, strict=True)
        faded = tuple(count * jnp.exp(-gap[:, None] / span) for count, span in counts)
        old = old._replace(age=old.age + gap[:, None], recent_counts=faded)
        new = jax.tree.map(lambda a, b: jnp.where(is_measured, a, b), _with_value(old, x), old)
        return new, new

    steps = (values.swapaxes(0, 1), measured.swapaxes(0, 1), elapsed.T)
    record, records = jax.lax.scan(update, record or _empty_record(values[:, 0]), steps)
    return record, jax.tree.map(lambda x: x.swapaxes(0, 1), records)


def _empty_record(like: Float[Array, "batch features"]) -> Record:
    zeros = jnp.zeros_like(like)
    fields: dict[str, Any] = dict.fromkeys(Record._fields, zeros)
    fields["recent_counts"] = fields["recent_means"] = (zeros,) * len(SPANS)
    return Record(**fields)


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
