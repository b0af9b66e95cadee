"""Which column of a frame plays which role."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from wavets.errors import WavetsError, listing, unknown

ID, TIME, TARGET = "unique_id", "ds", "y"
# Lower-case names that are taken for a role when the config names no column for it.
ID_NAMES = (ID, "id", "series", "series_id", "item_id")
TIME_NAMES = (TIME, "timestamp", "datetime", "date", "time", "month", "t")


@dataclasses.dataclass(frozen=True)
class Schema:
    """The columns that a model was trained on, by the user's own names."""

    id: str | None
    time: str | None
    targets: tuple[str, ...]

    @classmethod
    def infer(
        cls,
        frame: pd.DataFrame,
        id: str | None = None,
        time: str | None = None,
        target: str | Sequence[str] | None = None,
        group: str | None = None,
    ) -> "Schema":
        id, time = find_column(frame, id, ID_NAMES), find_column(frame, time, TIME_NAMES)
        if target is None:
            targets: tuple[str, ...] = (_only_target(frame, others=(id, time, group)),)
        else:
            targets = tuple(map(str, target)) if isinstance(target, list | tuple) else (str(target),)
        if not targets or len({id, time, *targets} - {None}) < len(targets) + bool(id) + bool(time):
            raise WavetsError(
                f"data.target is {target!r}, but it must name at least one column, "
                "each once, and neither the id nor the time."
            )
        return cls(id, time, targets)


def as_frame(data: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A frame with text column names, and with any time stamps or ids of its index as columns."""
    if isinstance(data, pd.Series):
        data = data.to_frame(TARGET if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise WavetsError(
            f"Expected a pandas DataFrame, not {type(data).__name__}. "
            "Use wavets.read_table for a file, or pd.DataFrame({'y': values}) for an array."
        )
    if isinstance(data.index, pd.DatetimeIndex | pd.PeriodIndex) and TIME not in data:
        data = data.rename_axis(data.index.name or TIME)
    named = [name for name in data.index.names if name is not None and name not in data]
    frame = (data.reset_index(named) if named else data).reset_index(drop=True).rename(columns=str)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise WavetsError(f"More than one column is called {listing(repeated)}.")
    if frame.empty:
        raise WavetsError("The data has no rows.")
    return frame


def find_column(frame: pd.DataFrame, name: str | None, usual: Sequence[str]) -> str | None:
    """The column called `name`, which `read_table` may have renamed, or one with a usual name."""
    if name is not None:
        if name not in frame and usual[0] not in frame:
            raise unknown("column", name, list(frame.columns))
        return name if name in frame else usual[0]
    by_lower_name = {column.strip().lower(): column for column in frame.columns}
    return next((by_lower_name[name] for name in usual if name in by_lower_name), None)


def _only_target(frame: pd.DataFrame, others: Sequence[str | None]) -> str:
    values = [column for column in frame.columns if column not in others]
    numeric = [column for column in values if pd.api.types.is_numeric_dtype(frame[column])]
    if TARGET in values:
        return TARGET
    if len(numeric) == 1 or len(values) == 1:
        return (numeric or values)[0]
    if not numeric:
        raise WavetsError(f"No column has numbers to forecast. Found {listing(frame.columns)}.")
    raise WavetsError(f"Set data.target to the column to forecast: one of {listing(numeric)}.")
