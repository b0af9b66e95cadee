"""Each kind of file as a frame with the file's own columns."""

import csv
import dataclasses
import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.decoding import as_utf8, read_bytes
from wavets.reading.formats import tagged
from wavets.reading.formats.aeon import read_aeon
from wavets.reading.formats.monash import read_monash
from wavets.reading.options import MAX_BYTES, Options, check_size
from wavets.reading.text import UNNAMED, parse_text
from wavets.tables.frames import ID, TARGET, TIME, as_frame, find_id

TABLE_SUFFIXES = {
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".tab",
    ".ts",
    ".tsf",
    ".xlsx",
    ".parquet",
    ".npy",
    ".gz",
    ".bz2",
    ".xz",
    ".zip",
}
NOT_DATA = ("readme", "license", "licence", "sha256sums")
OTHER_FORMATS = {
    ".xls",
    ".ods",
    ".json",
    ".jsonl",
    ".npz",
    ".pkl",
    ".pickle",
    ".h5",
    ".mat",
    ".tar",
}


def read_any(path: Path, options: Options) -> pd.DataFrame:
    if path.is_dir():
        return _folder(path, options)
    suffix = path.suffix.lower()
    if suffix == ".dat" and path.with_suffix(".hea").exists():
        path, suffix = path.with_suffix(".hea"), ".hea"
    if OTHER_FORMATS & {part.lower() for part in path.suffixes[-2:]}:
        raise WavetsError(
            f"{path} is in a format that wavets does not read. Save it as CSV, xlsx or Parquet."
        )
    read = {
        ".xlsx": _excel,
        ".xlsm": _excel,
        ".parquet": _parquet,
        ".npy": _array,
        ".hea": _record,
    }.get(suffix, _text)
    try:
        return read(path, options)
    except WavetsError as error:
        raise error if str(path) in str(error) else WavetsError(f"{path}: {error}") from None
    except (ValueError, LookupError, EOFError, SyntaxError, zipfile.BadZipFile) as error:
        raise WavetsError(f"{path} cannot be read as a {suffix or 'text'} file: {error}") from None


def _text(path: Path, options: Options) -> pd.DataFrame:
    data = as_utf8(tagged.blank_description(read_bytes(path)), path, options.encoding)
    if tagged.is_tagged(data):
        file = tagged.split_tagged(data)
        return read_monash(file) if file.words("attribute") else read_aeon(file)
    return parse_text(data, options)


def _excel(path: Path, options: Options) -> pd.DataFrame:
    """A sheet goes through the text reader, since people lay both out in the same ways."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(entry.file_size for entry in archive.infolist()))
    book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    texts: dict[str, str] = {}
    try:
        wanted = book.sheetnames[options.sheet] if isinstance(options.sheet, int) else options.sheet
        if wanted is not None:
            require_choice("sheet", wanted, book.sheetnames)
        for sheet in (sheet for sheet in book.worksheets if wanted in (None, sheet.title)):
            sheet.reset_dimensions()
            text = io.StringIO()
            csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
                sheet.iter_rows(values_only=True)
            )
            texts |= {sheet.title: text.getvalue()} if text.getvalue().strip() else {}
    finally:
        book.close()
    if len(texts) > 1:
        raise WavetsError(f"It has the sheets {listing(texts)}. Choose one with the option sheet.")
    return parse_text("".join(texts.values()).encode(), dataclasses.replace(options, sep="\t"))


def _parquet(path: Path, options: Options) -> pd.DataFrame:
    import pyarrow.parquet

    facts = pyarrow.parquet.read_metadata(path)
    check_size(path, 8 * facts.num_rows * facts.num_columns, facts.num_columns)
    return as_frame(pd.read_parquet(path))


def _array(path: Path, options: Options) -> pd.DataFrame:
    check_size(path, path.stat().st_size)
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names or array.ndim == 1:
        return pd.DataFrame(array if array.dtype.names else {TARGET: array})
    if array.ndim != 2 or (array.shape[1] > array.shape[0] and options.layout is None):
        raise WavetsError(
            f"Its array has the shape {array.shape}. It needs two axes at most, with a row for "
            "each "
            "time (the option layout='columns') or for each series (layout='rows')."
        )
    check_size(path, columns=array.shape[1])
    frame = pd.DataFrame(
        array, columns=options.names or [UNNAMED.format(i + 1) for i in range(array.shape[1])]
    )
    return frame.reset_index(names=ID) if options.layout == "rows" else frame


def _record(path: Path, options: Options) -> pd.DataFrame:
    """A WFDB signal record in physical units, with `ds` in seconds."""
    import wfdb

    name = str(path.resolve().with_suffix(""))
    header = wfdb.rdheader(name)
    if not header.n_sig:
        raise WavetsError(
            "It has annotations but no signals. For beats, set data.name to heart_rate."
        )
    check_size(path, columns=header.n_sig)
    if 8 * (header.sig_len or 0) * header.n_sig > MAX_BYTES:
        raise WavetsError(
            f"Its {header.sig_len:,} samples of {header.n_sig} signals are over the limit of "
            f"{MAX_BYTES:,} bytes."
        )
    record = wfdb.rdrecord(name)
    names = [
        f"{n}_{i + 1}" if record.sig_name.count(n) > 1 else str(n)
        for i, n in enumerate(record.sig_name)
    ]
    frame = pd.DataFrame(record.p_signal, columns=names)
    frame.insert(0, TIME, np.arange(len(frame)) / record.fs)
    frame.attrs["time_format"] = "number"
    return frame


def _folder(path: Path, options: Options) -> pd.DataFrame:
    """A series for each file, called after it, unless the files have ids of their own."""
    files = [
        file
        for file in sorted(path.rglob("[!.~]*"))
        if file.is_file() and file.stem.lower() not in NOT_DATA
    ]
    if headers := [file for file in files if file.suffix == ".hea"]:
        segments = {
            line.split()[0]
            for file in headers
            for line in file.read_text(errors="replace").splitlines()[1:]
            if line.strip()
        }
        tables = [file for file in headers if file.stem not in segments]
    else:
        tables = [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
        if others := [file.name for file in files if file not in tables]:
            warn(f"Skipped {listing(others)} in {path}: not tables.")
    if not tables:
        raise WavetsError(f"{path} holds no table. For a named data set, set data.name.")
    if sum(file.stat().st_size for file in tables) > MAX_BYTES:
        raise WavetsError(f"The files in {path} are over the limit of {MAX_BYTES:,} bytes.")
    parts = {}
    for file in tables:
        name = file.relative_to(path)
        while name.suffix.lower() in {*TABLE_SUFFIXES, ".hea"}:
            name = name.with_suffix("")
        if name.as_posix() in parts:
            raise WavetsError(f"{path} has two files for the series {name.as_posix()!r}.")
        part = read_any(file, options)
        if part.attrs.get("numbered_series"):
            part[ID] = f"{name.as_posix()}/" + part[ID].astype(str)
        has_ids = find_id(part, options.id) is not None
        parts[name.as_posix()] = part if has_ids else part.assign(**{ID: name.as_posix()})
    if len({tuple(sorted(part.columns)) for part in parts.values()}) > 1:
        warn(
            f"The files in {path} have different columns. A column that a file lacks is missing "
            "there."
        )
    return pd.concat(parts.values(), ignore_index=True)
