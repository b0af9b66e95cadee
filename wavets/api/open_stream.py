"""The stream of an open model, which learns its columns and frequency as rows arrive."""

import dataclasses
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd

from wavets.api.tasks import task_as
from wavets.core import storage
from wavets.errors import WavetsError, warn
from wavets.forecast.covariates.roles import with_roles
from wavets.forecast.covariates.windowed import WindowedStream
from wavets.forecast.task import Forecasting
from wavets.streams.stream import Stream
from wavets.streams.tracks import from_json, require_model, to_json
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TARGET, TIME, as_frame
from wavets.tables.frequencies import mixed_frequencies
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy
from wavets.tasks.contract import Pretrainable, Streamable
from wavets.tasks.fitted import Fitted

# One row shows no frequency, and a week of them no closed day. So until a series has this many, all
# rows are kept, and are read again whenever they show another clock.
SETTLING_ROWS = 32


class OpenStream(Stream):
    """The first update fixes the columns. With covariates, a WindowedStream then takes over."""

    def __init__(
        self, model: Fitted, fingerprint: str, resume: str | Path | None, **options: Any
    ) -> None:
        self._open, self._options, self._fingerprint = model, options, fingerprint
        self._is_bound = False
        self._windowed: WindowedStream | None = None
        self._early: pd.DataFrame | None = None
        self._tracks = {}
        # Made now, so that bad options are refused now.
        self._handler = self._handler_for(Schema(targets=(TARGET,)))
        if resume is not None:
            self._resume(resume)

    @keeps_kind
    def update(self, data: Data, future: Data = None) -> Data:
        """See `Stream.update`."""
        if self._windowed is not None:
            return self._windowed.update(data, future)
        if self._is_settled or isinstance(data, Real | Mapping):
            return super().update(data, future)
        before = dict(vars(self))
        try:
            return self._settle(as_frame(data), future)
        except BaseException:
            vars(self).update(before)
            raise

    def push(
        self,
        values: float | Mapping[str, Any],
        time: Any = None,
        id: Any = SINGLE_SERIES_ID,
        *,
        future: Data = None,
    ) -> dict[Any, Any]:
        """See `Stream.push`."""
        if self._windowed is not None:
            return self._windowed.push(values, time, id, future=future)
        if self._is_settled:
            return super().push(values, time, id, future=future)
        if not isinstance(values, Mapping):
            values = {self._columns[0] if self._is_bound else TARGET: values}
        row = {name: float("nan") if value is None else value for name, value in values.items()}
        return self._push_as_frame(row, time, id, future)

    def forget(self, id: Any) -> None:
        """See `Stream.forget`."""
        if self._windowed is not None:
            self._windowed.forget(id)
            return
        super().forget(id)
        if self._early is not None:
            self._early = self._early[self._early[ID] != id]

    def save(self, path: str | Path) -> None:
        """See `Stream.save`."""
        if self._windowed is not None:
            self._windowed.save(path)
            return
        if not self._is_bound:
            raise WavetsError("The stream has had no rows, so there is nothing to save.")
        super().save(path)

    @property
    def _is_settled(self) -> bool:
        return self._is_bound and self._early is None

    def _settle(self, frame: pd.DataFrame, future: pd.DataFrame | None) -> pd.DataFrame:
        task, early = task_as(Pretrainable, self._open, "stream"), self._early
        if not self._is_bound:
            told = self._open
            if isinstance(task, Forecasting):
                told = with_roles(told, frame, future=future)
            schema = task.schema_for(told, frame)
            if schema.in_context:
                self._hand_over(schema)
                return self.update(frame, future)
            self._bind(schema)
        if self._schema.time is None:
            return super().update(frame, future)
        if self._schema.time in frame or TIME in frame:
            rows = self._schema.tidy(frame)
        else:  # these rows follow on at the frequency so far
            table, _ = self._read(frame)
            rows = pd.DataFrame(table.values, columns=self._columns).assign(
                **table.keys(slice(None))
            )
        rows = rows.assign(**{ID: rows.get(ID, SINGLE_SERIES_ID)})[[ID, TIME, *self._columns]]
        everything = rows if early is None else pd.concat([early, rows], ignore_index=True)
        if isinstance(task, Forecasting) and (
            mixed := mixed_frequencies(Tidy.of(everything, self._schema))
        ):
            message = f"{mixed}, and a stream has one. Open a stream for each frequency."
            if early is None:
                raise WavetsError(message)
            warn(message)  # a few rows may only seem so, and must not stop a stream that runs
        schema = (
            self._schema if early is None else task.schema_for(self._open, everything, self._schema)
        )
        if early is not None and schema != self._schema:
            self._bind(schema)
            if len(early):
                super().update(early)
        result = super().update(frame, future)
        is_enough = everything[ID].value_counts().max() >= SETTLING_ROWS
        self._early = None if is_enough else everything
        return result

    def _handler_for(self, schema: Schema) -> Any:
        model = task_as(Pretrainable, self._open, "stream").bound(self._open, schema)
        return task_as(Streamable, model, "stream").stream_handler(model, **self._options)

    def _hand_over(self, schema: Schema, resume: str | Path | None = None) -> None:
        model = task_as(Pretrainable, self._open, "stream").bound(self._open, schema)
        model = model.replaced(was_open=True)
        self._windowed = WindowedStream(model, self._fingerprint, resume, **self._options)

    def _bind(self, schema: Schema, resume: str | Path | None = None) -> None:
        super().__init__(self._handler_for(schema), self._fingerprint, resume)
        self._is_bound = True

    def _facts(self) -> dict[str, Any]:
        early = None
        if self._early is not None:
            early = {name: [to_json(cell) for cell in self._early[name]] for name in self._early}
        return {"schema": dataclasses.asdict(self._schema), "early": early}

    def _resume(self, path: str | Path) -> None:
        manifest = storage.read_stream_manifest(path)
        require_model(path, manifest.get("model"), self._fingerprint)
        with storage.understanding(path, "stream"):
            schema, early = Schema.from_dict(manifest["schema"]), manifest.get("early")
            if early is not None:
                self._early = pd.DataFrame(
                    {name: list(map(from_json, early[name])) for name in early}
                )
        if schema.in_context:
            self._hand_over(schema, path)
        else:
            self._bind(schema, path)
