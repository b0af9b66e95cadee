"""Find the table in a text: its separator, its header, and where its data begins and ends."""

import collections
import csv
import io
import itertools
import re
from typing import NamedTuple

from wavets.errors import WavetsError, warn
from wavets.reading.cells import kind_of
from wavets.reading.options import MAX_COLUMNS, Options
from wavets.tables.frames import ID_NAMES, TIME_NAMES, plain_name

SPACES = " "
SAMPLE_BYTES, SAMPLE_LINES, SAMPLE_COLUMNS, FOOTER_LINES = 2**21, 400, 64, 30
COMMENT = re.compile(r"\s*(#|%|//|```)")
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\b", re.I)


class Line(NamedTuple):
    number: int  # from 1
    offset: int
    text: str
    cells: list[str]

    @property
    def kinds(self) -> list[str]:
        return [kind_of(cell) for cell in self.cells[:SAMPLE_COLUMNS]]


class Layout(NamedTuple):
    sep: str
    header: list[str] | None
    body: slice  # of the bytes
    first_line: int
    sample: list[list[str]]


def find_layout(data: bytes, options: Options) -> Layout:
    head = data[:SAMPLE_BYTES].split(b"\n")
    head = head[: -1 if len(data) > SAMPLE_BYTES and len(head) > 1 else None][:SAMPLE_LINES]
    declared = re.match(rb'"?sep=(.)', data)
    sep = (options.sep or "").replace("\\t", "\t") or (
        declared[1].decode() if declared else _separator(head)
    )
    if len(sep) != 1:
        raise WavetsError(f"The option sep must be one character, not {sep!r}.")
    lines = [line for line in _lines(head, sep, 0)[bool(declared) :] if any(line.cells)]
    plain = [line for line in lines if not COMMENT.match(line.text)] or lines
    if not plain:
        raise WavetsError("It is empty.")
    if (widest := max(len(line.cells) for line in plain)) > MAX_COLUMNS:
        raise WavetsError(f"It has {widest:,} columns, and the limit is {MAX_COLUMNS:,}.")
    kinds = _column_kinds(plain[len(plain) // 2 :] if len(plain) > 5 else plain[1:] or plain)
    header, first = _header(lines, kinds, options.header, sep)
    if first is None:
        raise WavetsError("It has a header but no rows.")
    skipped = [line for line in plain if line.number < first.number and line is not header]
    _warn_of(skipped, "above")
    stop = _end(data, first, sep, kinds)
    # In a file of one column, an empty line is a missing value.
    start = (
        header.offset + len(header.text.encode()) + 1
        if header and widest == 1 and not skipped
        else first.offset
    )
    sample = [
        line.cells for line in plain if first.number <= line.number and line.offset < stop
    ] or [first.cells]
    return Layout(sep, header and header.cells, slice(start, stop), first.number, sample)


def _split(text: str, sep: str) -> list[str]:
    text = " ".join(text.split()) if sep == SPACES else text
    try:
        return [
            cell.strip()
            for cell in next(
                csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True), []
            )
        ]
    except csv.Error as error:
        raise WavetsError(f"It is not a table: {error}.") from None


def _lines(raw: list[bytes], sep: str, offset: int) -> list[Line]:
    offsets = itertools.accumulate((len(line) + 1 for line in raw), initial=offset)
    texts = (line.decode(errors="replace") for line in raw)
    return [
        Line(n + 1, at, text, _split(text, sep))
        for n, (at, text) in enumerate(zip(offsets, texts, strict=False))
    ]


def _separator(head: list[bytes]) -> str:
    """Commas come after the others, since they may be decimal marks."""
    texts = [
        text[:4000]
        for line in head
        if (text := line.decode(errors="replace")).strip() and not COMMENT.match(text)
    ]
    texts = texts[len(texts) // 3 :][:40]

    def splits(sep: str) -> bool:
        return sum(len(_split(text, sep)) > 1 for text in texts) > 0.6 * len(texts)

    def numbers(sep: str) -> int:
        return sum(
            kind_of(cell) == "number"
            for text in texts
            for cell in _split(text, sep)[:SAMPLE_COLUMNS]
        )

    if found := next(filter(splits, "\t;|"), None):
        return found
    return SPACES if splits(SPACES) and numbers(SPACES) > numbers(",") else ","


def _column_kinds(body: list[Line]) -> list[str]:
    columns = itertools.zip_longest(*(line.kinds for line in body[:60]), fillvalue="empty")
    counts = (collections.Counter(kind for kind in column if kind != "empty") for column in columns)
    return [count.most_common(1)[0][0] if count else "empty" for count in counts]


def _matches(line: Line, kinds: list[str]) -> tuple[int, int]:
    """How many of a line's cells are what their columns hold, and how many are not."""
    pairs = [
        (own, usual)
        for own, usual in zip(line.kinds, kinds, strict=False)
        if usual in ("number", "time") and own != "empty"
    ]
    agreeing = sum(own == usual for own, usual in pairs)
    return agreeing, len(pairs) - agreeing


def _header(
    lines: list[Line], kinds: list[str], given: int | bool | None, sep: str
) -> tuple[Line | None, Line | None]:
    """The header, if there is one, and the first line of data."""
    if given is not None and given is not False:
        header = next((line for line in lines if line.number == given), None)
        if header is None:
            raise WavetsError(
                f"The option header is {given!r}: it must be the number of the header's line, "
                "from 1, or False."
            )
        return header, _first_data(lines, header, kinds)
    width = max(i + 1 for i, kind in enumerate(["text", *kinds[1:]]) if kind != "empty")
    clean = [
        n
        for n, line in enumerate(lines)
        if (m := _matches(line, kinds))[0] and not m[1] and not _is_period_row(line, kinds)
    ]
    # A stray line of export details may look like data, but two in a row seldom do.
    start = next(
        (n for n in clean if n + 1 in clean or n + 1 == len(lines)), clean[0] if clean else 1
    )
    above = [
        line
        for line in lines[:start]
        if not COMMENT.match(line.text) and sum(map(bool, line.cells[:SAMPLE_COLUMNS])) >= width / 2
    ]
    named = [
        line
        for line in above
        if len(line.cells) >= width - 1
        and (
            _is_period_row(line, kinds)
            or (not _matches(line, kinds)[0] and set(line.kinds) != {"empty"})
            or _has_usual_name(line)
        )
    ]
    if given is False or not (
        named := [line for line in named if len(line.cells) > 1 or width == 1]
    ):
        first = next(
            (
                line
                for line in lines
                if not COMMENT.match(line.text)
                and (line in above or line.number >= lines[min(start, len(lines) - 1)].number)
            ),
            None,
        )
        return (None if given is False else _commented_header(lines, first, sep)), first

    def merit(line: Line) -> tuple[bool, int, bool]:
        return (
            _has_usual_name(line),
            len(set(line.cells) - {""}),
            not any(re.match(r"[\[(]", cell) for cell in line.cells),
        )

    best = [line for line in named if merit(line) == max(map(merit, named))]
    if len(best) > 1 and best[-1].number - best[-2].number == 1 and width > 1:
        raise WavetsError(
            f"Line {best[-2].number} or line {best[-1].number} may be its header. Set the option "
            "header to the right one."
        )
    return best[-1], _first_data(lines, best[-1], kinds)


def _first_data(lines: list[Line], header: Line, kinds: list[str]) -> Line | None:
    """Lines of nothing but words under the header, such as units, are not data."""
    below = [line for line in lines if line.number > header.number]
    has_values = any(kind in ("number", "time") for kind in kinds) and len(kinds) > 1
    for line in below[:3]:
        agreeing, others = _matches(line, kinds)
        is_words = has_values and (others or not line.cells[0])
        if agreeing or not (is_words or COMMENT.match(line.text)):
            return line
    return next(iter(below), None)


def _has_usual_name(line: Line) -> bool:
    """`Date,2024-01-31` is a detail of the export, not a header."""
    return "time" not in line.kinds and any(
        plain_name(cell) in (*ID_NAMES, *TIME_NAMES) for cell in line.cells
    )


def _is_period_row(line: Line, kinds: list[str]) -> bool:
    """Whether it heads a table with a series a row: a name, then dates or counted steps."""
    periods = line.cells[1:SAMPLE_COLUMNS]
    if len(periods) < 4 or kind_of(line.cells[0]) not in ("text", "empty") or "time" in kinds:
        return False
    if all(cell.isdecimal() for cell in periods):
        return all(int(b) - int(a) == 1 for a, b in itertools.pairwise(periods))
    return set(line.kinds[1:]) == {"time"}


def _commented_header(lines: list[Line], first: Line | None, sep: str) -> Line | None:
    for line in lines:
        if first and line.number == first.number - 1 and line.text.startswith("#"):
            cells = _split(line.text.lstrip("# "), sep)
            return line._replace(cells=cells) if len(cells) == len(first.cells) else None
    return None


def _end(data: bytes, first: Line, sep: str, kinds: list[str]) -> int:
    """Where the data stops, before any footer or totals."""
    start = max(len(data) - SAMPLE_BYTES, first.offset)
    raw = data[start:].split(b"\n")[1:]
    filled = (
        [n for n, line in enumerate(raw) if line.strip(b' \t,;|"')]
        if len(raw) < 5000 or not raw[-2].strip(b' \t,;|"')
        else [len(raw) - 1]
    )
    raw = raw[max((filled or [0])[-1] - FOOTER_LINES, 0) :]
    lines = _lines(raw, sep, len(data) - sum(len(line) + 1 for line in raw) + 1)
    footer, stop = [], len(data.rstrip()) if data[-2:].isspace() else len(data)
    for line in (line for line in reversed(lines) if any(line.cells)):
        agreeing, others = _matches(line, kinds)
        has_time = any(
            own == usual == "time" for own, usual in zip(line.kinds, kinds, strict=False)
        )
        is_lone = sum(other.cells[:1] == line.cells[:1] for other in lines) == 1
        is_summary = (
            not has_time and is_lone and any(SUMMARY.match(cell) for cell in line.cells[:2])
        )
        is_remark = (
            not agreeing
            and (others or (len(line.cells) == 1 < len(first.cells)))
            and len(kinds) > 1
        )
        if not (
            is_summary
            or is_remark
            or (COMMENT.match(line.text) and not agreeing and "text" in line.kinds)
        ):
            break
        footer.append(line)
        stop = line.offset
    _warn_of([line for line in reversed(footer) if not COMMENT.match(line.text)], "below")
    return stop


def _warn_of(lines: list[Line], where: str) -> None:
    if lines:
        more = f" and {len(lines) - 1} more" * (len(lines) > 1)
        warn(f"Skipped the line {lines[0].text[:60]!r}{more} {where} the data.")
