"""The stream that users hold."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wavets.errors import WavetsError
from wavets.evaluation.forecaster import Levels, check_count, long_frame
from wavets.evaluation.intervals import check_levels
from wavets.fitted import Fitted
from wavets.streaming.engine import Engine
from wavets.streaming.files import load_tracks, save_tracks
from wavets.streaming.tracks import Track
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TIME, as_frame
from wavets.tables.future import next_steps, rows_ahead
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table


class Stream:
    """What `Model.stream` returns. It gives what the model would give for all the data so far.

    An update that fails leaves every series as it was.
    """

    def __init__(
        self, model: Fitted, horizon: int | None, level: Levels, resume: str | Path | None
    ) -> None:
        if horizon is not None or level is not None:
            model.require_task("horizon or level", "forecast")
        schema = self._schema = model.schema
        self._model, self._level = model, check_levels(level)
        self._horizon = check_count(
            "horizon", model.config.model.horizon if horizon is None else horizon
        )
        self._engine, self._columns = Engine(model, self._horizon), schema.columns(*STEP_ROLES)
        is_special = schema.static or schema.categories or schema.known or schema.variable
        self._is_plain = (
            not is_special and schema.prediction_time is None and schema.resolution is None
        )
        self._tracks = (
            {}
            if resume is None
            else load_tracks(resume, model.fingerprint, self._engine.stepper.state)
        )

    @property
    def regimes(self) -> dict[Any, Any]:
        """Each series' class by the model's alarm rule, or None until it has settled on one."""
        self._model.require_task("regimes", "label_steps")
        return {
            id: (*self._schema.classes, None)[track.alarm[2]] for id, track in self._tracks.items()
        }

    def update(
        self, data: pd.DataFrame | pd.Series, future: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Take in new rows of any series, and give what `forecast` or `predict_proba` would.

        The result covers the series in `data`. Rows without times follow on one step apart.
        """
        if isinstance(data, numbers.Real | Mapping):
            raise WavetsError("update takes a frame. For one value or one row, use push.")
        schema, frame = self._schema, as_frame(data)
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        # Gaps are crossed step by step, since one may lie between two updates.
        reading = dataclasses.replace(schema if is_timed else schema.untimed(), fills_gaps=False)
        table = Table.from_frame(frame, reading)
        if is_timed:
            self._require_kind(table.times)
        ids = table.ids.tolist()
        deadlines = [None] * len(ids) if table.deadlines is None else table.deadlines
        tracks = [
            self._tracks.get(id) or self._engine.begin(table.statics[i], deadlines[i])
            for i, id in enumerate(ids)
        ]
        if not is_timed:
            first = pd.Index([self._next_time(track) for track in tracks])
            table = dataclasses.replace(
                table, times=schema.clock.shift(first[table.series], table.position)
            )
        table = dataclasses.replace(table, schema=schema)
        known = None
        if schema.targets:
            ahead, known = self._ahead(table, future)
        times, outputs = table.times.tolist(), {}
        for position in range(table.lengths.max()):
            series = np.flatnonzero(table.lengths > position)
            rows = table.first_row[series] + position
            moved, results = self._engine.advance(
                [ids[i] for i in series],
                [tracks[i] for i in series],
                [times[row] for row in rows],
                table.values[rows],
                None if known is None else known[series],
            )
            for i, row, track, result in zip(series, rows, moved, results, strict=True):
                tracks[i], outputs[row if schema.labels_steps else i] = track, result
        stacked = np.array([outputs[key] for key in sorted(outputs)], np.float64)
        if schema.targets:
            result = long_frame(
                {key: pd.Index(ahead[key]) for key in (ID, TIME)},
                schema.targets,
                **self._forecasts(tracks, stacked),
            )
        else:
            keys = pd.DataFrame(table.keys(slice(None)) if schema.labels_steps else {ID: table.ids})
            result = keys.join(pd.DataFrame(stacked, columns=list(schema.classes)))
        self._tracks.update(zip(ids, tracks, strict=True))
        return result

    def push(
        self, values: float | Mapping[str, Any], time: Any = None, id: Any = SINGLE_SERIES_ID
    ) -> dict[Any, Any]:
        """`update` for one row, without the cost of frames.

        Args:
            values: a number, or values by column. None and NaN are missing.
            time: by default one step after the series' last.
            id: the series.

        Returns:
            `forecast` and any bounds as `[horizon, target]` arrays, or each class's probability.
        """
        row = values if isinstance(values, Mapping) else {self._columns[0]: values}
        cells = [
            math.nan if (cell := row.get(name, "")) is None else cell for name in self._columns
        ]
        is_simple = all(isinstance(cell, numbers.Real) and not math.isinf(cell) for cell in cells)
        if not (
            self._is_plain and is_simple and isinstance(time, numbers.Real | pd.Timestamp | None)
        ):
            return self._push_as_frame(row, time, id)
        track = self._tracks.get(id) or self._engine.begin(np.zeros(0), None)
        time = self._next_time(track) if time is None else time
        if track.time is None:
            self._require_kind(pd.Index([time]))
        (track,), outputs = self._engine.advance(
            [id], [track], [time], np.array([cells], np.float64)
        )
        if self._schema.targets:
            result = {name: column[0] for name, column in self._forecasts([track], outputs).items()}
        else:
            result = dict(zip(self._schema.classes, outputs[0].tolist(), strict=True))
        self._tracks[id] = track
        return result

    def forget(self, id: Any) -> None:
        """Drop a series that has ended."""
        if self._tracks.pop(id, None) is None:
            raise WavetsError(f"The stream has no series {id!r}.")

    def save(self, path: str | Path) -> None:
        """Write the state of every series, for `model.stream(resume=path)`."""
        save_tracks(path, self._model.fingerprint, self._tracks, self._engine.stepper.state)

    def _push_as_frame(self, row: Mapping[str, Any], time: Any, id: Any) -> dict[Any, Any]:
        result = self.update(
            pd.DataFrame([{**row, ID: id} | ({} if time is None else {TIME: time})])
        )
        if not self._schema.targets:
            return {label: float(result[label].iloc[0]) for label in self._schema.classes}
        return {
            name: result[name].to_numpy().reshape(self._horizon, -1) for name in result.columns[3:]
        }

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

    def _ahead(
        self, table: Table, future: pd.DataFrame | None
    ) -> tuple[pd.DataFrame, np.ndarray | None]:
        ahead, values = rows_ahead(table, self._horizon, future)
        if (ahead[TIME].to_numpy() != next_steps(table, self._horizon)[TIME].to_numpy()).any():
            raise WavetsError(
                f"A stream forecasts the next steps of {self._schema.clock}. The future has other "
                "times."
            )
        return ahead, None if future is None else values.reshape(len(table.ids), self._horizon, -1)

    def _forecasts(self, tracks: list[Track], outputs: np.ndarray) -> dict[str, np.ndarray]:
        """NaN for a target that has had no value yet."""
        targets = len(self._schema.targets)
        mean, spread = outputs.reshape(len(tracks), 2, targets, -1).transpose(1, 0, 3, 2)
        origin = np.array([track.origin[:targets] for track in tracks])
        return self._model.in_user_units(mean + origin[:, None], spread, self._level)
