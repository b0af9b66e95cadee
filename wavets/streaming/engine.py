"""Move tracks on by one row each, treating times as a Table would."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets import inference
from wavets.errors import WavetsError
from wavets.fitted import Fitted
from wavets.streaming.stepper import Fields, Stepper
from wavets.streaming.tracks import Track
from wavets.tables.clock import calendar_features, missing_steps
from wavets.tables.corpus import static_field, step_fields, time_left

Values = Float64[np.ndarray, "series features"]


class Engine:
    def __init__(self, model: Fitted, horizon: int) -> None:
        schema = self.schema = model.schema
        self.model, self.features = model, schema.place("targets", "static_delta").stop
        self.scaler, self.signals = (
            model.scaler.part(slice(self.features)),
            schema.place("targets", "dense"),
        )
        self.merges = bool(
            schema.resolution is not None or schema.repeats == "mean" or schema.variable
        )
        trained = inference.horizon_of(model.network)
        self.ahead = trained and trained + inference.rolled_steps(model.network, horizon)
        blank = Track(
            np.zeros(0), np.zeros(self.signals.stop), np.zeros(len(schema.features("static")))
        )
        phases = np.zeros((1 + self.ahead, 4 * len(schema.calendar)))
        waits = np.zeros((1, int(schema.prediction_time is not None)))
        example = self._fields(
            [blank],
            np.zeros((1, self.features)),
            blank.origin[None],
            np.zeros(1),
            phases,
            waits,
            None,
        )
        self.stepper = Stepper(
            model.network, model.params, horizon, {k: v[0] for k, v in example.items()}
        )

    def begin(self, statics: Float64[np.ndarray, " statics"], deadline: Any) -> Track:
        scaled = static_field(self.model.scaler, statics[None])[0]
        return Track(self.stepper.start, np.full(self.signals.stop, np.nan), scaled, deadline)

    def advance(
        self,
        ids: list,
        tracks: list[Track],
        times: list,
        values: Values,
        future: np.ndarray | None = None,
    ) -> tuple[list[Track], np.ndarray]:
        """The new tracks and their outputs.

        `future` is `[series, ahead, feature]`, of known values.
        """
        tracks, elapsed = list(tracks), np.zeros(len(tracks))
        sums, counts = (
            (np.nan_to_num(values), 1.0 * ~np.isnan(values)) if self.merges else (values, values)
        )
        for i, (track, time) in enumerate(zip(tracks, times, strict=True)):
            if self.merges and track.before and time == track.time:
                sums[i] += track.sums
                counts[i] += track.counts
                track = tracks[i] = track.before
            if track.time is not None:
                elapsed[i] = self._elapsed(ids[i], track.time, time)
                if self.schema.fills_gaps and elapsed[i] > 1.4:
                    tracks[i] = self._cross_gap(track, int(missing_steps(elapsed[i])))
        if not self.merges:
            return self._step(tracks, times, values, elapsed, future)
        moved, outputs = self._step(
            tracks, times, sums / np.where(counts > 0, counts, np.nan), elapsed, future
        )
        kept = [dataclasses.replace(track, before=None) for track in tracks]
        return [
            dataclasses.replace(new, before=kept[i], sums=sums[i], counts=counts[i])
            for i, new in enumerate(moved)
        ], outputs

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
        for time in self.schema.clock.shift(
            pd.Index([track.time] * steps), np.arange(1, steps + 1)
        ):
            (track,), _ = self._step([track], [time], nothing, np.ones(1), None)
        return track

    def _step(
        self,
        tracks: list[Track],
        times: list,
        values: Values,
        elapsed: np.ndarray,
        future: np.ndarray | None,
    ) -> tuple[list[Track], np.ndarray]:
        schema, rows = self.schema, 1 + self.ahead
        values, origin = self.scaler.apply(values), np.array([track.origin for track in tracks])
        origin = np.where(
            np.isnan(origin), values[:, self.signals].astype(self.stepper.dtype), origin
        )
        phases, waits = np.zeros((len(tracks) * rows, 0)), np.zeros((len(tracks), 0))
        if schema.calendar:
            steps = np.tile(np.arange(rows), len(tracks))
            phases = calendar_features(
                schema.clock.shift(pd.Index(times).repeat(rows), steps), schema.calendar
            )
        if schema.prediction_time is not None:
            waits = time_left(
                schema, pd.Index(times), pd.Index([track.deadline for track in tracks])
            )
        fields = self._fields(
            tracks, values, np.where(np.isnan(origin), 0, origin), elapsed, phases, waits, future
        )
        if not (fields["static_delta"] >= 0).all() or (fields["delta"] < 0).any():
            raise WavetsError(
                f"A row at {max(times)} is after its prediction time, or has a negative delta."
            )
        states, outputs = self.stepper(np.array([track.state for track in tracks]), fields)
        if not np.isfinite(outputs).all():
            raise WavetsError(f"A value at {max(times)} is too far from the training data's range.")
        alarms = [track.alarm for track in tracks]
        if schema.labels_steps:
            alarms = [self.model.alarm.step(*pair) for pair in zip(alarms, outputs, strict=True)]
        moved = [
            Track(states[i], origin[i], old.statics, old.deadline, times[i], alarms[i])
            for i, old in enumerate(tracks)
        ]
        return moved, outputs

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
        count, rows = len(tracks), 1 + self.ahead
        block, steps = np.zeros((count, rows, self.features)), np.ones((count, rows))
        block[:, 0], steps[:, 0] = values, elapsed
        if future is not None:
            block[:, 1 : 1 + future.shape[1]] = self.scaler.apply(future[:, : self.ahead])
        fields = step_fields(
            self.schema,
            block.reshape(count * rows, -1),
            origin.repeat(rows, 0),
            phases,
            steps.ravel(),
            waits.repeat(rows, 0),
        )
        fields = {
            k: v.reshape(count, rows, v.shape[1]) if k == "known" else v[::rows]
            for k, v in fields.items()
        }
        return fields | {
            "origin": origin,
            "static_dense": np.array([track.statics for track in tracks]),
        }
