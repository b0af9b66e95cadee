"""Cells of text as numbers, and the marks such as `n.d.` or -999 that stand for a missing one."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import WavetsError, listing, warn
from wavets.tables import marks
from wavets.tables.dates import looks_like_time

# Missing in any column but the ids. The others are missing only among numbers.
PLAIN_MARKS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "?"]
# What publishers put after a value to say that it is estimated, provisional, a break and so on.
_FLAG = r" ?[*#†‡]+| ?[(\[][a-zA-Z]{1,3}[)\]]| [bcdefnprsuz]{1,3}| i"
FLAG = re.compile(rf"(?<=[\d.%])(?:{_FLAG})$")
MARK = re.compile(
    r"|n\.?/?a\.?|-?nan|null|none|nil|missing|<na>|\\n|[?.*:\u2013\u2014-]+|#[a-z/0]+[!?]?"
    r"|: ?@?[a-z]{1,3}|-+#",
    re.I,
)
# Among numbers these mean that there is none. Elsewhere they may be names, so they draw a warning.
WORD_MARK = re.compile(
    r"m+|x+|/+|_+|n[./]?[drv]\.?|n/e|k\. ?a\.|s/?[do]|miss(ing)?\.?|void|inv(alid)?"
    r"|err(or)?|unk(nown)?"
    r"|undef(ined)?|unavailable|no[ _-]?(data|value|reading)|not[ _](available|recorded|reported)",
    re.I,
)
SPELLINGS = {
    ".": re.compile(
        r"[-+]?((\d+|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?|\.\d+)"
        r"(e[-+]?\d+)?|[-+]?inf(inity)?",
        re.I,
    ),
    ",": re.compile(
        r"[-+]?((\d+|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?|,\d+)(e[-+]?\d+)?|[-+]?inf(inity)?", re.I
    ),
}
SIMPLE_NUMBER = re.compile(r"-?\d+([.,]\d+)?")
EXPONENTS = {"k": 3, "K": 3, "M": 6, "mn": 6, "B": 9, "bn": 9, "T": 12}
MAGNITUDE = re.compile(rf"(?<=\d) ?({'|'.join(EXPONENTS)})$")
UNIT_SIGN = re.compile(r"^([-+]?) ?[$€£¥] ?| ?[$€£¥%]$")
PADDED_CODE = re.compile(r"0\d+")
# Cells joined by line ends, all with no more than a sign, digits and the decimal mark.
SIMPLE_COLUMNS = {
    mark: re.compile(rf"(?:-?(?:0|[1-9]\d*+)(?:\{mark}\d++)?\n)++", re.A) for mark in SPELLINGS
}
NOT_THOUSANDS = re.compile(r"^-?(0,\d+|\d{4,},\d+|\d+,(\d\d?|\d{4,}))$", re.M)
GROUPING = {".": re.compile("[ ',]"), ",": re.compile("[ '.]")}
# 12e or 12 E is a flagged number only among plain ones. Elsewhere it is a code.
LETTER_FLAG = re.compile(r"(?<=\d)(?: ?[eprEPR]| [A-F])$")
ANY_MARK = re.compile(f"{MARK.pattern}|{WORD_MARK.pattern}", re.I)
SIGNS = re.compile("[$€£¥%]")
# A column's kind shows in its first distinct cells, but proof of a decimal mark may be rare.
CELLS_TO_JUDGE, CELLS_TO_PROVE, FEW_CATEGORIES, FEW_VALUES = 200, 5000, 5, 3
Cells = Iterable[tuple[str, list[str]]]  # the name and the distinct cells of each column

SENTINEL = re.compile(
    r"-\d+00|-?9{2,}(\.9+)?|-\d?\.?9+|-([678])\2\2+|-1|-32768|32767|65535|-?(1|9\.9\d*)e\+\d\d"
)
MISSING_WORD = re.compile(
    r"missing|no[ _-]?data|fill[ _]?val|\bnull|invalid|not available|unavailable|undefined|bad[ _]"
    r"|not (measured|recorded|observed)|no (value|reading|observation)|\bn/?a(n|_values?)?\b"
    r"|fehl|manquant|faltante|mancant|ontbrek",
    re.I,
)
CLAUSE_END, WORD = re.compile(r"[;,.]\s"), re.compile(r"[^\W\d]{4}")
NUMBER = re.compile(r"(?<![\w.-])[-+]?\d+(?:\.\d*)?(?:e[-+]?\d+)?(?![\w%-])", re.I)


def kind_of(cell: str) -> str:
    """`empty`, `number`, `time` or `text`."""
    if SIMPLE_NUMBER.fullmatch(cell):
        return "number"
    if MARK.fullmatch(cell):
        return "empty"
    bare = _plain(FLAG.sub("", cell))
    if "." in bare or "," in bare:  # 1.5M is a number, but 3M may well be a name
        bare = MAGNITUDE.sub("", bare)
    if _decimal_marks(bare):
        return "number"
    return "time" if looks_like_time(cell) else "text"


def _decimal_marks(cell: str) -> list[str]:
    """Those with which a plain cell is a number."""
    return [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(cell)]


def _plain(cell: str) -> str:
    """Without typographic digits, spaces and minus signs, accountants' brackets or a currency."""
    if not cell.isascii():
        narrow = (
            unicodedata.normalize("NFKC", c) if c.isspace() or c >= "\uff00" else c for c in cell
        )
        cell = "".join(narrow).replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    if cell.startswith("(") and cell.endswith(")"):
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    return UNIT_SIGN.sub(r"\1", cell)


def prove_decimals(columns: Cells) -> tuple[dict[str, str], str | None]:
    """For each decimal mark a cell that reads no other way, and a cell that reads both ways."""
    proofs, doubt = {}, None
    for name, column in columns:
        joined = "\n".join([*column[:CELLS_TO_PROVE], ""])
        if SIMPLE_COLUMNS[","].fullmatch(joined) and (proof := NOT_THOUSANDS.search(joined)):
            proofs[","] = f"{proof[0]!r} in column {name!r}"
            continue
        cells = [_digits(cell) for cell in column[:CELLS_TO_PROVE] if not ANY_MARK.fullmatch(cell)]
        fits = [_decimal_marks(cell) for cell in cells]
        if sum(map(bool, fits)) <= len(fits) / 2:
            continue
        for cell, own in zip(cells, fits, strict=True):
            if len(own) == 1:
                proofs[own[0]] = f"{cell!r} in column {name!r}"
            elif own and re.search("[.,]", cell):
                doubt = f"{cell!r} in column {name!r}"
    return proofs, doubt


def choose_decimal(columns: Cells, has_points: bool, sep: str) -> str:
    """The file's decimal mark, from its columns of text and whether another has points."""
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
    texts: Mapping[str, pd.Categorical], decimal: str, notes: list[str]
) -> dict[str, np.ndarray]:
    """The columns that are numbers throughout. Mostly numbers stay text, with a warning."""
    said = re.findall(r"[^\s,;:=\"'()\[\]]+", _about_missing(notes))
    declared = {*said, *(word.rstrip(".") for word in said)}
    # The words that stand for a missing number, in each column that has no other words.
    marked: dict[str, list[str]] = {}
    wordy: dict[str, list[str]] = {}
    for name, text in texts.items():
        others = (cell for cell in text.categories.tolist() if not cell[-1:].isdigit())
        words = (cell for cell in others if kind_of(cell) in ("text", "time"))
        found = list(itertools.islice(words, FEW_CATEGORIES))
        if found and all(WORD_MARK.fullmatch(word) or word in declared for word in found):
            has_numbers = any(kind_of(cell) == "number" for cell in text.categories)
            (marked if has_numbers else wordy)[name] = found
    # A sensor that never answered has only the mark, but a column of M may also be men.
    proven = {word for found in marked.values() for word in found if len(word) > 1}
    marked |= {name: found for name, found in wordy.items() if set(found) <= proven}

    converted, remarks = {}, collections.defaultdict(list)
    for name, text in texts.items():
        if own_marks := marked.get(name):
            text = text.set_categories(text.categories.drop(own_marks))
        if parsed := _parse(name, text, decimal):
            numbers, is_whole, own_remarks = parsed
            for remark in sorted(own_remarks):
                remarks[remark].append(name)
            if own_marks:
                remarks[f"with {listing(own_marks)} as missing"].append(name)
            values = np.append(numbers, np.nan)[text.codes]
            fits_integers = is_whole and (np.abs(values) < 2**53).all()
            converted[name] = values.astype(np.int64) if fits_integers else values
    for remark, names in remarks.items():
        warn(f"Read {listing(names, 4)} as numbers, {remark}.")
    return converted


def _digits(cell: str) -> str:
    return MAGNITUDE.sub("", _plain(FLAG.sub("", cell)))


def _may_be_numbers(text: pd.Categorical) -> bool:
    first = [cell for cell in text.categories[:CELLS_TO_JUDGE] if not MARK.fullmatch(cell)]
    if any(map(PADDED_CODE.fullmatch, first)):
        return False
    is_category = len(first) <= FEW_CATEGORIES and text.notna().sum() >= 3 * len(first)
    if is_category and any(map(MAGNITUDE.search, first)):  # such as scanners of 1.5T and 3T
        return False
    if sum(kind_of(cell) == "number" for cell in first) >= len(first) / 2:
        return True
    # 1M, 3M and 6M are names, but 950K beside 2M is an amount.
    suffixes = {match[1] for cell in first if (match := MAGNITUDE.search(cell))}
    has_amounts = any(re.search(r"\d{3}|\d[.,]\d", cell) for cell in first)
    return bool(suffixes) and has_amounts and all(_decimal_marks(_digits(cell)) for cell in first)


def _parse(
    name: str, text: pd.Categorical, decimal: str
) -> tuple[Float64[np.ndarray, " cells"], bool, set[str]] | None:
    """The number in each distinct cell, whether all are whole, and what to tell the user."""
    cells = text.categories.tolist()
    joined = "\n".join([*cells, ""])
    if SIMPLE_COLUMNS[decimal].fullmatch(joined) and joined.count("\n") == len(cells):
        return np.array(joined.replace(",", ".").split(), np.float64), decimal not in joined, set()
    if not _may_be_numbers(text):
        return None
    numbers, is_whole, remarks = np.full(len(cells), np.nan), True, set()
    for place, cell in enumerate(cells):
        if MARK.fullmatch(cell):
            continue
        digits, exponent = _plain(cell), ""
        if not SPELLINGS[decimal].fullmatch(digits):
            if suffix := MAGNITUDE.search(digits):
                digits, exponent = digits[: suffix.start()], f"e{EXPONENTS[suffix[1]]}"
                remarks.add("with K for thousands, M for millions and so on")
            else:
                digits = _plain(LETTER_FLAG.sub("", FLAG.sub("", cell)))
                remarks.add("without the letters and marks that flag some of them")
            if not SPELLINGS[decimal].fullmatch(digits + exponent):
                _warn_of_text(name, text, cell)
                return None
        numbers[place] = float(GROUPING[decimal].sub("", digits).replace(",", ".") + exponent)
        is_whole = is_whole and decimal not in digits and "e" not in digits.lower()
    signs = set(SIGNS.findall("".join(cells[:CELLS_TO_PROVE])))
    if len(signs) > 1:
        _warn_of_text(name, text, next(cell for cell in cells if min(signs) in cell))
        return None
    remarks.update(f"without the {sign} signs" for sign in signs)
    return numbers, is_whole, remarks


def _warn_of_text(name: str, text: pd.Categorical, cell: str) -> None:
    if looks_like_time(cell):  # years above quarters or months
        return
    warn(
        f"Column {name!r} stays text, because data row {np.argmax(text == cell) + 1} has "
        f"{cell!r}. If that marks a missing value, add it to the option na_values."
    )


def _about_missing(notes: list[str]) -> str:
    """In `-1 = trace; -99 = missing` only one clause counts, and in `missing: -8, -9` both."""
    clauses = (x for note in filter(MISSING_WORD.search, notes) for x in CLAUSE_END.split(note))
    return " ".join(x for x in clauses if MISSING_WORD.search(x) or not WORD.search(x))


def _numbers_in(text: str) -> set[float]:
    """A comma may be a decimal mark or may part two numbers."""
    return set(map(float, NUMBER.findall(text) + NUMBER.findall(re.sub(r",(?=\d)", ".", text))))


def _is_usual(number: float) -> bool:
    return SENTINEL.fullmatch(f"{number:.12g}") is not None


def without_declared(columns: dict[str, Any], notes: list[str]) -> pd.DataFrame:
    """The columns as a frame, without the numbers that the notes give for a missing value."""
    stated, columns = _numbers_in(_about_missing(notes)), dict(columns)
    # A note may be in any language, so a usual mark counts anywhere. -1 is in many by chance.
    mentioned = set(filter(_is_usual, _numbers_in(" ".join(notes))))
    for mark in sorted(stated | (mentioned - {-1}), key=abs, reverse=True):
        holders = (n for n, x in columns.items() if isinstance(x, np.ndarray) and mark in x)
        if found := [name for name in holders if _is_mark(mark, columns[name], mark in stated)]:
            warn(f"Read {mark:.12g} in {listing(found, 4)} as missing, going by the file's notes.")
        columns |= {n: np.where(columns[n] == mark, np.nan, columns[n]) for n in found}
    frame = pd.DataFrame(columns)
    frame.attrs["noted"] = sorted(mentioned)
    return frame


def _is_mark(mark: float, values: np.ndarray, is_stated: bool) -> bool:
    """The number in `Missing days: 3` is none, and nor is the 999 of a column that counts rows."""
    rest = np.unique(values[(values != mark) & ~np.isnan(values)])
    if not (is_stated and _is_usual(mark)):
        dwarfs_the_rest = _is_usual(mark) and abs(mark) > 10 * np.abs(rest).max(initial=1)
        is_sole_negative = mark < 0 <= rest.min(initial=0) and (values == mark).sum() > 2
        return bool(dwarfs_the_rest or _is_far(mark, rest) or is_sole_negative)
    # A smaller one than -99, such as -9, may well be a true value in some of the columns.
    if mark <= -99 or not len(rest) or mark < min(rest[0], 0):
        return True
    return bool(mark - rest[-1] > np.diff(rest).max(initial=0))


def mask_sentinels(column: pd.Series, named: list[float], noted: list[float]) -> pd.Series:
    """Without the numbers that the user named, and the marks that the whole column shows."""
    if column.dtype.kind not in "iuf":
        return column
    if named and (is_named := column.isin(named)).any():
        column = column.mask(is_named)
    values = column.to_numpy(np.float64, na_value=np.nan)
    ends = np.array([extreme.reduce(values, initial=np.nan) for extreme in (np.fmin, np.fmax)])
    if not (marks.may_be_mark(ends).any() or any(map(_is_usual, ends))):
        return column
    rest = np.unique(values[~(np.isnan(values) | marks.may_be_mark(values))])
    is_found = marks.is_mark(values, *(rest[[0, -1]] if len(rest) > FEW_VALUES else ()))
    # -1 or -500 is as often true. It must recur, and the notes must give it no other meaning.
    for end in set(filter(_is_usual, ends)) - set(noted):
        others = rest[rest != end]
        if (values == end).sum() > 2 and _is_far(end, others):
            is_found |= (values == end) & (abs(end) > 10 * (np.sign(end) * others).max())
    return marks.masked(column, is_found)


def _is_far(number: float, rest: Float64[np.ndarray, " distinct"]) -> bool:
    """Whether it lies more than their whole range beyond the other values, which are sorted."""
    return len(rest) > FEW_VALUES and max(rest[0] - number, number - rest[-1]) > np.ptp(rest)
