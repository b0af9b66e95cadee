"""The stream that users hold."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wavets.core import storage
from wavets.errors import WavetsError
from wavets.tables.frames import ID, SINGLE_SERIES_ID, TIME, as_frame
from wavets.tables.kinds import Data, keeps_kind
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tasks.streaming import StreamHandler

Entries = dict[str, Any]  # of a file's manifest, or its arrays


class StreamState(abc.ABC):
    """What a stream keeps of its series. An update that fails must leave it as it was."""

    def __init__(self, handler: StreamHandler) -> None:
        self.handler, self.model = handler, handler.model

    @property
    def schema(self) -> Schema:
        return self.model.schema

    @abc.abstractmethod
    def update(self, frame: pd.DataFrame, future: Data) -> tuple["StreamState", pd.DataFrame]:
        """The state to go on with, and the result."""

    def push(self, row: dict[str, Any], time: Any, id: Any) -> dict[Any, Any] | None:
        """The result for one row, if there is a quicker way to it than through a frame."""
        return None

    def alarms(self) -> dict[Any, Any]:
        """What the handler keeps of each series' outputs."""
        return {}

    @abc.abstractmethod
    def forget(self, id: Any) -> bool:
        """Whether it had that series."""

    @abc.abstractmethod
    def stored(self) -> tuple[Entries, Entries]:
        """The manifest and the arrays of its file."""

    @abc.abstractmethod
    def restore(self, manifest: Entries, arrays: Entries) -> None:
        """The inverse of `stored`."""


class Stream:
    """What `stream` returns. It gives what the model would give for all the data so far.

    An update that fails leaves every series as it was.
    """

    def __init__(self, state: StreamState, fingerprint: str, options: Entries) -> None:
        self._state, self._fingerprint = state, fingerprint
        self._options = {name: np.asarray(x).tolist() for name, x in options.items()}

    @property
    def regimes(self) -> dict[Any, Any]:
        """Each series' class by the model's alarm rule, or None until it has settled on one."""
        return self._state.handler.regimes(self._state.alarms())

    @keeps_kind
    def update(self, data: Data, future: Data = None) -> Data:
        """Take in new rows.

        Args:
            data: rows of any series, which the result covers. Rows without times follow on one
                step apart.
            future: as for `Forecaster.forecast`.

        Returns:
            What `forecast`, `predict_proba` or `predict` would give for them. A stream of the task
            `segment` gives a row for each alarm: `unique_id, ds, start, score`. One of
            anomalies gives the rows of `Forecaster.anomalies`.

        Raises:
            WavetsError: if a column is missing, or a time goes backwards.

        Examples:
            >>> stream = model.stream(horizon=3)
            >>> stream.update(sales)["ds"].dt.month.tolist()
            [1, 2, 3]
        """
        if isinstance(data, numbers.Real | Mapping):
            raise WavetsError("update takes a frame. For one value or one row, use push.")
        self._state, result = self._state.update(as_frame(data), future)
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
            future: as for `Forecaster.forecast`.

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
        if not isinstance(values, Mapping):
            values = {self._state.schema.columns(*STEP_ROLES)[0]: values}
        row = {name: math.nan if value is None else value for name, value in values.items()}
        if future is None and (result := self._state.push(row, time, id)) is not None:
            return result
        row |= {ID: id} if time is None else {ID: id, TIME: time}
        result = self.update(pd.DataFrame([row]), future)
        return self._state.handler.row_of_frame(result)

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
        if not self._state.forget(id):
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
        manifest, arrays = self._state.stored()
        manifest = {
            "model": self._fingerprint,
            "options": self._options,
            "schema": dataclasses.asdict(self._state.schema),
        } | manifest
        storage.write_archive(Path(path).expanduser(), "stream", manifest, arrays)


def require_later(id: Any, last: Any, time: Any) -> None:
    try:
        is_later = time > last
    except TypeError:
        raise WavetsError(
            f"The time {time!r} of series {id!r} is not of the kind of its last, {last!r}."
        ) from None
    if not is_later:
        raise WavetsError(f"Series {id!r} has reached {last}, so its next time cannot be {time}.")


def to_json(value: Any) -> Any:
    """An id, a time or a cell."""
    if pd.isna(value):
        return None
    if isinstance(value, pd.Timestamp):
        zone = getattr(value.tz, "key", None) or getattr(value.tz, "zone", None)
        return {"stamp": value.isoformat(), "zone": zone}
    if isinstance(value, pd.Timedelta):
        return {"duration": value.isoformat()}
    return value.item() if isinstance(value, np.generic) else value


def from_json(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    if "duration" in value:
        return pd.Timedelta(value["duration"])
    stamp = pd.Timestamp(value["stamp"])
    return stamp.tz_convert(value["zone"]) if value["zone"] else stamp
