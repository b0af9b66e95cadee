"""A user's table as a plain frame, and how to find and read its columns."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int
from pandas.api.types import is_extension_array_dtype, is_list_like

from wavets.errors import WavetsError, listing, unknown
from wavets.tables.dates import looks_like_time, parse_times
from wavets.tables.kinds import Data, keeps_kind, to_pandas

ID, TIME, TARGET, LABEL, SPLIT = "unique_id", "ds", "y", "label", "split"
SINGLE_SERIES_ID = "series"
# Lower-case names that are taken for a role when the config names no column for it.
ID_NAMES = (
    *(ID, "id", "series", "series_id", "item_id", "patient_id", "patient"),
    *("record_id", "recordid", "stay_id", "subject_id", "sensor_id"),
)
TIME_NAMES = (
    *(TIME, "timestamp", "datetime", "date_time", "date", "time", "charttime"),
    *("period", "quarter", "month", "year", "t"),
)
VARIABLE_NAMES = ("variable", "parameter", "feature", "metric")
VALUE_NAMES = ("value", "valuenum")
# The key in `attrs` of a frame whose rows no longer stand where they did in the user's file.
REORDERED = "wavets_reordered"


def as_frame(data: Data) -> pd.DataFrame:
    """A frame with text column names, and with any time stamps or ids of its index as columns."""
    frame = _with_index_as_columns(to_pandas(data))
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise WavetsError(f"More than one column is called {listing(repeated)}.")
    if frame.empty:
        raise WavetsError("The data has no rows.")
    # Pandas makes no DatetimeIndex of Arrow's dates, and takes Arrow's NaN for a value.
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
            import pyarrow

            frame[name] = pyarrow.array(frame[name]).to_pandas(date_as_object=False).array
        elif dtype.kind == "f" and is_extension_array_dtype(dtype):
            frame[name] = frame[name].to_numpy(np.float64, na_value=np.nan)
    return frame


def _with_index_as_columns(data: pd.DataFrame) -> pd.DataFrame:
    """A level without a name is the time if it holds times. The outer ones are then the id."""
    index = data.index
    named = [name for name in index.names if name is not None and name not in data]
    frame = (data.reset_index(named) if named else data).reset_index(drop=True).rename(columns=str)
    if None not in index.names:
        return frame
    levels = [index.get_level_values(place) for place in range(index.nlevels)]
    dated = [level for level in levels if _holds_times(level)]
    inner = dated[-1] if dated else levels[-1]
    outer = [level for level in levels if level is not inner]
    # Row numbers, or keys under which dated rows were joined, do not outrank a column of times.
    is_time = bool(dated) and (inner is levels[-1] or not find_column(frame, None, TIME_NAMES))
    if inner.name is None and TIME not in frame and is_time:
        frame.insert(0, TIME, inner)
    elif inner.name is None and dated:
        outer = levels[:-1]
    outer = [level for level in outer if plain_name(str(level.name)) not in VARIABLE_NAMES]
    if outer and find_id(frame, None) is None:
        frame.insert(0, ID, joined_ids(pd.DataFrame(dict(enumerate(outer)))))
    return frame


def _holds_times(level: pd.Index) -> bool:
    if isinstance(level, pd.PeriodIndex) or level.dtype.kind in "mM":
        return True
    return level.dtype.kind == "O" and all(looks_like_time(str(cell)) for cell in level[:20])


def joined_ids(labels: pd.DataFrame) -> pd.Series:
    """`East/Bland` from `East` and `Bland`. Empty labels are left out, unless two ids then meet."""
    if labels.shape[1] == 1:
        return labels.iloc[:, 0]
    distinct = labels.drop_duplicates()
    rows = distinct.astype(object).where(distinct.notna(), "").astype(str).to_numpy().tolist()
    ids = ["/".join(filter(None, row)) for row in rows]
    if len(set(ids)) < len(ids):
        ids = ["/".join(cell.replace("/", "\\/") for cell in row) for row in rows]
    return pd.Series(np.array(ids, object)[row_codes(labels)], labels.index)


def row_codes(frame: pd.DataFrame) -> Int[np.ndarray, " rows"]:
    """A number for each distinct row, in the order in which they first come."""
    codes = np.zeros(len(frame), np.int64)
    for _, column in frame.items():
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def as_list(option: Any) -> list:
    """An option that may be None or False, one value or several."""
    if option is None or option is False:
        return []
    return list(option) if is_list_like(option) else [option]


def own_columns(frame: pd.DataFrame) -> list[str]:
    """For a message: without the keys, whose names may be ours."""
    return [name for name in frame.columns if name not in (ID, TIME)]


def where(frame: pd.DataFrame, row: int) -> str:
    """For a message: the row with this label, by its number if that is still the user's own."""
    if not frame.attrs.get(REORDERED) or TIME not in frame:
        return f"data row {row + 1}"
    series = f" of series {listing([frame[ID][row]])}" if ID in frame else ""
    return f"the row at {frame[TIME][row]}{series}"


def plain_name(name: str) -> str:
    """A column's name without its letter case and spacing.

    >>> plain_name(" Patient ID ")
    'patient_id'
    """
    return "_".join(name.lower().replace("_", " ").split())


def match_column(frame: pd.DataFrame, name: str) -> str | None:
    """The column called `name`, or else the only one that differs just in case and spacing."""
    return name if name in frame else by_plain_name(frame.columns.tolist()).get(plain_name(name))


def by_plain_name(names: Sequence[str]) -> dict[str, str | None]:
    """None where two names are alike."""
    found: dict[str, str | None] = {}
    for name in names:
        plain = plain_name(name)
        found[plain] = None if plain in found else name
    return found


def require_column(frame: pd.DataFrame, name: str, setting: str) -> str:
    if (column := match_column(frame, name)) is None:
        raise unknown(f"column for {setting}:", name, own_columns(frame))
    return column


def find_column(
    frame: pd.DataFrame, name: str | Sequence[str] | None, usual: Sequence[str]
) -> str | None:
    """The column called `name`, which `read_table` may have renamed, or one with a usual name."""
    if isinstance(name, list | tuple):
        if len(name) != 1 and usual[0] not in frame:
            raise WavetsError(
                f"Only a file's {usual[0]} can be several columns, such as {listing(name)}. "
                f"In a frame, join them into one column called {usual[0]}."
            )
        name = name[0] if len(name) == 1 else usual[0]
    if name is not None:
        if usual[0] in frame and match_column(frame, str(name)) is None:
            return usual[0]
        return require_column(frame, str(name), usual[0])
    # A capital T is more often a temperature than a time.
    alike = by_plain_name(frame.columns.tolist())
    found = (name if name in frame else alike.get(plain_name(name)) for name in usual)
    return next((column for column in found if column and column != "T"), None)


def find_id(frame: pd.DataFrame, name: str | Sequence[str] | None) -> str | None:
    """Like `find_column`, but an `id` that differs in every row only numbers the rows."""
    found = find_column(frame, name, ID_NAMES)
    may_number_rows = name is None and found not in (None, ID) and len(frame) > 1
    return None if may_number_rows and frame[found].is_unique else found


def respell_ids(ids: pd.Series, known: pd.Index) -> pd.Series:
    """Ids as `known` has them, since one table may hold 7 where another holds "7" or "007"."""
    by_text, by_number = {_spelling(id): id for id in known}, collections.defaultdict(list)
    for text in filter(str.isdecimal, by_text):
        by_number[int(text)].append(by_text[text])

    def respell(id: object) -> object:
        alike = by_number[int(text)] if (text := _spelling(id)).isdecimal() else []
        is_one_a_number = len(alike) == 1 and isinstance(id, str) != isinstance(alike[0], str)
        return by_text.get(text, alike[0] if is_one_a_number else id)

    return ids.astype(object).map({id: respell(id) for id in ids.dropna().unique()})


def require_ids(ids: pd.Series) -> None:
    if ids.isna().any():
        raise WavetsError(f"Column {ids.name!r} has no id in data row {ids.isna().idxmax() + 1}.")


def series_keys(frame: pd.DataFrame, id: str | None, time: str | None) -> pd.DataFrame:
    """`unique_id` and `ds` of each row, sorted, with the frame's index, which numbers its rows."""
    ids = frame[id] if id else pd.Series(SINGLE_SERIES_ID, frame.index, object)
    require_ids(ids)
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    times = parse_times(frame[time]) if time else ids.groupby(ids).cumcount()
    if times.isna().any():
        # A series without events has one row, for its label and static values, and needs no time.
        undated = times.isna() & (ids.duplicated(keep=False) | times.isna().all())
        if undated.any():
            row = undated.idxmax()
            raise WavetsError(f"Series {listing([ids[row]])} has no time in data row {row + 1}.")
        times = times.fillna(times.min())
    keys = pd.DataFrame({ID: ids, TIME: times})
    return keys.sort_values([ID, TIME] if id else TIME, kind="stable")


@keeps_kind
def join_static(frame: Data, static: Data, id: str | None = None) -> Data:
    """Add the labels and static values of a second table.

    Args:
        frame: the series.
        static: a table with a row for each series.
        id: the column that names the series in both, unless it has a usual name or is the only
            one that they share.

    Returns:
        `frame` with the other columns. A series that only `static` has is kept, as one row without
        a time.

    Raises:
        WavetsError: if the tables share no id, share another column, or `static` repeats an id.

    Examples:
        >>> shops = pd.DataFrame({"unique_id": ["north"], "staff": [12]})
        >>> wavets.join_static(sales.assign(unique_id="north"), shops).shape
        (36, 4)
    """
    frame, static = as_frame(frame), as_frame(static)
    left, right = find_column(frame, id, ID_NAMES), find_column(static, id, ID_NAMES)
    if left is None or right is None:
        shared = [name for name in frame if name != TIME and match_column(static, name)]
        if len(shared) != 1:
            raise WavetsError(
                "Both tables need a column of series ids. Name it with the argument id=, or in a "
                "command with data.id."
            )
        left, right = shared[0], match_column(static, shared[0])
    static = static.rename(columns={right: left})
    if static.attrs.get("time") == []:  # read_table numbered its rows
        static = static.drop(columns=TIME)
    if frame[left].dtype != static[left].dtype:
        frame, static = frame.astype({left: str}), static.astype({left: str})
    if (repeated := static[left][static[left].duplicated()]).size:
        raise WavetsError(
            f"The static table has more than one row for {listing(repeated.unique())}."
        )
    if shared := sorted(set(frame.columns) & set(static.columns) - {left}):
        raise WavetsError(f"Both tables have a column {listing(shared)}. Drop one of them.")
    if not static[left].isin(frame[left]).any():
        raise WavetsError(
            f"The tables share no id: {listing(frame[left].unique(), 3)} "
            f"against {listing(static[left], 3)}."
        )
    joined = frame.merge(static, on=left, how="outer")
    joined.attrs = frame.attrs | {REORDERED: True}
    return joined


def numbers_in(
    column: pd.Series, frame: pd.DataFrame | None = None
) -> Float64[np.ndarray, " rows"]:
    """An error names the row of `frame`, the user's table, that the column's index gives."""
    if column.dtype.kind in "mMc":
        raise WavetsError(f"Column {column.name!r} holds {column.dtype} values, not real numbers.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    for place in np.flatnonzero(~np.isfinite(numbers) & column.notna().to_numpy())[:1]:
        row = where(column.to_frame() if frame is None else frame, column.index[place])
        if np.isinf(numbers[place]):
            raise WavetsError(
                f"Column {column.name!r} has an infinite value in {row}. Correct it, or leave it "
                "empty to mark it missing."
            )
        raise WavetsError(
            f"Column {column.name!r} must hold numbers, but {row} has the text "
            f"{column.iloc[place]!r}. If that marks a missing value, add it to data.na_values."
        )
    return numbers


def category_codes(column: pd.Series, categories: Sequence[object]) -> np.ndarray:
    """Each value's place among `categories`: -1 if it is missing, and -2 if it is another."""
    codes, values = pd.factorize(column)
    places = {_spelling(category): place for place, category in enumerate(categories)}
    return np.array([*(places.get(_spelling(value), -2) for value in values), -1])[codes]


def categories_of(column: pd.Series) -> tuple:
    """The distinct values, sorted, as plain Python values. 1.0 and 1 are the same."""
    values = {plain_value(value) for value in column.dropna().unique()}
    return tuple(sorted(values, key=lambda value: (isinstance(value, str), value)))


def plain_value(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float) else str(value)


def _spelling(value: object) -> str:
    plain = plain_value(value)
    return str(int(plain) if isinstance(plain, bool) else plain)
