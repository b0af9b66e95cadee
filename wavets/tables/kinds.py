"""Take any kind of table that a user holds, and give results back in that kind."""

import dataclasses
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
ID_KEY, TIME_KEYS = "unique_id", ("ds", "cutoff", "start")


def to_pandas(data: Data) -> pd.DataFrame:
    """The data as a pandas frame, which is `data` itself if it is one."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return _unnamed(data.to_frame()) if data.name in (None, "") else data.to_frame()
    if (foreign := _foreign(data)) is not None:
        return to_pandas(foreign.to_pandas())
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
    signature = inspect.signature(function)
    first = next(name for name in signature.parameters if name != "self")
    place = list(signature.parameters).index(first)

    @functools.wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        foreign = _foreign(arguments[place] if len(arguments) > place else named.get(first))
        if foreign is None:
            return function(*arguments, **named)
        call = signature.bind(*arguments, **named)
        call.arguments[first] = foreign.to_pandas()
        return _like(function(*call.args, **call.kwargs), foreign)

    return cast(Function, wrapped)


def _foreign(data: Data) -> Any:
    """A narwhals view of a table or a column that is not pandas' own; or else None."""
    if data is None or dataclasses.is_dataclass(data):  # such as data that is tidy already
        return None
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray | list | tuple):
        return None
    import narwhals

    view = narwhals.from_native(data, pass_through=True, allow_series=True)
    if isinstance(view, narwhals.LazyFrame):
        return view.collect()
    return view if isinstance(view, narwhals.DataFrame | narwhals.Series) else None


def _like(result: pd.DataFrame, given: Any) -> Any:
    """Its ids and times keep the types of the user's own, so that the two tables join."""
    import narwhals
    import pyarrow

    # Only pandas has an index, or columns that are not named by text.
    plain = result.reset_index(drop=result.index.name is None).rename(columns=str)
    table = pyarrow.Table.from_pandas(plain, preserve_index=False).replace_schema_metadata()
    own = narwhals.from_arrow(table, backend=given.implementation)
    if not isinstance(given, narwhals.DataFrame):
        return own.to_native()
    sources = dict.fromkeys(TIME_KEYS, _time_column(given)) | {ID_KEY: _id_column(plain, given)}
    for name, source in sources.items():
        if source is None or name not in own.columns:
            continue
        kind, values = given.schema[source], plain[name]
        is_date = kind == narwhals.Date and own.schema[name] == narwhals.Datetime
        if name == ID_KEY or is_date or type(kind) is type(own.schema[name]):
            own = own.with_columns(narwhals.col(name).cast(kind))
        elif kind == narwhals.Time and values.dtype.kind == "m" and (values.dt.days == 0).all():
            times = (pd.Timestamp(0) + values).dt.time.tolist()
            clocks = narwhals.new_series(name, times, kind, backend=own.implementation)
            own = own.with_columns(clocks)
    return own.to_native()


def _time_column(given: Any) -> str | None:
    """`ds`, or else the first column of dates, or else the first of other times."""
    import narwhals

    temporal = [name for name, kind in given.schema.items() if kind.is_temporal()]
    dated = [name for name in temporal if given.schema[name] in (narwhals.Date, narwhals.Datetime)]
    if TIME_KEYS[0] in given.columns:
        return TIME_KEYS[0] if TIME_KEYS[0] in temporal else None
    # Of several kinds of date, a wrong one could cut the hours off.
    return (dated or temporal)[0] if temporal and len({*map(given.schema.get, dated)}) < 2 else None


def _id_column(result: pd.DataFrame, given: Any) -> str | None:
    """The column that holds the result's ids, whatever it is called. The fewest values win."""
    if ID_KEY not in result or ID_KEY in given.columns:
        return ID_KEY if ID_KEY in result else None
    ids = set(result[ID_KEY].unique())
    keys = [
        name for name, kind in given.schema.items() if not (kind.is_float() or kind.is_nested())
    ]
    values = {name: set(given[name].unique().to_list()) for name in keys}
    holders = [name for name in keys if ids and ids <= values[name]]
    return min(holders, key=lambda name: len(values[name]), default=None)


def _unnamed(frame: pd.DataFrame) -> pd.DataFrame:
    count = frame.shape[1]
    frame = frame.set_axis(["y"] if count == 1 else [f"y{i}" for i in range(count)], axis=1)
    frame.attrs[UNNAMED] = list(frame.columns)
    return frame
