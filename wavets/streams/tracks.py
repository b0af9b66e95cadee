"""A stream whose state is the network's own, so that a row takes constant time and memory."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.core import storage
from wavets.core.migrations import ADDED_STATE
from wavets.errors import WavetsError, listing, warn
from wavets.streams.engine import DaylightSavingEngine, Engine, Rows, Track
from wavets.streams.stream import Entries, StreamState, from_json, to_json
from wavets.tables import marks
from wavets.tables.daylight_saving import has_daylight_saving
from wavets.tables.frames import TIME
from wavets.tables.kinds import Data
from wavets.tables.schema import STEP_ROLES
from wavets.tables.table import Table
from wavets.tables.tidy import Tidy
from wavets.tasks.streaming import Plan, StreamHandler

ARRAYS = ("origin", "statics", "sums", "counts")


class Tracks(StreamState):
    """A Track for each series, by id."""

    def __init__(self, handler: StreamHandler) -> None:
        super().__init__(handler)
        schema = self.schema
        self.engine = (DaylightSavingEngine if has_daylight_saving(schema) else Engine)(handler)
        self.columns = schema.columns(*STEP_ROLES)
        self.tracks: dict[Any, Track] = {}
        self.extremes: dict[Any, np.ndarray] = {}  # by which marks for missing are told
        self.measured = len(schema.measured_numbers())
        # Whether a row is nothing but a number for each column, which `push` reads by itself.
        self.is_plain = not (schema.static or schema.categories or schema.known or schema.variable)
        self.is_plain &= schema.prediction_time is None and schema.resolution is None

    def update(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        table, tracks, extremes = self.read(frame)
        plan = self.handler.plan(table, future)
        tracks, outputs = self._advance(table, tracks, plan)
        result = self.handler.frame(plan, outputs, np.array([track.origin for track in tracks]))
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
        track = self.tracks.get(id) or self.engine.begin(id)
        if time is None:
            time = self._next_time(track)
        if track.time is None:
            self._require_kind(pd.Index([time]))
        (track,), outputs = self.engine.advance([track], Rows([time], values))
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
        packing, tracks = self.engine.stepper.state, self.tracks
        # The tracks, then the earlier ones that some of them keep. `links` has the places of those.
        flat, links = list(tracks.values()), []
        for track in tracks.values():
            links.append(len(flat) if track.before else -1)
            if track.before:
                flat.append(track.before)
        states = [storage.named_leaves(packing.unpack(track.state)) for track in flat]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states) if states else {}
        arrays: dict[str, Any] = {"state": stacked}
        for name in ARRAYS:
            arrays[name] = np.array(np.broadcast_arrays(*(getattr(track, name) for track in flat)))
        arrays["extremes"] = np.array([self.extremes[id] for id in tracks])
        manifest = {
            "ids": [to_json(id) for id in tracks],
            "before": links,
            "tracks": [
                {"time": to_json(t.time), "deadline": to_json(t.deadline), "alarm": t.alarm}
                for t in flat
            ],
        }
        return manifest, arrays

    def restore(self, manifest: Entries, arrays: Entries) -> None:
        packing = self.engine.stepper.state
        template = packing.unpack(self.engine.stepper.start)
        fresh = storage.named_leaves(template)
        fresh = {name: x for name, x in fresh.items() if any(part in name for part in ADDED_STATE)}

        def track(id: Any, number: int, before: int = -1) -> Track:
            stored = {name: x[number] for name, x in arrays["state"].items()}
            state = storage.like(template, fresh | stored)
            facts = manifest["tracks"][number]
            return Track(
                id,
                packing.pack(state, np),
                **{name: arrays[name][number] for name in ARRAYS},
                deadline=from_json(facts["deadline"]),
                time=from_json(facts["time"]),
                alarm=tuple(facts["alarm"]),
                before=track(id, before) if before >= 0 else None,
            )

        pairs = enumerate(zip(map(from_json, manifest["ids"]), manifest["before"], strict=True))
        self.tracks = {id: track(id, number, before) for number, (id, before) in pairs}
        blank = np.zeros((self.measured, 2))
        self.extremes = {
            id: blank + own for id, own in zip(self.tracks, arrays["extremes"], strict=True)
        }

    def read(self, frame: pd.DataFrame) -> tuple[Table, list[Track], Any]:
        """The new rows with their times, and the track and the extremes of each of their series."""
        schema = self.schema
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        # Gaps are crossed step by step, since one may lie between two updates.
        reading = dataclasses.replace(schema if is_timed else schema.untimed(), fills_gaps=False)
        if is_timed and schema.fills_gaps:  # so that another frequency still draws its warning
            reading = dataclasses.replace(reading, times_ahead=True)
        tidy = Tidy.of(frame, reading).screened(reading, self.extremes)
        table = Table.from_frame(tidy, reading)
        if table.clocks and reading.times_ahead:
            clock, ids = table.clocks[0]
            warn(
                f"Series {listing(ids, 3)} have a step of {clock}, but the stream reads them at "
                f"its own: {schema.clock}. Open a stream for each frequency."
            )
        tracks = []
        for i, id in enumerate(table.ids.tolist()):
            deadline = None if table.deadlines is None else table.deadlines[i]
            tracks.append(self.tracks.get(id) or self.engine.begin(id, deadline))
        if is_timed:
            times = table.times
            self._require_kind(times)
        else:
            first = pd.Index([self._next_time(track) for track in tracks])
            times = schema.clock.shift(first[table.series], table.position)
        table = dataclasses.replace(table, schema=schema, times=times, clocks=[])
        return table, tracks, tidy.extremes

    def _advance(
        self, table: Table, tracks: list[Track], plan: Plan
    ) -> tuple[list[Track], Float64[np.ndarray, "results outputs"]]:
        """Take all series' first rows together, then their second ones, and so on."""
        times, tracks = table.times.tolist(), list(tracks)
        wanted = dict.fromkeys(plan.rows.tolist())
        for position in range(table.lengths.max()):
            series = np.flatnonzero(table.lengths > position)
            rows = table.first_row[series] + position
            future = None if plan.future is None else plan.future[series]
            new = ([times[row] for row in rows], table.values[rows], table.statics_at(rows), future)
            is_wanted = not wanted.keys().isdisjoint(rows.tolist())
            moved, outputs = self.engine.advance([tracks[i] for i in series], Rows(*new, is_wanted))
            for i, row, track, output in zip(series, rows, moved, outputs, strict=True):
                tracks[i] = track
                if row in wanted:
                    wanted[row] = output
        return tracks, np.array(list(wanted.values()), np.float64)

    def _require_kind(self, times: pd.Index) -> None:
        if not self.schema.clock.reads(times) or times.hasnans:
            raise WavetsError(
                f"The model was trained on a step of {self.schema.clock}, and cannot stream the "
                f"time {times[0]!r}."
            )

    def _next_time(self, track: Track) -> Any:
        clock = self.schema.clock
        if track.time is None:
            if self.schema.calendar or self.schema.times_steps:
                raise WavetsError(
                    "This model reads time stamps, so the first row of a series needs one."
                )
            return 0 if clock.unit == "numbers" else pd.Timestamp(0)
        return clock.after(track.time)
