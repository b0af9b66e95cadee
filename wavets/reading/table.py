"""`read_table`."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, existing, listing, warn
from wavets.reading import timing
from wavets.reading.cells import mask_sentinels
from wavets.reading.formats import read_any
from wavets.reading.options import Options
from wavets.reading.shapes import time_down_rows
from wavets.tables import frames
from wavets.tables.frames import ID, TARGET, TIME


def read_table(
    path: str | Path,
    *,
    id: str | None = None,
    time: str | Sequence[str] | bool | None = None,
    layout: str | None = None,
    sheet: str | int | None = None,
    header: int | bool | None = None,
    names: Sequence[str] | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    na_values: Sequence[str | float] | str | float | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
) -> pd.DataFrame:
    """A file or folder as `unique_id` (if it has ids), `ds` and its other columns, sorted by time.

    An ordinary file needs no option. Where one is ambiguous, the error names the option that
    settles it. Lines that are skipped, and guesses, draw a warning.

    Args:
        path: text (compressed too), xlsx, Parquet, npy, a WFDB record, or a folder of those.
        id: the column that tells series apart.
        time: the time's column, or columns such as ("year", "month"). False numbers the rows.
        layout: time runs down `columns`, along `rows` (a series each), or by year and `months`.
        sheet: of a workbook, by name or by number from 0.
        header: the number of the header's line, from 1, or False if there is none.
        names: for the columns, in place of the header's.
        sep: the character between fields. A space means any run of spaces.
        encoding: such as "cp1252".
        decimal: "." or ",". The other, spaces and apostrophes separate thousands.
        na_values: more marks for a missing value, such as [-200, "n.d."].
        dayfirst: whether 01/02/2024 is in February.
        time_format: a strptime format, "number", "excel", "epoch_s" or "epoch_ms".
        timezone: of the times, such as "Europe/Berlin".
    """
    options = Options(
        id,
        time,
        layout,
        sheet,
        header,
        names,
        sep,
        encoding,
        decimal,
        na_values,
        dayfirst,
        time_format,
        timezone,
    )
    record = Path(f"{path}.hea").expanduser()
    file = existing(record if record.exists() and not Path(path).exists() else path)
    frame = read_any(file, options)
    try:
        return _arrange(time_down_rows(frame, options), options)
    except WavetsError as error:
        raise WavetsError(f"{file}: {error}") from None


def _arrange(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    if frame.empty:
        raise WavetsError("It has no rows.")
    time_names = timing.time_columns(frame, options)
    values = frame.drop(columns=time_names)
    keys = pd.DataFrame(
        {TIME: timing.read_times(frame, time_names, options)} if time_names else {}, frame.index
    )
    id = (
        frames.find_id(values, options.id)
        if options.time is not False or len(frame) < 2
        else frames.find_column(values, options.id, frames.ID_NAMES)
    )
    id = id or _telling_column(values, keys)
    if id:
        ids = values.pop(id)
        keys[ID] = ids.astype("str").where(ids.notna()) if ids.dtype.kind == "O" else ids
    if clashes := [name for name in (ID, TIME) if name in values]:
        raise WavetsError(
            f"The column {listing(clashes)} is not the id or the time, so it needs another name."
        )
    if frame.attrs.get("headerless") and values.shape[1] == 1:
        values.columns = [TARGET]
    for name in values.columns:
        column = values[name]
        is_text = isinstance(column.dtype, pd.CategoricalDtype) and not is_numeric_dtype(
            column.cat.categories
        )
        values[name] = (
            column.astype("str").where(column.notna())
            if is_text
            else mask_sentinels(column, options.marks)
        )
    if (
        time_names
        and keys[TIME].dtype.kind == "m"
        and not id
        and (keys[TIME].diff() < pd.Timedelta(hours=-12)).any()
    ):
        raise WavetsError(
            f"The times of day in {listing(time_names)} pass midnight. Add dates, or set the "
            "option time to False."
        )
    keys = frames.series_keys(keys, ID if id else None, TIME if time_names else None)
    table = (keys if id else keys[[TIME]]).join(values).reset_index(drop=True)
    table.attrs = {"id": id, "time": time_names}
    return table


def _telling_column(values: pd.DataFrame, keys: pd.DataFrame) -> str | None:
    """Where times repeat throughout, the one column of text that tells their rows apart."""
    if keys.columns.empty or keys[TIME].is_unique or keys[TIME].duplicated().mean() < 0.3:
        return None
    if frames.find_column(values, None, frames.VARIABLE_NAMES):
        return None
    texts = [
        name
        for name in values.columns
        if values[name].dtype.kind == "O"
        and values[name].notna().all()
        and not values[name].is_unique
    ]
    telling = [name for name in texts if not keys.assign(other=values[name]).duplicated().any()]
    if len(telling) != 1:
        return None
    warn(f"Times repeat, so {telling[0]!r} is read as the series' id. The option id changes that.")
    return telling[0]
