"""`read_table`, which gives what a reader found its ids and its times."""

import collections
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_numeric_dtype

from wavets.errors import WavetsError, existing, listing, warn
from wavets.reading import times
from wavets.reading.files import naming, read_path
from wavets.reading.numbers import mask_sentinels
from wavets.reading.options import Options
from wavets.reading.shapes import with_one_id
from wavets.tables import frames
from wavets.tables.frames import ID, REORDERED, TARGET, TIME, as_list, find_column, row_codes

HALF_A_DAY = pd.Timedelta(hours=12)
# Times that repeat in this share of the rows belong to several series.
REPEATED_SHARE = 0.3
# This share may still repeat within a series, as the hour does in which the clocks go back.
STRAY_SHARE = 0.05
# Series begin and end at different times, so there may be this many for each that is under way.
STAGGERING = 1.5
MOST_CODES = 12  # that are tried, since the search takes the square of their number
FRACTION = r"\W*\d*[.,]\d+"


def read_table(
    path: str | Path,
    *,
    id: str | Sequence[str] | None = None,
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
        path: text (compressed too), a workbook, Parquet, npy, a WFDB record, or a folder of those.
        id: the column that tells series apart, or several, which are joined as in `East/Kent`.
        time: the time's column, or columns such as ("year", "month"). False numbers the rows.
        layout: time runs down `columns`, along `rows` (a series each), along `labelled_rows`
            (a class, then a series), by year and `months`, or by `days` with their times across.
        sheet: of a workbook, by name or by number from 0.
        header: the number of the header's line, from 1, or False if there is none.
        names: for the columns, in place of the header's.
        sep: the character between fields. A space means any run of spaces.
        encoding: such as "cp1252".
        decimal: "." or ",". The other, spaces and apostrophes separate thousands.
        na_values: more marks for a missing value, such as [-1, "n.d."]. False keeps even -999.
        dayfirst: whether 01/02/2024 is in February.
        time_format: a strptime format, "number", "excel", "epoch_s" or "epoch_ms".
        timezone: of the times, such as "Europe/Berlin".

    Returns:
        A pandas frame.

    Raises:
        WavetsError: if the file is missing or empty, or cannot be read with certainty.

    Examples:
        >>> sales.to_csv("sales.csv", index=False, sep=";", decimal=",")
        >>> wavets.read_table("sales.csv").columns.tolist()
        ['ds', 'sales']
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    record = Path(f"{path}.hea").expanduser()
    file = existing(record if record.exists() and not Path(path).exists() else path)
    with naming(file):
        return _arrange(read_path(file, options), options)


def _arrange(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    if frame.empty:
        raise WavetsError("It has no rows.")
    time_names = times.find_time_columns(frame, options)
    if len(time_names) == 1 and options.time_format is None:
        frame = times.finest_rows(frame, time_names[0])
    values, keys = frame.drop(columns=time_names), pd.DataFrame(index=frame.index)
    if time_names:
        keys[TIME] = times.read_times(frame, time_names, options)
    if options.time is False and len(values) > 1:  # a static table has each id once
        id = find_column(values, options.id, frames.ID_NAMES)
    else:
        id = frames.find_id(values, options.id)
    if time_names and not id:
        dated = keys[TIME].notna() if keys[TIME].hasnans else slice(None)
        values, id = with_one_id(values, _telling_columns(values[dated], keys[TIME][dated]))
    if id:
        keys[ID] = values.pop(id)
        if keys[ID].dtype.kind == "O":
            keys[ID] = _as_text(keys[ID])
            _warn_of_lookalikes(keys[ID])
    if clashes := [name for name in (ID, TIME) if name in values]:
        raise WavetsError(
            f"The column {listing(clashes)} is not the id or the time, so it needs another name."
        )
    if time_names and (is_stray := _strays(keys, listing(time_names))).any():
        keys, values = keys[~is_stray], values[~is_stray]
    if id:
        frames.require_ids(keys[ID].rename(id))
    elif time_names and keys[TIME].dtype.kind == "m" and keys[TIME].diff().min() < -HALF_A_DAY:
        raise WavetsError(
            f"The times of day in {listing(time_names)} pass midnight. Add dates, or set the "
            "option time to False."
        )
    if time_names and options.timezone is not None:
        variable = find_column(values, None, frames.VARIABLE_NAMES)  # of an event log
        signals = keys.drop(columns=TIME).join(values[[variable] if variable else []])
        keys[TIME] = times.in_zone(keys[TIME], signals, options, frame.attrs)
    if options.time is None:
        times.warn_of_unused_times(values, time_names)
    if frame.attrs.get("headerless") and values.shape[1] == 1:
        values.columns = [TARGET]
    keys = frames.series_keys(keys, ID if id else None, TIME if time_names else None)
    values = _finished(values, options, frame.attrs.get("noted", []))
    table = (keys if id else keys[[TIME]]).join(values).reset_index(drop=True)
    table.attrs = {"id": id, "time": time_names, REORDERED: not keys.index.equals(table.index)}
    return table


def _telling_columns(values: pd.DataFrame, times: pd.Series) -> list[str]:
    """Where times repeat throughout, the fewest columns that tell their rows apart."""
    if (times.array[1:] > times.array[:-1]).all():  # far quicker to see than repeats
        return []
    keys = values.attrs.get("partitions", [])  # these may be ids though they hold numbers
    variable = find_column(values, None, frames.VARIABLE_NAMES)
    moments = row_codes(pd.concat([times, values[[variable] if variable else []]], axis=1))

    def repeats(names: list[str]) -> float:
        rows = pd.DataFrame({"moment": moments, "id": row_codes(values[names])})
        return float(rows.duplicated().mean())

    if repeats([]) < REPEATED_SHARE:
        return []
    free = values.drop(
        columns=[variable, find_column(values, None, frames.VALUE_NAMES)], errors="ignore"
    )
    counts = free.select_dtypes(exclude="floating").nunique(dropna=False)
    names = [name for name in counts.index if 1 < counts[name] < len(values)]
    # Fractions beside words, as a laboratory gives them, name no series.
    cells = {name: pd.Series(values[name].dropna().unique()).astype(str) for name in names}
    names = [name for name in names if not 0 < cells[name].str.fullmatch(FRACTION).mean() < 1]
    texts = [name for name in names if values[name].dtype.kind == "O" or name in keys]
    # Counts tell rows apart by chance. Codes give no more series than one time has rows.
    most_series = STAGGERING * np.bincount(moments).max()
    codes = [name for name in names if name not in texts and counts[name] <= most_series]
    codes = sorted(codes, key=counts.__getitem__)[:MOST_CODES]
    names = texts if repeats(texts) <= STRAY_SHARE else texts + codes
    if (least := repeats(names)) > STRAY_SHARE:
        return []
    for name in sorted(names, key=lambda name: (values[name].hasnans, counts[name]))[::-1]:
        if repeats(fewer := [other for other in names if other != name]) <= least:
            names = fewer
    names = [name for name in values.columns if name in names]
    series = row_codes(values[names]).max() + 1
    has_codes = not set(names) <= set(texts)
    if (has_codes and (len(names) == 1 or series > most_series)) or 2 * series > len(values):
        return []
    if values[names].isna().all(axis=1).any():
        return []
    warn(
        f"Times repeat, so {listing(names)} is read as the series' id. The option id changes that."
    )
    return names


def _warn_of_lookalikes(ids: pd.Series) -> None:
    """Ids that were typed by hand may differ by a slip. Only the user can tell."""
    spellings = collections.defaultdict(list)
    for id in ids.dropna().unique().tolist():
        plain = unicodedata.normalize("NFKC", str(id)).casefold().removesuffix(".")
        spellings["".join(plain.split())].append(id)
    if alike := [id for group in spellings.values() if len(group) > 1 for id in group]:
        warn(
            f"The ids {listing(alike)} differ only in letter case, spacing or a full stop, and "
            "are read as separate series. If they are the same, spell them alike."
        )


def _strays(keys: pd.DataFrame, time_name: str) -> pd.Series:
    """The rows that have no time, such as a device's settings."""
    is_dated, is_stray = keys[TIME].notna(), keys[TIME].isna()
    if is_stray.any() and ID in keys:  # a series without events has one row, and no time
        is_stray &= keys[ID].duplicated(keep=False) | keys[ID].isna()
    if is_stray.any():
        among_dated = is_stray & is_dated.cummax() & is_dated[::-1].cummax()
        rows = f"{is_stray.sum():,} rows, from data row {is_stray.idxmax() + 1},"
        if not is_dated.any() or among_dated.sum() > is_dated.sum() / 2:
            raise WavetsError(
                f"{rows} have no time in {time_name}. Fill them in, or set the option time to "
                "another column or to False."
            )
        warn(f"{rows} have no time in {time_name}, and are left out.")
    return is_stray


def _finished(values: pd.DataFrame, options: Options, noted: list[float]) -> pd.DataFrame:
    """With text as strings, and the numbers that mark missing values masked."""
    marks = pd.to_numeric(pd.Series(as_list(options.na_values), dtype=object), errors="coerce")
    numbers, screens = marks.dropna().tolist(), options.na_values is not False

    def finished(column: pd.Series) -> pd.Series:
        if column.dtype == "category" and not is_numeric_dtype(column.cat.categories):
            return _as_text(column)
        return mask_sentinels(column, numbers, noted) if screens else column

    return pd.DataFrame({name: finished(column) for name, column in values.items()}, values.index)


def _as_text(column: pd.Series) -> pd.Series:
    def spelled(cell: bytes) -> str:  # text without its encoding, or else a key such as a UUID
        text = cell.decode(errors="replace")
        return text if text.isprintable() and "\ufffd" not in text else cell.hex()

    if infer_dtype(column) == "bytes":
        column = column.map(spelled, na_action="ignore")
    return column.astype("str").where(column.notna())
