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
        """The `[series, width]` row numbers from `start` on. Past an end they mean nothing."""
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
