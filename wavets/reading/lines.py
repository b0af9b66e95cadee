"""A text's lines as cells: the separator, and what each column holds."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import re

from wavets.errors import WavetsError
from wavets.reading.cells import WORD_MARK, kind_of
from wavets.tables.dates import is_year

SPACES = " "
# Only these first columns are judged, so that a wide table costs no more.
SAMPLE_COLUMNS = 64
WORD, NUMBER = re.compile(r"[^\W\d_]{2,}"), re.compile(r"\d+(?:[-.:/]\d+)*")
PHRASE = re.compile(r"[^\W\d_]{2} [^\W\d_]+ [^\W\d_]")
COMMENT = re.compile(r"\s*(#|%|//|```)")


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


def as_lines(raw: list[bytes], sep: str, offset: int = 0) -> list[Line]:
    offsets = itertools.accumulate((len(line) + 1 for line in raw), initial=offset)
    texts = (line.decode(errors="replace") for line in raw)
    return [
        Line(n + 1, at, text, split(text, sep))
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
