"""What a cell of text looks like, and columns of text as numbers."""

import re
import unicodedata

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from wavets.errors import WavetsError, warn
from wavets.tables.dates import looks_like_time

# Missing in any column but the ids. The others are missing only among numbers.
PLAIN_MARKS = ["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "?"]
MARK = re.compile(
    r"|n\.?/?a\.?|-?nan|null|none|nil|missing|<na>|\\n|[?.*:\u2013\u2014-]+|#[a-z/0]+[!?]?", re.I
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
UNIT_SIGN = re.compile(r"^([-+]?) ?[$€£¥] ?| ?[$€£¥%]$")
PADDED_CODE = re.compile(r"0\d+")
SENTINEL = re.compile(r"-\d+00|-?9{2,}(\.9+)?|-\d?\.?9+|-1|-32768|32767|65535|-?1e\+\d\d")


def kind_of(cell: str) -> str:
    """`empty`, `number`, `time` or `text`."""
    if MARK.fullmatch(cell):
        return "empty"
    plain = _plain(cell)
    if any(spelling.fullmatch(plain) for spelling in SPELLINGS.values()):
        return "number"
    return "time" if looks_like_time(cell) else "text"


def choose_decimal(columns: dict[str, pd.Series], has_points: bool, sep: str) -> str:
    """The file's decimal mark, from the numbers that can be read only one way.

    Args:
        columns: those that are still text.
        has_points: whether another column plainly has decimal points.
        sep: what separates the fields.
    """
    proofs, doubt = {}, None
    for name, column in columns.items():
        cells = [
            _plain(cell) for cell in column.dropna().unique()[:5000] if not MARK.fullmatch(cell)
        ]
        fits = [
            [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(cell)]
            for cell in cells
        ]
        if sum(map(bool, fits)) > len(fits) / 2:
            for cell, marks in zip(cells, fits, strict=True):
                if len(marks) == 1:
                    proofs[marks[0]] = f"{cell!r} in {name!r}"
                elif marks and re.search("[.,]", cell):
                    doubt = (cell, name)
    if "," in proofs and (has_points or "." in proofs):
        raise WavetsError(
            f"The file has decimal points, but also {proofs[',']}. Set the option decimal to '.' "
            "or ','."
        )
    if proofs or has_points or doubt is None:
        return next(iter(proofs), ".")
    if sep != ",":
        raise WavetsError(
            f"{doubt[0]!r} in column {doubt[1]!r} may have a decimal mark or a thousands "
            "separator. Set the option decimal to '.' or ','."
        )
    if "," in doubt[0]:
        warn(
            f"{doubt[0]!r} in {doubt[1]!r} is read as thousands. If not, set the option decimal "
            "to ','."
        )
    return "."


def as_numbers(column: pd.Series, decimal: str) -> pd.Series:
    """The column as numbers if all of it can be. Mostly numbers stay text, with a warning."""
    codes, cells = pd.factorize(column)
    first = [cell for cell in cells[:200] if not MARK.fullmatch(cell)]
    if sum(kind_of(cell) == "number" for cell in first) < len(first) / 2 or any(
        map(PADDED_CODE.fullmatch, first)
    ):
        return column
    numbers, strays, grouping = [], [], re.compile(f"[ '{',' if decimal == '.' else '.'}]")
    for cell in cells:
        is_number = SPELLINGS[decimal].fullmatch(plain := _plain(cell))
        numbers.append(float(grouping.sub("", plain).replace(",", ".")) if is_number else np.nan)
        strays += [] if is_number or MARK.fullmatch(cell) else [cell]
    signs = {sign for cell in cells[:5000] for sign in re.findall("[$€£¥%]", cell)}
    if strays or len(signs) > 1:
        stray = (strays or [cell for cell in cells if min(signs) in cell])[0]
        warn(
            f"Column {column.name!r} stays text, because data row {np.argmax(column == stray) + 1} "
            f"has {stray!r}. If that marks a missing value, add it to the option na_values."
        )
        return column
    if signs:
        warn(f"Column {column.name!r} is read as numbers, without its {signs.pop()} signs.")
    values = pd.Series(np.append(numbers, np.nan)[codes], column.index, name=column.name)
    is_whole = (values.abs() < 2**53).all() and not any(
        re.search(f"[{decimal}e]", cell.lower()) for cell in cells
    )
    return values.astype(np.int64) if is_whole else values


def mask_sentinels(column: pd.Series, marks: list) -> pd.Series:
    """Numbers that the user named become missing.

    One that she may have overlooked draws a warning.
    """
    if not is_numeric_dtype(column) or is_bool_dtype(column):
        return column
    numbers = pd.to_numeric(pd.Series(marks, dtype=object), errors="coerce").dropna().tolist()
    if numbers and column.isin(numbers).any():
        column = column.mask(column.isin(numbers))
    for extreme in {column.min(), column.max()}:
        if pd.isna(extreme) or not SENTINEL.fullmatch(f"{extreme:g}"):
            continue
        rest, count = column[column != extreme], int((column == extreme).sum())
        low, high = rest.min(), rest.max()
        is_far = max(low - extreme, extreme - high) > high - low
        if rest.nunique() > 3 and (is_far or (extreme < 0 <= low and count > 2)):
            warn(
                f"Column {column.name!r} has {extreme:g} in {count:,} rows, apart from its other "
                f"values. If that marks a missing value, set the option na_values to [{extreme:g}]."
            )
    return column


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
