"""A text's lines as cells: the separator, and what each cell and each column holds."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import re
import unicodedata

from wavets.errors import WavetsError
from wavets.tables.dates import is_year, looks_like_time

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
SPACES, UNNAMED = " ", "column_{}"
# Only these first columns are judged, so that a wide table costs no more.
SAMPLE_COLUMNS = 64
WORD, NUMBER = re.compile(r"[^\W\d_]{2,}"), re.compile(r"\d+(?:[-.:/]\d+)*")
PHRASE = re.compile(r"[^\W\d_]{2} [^\W\d_]+ [^\W\d_]")
COMMENT = re.compile(r"\s*(#|%|//|```)")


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


@dataclasses.dataclass(frozen=True)
class Line:
    number: int  # from 1
    offset: int
    text: str
    cells: list[str]

    @functools.cached_property
    def kinds(self) -> list[str]:
        return [kind_of(cell) for cell in self.cells[:SAMPLE_COLUMNS]]

    @property
    def is_comment(self) -> bool:
        return COMMENT.match(self.text) is not None

    @property
    def width(self) -> int:
        """Its cells, up to the last that has text."""
        return max((place + 1 for place, cell in enumerate(self.cells) if cell), default=0)

    def matches(self, kinds: list[str]) -> tuple[int, int]:
        """How many of its cells are what their columns hold, and how many are not."""
        verdicts = [
            own == usual or (usual == "time" and is_year(cell))
            for cell, own, usual in zip(self.cells, self.kinds, kinds, strict=False)
            if usual in ("number", "time") and own != "empty"
            if not (own == "text" and WORD_MARK.fullmatch(cell))
        ]
        return verdicts.count(True), verdicts.count(False)


def split(text: str, sep: str) -> list[str]:
    text = " ".join(text.split()) if sep == SPACES else text
    try:
        cells = next(csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True), [])
    except csv.Error as error:
        raise WavetsError(f"It is not a table: {error}.") from None
    return [cell.strip() for cell in cells]


def as_lines(raw: list[bytes], sep: str, offset: int = 0, first: int = 1) -> list[Line]:
    offsets = itertools.accumulate((len(line) + 1 for line in raw), initial=offset)
    texts = (line.decode(errors="replace") for line in raw)
    return [
        Line(n + first, at, text, split(text, sep))
        for n, (at, text) in enumerate(zip(offsets, texts, strict=False))
    ]


def is_sentence(text: str) -> bool:
    """Whether it has words in a row, and more words than numbers."""
    return bool(PHRASE.search(text)) and len(WORD.findall(text)) > len(NUMBER.findall(text))


def find_separator(head: list[bytes]) -> str:
    """Commas come after the others, since they may be decimal marks."""
    texts = [
        text[:4000]
        for line in head
        if (text := line.decode(errors="replace")).strip() and not COMMENT.match(text)
    ]
    rows = [text for text in texts if NUMBER.search(text) and not is_sentence(text)]
    texts = rows if len(rows) > 2 else texts  # notes may outnumber the rows
    texts = texts[len(texts) // 3 :][:40]

    def splits(sep: str) -> bool:
        return sum(len(split(text, sep)) > 1 for text in texts) > 0.6 * len(texts)

    def numbers(sep: str) -> int:
        """With those in a date such as 27 Feb 1991, which spaces would cut up."""
        cells = (cell for text in texts for cell in split(text, sep)[:SAMPLE_COLUMNS])
        words = (cell.split() if kind_of(cell) == "time" else [cell] for cell in cells)
        return sum(kind_of(word) == "number" for word in itertools.chain.from_iterable(words))

    if found := next(filter(splits, "\t;|"), None):
        return found
    if all(", " in text for text in texts):  # no decimal comma has a space after it
        return ","
    return SPACES if splits(SPACES) and numbers(SPACES) > numbers(",") else ","


def column_kinds(lines: list[Line]) -> list[str]:
    """What most of each column's cells are, judged well below any title."""
    body = lines[1:] or lines
    if len(lines) > 5:
        body = lines[len(lines) // 2 :]
    dated = [line for line in body[:60] if "time" in line.kinds]
    if len(dated) == 1 < len(body) and dated[0].kinds.count("time") > 2:  # a header of periods
        body = [line for line in body if line is not dated[0]]
    columns = itertools.zip_longest(*(line.kinds for line in body[:60]), fillvalue="empty")
    counts = (collections.Counter(kind for kind in column if kind != "empty") for column in columns)
    return [count.most_common(1)[0][0] if count else "empty" for count in counts]
