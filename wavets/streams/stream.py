"""The stream that users hold."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError
from wavets.streams.daylight_saving import engine_for
from wavets.streams.tracks import Track, load_tracks, save_tracks
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TIME, as_frame
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tasks.streaming import Plan, StreamHandler


class Stream:
    """What `Model.stream` returns. It gives what the model would give for all the data so far.

    An update that fails leaves every series as it was.
    """

    def __init__(self, handler: StreamHandler, fingerprint: str, resume: str | Path | None) -> None:
        self._handler = handler
        self._fingerprint = fingerprint
        self._schema = schema = handler.model.schema
        self._engine = engine_for(handler)
        self._columns = schema.columns(*STEP_ROLES)
        # Whether a row is nothing but a number for each column, which `push` reads by itself.
        self._is_plain = not (
            schema.static
            or schema.categories
            or schema.known
            or schema.variable
            or schema.prediction_time is not None
            or schema.resolution is not None
        )
        self._tracks: dict[Any, Track] = {}
        if resume is not None:
            self._tracks = load_tracks(resume, fingerprint, self._engine.stepper.state)

    @property
    def regimes(self) -> dict[Any, Any]:
        """Each series' class by the model's alarm rule, or None until it has settled on one."""
        return self._handler.regimes({id: track.alarm for id, track in self._tracks.items()})

    @keeps_kind
    def update(self, data: Data, future: Data = None) -> Data:
        """Take in new rows.

        Args:
            data: rows of any series, which the result covers. Rows without times follow on one
                step apart.
            future: as for `Model.forecast`.

        Returns:
            What `forecast`, `predict_proba` or `predict` would give for them. A stream of the task
            `segment` gives a row for each alarm: `unique_id, ds, start, score`. One of
            anomalies gives the rows of `Model.anomalies`.

        Raises:
            WavetsError: if a column is missing, or a time goes backwards.

        Examples:
            >>> stream = model.stream(horizon=3)
            >>> stream.update(sales)["ds"].dt.month.tolist()
            [1, 2, 3]
        """
        if isinstance(data, numbers.Real | Mapping):
            raise WavetsError("update takes a frame. For one value or one row, use push.")
        table, tracks = self._read(as_frame(data))
        plan = self._handler.plan(table, future)
        tracks, outputs = self._advance(table, tracks, plan)
        result = self._handler.frame(plan, outputs, np.array([track.origin for track in tracks]))
        self._tracks.update(zip(table.ids.tolist(), tracks, strict=True))
        return result

    def push(
        self,
        values: float | Mapping[str, Any],
        time: Any = None,
        id: Any = SINGLE_SERIES_ID,
        *,
        future: Data = None,
    ) -> dict[Any, Any]:
        """`update` for one row, without the cost of frames.

        Args:
            values: a number, or values by column. None and NaN are missing.
            time: by default one step after the series' last.
            id: the series.
            future: as for `Model.forecast`.

        Returns:
            `forecast` and any bounds as `[horizon, target]` arrays, or each class's probability,
            or the `prediction`, or whether there is an `alarm`, with its `start` and `score`.
            An anomaly's alarm has its `variable`, `expected`, `score` and `level`.

        Raises:
            WavetsError: as for `update`.

        Examples:
            >>> stream = model.stream(horizon=3)
            >>> first = stream.update(sales)
            >>> stream.push(140.0)["forecast"].shape
            (3, 1)
        """
        row = values if isinstance(values, Mapping) else {self._columns[0]: values}
        # An absent column counts as text, so that the frame's route reports it.
        cells = [row.get(name, "") for name in self._columns]
        cells = [math.nan if cell is None else cell for cell in cells]
        are_numbers = all(isinstance(cell, numbers.Real) and not math.isinf(cell) for cell in cells)
        is_plain_time = isinstance(time, numbers.Real | pd.Timestamp | None)
        if future is not None or not (self._is_plain and are_numbers and is_plain_time):
            return self._push_as_frame(row, time, id, future)
        track = self._tracks.get(id) or self._engine.begin(np.zeros(0), None)
        if time is None:
            time = self._next_time(track)
        if track.time is None:
            self._require_kind(pd.Index([time]))
        (track,), outputs = self._engine.advance([id], [track], [time], np.array([cells], float))
        result = self._handler.row(outputs, track.origin[None], time)
        self._tracks[id] = track
        return result

    def forget(self, id: Any) -> None:
        """Drop a series that has ended.

        Args:
            id: the series.

        Raises:
            WavetsError: if the stream has no such series.

        Examples:
            >>> stream = model.stream(horizon=3)
            >>> first = stream.update(sales.assign(unique_id="north"))
            >>> stream.forget("north")
        """
        if self._tracks.pop(id, None) is None:
            raise WavetsError(f"The stream has no series {id!r}.")

    def save(self, path: str | Path) -> None:
        """Write the state of every series.

        Args:
            path: the file, from which `model.stream(resume=path)` goes on.

        Raises:
            OSError: if the file cannot be written.

        Examples:
            >>> stream = model.stream(horizon=3)
            >>> first = stream.update(sales)
            >>> stream.save("stream.npz")
            >>> stream = model.stream(horizon=3, resume="stream.npz")
        """
        save_tracks(
            path, self._fingerprint, self._tracks, self._engine.stepper.state, **self._facts()
        )

    def _facts(self) -> dict[str, Any]:
        """More entries for the manifest of the saved file."""
        return {}

    def _read(self, frame: pd.DataFrame) -> tuple[Table, list[Track]]:
        """The new rows with their times, and the track of each of their series."""
        schema = self._schema
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        # Gaps are crossed step by step, since one may lie between two updates.
        reading = dataclasses.replace(schema if is_timed else schema.untimed(), fills_gaps=False)
        if is_timed and schema.fills_gaps:  # so that another frequency still draws its warning
            reading = dataclasses.replace(reading, times_ahead=True)
        table = Table.from_frame(frame, reading)
        tracks = []
        for i, id in enumerate(table.ids.tolist()):
            deadline = None if table.deadlines is None else table.deadlines[i]
            tracks.append(self._tracks.get(id) or self._engine.begin(table.statics[i], deadline))
        if is_timed:
            times = table.times
            self._require_kind(times)
        else:
            first = pd.Index([self._next_time(track) for track in tracks])
            times = schema.clock.shift(first[table.series], table.position)
        return dataclasses.replace(table, schema=schema, times=times), tracks

    def _advance(
        self, table: Table, tracks: list[Track], plan: Plan
    ) -> tuple[list[Track], Float64[np.ndarray, "results outputs"]]:
        """Take all series' first rows together, then their second ones, and so on."""
        ids, times, tracks = table.ids.tolist(), table.times.tolist(), list(tracks)
        wanted = dict.fromkeys(plan.rows.tolist())
        for position in range(table.lengths.max()):
            series = np.flatnonzero(table.lengths > position)
            rows = table.first_row[series] + position
            moved, outputs = self._engine.advance(
                [ids[i] for i in series],
                [tracks[i] for i in series],
                [times[row] for row in rows],
                table.values[rows],
                None if plan.future is None else plan.future[series],
                is_wanted=not wanted.keys().isdisjoint(rows.tolist()),
            )
            for i, row, track, output in zip(series, rows, moved, outputs, strict=True):
                tracks[i] = track
                if row in wanted:
                    wanted[row] = output
        return tracks, np.array(list(wanted.values()), np.float64)

    def _push_as_frame(
        self, row: Mapping[str, Any], time: Any, id: Any, future: Data
    ) -> dict[Any, Any]:
        cells = {**row, ID: id}
        if time is not None:
            cells[TIME] = time
        return self._handler.row_of_frame(self.update(pd.DataFrame([cells]), future))

    def _require_kind(self, times: pd.Index) -> None:
        if not self._schema.clock.reads(times) or times.hasnans:
            raise WavetsError(
                f"The model was trained on a step of {self._schema.clock}, and cannot stream the "
                f"time {times[0]!r}."
            )

    def _next_time(self, track: Track) -> Any:
        clock = self._schema.clock
        if track.time is None:
            if self._schema.calendar or self._schema.times_steps:
                raise WavetsError(
                    "This model reads time stamps, so the first row of a series needs one."
                )
            return 0 if clock.unit == "numbers" else pd.Timestamp(0)
        return clock.after(track.time)
