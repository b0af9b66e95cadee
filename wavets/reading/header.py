"""Find the header among the lines above the data."""

import dataclasses
import itertools
import operator
import re
import statistics

from wavets.errors import WavetsError
from wavets.reading.lines import SAMPLE_COLUMNS, SPACES, Line, kind_of, split
from wavets.reading.periods import YEAR_NAMES, find_periods
from wavets.tables.dates import is_year
from wavets.tables.frames import ID_NAMES, TIME_NAMES, plain_name

USUAL_NAMES = {*ID_NAMES, *TIME_NAMES, *YEAR_NAMES, "yyyymmdd"}
# In a block of lines that each give a fact about the columns, these give their names.
NAMING_KEYS = ("title", "description")
# With more lines of words under the header, they are the data and not its units.
MOST_WORDY_LINES = 30


def find_header(
    lines: list[Line], kinds: list[str], given: int | bool | None, sep: str
) -> tuple[Line | None, Line | None]:
    """The header, if there is one, and the first line of data.

    Args:
        lines: the first lines of the file that are not empty.
        kinds: what each column holds.
        given: the option `header`.
        sep: what separates the fields of the data.
    """
    header: Line | None
    if given is not None and given is not False:
        header = _given_header(lines, given, sep)
        return header, _first_data(lines, header, kinds)
    periods = {line.number for line in lines if _is_period_row(line, lines[-1], kinds)}
    start = _data_start(lines, kinds, periods)
    fields = _usual_fields(lines[start:] or lines)
    width = max(i + 1 for i, kind in enumerate(["text", *kinds[1:]]) if kind != "empty")
    if sep == SPACES:  # words after some rows are no column
        width = min(width, fields)
    above = [
        line
        for line in lines[:start]
        if not line.is_comment
        and sum(map(bool, line.cells[:SAMPLE_COLUMNS])) >= width / 2
        and not _is_prose(line, fields, sep)
    ]
    named = [line for line in above if _may_name(line, kinds, width, periods)]
    if sep == SPACES and any(line.width == fields for line in named[-2:]):
        # Any short sentence has about as many words. A header may only lack a name for a clock.
        named = [line for line in named if line.width == fields or _lacks_a_name(line, fields)]
    if given is None:
        header = _written_otherwise(lines[:start], named, kinds, fields, sep)
        if header or named:
            header = header or _best(named, width)
            return header, _first_data(lines, header, kinds)
    rest = [line for line in lines[min(start, len(lines) - 1) :] if not line.is_comment]
    if sep == SPACES and len(rest) > 1 and len(rest[0].cells) < fields / 4:  # its years, say
        rest = rest[1:]
    if sep == SPACES:  # there a title splits into fields too
        above = [line for line in above if operator.gt(*line.matches(kinds))]
    return None, next(iter(above + rest), None)


def _given_header(lines: list[Line], number: int, sep: str) -> Line:
    place = next((n for n, line in enumerate(lines) if line.number == number), None)
    if place is None:
        raise WavetsError(
            f"The option header is {number!r}: it must be the number of the header's line, "
            "from 1, or False."
        )
    header, fields = lines[place], _usual_fields(lines[place + 1 :] or lines)
    return _uncommented(header, fields, sep) or _split_otherwise(header, fields, sep) or header


def _usual_fields(lines: list[Line]) -> int:
    counts = [len(line.cells) for line in lines[:20] if not line.is_comment]
    return statistics.mode(counts or [1])


def _data_start(lines: list[Line], kinds: list[str], periods: set[int]) -> int:
    clean, fields = [], _usual_fields(lines[len(lines) // 2 :])
    for place, line in enumerate(lines):
        agreeing, others = line.matches(kinds)
        if agreeing and not others and line.number not in periods:
            clean.append(place)
    # Details such as `Rows,8` are narrower than the table, and an empty line ends them.
    wide = next((place for place, line in enumerate(lines) if len(line.cells) >= fields), 0)
    if wide and lines[wide].number > lines[wide - 1].number + 1:
        clean = [place for place in clean if place >= wide]
    # A stray line of export details may look like data, but two in a row seldom do.
    sure = (place for place in clean if place + 1 in clean or place + 1 == len(lines))
    # The first columns of a wide table may all be empty.
    under_periods = [place + 1 for place, line in enumerate(lines) if line.number in periods]
    return next(itertools.chain(sure, clean, under_periods), 1)


def _is_prose(line: Line, fields: int, sep: str) -> bool:
    """Whether it is a sentence, which happens to hold the separator."""
    if line.width == fields or plain_name(line.cells[0]) in USUAL_NAMES:
        return False
    if line.kinds[0] in ("number", "time"):
        return False
    if sep == SPACES:
        return line.width > fields + 2 or (line.width > 5 and line.text.rstrip().endswith("."))
    return line.width > fields and any(len(cell.split()) > 5 for cell in line.cells)


def _may_name(line: Line, kinds: list[str], width: int, periods: set[int]) -> bool:
    if len(line.cells) < width - 1 or len(line.cells) == 1 < width:
        return False
    is_words = not line.matches(kinds)[0] and set(line.kinds) != {"empty"}
    return is_words or line.number in periods or _has_usual_name(line)


def _lacks_a_name(line: Line, fields: int) -> bool:
    return line.width == fields - 1 and _has_usual_name(line)


def _best(named: list[Line], width: int) -> Line:
    def merit(line: Line) -> tuple[bool, int, bool]:
        has_units = any(re.match(r"[\[(]", cell) for cell in line.cells)
        return _has_usual_name(line), len(set(line.cells) - {""}), not has_units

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


def _written_otherwise(
    above: list[Line], named: list[Line], kinds: list[str], fields: int, sep: str
) -> Line | None:
    """The last words above the data, if they are a header in a comment or with other separators."""
    words = [
        line
        for line in above
        if re.search(r"\w", line.text) and (line.is_comment or not line.matches(kinds)[0])
    ]
    if not words:
        return None
    header = _uncommented(words[-1], fields, sep)
    # A second comment line that fits a wide table is no accident: the lower one holds units.
    if header and len(words) > 1 and fields > 4:
        header = _uncommented(words[-2], fields, sep) or header
    is_adjacent = header is not None and header.number == above[-1].number
    header = header or _split_otherwise(words[-1], fields, sep)
    if header is None:
        return None
    rivals = [line for line in named if abs(line.width - fields) <= 1 and line is not words[-1]]
    if _has_usual_name(header):
        return None if any(map(_has_usual_name, rivals)) else header
    if any(line.width == fields or _has_usual_name(line) for line in rivals):
        return None
    return header if fields > 2 or (is_adjacent and not named) else None


def _uncommented(line: Line, fields: int, sep: str) -> Line | None:
    if not line.text.startswith("#"):
        return None
    bare = dataclasses.replace(line, cells=split(line.text.lstrip("# "), sep))
    return bare if len(bare.cells) == fields else None


def _split_otherwise(line: Line, fields: int, sep: str) -> Line | None:
    if line.is_comment or fields == 1 or (sep != SPACES and len(line.cells) > 1):
        return None
    marked = [split(line.text.strip().strip(other), other) for other in "\t;|,"]
    # A name that comes twice may head two columns, or only one.
    ways = marked + [list(dict.fromkeys(cells)) for cells in marked]
    if len(line.cells) != fields:
        ways.append(re.split(r"\s{2,}", line.text.strip()))
    if sep != SPACES and plain_name(line.text.split()[0]) in USUAL_NAMES:
        ways.append(line.text.split())
    if cells := next((cells for cells in ways if len(cells) == fields and all(cells)), None):
        return dataclasses.replace(line, cells=cells)
    for cells in marked[1:]:  # a tab is a space, too
        is_list = len(cells) > max(2, len(line.cells))
        if is_list and _has_usual_name(dataclasses.replace(line, cells=cells)):
            raise WavetsError(
                f"Line {line.number} looks like a header of {len(cells)} names, but the rows have "
                f"{fields} fields. Set the option names to theirs, and header to False."
            )
    return None


def _first_data(lines: list[Line], header: Line, kinds: list[str]) -> Line | None:
    """Lines of nothing but words under the header, such as units, are not data."""
    below = [line for line in lines if line.number > header.number]
    has_values = any(kind in ("number", "time") for kind in kinds) and len(kinds) > 1
    for line in below[:MOST_WORDY_LINES]:
        agreeing, others = line.matches(kinds)
        is_words = has_values and (others or not line.cells[0])
        if agreeing or not (is_words or line.is_comment):
            return line
    return next(iter(below), None)


def _has_usual_name(line: Line) -> bool:
    """`Date,2024-01-31` is a detail of the export, not a header."""
    return "time" not in line.kinds and any(plain_name(cell) in USUAL_NAMES for cell in line.cells)


def _is_period_row(line: Line, last: Line, kinds: list[str]) -> bool:
    """Whether it heads a table with a series a row: names, then periods or counted steps."""
    cells = line.cells[: min(line.width, SAMPLE_COLUMNS)]
    is_named = line.kinds[0] in ("text", "empty")
    if len(cells) < 4 or not (is_named or kind_of(line.cells[line.width - 1]) == "text"):
        return False
    if is_named and len(cells) > 4 and "time" not in kinds and _count_up(cells[1:]):
        return True
    periods = find_periods(cells)
    places = [place for place, cell in enumerate(cells) if cell in periods]
    if len(periods) < 3 or any(kinds[place : place + 1] == ["time"] for place in places):
        return False
    if any(kind_of(cell) == "time" for cell in cells if cell not in periods):
        return False
    # Prices may pass for years, but then the rows below have such numbers too.
    below = [last.cells[place] for place in places if place < len(last.cells)]
    may_be_prices = all(map(is_year, periods)) and any(map(is_year, below))
    return _count_up(list(periods)) or not may_be_prices


def _count_up(cells: list[str]) -> bool:
    return all(cell.isdecimal() for cell in cells) and all(
        int(later) - int(earlier) == 1 for earlier, later in itertools.pairwise(cells)
    )
