"""Cut from a corpus the windows that the regressions read. NumPy and JAX arrays both serve."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from wavets.networks.covariates import PROBES, Window
from wavets.networks.pretrained import NO_FLOOR, QuantileForecast
from wavets.tasks.driver import round_up
from wavets.tasks.forecast.blending import width_of
from wavets.training.batches import Corpus, bucket

# Effects are learned from at most this many last rows, which is about a year of hours.
MOST_ROWS = 8192
# They are learned anew each time a series has grown by a 32nd to a 64th, or by this many rows.
GROWTH, MOST_UNLEARNED_ROWS = 32, 128


class History(NamedTuple):
    """The base forecaster's record on one target, row by row."""

    median: Float[ArrayLike, "rows probes"]
    width: Float[ArrayLike, "rows probes"]
    is_believed: Bool[ArrayLike, " rows"]
    age: Float[ArrayLike, " rows"]
    floor: Float[ArrayLike, " rows"]
    seasons: Float[ArrayLike, "rows 2"]

    @classmethod
    def of(cls, forecast: QuantileForecast) -> "History":
        """With the leading axes of `forecast`."""
        each: Any = (forecast.is_believed, forecast.age, forecast.floor)
        facts = (x[..., 0] for x in each)
        return cls(forecast.median, width_of(forecast), *facts, forecast.seasons)  # type: ignore[call-arg]


def learned_rows(seen: Any, xp: Any) -> Any:
    """How many of a series' first `seen` rows the effects are learned from.

    It depends on nothing else, so a forecast, a backtest and a stream agree, while a backtest
    solves few regressions.
    """
    steps = 2 ** np.arange(MOST_UNLEARNED_ROWS.bit_length(), dtype=np.int32)
    is_reached = xp.asarray(seen)[..., None] >= GROWTH * steps.reshape(*[1] * xp.ndim(seen), -1)
    step = xp.asarray(steps)[xp.maximum(is_reached.sum(axis=-1) - 1, 0)]
    return seen // step * step


class Padding(NamedTuple):
    """The sizes that arrays are rounded up to. They change no result, only what is compiled.

    Attributes:
        rows: to learn from.
        columns: the fewest of each kind; more go up to a power of two.
        probes: of the regressions.
        origins: in one call of `adjust`.
        distances: likewise.
    """

    rows: tuple[int, ...]
    columns: int
    probes: tuple[int, ...]
    origins: tuple[int, ...]
    distances: tuple[int, ...]

    def room_for(self, rows: int, horizon: int) -> tuple[int, int]:
        """The padded rows to learn from, and those of a window that reaches `horizon` further."""
        size = round_up(rows, self.rows)
        return size, size + min(size // GROWTH, MOST_UNLEARNED_ROWS) + bucket(max(horizon, 32))

    def of_columns(self, values: Any, xp: Any) -> Any:
        """With missing columns added."""
        count = values.shape[1]
        spare = max(bucket(count) if count else 0, self.columns) - count
        return xp.pad(values, ((0, 0), (0, spare)), constant_values=np.nan)


# Compiling a shape takes as long as a few hundred regressions. So a few share the most generous
# shapes, with two lengths at most in one call, and only many get shapes that fit them.
LOOSE = Padding((1024, 2048, 4096, MOST_ROWS), 4, (len(PROBES),), (16,), (32,))
TIGHT = Padding((256, 1024, 4096, MOST_ROWS), 0, (1, len(PROBES)), (1, 16), (1, 32))


def window_of(
    corpus: Corpus,
    history: History,
    target: Any,
    targets: int,
    rows: tuple[Any, Any],
    shift: Any,
    length: int,
    padding: Padding,
    xp: Any,
) -> Window:
    """One target's window.

    Args:
        corpus: the series.
        history: of that target.
        target: its number.
        targets: how many there are.
        rows: of the corpus: the first to learn from, and how many.
        shift: a row of the corpus less the same row of `history`.
        length: of the window.
        padding: of its columns.
        xp: `numpy` or `jax.numpy`.
    """
    (first, count), fields, steps = rows, corpus.fields, np.arange(length, dtype=np.int32)
    at = xp.minimum(first + steps, len(fields["dense"]) - 1)
    own: Any = jax.tree.map(lambda x: x[xp.clip(at - shift, 0, len(x) - 1)], history)
    last = xp.maximum(count - 1, 0)
    values = xp.where(fields["observed"][at], fields["dense"][at], np.nan)
    # A first value that the second showed to be a spike lies before the series' age.
    is_believed = own.is_believed & (steps >= count - own.age[last])
    return Window(
        target=xp.where(is_believed, values[:, target], np.nan),
        known=padding.of_columns(fields["covariates"][at], xp),
        past=padding.of_columns(values[:, targets:], xp),
        events=fields["events"][at],
        median=own.median,
        width=own.width,
        zero=xp.where(own.floor[last] > NO_FLOOR / 2, own.floor[last], np.nan),
        seasons=own.seasons[last],
        clock=xp.zeros((), np.int32),
        rows=xp.asarray(count, np.int32),
    )


def head_of(window: Window, rows: int) -> Window:
    """The rows to learn from, as a batch of one series."""
    timed = ("target", "known", "past", "events", "median", "width")
    cut = window._replace(**{name: getattr(window, name)[:rows] for name in timed})
    return jax.tree.map(lambda x: x[None], cut)


def named_effects(effects: Any, window: Window, corpus: Corpus, targets: int, xp: Any) -> Any:
    """Without the padding: the known columns, the past ones, the events, and other series."""
    known, past = corpus.fields["covariates"].shape[1], corpus.fields["dense"].shape[1] - targets
    first_past = xp.shape(window.known)[-1]
    others = effects[..., first_past + past : -1].sum(axis=-1, keepdims=True)
    own = [effects[..., :known], effects[..., first_past : first_past + past]]
    return xp.concatenate([*own, effects[..., -1:], others], axis=-1)
