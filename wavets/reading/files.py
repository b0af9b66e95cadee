"""A file of any kind, or a folder of them, as a frame with a row for each time."""

import bz2
import gzip
import lzma
import re
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, warn
from wavets.reading import archives, binary, devices
from wavets.reading.options import Options, byte_limit, check_size, check_total
from wavets.reading.shapes import time_down_rows
from wavets.reading.text import parse_text
from wavets.tables.frames import ID, find_id

TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".psv", ".txt", ".dat", ".tab", ".ts", ".tsf", ".hrm"),
    *(".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz", ".zip"),
}
OTHER_FORMATS = {".ods", ".json", ".jsonl", ".npz", ".pkl", ".pickle", ".h5", ".mat", ".tar"}
NOT_DATA = ("readme", "license", "licence", "sha256sums")
COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # a level, then a block or the end
    rb"\xfd7zXZ": lzma.open,
}
# In order of preference. A table has too few words for a detector to tell code pages apart.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_path(path: Path, options: Options) -> pd.DataFrame:
    """Any error names the file."""
    if path.is_dir():
        return _read_folder(path, options)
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
    if binary.is_parquet(path):
        return binary.read_parquet([path], path.parent)
    check_size(path, path.stat().st_size)
    if suffix == ".npy":
        return binary.read_array(path, options)
    if suffix == ".hea":
        return devices.read_wfdb(path)
    # Many a file called .xls is text, or a newer workbook.
    is_binary = binary.first_bytes(path).startswith((binary.XLS_MAGIC, binary.ZIP_MAGIC))
    if suffix in (".xlsx", ".xlsm") or (suffix == ".xls" and is_binary):
        return binary.read_workbook(path, options)

    # Formats with a grammar of their own are told by their content, whatever the file's name.
    data = _expanded(path)
    if opening := archives.OPENING.match(data):  # comments, whose code page need not be guessed
        data = re.sub(rb"[^\r\n]", b"", opening[0]) + data[opening.end() :]
    if archives.OPENING.match(data := _as_utf8(data, path, options.encoding)):
        return archives.read_archive(data.decode())
    if data[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml", b"<table")):
        raise WavetsError("It is a web page or XML, not a table. Save it as CSV or xlsx.")
    if options.header is not None:
        return parse_text(data, options)
    for read in (devices.read_nem12, devices.read_polar, devices.read_empatica):
        if (frame := read(data, options)) is not None:
            return frame
    frame = parse_text(data, options)
    devices.refuse_start_among_values(frame)
    return frame


def _expanded(path: Path) -> bytes:
    start = binary.first_bytes(path)
    openers = COMPRESSIONS | {binary.ZIP_MAGIC: _open_zip}
    if not (opener := next((x for magic, x in openers.items() if re.match(magic, start)), None)):
        return path.read_bytes()
    try:
        with opener(path) as stream:
            data = stream.read(byte_limit(path) + 1)
    # gzip and bz2 raise an OSError for damage.
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zlib.error) as error:
        raise WavetsError(f"{path} cannot be expanded: {error}") from None
    check_size(path, len(data))
    return data


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) != 1:
            raise WavetsError(
                f"{path} holds {listing(names)}. Unpack it, and give one file or the folder."
            )
        return archive.open(names[0])


def _as_utf8(data: bytes, path: Path, encoding: str | None) -> bytes:
    """UTF-8 without a mark, with composed accents and plain line ends."""
    if not encoding:
        fitting = charset_normalizer.from_bytes(
            data, threshold=1.0, cp_isolation=ENCODINGS, preemptive_behaviour=False
        )
        encoding = min((each.encoding for each in fitting), key=ENCODINGS.index, default="utf_8")
        if not encoding.startswith("utf"):
            warn(
                f"{path.name} is not UTF-8, and is read as {encoding}. If names look wrong, set "
                "the option encoding."
            )
    try:
        data = unicodedata.normalize("NFC", data.decode(encoding).lstrip("\ufeff")).encode()
    except LookupError:
        raise WavetsError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise WavetsError(
            f"Line {line} of {path} is not {error.encoding.upper()} text. If it is in an older "
            "code page, name that with the option encoding, such as 'cp1252'."
        ) from None
    if b"\0" in data:
        if data.count(b"\0") > 0.02 * len(data) or re.search(rb"\0[^\0,;\t\r\n\"]", data):
            raise WavetsError(
                f"{path} is not a table: it holds NUL bytes, like a binary or damaged file. If it "
                "is UTF-16 without a byte order mark, set the option encoding to 'utf-16-le'."
            )
        data = data.replace(b"\0", b"")  # the padding of a fixed-width export
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _read_folder(path: Path, options: Options) -> pd.DataFrame:
    """A series for each file, called after it, unless the files have ids of their own."""
    files = [
        file
        for file in sorted(path.rglob("[!.~]*"))
        if file.is_file() and file.stem.lower() not in NOT_DATA
    ]
    parts = binary.parquet_parts(path)
    records = devices.whole_records([file for file in files if file.suffix == ".hea"])
    tables = parts or records or [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    others = sorted(x.name for x in set(files) - set(tables) if not (parts and x.name[0] == "_"))
    if others and tables is not records:
        warn(f"Skipped {listing(others)} in {path}: not tables like the rest.")
    if parts:
        return time_down_rows(binary.read_parquet(parts, path), options, path.name)
    if not tables:
        raise WavetsError(f"{path} holds no table. For a named data set, set data.name.")
    check_total(path, sum(file.stat().st_size for file in tables))
    named: dict[str, Path] = {}
    for file in tables:
        stem = file.relative_to(path)
        while stem.suffix.lower() in {*TABLE_SUFFIXES, ".hea"}:
            stem = stem.with_suffix("")
        if named.setdefault(name := stem.as_posix(), file) != file:
            raise WavetsError(f"{path} has two files for the series {name!r}.")
    if (joined := _parsed_together(named, path, options)) is not None:
        return joined
    frames = [read_path(file, options) for file in tables]
    for name, frame in zip(named, frames, strict=True):
        if frame.attrs.get("numbered_series"):
            frame[ID] = f"{name}/" + frame[ID].astype(str)
        elif not find_id(frame, options.id):
            frame[ID] = name
    if len({frozenset(frame.columns) for frame in frames}) > 1:
        warn(
            f"The files in {path} have different columns. A column that a file lacks is missing "
            "there."
        )
    return pd.concat(frames, ignore_index=True)


def _parsed_together(files: dict[str, Path], folder: Path, options: Options) -> pd.DataFrame | None:
    """Thousands of .psv files with one header take minutes apart, and seconds as one text.

    None leaves them to be read apart, so that any error names its own file and line.
    """
    if options.header is not None or any(file.suffix != ".psv" for file in files.values()):
        return None
    texts = [file.read_bytes().strip().splitlines() or [b""] for file in files.values()]
    if len({lines[0] for lines in texts}) > 1:
        return None
    rows = [row for lines in texts for row in lines[1:]]
    text = b"\n".join([texts[0][0], *rows])
    try:
        frame = parse_text(_as_utf8(text, folder, options.encoding), options)
    except WavetsError:
        return None
    if len(frame) != len(rows) or frame.attrs.get("headerless") or find_id(frame, options.id):
        return None
    return frame.assign(**{ID: np.repeat(list(files), [len(lines) - 1 for lines in texts])})
