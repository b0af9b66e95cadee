"""A file of any kind, or a folder of them, as a frame with a row for each time."""

import bz2
import contextlib
import csv
import dataclasses
import datetime
import gzip
import io
import itertools
import lzma
import re
import struct
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import charset_normalizer
import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading import archives, devices
from wavets.reading.numbers import prove_decimals
from wavets.reading.options import UNNAMED, Options, byte_limit, check_size
from wavets.reading.shapes import time_down_rows
from wavets.reading.text import parse_text
from wavets.tables.frames import ID, TARGET, as_frame, find_id

TABLE_SUFFIXES = {
    *(".csv", ".tsv", ".psv", ".txt", ".dat", ".tab", ".ts", ".tsf", ".hrm"),
    *(".xlsx", ".xls", ".parquet", ".npy", ".gz", ".bz2", ".xz", ".zip"),
}
OTHER_FORMATS = {".ods", ".json", ".jsonl", ".npz", ".pkl", ".pickle", ".h5", ".mat", ".tar"}
NOT_DATA = ("readme", "license", "licence", "sha256sums")
# The names that Spark, Dask, Arrow, DuckDB, Polars, Hive and Hugging Face give to parts.
PART_NAME = re.compile(r"part[-._]?\d|[0-9a-f]{32}|data_\d+\.|\d{5,}_\d|0{4}\d+\.|.*-\d+-of-\d+")
MARKER_FILES = ("_SUCCESS", "_metadata", "_common_metadata")
# These formats keep the files of deleted rows, and only their logs tell which.
TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")
XLS_MAGIC, ZIP_MAGIC = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
ELAPSED_TIME = re.compile(r"\[(h+|m+|s+)\]", re.I)  # a number format such as [h]:mm
COMPRESSIONS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # a level, then a block or the end
    rb"\xfd7zXZ": lzma.open,
}
FAULTS = (ValueError, LookupError, EOFError, SyntaxError, OSError, csv.Error, zipfile.BadZipFile)
# In order of preference. A table has too few words for a detector to tell code pages apart.
ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
NUL_WITHIN_FIELD = re.compile(r'\0[^\0,;\t\n"]')  # at its end, they pad a fixed-width export
Rows = list[list[Any]]


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Any error names the file."""
    try:
        yield
    except WavetsError as error:
        is_named = str(error).startswith(str(path))  # or a file within it
        raise error if is_named else WavetsError(f"{path}: {error}") from None
    except FAULTS as error:
        kind = path.suffix.lower() or "text"
        raise WavetsError(f"{path} cannot be read as a {kind} file: {error}") from None


def read_path(path: Path, options: Options) -> pd.DataFrame:
    if path.is_dir():
        return _read_folder(path, options)
    with naming(path):
        return time_down_rows(_read_file(path, options), options, path.name)


def _read_file(path: Path, options: Options) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if OTHER_FORMATS & {part.lower() for part in path.suffixes[-2:]}:
        raise WavetsError("wavets does not read its format. Save it as CSV, xlsx or Parquet.")
    if _is_parquet(path):
        return _read_parquet([path], path.parent)
    check_size(path.stat().st_size)
    if suffix == ".npy":
        return _read_array(path, options)
    if suffix == ".hea" or (suffix == ".dat" and path.with_suffix(".hea").exists()):
        return devices.read_wfdb(path)
    # Many a file called .xls is text, or a newer workbook.
    is_binary = _first_bytes(path).startswith((XLS_MAGIC, ZIP_MAGIC))
    if suffix in (".xlsx", ".xlsm") or (suffix == ".xls" and is_binary):
        return _read_workbook(path, options)

    # Formats with a grammar of their own are told by their content, whatever the file's name.
    data = _expanded(path)
    if opening := archives.OPENING.match(data):  # comments, whose code page need not be guessed
        data = re.sub(rb"[^\r\n]", b"", opening[0]) + data[opening.end() :]
    text = _decoded(data, path, options.encoding)
    if archives.OPENING.match(text.encode()):
        return archives.read_archive(text)
    if text[:200].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
        raise WavetsError("It is a web page or XML, not a table. Save it as CSV or xlsx.")
    if options.header is not None:
        return parse_text(text, options)
    for read in (devices.read_nem12, devices.read_polar, devices.read_empatica):
        if (frame := read(text, options)) is not None:
            return frame
    frame = parse_text(text, options)
    devices.refuse_start_among_values(frame)
    return frame


def _expanded(path: Path) -> bytes:
    start = _first_bytes(path)
    openers = COMPRESSIONS | {ZIP_MAGIC: _open_zip}
    if not (opener := next((x for magic, x in openers.items() if re.match(magic, start)), None)):
        return path.read_bytes()
    try:
        with opener(path) as stream:
            data = stream.read(byte_limit(path) + 1)
    # gzip and bz2 raise an OSError for damage.
    except (EOFError, OSError, RuntimeError, lzma.LZMAError, zlib.error) as error:
        raise WavetsError(f"{path} cannot be expanded: {error}") from None
    check_size(len(data), file=path)
    return data


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if len(names) != 1:
            raise WavetsError(
                f"{path} holds {listing(names)}. Unpack it, and give one file or the folder."
            )
        return archive.open(names[0])


def _decoded(data: bytes, path: Path, encoding: str | None) -> str:
    """Without a byte order mark, and with composed accents and plain line ends."""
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
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read()
    except (LookupError, UnicodeError) as error:
        raise WavetsError(
            f"It is not {encoding.upper().replace('_', '-')} text: {error}. Name its code page "
            "with the option encoding, such as 'cp1252'."
        ) from None
    if "\0" in text and (text.count("\0") > 0.02 * len(text) or NUL_WITHIN_FIELD.search(text)):
        raise WavetsError(
            "It is not a table: it holds NUL bytes, like a binary or damaged file. If it is UTF-16 "
            "without a byte order mark, set the option encoding to 'utf-16-le'."
        )
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").replace("\0", ""))


def _read_folder(path: Path, options: Options) -> pd.DataFrame:
    """A series for each file, called after it, unless the files have ids of their own."""
    files = [
        file
        for file in sorted(path.rglob("[!.~]*"))
        if file.is_file() and file.stem.lower() not in NOT_DATA
    ]
    parts = _parquet_parts(path)
    records = devices.whole_records([file for file in files if file.suffix == ".hea"])
    tables = parts or records or [file for file in files if file.suffix.lower() in TABLE_SUFFIXES]
    others = sorted(x.name for x in set(files) - set(tables) if not (parts and x.name[0] == "_"))
    if others and tables is not records:
        warn(f"Skipped {listing(others)} in {path}: not tables like the rest.")
    if parts:
        return time_down_rows(_read_parquet(parts, path), options, path.name)
    if not tables:
        raise WavetsError(f"{path} holds no table. For a named data set, set data.name.")
    check_size(sum(file.stat().st_size for file in tables))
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
        frame = parse_text(_decoded(text, folder, options.encoding), options)
    except WavetsError:
        return None
    if len(frame) != len(rows) or frame.attrs.get("headerless") or find_id(frame, options.id):
        return None
    return frame.assign(**{ID: np.repeat(list(files), [len(lines) - 1 for lines in texts])})


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(10)


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or _first_bytes(path).startswith(b"PAR1\x15")


def _parquet_parts(folder: Path) -> list[Path]:
    """The parts in the order of their numbers, or none if each file is a series of its own."""
    files = [file for file in folder.rglob("*") if file.is_file() and _is_parquet(file)]
    for home in {home for file in files for home in file.absolute().parents}:
        if any(next(home.glob(log), None) for log in TABLE_LOGS):
            raise WavetsError(
                f"{home} is a Delta, Hudi or Iceberg table, whose files hold deleted rows too. "
                "Read it with that format's own library, and pass the frame."
            )
    names = [file.relative_to(folder) for file in files]
    names = [name for name in names if not any(p.startswith((".", "_")) for p in name.parts)]
    is_marked = folder.suffix == ".parquet" or any((folder / n).exists() for n in MARKER_FILES)
    are_parts = all(
        "=" in str(name.parent) or (len(name.parts) == 1 and PART_NAME.match(name.name))
        for name in names
    )
    names.sort(key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name.as_posix()))
    return [folder / name for name in names] if is_marked or are_parts else []


def _read_parquet(files: list[Path], folder: Path) -> pd.DataFrame:
    """One table, with a column for each key in the names below `folder`, such as `store=A`."""
    import pyarrow.dataset

    levels = (level for file in files for level in file.relative_to(folder).parent.parts)
    # As text, since Arrow would take the id 007 for 7.
    keys = pyarrow.schema({level.split("=")[0]: "string" for level in levels if "=" in level})
    hive = pyarrow.dataset.partitioning(keys, flavor="hive")
    data = pyarrow.dataset.dataset(files, keys, partitioning=hive, partition_base_dir=str(folder))
    tables, size = [], 0
    added: dict[str, str | None] = {}
    # Part by part, since each may have columns, types and an index of its own.
    for file, part in zip(files, data.get_fragments(), strict=True):
        with naming(file):
            rows, columns = part.metadata.num_rows, part.metadata.num_columns
            check_size(8 * rows * columns, columns, file)
        check_size(size := size + 8 * rows * columns)
        if rows:
            with file.open("rb") as stream:  # Arrow alone would give periods as bare numbers
                table = as_frame(pd.read_parquet(stream))
            table.attrs = {}  # those of the frame that was saved
            values = pyarrow.dataset.get_partition_keys(part.partition_expression)
            own = {key: values.get(key) for key in keys.names if key not in table}
            tables.append(table.assign(**own))
            added |= own
    if not tables:
        raise WavetsError("It has no rows.")
    frame = pd.concat(tables, ignore_index=True)
    for key in added:
        if frame[key].dropna().astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            frame[key] = pd.to_numeric(frame[key])
    frame.attrs = {"partitions": list(added)}
    return frame


def _read_array(path: Path, options: Options) -> pd.DataFrame:
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names or array.ndim == 1:
        return pd.DataFrame(array if array.dtype.names else {TARGET: array})
    if array.ndim != 2 or (array.shape[1] > array.shape[0] and options.layout is None):
        raise WavetsError(
            f"Its array has the shape {array.shape}. It needs two axes at most, with a row for "
            "each time (the option layout='columns') or for each series (layout='rows')."
        )
    check_size(columns=array.shape[1])
    names = options.names or [UNNAMED.format(i + 1) for i in range(array.shape[1])]
    frame = pd.DataFrame(array, columns=names)
    return frame.reset_index(names=ID) if options.layout == "rows" else frame


def _read_workbook(path: Path, options: Options) -> pd.DataFrame:
    """A sheet goes through the text reader, since people lay both out alike."""
    read = _xls_sheets if _first_bytes(path).startswith(XLS_MAGIC) else _xlsx_sheets
    sheets = {
        name: [row if any(str(cell).strip() for cell in row) else [] for row in rows]
        for name, rows in read(path, options.sheet)
    }
    filled = [name for name, rows in sheets.items() if any(rows)]
    if len(filled) > 1:
        raise WavetsError(f"It has the sheets {listing(filled)}. Choose one with the option sheet.")
    rows = sheets[filled[0]] if filled else []
    typed = (
        dict.fromkeys(x.strip() for x in cells if isinstance(x, str) and re.match(r"\W*\d", x))
        for cells in itertools.zip_longest(*rows)
    )
    proofs, _ = prove_decimals(("", list(cells)) for cells in typed)
    decimal = options.decimal or ("," if list(proofs) == [","] else None)
    if decimal == ",":  # true numbers are then written as the numbers in text are
        rows = [[repr(x).replace(".", ",") if isinstance(x, float) else x for x in r] for r in rows]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    spelling = dataclasses.replace(options, sep="\t", decimal=decimal)
    return parse_text(text.getvalue(), spelling)


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if isinstance(sheet, str):
        require_choice("sheet", sheet, names)
    elif not -len(names) <= sheet < len(names):
        raise WavetsError(f"The option sheet counts from 0, and its sheets are {listing(names)}.")
    return [sheet if isinstance(sheet, str) else names[sheet]]


def _xlsx_sheets(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Rows]]:
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()), file=path)
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        has_formulas = any(map(FORMULA.search, parts))
    with pd.ExcelFile(path, engine="openpyxl") as file:
        for name in _chosen(file.sheet_names, sheet):
            cells = pd.read_excel(file, name, header=None, dtype=object, na_filter=False)
            if has_formulas:
                _warn_of_uncalculated(path, file.book[name])
            yield name, cells.to_numpy(object, na_value="#N/A").tolist()  # only an error is NaN


def _warn_of_uncalculated(path: Path, results: Any) -> None:
    """Programs that write workbooks store formulas without working them out."""
    import openpyxl

    formulas = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True)[results.title]
    formulas.reset_dimensions()
    cells = (itertools.chain.from_iterable(sheet.iter_rows()) for sheet in (formulas, results))
    empty = [
        formula.coordinate
        for formula, result in zip(*cells, strict=True)
        if formula.data_type == "f" and result.value is None and result.data_type != "str"
    ]
    if empty:
        warn(
            f"The formulas in {listing(empty, 3)} of the sheet {results.title!r} have no stored "
            f"result, and are read as missing. Open {path.name} in a spreadsheet and save it."
        )


def _xls_sheets(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Rows]]:
    """Not through pandas, which is dropping xlrd and takes 36:00 for noon on 1 January 1900."""
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value)
        if not isinstance(cell.value, float):
            return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value
        spelling = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        if spelling and ELAPSED_TIME.search(spelling.format_str or ""):
            return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp.time() if cell.value < 1 else stamp
        return int(cell.value) if cell.value.is_integer() else cell.value

    try:
        with xlrd.open_workbook(
            path, logfile=io.StringIO(), on_demand=True, ragged_rows=True, formatting_info=True
        ) as book:
            for name in _chosen(book.sheet_names(), sheet):
                yield name, [[value(cell) for cell in row] for row in book[name].get_rows()]
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError) as error:
        raise WavetsError(f"It is a damaged or locked workbook: {error}") from None
