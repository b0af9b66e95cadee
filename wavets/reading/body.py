"""Find the table in a text: its separator, its header, and where its data begins and ends."""

import collections
import csv
import dataclasses
import functools
import itertools
import operator
import re
import statistics
from collections.abc import Iterator

from wavets.errors import WavetsError, warn
from wavets.reading.numbers import WORD_MARK, kind_of
from wavets.reading.options import Options, check_size
from wavets.reading.times import YEAR_NAMES, find_periods
from wavets.tables.dates import is_year
from wavets.tables.frames import ID_NAMES, TIME_NAMES, plain_name

SPACES = " "
# The layout is judged from this much of each end, so its cost does not grow with the file.
SAMPLE_CHARACTERS, SAMPLE_LINES, SAMPLE_COLUMNS = 2**21, 400, 64
WORD, NUMBER = re.compile(r"[^\W\d_]{2,}"), re.compile(r"\d+(?:[-.:/]\d+)*")
PHRASE = re.compile(r"[^\W\d_]{2} [^\W\d_]+ [^\W\d_]")
COMMENT = re.compile(r"\s*(#|%|//|```)")
USUAL_NAMES = {*ID_NAMES, *TIME_NAMES, *YEAR_NAMES, "yyyymmdd"}
# In a block of lines that each give a fact about the columns, these give their names.
NAMING_KEYS = ("title", "description")
# With more lines of words beside the data, they are the data and not its units or its footer.
MOST_WORDY_LINES = 30
SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\b", re.I)
NOTES_HEADING = re.compile(r".*:|(foot)?notes?|legend|symbols", re.I)
CREDIT = re.compile(r"\W*(sources?|notes?|quelle|fuente|fonte|bron|copyright) ?:|\W*©", re.I)
FIRST_NOTE = re.compile(r"\W*(1|a|\*|(foot)?notes?|sources?)(?!\w)", re.I)
MOST_VALUES_IN_A_NOTE = 3  # with more, it is a row with a long label
SECTION = re.compile(r"\n(\[[A-Za-z][\w -]*\])[ \t,;]*(?=\n)")
FIELD = re.compile(r"\S+")


@dataclasses.dataclass(frozen=True)
class Line:
    number: int  # from 0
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
        if "text" not in self.kinds or self.kinds[0] == "time":
            return True
        values = self.kinds[1:].count("number") + self.kinds[1:].count("time")
        has_values = (values > 0 and not _is_sentence(self.text)) or values > MOST_VALUES_IN_A_NOTE
        return has_values and not CREDIT.match(self.text)

    @property
    def is_note(self) -> bool:
        """A row with a long label may pass for a sentence, but it ends in a value."""
        ends_in_words = kind_of(self.cells[self.width - 1]) == "text"
        return bool(CREDIT.match(self.text)) or (_is_sentence(self.text) and ends_in_words)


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

    def __init__(self, text: str, options: Options) -> None:
        texts, declared = text.split("\n"), re.match(r'"?sep=(.)', text)
        while texts and not texts[-1].strip():
            texts.pop()
        count = min(SAMPLE_LINES, 2 + SAMPLE_CHARACTERS * len(texts) // (len(text) + 1))
        # What stands above a header that the user names has no say, and may be another table.
        top = max(int(options.header or 0) - 1, 1 if declared else 0)
        given = (options.sep or "").replace("\\t", "\t") or (declared and declared[1])
        self.sep = sep = given or find_separator(texts[top : top + count])
        if len(sep) != 1:
            raise WavetsError(f"The option sep must be one character, not {sep!r}.")
        upwards = filled_lines(texts, sep, range(top, len(texts))[::-1])
        tail = list(itertools.islice(upwards, count))[::-1]
        footer = _footnotes(tail)
        stop = footer[0].number if footer else len(texts)
        self.lines = list(itertools.islice(filled_lines(texts, sep, range(top, stop)), count))
        if not (plain := [line for line in self.lines if not line.is_comment] or self.lines):
            raise WavetsError("It is empty.")
        check_size(columns=(widest := max(len(line.cells) for line in plain)))
        self.kinds = _column_kinds(plain)
        header, first = self._find_header(options.header)
        if first is None:
            raise WavetsError("It has a header but no rows.")
        self.header, self.first, start = header, first, first.number
        tail = [line for line in tail if start < line.number < stop][-MOST_WORDY_LINES - 1 :]
        footer[:0] = [*itertools.takewhile(lambda x: self._is_footer(x, tail), tail[::-1])][::-1]
        stop = footer[0].number if footer else stop
        above = [line for line in plain if line.number < start]
        skipped = [line for line in above if header is None or line.number != header.number]
        for where, left in (("above", skipped), ("below", [x for x in footer if not x.is_comment])):
            if left:
                more = f" and {len(left) - 1} more" if len(left) > 1 else ""
                warn(f"Skipped the line {left[0].text.rstrip()[:60]!r}{more} {where} the data.")

        if header and widest == 1 and not skipped:  # there an empty line is a missing value
            start = header.number + 1
        rows = self._without_headings(texts[start:stop], above)
        if sep == SPACES:
            rows = self._fitted(rows, [x for x in plain if start <= x.number < stop] or [first])
        self.data = "\n".join(rows)
        if "text" not in self.kinds[:1] and (section := SECTION.search(self.data)):
            raise WavetsError(
                f"It is made of sections, such as {section[1]}, and not of one table. "
                "Save the section with the data as a file of its own."
            )
        sample = filled_lines(rows, sep, range(len(rows))[:count])
        self.sample = [line.cells for line in sample if not line.is_comment] or [first.cells]
        if header:
            texts[header.number] = " ".join(cell for cell in header.cells if " " in cell)
        self.notes = [note.replace("\u2212", "-") for note in texts[:start] + texts[stop:]]

    def _find_header(self, given: int | bool | None) -> tuple[Line | None, Line | None]:
        """The header, if there is one, and the first line of data."""
        lines, kinds, is_spaced = self.lines, self.kinds, self.sep == SPACES
        if given is not None and given is not False:
            if lines[0].number + 1 != given:
                raise WavetsError(
                    f"The option header is {given!r}: it must be the number of the header's line, "
                    "from 1, or False."
                )
            header = self._split_otherwise(lines[0], _usual_fields(lines[1:] or lines)) or lines[0]
            return header, self._first_data(header)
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
        if given is None:
            named = {line.number: line for line in above if may_name(line)}
            if other := self._written_otherwise(lines[:start], fields):
                rivals = {n: x for n, x in named.items() if x.width <= fields or x.has_usual_name}
                named = rivals | {other.number: other}
            if named:
                header = _best(list(named.values()), width, fields if is_spaced else 0)
                is_detail = header.kinds[: header.width] == ["text", "time"]  # `Saved,2024-05-01`
                return None if is_detail else header, self._first_data(header)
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

    def _written_otherwise(self, above: list[Line], fields: int) -> Line | None:
        """The last words above the data, if they are a header in a comment or split otherwise."""
        words = [line for line in above if re.search(r"\w", line.text)]
        words = [line for line in words if line.is_comment or not line.matches(self.kinds)[0]]
        if not words or not (header := self._split_otherwise(words[-1], fields)):
            return None
        # A second comment line that fits a wide table is no accident: the lower one holds units.
        if len(words) > 1 and fields > 4 and words[-2].is_comment and header.is_comment:
            header = self._split_otherwise(words[-2], fields) or header
        is_adjacent = header.is_comment and header.number == above[-1].number
        return header if header.has_usual_name or fields > 2 or is_adjacent else None

    def _split_otherwise(self, line: Line, fields: int) -> Line | None:
        """With a name for each field, once it is uncommented or split at another separator."""
        if line.text.startswith("#"):
            cells = _split(line.text.lstrip("# "), self.sep)
            return dataclasses.replace(line, cells=cells) if len(cells) == fields else None
        if line.is_comment or fields == 1 or (self.sep != SPACES and len(line.cells) > 1):
            return None
        marked = [_split(line.text.strip().strip(other), other) for other in "\t;|,"]
        # A name that comes twice may head two columns, or only one.
        ways = marked + [list(dict.fromkeys(cells)) for cells in marked]
        if len(line.cells) != fields:
            ways.append(re.split(r"\s{2,}", line.text.strip()))
        if self.sep != SPACES and plain_name(line.text.split()[0]) in USUAL_NAMES:
            ways.append(line.text.split())
        if names := next((cells for cells in ways if len(cells) == fields and all(cells)), None):
            return dataclasses.replace(line, cells=names)
        for cells in marked[1:]:  # a tab is a space, too
            is_list = len(cells) > max(2, len(line.cells))
            if is_list and dataclasses.replace(line, cells=cells).has_usual_name:
                raise WavetsError(
                    f"Line {line.number + 1} looks like a header of {len(cells)} names, but the "
                    f"rows have {fields} fields. Set the option names, and header to False."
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

    def _without_headings(self, rows: list[str], above: list[Line]) -> list[str]:
        """Each page may repeat the header, with the lines `above` the first rows."""
        if not (header := self.header):
            return rows
        if self.sep != SPACES and "\n" + header.text.rstrip() not in "\n".join(rows):  # is quicker
            return rows
        headings = {tuple(line.text.split()) for line in (header, *above)}
        skips = {place for place, row in enumerate(rows) if tuple(row.split()) in headings}
        for place in sorted(skips):  # a section may have its own title
            lines = filled_lines(rows, self.sep, range(place)[::-1])
            titles = itertools.takewhile(lambda x: operator.lt(*x.matches(self.kinds)), lines)
            skips.update(line.number for line in titles)
        if skips:
            warn(f"Skipped {len(skips)} lines among the data that repeat its header, or head that.")
        if len(header.cells) == 1:  # in one column, an empty line is a value
            return [row for place, row in enumerate(rows) if place not in skips]
        return ["" if place in skips else row for place, row in enumerate(rows)]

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


def find_separator(head: list[str]) -> str:
    """Commas come after the others, since they may be decimal marks."""
    texts = [text[:4000] for text in head if text.strip() and not COMMENT.match(text)]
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


def filled_lines(texts: list[str], sep: str, numbers: range) -> Iterator[Line]:
    """Those with these numbers that are not empty."""
    lines = (Line(n, texts[n], _split(texts[n], sep)) for n in numbers if texts[n].strip(sep))
    return (line for line in lines if any(line.cells))


def _split(text: str, sep: str) -> list[str]:
    text = " ".join(text.split()) if sep == SPACES else text
    return [cell.strip() for cell in next(csv.reader([text], delimiter=sep, skipinitialspace=True))]


def _is_sentence(text: str) -> bool:
    """Whether it has words in a row, and more words than numbers."""
    return bool(PHRASE.search(text)) and len(WORD.findall(text)) > len(NUMBER.findall(text))


def _footnotes(tail: list[Line]) -> list[Line]:
    """The sentences under the last row of values. They may be numbered, and outnumber those."""
    rows = (place for place in reversed(range(len(tail))) if tail[place].is_row)
    last, before = next(rows, None), next(rows, None)
    if last is None or (before is None and tail[last].width < 3):  # a detail such as `Rows,8`
        return []
    # Rows whose values are all missing may follow, until something sets the notes apart.
    for place, line in enumerate(tail[last + 1 :], start=last + 1):
        is_heading, notes = NOTES_HEADING.fullmatch(line.cells[0]), tail[place:]
        if is_heading and line.width == 1:
            return notes
        is_first = CREDIT.match(line.text) or (FIRST_NOTE.match(line.text) and line.is_note)
        if is_heading or is_first or line.number > tail[place - 1].number + 1:
            # A line with one cell is no row anyway, and so has no say.
            votes = sum(1 if note.is_note else -1 for note in notes if note.width > 1)
            return notes if votes >= 0 and any(note.is_note for note in notes) else []
    return []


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


def _usual_fields(lines: list[Line]) -> int:
    counts = [len(line.cells) for line in lines[:20] if not line.is_comment]
    return statistics.mode(counts or [1])


def _best(named: list[Line], width: int, words: int) -> Line:
    """The likeliest header. Between spaces, each row has this many `words`; otherwise it is 0."""

    def merit(line: Line) -> tuple[bool | int, ...]:
        has_units = any(re.match(r"[\[(]", cell) for cell in line.cells)
        # Any short sentence has about as many words. A header may only lack a name for a clock.
        fits = words - line.has_usual_name <= line.width <= words
        names = len(set(line.cells) - {""})
        return fits, line.has_usual_name, names, not has_units, not line.is_comment

    most = max(map(merit, named))
    best = [line for line in named if merit(line) == most]
    if len(best) == 1 or best[-1].number - best[-2].number > 1 or width == 1:
        return best[-1]
    for line in best:
        if line.cells[0].lower() in NAMING_KEYS:
            return line
    raise WavetsError(
        f"Line {best[-2].number + 1} or line {best[-1].number + 1} may be its header. Set the "
        "option header to the right one."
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
