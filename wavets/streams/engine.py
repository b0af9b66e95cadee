"""Move tracks on by one row each, treating times as a Table would."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Float64

from wavets.errors import WavetsError
from wavets.streams.stepper import Fields, Stepper
from wavets.tables.clock import missing_steps
from wavets.tables.holidays import calendar_columns, calendar_width
from wavets.tables.table import merged
from wavets.tasks.streaming import Alarm, StreamHandler
from wavets.training.corpus import is_placeholder, step_fields, time_left

Values = Float64[np.ndarray, "series features"]
# A row that comes more than this many steps after the last may have skipped one.
GAP_STEPS = 1.4


@dataclasses.dataclass(frozen=True)
class Track:
    """A series after its newest row. An update makes a new Track, so a failed one changes nothing.

    Attributes:
        time: of the newest row; None before the first.
        origin: each signal's first standardised value, NaN until it has one.
        statics: standardised, and NaN until they are given.
        deadline: the series' prediction time, if the model has those.
        alarm: what the task's handler keeps of the outputs so far.
        before: the track as it was before the newest row, kept where rows of one time are merged.
        sums: and `counts`, of the values merged into the newest row.
        outputs: of the newest step, kept for an hour that the clocks repeat. They are not saved.
    """

    state: Float[np.ndarray, " state"]
    origin: Float64[np.ndarray, " signals"]
    statics: Float64[np.ndarray, " statics"]
    deadline: Any = None
    time: Any = None
    alarm: Alarm = ()
    before: "Track | None" = None
    sums: Float64[np.ndarray, " features"] | float = 0.0
    counts: Float64[np.ndarray, " features"] | float = 0.0
    outputs: Float[np.ndarray, " outputs"] | None = None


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
        self.stepper = Stepper(handler, self._example_fields())

    def begin(self, deadline: Any = None) -> Track:
        """The track of a series that has had no row yet."""
        return Track(
            self.stepper.start,
            origin=np.full(self.signals.stop, np.nan),
            statics=np.full(len(self.static_scaler.center), np.nan),
            deadline=deadline,
            alarm=self.handler.first_alarm,
        )

    def advance(
        self,
        ids: list,
        tracks: list[Track],
        times: list,
        values: Values,
        future: Float64[np.ndarray, "series ahead features"] | None = None,
        is_wanted: bool = True,
        statics: Float64[np.ndarray, "series statics"] | None = None,
    ) -> tuple[list[Track], np.ndarray]:
        """The new tracks and their outputs.

        Args:
            ids: the series, for messages.
            tracks: their tracks, which are not changed.
            times: of each one's new row.
            values: of each one's new row.
            future: the values known in advance of the rows after it.
            is_wanted: false if nobody will read the outputs, which spares the head.
            statics: as far as each one's new row gives them.
        """
        if not self.merges:
            tracks, elapsed = self._catch_up(ids, tracks, times)
            tracks = self._with_statics(tracks, statics)
            return self._step(tracks, times, values, elapsed, future, is_wanted)

        # A row at the time of the last one takes that step again, with both merged.
        tracks = list(tracks)
        sums, counts = np.nan_to_num(values), (~np.isnan(values)).astype(float)
        for i, track in enumerate(tracks):
            if track.before and times[i] == track.time:
                sums[i] += track.sums
                counts[i] += track.counts
                tracks[i] = track.before
        tracks, elapsed = self._catch_up(ids, tracks, times)
        tracks, values = self._with_statics(tracks, statics), merged(self.schema, sums, counts)
        moved, outputs = self._step(tracks, times, values, elapsed, future, is_wanted)
        for i, track in enumerate(tracks):
            before = dataclasses.replace(track, before=None)
            moved[i] = dataclasses.replace(moved[i], before=before, sums=sums[i], counts=counts[i])
        return moved, outputs

    def _with_statics(self, tracks: list[Track], statics: np.ndarray | None) -> list[Track]:
        """The tracks, with those of the `statics` that they have not been given before."""
        if statics is None or not statics.size:
            return tracks
        return [
            dataclasses.replace(old, statics=np.where(np.isnan(old.statics), new, old.statics))
            for old, new in zip(tracks, self.static_scaler.apply(statics), strict=True)
        ]

    def _example_fields(self) -> Fields:
        """The fields of one step of one series, for their shapes."""
        schema = self.schema
        statics = np.zeros(len(schema.features("static")))
        blank = Track(np.zeros(0), np.zeros(self.signals.stop), statics)
        fields = self._fields(
            [blank],
            values=np.zeros((1, self.features)),
            origin=blank.origin[None],
            elapsed=np.zeros(1),
            phases=np.zeros((1 + self.handler.ahead, calendar_width(schema.calendar))),
            waits=np.zeros((1, 0 if schema.prediction_time is None else 1)),
            future=None,
        )
        fields |= self.handler.time_fields([pd.Timestamp(0)])
        return {name: x[0] for name, x in fields.items()}

    def _catch_up(
        self, ids: list, tracks: list[Track], times: list
    ) -> tuple[list[Track], Float64[np.ndarray, " series"]]:
        """The tracks after any gap before `times`, and the steps since each one's last row."""
        tracks, elapsed = list(tracks), np.zeros(len(tracks))
        for i, track in enumerate(tracks):
            if track.time is not None:
                elapsed[i] = self._elapsed(ids[i], track.time, times[i])
                if self.schema.fills_gaps and elapsed[i] > GAP_STEPS:
                    tracks[i] = self._cross_gap(track, int(missing_steps(elapsed[i])))
        return tracks, elapsed

    def _elapsed(self, id: Any, last: Any, time: Any) -> float:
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
            (track,), _ = self._step([track], [time], nothing, np.ones(1), None, False)
        return track

    def _step(
        self,
        tracks: list[Track],
        times: list,
        values: Values,
        elapsed: np.ndarray,
        future: np.ndarray | None,
        is_wanted: bool,
    ) -> tuple[list[Track], np.ndarray]:
        origin = self._origins(tracks, values)
        values = self.scaler.apply(values)
        # A signal's origin is its first value, rounded as the network will see it.
        first = values[:, self.signals].astype(self.stepper.dtype)
        origin = np.where(np.isnan(origin), first, origin)
        phases, waits = self._phases(times), self._waits(tracks, times)
        known_origin = np.where(np.isnan(origin), 0, origin)
        fields = self._fields(tracks, values, known_origin, elapsed, phases, waits, future)
        if not (fields["static_delta"] >= 0).all() or (fields["delta"] < 0).any():
            raise WavetsError(
                f"A row at {max(times)} is after its prediction time, or has a negative delta."
            )
        fields |= self.handler.time_fields(times)
        states, outputs = self.stepper([track.state for track in tracks], fields, is_wanted)
        if not np.isfinite(outputs).all():
            raise WavetsError(f"A value at {max(times)} is too far from the training data's range.")
        moved = []
        for i, old in enumerate(tracks):
            alarm = self.handler.watch(old.alarm, outputs[i])
            moved.append(Track(states[i], origin[i], old.statics, old.deadline, times[i], alarm))
        return moved, outputs

    def _origins(self, tracks: list[Track], values: Values) -> Values:
        """The tracks' origins, but NaN for a target that has had only a placeholder until now."""
        origin, targets = np.array([track.origin for track in tracks]), self.schema.place("targets")
        first = self.target_scaler.invert(origin[:, targets])
        for i, target in np.argwhere(is_placeholder(first, values[:, targets])):
            if self.handler.has_stood_still(self.stepper.state.unpack(tracks[i].state), target):
                origin[i, target] = np.nan
        return origin

    def _phases(self, times: list) -> Float64[np.ndarray, "rows phases"]:
        """The calendar at each time, and at the rows ahead of it."""
        rows = 1 + self.handler.ahead
        if not self.schema.calendar:
            return np.zeros((len(times) * rows, 0))
        steps = np.tile(np.arange(rows), len(times))
        stamps = self.schema.clock.shift(pd.Index(times).repeat(rows), steps)
        return calendar_columns(stamps, self.schema.calendar, self.schema.clock)

    def _waits(self, tracks: list[Track], times: list) -> Float64[np.ndarray, "series waits"]:
        if self.schema.prediction_time is None:
            return np.zeros((len(tracks), 0))
        deadlines = pd.Index([track.deadline for track in tracks])
        return time_left(self.schema, pd.Index(times), deadlines)

    def _fields(
        self,
        tracks: list[Track],
        values: Values,
        origin: np.ndarray,
        elapsed: np.ndarray,
        phases: np.ndarray,
        waits: np.ndarray,
        future: np.ndarray | None,
    ) -> Fields:
        """Rows ahead are one step apart, and hold only what is known in advance."""
        count, rows = len(tracks), 1 + self.handler.ahead
        block, steps = np.zeros((count, rows, self.features)), np.ones((count, rows))
        block[:, 0], steps[:, 0] = values, elapsed
        if future is not None:
            block[:, 1 : 1 + future.shape[1]] = self.scaler.apply(future[:, : self.handler.ahead])
        fields = step_fields(
            self.schema,
            block.reshape(count * rows, -1),
            origin.repeat(rows, 0),
            phases,
            steps.ravel(),
            waits.repeat(rows, 0),
        )
        known, statics = fields.pop("known"), np.array([track.statics for track in tracks])
        return {name: x[::rows] for name, x in fields.items()} | {
            "known": known.reshape(count, rows, known.shape[1]),
            "origin": origin,
            "static_dense": np.where(np.isnan(statics), 0, statics),
        }
