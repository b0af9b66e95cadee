"""Parquet, NumPy's arrays and Excel workbooks."""

import csv
import dataclasses
import datetime
import io
import itertools
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.numbers import prove_decimals
from wavets.reading.options import UNNAMED, Options, check_size, check_total
from wavets.reading.text import parse_text
from wavets.tables.frames import ID, TARGET, as_frame

# The names that Spark, Dask, Arrow, DuckDB, Polars, Hive and Hugging Face give to parts.
PART_NAME = re.compile(r"part[-._]?\d|[0-9a-f]{32}|data_\d+\.|\d{5,}_\d|0{4}\d+\.|.*-\d+-of-\d+")
MARKER_FILES = ("_SUCCESS", "_metadata", "_common_metadata")
# These formats keep the files of deleted rows, and only their logs tell which.
TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")
XLS_MAGIC, ZIP_MAGIC = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
ELAPSED_TIME = re.compile(r"\[(h+|m+|s+)\]", re.I)  # a number format such as [h]:mm
Rows = list[list[Any]]


def first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(10)


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or first_bytes(path).startswith(b"PAR1\x15")


def parquet_parts(folder: Path) -> list[Path]:
    """The parts in the order of their numbers, or none if each file is a series of its own."""
    files = [file for file in folder.rglob("*") if file.is_file() and is_parquet(file)]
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


def read_parquet(files: list[Path], folder: Path) -> pd.DataFrame:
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
        try:
            rows, columns = part.metadata.num_rows, part.metadata.num_columns
        except ValueError as error:
            raise WavetsError(f"{file} cannot be read as a .parquet file: {error}") from None
        check_size(file, 8 * rows * columns, columns)
        check_total(folder, size := size + 8 * rows * columns)
        if rows:
            with file.open("rb") as stream:  # Arrow alone would give periods as bare numbers
                table = as_frame(pd.read_parquet(stream))
            table.attrs = {}  # those of the frame that was saved
            values = pyarrow.dataset.get_partition_keys(part.partition_expression)
            own = {key: values.get(key) for key in keys.names if key not in table}
            tables.append(table.assign(**own))
            added |= own
    if not tables:
        raise WavetsError(f"{folder if files[1:] else files[0]} has no rows.")
    frame = pd.concat(tables, ignore_index=True)
    for key in added:
        if frame[key].dropna().astype(str).str.fullmatch(r"0|-?[1-9]\d{0,17}").all():
            frame[key] = pd.to_numeric(frame[key])
    frame.attrs = {"partitions": list(added)}
    return frame


def read_array(path: Path, options: Options) -> pd.DataFrame:
    array = np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    if array.dtype.names or array.ndim == 1:
        return pd.DataFrame(array if array.dtype.names else {TARGET: array})
    if array.ndim != 2 or (array.shape[1] > array.shape[0] and options.layout is None):
        raise WavetsError(
            f"Its array has the shape {array.shape}. It needs two axes at most, with a row for "
            "each time (the option layout='columns') or for each series (layout='rows')."
        )
    check_size(path, columns=array.shape[1])
    names = options.names or [UNNAMED.format(i + 1) for i in range(array.shape[1])]
    frame = pd.DataFrame(array, columns=names)
    return frame.reset_index(names=ID) if options.layout == "rows" else frame


def read_workbook(path: Path, options: Options) -> pd.DataFrame:
    """A sheet goes through the text reader, since people lay both out alike."""
    read = _xls_sheets if first_bytes(path).startswith(XLS_MAGIC) else _xlsx_sheets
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
    return parse_text(text.getvalue().encode(), spelling)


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
        check_size(path, sum(entry.file_size for entry in archive.infolist()))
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
