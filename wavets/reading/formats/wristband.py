"""Recordings whose first line gives their start, as those of Empatica's wristbands do.

Either the second line gives the rate, or the first column gives the seconds since the start.
"""

import dataclasses
import math
import re

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from wavets.errors import WavetsError, warn
from wavets.reading.cells import kind_of
from wavets.reading.lines import as_lines, find_separator
from wavets.reading.options import Options
from wavets.reading.text import UNNAMED, parse_text
from wavets.tables.frames import TARGET, TIME

# A start is in seconds since 1970, from 2001 to 2065, or else a time stamp in UTC.
EPOCH_SECONDS = (1e9, 3e9)
STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?")
# Far above any wristband's rate in Hz and its readings, and far below any start.
HIGHEST_RATE, LARGEST_VALUE = 10_000, 10**7
# Room for the first dozen lines.
HEAD_BYTES = 4000


def read_recording(data: bytes, options: Options) -> pd.DataFrame | None:
    """The recording with `ds` in UTC, or None if the file is of another kind."""
    head = data[:HEAD_BYTES].split(b"\n")[:12]
    sep = options.sep or find_separator(head[1:])
    if len(sep) != 1:
        return None
    lines = [line for line in as_lines(head, sep) if line.width and not line.is_comment]
    if len(lines) < 3:
        return None
    first, second, third = (line.cells[: line.width] for line in lines[:3])
    start = pd.Timestamp(first[0]).timestamp() if STAMP.fullmatch(first[0]) else _number(first[0])
    if not _is_start(start, [_number(cell) for cell in second + third]) or len(first) != len(
        second
    ):
        return None
    rate = _number(second[0])
    has_rate = len(set(first)) == len(set(second)) == 1 and 0 < rate <= HIGHEST_RATE
    has_offsets = len(first) > 1 and all(kind_of(cell) == "text" for cell in first[1:])
    if not (has_rate or has_offsets):
        return None
    body = data[lines[2 if has_rate else 1].offset :]
    frame = parse_text(body, dataclasses.replace(options, header=False, sep=sep))
    if has_rate:
        offsets = np.arange(len(frame)) / rate
        frame = frame.rename(columns={UNNAMED.format(1): TARGET}) if len(first) == 1 else frame
        meaning = f"the second as its rate of {rate:g} a second"
    else:
        offsets = frame.pop(frame.columns[0])
        if not is_numeric_dtype(offsets):
            return None
        frame = frame.rename(columns={UNNAMED.format(n + 1): name for n, name in enumerate(first)})
        meaning = "the first column as the seconds since"
    warn(
        f"The first line is read as the recording's start, and {meaning}. The option header "
        "changes that."
    )
    frame.insert(0, TIME, start + offsets)
    frame.attrs = {"time_format": "epoch_s"}
    return frame


def refuse_start_among_values(frame: pd.DataFrame) -> None:
    """For the files of this kind that `read_recording` does not understand."""
    if frame.empty or not is_numeric_dtype(frame.dtypes.iloc[0]):
        return
    numbers = frame.iloc[:1000, 0].dropna().tolist()
    if len(numbers) > 3 and _is_start(numbers[0], numbers[1:]):
        raise WavetsError(
            f"Its first number, {numbers[0]:.0f}, looks like a start time and not like the values "
            "below it. Give each row a time, or set the option header to read the file as it is."
        )


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _is_start(seconds: float, later: list[float]) -> bool:
    is_recent = EPOCH_SECONDS[0] <= seconds < EPOCH_SECONDS[1]
    return is_recent and all(abs(number) < LARGEST_VALUE for number in later)
