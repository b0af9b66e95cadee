"""Files to frames."""

from pathlib import Path

import pandas as pd

from wavets.data.frames import ID, ID_NAMES, TIME_NAMES, find_column, series_keys
from wavets.errors import WavetsError, existing


def read_table(path: str | Path, *, id: str | None = None, time: str | None = None) -> pd.DataFrame:
    """Read a CSV file with a header as `unique_id`, `ds` and its other columns, sorted by time.

    Args:
        path: the file, which may be compressed.
        id: the column that tells series apart, unless it has a usual name such as `unique_id`.
            Ids stay text. Without such a column the result has no `unique_id`.
        time: the column of time stamps or numbers, unless it has a usual name such as `ds` or
            `date`. Without such a column the rows are numbered from 0.
    """
    path = existing(path)
    if path.is_dir():
        raise WavetsError(f"{path} is a folder. Give a CSV file, or set data.name for a data set.")
    try:
        header = pd.read_csv(path, nrows=0)
        id, time = find_column(header, id, ID_NAMES), find_column(header, time, TIME_NAMES)
        # In a file of one column, an empty line is a missing value.
        skip_blank_lines = len(header.columns) > 1
        text = {id: lambda value: value or None} if id else None
        frame = pd.read_csv(path, converters=text, skip_blank_lines=skip_blank_lines, low_memory=False)
    except pd.errors.EmptyDataError:
        raise WavetsError(f"{path} is empty.") from None
    except (pd.errors.ParserError, UnicodeDecodeError) as error:
        raise WavetsError(f"{path} is not a UTF-8 CSV file: {str(error).strip()}") from None
    if frame.empty:
        raise WavetsError(f"{path} has a header but no rows.")
    if pd.to_numeric(header.columns, errors="coerce").notna().all():
        raise WavetsError(f"{path} starts with numbers. Add a first line that names the columns.")
    frame = frame.reset_index(drop=True)
    keys = series_keys(frame, id, time)
    values = frame.drop(columns=[name for name in (id, time) if name])
    return (keys if id else keys.drop(columns=ID)).join(values).reset_index(drop=True)
