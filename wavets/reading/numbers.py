"""Columns of text as numbers."""

import collections
import itertools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float64, Int

from wavets.errors import WavetsError, listing, warn
from wavets.reading.cells import (
    EXPONENTS,
    FLAG,
    MAGNITUDE,
    MARK,
    PADDED_CODE,
    SPELLINGS,
    WORD_MARK,
    decimal_marks,
    kind_of,
    plain,
)
from wavets.tables.dates import looks_like_time

# Cells joined by line ends, all with no more than a sign, digits and the decimal mark.
SIMPLE_COLUMNS = {
    mark: re.compile(rf"(?:-?(?:0|[1-9]\d*+)(?:\{mark}\d++)?\n)++", re.A) for mark in SPELLINGS
}
NOT_THOUSANDS = re.compile(r"^-?(0,\d+|\d{4,},\d+|\d+,(\d\d?|\d{4,}))$", re.M)
GROUPING = {".": re.compile("[ ',]"), ",": re.compile("[ '.]")}
# 12e or 12 E is a flagged number only among plain ones. Elsewhere it is a code.
LETTER_FLAG = re.compile(r"(?<=\d)(?: ?[eprEPR]| [A-F])$")
SIGNS = re.compile("[$€£¥%]")
# A column's kind shows in its first distinct cells, but proof of a decimal mark may be rare.
CELLS_TO_JUDGE, CELLS_TO_PROVE, FEW_CATEGORIES = 200, 5000, 5


class Text(NamedTuple):
    """A column as its distinct cells, which are far fewer than its rows in a long file."""

    codes: Int[np.ndarray, " rows"]  # -1 where it is missing
    cells: list[str]


def prove_decimals(columns: Mapping[str, Sequence[str]]) -> tuple[dict[str, str], str | None]:
    """For each decimal mark a cell that reads no other way, and a cell that reads both ways."""
    proofs, doubt = {}, None
    for name, column in columns.items():
        joined = "\n".join([*column[:CELLS_TO_PROVE], ""])
        if SIMPLE_COLUMNS[","].fullmatch(joined) and (proof := NOT_THOUSANDS.search(joined)):
            proofs[","] = f"{proof[0]!r} in column {name!r}"
            continue
        cells = [_digits(cell) for cell in column[:CELLS_TO_PROVE] if not _is_any_mark(cell)]
        fits = [decimal_marks(cell) for cell in cells]
        if sum(map(bool, fits)) <= len(fits) / 2:
            continue
        for cell, marks in zip(cells, fits, strict=True):
            if len(marks) == 1:
                proofs[marks[0]] = f"{cell!r} in column {name!r}"
            elif marks and re.search("[.,]", cell):
                doubt = f"{cell!r} in column {name!r}"
    return proofs, doubt


def choose_decimal(columns: Mapping[str, Sequence[str]], has_points: bool, sep: str) -> str:
    """The file's decimal mark, from the numbers that can be read only one way.

    Args:
        columns: the cells of those that are still text.
        has_points: whether another column plainly has decimal points.
        sep: what separates the fields.
    """
    proofs, doubt = prove_decimals(columns)
    if "," in proofs and (has_points or "." in proofs):
        raise WavetsError(
            f"The file has decimal points, but also {proofs[',']}. Set the option decimal to '.' "
            "or ','."
        )
    if proofs or has_points or doubt is None:
        return next(iter(proofs), ".")
    if sep != ",":
        raise WavetsError(
            f"{doubt} may have a decimal mark or a thousands separator. Set the option decimal "
            "to '.' or ','."
        )
    if re.match(r"'[^']*,", doubt):
        warn(f"{doubt} is read as thousands. If not, set the option decimal to ','.")
    return "."


def as_numbers(
    columns: Mapping[str, Text], decimal: str, declared: Collection[str]
) -> dict[str, np.ndarray]:
    """The columns that are numbers throughout. Mostly numbers stay text, with a warning.

    Args:
        columns: those that are still text.
        decimal: the decimal mark.
        declared: the words with which the file's notes speak of missing values.
    """
    converted, remarks = {}, collections.defaultdict(list)
    marks = _word_marks(columns, declared)
    for name, text in columns.items():
        own_marks = marks.get(name, [])
        if own_marks:
            text = _without(text, own_marks)
        joined = "\n".join([*text.cells, ""])
        if SIMPLE_COLUMNS[decimal].fullmatch(joined) and joined.count("\n") == len(text.cells):
            numbers = np.array(joined.replace(",", ".").split(), np.float64)
            is_whole = decimal not in joined
        elif _may_be_numbers(text) and (parsed := _parse(name, text, decimal)):
            numbers, is_whole = parsed.numbers, parsed.is_whole
            for remark in parsed.remarks:
                remarks[remark].append(name)
        else:
            continue
        if own_marks:
            remarks[f"with {listing(own_marks)} as missing"].append(name)
        values = np.append(numbers, np.nan)[text.codes]
        fits_integers = is_whole and (np.abs(values) < 2**53).all()
        converted[name] = values.astype(np.int64) if fits_integers else values
    for remark, names in remarks.items():
        warn(f"Read {listing(names, 4)} as numbers, {remark}.")
    return converted


def _is_any_mark(cell: str) -> bool:
    return bool(MARK.fullmatch(cell) or WORD_MARK.fullmatch(cell))


def _word_marks(columns: Mapping[str, Text], declared: Collection[str]) -> dict[str, list[str]]:
    """The words that stand for a missing number, in each column that has no other words."""
    marks: dict[str, list[str]] = {}
    wordy: dict[str, list[str]] = {}
    for name, text in columns.items():
        others = (cell for cell in text.cells if not cell[-1:].isdigit())
        words = (cell for cell in others if kind_of(cell) in ("text", "time"))
        found = list(itertools.islice(words, FEW_CATEGORIES))
        if found and all(WORD_MARK.fullmatch(word) or word in declared for word in found):
            has_numbers = any(kind_of(cell) == "number" for cell in text.cells)
            (marks if has_numbers else wordy)[name] = found
    # A sensor that never answered has only the mark, but a column of M may also be men.
    proven = {word for found in marks.values() for word in found if len(word) > 1}
    return marks | {name: found for name, found in wordy.items() if set(found) <= proven}


def _without(text: Text, marks: list[str]) -> Text:
    is_kept = np.array([cell not in marks for cell in text.cells])
    places = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
    return Text(places[text.codes], list(itertools.compress(text.cells, is_kept)))


class _Parsed(NamedTuple):
    numbers: Float64[np.ndarray, " cells"]
    is_whole: bool
    remarks: list[str]


def _digits(cell: str) -> str:
    return MAGNITUDE.sub("", plain(FLAG.sub("", cell)))


def _may_be_numbers(text: Text) -> bool:
    first = [cell for cell in text.cells[:CELLS_TO_JUDGE] if not MARK.fullmatch(cell)]
    if any(map(PADDED_CODE.fullmatch, first)):
        return False
    is_category = len(first) <= FEW_CATEGORIES and (text.codes >= 0).sum() >= 3 * len(first)
    if is_category and any(map(MAGNITUDE.search, first)):  # such as scanners of 1.5T and 3T
        return False
    if sum(kind_of(cell) == "number" for cell in first) >= len(first) / 2:
        return True
    # 1M, 3M and 6M are names, but 950K beside 2M is an amount.
    suffixes = {match[1] for cell in first if (match := MAGNITUDE.search(cell))}
    has_amounts = any(re.search(r"\d{3}|\d[.,]\d", cell) for cell in first)
    return bool(suffixes) and has_amounts and all(decimal_marks(_digits(cell)) for cell in first)


def _parse(name: str, text: Text, decimal: str) -> _Parsed | None:
    numbers, is_whole, remarks = np.full(len(text.cells), np.nan), True, set()
    for place, cell in enumerate(text.cells):
        if MARK.fullmatch(cell):
            continue
        digits, exponent = plain(cell), ""
        if not SPELLINGS[decimal].fullmatch(digits):
            if suffix := MAGNITUDE.search(digits):
                digits, exponent = digits[: suffix.start()], f"e{EXPONENTS[suffix[1]]}"
                remarks.add("with K for thousands, M for millions and so on")
            else:
                digits = plain(LETTER_FLAG.sub("", FLAG.sub("", cell)))
                remarks.add("without the letters and marks that flag some of them")
            if not SPELLINGS[decimal].fullmatch(digits + exponent):
                _warn_of_text(name, text, place)
                return None
        numbers[place] = float(GROUPING[decimal].sub("", digits).replace(",", ".") + exponent)
        is_whole = is_whole and decimal not in digits and "e" not in digits.lower()
    signs = set(SIGNS.findall("".join(text.cells[:CELLS_TO_PROVE])))
    if len(signs) > 1:
        _warn_of_text(name, text, next(n for n, c in enumerate(text.cells) if min(signs) in c))
        return None
    remarks.update(f"without the {sign} signs" for sign in signs)
    return _Parsed(numbers, is_whole, sorted(remarks))


def _warn_of_text(name: str, text: Text, place: int) -> None:
    if looks_like_time(text.cells[place]):  # years above quarters or months
        return
    warn(
        f"Column {name!r} stays text, because data row {np.argmax(text.codes == place) + 1} has "
        f"{text.cells[place]!r}. If that marks a missing value, add it to the option na_values."
    )
