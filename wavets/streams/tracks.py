"""A stream whose state is the network's own, so that a row takes constant time and memory.

It treats gaps, repeated times and daylight saving as a Table does, but one row at a time.
"""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Float64, Int

from wavets.core import storage
from wavets.core.migrations import ADDED_STATE
from wavets.core.sequences import SERIES_FIELDS
from wavets.errors import WavetsError
from wavets.streams.stream import Entries, StreamState, from_json, require_later, to_json
from wavets.tables import marks
from wavets.tables.clock import local_times, missing_steps
from wavets.tables.daylight_saving import has_daylight_saving
from wavets.tables.frames import TIME
from wavets.tables.frequencies import require_step
from wavets.tables.holidays import calendar_columns, calendar_width
from wavets.tables.kinds import Data
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table, merged
from wavets.tables.tidy import Tidy
from wavets.tasks import driver
from wavets.tasks.streaming import Alarm, Origins, Outputs, StreamHandler
from wavets.training.batches import Corpus
from wavets.training.compilation import quick_jit
from wavets.training.corpus import is_placeholder, step_fields, time_left
from wavets.training.devices import each_member

Fields = dict[str, np.ndarray]  # of one step; `known` also covers the steps ahead
State = Float[np.ndarray, " state"]
# A row that comes more than this many steps after the last may have skipped one.
GAP_STEPS = 1.4
STORED_ARRAYS = ("origin", "statics", "sums", "counts")


class Track(NamedTuple):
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
    values: Float64[np.ndarray, "series features"]
    statics: Float64[np.ndarray, "series statics"] | None = None  # as far as the rows give them
    future: Float64[np.ndarray, "series ahead features"] | None = None  # known in advance
    is_wanted: bool = True  # false if nobody will read the outputs, which spares the head


class Tracks(StreamState):
    """A Track for each series, by id."""

    def __init__(self, handler: StreamHandler) -> None:
        super().__init__(handler)
        schema, self.clock = self.schema, self.schema.clock
        self.tracks: dict[Any, Track] = {}
        self.extremes: dict[Any, np.ndarray] = {}  # by which marks for missing are told
        self.columns, self.measured = schema.columns(*STEP_ROLES), len(schema.measured_numbers())
        self.features = schema.place(*STEP_ROLES).stop
        self.scaler = self.model.scaler.part(slice(self.features))
        self.static_scaler = self.model.scaler.part(slice(self.features, None))
        self.target_scaler = self.scaler.part(schema.place("targets"))
        self.has_daylight_saving = has_daylight_saving(schema)
        # Whether a row is nothing but a number for each column, which `push` reads by itself.
        self.is_plain = not (schema.static or schema.categories or schema.known or schema.variable)
        self.is_plain &= schema.prediction_time is None and schema.resolution is None

        self.epoch = 0 if self.clock.unit == "numbers" else pd.Timestamp(0)
        origin = np.full(schema.place("targets", "dense").stop, np.nan)
        statics = np.full(len(self.static_scaler.center), np.nan)
        blank = Track(None, np.zeros(0), origin, statics, self.epoch, alarm=handler.first_alarm)
        rows = Rows([self.epoch], np.zeros((1, self.features)))
        phases = np.zeros((1 + handler.ahead, calendar_width(schema.calendar)))
        example = self._fields([blank], rows, origin[None], np.zeros(1), phases)
        self.stepper = Stepper(handler, {name: x[0] for name, x in example.items()})
        self.blank = blank._replace(state=_pack(self.stepper.start, np), deadline=None)

    def update(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        """All series' first rows are taken together, then their second ones, and so on."""
        table, tracks, extremes = self.read(frame)
        plan = self.handler.plan(table, future)
        times, wanted = table.times.tolist(), dict.fromkeys(plan.rows.tolist())
        for position in range(table.lengths.max()):
            series = np.flatnonzero(table.lengths > position)
            rows = table.first_row[series] + position
            ahead = None if plan.future is None else plan.future[series]
            new = ([times[row] for row in rows], table.values[rows], table.statics_at(rows), ahead)
            is_wanted = not wanted.keys().isdisjoint(rows.tolist())
            moved, outputs = self._advance([tracks[i] for i in series], Rows(*new, is_wanted))
            for i, row, track, output in zip(series, rows, moved, outputs, strict=True):
                tracks[i] = track
                if row in wanted:
                    wanted[row] = output
        origins = np.array([track.origin for track in tracks])
        result = self.handler.frame(plan, np.array(list(wanted.values()), np.float64), origins)
        self.tracks.update(zip(table.ids.tolist(), tracks, strict=True))
        self.extremes.update(zip(table.ids.tolist(), extremes, strict=True))
        return self, result

    def push(self, row: dict[str, Any], time: Any, id: Any) -> dict[Any, Any] | None:
        cells = [row.get(name) for name in self.columns]
        are_numbers = all(isinstance(cell, numbers.Real) and not math.isinf(cell) for cell in cells)
        is_quick = self.is_plain and isinstance(time, numbers.Real | pd.Timestamp | None)
        if not (is_quick and are_numbers):
            return None
        if marks.may_be_mark(values := np.array([cells], float)).any():
            return None
        track = self.tracks.get(id) or self.blank._replace(id=id)
        if time is None:
            time = self._next_time(track)
        if track.time is None:
            self._require_kind(pd.Index([time]))
        (track,), outputs = self._advance([track], Rows([time], values))
        result = self.handler.row(outputs, track.origin[None], time)
        self.tracks[id] = track
        measured = values[0, : self.measured]
        self.extremes[id] = marks.widened(self.extremes.get(id, np.nan), measured, measured)
        return result

    def alarms(self) -> dict[Any, Any]:
        return {id: track.alarm for id, track in self.tracks.items()}

    def forget(self, id: Any) -> bool:
        self.extremes.pop(id, None)
        return self.tracks.pop(id, None) is not None

    def stored(self) -> tuple[Entries, Entries]:
        """States are stored by name, so that the file does not depend on how they are packed."""
        # The tracks, then the earlier ones that some of them keep. `links` has the places of those.
        flat, links = list(self.tracks.values()), []
        for track in self.tracks.values():
            links.append(len(flat) if track.before else -1)
            if track.before:
                flat.append(track.before)
        states = np.reshape([track.state for track in flat], (len(flat), len(self.blank.state)))
        arrays: Entries = {"state": storage.named_leaves(_unpack(states, self.stepper.start))}
        for name in STORED_ARRAYS:
            arrays[name] = np.array(np.broadcast_arrays(*(getattr(track, name) for track in flat)))
        arrays["extremes"] = np.array([self.extremes[id] for id in self.tracks])
        facts = [
            {"time": to_json(track.time), "deadline": to_json(track.deadline), "alarm": track.alarm}
            for track in flat
        ]
        return {"ids": list(map(to_json, self.tracks)), "before": links, "tracks": facts}, arrays

    def restore(self, manifest: Entries, arrays: Entries) -> None:
        fresh = storage.named_leaves(self.stepper.start)
        fresh = {name: x for name, x in fresh.items() if any(part in name for part in ADDED_STATE)}

        def track(id: Any, number: int, before: int = -1) -> Track:
            stored = {name: x[number] for name, x in arrays["state"].items()}
            facts = manifest["tracks"][number]
            return Track(
                id,
                _pack(storage.like(self.stepper.start, fresh | stored), np),
                **{name: arrays[name][number] for name in STORED_ARRAYS},
                deadline=from_json(facts["deadline"]),
                time=from_json(facts["time"]),
                alarm=tuple(facts["alarm"]),
                before=track(id, before) if before >= 0 else None,
            )

        for number, id in enumerate(map(from_json, manifest["ids"])):
            self.tracks[id] = track(id, number, manifest["before"][number])
            self.extremes[id] = np.broadcast_to(arrays["extremes"][number], (self.measured, 2))

    def read(self, frame: pd.DataFrame) -> tuple[Table, list[Track], Any]:
        """The new rows with their times, and the track and the extremes of each of their series."""
        schema = self.schema
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        # Gaps are crossed step by step, since one may lie between two updates.
        reading = dataclasses.replace(schema if is_timed else schema.untimed(), fills_gaps=False)
        tidy = Tidy.of(frame, reading).screened(reading, self.extremes)
        if is_timed and schema.fills_gaps and schema.has_own_steps:
            require_step(self.clock, tidy, running=self.tracks)
        table = Table.from_frame(tidy, reading)
        tracks, times = [], table.times
        for i, id in enumerate(table.ids.tolist()):
            deadline = None if table.deadlines is None else table.deadlines[i]
            tracks.append(self.tracks.get(id) or self.blank._replace(id=id, deadline=deadline))
        if is_timed:
            self._require_kind(times)
        else:
            first = pd.Index([self._next_time(track) for track in tracks])
            times = self.clock.shift(first[table.series], table.position)
        table = dataclasses.replace(table, schema=schema, times=times, clocks=[])
        return table, tracks, tidy.extremes

    def _require_kind(self, times: pd.Index) -> None:
        if not self.clock.reads(times) or times.hasnans:
            raise WavetsError(
                f"The model was trained on a step of {self.clock}, and cannot stream the time "
                f"{times[0]!r}."
            )

    def _next_time(self, track: Track) -> Any:
        if track.time is None and (self.schema.calendar or self.schema.times_steps):
            raise WavetsError(
                "This model reads time stamps, so the first row of a series needs one."
            )
        return self.epoch if track.time is None else self.clock.after(track.time)

    def _advance(self, tracks: list[Track], rows: Rows) -> tuple[list[Track], Outputs]:
        """The new tracks and their outputs. As in `daylight_saving`, steps are of local time."""
        if not self.has_daylight_saving or getattr(rows.times[0], "tz", None) is None:
            return self._take_rows(tracks, rows)
        horizon, future = self.handler.horizon, rows.future
        steps = self._local_steps_ahead(rows.times)
        if future is not None:  # of two real steps at one local time, the first stays
            is_first = np.diff(np.maximum.accumulate(steps.clip(0), axis=1), prepend=0) > 0
            series, real = np.nonzero(is_first & (steps <= horizon))
            future, known = np.full_like(future, np.nan), future[series, real]
            future[series, steps[series, real] - 1] = known
        # The outputs are always made, since a repeated hour gives those of the row before it.
        moved, outputs = self._take_rows(tracks, rows._replace(future=future, is_wanted=True))
        for i, (track, time) in enumerate(zip(tracks, rows.times, strict=True)):
            is_repeated = track.time is not None and time.tz_convert(self.clock.zone).fold
            if is_repeated and self._reached(time) <= self._reached(track.time):
                moved[i] = track._replace(time=time, statics=moved[i].statics)
                if track.outputs is not None:
                    outputs[i] = self.handler.repeated(track.outputs[None])[0]
            else:
                moved[i] = moved[i]._replace(outputs=outputs[i])
        # Past a skipped hour, the last steps lie beyond the horizon, and repeat the furthest.
        by_step, places = outputs.reshape(len(outputs), -1, horizon), steps.clip(1, horizon) - 1
        return moved, np.take_along_axis(by_step, places[:, None], axis=2).reshape(outputs.shape)

    def _reached(self, time: Any) -> Any:
        """Where the clocks change, the latest local time that has been reached by then."""
        if not self.has_daylight_saving or getattr(time, "tz", None) is None:
            return time
        while (local := time.tz_convert(self.clock.zone)).fold:
            time -= pd.Timedelta(int(self.clock.step))
        return local.tz_localize(None)

    def _local_steps_ahead(self, times: list) -> Int[np.ndarray, "series horizon"]:
        """The steps of local time to each real step after these times."""
        ahead = self.clock.following(pd.Index(times), np.arange(1, self.handler.horizon + 1))
        reached = np.array([self._reached(time).to_datetime64() for time in times])
        spans = local_times(ahead, self.clock.zone).reshape(len(times), -1) - reached[:, None]
        return np.rint(spans / np.timedelta64(int(self.clock.step), "ns")).astype(np.int64)

    def _take_rows(self, tracks: list[Track], rows: Rows) -> tuple[list[Track], Outputs]:
        """A row at the time of the last one takes that step again, with both merged."""
        tracks, elapsed = list(tracks), np.zeros(len(tracks))
        is_measured = ~np.isnan(rows.values)
        sums, counts = np.where(is_measured, rows.values, 0), is_measured.astype(float)
        statics = None if rows.statics is None else self.static_scaler.apply(rows.statics)
        for i, (track, time) in enumerate(zip(tracks, rows.times, strict=True)):
            if track.before and time == track.time:
                sums[i] += track.sums
                counts[i] += track.counts
                track = track.before
            elif track.time is not None:
                require_later(track.id, track.time, time)
            if track.time is not None:
                elapsed[i] = self.clock.between(self._reached(track.time), self._reached(time))
            if self.schema.fills_gaps and elapsed[i] > GAP_STEPS:
                track = self._cross_gap(track, int(missing_steps(elapsed[i])))
            if statics is not None and statics.size:
                given = np.where(np.isnan(track.statics), statics[i], track.statics)
                track = track._replace(statics=given)
            tracks[i] = track
        if not self.schema.merges_repeats:
            return self._step(tracks, rows, elapsed)
        rows = rows._replace(values=merged(self.schema, sums, counts))
        moved, outputs = self._step(tracks, rows, elapsed)
        for i, track in enumerate(tracks):
            before = track._replace(before=None)
            moved[i] = moved[i]._replace(before=before, sums=sums[i], counts=counts[i])
        return moved, outputs

    def _cross_gap(self, track: Track, steps: int) -> Track:
        nothing = np.full((1, self.features), np.nan)
        if self.schema.sums_bins:
            nothing[:, self.schema.place("targets")] = 0
        last = pd.Index([self._reached(track.time)])
        for time in self.clock.following(last, np.arange(1, steps + 1)):
            (track,), _ = self._step([track], Rows([time], nothing, is_wanted=False), np.ones(1))
        return track

    def _step(
        self, tracks: list[Track], rows: Rows, elapsed: Float64[np.ndarray, " series"]
    ) -> tuple[list[Track], Outputs]:
        # A signal's origin is its first value that is no placeholder, rounded as a network sees it.
        origin, targets = np.array([track.origin for track in tracks]), self.schema.place("targets")
        first = self.target_scaler.invert(origin[:, targets])
        for i, target in np.argwhere(is_placeholder(first, rows.values[:, targets])):
            if self.handler.has_stood_still(_unpack(tracks[i].state, self.stepper.start), target):
                origin[i, target] = np.nan
        rows, times = rows._replace(values=self.scaler.apply(rows.values)), rows.times
        signals = rows.values[:, : origin.shape[1]].astype(self.blank.state.dtype)
        origin = np.where(np.isnan(origin), signals, origin)
        fields = self._fields(tracks, rows, origin, elapsed, self._phases(times))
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
        span = 1 + self.handler.ahead
        if not self.schema.calendar:
            return np.zeros((len(times) * span, 0))
        stamps = self.clock.following(pd.Index(list(map(self._reached, times))), np.arange(span))
        return calendar_columns(stamps, self.schema.calendar, self.clock)

    def _fields(
        self,
        tracks: list[Track],
        rows: Rows,
        origin: Origins,
        elapsed: Float64[np.ndarray, " series"],
        phases: Float64[np.ndarray, "rows phases"],
    ) -> Fields:
        """Rows ahead are one step apart, and hold only what is known in advance."""
        count, span, future = len(tracks), 1 + self.handler.ahead, rows.future
        block, steps = np.zeros((count, span, self.features)), np.ones((count, span))
        block[:, 0], steps[:, 0] = rows.values, elapsed
        if future is not None:
            block[:, 1 : 1 + future.shape[1]] = self.scaler.apply(future[:, : self.handler.ahead])
        waits, statics = np.zeros((count, 0)), np.array([track.statics for track in tracks])
        if self.schema.prediction_time is not None:
            deadlines = pd.Index([track.deadline for track in tracks])
            waits = time_left(self.schema, pd.Index(rows.times), deadlines)
        origin, statics = (np.where(np.isnan(x), 0, x) for x in (origin, statics))
        values = block.reshape(count * span, -1)
        origins, waits = origin.repeat(span, 0), waits.repeat(span, 0)
        laid = step_fields(self.schema, values, origins, phases, steps.ravel(), waits)
        fields = {name: x[::span] for name, x in laid.items()}
        known = laid["known"].reshape(count, span, laid["known"].shape[1])
        fields |= {"known": known, "origin": origin, "static_dense": statics}
        return fields | self.handler.time_fields(rows.times)


class Stepper:
    """One step of an ensemble, with its inputs and its state packed into one array.

    Handing an array to a compiled function costs about as much as a small network's step.
    """

    def __init__(self, handler: StreamHandler, example: Fields) -> None:
        """`example` has the fields of one series, without an axis for series."""
        self.handler, self.example = handler, example
        self.start = jax.device_get(jax.jit(lambda x: handler.start(_as_corpus(x)))(example))
        self._compiled = quick_jit(self._step_packed)

    def __call__(
        self, states: Sequence[State], fields: Fields, is_wanted: bool
    ) -> tuple[list[State], Outputs]:
        """The new states, and the handler's outputs, flattened, if those are wanted."""
        count, size = len(states), len(states[0])
        inputs = np.hstack([fields[name].reshape(count, -1) for name in sorted(fields)])
        width = driver.round_up(count, driver.BLOCK_SERIES)
        moved, outputs = [], []
        for first in range(0, count, width):
            block = np.zeros((width, size + inputs.shape[1]), states[0].dtype)
            own = states[first : first + width]
            for row, state, step in zip(block, own, inputs[first:], strict=False):
                row[:size], row[size:] = state, step
            results = np.asarray(self._compiled(block, np.bool_(is_wanted)))[: len(own)]
            # A view would keep its whole block alive for as long as its series is silent.
            moved += [row[:size].copy() if width > 1 else row[:size] for row in results]
            outputs.append(results[:, size:].copy())
        return moved, np.concatenate(outputs)

    def _step_packed(
        self, rows: Float[Array, "series packed"], is_wanted: Bool[Array, ""]
    ) -> Float[Array, "series results"]:
        def one(row: Array) -> Array:
            state, fields = _unpack(row, (self.start, self.example))
            return _pack(self.handler.step(state, _as_corpus(fields), is_wanted))

        return each_member(one, rows)


def _pack(tree: Any, xp: Any = jnp) -> Any:
    """One row of floats. Its integers and flags are counters, small enough to stay exact."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    return xp.concatenate([leaf.astype(dtype).ravel() for leaf in jax.tree.leaves(tree)])


def _unpack(rows: Any, like: Any) -> Any:
    """The inverse of `_pack`, for one row or several."""
    leaves, structure = jax.tree.flatten(like)
    edges = np.cumsum([0, *(leaf.size for leaf in leaves)])
    for i, leaf in enumerate(leaves):
        part = rows[..., edges[i] : edges[i + 1]].reshape(rows.shape[:-1] + leaf.shape)
        leaves[i] = part.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
    return jax.tree.unflatten(structure, leaves)


def _as_corpus(fields: dict[str, Array]) -> Corpus:
    """One step's fields as a corpus of one series, with the rows ahead that are known."""
    rows = len(fields["known"])
    laid_out = {
        name: jnp.repeat(x[None], 1 if name in SERIES_FIELDS else rows, axis=0)
        for name, x in fields.items()
        if name != "known"
    }
    return Corpus(laid_out | {"known": fields["known"]}, jnp.zeros(1, jnp.int32))
