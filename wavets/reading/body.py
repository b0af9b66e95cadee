"""Find the table in a text: where its data begins and ends, and which lines need mending."""

import itertools
import re
from typing import NamedTuple

from wavets.errors import WavetsError, warn
from wavets.reading.header import find_header
from wavets.reading.lines import (
    SPACES,
    Line,
    as_lines,
    column_kinds,
    find_separator,
    is_sentence,
    kind_of,
)
from wavets.reading.options import MAX_COLUMNS, Options

# The layout is judged from this much of each end, so its cost does not grow with the file.
SAMPLE_BYTES, SAMPLE_LINES, FOOTER_LINES = 2**21, 400, 30
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\b", re.I)
NOTES_HEADING = re.compile(r".*:|(foot)?notes?|legend|symbols", re.I)
CREDIT = re.compile(r"\W*(sources?|notes?|quelle|fuente|fonte|bron|copyright) ?:|\W*©", re.I)
FIRST_NOTE = re.compile(r"\W*(1|a|\*|(foot)?notes?|sources?)(?!\w)", re.I)
MOST_VALUES_IN_A_NOTE = 3  # with more, it is a row with a long label
FILLER = b' \t,;|"'
SECTION = re.compile(rb"\n(\[[A-Za-z][\w -]*\])[ \t,;]*(?=\n)")
FIELD = re.compile(r"\S+")


class Body(NamedTuple):
    sep: str
    header: list[str] | None
    data: bytes  # with a field for each column on every line
    first_line: int
    sample: list[list[str]]
    notes: list[str]  # the lines around the table, and the header's cells that are phrases


def find_body(data: bytes, options: Options) -> Body:
    declared = re.match(rb'"?sep=(.)', data)
    sep = (options.sep or "").replace("\\t", "\t")
    # What stands above a header that the user names has no say, and may be another table.
    number = max(int(options.header or 1), 1)
    top = sum(len(line) + 1 for line in data.split(b"\n", number - 1)[:-1])
    if not sep:
        sep = declared[1].decode() if declared else find_separator(_head(data[top:]))
    if len(sep) != 1:
        raise WavetsError(f"The option sep must be one character, not {sep!r}.")
    footnotes = _footnotes(data, sep)
    whole, data = data, data[: footnotes[0].offset] if footnotes else data
    lines = as_lines(_head(data[top:]), sep, top, number)[1 if declared and not top else 0 :]
    lines = [line for line in lines if any(line.cells)]
    plain = [line for line in lines if not line.is_comment] or lines
    if not plain:
        raise WavetsError("It is empty.")
    if (widest := max(len(line.cells) for line in plain)) > MAX_COLUMNS:
        raise WavetsError(f"It has {widest:,} columns, and the limit is {MAX_COLUMNS:,}.")
    kinds = column_kinds(plain)
    header, first = find_header(lines, kinds, options.header, sep)
    if first is None:
        raise WavetsError("It has a header but no rows.")
    above = [line for line in plain if line.number < first.number]
    skipped = [line for line in above if header is None or line.number != header.number]
    _warn_of(skipped, "above")
    start, stop = first.offset, _end(data, first, sep, kinds, footnotes)
    if header and widest == 1 and not skipped:  # there an empty line is a missing value
        start = header.offset + len(header.text.encode()) + 1
    rows = [line for line in plain if first.number <= line.number and line.offset < stop]
    body = _mended(data[start:stop], sep, header, above, rows or [first], kinds)
    sample = [
        line.cells for line in as_lines(_head(body), sep) if any(line.cells) and not line.is_comment
    ]
    notes = (whole[:start] + whole[stop:]).decode(errors="replace").split("\n")
    if header:
        notes[header.number - 1] = " ".join(cell for cell in header.cells if " " in cell)
    names = header.cells if header else None
    return Body(sep, names, body, first.number, sample or [first.cells], notes)


def _head(data: bytes) -> list[bytes]:
    """The first whole lines."""
    head = data[:SAMPLE_BYTES].split(b"\n", SAMPLE_LINES)
    if len(data) > SAMPLE_BYTES and len(head) > 1:
        head.pop()
    return head[:SAMPLE_LINES]


def _tail(data: bytes, sep: str, start: int, count: int) -> list[Line]:
    """About `count` last lines after the one at `start`, and any empty ones below them."""
    raw = data[max(len(data) - SAMPLE_BYTES, start) :].split(b"\n")[1:]
    last = next((n for n in reversed(range(len(raw))) if raw[n].strip(FILLER)), 0)
    raw = raw[max(last - count, 0) :]
    return as_lines(raw, sep, len(data) - sum(len(line) + 1 for line in raw) + 1)


def _footnotes(data: bytes, sep: str) -> list[Line]:
    """The sentences under the last row of values. They may be numbered, and outnumber the rows."""
    lines = _tail(data, sep, 0, SAMPLE_LINES)
    rows = (place for place in reversed(range(len(lines))) if _is_row(lines[place]))
    last, before = next(rows, None), next(rows, None)
    if last is None or (before is None and lines[last].width < 3):  # a detail such as `Rows,8`
        return []
    # Rows whose values are all missing may follow, until something sets the notes apart.
    below = itertools.dropwhile(lambda line: not _opens_notes(line), lines[last + 1 :])
    notes = [line for line in below if line.width]
    if notes and notes[0].width == 1 and NOTES_HEADING.fullmatch(notes[0].cells[0]):
        return notes
    # A line with one cell is no row anyway, and so has no say.
    verdicts = [_is_note(line) for line in notes if line.width > 1]
    is_text = any(map(_is_note, notes)) and 2 * sum(verdicts) >= len(verdicts)
    return notes if is_text else []


def _is_note(line: Line) -> bool:
    """A row with a long label may pass for a sentence, but it ends in a value."""
    ends_in_words = kind_of(line.cells[line.width - 1]) == "text"
    return bool(CREDIT.match(line.text)) or (is_sentence(line.text) and ends_in_words)


def _is_row(line: Line) -> bool:
    kinds = line.kinds[: line.width]
    if "text" not in kinds or kinds[0] == "time":
        return bool(kinds)
    if CREDIT.match(line.text):
        return False
    values = kinds[1:].count("number") + kinds[1:].count("time")
    return (values > 0 and not is_sentence(line.text)) or values > MOST_VALUES_IN_A_NOTE


def _opens_notes(line: Line) -> bool:
    if not line.width or NOTES_HEADING.fullmatch(line.cells[0]) or CREDIT.match(line.text):
        return True
    return bool(FIRST_NOTE.match(line.text)) and is_sentence(line.text)


def _end(data: bytes, first: Line, sep: str, kinds: list[str], footnotes: list[Line]) -> int:
    """Where the data stops, before any footer or totals."""
    lines = _tail(data, sep, first.offset, FOOTER_LINES)
    footer, stop = [], len(data.rstrip()) if data[-2:].isspace() else len(data)
    for line in (line for line in reversed(lines) if any(line.cells)):
        is_lone_number = sep == SPACES and len(line.cells) == 1 and len(first.cells) > 4
        if not (
            is_lone_number or _is_summary(line, lines, kinds) or _is_remark(line, first, kinds)
        ):
            break
        footer.append(line)
        stop = line.offset
    _warn_of([line for line in [*reversed(footer), *footnotes] if not line.is_comment], "below")
    return stop


def _has_time(line: Line, kinds: list[str]) -> bool:
    return any(own == usual == "time" for own, usual in zip(line.kinds, kinds, strict=False))


def _is_summary(line: Line, lines: list[Line], kinds: list[str]) -> bool:
    is_lone = sum(other.cells[:1] == line.cells[:1] for other in lines) == 1
    is_named_so = any(SUMMARY.match(cell) for cell in line.cells[:2])
    return is_lone and is_named_so and not _has_time(line, kinds)


def _is_remark(line: Line, first: Line, kinds: list[str]) -> bool:
    agreeing, others = line.matches(kinds)
    if agreeing:  # a sentence may have a number where a column has its numbers
        starts_wrongly = line.kinds[0] == "text" and kinds[0] in ("number", "time")
        return starts_wrongly and others >= max(agreeing, 2) and not _has_time(line, kinds)
    if line.is_comment and "text" in line.kinds:
        return True
    return len(kinds) > 1 and (others > 0 or len(line.cells) == 1 < len(first.cells))


def _warn_of(lines: list[Line], where: str) -> None:
    if lines:
        more = f" and {len(lines) - 1} more" if len(lines) > 1 else ""
        warn(f"Skipped the line {lines[0].text.rstrip()[:60]!r}{more} {where} the data.")


def _mended(
    body: bytes,
    sep: str,
    header: Line | None,
    above: list[Line],
    rows: list[Line],
    kinds: list[str],
) -> bytes:
    """The data with a field for each column on every line. Lines keep their numbers.

    Args:
        body: from the first line of data to the last.
        sep: what separates the fields.
        header: the header, if there is one.
        above: the lines above the data, which each page may repeat with the header.
        rows: the first lines of data.
        kinds: what each column holds.
    """
    if "text" not in kinds[:1] and (section := SECTION.search(body)):
        raise WavetsError(
            f"It is made of sections, such as {section[1].decode()}, and not of one table. Save "
            "the section with the data as a file of its own."
        )
    repeats_header = header is not None and b"\n" + header.text.rstrip().encode() in body
    if sep != SPACES and not repeats_header:
        return body
    lines = body.decode(errors="replace").split("\n")
    if header:
        lines = _without_headings(lines, [header, *above], sep, kinds)
    if sep == SPACES:
        lines = _fit_fields(lines, header, rows, kinds)
    return "\n".join(lines).encode()


def _without_headings(
    lines: list[str], headings: list[Line], sep: str, kinds: list[str]
) -> list[str]:
    texts = {tuple(heading.text.split()) for heading in headings}
    is_heading = [tuple(line.split()) in texts for line in lines]
    if not any(is_heading):
        return lines
    filled = [place for place, line in enumerate(lines) if line.strip()]
    for below, place in itertools.pairwise(reversed(filled)):  # a section may have its own title
        if is_heading[below] and not is_heading[place]:
            agreeing, others = as_lines([lines[place].encode()], sep)[0].matches(kinds)
            is_heading[place] = others > agreeing
    warn(f"Skipped {sum(is_heading)} lines among the data that repeat its header, or head that.")
    if len(headings[0].cells) == 1:  # an empty line would be a missing value
        return [line for line, skips in zip(lines, is_heading, strict=True) if not skips]
    return ["" if skips else line for line, skips in zip(lines, is_heading, strict=True)]


def _fit_fields(
    lines: list[str], header: Line | None, rows: list[Line], kinds: list[str]
) -> list[str]:
    """Between spaces, a note looks like more fields, and a blank like one field fewer."""
    widths = [len(row.cells) for row in rows]
    # Rows may have one more field: a name of their own, or a date and its time under one name.
    width = len(header.cells) + (min(widths) > len(header.cells)) if header else max(widths)
    full_row = next((row.text for row in rows if len(row.cells) == width), "")
    spans = [field.span() for field in FIELD.finditer(full_row)]
    fitted, notes = [], []
    for line in lines:
        fields = line.split()
        is_plain = len(fields) != width and '"' not in line and not line.startswith("#")
        if is_plain and len(fields) > width and _ends_in_words(fields, width, kinds):
            notes.append(" ".join(fields[width:]))
            line = " ".join(fields[:width])
        elif is_plain and 0 < len(fields) < width:
            line = _with_blanks_marked(line, spans)
        fitted.append(line)
    if notes:
        warn(f"Left out the words after the last column in {len(notes)} rows: {notes[0][:40]!r}.")
    return fitted


def _ends_in_words(fields: list[str], width: int, kinds: list[str]) -> bool:
    if kinds[width - 1 : width] == ["text"] or kind_of(fields[width]) == "number":
        return False
    values = [field for field, kind in zip(fields[:width], kinds, strict=False) if kind == "number"]
    return all(kind_of(value) in ("number", "empty") for value in values)


def _with_blanks_marked(line: str, spans: list[tuple[int, int]]) -> str:
    """Its fields under the columns that they line up with, on the right or else on the left."""
    for side in (1, 0):
        edges = [span[side] for span in spans]
        fields = {field.span()[side]: field[0] for field in FIELD.finditer(line)}
        if set(fields) <= set(edges):
            placed = [fields.get(edge, "NA") for edge in edges if edge <= max(fields)]
            return " ".join(placed)
    return line
