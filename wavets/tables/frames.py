"""Bring a user's DataFrame to one shape: a row a time, with a column a variable."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, listing, unknown, warn
from wavets.tables.dates import parse_times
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


def as_frame(data: Data) -> pd.DataFrame:
    """A frame with text column names, and with any time stamps or ids of its index as columns."""
    data = to_pandas(data)
    is_timed = isinstance(data.index, pd.PeriodIndex) or data.index.dtype.kind == "M"
    if is_timed and TIME not in data:
        data = data.rename_axis(data.index.name or TIME)
    named = [name for name in data.index.names if name is not None and name not in data]
    frame = (data.reset_index(named) if named else data).reset_index(drop=True).rename(columns=str)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise WavetsError(f"More than one column is called {listing(repeated)}.")
    if frame.empty:
        raise WavetsError("The data has no rows.")
    return _with_numpy_times(frame)


def _with_numpy_times(frame: pd.DataFrame) -> pd.DataFrame:
    """Pandas makes no DatetimeIndex of the dates and time stamps that Arrow holds."""
    for name, dtype in frame.dtypes.items():
        if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "mM":
            import pyarrow

            frame[name] = pyarrow.array(frame[name]).to_pandas(date_as_object=False).array
    return frame


def plain_name(name: str) -> str:
    """A column's name without its letter case and spacing.

    >>> plain_name(" Patient ID ")
    'patient_id'
    """
    return "_".join(name.lower().replace("_", " ").split())


def match_column(frame: pd.DataFrame, name: str) -> str | None:
    """The column called `name`, or else the only one that differs just in case and spacing."""
    return name if name in frame else _by_plain_name(frame).get(plain_name(name))


def _by_plain_name(frame: pd.DataFrame) -> dict[str, str | None]:
    """None where two columns are alike."""
    columns: dict[str, str | None] = {}
    for column in frame.columns.tolist():
        plain = plain_name(column)
        columns[plain] = None if plain in columns else column
    return columns


def require_column(frame: pd.DataFrame, name: str, setting: str) -> str:
    if (column := match_column(frame, name)) is None:
        raise unknown(f"column for {setting}:", name, list(frame.columns))
    return column


def find_column(frame: pd.DataFrame, name: str | None, usual: Sequence[str]) -> str | None:
    """The column called `name`, which `read_table` may have renamed, or one with a usual name."""
    if name is not None:
        if usual[0] in frame and match_column(frame, name) is None:
            return usual[0]
        return require_column(frame, name, usual[0])
    # A capital T is more often a temperature than a time.
    alike = _by_plain_name(frame)
    found = (name if name in frame else alike.get(plain_name(name)) for name in usual)
    return next((column for column in found if column and column != "T"), None)


def find_id(frame: pd.DataFrame, name: str | None) -> str | None:
    """Like `find_column`, but an `id` that differs in every row only numbers the rows."""
    found = find_column(frame, name, ID_NAMES)
    return (
        None
        if name is None and found not in (None, ID) and len(frame) > 1 and frame[found].is_unique
        else found
    )


def respell_ids(ids: pd.Series, known: pd.Index) -> pd.Series:
    """Ids as `known` has them, since one table may hold 7 where another holds "7" or "007"."""
    by_text = {_spelling(id): id for id in known}
    by_number: dict[str, list] = {}
    for text, id in by_text.items():
        by_number.setdefault(_unpadded(text), []).append(id)

    def respell(id: object) -> object:
        text = _spelling(id)
        if text in by_text:
            return by_text[text]
        alike = by_number.get(_unpadded(text), [])
        is_one_a_number = len(alike) == 1 and isinstance(id, str) != isinstance(alike[0], str)
        return alike[0] if is_one_a_number else id

    return ids.astype(object).map({id: respell(id) for id in ids.dropna().unique()})


def _unpadded(text: str) -> str:
    return str(int(text)) if text.isdecimal() else text


def series_keys(frame: pd.DataFrame, id: str | None, time: str | None) -> pd.DataFrame:
    """`unique_id` and `ds` of each row, sorted, and indexed by the row's place in the frame."""
    ids = frame[id] if id else pd.Series(SINGLE_SERIES_ID, frame.index, object)
    if ids.isna().any():
        raise WavetsError(f"Column {id!r} has no id in data row {np.argmax(ids.isna()) + 1}.")
    if isinstance(ids.dtype, pd.CategoricalDtype):
        ids = ids.astype(ids.cat.categories.dtype)
    times = parse_times(frame[time]) if time else ids.groupby(ids).cumcount()
    if times.isna().any():
        # A series without events has one row, for its label and static values, and needs no time.
        undated = times.isna() & (ids.duplicated(keep=False) | times.isna().all())
        if undated.any():
            row = int(np.argmax(undated))
            raise WavetsError(f"Series {ids[row]!r} has no time in data row {row + 1}.")
        times = times.fillna(times.min())
    keys = pd.DataFrame({ID: ids, TIME: times})
    return keys.sort_values([ID, TIME] if id else TIME, kind="stable")


def widen(frame: pd.DataFrame, keys: list[str], variable: str, value: str) -> pd.DataFrame:
    """An event log with a column for each variable. Repeated measurements keep a row each."""
    names = frame[variable].astype("string").str.strip().replace("", pd.NA)
    if nameless := int((names.isna() & frame[value].notna()).sum()):
        warn(f"{nameless} values have no {variable!r}, and are not used.")
    others = frame.drop(columns=[variable, value])
    if clashes := sorted(set(names.dropna()) & set(others.columns)):
        raise WavetsError(f"{listing(clashes)} is both a column and a name in {variable!r}.")
    by = [frame[key] for key in keys]
    repeat = names.groupby([*by, names], dropna=False).cumcount()
    rows = names.groupby([*by, repeat], dropna=False, sort=False).ngroup()
    columns = {}
    for name, values in frame[value].groupby(names):
        numbers = pd.to_numeric(values, errors="coerce")
        chosen = numbers if numbers.count() == values.count() else values
        columns[name] = chosen.set_axis(rows[values.index])
    wide = others.groupby(rows).first()
    return wide.join(pd.DataFrame(columns)).reset_index(drop=True)


@keeps_kind
def join_static(frame: Data, static: Data, id: str | None = None) -> Data:
    """Add the labels and static values of a second table.

    Args:
        frame: the series.
        static: a table with a row for each series.
        id: the column that names the series in both, if it has no usual name.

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
        raise WavetsError("Both tables need a column of series ids. Name it with data.id.")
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
    return frame.merge(static, on=left, how="outer")


def numbers_in(column: pd.Series) -> Float64[np.ndarray, " rows"]:
    if column.dtype.kind in "mMc":
        raise WavetsError(f"Column {column.name!r} holds {column.dtype} values, not real numbers.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    is_text = np.isnan(numbers) & column.notna().to_numpy()
    if is_text.any():
        row = int(np.argmax(is_text))
        raise WavetsError(
            f"Column {column.name!r} must hold numbers, but data row {row + 1} has the text "
            f"{column.iloc[row]!r}. If that marks a missing value, add it to data.na_values."
        )
    if np.isinf(numbers).any():
        raise WavetsError(
            f"Column {column.name!r} has an infinite value in data row "
            f"{np.argmax(np.isinf(numbers)) + 1}. Correct it, or leave it empty to mark it missing."
        )
    return numbers


def category_codes(column: pd.Series, categories: Sequence[object]) -> np.ndarray:
    """Each value's place among `categories`: -1 if it is missing, and -2 if it is another."""
    codes, values = pd.factorize(column)
    places = {_spelling(category): place for place, category in enumerate(categories)}
    return np.array([*(places.get(_spelling(value), -2) for value in values), -1])[codes]


def categories_of(column: pd.Series) -> tuple:
    """The distinct values, sorted, as plain Python values. 1.0 and 1 are the same."""
    values = {_plain(value) for value in column.dropna().unique()}
    return tuple(sorted(values, key=lambda value: (isinstance(value, str), value)))


def _plain(value: object) -> object:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, int | float) else str(value)


def _spelling(value: object) -> str:
    plain = _plain(value)
    return str(int(plain) if isinstance(plain, bool) else plain)
