"""Delimited text as a frame of numbers and text."""

import functools
import io
import itertools
import re
from typing import TypeAlias

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, require_choice, warn
from wavets.reading import numbers
from wavets.reading.body import SPACES, Body
from wavets.reading.numbers import PADDED_CODE, PLAIN_MARKS, SPELLINGS, kind_of
from wavets.reading.options import UNNAMED, Options
from wavets.reading.times import find_periods
from wavets.tables.dates import YEARS, compact_format
from wavets.tables.frames import ID_NAMES, as_list, plain_name

CLOCK_TIME = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
POINTED = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
MAYBE_THOUSANDS = re.compile(r"-?([1-9]\d{0,2}\.\d{3}|\d{1,3})|")
# Text is held as its distinct cells, which are far fewer than its rows in a long file.
Column: TypeAlias = np.ndarray | pd.Categorical


def parse_text(text: str, options: Options) -> pd.DataFrame:
    """`attrs["headerless"]` says that the names are ours."""
    body = Body(text, options)
    names = _names(body, options)
    samples = list(itertools.zip_longest(*body.sample, fillvalue=""))
    samples += [()] * (len(names) - len(samples))
    ids = _id_places(names, samples, options)
    texts = {place for place, cells in enumerate(samples) if _needs_care(cells, body.sep)}
    columns = _read(body, len(names), texts, ids, options)

    if (decimal := options.decimal) is None:
        plain = (cell for n, x in enumerate(columns) if x.dtype.kind == "f" for cell in samples[n])
        has_points = any(POINTED.fullmatch(c) and not MAYBE_THOUSANDS.fullmatch(c) for c in plain)
        cells = [
            (names[place], column.categories.tolist())
            for place, column in enumerate(columns)
            if isinstance(column, pd.Categorical) and place not in ids
        ]
        decimal = numbers.choose_decimal(cells, has_points, body.sep)
    require_choice("decimal mark", decimal, SPELLINGS)
    if decimal == "," and any(x.dtype.kind == "f" for x in columns):  # 1.234 may be 1234
        columns = _read(body, len(names), set(range(len(names))), ids, options)
    named: dict[str, Column] = {}
    for name, column in zip(names, columns, strict=True):
        first = named.setdefault(name, column)
        # A name may come twice if nothing is lost, as where a year is at both ends of a wide table.
        if first is not column and not pd.Index(first).equals(pd.Index(column)):
            raise WavetsError(
                f"More than one column is called {name!r}. Give other names with the option names."
            )
    id_names = {names[place] for place in ids}
    free = {n: x for n, x in named.items() if isinstance(x, pd.Categorical) and n not in id_names}
    named |= numbers.as_numbers(free, decimal, body.notes)
    frame = numbers.without_declared(named, body.notes)
    frame.attrs["headerless"] = body.header is None and options.names is None
    return _without_filler(frame, names, body.header.cells if body.header else [])


def _names(body: Body, options: Options) -> list[str]:
    rows, width = body.sample, max(map(len, body.sample))
    header = body.header.cells if body.header else []
    if options.names is not None:
        header = [str(name) for name in as_list(options.names)]
        if len(header) != width:
            raise WavetsError(
                f"The option names has {len(header)} names, but the rows have {width} fields."
            )
    elif header and {*map(len, rows)} == {len(header) + 1} and any(row[-1] for row in rows):
        clocks = [i for i, cell in enumerate(rows[0]) if i and CLOCK_TIME.fullmatch(cell)]
        if body.sep == SPACES and clocks:  # a date and its time of day share one name
            header = [*header[: clocks[0] - 1], "date", "time", *header[clocks[0] :]]
        elif body.data[:1] == '"' or body.sep in (SPACES, "\t"):  # R's row names
            header = ["", *header]
    padded = [*header, *[""] * (width - len(header))]
    return [name or UNNAMED.format(place + 1) for place, name in enumerate(padded)]


def _id_places(names: list[str], samples: list[tuple[str, ...]], options: Options) -> set[int]:
    """The columns that stay as they are written: there `007` is not 7, and `NA` is Namibia."""
    wanted = {plain_name(part) for name in options.ids for part in (name, *name.split(","))}
    wanted = wanted or set(ID_NAMES)
    places = {place for place, name in enumerate(names) if plain_name(name) in wanted}
    periods = find_periods(names)
    for place, name in enumerate(names if periods else ()):  # the labels of a series a row
        kinds = [] if name in periods else [kind_of(cell) for cell in samples[place]]
        if kinds.count("text") > kinds.count("number"):
            places.add(place)
    return places


def _needs_care(sample: tuple[str, ...], sep: str) -> bool:
    """Whether pandas' own reading of the column as numbers could be wrong."""
    has_some_points = sep == ";" and len({"." in cell for cell in sample if cell}) == 2
    may_have_thousands = has_some_points and all(map(MAYBE_THOUSANDS.fullmatch, sample))
    return may_have_thousands or any(map(PADDED_CODE.fullmatch, sample))


def _read(body: Body, width: int, texts: set[int], ids: set[int], options: Options) -> list[Column]:
    """Each column by its place, since two may have one name."""
    marks = {*PLAIN_MARKS, *(mark for mark in as_list(options.na_values) if isinstance(mark, str))}
    read = functools.partial(
        pd.read_csv,
        sep=r"\s+" if body.sep == SPACES else body.sep,
        skipinitialspace=body.sep not in ("\t", SPACES),
        names=range(width),
        low_memory=False,
        skip_blank_lines=width > 1,
        keep_default_na=False,
    )
    try:
        dtype = object if len(texts) == width else dict.fromkeys(texts | ids, object)
        frame = read(io.BytesIO(data := body.data.encode()), dtype=dtype, na_values=list(marks))
    except pd.errors.ParserError as error:
        cause = str(error).strip().rpartition("error: ")[2]
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + body.first.number), cause)
        raise WavetsError(f"{cause}. Mend that line, or set the option sep.") from None
    # Marks for each column would take pandas far longer than this rare second pass.
    if any(frame[place].hasnans for place in ids):
        frame[list(ids)] = read(io.BytesIO(data), dtype=object, na_values=[""])[list(ids)]
    columns = [
        _as_text(x, {""} if place in ids else marks) if x.dtype.kind == "O" else x.to_numpy()
        for place, x in frame.items()
    ]
    return _without_empty_rows(columns, body) if width > 1 else columns


def _as_text(values: pd.Series | pd.Categorical, marks: set[str]) -> pd.Categorical:
    """Its categories are in the order in which they first come."""
    codes, distinct = pd.factorize(values)
    cells = [str(value).strip() for value in distinct.tolist()]
    recoded, kept = pd.factorize(np.array([None if c in marks else c for c in cells], object))
    return pd.Categorical.from_codes(np.append(recoded, -1)[codes], pd.Index(kept, dtype=object))


def _without_empty_rows(columns: list[Column], body: Body) -> list[Column]:
    """A comment among the data is a row with only its first cell."""
    first, *others = columns
    is_bare = np.logical_and.reduce([pd.isna(column) for column in others])
    is_skipped = is_empty = is_bare & pd.isna(first)
    if isinstance(first, pd.Categorical) and is_bare.any():
        is_comment = is_bare & first.isin([c for c in first.categories if c.startswith("#")])
        is_skipped = is_empty | is_comment
        if len(comments := first[is_comment]):
            warn(f"Skipped {len(comments)} comment lines among the data, such as {comments[0]!r}.")
    if is_empty.any() and "time" not in map(kind_of, body.sample[0]):
        warn(f"Skipped {is_empty.sum()} rows without any value.")
    if not is_skipped.any():
        return columns
    kept = (column[~is_skipped] for column in columns)
    return [each if isinstance(each, np.ndarray) else _as_text(each, set()) for each in kept]


def _without_filler(frame: pd.DataFrame, names: list[str], header: list[str]) -> pd.DataFrame:
    """Without the columns that have no name and are empty or only number the rows."""
    for place, name in enumerate(names[len(header) :] if header else (), start=len(header) + 1):
        if name == UNNAMED.format(place) and frame[name].notna().any():
            raise WavetsError(
                f"Data row {frame[name].notna().argmax() + 1} has more fields than the header's "
                f"{len(header)}. Quote numbers that hold commas, or set the option sep or names."
            )
    unnamed = frame.filter(regex=f"^{UNNAMED.format('[0-9]+')}$")
    if frame.shape[1] > 1:
        frame = frame.drop(columns=unnamed.columns[unnamed.isna().all()])
    first = frame.get(UNNAMED.format(1))
    if not header or first is None or first.dtype.kind != "i" or not (first.diff()[1:] > 0).all():
        return frame
    # Years and whole-number dates rise too, but they start far from 0.
    are_dates = first.between(*YEARS).all() or compact_format(first.to_numpy())
    return frame if are_dates else frame.drop(columns=first.name)
