"""The stream of a forecast with covariates. Its state is each series' last rows.

The effects are solved from a window of rows, robustly, so no running sums could stand for it. What
is held between refits is made again from those rows, and is not saved.
"""

import contextlib
import dataclasses
import heapq
import numbers
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wavets.api.tasks import task_as
from wavets.core import storage
from wavets.detect.anomalies import AnomalyStreamHandler
from wavets.errors import DataWarning, WavetsError
from wavets.forecast.covariates.effects import REACH
from wavets.forecast.covariates.roles import warn_of_unread
from wavets.forecast.covariates.streaming import Continuing, Refit, Remembering
from wavets.forecast.covariates.windows import MOST_UNLEARNED_ROWS, READ_ROWS
from wavets.forecast.streaming import STREAM_REMEDY, ForecastStreamHandler
from wavets.forecast.task import Forecasting
from wavets.streams.stream import Stream
from wavets.streams.tracks import from_json, to_json
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TIME, as_frame, categories_of
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.schema import Schema
from wavets.tables.tidy import Tidy
from wavets.tasks.fitted import Fitted

# The column whose first value counts the rows that a series has had before those kept.
DROPPED = "wavets_dropped"
Rows = dict[Any, pd.DataFrame]  # by id


class WindowedStream(Stream):
    """Each update is a forecast, or a search for anomalies, from the rows kept."""

    def __init__(
        self, model: Fitted, fingerprint: str, resume: str | Path | None, **options: Any
    ) -> None:
        self._model, self._fingerprint = model, fingerprint
        self._task = task_as(Forecasting, model, "stream")
        self._handler = self._task.stream_handler(model, **options)
        self._tracks = {}
        self._rows: dict[Any, pd.DataFrame] = {}
        self._held: dict[Any, Any] = {}
        if resume is not None:
            self._resume(resume)

    @keeps_kind
    def update(self, data: Data, future: Data = None) -> Data:
        """See `Stream.update`."""
        if isinstance(data, numbers.Real | Mapping):
            raise WavetsError("update takes a frame. For one value or one row, use push.")
        new = dict(iter(self._by_series(as_frame(data))))
        rows = {id: self._joined(id, own) for id, own in new.items()}
        counts = {id: len(own) for id, own in new.items()}
        held = {id: self._held[id] for id in new if self._follows_on(id, new[id])}
        model, result = self._model, None
        if len(held) == len(new) and isinstance(self._handler, ForecastStreamHandler):
            last = {id: own.iloc[-REACH - counts[id] :] for id, own in rows.items()}
            moved = dict(held)
            # Any complaint may be of the last rows alone, so all of them decide.
            with (
                contextlib.suppress(Refit, WavetsError, DataWarning),
                warnings.catch_warnings(action="error", category=DataWarning),
            ):
                result, held = (
                    self._forecast(Continuing(model, moved, counts, False), rows, last, future),
                    moved,
                )
        if result is None:
            model = self._model_for(rows)
            held = held if model.schema == self._model.schema else {}
            if isinstance(self._handler, AnomalyStreamHandler):
                history = pd.concat(rows.values(), ignore_index=True)
                result = self._handler.among_last(Remembering(model, held), history, counts, future)
                result = _renumbered(result, rows, rows)
            else:
                result = self._forecast(Continuing(model, held, counts, True), rows, rows, future)
        if model.schema != self._model.schema:
            self._held = {}
        self._model = model
        for id, own in rows.items():
            # Whole steps of the schedule are dropped, so the effects are learned at the same rows.
            spare = max(len(own) - READ_ROWS, 0) // MOST_UNLEARNED_ROWS * MOST_UNLEARNED_ROWS
            self._rows[id], self._held[id] = own, held.get(id)
            if spare:
                self._rows[id] = own.iloc[spare:].assign(**{DROPPED: own[DROPPED].iloc[0] + spare})
                self._held[id] = None
        return result

    def push(
        self,
        values: float | Mapping[str, Any],
        time: Any = None,
        id: Any = SINGLE_SERIES_ID,
        *,
        future: Data = None,
    ) -> dict[Any, Any]:
        """See `Stream.push`."""
        row = values if isinstance(values, Mapping) else {self._model.schema.targets[0]: values}
        row = {name: np.nan if value is None else value for name, value in row.items()}
        return self._push_as_frame(row, time, id, future)

    def forget(self, id: Any) -> None:
        """See `Stream.forget`."""
        if self._rows.pop(id, None) is None:
            raise WavetsError(f"The stream has no series {id!r}.")
        self._held.pop(id, None)

    def save(self, path: str | Path) -> None:
        """See `Stream.save`."""
        rows = pd.concat(self._rows.values()) if self._rows else pd.DataFrame()
        is_number = [rows[name].dtype.kind in "biuf" for name in rows]
        manifest = {
            "model": self._fingerprint,
            "schema": dataclasses.asdict(self._model.schema),
            "window": {
                name: None if is_plain else [_to_json(cell) for cell in rows[name]]
                for name, is_plain in zip(rows, is_number, strict=True)
            },
        }
        arrays = {str(place): _as_array(rows.iloc[:, place]) for place in np.flatnonzero(is_number)}
        storage.write_archive(Path(path).expanduser(), "stream", manifest, {"window": arrays})

    def _forecast(
        self, forecaster: Continuing, rows: Rows, read: Rows, future: Data
    ) -> pd.DataFrame:
        handler, history = self._handler, pd.concat(read.values(), ignore_index=True)
        assert isinstance(handler, ForecastStreamHandler)
        warn_of_unread(forecaster.schema, future, STREAM_REMEDY)
        result = forecaster.forecast(history, handler.horizon, handler.level, future)
        return _renumbered(result, rows, read)

    def _follows_on(self, id: Any, new: pd.DataFrame) -> bool:
        """Whether what is held of a series still holds: no row merges, and no clock is put on."""
        if self._held.get(id) is None or not self._has_only_old_categories(new):
            return False
        if TIME not in new:
            return True
        times = [self._rows[id][TIME].iloc[-1], *new[TIME]]
        offsets = {time.utcoffset() for time in times if isinstance(time, pd.Timestamp)}
        return len(set(times)) == len(times) and len(offsets) < 2

    def _has_only_old_categories(self, new: pd.DataFrame) -> bool:
        categories = self._model.schema.categories.items()
        return all(set(new[name].dropna()) <= set(old) for name, old in categories if name in new)

    def _resume(self, path: str | Path) -> None:
        manifest, arrays = storage.read_archive(path, "stream")
        with storage.understanding(path, "stream"):
            if manifest["model"] != self._fingerprint or "window" not in manifest:
                raise WavetsError(f"{path} is the stream of another model.")
            self._model = self._model.replaced(schema=Schema.from_dict(manifest["schema"]))
            columns = {
                name: arrays["window"][str(place)] if cells is None else list(map(from_json, cells))
                for place, (name, cells) in enumerate(manifest["window"].items())
            }
            self._rows = dict(iter(pd.DataFrame(columns).groupby(ID))) if columns else {}

    def _by_series(self, frame: pd.DataFrame) -> Any:
        """The new rows of each series, with the model's columns. Untimed ones follow on."""
        schema = self._model.schema
        is_timed = schema.time is not None and (schema.time in frame or TIME in frame)
        tidy = Tidy.of(frame, schema if is_timed else schema.untimed())
        rows = tidy.frame.iloc[tidy.order][schema.needed_columns()]
        rows = rows.assign(**{ID: tidy.ids[tidy.series]})
        if is_timed:
            return rows.assign(**{TIME: tidy.times}).groupby(ID, observed=True)
        if schema.time is None:
            return rows.groupby(ID, observed=True)
        return [(id, self._following(id, own)) for id, own in rows.groupby(ID, observed=True)]

    def _following(self, id: Any, rows: pd.DataFrame) -> pd.DataFrame:
        if id not in self._rows:
            raise WavetsError(f"The first rows of series {id!r} need their times.")
        last = pd.Index(self._rows[id][TIME].iloc[-1:]).repeat(len(rows))
        times = self._model.schema.clock.shift(last, np.arange(1, len(rows) + 1))
        return rows.assign(**{TIME: times})

    def _joined(self, id: Any, new: pd.DataFrame) -> pd.DataFrame:
        if id not in self._rows:
            return new.assign(**{DROPPED: 0})
        old, schema = self._rows[id], self._model.schema
        if TIME in new:
            last, time = old[TIME].iloc[-1], new[TIME].iloc[0]
            merges = (
                schema.resolution is not None
                or schema.variable
                or schema.repeats in ("mean", "sum")
            )
            try:
                is_in_order = time > last or (merges and time == last)
            except TypeError:
                raise WavetsError(
                    f"The time {time!r} of series {id!r} is not of the kind of its last, {last!r}."
                ) from None
            if not is_in_order:
                raise WavetsError(
                    f"Series {id!r} has reached {last}, so its next time cannot be {time}."
                )
        return pd.concat([old, new.assign(**{DROPPED: 0})], ignore_index=True)

    def _model_for(self, rows: dict[Any, pd.DataFrame]) -> Fitted:
        """An open model goes by the clock and the categories of these series and the longest."""
        model = self._model
        if not model.was_open:
            return model
        longest = heapq.nlargest(1, self._rows.items(), key=lambda item: len(item[1]))
        history = pd.concat((dict(longest) | rows).values(), ignore_index=True)
        schema = self._task.schema_for(model, history, model.schema)
        categories = {
            name: categories_of(history[name]) or old for name, old in schema.categories.items()
        }
        return self._task.bound(model, dataclasses.replace(schema, categories=categories))


def _renumbered(result: pd.DataFrame, rows: Rows, read: Rows) -> pd.DataFrame:
    """Rows without times were numbered from the first that was `read`."""
    if TIME in next(iter(rows.values())):
        return result
    skipped = {id: own[DROPPED].iloc[0] + len(own) - len(read[id]) for id, own in rows.items()}
    return result.assign(**{TIME: result[TIME] + result[ID].map(skipped).astype(int)})


def _as_array(column: pd.Series) -> np.ndarray:
    """Whole numbers stay whole, since they may be ids or times."""
    return column.to_numpy(float, na_value=np.nan) if column.hasnans else np.array(column.tolist())


def _to_json(cell: Any) -> Any:
    return None if pd.isna(cell) else to_json(cell)
