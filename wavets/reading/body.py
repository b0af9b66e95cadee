"""Mend the lines of a table that was laid out for people: repeated headers, notes and blanks."""

import re

from wavets.errors import WavetsError, warn
from wavets.reading.cells import kind_of
from wavets.reading.lines import SPACES, Line

SECTION = re.compile(rb"\n(\[[A-Za-z][\w -]*\])[ \t,;]*(?=\n)")
FIELD = re.compile(r"\S+")


def tidy_body(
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
        lines = _without_headings(lines, [header, *above])
    if sep == SPACES:
        lines = _fit_fields(lines, _width(header, rows), rows, kinds)
    return "\n".join(lines).encode()


def _width(header: Line | None, rows: list[Line]) -> int:
    widths = [len(row.cells) for row in rows]
    if header is None:
        return max(widths)
    if min(widths) > len(header.cells):  # row names, or a date and its time under one name
        return len(header.cells) + 1
    return len(header.cells)


def _without_headings(lines: list[str], headings: list[Line]) -> list[str]:
    texts = {tuple(heading.text.split()) for heading in headings}
    is_heading = [tuple(line.split()) in texts for line in lines]
    if not any(is_heading):
        return lines
    warn(f"Skipped {sum(is_heading)} lines among the data that repeat its header.")
    if len(headings[0].cells) == 1:  # an empty line would be a missing value
        return [line for line, skips in zip(lines, is_heading, strict=True) if not skips]
    return ["" if skips else line for line, skips in zip(lines, is_heading, strict=True)]


def _fit_fields(lines: list[str], width: int, rows: list[Line], kinds: list[str]) -> list[str]:
    """Between spaces, a note looks like more fields, and a blank like one field fewer."""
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
