"""Series stored end to end, and the windows of them that make up batches."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Int, PRNGKeyArray

from wavets.sequences import SERIES_FIELDS, STEP_FIELDS, Sequences


class Spans(NamedTuple):
    """Stretches of series. A network reads rows `start:stop`, and is scored on `scored:stop`."""

    series: Int[np.ndarray | jax.Array, "*spans"]
    start: Int[np.ndarray | jax.Array, "*spans"]
    scored: Int[np.ndarray | jax.Array, "*spans"]
    stop: Int[np.ndarray | jax.Array, "*spans"]


class Corpus(NamedTuple):
    """The fields of Sequences without padding, so one long series costs the others nothing.

    Step fields are `[row, feature]` and series fields `[series, feature]`. It works the same
    with NumPy arrays on the host and with JAX arrays under jit.
    """

    fields: dict[str, Any]
    first_row: Any

    def take(self, series: ArrayLike, start: Any, stop: Any, width: int) -> Sequences:
        """Rows `start:stop` of each of `series`, padded or cut to `width`."""
        rows = (self.first_row[series] + start)[:, None] + np.arange(width)[None]
        rows = rows.clip(0, len(self.fields["dense"]) - 1)
        return Sequences(
            **{name: self.fields[name][rows] for name in STEP_FIELDS},
            **{name: self.fields[name][series] for name in SERIES_FIELDS},
            lengths=(stop - start).clip(0, width),
        )


def sample_windows(key: PRNGKeyArray, spans: Spans, count: int, width: int) -> Spans:
    """Random windows of up to `width` rows, in which each row is about equally likely."""
    span_key, place_key = jax.random.split(key)
    # A short span fills only part of a window, so it has to be drawn as often as a full one.
    weights = jnp.maximum(spans.stop - spans.start, width).astype(jnp.float32)
    chosen = jax.random.choice(span_key, len(weights), (count,), p=weights / weights.sum())
    series, start, scored, stop = (jnp.asarray(field)[chosen] for field in spans)
    # Drawing the middle, not the start, keeps the rows at both ends from being rarely seen.
    middle = jax.random.randint(place_key, (count,), start, stop, dtype=start.dtype)
    begin = jnp.maximum(jnp.minimum(middle - width // 2, stop - width), start)
    return Spans(series, begin, jnp.maximum(scored, begin), jnp.minimum(begin + width, stop))


def tile_windows(spans: Spans, count: int, width: int, limit: int) -> Spans:
    """Windows that score each row of `spans` once, after a warm-up, as `[batch, count]` arrays.

    Past `limit` windows an evenly spread selection is kept.
    """
    stride = width - width // 4
    whole = spans.stop - spans.start <= width
    tiles = np.where(whole, 1, -((spans.scored - spans.stop) // stride))
    tiles = np.where(spans.scored < spans.stop, tiles, 0)
    series, start, scored, stop = (np.repeat(field, tiles) for field in spans)
    stop = stop - stride * (np.arange(tiles.sum()) - np.repeat(np.cumsum(tiles) - tiles, tiles))
    scored = np.where(np.repeat(whole, tiles), scored, np.maximum(scored, stop - stride))
    windows = np.stack([series, np.maximum(start, stop - width), scored, stop])
    if len(stop) > limit:
        windows = windows[:, np.linspace(0, len(stop) - 1, limit).astype(int)]
    windows = np.pad(windows, ((0, 0), (0, -windows.shape[1] % count)))
    return Spans(*windows.reshape(4, -1, count).astype(np.int32))
