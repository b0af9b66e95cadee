"""Parquet files, and data sets that are one table in a folder of parts."""

import re
import urllib.parse
from pathlib import Path

import pandas as pd

from wavets.errors import WavetsError
from wavets.reading.options import MAX_BYTES, check_size
from wavets.tables.frames import as_frame

# The names that Spark, Dask, Arrow, DuckDB, Polars, Hive and Hugging Face give to parts.
PART_NAME = re.compile(r"part[-._]?\d|[0-9a-f]{32}|data_\d+\.|\d{5,}_\d|0{4}\d+\.|.*-\d+-of-\d+")
MARKER_FILES = ("_SUCCESS", "_metadata", "_common_metadata")
NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path) -> pd.DataFrame:
    _expanded_size(path)
    return as_frame(_read_part(path))


def dataset_parts(folder: Path) -> list[Path]:
    """The parts in the order of their numbers, or none if each file is a series of its own."""
    names = [file.relative_to(folder) for file in folder.rglob("*.parquet") if file.is_file()]
    names = [name for name in names if not any(p.startswith((".", "_")) for p in name.parts)]
    is_marked = folder.suffix == ".parquet" or any((folder / n).exists() for n in MARKER_FILES)
    are_parts = all(
        _partitions(name) or (len(name.parts) == 1 and PART_NAME.match(name.name)) for name in names
    )
    if not (is_marked or are_parts):
        return []
    return [folder / name for name in sorted(names, key=_padded)]


def read_dataset(folder: Path, parts: list[Path]) -> pd.DataFrame:
    """One table, with a column for each key in folder names such as `store=A`."""
    if sum(map(_expanded_size, parts)) > MAX_BYTES:
        raise WavetsError(f"The files in {folder} are over the limit of {MAX_BYTES:,} bytes.")
    tables = []
    keys: dict[str, str | None] = {}
    for file in parts:
        table = _read_part(file)
        if len(table):
            partitions = _partitions(file.relative_to(folder))
            added = {key: value for key, value in partitions.items() if key not in table}
            tables.append(as_frame(table).assign(**added))
            keys |= added
    if not tables:
        raise WavetsError(f"{folder} has no rows.")
    frame = pd.concat(tables, ignore_index=True)
    for key in keys:
        if frame[key].dropna().astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            frame[key] = pd.to_numeric(frame[key])
    frame.attrs = {"partitions": list(keys)}
    return frame


def _expanded_size(path: Path) -> int:
    import pyarrow.parquet

    try:
        facts = pyarrow.parquet.read_metadata(path)
    except ValueError as error:
        raise WavetsError(f"{path} cannot be read as a .parquet file: {error}") from None
    size = 8 * facts.num_rows * facts.num_columns
    check_size(path, size, facts.num_columns)
    return size


def _read_part(path: Path) -> pd.DataFrame:
    with path.open("rb") as file:  # given a path, Arrow may add columns for the folders above it
        frame = pd.read_parquet(file)
    frame.attrs = {}  # those of the frame that was saved
    return frame


def _partitions(name: Path) -> dict[str, str | None]:
    pairs = (urllib.parse.unquote(part).split("=", 1) for part in name.parts[:-1] if "=" in part)
    return {key: None if value == NO_PARTITION else value for key, value in pairs}


def _padded(name: Path) -> str:
    """So that part 10 sorts after part 9."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.as_posix())
