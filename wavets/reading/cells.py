"""What one cell of text looks like."""

import re
import unicodedata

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


def kind_of(cell: str) -> str:
    """`empty`, `number`, `time` or `text`."""
    if SIMPLE_NUMBER.fullmatch(cell):
        return "number"
    if MARK.fullmatch(cell):
        return "empty"
    bare = plain(FLAG.sub("", cell))
    if "." in bare or "," in bare:  # 1.5M is a number, but 3M may well be a name
        bare = MAGNITUDE.sub("", bare)
    if decimal_marks(bare):
        return "number"
    return "time" if looks_like_time(cell) else "text"


def decimal_marks(cell: str) -> list[str]:
    """Those with which a plain cell is a number."""
    return [mark for mark, spelling in SPELLINGS.items() if spelling.fullmatch(cell)]


def plain(cell: str) -> str:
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
