"""Find the table in a text: its separator, its header, and where its data begins and ends."""

import collections
import csv
import dataclasses
import functools
import io
import itertools
import operator
import re
import statistics

from wavets.errors import WavetsError, warn
from wavets.reading.numbers import WORD_MARK, kind_of
from wavets.reading.options import MAX_COLUMNS, Options
from wavets.reading.times import YEAR_NAMES, find_periods
from wavets.tables.dates import is_year
from wavets.tables.frames import ID_NAMES, TIME_NAMES, plain_name

SPACES = " "
# The layout is judged from this much of each end, so its cost does not grow with the file.
SAMPLE_BYTES, SAMPLE_LINES, SAMPLE_COLUMNS, FOOTER_LINES = 2**21, 400, 64, 30
WORD, NUMBER = re.compile(r"[^\W\d_]{2,}"), re.compile(r"\d+(?:[-.:/]\d+)*")
PHRASE = re.compile(r"[^\W\d_]{2} [^\W\d_]+ [^\W\d_]")
COMMENT = re.compile(r"\s*(#|%|//|```)")
USUAL_NAMES = {*ID_NAMES, *TIME_NAMES, *YEAR_NAMES, "yyyymmdd"}
# In a block of lines that each give a fact about the columns, these give their names.
NAMING_KEYS = ("title", "description")
# With more lines of words under the header, they are the data and not its units.
MOST_WORDY_LINES = 30
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\b", re.I)
NOTES_HEADING = re.compile(r".*:|(foot)?notes?|legend|symbols", re.I)
CREDIT = re.compile(r"\W*(sources?|notes?|quelle|fuente|fonte|bron|copyright) ?:|\W*©", re.I)
FIRST_NOTE = re.compile(r"\W*(1|a|\*|(foot)?notes?|sources?)(?!\w)", re.I)
MOST_VALUES_IN_A_NOTE = 3  # with more, it is a row with a long label
FILLER = b' \t,;|"'
SECTION = re.compile(rb"\n(\[[A-Za-z][\w -]*\])[ \t,;]*(?=\n)")
FIELD = re.compile(r"\S+")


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

    @property
    def has_usual_name(self) -> bool:
        """`Date,2024-01-31` is a detail of the export, not a header."""
        return "time" not in self.kinds and any(plain_name(x) in USUAL_NAMES for x in self.cells)

    @property
    def is_row(self) -> bool:
        kinds = self.kinds[: self.width]
        if "text" not in kinds or kinds[0] == "time":
            return bool(kinds)
        values = kinds[1:].count("number") + kinds[1:].count("time")
        has_values = (values > 0 and not _is_sentence(self.text)) or values > MOST_VALUES_IN_A_NOTE
        return has_values and not CREDIT.match(self.text)

    @property
    def is_note(self) -> bool:
        """A row with a long label may pass for a sentence, but it ends in a value."""
        ends_in_words = kind_of(self.cells[self.width - 1]) == "text"
        return bool(CREDIT.match(self.text)) or (_is_sentence(self.text) and ends_in_words)

    @property
    def opens_notes(self) -> bool:
        if not self.width or NOTES_HEADING.fullmatch(self.cells[0]) or CREDIT.match(self.text):
            return True
        return bool(FIRST_NOTE.match(self.text)) and _is_sentence(self.text)


class Body:
    """The table in a text.

    Attributes:
        lines: the first lines that are not empty.
        kinds: what most of each column's cells are.
        first: the first line of data.
        data: from that line to the last, with a field for each column. Lines keep their numbers.
        sample: the cells of its first rows.
        notes: the lines around it, and the header's cells that are phrases.
    """

    def __init__(self, text: bytes, options: Options) -> None:
        declared = re.match(rb'"?sep=(.)', text)
        # What stands above a header that the user names has no say, and may be another table.
        number = max(int(options.header or 1), 1)
        top = sum(len(line) + 1 for line in text.split(b"\n", number - 1)[:-1])
        given = (options.sep or "").replace("\\t", "\t") or (declared and declared[1].decode())
        self.sep = sep = given or find_separator(_head(text[top:]))
        if len(sep) != 1:
            raise WavetsError(f"The option sep must be one character, not {sep!r}.")
        footnotes = self._footnotes(text)
        data = text[: footnotes[0].offset] if footnotes else text
        lines = as_lines(_head(data[top:]), sep, top, number)[1 if declared and not top else 0 :]
        self.lines = [line for line in lines if any(line.cells)]
        if not (plain := [line for line in self.lines if not line.is_comment] or self.lines):
            raise WavetsError("It is empty.")
        if (widest := max(len(line.cells) for line in plain)) > MAX_COLUMNS:
            raise WavetsError(f"It has {widest:,} columns, and the limit is {MAX_COLUMNS:,}.")
        self.kinds = _column_kinds(plain)
        header, first = self._find_header(options.header)
        if first is None:
            raise WavetsError("It has a header but no rows.")
        self.header, self.first = header, first
        above = [line for line in plain if line.number < first.number]
        skipped = [line for line in above if header is None or line.number != header.number]
        tail = [x for x in self._tail(data, first.offset, FOOTER_LINES) if any(x.cells)]
        footer = list(itertools.takewhile(lambda x: self._is_footer(x, tail), tail[::-1]))[::-1]
        below = [line for line in footer + footnotes if not line.is_comment]
        for where, left in (("above", skipped), ("below", below)):
            if left:
                more = f" and {len(left) - 1} more" if len(left) > 1 else ""
                warn(f"Skipped the line {left[0].text.rstrip()[:60]!r}{more} {where} the data.")

        start, stop = first.offset, len(data.rstrip() if data[-2:].isspace() else data)
        stop = footer[0].offset if footer else stop
        if header and widest == 1 and not skipped:  # there an empty line is a missing value
            start = header.offset + len(header.text.encode()) + 1
        rows = [line for line in plain if first.number <= line.number and line.offset < stop]
        self.data = self._mended(data[start:stop], above, rows or [first])
        rows = [x for x in as_lines(_head(self.data), sep) if any(x.cells) and not x.is_comment]
        self.sample = [row.cells for row in rows or [first]]
        around = (text[:start] + text[stop:]).decode(errors="replace")
        self.notes = around.replace("\u2212", "-").split("\n")
        if header:
            phrases = " ".join(cell for cell in header.cells if " " in cell)
            self.notes[header.number - 1] = phrases.replace("\u2212", "-")

    def _find_header(self, given: int | bool | None) -> tuple[Line | None, Line | None]:
        """The header, if there is one, and the first line of data."""
        lines, kinds, is_spaced = self.lines, self.kinds, self.sep == SPACES
        if given is not None and given is not False:
            if lines[0].number != given:
                raise WavetsError(
                    f"The option header is {given!r}: it must be the number of the header's line, "
                    "from 1, or False."
                )
            line, fields = lines[0], _usual_fields(lines[1:] or lines)
            line = self._uncommented(line, fields) or self._split_otherwise(line, fields) or line
            return line, self._first_data(line)
        periods = {line.number for line in lines if self._is_period_row(line)}
        start = self._data_start(periods)
        fields = _usual_fields(lines[start:] or lines)
        width = max(i + 1 for i, kind in enumerate(["text", *kinds[1:]]) if kind != "empty")
        width = min(width, fields) if is_spaced else width  # words after some rows are no column

        def may_be_in_table(line: Line) -> bool:
            if line.is_comment or sum(map(bool, line.cells[:SAMPLE_COLUMNS])) < width / 2:
                return False
            is_key = plain_name(line.cells[0]) in USUAL_NAMES or line.kinds[0] in ("number", "time")
            if is_key or line.width == fields:
                return True
            if is_spaced:  # a sentence may happen to hold the separator
                is_sentence = line.width > 5 and line.text.rstrip().endswith(".")
                return line.width <= fields + 2 and not is_sentence
            return line.width < fields or all(len(cell.split()) <= 5 for cell in line.cells)

        def may_name(line: Line) -> bool:
            if len(line.cells) < width - 1 or len(line.cells) == 1 < width:
                return False
            is_words = not line.matches(kinds)[0] and set(line.kinds) != {"empty"}
            return is_words or line.number in periods or line.has_usual_name

        above = list(filter(may_be_in_table, lines[:start]))
        named = list(filter(may_name, above))
        if is_spaced and any(line.width == fields for line in named[-2:]):
            # Any short sentence has about as many words. A header may only lack a name for a clock.
            named = [x for x in named if fields - x.has_usual_name <= x.width <= fields]
        if given is None:
            header = self._written_otherwise(lines[:start], named, fields)
            if header := header or (_best(named, width) if named else None):
                return header, self._first_data(header)
        rest = [line for line in lines[min(start, len(lines) - 1) :] if not line.is_comment]
        if is_spaced and len(rest) > 1 and len(rest[0].cells) < fields / 4:  # its years, say
            rest = rest[1:]
        if is_spaced:  # there a title splits into fields too
            above = [line for line in above if operator.gt(*line.matches(kinds))]
        return None, next(iter(above + rest), None)

    def _is_period_row(self, line: Line) -> bool:
        """Whether it heads a table with a series a row: names, then periods or counted steps."""
        cells, last = line.cells[: min(line.width, SAMPLE_COLUMNS)], self.lines[-1].cells
        is_named = line.kinds[0] in ("text", "empty")
        if len(cells) < 4 or not (is_named or kind_of(line.cells[line.width - 1]) == "text"):
            return False
        if is_named and len(cells) > 4 and "time" not in self.kinds and _count_up(cells[1:]):
            return True
        periods = find_periods(cells)
        places = [place for place, cell in enumerate(cells) if cell in periods]
        if len(periods) < 3 or any(self.kinds[place : place + 1] == ["time"] for place in places):
            return False
        if any(kind_of(cell) == "time" for cell in cells if cell not in periods):
            return False
        # Prices may pass for years, but then the rows below have such numbers too.
        below = [last[place] for place in places if place < len(last)]
        may_be_prices = all(map(is_year, periods)) and any(map(is_year, below))
        return _count_up(list(periods)) or not may_be_prices

    def _data_start(self, periods: set[int]) -> int:
        lines, fields = self.lines, _usual_fields(self.lines[len(self.lines) // 2 :])
        clean = []
        for place, line in enumerate(lines):
            agreeing, others = line.matches(self.kinds)
            if agreeing and not others and line.number not in periods:
                clean.append(place)
        # Details such as `Rows,8` are narrower than the table, and an empty line ends them.
        wide = next((place for place, x in enumerate(lines) if len(x.cells) >= fields), 0)
        if wide and lines[wide].number > lines[wide - 1].number + 1:
            clean = [place for place in clean if place >= wide]
        # A stray line of export details may look like data, but two in a row seldom do.
        sure = (place for place in clean if place + 1 in clean or place + 1 == len(lines))
        # The first columns of a wide table may all be empty.
        under_periods = [place + 1 for place, line in enumerate(lines) if line.number in periods]
        return next(itertools.chain(sure, clean, under_periods), 1)

    def _written_otherwise(self, above: list[Line], named: list[Line], fields: int) -> Line | None:
        """The last words above the data, if they are a header in a comment or split otherwise."""
        words = [line for line in above if re.search(r"\w", line.text)]
        if not (words := [x for x in words if x.is_comment or not x.matches(self.kinds)[0]]):
            return None
        header = self._uncommented(words[-1], fields)
        # A second comment line that fits a wide table is no accident: the lower one holds units.
        if header and len(words) > 1 and fields > 4:
            header = self._uncommented(words[-2], fields) or header
        is_adjacent = header is not None and header.number == above[-1].number
        if not (header := header or self._split_otherwise(words[-1], fields)):
            return None
        rivals = [line for line in named if abs(line.width - fields) <= 1 and line is not words[-1]]
        is_sure = header.has_usual_name
        if any(line.has_usual_name or (line.width == fields and not is_sure) for line in rivals):
            return None
        return header if is_sure or fields > 2 or (is_adjacent and not named) else None

    def _uncommented(self, line: Line, fields: int) -> Line | None:
        cells = _split(line.text.lstrip("# "), self.sep) if line.text.startswith("#") else []
        return dataclasses.replace(line, cells=cells) if len(cells) == fields else None

    def _split_otherwise(self, line: Line, fields: int) -> Line | None:
        if line.is_comment or fields == 1 or (self.sep != SPACES and len(line.cells) > 1):
            return None
        marked = [_split(line.text.strip().strip(other), other) for other in "\t;|,"]
        # A name that comes twice may head two columns, or only one.
        ways = marked + [list(dict.fromkeys(cells)) for cells in marked]
        if len(line.cells) != fields:
            ways.append(re.split(r"\s{2,}", line.text.strip()))
        if self.sep != SPACES and plain_name(line.text.split()[0]) in USUAL_NAMES:
            ways.append(line.text.split())
        if cells := next((cells for cells in ways if len(cells) == fields and all(cells)), None):
            return dataclasses.replace(line, cells=cells)
        for cells in marked[1:]:  # a tab is a space, too
            is_list = len(cells) > max(2, len(line.cells))
            if is_list and dataclasses.replace(line, cells=cells).has_usual_name:
                raise WavetsError(
                    f"Line {line.number} looks like a header of {len(cells)} names, but the rows "
                    f"have {fields} fields. Set the option names to theirs, and header to False."
                )
        return None

    def _first_data(self, header: Line) -> Line | None:
        """Lines of nothing but words under the header, such as units, are not data."""
        below = [line for line in self.lines if line.number > header.number]
        has_values = any(kind in ("number", "time") for kind in self.kinds) and len(self.kinds) > 1
        for line in below[:MOST_WORDY_LINES]:
            agreeing, others = line.matches(self.kinds)
            if agreeing or not (line.is_comment or (has_values and (others or not line.cells[0]))):
                return line
        return next(iter(below), None)

    def _tail(self, data: bytes, start: int, count: int) -> list[Line]:
        """About `count` last lines after the one at `start`, and any empty ones below them."""
        raw = data[max(len(data) - SAMPLE_BYTES, start) :].split(b"\n")[1:]
        last = next((n for n in reversed(range(len(raw))) if raw[n].strip(FILLER)), 0)
        raw = raw[max(last - count, 0) :]
        return as_lines(raw, self.sep, len(data) - sum(len(line) + 1 for line in raw) + 1)

    def _footnotes(self, data: bytes) -> list[Line]:
        """The sentences under the last row of values. They may be numbered, and outnumber those."""
        lines = self._tail(data, 0, SAMPLE_LINES)
        rows = (place for place in reversed(range(len(lines))) if lines[place].is_row)
        last, before = next(rows, None), next(rows, None)
        if last is None or (before is None and lines[last].width < 3):  # a detail such as `Rows,8`
            return []
        # Rows whose values are all missing may follow, until something sets the notes apart.
        below = itertools.dropwhile(lambda line: not line.opens_notes, lines[last + 1 :])
        notes = [line for line in below if line.width]
        if notes and notes[0].width == 1 and NOTES_HEADING.fullmatch(notes[0].cells[0]):
            return notes
        # A line with one cell is no row anyway, and so has no say.
        verdicts = [line.is_note for line in notes if line.width > 1]
        return notes if any(x.is_note for x in notes) and 2 * sum(verdicts) >= len(verdicts) else []

    def _is_footer(self, line: Line, tail: list[Line]) -> bool:
        """Whether it is a total, a remark, or a lone number under a wide table."""
        kinds, fields = self.kinds, len(self.first.cells)
        has_time = ("time", "time") in zip(line.kinds, kinds, strict=False)
        is_lone = sum(other.cells[:1] == line.cells[:1] for other in tail) == 1
        is_total = is_lone and not has_time and any(map(SUMMARY.match, line.cells[:2]))
        if is_total or (self.sep == SPACES and len(line.cells) == 1 and fields > 4):
            return True
        agreeing, others = line.matches(kinds)
        if agreeing:  # a sentence may have a number where a column has its numbers
            starts_wrongly = line.kinds[0] == "text" and kinds[0] in ("number", "time")
            return starts_wrongly and others >= max(agreeing, 2) and not has_time
        is_misfit = len(kinds) > 1 and (others > 0 or len(line.cells) == 1 < fields)
        return is_misfit or (line.is_comment and "text" in line.kinds)

    def _mended(self, data: bytes, above: list[Line], rows: list[Line]) -> bytes:
        """Each page may repeat the header, with the lines `above` the first `rows`."""
        header = self.header
        if "text" not in self.kinds[:1] and (section := SECTION.search(data)):
            raise WavetsError(
                f"It is made of sections, such as {section[1].decode()}, and not of one table. "
                "Save the section with the data as a file of its own."
            )
        if self.sep != SPACES and not (header and b"\n" + header.text.rstrip().encode() in data):
            return data
        lines = data.decode(errors="replace").split("\n")
        headings = {tuple(line.text.split()) for line in (header, *above) if header and line}
        if header and any(skips := [tuple(line.split()) in headings for line in lines]):
            filled = [place for place, line in enumerate(lines) if line.strip()]
            for below, place in itertools.pairwise(reversed(filled)):
                if skips[below] and not skips[place]:  # a section may have its own title
                    (line,) = as_lines([lines[place].encode()], self.sep)
                    skips[place] = operator.lt(*line.matches(self.kinds))
            warn(f"Skipped {sum(skips)} lines among the data that repeat its header, or head that.")
            marked = zip(lines, skips, strict=True)  # in one column, an empty line is a value
            lines = ["" if skip else x for x, skip in marked if not skip or header.cells[1:]]
        return "\n".join(self._fitted(lines, rows) if self.sep == SPACES else lines).encode()

    def _fitted(self, lines: list[str], rows: list[Line]) -> list[str]:
        """Between spaces, a note looks like more fields, and a blank like one field fewer."""
        widths, names = [len(row.cells) for row in rows], self.header.cells if self.header else []
        # Rows may have one more field: a name of their own, or a date and its time under one name.
        width = len(names) + (min(widths) > len(names)) if names else max(widths)
        full_row = next((row.text for row in rows if len(row.cells) == width), "")
        spans, notes = [field.span() for field in FIELD.finditer(full_row)], []
        for place, line in enumerate(lines):
            fields = line.split()
            if len(fields) in (0, width) or '"' in line or line.startswith("#"):
                continue
            if len(fields) < width:
                lines[place] = _with_blanks_marked(line, spans)
            elif self.kinds[width - 1 : width] != ["text"] and kind_of(fields[width]) != "number":
                pairs = zip(fields[:width], self.kinds, strict=False)
                if all(kind_of(x) in ("number", "empty") for x, kind in pairs if kind == "number"):
                    notes.append(" ".join(fields[width:]))
                    lines[place] = " ".join(fields[:width])
        if notes:
            shown = f"{len(notes)} rows: {notes[0][:40]!r}"
            warn(f"Left out the words after the last column in {shown}.")
        return lines


def as_lines(raw: list[bytes], sep: str, offset: int = 0, first: int = 1) -> list[Line]:
    offsets = itertools.accumulate((len(line) + 1 for line in raw), initial=offset)
    texts = (line.decode(errors="replace") for line in raw)
    return [
        Line(n + first, at, text, _split(text, sep))
        for n, (at, text) in enumerate(zip(offsets, texts, strict=False))
    ]


def find_separator(head: list[bytes]) -> str:
    """Commas come after the others, since they may be decimal marks."""
    texts = [
        text[:4000]
        for line in head
        if (text := line.decode(errors="replace")).strip() and not COMMENT.match(text)
    ]
    rows = [text for text in texts if NUMBER.search(text) and not _is_sentence(text)]
    texts = rows if len(rows) > 2 else texts  # notes may outnumber the rows
    texts = texts[len(texts) // 3 :][:40]

    def splits(sep: str) -> bool:
        return sum(len(_split(text, sep)) > 1 for text in texts) > 0.6 * len(texts)

    def numbers(sep: str) -> int:
        """With those in a date such as 27 Feb 1991, which spaces would cut up."""
        cells = (cell for text in texts for cell in _split(text, sep)[:SAMPLE_COLUMNS])
        words = (cell.split() if kind_of(cell) == "time" else [cell] for cell in cells)
        return sum(kind_of(word) == "number" for word in itertools.chain.from_iterable(words))

    if found := next(filter(splits, "\t;|"), None):
        return found
    if all(", " in text for text in texts):  # no decimal comma has a space after it
        return ","
    return SPACES if splits(SPACES) and numbers(SPACES) > numbers(",") else ","


def _split(text: str, sep: str) -> list[str]:
    text = " ".join(text.split()) if sep == SPACES else text
    try:
        cells = next(csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True), [])
    except csv.Error as error:
        raise WavetsError(f"It is not a table: {error}.") from None
    return [cell.strip() for cell in cells]


def _is_sentence(text: str) -> bool:
    """Whether it has words in a row, and more words than numbers."""
    return bool(PHRASE.search(text)) and len(WORD.findall(text)) > len(NUMBER.findall(text))


def _column_kinds(lines: list[Line]) -> list[str]:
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


def _head(data: bytes) -> list[bytes]:
    """The first whole lines."""
    head = data[:SAMPLE_BYTES].split(b"\n", SAMPLE_LINES)
    if len(data) > SAMPLE_BYTES and len(head) > 1:
        head.pop()
    return head[:SAMPLE_LINES]


def _usual_fields(lines: list[Line]) -> int:
    counts = [len(line.cells) for line in lines[:20] if not line.is_comment]
    return statistics.mode(counts or [1])


def _best(named: list[Line], width: int) -> Line:
    def merit(line: Line) -> tuple[bool, int, bool]:
        has_units = any(re.match(r"[\[(]", cell) for cell in line.cells)
        return line.has_usual_name, len(set(line.cells) - {""}), not has_units

    merits = [merit(line) for line in named]
    best = [line for line, own in zip(named, merits, strict=True) if own == max(merits)]
    if len(best) == 1 or best[-1].number - best[-2].number > 1 or width == 1:
        return best[-1]
    for line in best:
        if line.cells[0].lower() in NAMING_KEYS:
            return line
    raise WavetsError(
        f"Line {best[-2].number} or line {best[-1].number} may be its header. Set the option "
        "header to the right one."
    )


def _count_up(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and all(
        int(later) - int(earlier) == 1 for earlier, later in itertools.pairwise(cells)
    )


def _with_blanks_marked(line: str, spans: list[tuple[int, int]]) -> str:
    """Its fields under the columns that they line up with, on the right or else on the left."""
    for side in (1, 0):
        edges = [span[side] for span in spans]
        fields = {field.span()[side]: field[0] for field in FIELD.finditer(line)}
        if set(fields) <= set(edges):
            placed = [fields.get(edge, "NA") for edge in edges if edge <= max(fields)]
            return " ".join(placed)
    return line
