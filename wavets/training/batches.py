"""Series stored end to end, and the windows of them that make up batches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from wavets.core.sequences import SERIES_FIELDS, STEP_FIELDS, Sequences

Indices = Int[np.ndarray | jax.Array, "*spans"]


class Spans(NamedTuple):
    """Stretches of series. A network reads rows `start:stop`.

    Its predictions at rows `scored:stop` count, as far as they are about rows before `limit`.
    """

    series: Indices
    start: Indices
    scored: Indices
    stop: Indices
    limit: Indices


class Corpus(NamedTuple):
    """The fields of Sequences without padding, so one long series costs the others nothing.

    Step fields and `label` are `[row, ...]`, and series fields `[series, ...]`. It works the
    same with NumPy arrays on the host and with JAX arrays under jit.
    """

    fields: dict[str, Any]
    first_row: Any

    def rows(self, series: Any, start: Any, width: int) -> Any:
        """The `[series, width]` row numbers from `start` on.

        Past a series' end they mean nothing.
        """
        return self._inside((self.first_row[series] + start)[:, None] + np.arange(width)[None])

    def ahead(self, name: str, rows: Any, offsets: range) -> Any:
        """A step field at each of `offsets` after `rows`, as `[series, step, offset, ...]`."""
        return self.fields[name][self._inside(rows[..., None] + np.array(offsets)[None, None])]

    def take(self, series: Any, start: Any, stop: Any, width: int, horizon: int = 0) -> Sequences:
        """Rows `start:stop` of each of `series`, padded or cut to `width`."""
        rows, given = self.rows(series, start, width), self.fields.get("static_given")
        return Sequences(
            **{name: self.fields[name][rows] for name in STEP_FIELDS if name != "known"},
            **{name: self.fields[name][series] for name in SERIES_FIELDS},
            known=self.ahead("known", rows, range(horizon + 1)),
            lengths=(stop - start).clip(0, width),
            static_given=None if given is None else given[rows],
        )

    def excerpt(self, windows: Spans, before: int, after: int) -> tuple["Corpus", Spans]:
        """The rows from `before` each window's start to `after` it, and the windows in them."""
        series, start = windows.series.ravel(), windows.start.ravel()
        rows = self.rows(series, start - before, before + after).ravel()
        fields = {k: v[series if k in SERIES_FIELDS else rows] for k, v in self.fields.items()}
        numbers = np.arange(len(series), dtype=np.int32)
        corpus = Corpus(fields, numbers * (before + after) + before - start)
        return corpus, windows._replace(series=numbers.reshape(windows.series.shape))

    def only(self, series: int, rows: slice) -> "Corpus":
        """One series, which has these rows."""
        fields = {
            k: x[series, None] if k in SERIES_FIELDS else x[rows] for k, x in self.fields.items()
        }
        return Corpus(fields, np.zeros(1, np.int32))

    def padded(self, rows: int = 0) -> "Corpus":
        """Grown to one of a few sizes, so that other data of about this size compiles nothing.

        It has room for `rows` rows at least.
        """
        fields = {
            name: pad_axis(x, 0, bucket(len(x) if name in SERIES_FIELDS else max(len(x), rows)))
            for name, x in self.fields.items()
        }
        return Corpus(fields, pad_axis(self.first_row, 0, bucket(len(self.first_row))))

    def _inside(self, rows: Any) -> Any:
        return rows.clip(0, len(self.fields["dense"]) - 1)


def sample_windows(
    rng: np.random.Generator, spans: Spans, shape: tuple[int, ...], width: int, settle: int = 0
) -> Spans:
    """Random windows of up to `width` rows, in which each scored row is about equally likely.

    The first `settle` rows of a window that begins inside its series are not scored.
    """
    # A short span fills only part of a window, so it has to be drawn as often as a full one.
    weights = np.maximum(spans.stop - spans.scored, width)
    chosen = rng.choice(len(weights), shape, p=weights / weights.sum())
    series, start, scored, stop, limit = (field[chosen] for field in spans)
    # Drawing the middle, not the start, keeps the rows at both ends from being rarely seen.
    middle = rng.integers(scored, stop, dtype=np.int32)
    begin = np.maximum(np.minimum(middle - width // 2, stop - width), start)
    scored = np.maximum(scored, np.where(begin > start, begin + settle, begin))
    return Spans(series, begin, scored, np.minimum(begin + width, stop), limit)


def tile_windows(spans: Spans, count: int, width: int, most: int, settle: int = 0) -> Spans:
    """Windows that score each row of `spans` once, after a warm-up, as `[batch, count]` arrays.

    Past `most` windows an evenly spread selection is kept.
    """
    stride = width - max(width // 4, settle)
    whole = spans.stop - spans.start <= width
    tiles = np.where(whole, 1, -((spans.scored - spans.stop) // stride))
    series, start, scored, stop, limit = (np.repeat(field, tiles) for field in spans)
    stop = stop - stride * (np.arange(tiles.sum()) - np.repeat(np.cumsum(tiles) - tiles, tiles))
    scored = np.where(np.repeat(whole, tiles), scored, np.maximum(scored, stop - stride))
    windows = np.stack([series, np.maximum(start, stop - width), scored, stop, limit])
    if len(stop) > most:
        windows = windows[:, np.linspace(0, len(stop) - 1, most).astype(int)]
    windows = pad_axis(windows, 1, -(-windows.shape[1] // count) * count)
    return Spans(*windows.reshape(len(Spans._fields), -1, count).astype(np.int32))


def bucket(size: int) -> int:
    """The next power of two, or for large sizes the next eighth of one."""
    step = 1 << max(size - 1, 0).bit_length()
    step = step if size < 2**20 else step // 8
    return -(-size // step) * step


def pad_axis(x: Any, axis: int, size: int) -> np.ndarray:
    """Zeros added at the end of one axis. In Spans they make empty windows."""
    return np.pad(x, [(0, size - n if i == axis % x.ndim else 0) for i, n in enumerate(x.shape)])


class Example(NamedTuple):
    """One series, with what a network is told and what it should answer at each row."""

    values: Float[np.ndarray, " rows"]
    told: Float[np.ndarray, "rows facts"]
    outcome: Float[np.ndarray, " rows"]


def slotted_corpus(examples: Sequence[Example], slots: Int[np.ndarray, " series"]) -> Corpus:
    """Each series has a slot of a fixed size, so that every round has the same shapes.

    The values are measured from each series' first. The outcomes are left as they are.
    """
    first_row, rows = np.cumsum(slots) - slots, slots.sum()
    origin = np.array([example.values[:1] for example in examples], np.float32)
    dense, outcome = np.zeros((2, rows, 1), np.float32)
    told = np.zeros((rows, examples[0].told.shape[1]), np.float32)
    for first, offset, example in zip(first_row, origin, examples, strict=True):
        own = slice(first, first + len(example.values))
        dense[own, 0], outcome[own, 0] = example.values - offset, example.outcome
        told[own] = example.told
    nothing = np.zeros((rows, 0), np.float32)
    fields = {
        "dense": dense,
        "observed": ~np.isnan(dense),
        "known": told,
        "outcome": outcome,
        "origin": origin,
        "present": nothing.astype(bool),
        "static_dense": origin[:, :0],
        **dict.fromkeys(("sparse", "delta", "static_delta"), nothing),
    }
    return Corpus(fields, first_row.astype(np.int32))
