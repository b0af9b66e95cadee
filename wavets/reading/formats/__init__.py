"""Each kind of file as a frame with a row for each time.

A reader says what it knows of the frame in `attrs`: `headerless` if the names are ours,
`time_format` if `ds` is the time and needs no guess, `numbered_series` if the ids only count the
file's series, `partitions` for the columns that came from the names of folders, and `zone` if the
format fixes that of its times.
"""

import zipfile
from pathlib import Path

import pandas as pd

from wavets.errors import WavetsError
from wavets.reading.decoding import as_utf8, read_bytes
from wavets.reading.formats import nem12, polar, tagged, wristband
from wavets.reading.formats.aeon import read_aeon
from wavets.reading.formats.arrays import read_array
from wavets.reading.formats.folders import read_folder
from wavets.reading.formats.monash import read_monash
from wavets.reading.formats.parquet import read_parquet
from wavets.reading.formats.records import read_record
from wavets.reading.formats.workbooks import is_workbook, read_workbook
from wavets.reading.options import Options
from wavets.reading.shapes import time_down_rows
from wavets.reading.text import parse_text

OTHER_FORMATS = {".ods", ".json", ".jsonl", ".npz", ".pkl", ".pickle", ".h5", ".mat", ".tar"}


def read_any(path: Path, options: Options) -> pd.DataFrame:
    if path.is_dir():
        return read_folder(path, options, read_any)
    if path.suffix.lower() == ".dat" and path.with_suffix(".hea").exists():
        path = path.with_suffix(".hea")
    if OTHER_FORMATS & {part.lower() for part in path.suffixes[-2:]}:
        raise WavetsError(
            f"{path} is in a format that wavets does not read. Save it as CSV, xlsx or Parquet."
        )
    try:
        return time_down_rows(_read_file(path, options), options, path.name)
    except WavetsError as error:
        raise error if str(path) in str(error) else WavetsError(f"{path}: {error}") from None
    except (ValueError, LookupError, EOFError, SyntaxError, zipfile.BadZipFile) as error:
        kind = path.suffix.lower() or "text"
        raise WavetsError(f"{path} cannot be read as a {kind} file: {error}") from None


def _read_file(path: Path, options: Options) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix == ".parquet":
        return read_parquet(path)
    if suffix == ".npy":
        return read_array(path, options)
    if suffix == ".hea":
        return read_record(path)
    if is_workbook(path):
        return read_workbook(path, options)
    data = as_utf8(tagged.blank_description(read_bytes(path)), path, options.encoding)
    return _read_text(data, options)


def _read_text(data: bytes, options: Options) -> pd.DataFrame:
    """Formats with a grammar of their own are told by their content, whatever the file's name."""
    if tagged.is_tagged(data):
        file = tagged.split_tagged(data)
        return read_monash(file) if file.words("attribute") else read_aeon(file)
    if data[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<table")):
        raise WavetsError("It is a web page or XML, not a table. Save it as CSV or xlsx.")
    if options.header is not None:
        return parse_text(data, options)
    if nem12.is_meter_data(data):
        return nem12.read_meter_data(data)
    if polar.is_exercise(data):
        return polar.read_exercise(data)
    frame = wristband.read_recording(data, options)
    if frame is None:
        frame = parse_text(data, options)
        wristband.refuse_start_among_values(frame)
    return frame
