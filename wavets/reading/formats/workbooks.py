"""Excel workbooks. A sheet goes through the text reader, since people lay both out alike."""

import contextlib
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

import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.numbers import prove_decimals
from wavets.reading.options import Options, check_size
from wavets.reading.text import parse_text

OLD_MAGIC, ZIP_MAGIC = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
ELAPSED_TIME = re.compile(r"\[(h+|m+|s+)\]", re.I)  # a number format such as [h]:mm
Rows = list[list[Any]]


def is_workbook(path: Path) -> bool:
    """Many a file called .xls is text, or a newer workbook."""
    if path.suffix.lower() == ".xls":
        return _magic(path) in (OLD_MAGIC, ZIP_MAGIC)
    return path.suffix.lower() in (".xlsx", ".xlsm")


def read_workbook(path: Path, options: Options) -> pd.DataFrame:
    read_sheets = _old_sheets if _magic(path) == OLD_MAGIC else _new_sheets
    sheets = {name: rows for name, rows in read_sheets(path, options.sheet) if _has_cells(rows)}
    if len(sheets) > 1:
        raise WavetsError(f"It has the sheets {listing(sheets)}. Choose one with the option sheet.")
    rows = next(iter(sheets.values()), [])
    decimal = options.decimal or _decimal_of_text(rows)
    if decimal == ",":  # true numbers are then written as the numbers in text are
        rows = [[_with_comma(cell) for cell in row] for row in rows]
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    spelling = dataclasses.replace(options, sep="\t", decimal=decimal)
    return parse_text(text.getvalue().encode(), spelling)


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _has_cells(rows: Rows) -> bool:
    return any(cell is not None and str(cell).strip() for row in rows for cell in row)


def _decimal_of_text(rows: Rows) -> str | None:
    """A comma, if the numbers that are stored as text plainly have one."""
    texts = {
        str(place): list(dict.fromkeys(cell.strip() for cell in column if _has_digits(cell)))
        for place, column in enumerate(itertools.zip_longest(*rows))
    }
    proofs, _ = prove_decimals(texts)
    return "," if list(proofs) == [","] else None


def _has_digits(cell: Any) -> bool:
    return isinstance(cell, str) and re.match(r"\W*\d", cell) is not None


def _with_comma(cell: Any) -> Any:
    return repr(cell).replace(".", ",") if isinstance(cell, float) else cell


def _chosen(names: list[str], sheet: str | int | None) -> list[str]:
    if sheet is None:
        return names
    if isinstance(sheet, str):
        require_choice("sheet", sheet, names)
        return [sheet]
    if not -len(names) <= sheet < len(names):
        raise WavetsError(f"The option sheet counts from 0, and its sheets are {listing(names)}.")
    return [names[sheet]]


def _new_sheets(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Rows]]:
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(entry.file_size for entry in archive.infolist()))
        parts = [name for name in archive.namelist() if "worksheets/" in name]
        has_formulas = any(FORMULA.search(archive.read(name)) for name in parts)
    with _opened(path, data_only=True) as book:
        wanted = _chosen(book.sheetnames, sheet)
        for name in (each.title for each in book.worksheets if each.title in wanted):
            if has_formulas:
                _warn_of_uncalculated(path, book[name])
            yield name, [list(row) for row in book[name].iter_rows(values_only=True)]


@contextlib.contextmanager
def _opened(path: Path, data_only: bool) -> Iterator[Any]:
    import openpyxl

    with path.open("rb") as file:  # given a path, openpyxl goes by its suffix
        book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
        with contextlib.closing(book):
            yield book


def _warn_of_uncalculated(path: Path, results: Any) -> None:
    """Programs that write workbooks store formulas without working them out."""
    with _opened(path, data_only=False) as book:
        cells = (
            itertools.chain.from_iterable(s.iter_rows()) for s in (book[results.title], results)
        )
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


def _old_sheets(path: Path, sheet: str | int | None) -> Iterator[tuple[str, Rows]]:
    import xlrd

    check_size(path, path.stat().st_size)
    try:
        with xlrd.open_workbook(
            path, logfile=io.StringIO(), on_demand=True, ragged_rows=True, formatting_info=True
        ) as book:
            for name in _chosen(book.sheet_names(), sheet):
                rows = book.sheet_by_name(name).get_rows()
                yield name, [[_old_value(cell, book) for cell in row] for row in rows]
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, struct.error, AssertionError) as error:
        raise WavetsError(f"It is a damaged or locked workbook: {error}") from None


def _old_value(cell: Any, book: Any) -> Any:
    """The value as openpyxl would give it."""
    import xlrd

    if cell.ctype in (xlrd.XL_CELL_DATE, xlrd.XL_CELL_NUMBER):
        spelling = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        if spelling and ELAPSED_TIME.search(spelling.format_str or ""):
            return datetime.timedelta(seconds=round(cell.value * 86_400, 3))
    if cell.ctype == xlrd.XL_CELL_DATE:
        stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return stamp.time() if cell.value < 1 else stamp
    if cell.ctype == xlrd.XL_CELL_NUMBER:
        return int(cell.value) if cell.value.is_integer() else cell.value
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value)
    return cell.value
