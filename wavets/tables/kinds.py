"""Take any kind of table that a user holds, and give results back in that kind."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from wavets.errors import WavetsError

# A pandas, polars or Arrow table or column, or an array of one series, as [time] or [time, column].
Data: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])
# The key in `attrs` of a frame whose columns had no names, so that only their order tells them.
UNNAMED = "wavets_unnamed"
KEYS = ("unique_id", "ds")


def to_pandas(data: Data) -> pd.DataFrame:
    """The data as a pandas frame, which is `data` itself if it is one."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return _unnamed(data.to_frame()) if data.name in (None, "") else data.to_frame()
    if (foreign := _foreign(data)) is not None:
        return to_pandas(
            (foreign.collect() if hasattr(foreign, "collect") else foreign).to_pandas()
        )
    if not isinstance(data, list | tuple) and not hasattr(data, "__array__"):
        raise WavetsError(
            f"Expected a pandas DataFrame, a polars or Arrow table, or an array, not "
            f"{type(data).__name__}. Use wavets.read_table for a file."
        )
    try:
        values = np.ma.filled(np.asanyarray(data, float), np.nan)
    except (ValueError, TypeError) as error:
        raise WavetsError(f"An array must hold the numbers of one series: {error}") from None
    if values.ndim not in (1, 2):
        raise WavetsError(
            f"An array is one series, as [time] or [time, column], not {values.shape}. For several "
            "series, pass a table with a column unique_id."
        )
    return _unnamed(pd.DataFrame(values))


def keeps_kind(function: Function) -> Function:
    """Make a function, or a method, answer in the kind of table that is its first argument."""
    names = list(inspect.signature(function).parameters)
    place = 1 if names[0] == "self" else 0

    @functools.wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        given = arguments[place] if len(arguments) > place else named.get(names[place])
        foreign = _foreign(given)
        if foreign is None:
            return function(*arguments, **named)
        foreign = foreign.collect() if hasattr(foreign, "collect") else foreign
        if len(arguments) > place:
            arguments = (*arguments[:place], foreign.to_pandas(), *arguments[place + 1 :])
        else:
            named[names[place]] = foreign.to_pandas()
        return _like(function(*arguments, **named), foreign)

    return cast(Function, wrapped)


def _foreign(data: Data) -> Any:
    """A narwhals view of a table or a column that is not pandas' own; or else None."""
    if data is None or isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return None
    import narwhals

    view = narwhals.from_native(data, pass_through=True, allow_series=True)
    kinds = (narwhals.DataFrame, narwhals.LazyFrame, narwhals.Series)
    return view if isinstance(view, kinds) else None


def _like(result: pd.DataFrame, given: Any) -> Any:
    """Its ids and times keep the types of the user's own, so that the two tables join."""
    import narwhals
    import pyarrow

    # Only pandas has an index, or columns that are not named by text.
    plain = result.reset_index(drop=result.index.name is None).rename(columns=str)
    table = pyarrow.Table.from_pandas(plain, preserve_index=False).replace_schema_metadata()
    own = narwhals.from_arrow(table, backend=given.implementation)
    types = dict(given.schema) if isinstance(given, narwhals.DataFrame) else {}
    for name in set(KEYS) & set(types) & set(own.columns):
        is_time = types[name].is_temporal() and own.schema[name].is_temporal()
        if is_time or (name == KEYS[0] and types[name] != narwhals.Enum):
            own = own.with_columns(narwhals.col(name).cast(types[name]))
    return own.to_native()


def _unnamed(frame: pd.DataFrame) -> pd.DataFrame:
    count = frame.shape[1]
    frame = frame.set_axis(["y"] if count == 1 else [f"y{i}" for i in range(count)], axis=1)
    frame.attrs[UNNAMED] = list(frame.columns)
    return frame
