"""Stream over a clock change as `tables.daylight_saving` lays a table out."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int

from wavets.streams.engine import GAP_STEPS, Engine, Track, Values
from wavets.tables.clock import local_times, missing_steps
from wavets.tables.daylight_saving import has_daylight_saving
from wavets.tasks.streaming import StreamHandler


def engine_for(handler: StreamHandler) -> Engine:
    return (
        DaylightSavingEngine(handler)
        if has_daylight_saving(handler.model.schema)
        else Engine(handler)
    )


class DaylightSavingEngine(Engine):
    """Its network takes a step for each local time, and none in a repeated hour."""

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
        """The outputs are always made, since a repeated hour gives those of the row before it."""
        horizon = self.handler.horizon
        steps = np.array([self._steps_ahead(time) for time in times])
        if future is not None:
            future = _on_steps(future, steps)
        moved, outputs = super().advance(ids, tracks, times, values, future, statics=statics)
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

    def _catch_up(
        self, ids: list, tracks: list[Track], times: list
    ) -> tuple[list[Track], Float64[np.ndarray, " series"]]:
        tracks, elapsed = list(tracks), np.zeros(len(tracks))
        for i, track in enumerate(tracks):
            if track.time is not None:
                self._elapsed(ids[i], track.time, times[i])  # refuses a time that is out of order
                last = self._reached(track.time)
                elapsed[i] = self.schema.clock.between(last, self._reached(times[i]))
                if elapsed[i] > GAP_STEPS:
                    in_local_time = dataclasses.replace(track, time=last)
                    crossed = self._cross_gap(in_local_time, int(missing_steps(elapsed[i])))
                    tracks[i] = dataclasses.replace(crossed, time=track.time, outputs=None)
        return tracks, elapsed

    def _phases(self, times: list) -> Float64[np.ndarray, "rows phases"]:
        return super()._phases([self._reached(time) for time in times])

    def _is_repeated(self, time: Any) -> bool:
        return _is_zoned(time) and time.tz_convert(self.schema.clock.zone).fold == 1

    def _reached(self, time: Any) -> Any:
        """The latest local time that has been reached by then."""
        if not _is_zoned(time):
            return time
        while self._is_repeated(time):
            time -= pd.Timedelta(int(self.schema.clock.step))
        return time.tz_convert(self.schema.clock.zone).tz_localize(None)

    def _steps_ahead(self, time: Any) -> Int[np.ndarray, " horizon"]:
        """The steps of local time to each real step after `time`."""
        clock, steps = self.schema.clock, np.arange(1, self.handler.horizon + 1)
        if not _is_zoned(time):
            return steps
        ahead = local_times(clock.shift(pd.Index([time]).repeat(len(steps)), steps), clock.zone)
        spans = ahead - self._reached(time).to_datetime64()
        return np.rint(spans / np.timedelta64(int(clock.step), "ns")).astype(np.int64)


def _is_zoned(time: Any) -> bool:
    return getattr(time, "tz", None) is not None


def _on_steps(
    future: Float64[np.ndarray, "series horizon features"], steps: Int[np.ndarray, "series horizon"]
) -> Float64[np.ndarray, "series horizon features"]:
    """Each real step's values at its step of local time. Of two, the first stays."""
    placed = np.full_like(future, np.nan)
    for series, own in enumerate(steps):
        distinct, rows = np.unique(own, return_index=True)
        fits = (distinct >= 1) & (distinct <= future.shape[1])
        placed[series, distinct[fits] - 1] = future[series, rows[fits]]
    return placed
