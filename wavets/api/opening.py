"""Open a stream: anew or from its file, and for a model that has no columns yet."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from wavets.core import storage
from wavets.errors import WavetsError
from wavets.forecast.pretrained import pipeline
from wavets.forecast.task import Forecasting
from wavets.streams.stream import Entries, Stream, StreamState, from_json, to_json
from wavets.streams.tracks import Tracks
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TARGET, TIME
from wavets.tables.frequencies import mixed_frequencies, refuse_or_warn
from wavets.tables.kinds import Data
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy, wide_frame
from wavets.tasks.columns import open_roles
from wavets.tasks.contract import Pretrainable

# One row shows no frequency, and a week of them no closed day. So until a series has this many, all
# rows are kept, and are read again whenever they show another clock.
SETTLING_ROWS = 32
# A stream of anomalies has another state than one of forecasts, so its fingerprint ends in this.
ANOMALIES = "-anomalies"
Begin = Callable[[Any], StreamState]  # the state with no series, for a model with columns


def open_stream(
    model: Any, options: dict[str, Any], resume: str | Path | None, anomalies: bool
) -> Stream:
    """The arguments are as in `CausalModel.stream`. The `options` are saved with the stream."""
    fingerprint = model.fingerprint + (ANOMALIES if anomalies else "")
    if resume is not None:
        manifest, arrays = storage.read_archive(resume, "stream")
        fingerprint = str(manifest.get("model"))
        model = _with_weights(model, fingerprint.removesuffix(ANOMALIES))
        if not (model and (model.is_open or ("window" in manifest) == model.learns_in_context)):
            raise WavetsError(f"{resume} is the stream of another model.")
        if fingerprint.endswith(ANOMALIES) != bool(anomalies):
            raise WavetsError(f"{resume} was saved with anomalies={not anomalies}. Give that.")
        with storage.understanding(resume, "stream"):
            saved = manifest.get("options", {})
            options = {name: saved.get(name) if x is None else x for name, x in options.items()}

    def begin(own: Any) -> StreamState:
        return own._stream_state(**options, anomalies=anomalies or None)

    state = Settling(model, begin) if model.is_open else begin(model)
    if resume is not None:
        with storage.understanding(resume, "stream"):
            state.restore(manifest, arrays)
    return Stream(state, fingerprint, options)


def _with_weights(model: Any, fingerprint: str) -> Any:
    """`model`, if it has that fingerprint or is a shipped forecaster that once had. Else None."""
    own = model.fingerprint
    if own == fingerprint:
        return model
    if not model.is_open or not isinstance(model.task, Forecasting):
        return None
    from wavets import legacy  # today's streams need not wait for it

    first = legacy.with_first_weights(model)
    is_shipped = pipeline.with_shipped_weights(model).fingerprint == own
    return first if is_shipped and first.fingerprint == fingerprint else None


class Settling(StreamState):
    """An open model's first rows fix its columns, and show its clock. Then `inner` takes over."""

    def __init__(self, model: Any, begin: Begin) -> None:
        self.open, self.begin = model, begin
        self.task = model.task_as(Pretrainable, "stream")
        self.early: pd.DataFrame | None = None  # the rows so far, while the clock may change
        self._bind(Schema(targets=(TARGET,)))  # now, so that bad options are refused now
        self.has_columns = False

    def update(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        return copy.copy(self)._settle(frame, future)

    def forget(self, id: Any) -> bool:
        if self.early is not None:
            self.early = self.early[self.early[ID] != id]
        return self.inner.forget(id)

    def stored(self) -> tuple[Entries, Entries]:
        if not self.has_columns:
            raise WavetsError("The stream has had no rows, so there is nothing to save.")
        manifest, arrays = self.inner.stored()
        if self.early is not None:
            manifest["early"] = {name: list(map(to_json, self.early[name])) for name in self.early}
        return manifest, arrays

    def restore(self, manifest: Entries, arrays: Entries) -> None:
        self._bind(Schema.from_dict(manifest["schema"]))
        self.inner.restore(manifest, arrays)
        if (early := manifest.get("early")) is not None:
            self.early = pd.DataFrame({name: list(map(from_json, early[name])) for name in early})

    def _bind(self, schema: Schema) -> None:
        self.inner = self.begin(self.task.bound(self.open, schema).replaced(was_open=True))
        self.has_columns = True
        super().__init__(self.inner.handler)

    def _settle(self, frame: pd.DataFrame, future: Data) -> tuple[StreamState, pd.DataFrame]:
        forecasts, early = isinstance(self.task, Forecasting), self.early
        if not self.has_columns:
            told = self.open._with_roles(frame, None, None, future, None)
            self._bind(self.task.open_schema(told, open_roles(frame, told.config).sampled()))
        elif early is None:  # it was resumed, and had settled
            return self.inner.update(frame, future)
        if self.schema.time is None or not isinstance(self.inner, Tracks):
            return self.inner.update(frame, future)
        columns = self.inner.columns
        if self.schema.time in frame or TIME in frame:
            rows = wide_frame(frame, self.schema)
        else:  # these rows follow on at the frequency so far
            table, *_ = self.inner.read(frame)
            rows = pd.DataFrame(table.values, columns=columns).assign(**table.keys(slice(None)))
        rows = rows.assign(**{ID: rows.get(ID, SINGLE_SERIES_ID)})[[ID, TIME, *columns]]
        self.early = rows if early is None else pd.concat([early, rows], ignore_index=True)
        tidy = Tidy.of(self.early, self.schema)
        if forecasts and (mixed := mixed_frequencies(tidy)):
            message = f"{mixed}, and a stream has one."
            if early is None:
                raise WavetsError(f"{message} Open a stream for each frequency.")
            refuse_or_warn(message, Tidy.of(rows, self.schema), running=set(early[ID]))
        if early is not None and (schema := self.task.reclocked(self.schema, tidy)) != self.schema:
            self._bind(schema)
            if len(early):
                self.inner.update(early, None)
        _, result = self.inner.update(frame, future)
        is_settled = self.early[ID].value_counts().max() >= SETTLING_ROWS
        return self.inner if is_settled else self, result
