"""Recordings whose first line gives their start, as those of Empatica's wristbands do.

Either the second line gives the rate, or the first column gives the seconds since the start.
"""

import dataclasses
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import warn
from wavets.reading.cells import SIMPLE_NUMBER, kind_of
from wavets.reading.lines import find_separator, split
from wavets.reading.options import Options
from wavets.reading.text import UNNAMED, parse_text
from wavets.tables.frames import TARGET, TIME

# Seconds since 1970, from 2001 to 2065, or a time stamp in UTC.
EPOCH = re.compile(r"[12]\d{9}(\.\d*)?")
STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
HIGHEST_RATE, LARGEST_VALUE = 10_000, 10**8


def read_recording(data: bytes, options: Options) -> pd.DataFrame | None:
    """The recording with `ds` in UTC, or None if the file is of another kind."""
    head = data[:4000].split(b"\n")[:10]
    if len(head) < 3 or not re.match(rb"\s*[12]\d{3}", head[0]):
        return None
    sep = options.sep or find_separator(head[1:])
    first, second, third = (split(line.decode(errors="replace"), sep) for line in head[:3])
    start = _seconds(first[0])
    if start is None or len(first) != len(second) or not _are_small_numbers(second + third):
        return None
    has_rate = len(set(first)) == len(set(second)) == 1 and 0 < float(second[0]) <= HIGHEST_RATE
    has_offsets = len(first) > 1 and all(kind_of(cell) == "text" for cell in first[1:])
    if not (has_rate or has_offsets):
        return None
    body = data.split(b"\n", 2 if has_rate else 1)[-1]
    frame = parse_text(body, dataclasses.replace(options, header=False, sep=sep))
    if has_rate:
        offsets = np.arange(len(frame)) / float(second[0])
        frame = frame.rename(columns={UNNAMED.format(1): TARGET}) if len(first) == 1 else frame
        meaning = f"and the second as its rate of {float(second[0]):g} a second"
    else:
        offsets = frame.pop(frame.columns[0])
        if not is_numeric_dtype(offsets):
            return None
        frame = frame.rename(columns={UNNAMED.format(n + 1): name for n, name in enumerate(first)})
        meaning = "and the first column as the seconds since"
    warn(
        f"The first line is read as the recording's start, {meaning}. The option header changes "
        "that."
    )
    frame.insert(0, TIME, start + offsets)
    frame.attrs = {"time_format": "epoch_s"}
    return frame


def _seconds(cell: str) -> float | None:
    if EPOCH.fullmatch(cell):
        return float(cell)
    return pd.Timestamp(cell).timestamp() if STAMP.fullmatch(cell) else None


def _are_small_numbers(cells: list[str]) -> bool:
    return all(
        SIMPLE_NUMBER.fullmatch(cell) and "," not in cell and abs(float(cell)) < LARGEST_VALUE
        for cell in cells
    )
