"""Delimited text as a frame of numbers and text."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from wavets.errors import WavetsError, listing, require_choice, warn
from wavets.reading import cells
from wavets.reading.layout import SPACES, Layout, find_layout
from wavets.reading.options import Options
from wavets.tables.frames import ID_NAMES, plain_name

UNNAMED = "column_{}"
CLOCK_TIME = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
POINTED = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
MAYBE_THOUSANDS = re.compile(r"-?([1-9]\d{0,2}\.\d{3}|\d{1,3})|")


def parse_text(data: bytes, options: Options) -> pd.DataFrame:
    """`attrs["headerless"]` says that the names are ours."""
    layout = find_layout(data, options)
    names = _names(layout, data, options)
    ids = {plain_name(options.id)} if options.id else set(ID_NAMES)
    samples = {
        name: [row[i] for row in layout.sample if i < len(row)] for i, name in enumerate(names)
    }
    is_id = {name: plain_name(name) in ids for name in names}
    texts = {
        name for name in names if is_id[name] or _needs_care(samples[name], layout.sep, options)
    }
    frame = _read(data, layout, names, texts, is_id, options)

    def open_columns() -> dict[str, pd.Series]:
        return {
            name: frame[name]
            for name in frame.columns
            if frame[name].dtype.kind == "O" and not is_id[name]
        }

    decimal = options.decimal
    if decimal is None:
        has_points = any(
            POINTED.fullmatch(cell) and not MAYBE_THOUSANDS.fullmatch(cell)
            for name in set(names) - texts
            for cell in samples[name]
        )
        decimal = cells.choose_decimal(open_columns(), has_points, layout.sep)
    require_choice("decimal mark", decimal, cells.SPELLINGS)
    if decimal == "," and texts != set(names):  # a point further down would have been misread
        frame = _read(data, layout, names, set(names), is_id, options)
    frame = frame.assign(
        **{name: cells.as_numbers(column, decimal) for name, column in open_columns().items()}
    )
    if layout.header and len(names) > len(layout.header):
        _refuse_extra_fields(frame, layout, names)
    unnamed = [name for name in frame.columns if re.fullmatch(UNNAMED.format(r"\d+"), name)]
    frame = frame.drop(
        columns=[name for name in unnamed if frame[name].isna().all() and len(names) > 1]
    )
    if layout.header and UNNAMED.format(1) in frame and _counts_rows(frame[UNNAMED.format(1)]):
        frame = frame.drop(columns=UNNAMED.format(1))
    frame.attrs["headerless"] = layout.header is None and options.names is None
    return frame


def _needs_care(sample: list[str], sep: str, options: Options) -> bool:
    """Whether pandas' own reading of the column as numbers could be wrong, or would fail."""
    if options.decimal == "," or any(cells.PADDED_CODE.fullmatch(cell) for cell in sample):
        return True
    if (
        sep == ";"
        and all(map(MAYBE_THOUSANDS.fullmatch, sample))
        and len({"." in cell for cell in sample if cell}) == 2
    ):
        return True
    return any(
        cells.kind_of(cell) in ("text", "time") and cell.lower() not in ("true", "false")
        for cell in sample[:20]
    )


def _names(layout: Layout, data: bytes, options: Options) -> list[str]:
    width = max(len(row) for row in layout.sample)
    header = layout.header or []
    if options.names is not None:
        header = (
            [options.names]
            if isinstance(options.names, str)
            else [str(name) for name in options.names]
        )
        if len(header) != width:
            raise WavetsError(
                f"The option names has {len(header)} names, but the rows have {width} fields."
            )
    elif (
        header
        and {len(row) for row in layout.sample} == {len(header) + 1}
        and any(row[-1] for row in layout.sample)
    ):
        clocks = [i for i, cell in enumerate(layout.sample[0]) if i and CLOCK_TIME.fullmatch(cell)]
        if layout.sep == SPACES and clocks:  # a date and its time of day share one name
            header = [*header[: clocks[0] - 1], "date", "time", *header[clocks[0] :]]
        elif data[layout.body][:1] == b'"' or layout.sep in (SPACES, "\t"):  # R's row names
            header = ["", *header]
    names = [
        name or UNNAMED.format(i + 1)
        for i, name in enumerate([*header, *[""] * (width - len(header))])
    ]
    if repeated := [
        name
        for name in dict.fromkeys(names)
        if len(set(names)) < len(names) and names.count(name) > 1
    ]:
        raise WavetsError(
            f"More than one column is called {listing(repeated)}. Give other names with the "
            "option names."
        )
    return names


def _read(
    data: bytes,
    layout: Layout,
    names: list[str],
    texts: set[str],
    is_id: dict[str, bool],
    options: Options,
) -> pd.DataFrame:
    marks = [*cells.PLAIN_MARKS, *(mark for mark in options.marks if isinstance(mark, str))]
    spacing: dict[str, Any] = (
        {"sep": r"\s+"}
        if layout.sep == SPACES
        else {"sep": layout.sep, "skipinitialspace": layout.sep != "\t"}
    )
    try:
        frame = pd.read_csv(
            io.BytesIO(data[layout.body]),
            header=None,
            names=names,
            low_memory=False,
            **spacing,
            dtype=dict.fromkeys(texts, object),
            skip_blank_lines=len(names) > 1,
            keep_default_na=False,
            na_values={name: [""] if is_id[name] else marks for name in names},
        )
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"(?<=line )\d+", lambda n: str(int(n[0]) + layout.first_line - 1), str(error).strip()
        )
        raise WavetsError(
            f"{cause.rpartition('error: ')[2]}. Mend that line, or set the option sep."
        ) from None
    for name in (name for name in names if frame[name].dtype.kind == "O"):
        codes, values = pd.factorize(frame[name])
        stripped = pd.Index([str(value).strip() for value in values], dtype=object)
        numbers, distinct = pd.factorize(
            stripped.where(~stripped.isin([""] if is_id[name] else marks))
        )
        frame[name] = pd.Categorical.from_codes(np.append(numbers, -1)[codes], distinct)
    if len(names) == 1:
        return frame
    filled = frame.notna().to_numpy().sum(axis=1)
    lone = frame[names[0]][filled == 1]
    comments = lone.index[lone.astype(str).str.startswith("#")]
    if len(comments):
        warn(
            f"Skipped {len(comments)} comment lines among the data, such as {lone[comments[0]]!r}."
        )
    if "time" not in map(cells.kind_of, layout.sample[0]) and (filled == 0).any():
        warn(f"Skipped {(filled == 0).sum()} rows without any value.")
    return (
        frame.drop(index=comments.union(frame.index[filled == 0])).reset_index(drop=True)
        if len(comments) or not filled.all()
        else frame
    )


def _refuse_extra_fields(frame: pd.DataFrame, layout: Layout, names: list[str]) -> None:
    """Values past the last name mean that the fields do not line up with the header."""
    for name in names[len(layout.header or ()) :]:
        if name == UNNAMED.format(names.index(name) + 1) and frame[name].notna().any():
            raise WavetsError(
                f"Data row {frame[name].notna().argmax() + 1} has more fields than the header's "
                f"{len(layout.header or ())}. Quote numbers that hold commas, or set the option "
                "sep or names."
            )


def _counts_rows(column: pd.Series) -> bool:
    return column.dtype.kind == "i" and bool((column.diff()[1:] > 0).all())
