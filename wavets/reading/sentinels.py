"""Numbers such as -999 that stand for a missing value, and what a file's notes say of them."""

import collections
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float64

from wavets.errors import listing, warn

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
# A smaller one, such as -9, may well be a true value in some of the columns.
SMALLEST_PLAIN_SENTINEL = 99


class Declared(NamedTuple):
    """What the notes around a table hold.

    Attributes:
        words: those of the clauses that speak of missing values.
        stated: the numbers in those clauses.
        mentioned: the usual sentinels in any line, since a note may be in any language.
    """

    words: set[str]
    stated: set[float]
    mentioned: set[float]

    @classmethod
    def in_notes(cls, notes: list[str]) -> "Declared":
        notes = [note.replace("\u2212", "-") for note in notes]
        # In `-1 = trace; -99 = missing` only one clause counts, and in `missing: -8, -9` both.
        clauses = (
            part for note in filter(MISSING_WORD.search, notes) for part in CLAUSE_END.split(note)
        )
        about = " ".join(
            part for part in clauses if MISSING_WORD.search(part) or not WORD.search(part)
        )
        mentioned = {
            number
            for number in _numbers_in(" ".join(notes))
            if _is_usual(number) and number != -1  # which is in many a note by chance
        }
        words = re.findall(r"[^\s,;:=\"'()\[\]]+", about)
        return cls({*words, *(word.rstrip(".") for word in words)}, _numbers_in(about), mentioned)


def _numbers_in(text: str) -> set[float]:
    """A comma may be a decimal mark or may part two numbers."""
    return set(map(float, NUMBER.findall(text) + NUMBER.findall(re.sub(r",(?=\d)", ".", text))))


def _is_usual(number: float) -> bool:
    return SENTINEL.fullmatch(f"{number:.12g}") is not None


def mask_declared(columns: dict[str, np.ndarray], declared: Declared) -> dict[str, np.ndarray]:
    """The columns that have a number which the notes give for a missing value, without it."""
    masked: dict[str, np.ndarray] = {}
    names = collections.defaultdict(list)
    for mark in sorted(declared.stated | declared.mentioned, key=abs, reverse=True):
        for name, values in (columns | masked).items():
            is_marked = values == mark
            if is_marked.any() and _is_mark(mark, values, is_stated=mark in declared.stated):
                masked[name] = np.where(is_marked, np.nan, values)
                names[mark].append(name)
    for mark, found in names.items():
        warn(f"Read {mark:.12g} in {listing(found, 4)} as missing, going by the file's notes.")
    return masked


def _is_mark(mark: float, values: np.ndarray, is_stated: bool) -> bool:
    """The number in `Missing days: 3` is none, and nor is the 999 of a column that counts rows."""
    rest = np.unique(values[(values != mark) & ~np.isnan(values)])
    if not (is_stated and _is_usual(mark)):
        dwarfs_the_rest = _is_usual(mark) and abs(mark) > 10 * np.abs(rest).max(initial=1)
        return bool(dwarfs_the_rest) or _stands_apart(mark, values)
    if mark <= -SMALLEST_PLAIN_SENTINEL or not len(rest) or mark < min(rest[0], 0):
        return True
    return bool(mark - rest[-1] > np.diff(rest).max(initial=0))


def mask_sentinels(column: pd.Series, marks: list[float]) -> pd.Series:
    """Numbers that the user named become missing. One she may have overlooked draws a warning."""
    if column.dtype.kind not in "iuf":
        return column
    values = column.to_numpy(np.float64, na_value=np.nan)
    if marks and (is_marked := np.isin(values, marks)).any():
        column, values = column.mask(is_marked), values[~is_marked]
    for extreme in {np.fmin.reduce(values, initial=np.nan), np.fmax.reduce(values, initial=np.nan)}:
        if _is_usual(extreme) and _stands_apart(extreme, values):
            warn(
                f"Column {column.name!r} has {extreme:g} in {(values == extreme).sum():,} rows, "
                "apart from its other values. If that marks a missing value, set the option "
                f"na_values to [{extreme:g}]."
            )
    return column


def _stands_apart(extreme: float, values: Float64[np.ndarray, " rows"]) -> bool:
    rest = pd.unique(values[(values != extreme) & ~np.isnan(values)])
    if len(rest) <= 3:
        return False
    low, high = rest.min(), rest.max()
    is_far = max(low - extreme, extreme - high) > high - low
    return bool(is_far or (extreme < 0 <= low and (values == extreme).sum() > 2))
