"""Delimited text as a frame of numbers and text."""

import io
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading.cells import PADDED_CODE, PLAIN_MARKS, SPELLINGS, kind_of
from wavets.reading.layout import Layout, find_layout
from wavets.reading.lines import SPACES
from wavets.reading.numbers import Text, as_numbers, choose_decimal
from wavets.reading.options import Options
from wavets.reading.periods import find_periods
from wavets.reading.sentinels import Declared, mask_declared
from wavets.tables.dates import YEARS, compact_format
from wavets.tables.frames import ID_NAMES, plain_name

UNNAMED = "column_{}"
CLOCK_TIME = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
POINTED = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
MAYBE_THOUSANDS = re.compile(r"-?([1-9]\d{0,2}\.\d{3}|\d{1,3})|")
# Each column by its place, since two may have one name.
Columns = dict[int, np.ndarray | Text]


def parse_text(data: bytes, options: Options) -> pd.DataFrame:
    """`attrs["headerless"]` says that the names are ours."""
    layout = find_layout(data, options)
    names = _names(layout, options)
    samples = list(itertools.zip_longest(*layout.sample, fillvalue=""))
    samples += [()] * (len(names) - len(samples))
    ids = _id_places(names, samples, options)
    texts = ids | {n for n, cells in enumerate(samples) if _needs_care(cells, layout.sep, options)}
    columns = _read(layout, len(names), texts, ids, options)

    def open_columns() -> dict[str, Text]:
        found: dict[str, np.ndarray | Text] = {}
        for place, column in columns.items():
            if place not in ids:
                found.setdefault(names[place], column)
        return {name: column for name, column in found.items() if isinstance(column, Text)}

    decimal = options.decimal
    if decimal is None:
        plain = (cell for n, cells in enumerate(samples) if n not in texts for cell in cells)
        has_points = any(POINTED.fullmatch(c) and not MAYBE_THOUSANDS.fullmatch(c) for c in plain)
        cells = {name: text.cells for name, text in open_columns().items()}
        decimal = choose_decimal(cells, has_points, layout.sep)
    require_choice("decimal mark", decimal, SPELLINGS)
    if decimal == "," and len(texts) < len(names):  # a point further down would have been misread
        columns = _read(layout, len(names), set(columns), ids, options)
    named = _by_name(columns, names)
    declared = Declared.in_notes(layout.notes)
    named |= as_numbers(open_columns(), decimal, declared.words)
    numbers = {name: column for name, column in named.items() if isinstance(column, np.ndarray)}
    named |= mask_declared(numbers, declared)
    frame = pd.DataFrame({name: _as_array(column) for name, column in named.items()})
    if layout.header and len(names) > len(layout.header):
        _refuse_extra_fields(frame, len(layout.header), names)
    frame = _without_unnamed_filler(frame, has_header=layout.header is not None)
    frame.attrs["headerless"] = layout.header is None and options.names is None
    return frame


def _names(layout: Layout, options: Options) -> list[str]:
    width = max(len(row) for row in layout.sample)
    header = layout.header or []
    if options.names is not None:
        header = [options.names] if isinstance(options.names, str) else [*map(str, options.names)]
        if len(header) != width:
            raise WavetsError(
                f"The option names has {len(header)} names, but the rows have {width} fields."
            )
    elif header and _lacks_one_name(header, layout.sample):
        clocks = [i for i, cell in enumerate(layout.sample[0]) if i and CLOCK_TIME.fullmatch(cell)]
        if layout.sep == SPACES and clocks:  # a date and its time of day share one name
            header = [*header[: clocks[0] - 1], "date", "time", *header[clocks[0] :]]
        elif layout.body[:1] == b'"' or layout.sep in (SPACES, "\t"):  # R's row names
            header = ["", *header]
    padded = [*header, *[""] * (width - len(header))]
    return [name or UNNAMED.format(place + 1) for place, name in enumerate(padded)]


def _lacks_one_name(header: list[str], rows: list[list[str]]) -> bool:
    return {len(row) for row in rows} == {len(header) + 1} and any(row[-1] for row in rows)


def _id_places(names: list[str], samples: list[tuple[str, ...]], options: Options) -> set[int]:
    """The columns that stay as they are written: there `007` is not 7, and `NA` is Namibia."""
    wanted = {plain_name(part) for name in options.ids for part in (name, *name.split(","))}
    wanted = wanted or set(ID_NAMES)
    places = {place for place, name in enumerate(names) if plain_name(name) in wanted}
    if periods := find_periods(names):
        labels = (place for place, name in enumerate(names) if name not in periods)
        places |= {place for place in labels if _is_mostly_text(samples[place])}
    return places


def _is_mostly_text(sample: tuple[str, ...]) -> bool:
    kinds = [kind_of(cell) for cell in sample]
    return kinds.count("text") > kinds.count("number")


def _needs_care(sample: tuple[str, ...], sep: str, options: Options) -> bool:
    """Whether pandas' own reading of the column as numbers could be wrong, or would fail."""
    if options.decimal == "," or any(map(PADDED_CODE.fullmatch, sample)):
        return True
    if sep == ";" and all(map(MAYBE_THOUSANDS.fullmatch, sample)):
        has_points = {"." in cell for cell in sample if cell}
        if has_points == {True, False}:
            return True
    if sep != "," and any("," in cell for cell in sample):
        return True
    return any(
        kind_of(cell) in ("text", "time") and cell.lower() not in ("true", "false")
        for cell in sample[:20]
    )


def _read(layout: Layout, width: int, texts: set[int], ids: set[int], options: Options) -> Columns:
    marks = {*PLAIN_MARKS, *(mark for mark in options.marks if isinstance(mark, str))}
    dtype = object if len(texts) == width else dict.fromkeys(texts, object)
    arrays = _read_csv(layout, width, dtype=dtype, na_values=list(marks))
    # Marks for each column would take pandas far longer than this rare second pass.
    if marked_ids := [place for place in ids if pd.isna(arrays[place]).any()]:
        written = _read_csv(layout, width, dtype=object, na_values=[""])
        arrays |= {place: written[place] for place in marked_ids}
    columns: Columns = dict(arrays)
    for place, values in arrays.items():
        if values.dtype.kind == "O":
            columns[place] = _as_text(values, {""} if place in ids else marks)
    return _without_empty_rows(columns, layout) if width > 1 else columns


def _read_csv(layout: Layout, width: int, **given: Any) -> dict[int, np.ndarray]:
    spacing: dict[str, Any] = {"sep": layout.sep, "skipinitialspace": layout.sep != "\t"}
    if layout.sep == SPACES:
        spacing = {"sep": r"\s+"}
    try:
        frame = pd.read_csv(
            io.BytesIO(layout.body),
            header=None,
            names=range(width),
            low_memory=False,
            skip_blank_lines=width > 1,
            keep_default_na=False,
            **spacing,
            **given,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"(?<=line )\d+", lambda n: str(int(n[0]) + layout.first_line - 1), str(error).strip()
        )
        raise WavetsError(
            f"{cause.rpartition('error: ')[2]}. Mend that line, or set the option sep."
        ) from None
    return {place: column.to_numpy() for place, (_, column) in enumerate(frame.items())}


def _as_text(values: np.ndarray, marks: set[str]) -> Text:
    codes, distinct = pd.factorize(values)
    places: dict[str, int] = {}
    cells = (str(value).strip() for value in distinct.tolist())
    recoded = [-1 if cell in marks else places.setdefault(cell, len(places)) for cell in cells]
    return Text(np.array([*recoded, -1], np.int32)[codes], list(places))


def _is_filled(column: np.ndarray | Text) -> np.ndarray:
    return column.codes >= 0 if isinstance(column, Text) else ~pd.isna(column)


def _without_empty_rows(columns: Columns, layout: Layout) -> Columns:
    """A comment among the data is a row with only its first cell."""
    first, *others = columns.values()
    has_others = np.logical_or.reduce([_is_filled(column) for column in others])
    is_empty, is_comment = ~has_others & ~_is_filled(first), np.zeros_like(has_others)
    if isinstance(first, Text) and not has_others.all():
        comments = np.array([*(cell.startswith("#") for cell in first.cells), False])
        is_comment = comments[first.codes] & ~has_others
        if is_comment.any():
            example = first.cells[first.codes[is_comment][0]]
            warn(f"Skipped {is_comment.sum()} comment lines among the data, such as {example!r}.")
    if is_empty.any() and "time" not in map(kind_of, layout.sample[0]):
        warn(f"Skipped {is_empty.sum()} rows without any value.")
    kept = ~(is_empty | is_comment)
    if kept.all():
        return columns
    return {place: _take(column, kept) for place, column in columns.items()}


def _take(column: np.ndarray | Text, kept: np.ndarray) -> np.ndarray | Text:
    if not isinstance(column, Text):
        return column[kept]
    return _as_text(np.array([*column.cells, None], object)[column.codes[kept]], set())


def _by_name(columns: Columns, names: list[str]) -> dict[str, np.ndarray | Text]:
    """A name may come twice only if nothing is lost with its second column."""
    named: dict[str, np.ndarray | Text] = {}
    repeated = []
    for place, name in enumerate(names):
        first, column = named.setdefault(name, columns[place]), columns[place]
        if first is column or pd.Index(_as_array(first)).equals(pd.Index(_as_array(column))):
            continue  # as a year is printed at both ends of a wide table
        if isinstance(column, Text) and len(column.cells) == 1 < len(column.codes):
            warn(f"Left out a second column {name!r}, which only says {column.cells[0]!r}.")
        else:
            repeated.append(name)
    if repeated:
        raise WavetsError(
            f"More than one column is called {listing(dict.fromkeys(repeated))}. Give other names "
            "with the option names."
        )
    return named


def _as_array(column: np.ndarray | Text) -> np.ndarray | pd.Categorical:
    if isinstance(column, Text):
        return pd.Categorical.from_codes(column.codes, pd.Index(column.cells, dtype=object))
    return column


def _refuse_extra_fields(frame: pd.DataFrame, named: int, names: list[str]) -> None:
    """Values past the last name mean that the fields do not line up with the header."""
    for place, name in enumerate(names[named:], start=named + 1):
        if name == UNNAMED.format(place) and frame[name].notna().any():
            raise WavetsError(
                f"Data row {frame[name].notna().argmax() + 1} has more fields than the header's "
                f"{named}. Quote numbers that hold commas, or set the option sep or names."
            )


def _without_unnamed_filler(frame: pd.DataFrame, has_header: bool) -> pd.DataFrame:
    """Without the columns that have no name and are empty or only number the rows."""
    unnamed = frame.filter(regex=f"^{UNNAMED.format('[0-9]+')}$")
    if frame.shape[1] > 1:
        frame = frame.drop(columns=unnamed.columns[unnamed.isna().all()])
    first = frame.get(UNNAMED.format(1))
    if has_header and first is not None and _counts_rows(first):
        return frame.drop(columns=first.name)
    return frame


def _counts_rows(column: pd.Series) -> bool:
    """Years and whole-number dates rise too, but they start far from 0."""
    if column.dtype.kind != "i" or not (column.diff()[1:] > 0).all():
        return False
    return not (column.between(*YEARS).all() or compact_format(column.to_numpy()))
