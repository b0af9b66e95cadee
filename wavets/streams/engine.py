"""Move tracks on by one row each, treating times as a Table would."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64, Int

from wavets.core.sequences import SERIES_FIELDS
from wavets.errors import WavetsError
from wavets.tables.clock import local_times, missing_steps
from wavets.tables.holidays import calendar_columns, calendar_width
from wavets.tables.table import merged
from wavets.tasks import driver
from wavets.tasks.streaming import Alarm, StreamHandler
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.corpus import is_placeholder, step_fields, time_left
from wavets.training.devices import each_member

Fields = dict[str, np.ndarray]  # of one step; `known` also covers the steps ahead
State = Float[np.ndarray, " state"]

Values = Float64[np.ndarray, "series features"]
Future = Float64[np.ndarray, "series ahead features"]
# A row that comes more than this many steps after the last may have skipped one.
GAP_STEPS = 1.4


class Packing:
    """Between one series' pytree and a row of numbers.

    Integers and flags become floats. They are counters, small enough to stay exact.
    """

    def __init__(self, example: Any) -> None:
        self.leaves, self.structure = jax.tree.flatten(example)
        self.edges = np.cumsum([0, *(math.prod(leaf.shape) for leaf in self.leaves)])

    def pack(self, tree: Any, xp: Any = jnp) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(float)
        return xp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])

    def unpack(self, row: Any) -> Any:
        spans = zip(self.leaves, self.edges[:-1], self.edges[1:], strict=True)
        leaves = [row[start:stop].reshape(x.shape).astype(x.dtype) for x, start, stop in spans]
        return jax.tree.unflatten(self.structure, leaves)


class Stepper:
    """One step of an ensemble, with its inputs and its state each packed into one array.

    Handing an array to a compiled function costs about as much as a small network's step.
    """

    def __init__(self, handler: StreamHandler, example: Fields) -> None:
        """`example` has the fields of one series, without an axis for series."""
        self.handler = handler
        self.dtype = jax.dtypes.canonicalize_dtype(float)
        example = {
            name: x.astype(self.dtype) if x.dtype.kind == "f" else x for name, x in example.items()
        }
        self.inputs = Packing(example)
        start = jax.device_get(jax.jit(lambda fields: handler.start(_as_corpus(fields)))(example))
        self.state = Packing(start)
        self.start = self.state.pack(start, np)
        self._compiled = quick_jit(self._advance_packed)

    def __call__(
        self, states: Sequence[State], fields: Fields, is_wanted: bool
    ) -> tuple[list[State], Float[np.ndarray, "series outputs"]]:
        """The new states, and the handler's outputs, flattened, if those are wanted."""
        count, size = len(states), len(self.start)
        inputs = [fields[name].reshape(count, -1) for name in sorted(fields)]
        packed = np.concatenate(inputs, axis=1, dtype=self.dtype, casting="unsafe")
        width = driver.round_up(count, driver.BLOCK_SERIES)
        moved, outputs = [], []
        for first in range(0, count, width):
            block = np.zeros((width, size + packed.shape[1]), self.dtype)
            own = states[first : first + width]
            for row, state, step in zip(block, own, packed[first:], strict=False):
                row[:size], row[size:] = state, step
            results = np.asarray(self._compiled(block, np.bool_(is_wanted)))[: len(own)]
            # A view would keep its whole block alive for as long as its series is silent.
            moved += [row[:size].copy() if width > 1 else row[:size] for row in results]
            outputs.append(results[:, size:].copy())
        return moved, np.concatenate(outputs)

    def _advance_packed(
        self, rows: Float[Array, "series packed"], is_wanted: Bool[Array, ""]
    ) -> Float[Array, "series results"]:
        def one(row: Array) -> Array:
            state, fields = self.state.unpack(row), self.inputs.unpack(row[len(self.start) :])
            state, output = self.handler.step(state, _as_corpus(fields), is_wanted)
            return jnp.concatenate([self.state.pack(state), output.ravel()])

        return each_member(one, rows)


def _as_corpus(fields: dict[str, Array]) -> Corpus:
    """One step's fields as a corpus of one series, with the rows ahead that are known."""
    rows = len(fields["known"])
    laid_out = {
        name: jnp.repeat(x[None], 1 if name in SERIES_FIELDS else rows, axis=0)
        for name, x in fields.items()
        if name != "known"
    }
    return Corpus(laid_out | {"known": fields["known"]}, jnp.zeros(1, jnp.int32))


@dataclasses.dataclass(frozen=True)
class Track:
    """A series after its newest row. An update makes a new Track, so a failed one changes nothing.

    Attributes:
        id: the series, for messages.
        time: of the newest row; None before the first.
        origin: each signal's first standardised value, NaN until it has one.
        statics: standardised, and NaN until they are given.
        deadline: the series' prediction time, if the model has those.
        alarm: what the task's handler keeps of the outputs so far.
        before: the track as it was before the newest row, kept where rows of one time are merged.
        sums: and `counts`, of the values merged into the newest row.
        outputs: of the newest step, kept for an hour that the clocks repeat. They are not saved.
    """

    id: Any
    state: State
    origin: Float64[np.ndarray, " signals"]
    statics: Float64[np.ndarray, " statics"]
    deadline: Any = None
    time: Any = None
    alarm: Alarm = ()
    before: "Track | None" = None
    sums: Float64[np.ndarray, " features"] | float = 0.0
    counts: Float64[np.ndarray, " features"] | float = 0.0
    outputs: Float[np.ndarray, " outputs"] | None = None


class Rows(NamedTuple):
    """The new row of each of several series."""

    times: list
    values: Values
    statics: Float64[np.ndarray, "series statics"] | None = None  # as far as the rows give them
    future: Future | None = None  # the values known in advance of the rows after them
    is_wanted: bool = True  # false if nobody will read the outputs, which spares the head


class Engine:
    """
    Attributes:
        features: the number of a table's columns.
        signals: the place among them of the targets and the dense features.
        merges: whether rows of one time are merged, and not refused.
    """

    def __init__(self, handler: StreamHandler) -> None:
        self.handler = handler
        self.schema = schema = handler.model.schema
        self.features = schema.place("targets", "static_delta").stop
        self.signals = schema.place("targets", "dense")
        self.scaler = handler.model.scaler.part(slice(self.features))
        self.static_scaler = handler.model.scaler.part(slice(self.features, None))
        self.target_scaler = self.scaler.part(schema.place("targets"))
        self.merges = bool(
            schema.resolution is not None or schema.repeats in ("mean", "sum") or schema.variable
        )
        # The fields of one step of one series, for their shapes.
        example = self._fields(
            Rows([pd.Timestamp(0)], np.zeros((1, self.features))),
            origin=np.zeros((1, self.signals.stop)),
            statics=np.zeros((1, len(schema.features("static")))),
            elapsed=np.zeros(1),
            phases=np.zeros((1 + handler.ahead, calendar_width(schema.calendar))),
            waits=np.zeros((1, 0 if schema.prediction_time is None else 1)),
        )
        self.stepper = Stepper(handler, {name: x[0] for name, x in example.items()})

    def begin(self, id: Any, deadline: Any = None) -> Track:
        """The track of a series that has had no row yet."""
        origin = np.full(self.signals.stop, np.nan)
        statics = np.full(len(self.static_scaler.center), np.nan)
        state, alarm = self.stepper.start, self.handler.first_alarm
        return Track(id, state, origin, statics, deadline, alarm=alarm)

    def advance(self, tracks: list[Track], rows: Rows) -> tuple[list[Track], np.ndarray]:
        """The new tracks and their outputs."""
        tracks, elapsed = list(tracks), np.zeros(len(tracks))
        if self.merges:  # a row at the time of the last one takes that step again, with both merged
            sums, counts = np.nan_to_num(rows.values), (~np.isnan(rows.values)).astype(float)
            for i, track in enumerate(tracks):
                if track.before and rows.times[i] == track.time:
                    sums[i] += track.sums
                    counts[i] += track.counts
                    tracks[i] = track.before
            rows = rows._replace(values=merged(self.schema, sums, counts))
        for i, track in enumerate(tracks):
            if track.time is not None:
                elapsed[i] = self._elapsed(track, rows.times[i])
                if self.schema.fills_gaps and elapsed[i] > GAP_STEPS:
                    tracks[i] = self._cross_gap(track, int(missing_steps(elapsed[i])))
        if rows.statics is not None and rows.statics.size:
            tracks = [
                dataclasses.replace(old, statics=np.where(np.isnan(old.statics), new, old.statics))
                for old, new in zip(tracks, self.static_scaler.apply(rows.statics), strict=True)
            ]
        moved, outputs = self._step(tracks, rows, elapsed)
        for i, track in enumerate(tracks if self.merges else ()):
            before = dataclasses.replace(track, before=None)
            moved[i] = dataclasses.replace(moved[i], before=before, sums=sums[i], counts=counts[i])
        return moved, outputs

    def _elapsed(self, track: Track, time: Any) -> float:
        id, last = track.id, track.time
        try:
            elapsed = self.schema.clock.between(last, time)
        except (TypeError, ValueError, AttributeError):
            raise WavetsError(
                f"The time {time!r} of series {id!r} is not of the kind of its last, {last!r}."
            ) from None
        if not time > last:
            raise WavetsError(
                f"Series {id!r} has reached {last}, so its next time cannot be {time}."
            )
        return elapsed

    def _cross_gap(self, track: Track, steps: int) -> Track:
        nothing = np.full((1, self.features), np.nan)
        if self.schema.sums_bins:
            nothing[:, self.schema.place("targets")] = 0
        skipped = self.schema.clock.shift(pd.Index([track.time] * steps), np.arange(1, steps + 1))
        for time in skipped:
            (track,), _ = self._step([track], Rows([time], nothing, is_wanted=False), np.ones(1))
        return track

    def _step(
        self, tracks: list[Track], rows: Rows, elapsed: Float64[np.ndarray, " series"]
    ) -> tuple[list[Track], np.ndarray]:
        # A signal's origin is its first value that is no placeholder, rounded as a network sees it.
        origin, targets = np.array([track.origin for track in tracks]), self.schema.place("targets")
        first = self.target_scaler.invert(origin[:, targets])
        for i, target in np.argwhere(is_placeholder(first, rows.values[:, targets])):
            if self.handler.has_stood_still(self.stepper.state.unpack(tracks[i].state), target):
                origin[i, target] = np.nan
        rows, times = rows._replace(values=self.scaler.apply(rows.values)), rows.times
        signals = rows.values[:, self.signals].astype(self.stepper.dtype)
        origin = np.where(np.isnan(origin), signals, origin)
        waits, statics = np.zeros((len(tracks), 0)), np.array([track.statics for track in tracks])
        if self.schema.prediction_time is not None:
            waits = time_left(self.schema, pd.Index(times), pd.Index([x.deadline for x in tracks]))
        fields = self._fields(rows, origin, statics, elapsed, self._phases(times), waits)
        if not (fields["static_delta"] >= 0).all() or (fields["delta"] < 0).any():
            raise WavetsError(
                f"A row at {max(times)} is after its prediction time, or has a negative delta."
            )
        states, outputs = self.stepper([track.state for track in tracks], fields, rows.is_wanted)
        if not np.isfinite(outputs).all():
            raise WavetsError(f"A value at {max(times)} is too far from the training data's range.")
        moved = []
        for i, x in enumerate(tracks):
            alarm = self.handler.watch(x.alarm, outputs[i])
            moved.append(Track(x.id, states[i], origin[i], x.statics, x.deadline, times[i], alarm))
        return moved, outputs

    def _phases(self, times: list) -> Float64[np.ndarray, "rows phases"]:
        """The calendar at each time, and at the rows ahead of it."""
        rows = 1 + self.handler.ahead
        if not self.schema.calendar:
            return np.zeros((len(times) * rows, 0))
        steps = np.tile(np.arange(rows), len(times))
        stamps = self.schema.clock.shift(pd.Index(times).repeat(rows), steps)
        return calendar_columns(stamps, self.schema.calendar, self.schema.clock)

    def _fields(
        self,
        rows: Rows,
        origin: np.ndarray,
        statics: np.ndarray,
        elapsed: np.ndarray,
        phases: np.ndarray,
        waits: np.ndarray,
    ) -> Fields:
        """Rows ahead are one step apart, and hold only what is known in advance."""
        count, span, future = len(origin), 1 + self.handler.ahead, rows.future
        block, steps = np.zeros((count, span, self.features)), np.ones((count, span))
        block[:, 0], steps[:, 0] = rows.values, elapsed
        if future is not None:
            block[:, 1 : 1 + future.shape[1]] = self.scaler.apply(future[:, : self.handler.ahead])
        origin, statics = (np.where(np.isnan(x), 0, x) for x in (origin, statics))
        values = block.reshape(count * span, -1)
        origins, waits = origin.repeat(span, 0), waits.repeat(span, 0)
        laid = step_fields(self.schema, values, origins, phases, steps.ravel(), waits)
        fields = {name: x[::span] for name, x in laid.items()}
        known = laid["known"].reshape(count, span, laid["known"].shape[1])
        fields |= {"known": known, "origin": origin, "static_dense": statics}
        return fields | self.handler.time_fields(rows.times)


class DaylightSavingEngine(Engine):
    """A step for each local time, and none in a repeated hour, as in `tables.daylight_saving`."""

    def advance(self, tracks: list[Track], rows: Rows) -> tuple[list[Track], np.ndarray]:
        """The outputs are always made, since a repeated hour gives those of the row before it."""
        horizon, times = self.handler.horizon, rows.times
        steps = np.array([self._steps_ahead(time) for time in times])
        future = None if rows.future is None else _on_steps(rows.future, steps)
        moved, outputs = super().advance(tracks, rows._replace(future=future, is_wanted=True))
        outputs = np.array(outputs)
        for i, track in enumerate(tracks):
            is_repeated = track.time is not None and self._is_repeated(times[i])
            if is_repeated and self._reached(times[i]) <= self._reached(track.time):
                moved[i] = dataclasses.replace(track, time=times[i], statics=moved[i].statics)
                if track.outputs is not None:
                    outputs[i] = self.handler.repeated(track.outputs[None])[0]
            else:
                moved[i] = dataclasses.replace(moved[i], outputs=outputs[i])
        # Past a skipped hour, the last steps lie beyond the horizon, and repeat the furthest.
        places = np.clip(steps, 1, horizon)[:, None] - 1
        by_step = outputs.reshape(len(outputs), -1, horizon)
        return moved, np.take_along_axis(by_step, places, axis=2).reshape(outputs.shape)

    def _elapsed(self, track: Track, time: Any) -> float:
        super()._elapsed(track, time)  # refuses a time that is out of order
        return self.schema.clock.between(self._reached(track.time), self._reached(time))

    def _cross_gap(self, track: Track, steps: int) -> Track:
        local = dataclasses.replace(track, time=self._reached(track.time))
        return dataclasses.replace(super()._cross_gap(local, steps), time=track.time)

    def _is_repeated(self, time: Any) -> bool:
        return bool(getattr(time, "tz", None) and time.tz_convert(self.schema.clock.zone).fold)

    def _phases(self, times: list) -> Float64[np.ndarray, "rows phases"]:
        return super()._phases([self._reached(time) for time in times])

    def _reached(self, time: Any) -> Any:
        """The latest local time that has been reached by then."""
        if getattr(time, "tz", None) is None:
            return time
        while self._is_repeated(time):
            time -= pd.Timedelta(int(self.schema.clock.step))
        return time.tz_convert(self.schema.clock.zone).tz_localize(None)

    def _steps_ahead(self, time: Any) -> Int[np.ndarray, " horizon"]:
        """The steps of local time to each real step after `time`."""
        clock, steps = self.schema.clock, np.arange(1, self.handler.horizon + 1)
        if getattr(time, "tz", None) is None:
            return steps
        ahead = local_times(clock.shift(pd.Index([time]).repeat(len(steps)), steps), clock.zone)
        spans = ahead - self._reached(time).to_datetime64()
        return np.rint(spans / np.timedelta64(int(clock.step), "ns")).astype(np.int64)


def _on_steps(future: Future, steps: Int[np.ndarray, "series horizon"]) -> Future:
    """Each real step's values at its step of local time. Of two, the first stays."""
    placed = np.full_like(future, np.nan)
    for series, own in enumerate(steps):
        distinct, rows = np.unique(own, return_index=True)
        fits = (distinct >= 1) & (distinct <= future.shape[1])
        placed[series, distinct[fits] - 1] = future[series, rows[fits]]
    return placed
