"""A folder of files as one table."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, warn
from wavets.reading.decoding import as_utf8
from wavets.reading.formats.parquet import dataset_parts, read_dataset
from wavets.reading.formats.records import whole_records
from wavets.reading.options import MAX_BYTES, Options
from wavets.reading.shapes import time_down_rows
from wavets.reading.text import parse_text
from wavets.tables.frames import ID, find_id

TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".psv", ".txt", ".dat", ".tab", ".ts", ".tsf", ".hrm"),
    *(".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz", ".zip"),
}
NOT_DATA = ("readme", "license", "licence", "sha256sums")


def read_folder(
    path: Path, options: Options, read_file: Callable[[Path, Options], pd.DataFrame]
) -> pd.DataFrame:
    """A series for each file, called after it, unless the files have ids of their own."""
    files = [
        file
        for file in sorted(path.rglob("[!.~]*"))
        if file.is_file() and file.stem.lower() not in NOT_DATA
    ]
    if tables := dataset_parts(path):
        _warn_of_skipped([file for file in files if not file.name.startswith("_")], tables, path)
        return time_down_rows(read_dataset(path, tables), options, path.name)
    tables = whole_records([file for file in files if file.suffix == ".hea"])
    if not tables:
        tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
        _warn_of_skipped(files, tables, path)
    if not tables:
        raise WavetsError(f"{path} holds no table. For a named data set, set data.name.")
    if sum(file.stat().st_size for file in tables) > MAX_BYTES:
        raise WavetsError(f"The files in {path} are over the limit of {MAX_BYTES:,} bytes.")
    if (joined := _parsed_together(tables, path, options)) is not None:
        return joined
    parts = {}
    for file in tables:
        name = _series_name(file.relative_to(path))
        if name in parts:
            raise WavetsError(f"{path} has two files for the series {name!r}.")
        parts[name] = _with_ids(read_file(file, options), name, options)
    if len({tuple(sorted(part.columns)) for part in parts.values()}) > 1:
        warn(
            f"The files in {path} have different columns. A column that a file lacks is missing "
            "there."
        )
    return pd.concat(parts.values(), ignore_index=True)


def _parsed_together(files: list[Path], folder: Path, options: Options) -> pd.DataFrame | None:
    """Thousands of .psv files with one header take minutes apart, and seconds as one text.

    None leaves them to be read apart, so that any error names its own file and line.
    """
    if options.header is not None or any(file.suffix != ".psv" for file in files):
        return None
    texts = [file.read_bytes().strip().splitlines() or [b""] for file in files]
    names = [_series_name(file.relative_to(folder)) for file in files]
    if len({lines[0] for lines in texts}) > 1 or len(set(names)) < len(names):
        return None
    rows = [row for lines in texts for row in lines[1:]]
    text = b"\n".join([texts[0][0], *rows])
    try:
        frame = parse_text(as_utf8(text, folder, options.encoding), options)
    except WavetsError:
        return None
    if len(frame) != len(rows) or frame.attrs.get("headerless") or find_id(frame, options.id):
        return None
    return frame.assign(**{ID: np.repeat(names, [len(lines) - 1 for lines in texts])})


def _warn_of_skipped(files: list[Path], tables: list[Path], folder: Path) -> None:
    if others := sorted(file.name for file in set(files) - set(tables)):
        warn(f"Skipped {listing(others)} in {folder}: not tables like the rest.")


def _series_name(file: Path) -> str:
    while file.suffix.lower() in {*TABLE_SUFFIXES, ".hea"}:
        file = file.with_suffix("")
    return file.as_posix()


def _with_ids(part: pd.DataFrame, name: str, options: Options) -> pd.DataFrame:
    if part.attrs.get("numbered_series"):
        return part.assign(**{ID: f"{name}/" + part[ID].astype(str)})
    return part if find_id(part, options.id) else part.assign(**{ID: name})
